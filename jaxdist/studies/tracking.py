"""How well the online model follows a day (Cheng, Wang and Guo, IV-B and IV-C)."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdist.applications.synthetic import synthetic_day
from jaxdist.applications.voltage_limits import limited_nodes
from jaxdist.errors import JaxdistError, listing
from jaxdist.models.lindistflow import LinDistFlow
from jaxdist.models.lossy import LossyDistFlow
from jaxdist.models.online import OnlineLinDistFlow
from jaxdist.network.network import Network
from jaxdist.network.places import node_mask, port_ends
from jaxdist.operators.point import Measurement
from jaxdist.powerflow import inputs
from jaxdist.powerflow.solve import solve

if TYPE_CHECKING:
    import pandas

# A percentage of next to nothing means nothing: smaller flows than this share of the largest.
_SMALL_FLOW = 1e-3


@dataclass(frozen=True, repr=False)
class Tracking:
    """`mape[model][quantity]` is the mean absolute percentage error at each step but the first.

    The quantities are "vm", "p" and "q", the last two of the branch flows.
    """

    mape: dict[str, dict[str, np.ndarray]]

    def to_pandas(self) -> "pandas.DataFrame":
        """The means over the day, in percent."""
        import pandas

        means = {m: {k: v.mean() for k, v in errors.items()} for m, errors in self.mape.items()}
        return pandas.DataFrame(means).T

    def __repr__(self) -> str:
        return f"Tracking: MAPE in percent\n{self.to_pandas().to_string()}"


def track(
    net: Network,
    p: Any = None,
    q: Any = None,
    *,
    update_every: int = 1,
    noise: float = 0.0,
    noisy: Iterable[object] | None = None,
    frozen: Iterable[object] = (),
    during: tuple[int, int] | None = None,
    seed: int = 0,
) -> Tracking:
    """Predict each step from the last measurement, beside LinDistFlow and Lossy DistFlow.

    Args:
        p, q: Injections `(steps, ports)`. By default `synthetic_day`, at one-minute steps.
        update_every: Steps between updates of the model.
        noise: Standard deviation of the measured magnitudes, per unit.
        noisy: The buses with that noise. By default all.
        frozen: Buses whose measurements stay at their last values.
        during: The steps (first, stop) with noise and frozen measurements. By default all.
    """
    if (p is None) != (q is None) or update_every < 1 or noise < 0:
        raise JaxdistError("Give both p and q or neither, update_every >= 1, and noise >= 0.")
    p, q = synthetic_day(net, seed=seed)[:2] if p is None else (p, q)
    p, q, _ = inputs.flatten(*inputs.injections(net, p, q), net.p.dtype)
    exact = solve(net, p, q)
    if len(p) < 2 or not exact.converged.all():
        failed = listing(np.flatnonzero(~exact.converged)) or "none"
        raise JaxdistError(f"Tracking needs two or more steps that all converge; failed: {failed}.")
    steps = np.arange(len(p))
    first, stop = during or (0, len(p))
    disturbed = (steps >= first) & (steps < stop)
    shaky = disturbed[:, None] & (True if noisy is None else node_mask(net, noisy))
    error = noise * shaky * np.random.default_rng(seed).normal(size=exact.vm.shape)
    stuck = node_mask(net, frozen)
    held = Measurement(*[stuck[port_ends(net)[0]]] * 2, stuck, stuck)  # type: ignore[arg-type, call-arg]
    measured = Measurement(p, q, exact.vm + error.astype(p.dtype), exact.va)
    online = _follow(OnlineLinDistFlow(net), measured, held, disturbed, steps % update_every == 0)

    predictions = {"OnlineLinDistFlow": online}
    for model in (LinDistFlow(net), LossyDistFlow(net)):
        predictions[type(model).__name__] = (model.vm(p[1:], q[1:]), *model.flows(p[1:], q[1:]))
    truth = [np.asarray(values)[1:] for values in (exact.vm, exact.p_from, exact.q_from)]
    counted = [limited_nodes(net), *(abs(t) > _SMALL_FLOW * abs(t).max() for t in truth[1:])]
    return Tracking(
        {
            name: dict(zip(("vm", "p", "q"), map(_mape, values, truth, counted), strict=True))
            for name, values in predictions.items()
        }
    )


def _mape(predicted: Array, true: np.ndarray, counted: np.ndarray) -> np.ndarray:
    counted = np.broadcast_to(counted, true.shape)
    relative = counted * np.abs(np.asarray(predicted) - true) / np.where(counted, np.abs(true), 1)
    return 100 * relative.sum(axis=1) / np.maximum(counted.sum(axis=1), 1)


@jax.jit
def _follow(
    model: OnlineLinDistFlow, measured: Measurement, held: Measurement, disturbed: Array, due: Array
) -> tuple[Array, ...]:
    def step(point: Measurement, now: tuple[Any, ...]) -> tuple[Measurement, tuple[Array, ...]]:
        new, disturbed, due = now
        current = model.update(point)
        predicted = current.vm(new.p, new.q), *current.flows(new.p, new.q)

        def receive(old: Array, new: Array, held: Array) -> Array:
            return jnp.where(due & ~(disturbed & held), new, old)

        return jax.tree.map(receive, point, new, held), predicted

    first = jax.tree.map(lambda values: values[0], measured)
    return jax.lax.scan(step, first, jax.tree.map(lambda x: x[1:], (measured, disturbed, due)))[1]
