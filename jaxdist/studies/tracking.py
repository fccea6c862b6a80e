"""How well the online model follows a day (Cheng, Wang and Guo, IV-B and IV-C)."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdist.applications.synthetic import synthetic_day
from jaxdist.errors import JaxdistError, listing
from jaxdist.linear.operating_point import Measurement
from jaxdist.models.lindistflow import LinDistFlow
from jaxdist.models.lossy import LossyDistFlow
from jaxdist.models.online import OnlineLinDistFlow
from jaxdist.network.network import Network
from jaxdist.network.places import node_mask, port_ends
from jaxdist.powerflow import inputs
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve
from jaxdist.powerflow.voltage_limits import limited_nodes

if TYPE_CHECKING:
    import pandas

# Flows below this share of the largest are not scored, because their percentage errors explode.
_SMALL_FLOW = 1e-3


@dataclass(frozen=True, repr=False)
class Tracking:
    """How closely each model follows the exact power flow over time.

    Attributes:
        mape: `mape[model][quantity]` is the mean absolute percentage error at each step but the
            first, `(steps - 1,)`. The models are "OnlineLinDistFlow", "LinDistFlow" and
            "LossyDistFlow". The quantities are "vm", the voltage magnitudes, and "p" and "q", the
            branch flows. Flows below 0.1% of the largest do not count.
    """

    mape: dict[str, dict[str, Float[np.ndarray, " steps-1"]]]

    def to_pandas(self) -> "pandas.DataFrame":
        """Average the errors over all steps.

        Returns:
            The mean errors in percent, with a row per model and a column per quantity.
        """
        import pandas

        means = {m: {k: v.mean() for k, v in errors.items()} for m, errors in self.mape.items()}
        return pandas.DataFrame(means).T

    def __repr__(self) -> str:
        return f"Tracking: MAPE in percent\n{self.to_pandas().to_string()}"


class _Prediction(NamedTuple):
    vm: Float[Array, "*steps nodes"]
    p_from: Float[Array, "*steps branches"]
    q_from: Float[Array, "*steps branches"]


class _Frozen(NamedTuple):
    """The meters that keep their last values during the disturbance."""

    ports: Bool[np.ndarray, " ports"]
    nodes: Bool[np.ndarray, " nodes"]


def track(
    net: Network,
    p: Float[ArrayLike, "steps ports"] | None = None,
    q: Float[ArrayLike, "steps ports"] | None = None,
    *,
    update_every: int = 1,
    noise: float = 0.0,
    noisy: Iterable[object] | None = None,
    frozen: Iterable[object] = (),
    during: tuple[int, int] | None = None,
    seed: int = 0,
) -> Tracking:
    """Predict each step from the last measurement, beside LinDistFlow and Lossy DistFlow.

    The exact power flow supplies both the measurements for `OnlineLinDistFlow` and the truth. This
    is sections IV-B and IV-C of Cheng, Wang and Guo.

    Args:
        net: A radial network.
        p: Active injections `(steps, ports)`, per unit, generation positive. By default those of
            `synthetic_day`, at one-minute steps.
        q: Reactive injections, likewise. Give both `p` and `q`, or neither.
        update_every: The number of steps between updates of the online model.
        noise: The standard deviation of the noise on the measured magnitudes, per unit.
        noisy: The names of the buses or nodes with that noise. By default all.
        frozen: The names of the buses or nodes whose measurements stay at their last values.
        during: The steps `(first, stop)` with noise and frozen measurements, `stop` excluded. By
            default all.
        seed: The seed of the noise and of the default day.

    Returns:
        Each model's percentage errors of voltages and flows, at each step but the first.
    """
    if (p is None) != (q is None) or update_every < 1 or noise < 0:
        raise JaxdistError("Give both p and q or neither, update_every >= 1, and noise >= 0.")
    if p is None:
        p, q, _sun = synthetic_day(net, seed=seed)
    p, q = inputs.as_table(*inputs.injections(net, p, q), net.p.dtype)
    exact = solve(net, p, q)
    if len(p) < 2 or not exact.converged.all():
        failed = listing(np.flatnonzero(~exact.converged)) or "none"
        raise JaxdistError(f"Tracking needs two or more steps that all converge; failed: {failed}.")
    steps = np.arange(len(p))
    first, stop = during or (0, len(p))
    disturbed = (steps >= first) & (steps < stop)
    has_noise = disturbed[:, None] & (True if noisy is None else node_mask(net, noisy))
    error = noise * has_noise * np.random.default_rng(seed).normal(size=exact.vm.shape)
    measured = Measurement(p, q, exact.vm + error.astype(p.dtype), exact.va)
    frozen_nodes = node_mask(net, frozen)
    is_frozen = _Frozen(ports=frozen_nodes[port_ends(net)[0]], nodes=frozen_nodes)
    due = steps % update_every == 0

    online = _follow(OnlineLinDistFlow(net), measured, is_frozen, disturbed, due)
    predictions = {"OnlineLinDistFlow": online}
    for model in (LinDistFlow(net), LossyDistFlow(net)):
        predictions[type(model).__name__] = _predict(model, p[1:], q[1:])
    return _score(net, predictions, exact)


def _predict(
    model: LinDistFlow | LossyDistFlow | OnlineLinDistFlow,
    p: Float[Array, "*steps ports"],
    q: Float[Array, "*steps ports"],
) -> _Prediction:
    vm, (p_from, q_from) = model.vm(p, q), model.flows(p, q)
    return _Prediction(vm, p_from, q_from)


def _score(net: Network, predictions: dict[str, _Prediction], exact: Solution) -> Tracking:
    """Compare predictions of every step but the first with the exact power flow."""
    vm, p, q = (np.asarray(values)[1:] for values in (exact.vm, exact.p_from, exact.q_from))
    large_p, large_q = (abs(flow) > _SMALL_FLOW * abs(flow).max() for flow in (p, q))
    limited = limited_nodes(net)
    return Tracking(
        {
            name: {
                "vm": _mape(predicted.vm, vm, limited),
                "p": _mape(predicted.p_from, p, large_p),
                "q": _mape(predicted.q_from, q, large_q),
            }
            for name, predicted in predictions.items()
        }
    )


def _mape(
    predicted: Float[Array, "steps places"],
    true: Float[np.ndarray, "steps places"],
    counted: Bool[np.ndarray, "*steps places"],
) -> Float[np.ndarray, " steps"]:
    counted = np.broadcast_to(counted, true.shape)
    relative = counted * np.abs(np.asarray(predicted) - true) / np.where(counted, np.abs(true), 1)
    return 100 * relative.sum(axis=1) / np.maximum(counted.sum(axis=1), 1)


@jax.jit
def _follow(
    model: OnlineLinDistFlow,
    measured: Measurement,
    frozen: _Frozen,
    disturbed: Bool[Array, " steps"],
    due: Bool[Array, " steps"],
) -> _Prediction:
    """Predict each step but the first from the measurements received before it.

    A measurement arrives at the steps that are `due`, but not from `frozen` meters while
    `disturbed`.
    """

    def step(
        last: Measurement, now: tuple[Measurement, Array, Array]
    ) -> tuple[Measurement, _Prediction]:
        new, disturbed, due = now
        predicted = _predict(model.update(last), new.p, new.q)
        at_ports, at_nodes = (due & ~(disturbed & mask) for mask in (frozen.ports, frozen.nodes))
        received = Measurement(
            p=jnp.where(at_ports, new.p, last.p),
            q=jnp.where(at_ports, new.q, last.q),
            vm=jnp.where(at_nodes, new.vm, last.vm),
            va=jnp.where(at_nodes, new.va, last.va),
        )
        return received, predicted

    first = jax.tree.map(lambda values: values[0], measured)
    return jax.lax.scan(step, first, jax.tree.map(lambda x: x[1:], (measured, disturbed, due)))[1]
