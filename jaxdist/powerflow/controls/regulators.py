"""The rule of a tap control, as OpenDSS applies it in its static mode."""

from typing import NamedTuple

from jaxtyping import Array, Bool

from jaxdist.batching.arrays import xp
from jaxdist.network.controls import Regulators
from jaxdist.powerflow.controls.sensing import PerControl, Sensors, phase_weights
from jaxdist.powerflow.phasors import magnitude

Flags = Bool[Array, "controls chunk"]

# OpenDSS's rule: a regulator takes this share of the steps that it lacks, so as not to overshoot.
_SHARE_OF_THE_WAY = 0.7
_ROUNDING = 1e-9


class TapOrders(NamedTuple):
    """What each regulator would do, and after which delay; that is infinite for nothing."""

    tap: PerControl
    tap_delay: PerControl
    reversal_delay: PerControl


class _Reading(NamedTuple):
    voltage: PerControl  # with the line drop taken off
    target: PerControl
    band: PerControl
    over_limit: PerControl  # of the local voltage; negative if below it
    tap_per_volt: PerControl


def _read(regulators: Regulators, sensors: Sensors, tap: PerControl, reverse: Flags) -> _Reading:
    def setting(pairs: Array) -> Array:
        return xp.where(reverse, pairs[:, 1:], pairs[:, :1])

    meter, limit = regulators.meter, regulators.limit[:, None]
    phasors = sensors.phasors(meter)
    weights = phase_weights(magnitude(phasors), meter.scale != 0, meter.pick)
    current = (weights * sensors.currents(regulators.terminal)).sum(axis=1)
    voltage = magnitude((weights * phasors).sum(axis=1) + setting(regulators.line_drop) * current)
    voltage -= setting(regulators.magnitude_drop) * magnitude(current)
    backward = reverse & ~regulators.cogeneration[:, None]
    return _Reading(
        xp.where(backward, voltage / tap, voltage),
        setting(regulators.target),
        setting(regulators.band),
        xp.where(limit > 0, sensors.reading(regulators.local_meter) - limit, -xp.inf),
        regulators.tap_per_volt[:, None] * xp.where(backward, -1, 1),
    )


def plan(regulators: Regulators, sensors: Sensors, tap: PerControl, reverse: Flags) -> TapOrders:
    """Outside its band, a regulator moves 70% of the steps that it needs, and at least one."""
    seen, increment = _read(regulators, sensors, tap, reverse), regulators.increment[:, None]
    error = seen.target - seen.voltage
    needed = xp.where(xp.abs(error) > seen.band / 2, error, 0)
    needed = xp.where(seen.over_limit > 0, -seen.over_limit, needed) * seen.tap_per_volt
    steps = xp.where(
        regulators.always_steps[:, None], xp.sign(needed), xp.round(needed / increment)
    )
    to_neutral = reverse & regulators.to_neutral[:, None]
    steps = xp.where(to_neutral, xp.round((1 - tap) / increment), steps)
    # In this order, the products round as they do in OpenDSS when 70% is a whole number.
    taken = xp.floor(_SHARE_OF_THE_WAY * xp.abs(steps * increment) / increment)
    taken = xp.sign(steps) * xp.minimum(xp.maximum(taken, 1), regulators.most_steps[:, None])
    new = _within_range(regulators, tap + taken * increment)

    speed_up = 2 * xp.abs(regulators.target[:, :1] - seen.voltage) / regulators.band[:, :1]
    speed_up = xp.where(regulators.inverse_time[:, None], xp.minimum(speed_up, 10), 1)
    delay = xp.where(
        to_neutral, regulators.neutral_delay[:, None], regulators.delay[:, None] / speed_up
    )
    moves = (taken * (new - tap) > _ROUNDING) & ~xp.array(regulators.continuous)[:, None]

    forward_power = -sensors.power(regulators.terminal).real
    turned = xp.where(reverse, forward_power, -forward_power) > regulators.reverse_power[:, None]
    may_turn = (
        regulators.reversible & (regulators.most_steps > 0) & ~xp.array(regulators.continuous)
    )
    return TapOrders(
        new,
        xp.where(moves, delay, xp.inf),
        xp.where(turned & may_turn[:, None], regulators.reverse_delay[:, None], xp.inf),
    )


def continuous_tap(
    regulators: Regulators, sensors: Sensors, tap: PerControl, reverse: Flags
) -> PerControl:
    """A tap nearer to the one that holds the target. It equals `tap` once that is reached."""
    seen = _read(regulators, sensors, tap, reverse)
    needed = xp.minimum(seen.target - seen.voltage, -seen.over_limit)
    wanted = _within_range(regulators, tap + needed * seen.tap_per_volt)
    return xp.where(reverse & regulators.to_neutral[:, None], 1, wanted)


def waiting(regulators: Regulators, level: Array) -> Flags:
    """pandapower settles each level of controllers once, in order, while the others hold still."""
    return regulators.always_steps[:, None] & (regulators.delay[:, None] != level)


def next_level(regulators: Regulators, level: Array) -> Array:
    """The level itself if it is the last."""
    later = regulators.always_steps[:, None] & (regulators.delay[:, None] > level)
    found = xp.where(later, regulators.delay[:, None], xp.inf).min(axis=0)
    return xp.where(later.any(axis=0), found, level).astype(level.dtype)


def _within_range(regulators: Regulators, tap: PerControl) -> PerControl:
    return xp.clip(tap, regulators.tap_range[:, :1], regulators.tap_range[:, 1:])
