"""How far a model's voltage magnitudes are from the true ones."""

from collections.abc import Iterable
from typing import NamedTuple, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import ALWAYS, is_concrete, staged
from jaxdist.errors import JaxdistError
from jaxdist.fitting.data import (
    Scenarios,
    aligned,
    predicted,
    scored_nodes,
)
from jaxdist.linear.prediction import Predictor, magnitude
from jaxdist.powerflow.voltage_limits import NEUTRAL_VM


class Errors(eqx.Module):
    """Absolute errors of the voltage magnitude, per unit.

    Attributes:
        mean, max: The mean and the largest, over all scenarios and every node but the source,
            the neutrals and those that are cut off.
        node_mean, node_max: The same for each node, `(nodes,)`. They are 0 at the source and where
            nothing was measured.
        neutral_mean, neutral_max: The mean and the largest on the neutrals, which are the nodes
            whose mean magnitude is below 0.3 p.u. They are 0 if there is none.
    """

    mean: Float[Array, ""]
    max: Float[Array, ""]
    node_mean: Float[Array, " nodes"]
    node_max: Float[Array, " nodes"]
    neutral_mean: Float[Array, ""] | float = 0.0
    neutral_max: Float[Array, ""] | float = 0.0

    def __repr__(self) -> str:
        if is_concrete(self.mean) and xp.ndim(self.mean) == 0:
            text = f"mean {self.mean:.3g} p.u., max {self.max:.3g} p.u."
            if float(self.neutral_max) > 0:
                text += f"; on neutrals {self.neutral_mean:.3g} and {self.neutral_max:.3g} p.u."
            return f"Errors({text})"
        return f"Errors(mean={self.mean}, max={self.max})"


class _Totals(NamedTuple):
    total: Float[Array, " nodes"]
    largest: Float[Array, " nodes"]
    counted: Float[Array, " nodes"]
    vm: Float[Array, " nodes"]  # the sum of the true magnitudes


def evaluate(model: Predictor, scenarios: Scenarios | Iterable[Scenarios]) -> Errors:
    """Measure a model's errors, as in equations (13) and (14) of Taheri et al.

    Args:
        model: A model, or any function from p and q to squared voltages.
        scenarios: The test set, or an iterable of batches such as `scenarios.stream`.

    Returns:
        The mean and the largest error of the magnitude, per unit.
    """
    totals = None
    single = isinstance(scenarios, Scenarios) or not isinstance(scenarios, Iterable)
    batches = cast(Iterable[Scenarios], [scenarios] if single else scenarios)
    for batch in (aligned(model, given) for given in batches):
        scored = scored_nodes(model, batch)
        totals = _tally(squared_voltages(model, batch), batch.vm, scored, totals)
    if totals is None:
        raise JaxdistError("There are no scenarios to evaluate.")
    return _summarize(*totals)


def squared_voltages(model: Predictor, scenarios: Scenarios) -> Float[Array, "scenarios nodes"]:
    found = predicted(model, scenarios)
    if xp.shape(found) != scenarios.vm.shape:
        raise JaxdistError(
            f"{type(model).__name__} returned shape {xp.shape(found)} for injections of shape "
            f"{scenarios.p.shape}; it must return {scenarios.vm.shape}, a value for every node."
        )
    return found


@staged(ALWAYS)
def _tally(squared: Array, vm: Array, scored: np.ndarray, totals: _Totals | None) -> _Totals:
    known = scored & ~xp.isnan(vm)
    vm = xp.where(known, vm, 0)
    error = xp.where(known, xp.abs(magnitude(squared) - vm), 0)
    total, largest, count, vm_sum = totals or (0, 0, 0, 0)
    counted = known.sum(axis=0, dtype=error.dtype)
    return _Totals(
        total + error.sum(axis=0),
        xp.maximum(largest, error.max(axis=0)),
        count + counted,
        vm_sum + vm.sum(axis=0),
    )


@staged(ALWAYS)
def _summarize(total: Array, largest: Array, count: Array, vm_sum: Array) -> Errors:
    phase = vm_sum >= NEUTRAL_VM * count
    neutral = ~phase & (vm_sum > 1e-9 * count)
    mean = total.sum(where=phase) / count.sum(where=phase)
    worst = xp.where(xp.isnan(mean), xp.nan, largest.max(where=phase, initial=0))
    neutral_mean = total.sum(where=neutral) / xp.maximum(count.sum(where=neutral), 1)
    neutral_max = largest.max(where=neutral, initial=0)
    return Errors(mean, worst, total / xp.maximum(count, 1), largest, neutral_mean, neutral_max)
