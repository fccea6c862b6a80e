"""OpenDSS's CapControl."""

from itertools import dropwhile
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxdist.errors import UnsupportedError
from jaxdist.io.control_rows import PLAIN_REGULATOR, Row
from jaxdist.io.opendss.catalog import Properties, given_properties
from jaxdist.io.opendss.control_wiring import Wiring, chosen_phases
from jaxdist.io.opendss.layout import BASE_VA
from jaxdist.network.controls import Sensed

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit

_TYPES = {
    "voltage": Sensed.VOLTAGE,
    "current": Sensed.CURRENT,
    "kvar": Sensed.REACTIVE_POWER,
    "powerfactor": Sensed.POWER_FACTOR,
}


class CapControl(NamedTuple):
    """A control, and what it needs of its bank and of the element that it monitors."""

    control: Properties
    bank: str
    bank_kvar: float
    bank_is_delta: bool
    bank_phases: int
    monitored_nodes: list[str]  # one for each phase
    override_nodes: list[str]
    set_after_type: list[bool]  # the settings for on and off

    def row(self, wiring: Wiring) -> Row:
        control, number, kilo = self.control, self.control.number, 1e3 / BASE_VA
        sensed = _TYPES[control.text("type")]
        steps = tuple(
            row
            for name, row in wiring.labels.capacitors.items()
            if name.partition("#")[0] == self.bank
        )
        terminal = PLAIN_REGULATOR["terminal"]
        used, pick = chosen_phases("1", 1)
        base = wiring.base([wiring.node(node) for node in self.monitored_nodes])
        if sensed == Sensed.CURRENT and control.text("ctphase").isdigit():
            # The engine reads one phase's current at the first terminal, whichever is named.
            terminal = wiring.terminal(control.text("element"), 1)
            base = wiring.base(np.asarray(terminal["nodes"]))
        elif sensed != Sensed.VOLTAGE:
            terminal = wiring.terminal(control.text("element"), int(number("terminal")))
        conductors = len(terminal["nodes"])  # type: ignore[index]
        if sensed == Sensed.CURRENT:
            used, pick = chosen_phases(control.text("ctphase"), min(self.bank_phases, conductors))
        limits = np.array([number("onsetting"), number("offsetting")])
        if sensed == Sensed.REACTIVE_POWER:
            limits *= kilo
        if sensed == Sensed.POWER_FACTOR:
            # The engine takes a setting as a power factor only once it knows the type.
            taken = (np.abs(limits) <= 1) & self.set_after_type
            limits = np.where(taken, limits + 2 * (limits < 0), [0.95, 1.05])
        overrides = control.flag("voltoverride") and sensed != Sensed.VOLTAGE
        return {
            "names": control.name,
            "steps": steps,
            "sensed": int(sensed),
            "meter": self._meter(wiring, self.monitored_nodes),
            "override_meter": self._meter(wiring, self.override_nodes),
            "terminal": terminal,
            "current_scale": np.pad(used, (0, conductors - len(used)))
            * (BASE_VA / base / number("ctratio")),
            "current_pick": int(pick),
            "on_at": limits[0],
            "off_at": limits[1],
            "override": [number("vmin"), number("vmax")] if overrides else [0.0, 1e30],
            "least_reactive": np.array([number("pctminkvar") / 100, 0.5 / len(steps)])
            * (self.bank_kvar * kilo),
            "on_delay": number("delay"),
            "off_delay": number("delayoff"),
            "dead_time": number("deadtime"),
        }

    def _meter(self, wiring: Wiring, names: list[str]) -> Row:
        nodes, choice = [wiring.node(name) for name in names], self.control.text("ptphase")
        others = [wiring.ground] * len(nodes)
        if self.bank_is_delta and choice.isdigit():
            others = [
                nodes[(phase + 1) % self.bank_phases % len(nodes)] for phase in range(len(nodes))
            ]
        pairs = list(zip(nodes, others, strict=True))
        return wiring.meter(pairs, self.control.number("ptratio"), choice)


def read_capcontrol(circuit: "ICircuit", control: Properties) -> CapControl | None:
    """For the active element. None if its bank is disabled, so that it has nothing to switch."""
    later = list(dropwhile(lambda key: key != "type", given_properties(circuit)))
    bank, device = control.text("capacitor").removeprefix("capacitor."), circuit.Capacitors
    device.Name = bank
    element = circuit.ActiveCktElement
    if not element.Enabled:
        return None
    if control.text("type") not in _TYPES or control.text("usermodel"):
        kind = "a user model" if control.text("usermodel") else f"Type={control.text('type')}"
        raise UnsupportedError(f"has {kind}, which is not supported")
    if element.NodeOrder.reshape(element.NumTerminals, -1)[1:].any():
        raise UnsupportedError(f"switches {bank}, which is in series or has a floating star point")
    kvar, is_delta, phases = device.kvar, device.IsDelta, element.NumPhases
    circuit.SetActiveElement(control.text("element"))
    terminal = int(control.number("terminal")) - 1
    if not element.Enabled:
        raise UnsupportedError(f"monitors {control.text('element')}, which is disabled")
    bus = element.BusNames[terminal].partition(".")[0].lower()
    numbers = element.NodeOrder.reshape(element.NumTerminals, -1)[terminal, : element.NumPhases]
    monitored = override = [f"{bus}.{number}" for number in numbers]
    if (other := control.text("vbus")) and circuit.SetActiveBus(other) >= 0:
        override = [f"{other}.{number}" for number in circuit.ActiveBus.Nodes[:phases]]
    taken = [key in later for key in ("onsetting", "offsetting")]
    return CapControl(control, bank, kvar, is_delta, phases, monitored, override, taken)
