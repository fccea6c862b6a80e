"""Models fitted on each radial configuration, tried on all (Taheri et al., V-F)."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxdist import limits
from jaxdist.errors import JaxdistError
from jaxdist.fitting.data import Scenarios
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.network.network import Network
from jaxdist.network.stacking import stack
from jaxdist.network.switching import radial_configurations
from jaxdist.training import scenarios
from jaxdist.training.evaluate import evaluate
from jaxdist.training.fit import fit
from jaxdist.training.topologies import SharedParameters, fit_jointly, number_lines


@dataclass(frozen=True, repr=False)
class TopologyStudy:
    """How well fitted parameters carry over between the radial configurations of a feeder.

    Each error is the mean absolute error of the voltage magnitude on the test scenarios, per unit.

    Attributes:
        configurations: The radial networks, in the order of every axis below.
        lindistflow: The error of LinDistFlow on each, `(configurations,)`.
        cross: The errors `(configurations, configurations)`. Entry `[i, j]` is for the parameters
            fitted on configuration i and carried over to j.
        joint: The error on each of one parameter set fitted on all, `(configurations,)`.
        failed: How many test scenarios have no solution and are left out, `(configurations,)`.
    """

    configurations: list[Network]
    lindistflow: Float[np.ndarray, " configurations"]
    cross: Float[np.ndarray, "configurations configurations"]
    joint: Float[np.ndarray, " configurations"]
    failed: Int[np.ndarray, " configurations"]

    def __repr__(self) -> str:
        count, own = len(self.configurations), self.cross.diagonal()
        return (
            f"TopologyStudy({count} configurations; LinDistFlow is beaten on "
            f"{(own < self.lindistflow).sum()} by their own fit, and on "
            f"{(self.joint < self.lindistflow).sum()} by the joint fit)"
        )


class _Scores(NamedTuple):
    """The fields of `TopologyStudy` for one tested configuration, or stacked for all."""

    lindistflow: Float[Array, "*tested"]
    by_fit: Float[Array, "*tested fits"]
    joint: Float[Array, "*tested"]
    failed: Int[Array, "*tested"]


def topology_study(
    net: Network, switches: Iterable[object], *, train: int = 200, test: int = 10_000, seed: int = 0
) -> TopologyStudy:
    """Fit `OptimizedLinDistFlow` on each radial configuration, and test every fit on all of them.

    All configurations get the same scenarios, from `scenarios.uniform`. This is section V-F of
    Taheri et al.

    Args:
        net: The network.
        switches: The names of the lines that may open or close, from `net.lines`.
        train: The number of scenarios to fit on.
        test: The number of scenarios to test on.
        seed: The seed of both sets of scenarios.

    Returns:
        The configurations, and the mean voltage errors per unit of LinDistFlow, of each
        configuration's fit and of one joint fit.
    """
    nets = radial_configurations(net, switches)
    if not nets:
        raise JaxdistError(f"No setting of these switches makes {net.name} radial and connected.")
    shape = (len(nets), max(len(nets), 4 * train), len(net.nodes))
    limits.check_dense("The study", shape, "Name fewer switches.")
    models = [OptimizedLinDistFlow(each) for each in nets]
    index, size = number_lines(models)
    physical = stack(models)
    train_key, test_key = jax.random.split(jax.random.key(seed))
    data, own_fits = _fit_each(physical, index, train_key, train, size)
    training_sets = [
        Scenarios(*rows, labels=net.labels)
        for rows in zip(*map(np.asarray, (data.p, data.q, data.vm)), strict=True)
    ]
    joint_fit = stack(fit_jointly(nets, training_sets))
    scores = _test_each(physical, index, own_fits, joint_fit, test_key, test)
    return TopologyStudy(
        configurations=nets,
        lindistflow=np.asarray(scores.lindistflow),
        cross=np.asarray(scores.by_fit).T,
        joint=np.asarray(scores.joint),
        failed=np.asarray(scores.failed),
    )


@partial(jax.jit, static_argnums=(3, 4))
def _fit_each(
    physical: OptimizedLinDistFlow,
    index: Int[Array, "configurations entries"],
    key: PRNGKeyArray,
    count: int,
    size: int,
) -> tuple[Scenarios, SharedParameters]:
    """Each configuration's scenarios and fit, stacked like the unfitted models in `physical`."""

    def fit_one(each: tuple[OptimizedLinDistFlow, Array]) -> tuple[Scenarios, SharedParameters]:
        model, lines = each
        data = scenarios.uniform(model.net, count, key=key)
        return data, SharedParameters.of(fit(model, data, "lstsq").model, model, lines, size)

    return jax.lax.map(fit_one, (physical, index))


@partial(jax.jit, static_argnums=5)
def _test_each(
    physical: OptimizedLinDistFlow,
    index: Int[Array, "configurations entries"],
    own_fits: SharedParameters,
    joint_fit: OptimizedLinDistFlow,
    key: PRNGKeyArray,
    count: int,
) -> _Scores:
    """Test every fit on every configuration. The models and fits are stacked by configuration."""

    def test_one(each: tuple[OptimizedLinDistFlow, Array, OptimizedLinDistFlow]) -> _Scores:
        model, lines, joint = each
        data = scenarios.uniform(model.net, count, key=key)
        by_fit = jax.lax.map(lambda fitted: evaluate(fitted.on(model, lines), data).mean, own_fits)
        failed = jnp.isnan(data.vm[:, 0]).sum()
        return _Scores(evaluate(model, data).mean, by_fit, evaluate(joint, data).mean, failed)

    return jax.lax.map(test_one, (physical, index, joint_fit))
