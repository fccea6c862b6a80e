"""What is left of the readings, and how much each one counts.

A reading's error is the source's rise, the meter's own offset, and noise with Student's t
distribution and a scale for each meter. See Lange, Little and Taylor, "Robust Statistical Modeling
Using the t Distribution". A meter that fits nothing gets a wide scale, and so pulls at nothing.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_DEGREES = 5  # fewer suit wilder errors, and waste more of normal ones
_MAD = 1.4826  # a normal distribution's deviation over its median absolute value
_LEAST_SCALE = 1e-5  # per unit; no meter is trusted more
_ROUNDS = 4
_WEAK_PRIOR = 1e-2  # keeps the source's rise finite at a step with no reading
# A meter is faulty at this many times the others' scatter or offset, and above these sizes.
_TIMES_THE_USUAL, _LEAST_SCATTER, _LEAST_OFFSET = 3, 1e-3, 5e-3
_AS_STEADY = 1.3  # times the usual scatter, which chance alone seldom reaches

Table = Float[np.ndarray, "steps meters"]
BySource = Float[np.ndarray, "*steps sources meters"]  # the readings' slopes in the sources' rise


class Noise(NamedTuple):
    rise: Float[np.ndarray, "steps sources"]
    offset: Float[np.ndarray, " meters"]
    offset_variance: Float[np.ndarray, " meters"]  # of its prior
    scale: Float[np.ndarray, " meters"]
    residual: Table  # 0 where there is no reading
    weight: Table

    def loss(self, errors: Table, by_source: BySource) -> float:
        """Of other errors, with these scales and offsets."""
        left = np.where(self.weight > 0, np.nan_to_num(errors - self.offset, nan=1), 0)
        return student_loss(without_source(left, self.weight, by_source) / self.scale)

    @property
    def persistence(self) -> float:
        """How many steps tell as much as one independent reading, by their autocorrelation."""
        scaled = self.residual * np.sqrt(self.weight)
        lagged = (scaled[1:] * scaled[:-1]).sum() / max((scaled**2).sum(), 1e-30)
        correlation = float(np.clip(lagged, 0, 0.95))
        return (1 + correlation) / (1 - correlation)

    def is_as_steady(self, meter: int) -> bool:
        """Whether a meter scatters hardly more than the usual one."""
        judged = (self.weight > 0).any(axis=0)
        return bool(self.scale[meter] < _AS_STEADY * np.median(self.scale[judged]))

    def faults(self) -> dict[int, str]:
        """The meters that fit nothing, each with the reason."""
        judged = np.flatnonzero((self.weight > 0).any(axis=0))
        usual_offset = _MAD * np.median(np.abs(self.offset[judged]))
        most_offset = max(_TIMES_THE_USUAL * usual_offset, _LEAST_OFFSET)
        most_scatter = max(_TIMES_THE_USUAL * np.median(self.scale[judged]), _LEAST_SCATTER)
        found = {}
        for meter in judged:
            if self.scale[meter] > most_scatter:
                found[int(meter)] = f"it scatters by {self.scale[meter]:.4f} p.u."
            elif abs(self.offset[meter]) > most_offset:
                found[int(meter)] = f"it is off by {self.offset[meter]:+.4f} p.u."
        return found


def student_loss(scaled: np.ndarray) -> float:
    return float((_DEGREES + 1) / 2 * np.log1p(scaled**2 / _DEGREES).sum())


def source_gain(weight: Table, by_source: BySource) -> Float[np.ndarray, "steps sources meters"]:
    """From each step's errors to its sources' rise, by weighted least squares."""
    weighted = weight[:, None] * by_source
    normal = weighted @ by_source.swapaxes(-1, -2) + _WEAK_PRIOR * np.eye(weighted.shape[1])
    return np.linalg.inv(normal) @ weighted


def source_rise(errors: Table, weight: Table, by_source: BySource) -> np.ndarray:
    return np.einsum("tsm,tm->ts", source_gain(weight, by_source), errors)


def effect_of(rise: Float[np.ndarray, "steps sources"], by_source: BySource) -> Table:
    return (rise[:, None] @ by_source)[:, 0]


def without_source(errors: Table, weight: Table, by_source: BySource) -> Table:
    rise = source_rise(errors, weight, by_source)
    return np.where(weight > 0, errors - effect_of(rise, by_source), 0)


def _median(values: np.ndarray, known: np.ndarray, axis: int) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of a meter or a step with no reading
        return np.nan_to_num(np.nanmedian(np.where(known, values, np.nan), axis))


def fit_noise(errors: Table, by_source: Float[np.ndarray, "steps sources meters"]) -> Noise:
    """NaN marks the readings that do not count."""
    known = np.isfinite(errors)
    errors, active = np.where(known, errors, 0), known.any(axis=0)
    follows = known[:, None] & (by_source > 0.3)
    rise = _median(errors[:, None] / np.maximum(by_source, 0.3), follows, 2)
    offset = _median(errors - effect_of(rise, by_source), known, 0)
    # Fitting the source takes away some of each step's scatter.
    shrinkage = np.sqrt(max(1 - rise.shape[1] / max(active.sum(), 1), 0.25))
    for _ in range(_ROUNDS):
        left = errors - effect_of(rise, by_source)
        scale = _MAD * _median(np.abs(left - offset), known, 0) / shrinkage
        # The source would follow a meter that is trusted more than the rest, and prove it right.
        scale = np.maximum(scale, max(np.median(scale[active]), _LEAST_SCALE))
        weight = known * (_DEGREES + 1) / (_DEGREES * scale**2 + (left - offset) ** 2)
        total = np.maximum(weight.sum(axis=0), 1e-30)
        mean = (weight * left).sum(axis=0) / total
        usual = max(_MAD * np.median(np.abs(mean[active])), _LEAST_SCALE)
        variance = np.where(np.abs(mean) > _TIMES_THE_USUAL * usual, mean, usual) ** 2
        offset = mean * total / (total + 1 / variance)
        rise = source_rise(errors - offset, weight, by_source)
    residual = np.where(known, errors - effect_of(rise, by_source) - offset, 0)
    return Noise(rise, offset, variance, scale, residual, weight)
