"""What a dispatch returns."""

from collections import Counter

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdist.applications.limits import limit_names
from jaxdist.batching.programs import is_concrete
from jaxdist.errors import JaxdistError
from jaxdist.optimize.sqp import Status
from jaxdist.powerflow.solution import Solution

_INVERTER_LIMITS = (
    "the inverter's rating",
    "the most p",
    "the most q",
    "the least p",
    "the least q",
)
_REASONS = {
    Status.OPTIMAL: "optimal",
    Status.INFEASIBLE: "infeasible",
    Status.INVALID_INPUT: "invalid input",
    Status.LIMITS_UNDEFINED: "no power flow solution",
    Status.COST_UNDEFINED: "cost not finite",
    Status.SUBPROBLEM_FAILED: "quadratic program failed",
    Status.STALLED: "stalled",
    Status.OUT_OF_ROUNDS: "out of rounds",
    Status.REJECTED: "the controls undo it",
}
_BINDS_ABOVE = 1e-6  # rounding can leave a tiny multiplier on a limit that does not bind


class DispatchResult(eqx.Module):
    """What `dispatch` found. Under `vmap`, every array gains the scenarios' axis.

    A scenario that is not `converged` has the set-points that the search ended at. If it is
    `infeasible`, those break the limits least. Their derivative is zero.

    Attributes:
        p: The added active power of each inverter `(inverters,)`, per unit, generation positive.
        q: The added reactive power, likewise.
        cost: The cost at these set-points.
        converged: Whether the optimality conditions hold, within all limits; for a model, within
            its own. If not, `reason` says why.
        exact: The exact power flow at the set-points.
        infeasible: Whether the search showed that the limits conflict.
        voltage_violation: The most by which `exact` breaks a voltage limit, per unit, or 0.
        overload: The most by which `exact` exceeds a rating, as a share of it, or 0.
        rounds: How many quadratic programs were solved.
        multipliers, places, status: What `binding` and `reason` read. Their layout is internal.
    """

    p: Float[Array, "*batch inverters"]
    q: Float[Array, "*batch inverters"]
    cost: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    exact: Solution
    infeasible: Bool[Array, "*batch"]
    voltage_violation: Float[Array, "*batch"]
    overload: Float[Array, "*batch"]
    rounds: Int[Array, "*batch"]
    multipliers: Float[Array, "*batch limits"]
    places: tuple[str, ...] = eqx.field(static=True)
    status: Int[Array, "*batch"] | None = None

    def reason(self, scenario: int | tuple[int, ...] = ()) -> str:
        """Say why the search ended. It reads the values, so call it outside `jit`.

        Args:
            scenario: The index of one scenario, if the result is a batch.

        Returns:
            "optimal", "infeasible", "invalid input", "no power flow solution", "cost not finite",
            "quadratic program failed", "stalled", "out of rounds" or "the controls undo it".
        """
        status = np.asarray(self.status)[scenario]
        if status.ndim:
            raise JaxdistError("This result is a batch; give the index of one scenario.")
        return _REASONS[Status(int(status))]

    def binding(self, scenario: int | tuple[int, ...] = ()) -> list[str]:
        """Name the limits that decide the result. In an infeasible scenario, those conflict.

        It reads the values, so call it outside `jit`.

        Args:
            scenario: The index of one scenario, if the result is a batch.

        Returns:
            Names such as "vmax at 18". Voltages and ratings come first, and then the bounds.
        """
        values, names = np.asarray(self.multipliers)[scenario], _grid_limits(self)
        if values.ndim != 1:
            raise JaxdistError("This result is a batch; give the index of one scenario.")
        of_inverters = [
            f"{bound} at {place}" for bound in _INVERTER_LIMITS for place in self.places
        ]
        grid, own = values[: len(names)], values[len(names) :]
        ranked = [row for row in np.argsort(-grid) if grid[row] > 1e-3 * grid.max()]
        return [names[row] for row in ranked] + [
            of_inverters[row] for row in np.flatnonzero(own > _BINDS_ABOVE)
        ]

    def __repr__(self) -> str:
        if not is_concrete(self.converged) or not eqx.is_array(self.converged):
            return f"DispatchResult(p={self.p})"
        done = np.asarray(self.converged)
        text = f"{done.sum():,} of {done.size:,} converged"
        if done.any():
            text += f", mean cost {np.asarray(self.cost)[done].mean():.4g}"
        if done.ndim == 0 and self.infeasible:
            text += f"; these conflict: {', '.join(self.binding()[:6])}"
        elif self.status is not None:
            failures = Counter(_REASONS[code] for code in np.asarray(self.status)[~done].tolist())
            text += "".join(f"; {count:,} {reason}" for reason, count in failures.items())
        return f"DispatchResult({text})"


def is_limited(result: DispatchResult) -> Bool[np.ndarray, "*batch"]:
    """Whether a voltage limit or a rating binds, and not just the inverters' own bounds."""
    of_grid = np.asarray(result.multipliers)[..., : -len(_INVERTER_LIMITS) * len(result.places)]
    return np.asarray((of_grid > _BINDS_ABOVE).any(axis=-1))


def tightest_limits(batch: DispatchResult) -> list[str]:
    """For each scenario, the voltage limit or rating that matters most; empty if none binds."""
    names = _grid_limits(batch)
    rows = np.asarray(batch.multipliers)[:, : len(names)].argmax(axis=1)
    return [names[row] * bool(binds) for row, binds in zip(rows, is_limited(batch), strict=True)]


def _grid_limits(result: DispatchResult) -> list[str]:
    return limit_names(result.exact.labels.nodes, result.exact.labels.branches)
