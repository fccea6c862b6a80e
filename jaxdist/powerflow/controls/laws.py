"""All the controls of a network together, on a chunk of scenarios.

Inverters, voltage-holding generators and continuous regulators have *outputs*, which form one
vector. Discrete taps and capacitors have *positions*.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdist.batching.arrays import xp
from jaxdist.network.adjustable import Varied
from jaxdist.network.controls import Controls
from jaxdist.powerflow.controls import capacitors, inverters, regulators
from jaxdist.powerflow.controls.sensing import Entries, Sensors
from jaxdist.powerflow.solvers.base import Injection, Start

Settings = Float[Array, "settings chunk"]
Outputs = Float[Array, "outputs chunk"]
Voltages = Complex[Array, "nodes chunk"]


class Scenario(NamedTuple):
    """What the caller gives, or what that becomes once the outputs are applied."""

    p: Injection
    q: Injection
    generation: Injection | None
    settings: Settings
    in_reverse: Bool[Array, "regulators chunk"]
    start: Start | None = None


class Move(NamedTuple):
    """The positions after the controls with the shortest delay have acted."""

    settings: Settings
    in_reverse: Bool[Array, "regulators chunk"]
    has_opened: Bool[Array, "banks chunk"]
    level: Float[Array, " chunk"]  # of pandapower's controllers, whose turn it is


class _Parts(NamedTuple):
    """The outputs by kind, scaled so that a unit of each has a like effect on itself."""

    p: Array  # of the inverters, over their rating
    q: Array
    held_q: Array  # of the generators, times their impedance
    taps: Array


class Laws(eqx.Module):
    controls: Controls
    varied: Varied = eqx.field(static=True)
    own_settings: Float[Array, " settings"]
    entries: Entries | None
    generator_impedance: Float[Array, " generators"] | None

    @property
    def _continuous(self) -> np.ndarray:
        """The rows of the continuous regulators."""
        group = self.controls.regulators
        return np.flatnonzero(() if group is None else group.continuous)

    @property
    def _tap_slots(self) -> np.ndarray:
        return self.varied.slots(self.controls.varied.taps)

    @property
    def _step_slots(self) -> np.ndarray:
        return self.varied.slots(self.controls.varied.capacitors)

    @property
    def _sizes(self) -> list[int]:
        count = {kind: len(group.names) for kind, group in self.controls.groups.items()}
        return [*[count.get("inverters", 0)] * 2, count.get("generators", 0), len(self._continuous)]

    @property
    def has_outputs(self) -> bool:
        return sum(self._sizes) > 0

    @property
    def has_continuous_taps(self) -> bool:
        return len(self._continuous) > 0

    def changes(self, settings: Settings) -> Settings:
        return settings - self.own_settings[:, None]

    def first_outputs(self, given: Scenario) -> Outputs:
        """The outputs that leave the scenario as it is."""
        none = given.p[:0]
        parts = _Parts(none, none, none, given.settings[self._tap_slots[self._continuous]])
        if (group := self.controls.inverters) is not None:
            offered = inverters.given(group, given.p, given.q, given.generation)
            rating = group.rating[:, None]
            parts = parts._replace(p=offered.p / rating, q=offered.q / rating)
        if (held := self.controls.generators) is not None:
            parts = parts._replace(held_q=inverters.total(held, given.q) * self._impedance)
        return xp.concatenate(parts)

    @property
    def _impedance(self) -> Array:
        assert self.generator_impedance is not None
        return self.generator_impedance[:, None]

    def _split(self, outputs: Outputs) -> _Parts:
        return _Parts(*xp.split(outputs, np.cumsum(self._sizes)[:-1]))

    def applied(self, given: Scenario, outputs: Outputs) -> Scenario:
        parts, change = self._split(outputs), self._split(outputs - self.first_outputs(given))
        p, q = given.p, given.q
        if (group := self.controls.inverters) is not None:
            p = inverters.added(group, p, change.p * group.rating[:, None])
            q = inverters.added(group, q, change.q * group.rating[:, None])
        if (held := self.controls.generators) is not None:
            q = inverters.added(held, q, change.held_q / self._impedance)
        settings = given.settings.at[self._tap_slots[self._continuous]].set(parts.taps)
        return given._replace(p=p, q=q, settings=settings)

    def wanted_outputs(
        self, given: Scenario, outputs: Outputs, voltage: Voltages, level: Array | None = None
    ) -> Outputs:
        """What the controls of `level`, or all, ask for at the voltages that `outputs` led to."""
        parts, settings = self._split(outputs), self.applied(given, outputs).settings
        sensors = Sensors(voltage, self.changes(settings), self.entries)
        if (group := self.controls.inverters) is not None:
            offered = inverters.given(group, given.p, given.q, given.generation)
            p, q = inverters.outputs(group, sensors, offered)
            parts = parts._replace(p=p / group.rating[:, None], q=q / group.rating[:, None])
        if (held := self.controls.generators) is not None:
            lowest, highest = held.reactive_range.T[..., None] * self._impedance
            wanted = parts.held_q + 1 - sensors.reading(held.meter)
            parts = parts._replace(held_q=xp.clip(wanted, lowest, highest))
        if self.controls.regulators is not None and self.has_continuous_taps:
            taps = regulators.continuous_tap(
                self.controls.regulators, sensors, settings[self._tap_slots], given.in_reverse
            )
            if level is not None:
                waiting = regulators.waiting(self.controls.regulators, level)
                taps = xp.where(waiting, settings[self._tap_slots], taps)
            parts = parts._replace(taps=taps[self._continuous])
        return xp.concatenate(parts)

    def _plans(
        self, now: Move, voltage: Voltages
    ) -> tuple[regulators.TapOrders | None, capacitors.CapacitorOrders | None]:
        sensors = Sensors(voltage, self.changes(now.settings), self.entries)
        taps, steps = now.settings[self._tap_slots], now.settings[self._step_slots]
        tap_controls, banks = self.controls.regulators, self.controls.capacitors
        return (
            None
            if tap_controls is None
            else regulators.plan(tap_controls, sensors, taps, now.in_reverse),
            None if banks is None else capacitors.plan(banks, sensors, steps, now.has_opened),
        )

    def move(self, now: Move, voltage: Voltages) -> Move:
        """One round: every discrete control samples, and those with the shortest delay act."""
        (settings, in_reverse, has_opened, level), (taps, banks) = now, self._plans(now, voltage)
        if taps is not None and (group := self.controls.regulators) is not None:
            delay = xp.where(regulators.waiting(group, level), xp.inf, taps.tap_delay)
            taps = taps._replace(tap_delay=delay)
            level = xp.where(
                xp.isinf(delay).all(axis=0), regulators.next_level(group, level), level
            )
        delays = [] if taps is None else [taps.tap_delay, taps.reversal_delay]
        first = xp.concatenate(delays + ([] if banks is None else [banks.delay])).min(axis=0)

        def acts(delay: Array) -> Array:
            return (delay == first) & xp.isfinite(delay)

        def with_rows(slots: np.ndarray, acting: Array, new: Array) -> Settings:
            return settings.at[slots].set(xp.where(acting, new, settings[slots]))

        if taps is not None:
            settings = with_rows(self._tap_slots, acts(taps.tap_delay), taps.tap)
            in_reverse ^= acts(taps.reversal_delay)
        if banks is not None and self.controls.capacitors is not None:
            acting = acts(banks.delay)
            bank = capacitors.bank_of_step(self.controls.capacitors)
            settings = with_rows(self._step_slots, acting[bank], banks.steps)
            has_opened |= acting & banks.opens
        return Move(settings, in_reverse, has_opened, level)

    def would_move(
        self, given: Scenario, voltage: Voltages, inverter_margin: float, voltage_margin: float
    ) -> dict[str, Bool[Array, "controls chunk"]]:
        """For each kind of control, which ones are not at rest at these voltages."""
        taps, banks = self._plans(self.start(given), voltage)
        outputs = self.first_outputs(given)
        step = self._split(xp.abs(self.wanted_outputs(given, outputs, voltage) - outputs))
        moves = {
            "inverters": xp.maximum(step.p, step.q) > inverter_margin,
            "generators": step.held_q > voltage_margin,
        }
        if taps is not None:
            discrete = xp.isfinite(xp.minimum(taps.tap_delay, taps.reversal_delay))
            moves["regulators"] = discrete.at[self._continuous].set(step.taps > voltage_margin)
        if banks is not None:
            moves["capacitors"] = xp.isfinite(banks.delay)
        return moves

    def start(self, given: Scenario) -> Move:
        """The positions that a scenario starts from."""
        banks = 0 if self.controls.capacitors is None else len(self.controls.capacitors.names)
        level = xp.full(given.p.shape[1], -xp.inf, given.p.dtype)
        if self.controls.regulators is not None:
            level = regulators.next_level(self.controls.regulators, level)
        return Move(given.settings, given.in_reverse, xp.zeros((banks, len(level)), bool), level)
