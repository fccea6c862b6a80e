"""How far a model's voltage magnitudes are from the true ones."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdist.errors import JaxdistError
from jaxdist.kernels.tracing import is_concrete
from jaxdist.operators.data import Scenarios, scored_nodes
from jaxdist.operators.prediction import magnitude


class Errors(eqx.Module):
    """Absolute errors of the magnitude, per unit, over every node but the source.

    `node_mean` and `node_max` are per node, and 0 at the source and where nothing was measured.
    """

    mean: Float[Array, ""]
    max: Float[Array, ""]
    node_mean: Float[Array, " nodes"]
    node_max: Float[Array, " nodes"]

    def __repr__(self) -> str:
        if is_concrete(self.mean) and jnp.ndim(self.mean) == 0:
            return f"Errors(mean {self.mean:.3g} p.u., max {self.max:.3g} p.u.)"
        return f"Errors(mean={self.mean}, max={self.max})"


def evaluate(model: Any, scenarios: Scenarios | Iterable[Scenarios]) -> Errors:
    """The mean and the largest error, equations (13) and (14) of Taheri et al.

    `scenarios` may be an iterable of batches, such as `scenarios.stream`.
    """
    single = isinstance(scenarios, Scenarios) or not isinstance(scenarios, Iterable)
    totals = None
    batches: Any = [scenarios] if single else scenarios
    for batch in batches:
        scored = scored_nodes(model, batch)
        totals = _tally(squared_voltages(model, batch), batch.vm, scored, totals)
    if totals is None:
        raise JaxdistError("There are no scenarios to evaluate.")
    return _summarize(*totals)


def squared_voltages(model: Any, scenarios: Scenarios) -> Float[Array, "scenarios nodes"]:
    predicted = model(scenarios.p, scenarios.q)
    if jnp.shape(predicted) != scenarios.vm.shape:
        raise JaxdistError(
            f"{type(model).__name__} returned shape {jnp.shape(predicted)} for injections of shape "
            f"{scenarios.p.shape}; it must return {scenarios.vm.shape}, a value for every node."
        )
    return predicted


@jax.jit
def _tally(predicted: Array, vm: Array, scored: Array, totals: Any) -> tuple[Array, Array, Array]:
    known = scored & ~jnp.isnan(vm)
    error = jnp.where(known, jnp.abs(magnitude(predicted) - jnp.nan_to_num(vm)), 0)
    total, largest, count = totals or (0, 0, 0)
    counted = known.sum(axis=0, dtype=error.dtype)
    return total + error.sum(axis=0), jnp.maximum(largest, error.max(axis=0)), count + counted


@jax.jit
def _summarize(total: Array, largest: Array, count: Array) -> Errors:
    mean = total.sum() / count.sum()
    worst = jnp.where(jnp.isnan(mean), jnp.nan, largest.max())
    return Errors(mean, worst, total / jnp.maximum(count, 1), largest)
