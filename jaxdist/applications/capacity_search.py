"""The most power at which no limit is broken yet, for a batch of independent cases."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Powers = Float[np.ndarray, " cases"]
Excess = Float[np.ndarray, "cases limits"]  # positive if broken; NaN with no solution

NO_LIMIT, NO_SOLUTION = -1, -2
_MOST_TRIALS, _FURTHEST = 200, 1e8


class Capacity(NamedTuple):
    power: Powers  # infinite with NO_LIMIT
    limit: Int[np.ndarray, " cases"]


def find_capacity(
    excess_at: Callable[[Powers], Excess], first: Powers, growth: float, resolution: float
) -> Capacity:
    """Grow from zero until a limit breaks, and then close in. A finished case is tried at NaN.

    Each trial is at most `growth` times the last, since a limit that is broken for a while may hold
    again further on: past a point, more generation lowers the voltage, or moves a tap.
    """
    low, high = np.zeros_like(first), np.full_like(first, np.inf)
    at_low = excess_at(low).copy()
    at_high, active = np.full_like(at_low, np.nan), np.isfinite(at_low).all(axis=1)
    high[~active], trial, widths = 0, first, [np.full_like(first, np.inf)] * 2
    for _ in range(_MOST_TRIALS):
        if not active.any():
            break
        found = excess_at(np.where(active, trial, np.nan))
        holds = active & (found <= 0).all(axis=1)
        broken = active & ~holds
        ahead = _crossing(low, trial, at_low, found)
        low[holds], at_low[holds] = trial[holds], found[holds]
        high[broken], at_high[broken] = trial[broken], found[broken]
        width = high - low
        active &= np.where(
            np.isinf(high), low < _FURTHEST * first, width > resolution * np.maximum(high, first)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            estimate = _crossing(low, high, at_low, at_high)
            # Aim a little past the estimate, so that the far end closes in too.
            past = np.maximum(width * np.minimum(0.1, width / high), 0.3 * resolution * high)
            inside = estimate + np.where(holds, past, -past)
            stuck = (width > 0.5 * widths[-2]) | ~((low < inside) & (inside < high))
            outside = np.clip(1.02 * ahead, 1.05 * low, growth * low)
        trial = np.where(np.isinf(high), outside, np.where(stuck, (low + high) / 2, inside))
        widths.append(width)
    # Of the limits that the last failure broke, the one that it crossed first.
    with np.errstate(invalid="ignore", divide="ignore"):
        first_crossed = np.where(at_high > 0, at_low / (at_low - at_high), np.inf).argmin(axis=1)
    limit = np.select(
        [np.isinf(high), np.isnan(at_high).any(axis=1)], [NO_LIMIT, NO_SOLUTION], first_crossed
    )
    return Capacity(np.where(np.isinf(high), np.inf, low), limit)


def _crossing(start: Powers, end: Powers, at_start: Excess, at_end: Excess) -> Powers:
    """Where the first limit reaches zero, along the line through both points; infinite for none."""
    rise = at_end - at_start
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.where(rise > 0, -at_start / rise, np.inf).min(axis=1)
        return start + share * (end - start)
