"""The rule of a capacitor's control, as OpenDSS applies it in its static mode."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdist.batching.arrays import xp
from jaxdist.network.controls import CapacitorControls, Sensed
from jaxdist.powerflow.controls.sensing import PerControl, Sensors, picked
from jaxdist.powerflow.phasors import magnitude

Steps = Float[Array, "steps chunk"]  # the states of all banks' steps, bank by bank


class CapacitorOrders(NamedTuple):
    """What each control would do, and after which delay; that is infinite for nothing."""

    steps: Steps
    delay: PerControl
    opens: Bool[Array, "controls chunk"]  # whether the bank's last step goes off


def bank_of_step(controls: CapacitorControls) -> np.ndarray:
    return np.repeat(np.arange(len(controls.steps)), [len(steps) for steps in controls.steps])


def plan(
    controls: CapacitorControls,
    sensors: Sensors,
    steps: Steps,
    has_opened: Bool[Array, "controls chunk"],
) -> CapacitorOrders:
    """A bank switches one step at a time. A step that is more than half on counts as on."""
    bank = bank_of_step(controls)
    size = np.bincount(bank)[:, None]
    position = (np.arange(len(bank)) - np.searchsorted(bank, bank) + 1)[:, None]
    last_on = xp.zeros(has_opened.shape, int).at[bank].max(position * (steps > 0.5))
    closed = last_on > 0

    power = sensors.power(controls.terminal)
    factor = xp.where(power == 0, 1, xp.abs(power.real) / xp.where(power == 0, 1, abs(power)))
    amperes = magnitude(sensors.currents(controls.terminal)) * controls.current_scale[..., None]
    sensed = controls.sensed[:, None]
    by_kind = {
        Sensed.VOLTAGE: sensors.reading(controls.meter),
        Sensed.CURRENT: picked(amperes, controls.current_scale != 0, controls.current_pick),
        Sensed.REACTIVE_POWER: power.imag,
        Sensed.POWER_FACTOR: xp.where(power.imag < 0, 2 - factor, factor),
    }
    value = xp.select([sensed == kind for kind in by_kind], list(by_kind.values()))
    # A high current or reactive power calls for the bank, but a low voltage or power factor does.
    sign = xp.where((sensed == Sensed.VOLTAGE) | (sensed == Sensed.POWER_FACTOR), -1, 1)
    least = xp.where(closed, controls.least_reactive[:, 1:], controls.least_reactive[:, :1])
    wanted = sign * (value - controls.on_at[:, None]) > 0
    wanted &= (sensed != Sensed.POWER_FACTOR) | (power.imag > least)
    unwanted = sign * (value - controls.off_at[:, None]) < 0

    voltage = sensors.reading(controls.override_meter)
    down = closed & (unwanted | (voltage > controls.override[:, 1:]))
    up = ~down & (last_on < size) & (wanted | ~closed & (voltage < controls.override[:, :1]))
    new = xp.where(down[bank] & (position == last_on[bank]), 0, steps)
    new = xp.where(up[bank] & (position == last_on[bank] + 1), 1, new)
    on_delay = controls.on_delay[:, None] + has_opened * controls.dead_time[:, None]
    delay = xp.select([down, up], [controls.off_delay[:, None], on_delay], xp.inf)
    return CapacitorOrders(new, delay, down & (last_on == 1))
