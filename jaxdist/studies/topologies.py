"""Models fitted on each radial configuration, tried on all (Taheri et al., V-F)."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxdist import limits
from jaxdist.errors import JaxdistError
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.network.network import Network, stack
from jaxdist.network.switching import radial_configurations
from jaxdist.operators.data import Scenarios
from jaxdist.training import scenarios
from jaxdist.training.evaluate import evaluate
from jaxdist.training.fit import fit
from jaxdist.training.topologies import SharedParameters, fit_jointly, number_lines


@dataclass(frozen=True, repr=False)
class TopologyStudy:
    """Mean errors of the magnitude, per unit, on each configuration.

    Attributes:
        cross: `[i, j]` is for the parameters fitted on configuration i, carried over to j.
        joint: For one parameter set fitted on all.
        failed: How many test scenarios have no solution, and are left out.
    """

    configurations: list[Network]
    lindistflow: np.ndarray
    cross: np.ndarray
    joint: np.ndarray
    failed: np.ndarray

    def __repr__(self) -> str:
        count, own = len(self.configurations), self.cross.diagonal()
        return (
            f"TopologyStudy({count} configurations; LinDistFlow is beaten on "
            f"{(own < self.lindistflow).sum()} by their own fit, and on "
            f"{(self.joint < self.lindistflow).sum()} by the joint fit)"
        )


def topology_study(
    net: Network, switches: Iterable[object], *, train: int = 200, test: int = 10_000, seed: int = 0
) -> TopologyStudy:
    """Solve, fit and cross-test all radial configurations, on the same uniform scenarios."""
    nets = radial_configurations(net, switches)
    if not nets:
        raise JaxdistError(f"No setting of these switches makes {net.name} radial and connected.")
    shape = (len(nets), max(len(nets), 4 * train), len(net.nodes))
    limits.check_dense("The study", shape, "Name fewer switches.")
    models = [OptimizedLinDistFlow(each) for each in nets]
    index, size = number_lines(models)
    physical = stack(models)
    keys = jax.random.split(jax.random.key(seed))
    data, own = _fit_each(physical, index, keys[0], train, size)
    each = [
        Scenarios(*rows, labels=net.labels)
        for rows in zip(*map(np.asarray, (data.p, data.q, data.vm)), strict=True)
    ]
    baseline, cross, joint, failed = map(
        np.asarray, _test_each(physical, index, own, stack(fit_jointly(nets, each)), keys[1], test)
    )
    return TopologyStudy(nets, baseline, cross.T, joint, failed)


@partial(jax.jit, static_argnums=(3, 4))
def _fit_each(physical: Any, index: Array, key: Array, count: int, size: int) -> Any:
    def one(each: tuple[Any, Array]) -> Any:
        model, lines = each
        data = scenarios.uniform(model.net, count, key=key)
        return data, SharedParameters.of(fit(model, data, "lstsq").model, model, lines, size)

    return jax.lax.map(one, (physical, index))


@partial(jax.jit, static_argnums=5)
def _test_each(physical: Any, index: Array, own: Any, joint: Any, key: Array, count: int) -> Any:
    def one(each: tuple[Any, Array, Any]) -> Any:
        model, lines, shared = each
        data = scenarios.uniform(model.net, count, key=key)
        cross = jax.lax.map(lambda fitted: evaluate(fitted.on(model, lines), data).mean, own)
        failed = jax.numpy.isnan(data.vm[:, 0]).sum()
        return evaluate(model, data).mean, cross, evaluate(shared, data).mean, failed

    return jax.lax.map(one, (physical, index, joint))
