"""OpenDSS's RegControl."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxdist.errors import UnsupportedError
from jaxdist.io.control_rows import Row
from jaxdist.io.opendss.catalog import Properties
from jaxdist.io.opendss.control_wiring import Wiring
from jaxdist.io.opendss.layout import BASE_VA

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit


class RegControl(NamedTuple):
    """A control, and what it needs of its transformer."""

    control: Properties
    winding_pairs: list[tuple[int, int]]  # the conductors that each phase of the winding lies on
    is_delta: bool
    winding_volts: float
    tap_range: tuple[float, float]
    increment: float
    forward_watts: float

    @property
    def transformer(self) -> str:
        return f"transformer.{self.control.text('transformer').rpartition('transformer.')[2]}"

    def row(self, wiring: Wiring) -> Row:
        control, number = self.control, self.control.number
        terminal = wiring.terminal(self.transformer, int(number("winding")))
        nodes = np.asarray(terminal["nodes"]).tolist()
        pairs = [(nodes[start], nodes[end]) for start, end in self.winding_pairs]
        meter = local = wiring.meter(pairs, number("ptratio"), control.text("ptphase"))
        remote = control.text("bus")
        if remote:
            bus, *numbers = remote.split(".")
            first, second = (f"{bus}.{n}" for n in [*numbers, *["1", "0"][len(numbers) :]][:2])
            pair = wiring.node(first), wiring.node(second) if self.is_delta else wiring.ground
            meter = wiring.meter([pair], number("remoteptratio"), "1")
            local = wiring.meter(pairs, number("ptratio"), "1")
        amperes = BASE_VA / wiring.base(nodes) / number("ctprim")
        compensated = not remote and (number("r") or number("x") or number("ldc_z") > 0)
        by_magnitude = number("ldc_z") != 0
        drops = [complex(number("r"), number("x")), complex(number("revr"), number("revx"))]
        reversible = not remote and (control.flag("reversible") or control.flag("cogen"))
        sign = 1 if number("tapwinding") == number("winding") else -1
        return {
            "names": control.name,
            "transformers": wiring.element(self.transformer),
            "continuous": False,
            "meter": _widened(meter, len(nodes)),  # one phase for each conductor of the terminal
            "local_meter": local,
            "terminal": terminal,
            "target": [number("vreg"), number("revvreg")],
            "band": [number("band"), number("revband")],
            "line_drop": np.array(drops) * amperes * bool(compensated and not by_magnitude),
            "magnitude_drop": np.array([number("ldc_z"), number("rev_z")])
            * (amperes * bool(compensated and by_magnitude)),
            "limit": number("vlimit"),
            "tap_per_volt": sign * number("ptratio") / self.winding_volts,
            "increment": self.increment,
            "tap_range": self.tap_range,
            "most_steps": number("maxtapchange"),
            "always_steps": False,
            "delay": number("delay"),
            "inverse_time": control.flag("inversetime"),
            "reversible": reversible,
            "cogeneration": control.flag("cogen"),
            "to_neutral": control.flag("revneutral"),
            "reverse_power": 1e3 * number("revthreshold") / BASE_VA,
            "reverse_delay": number("revdelay"),
            "neutral_delay": number("tapdelay"),
            "in_reverse": reversible and self.forward_watts < -1e3 * number("revthreshold"),
        }


def _widened(meter: Row, phases: int) -> Row:
    extra = phases - len(np.asarray(meter["scale"]))
    return {
        **meter,
        "nodes": np.pad(np.asarray(meter["nodes"]), [(0, extra), (0, 0)]),
        "scale": np.pad(np.asarray(meter["scale"]), (0, extra)),
    }


def read_regcontrol(circuit: "ICircuit", control: Properties) -> RegControl:
    name, device = control.text("transformer").removeprefix("transformer."), circuit.Transformers
    if name not in (known.lower() for known in device.AllNames):
        raise UnsupportedError(f"controls {name}, and an AutoTrans keeps its tap")
    device.Name, winding = name, int(control.number("winding"))
    element = circuit.ActiveCktElement
    device.Wdg = int(control.number("tapwinding"))
    tap_range, taps = (device.MinTap, device.MaxTap), device.NumTaps
    if taps < 1:
        raise UnsupportedError(f"controls {name}, which has no taps")
    device.Wdg, phases = winding, element.NumPhases
    at_terminal = element.Voltages.view(complex).reshape(element.NumTerminals, -1)[winding - 1]
    pairs = [(phase, phases) for phase in range(phases)]
    if device.IsDelta and phases > 1:  # it may lead or lag, which the winding's voltages tell
        across = device.WdgVoltages.view(complex)[0]
        turn = min(
            (1, -1), key=lambda turn: abs(at_terminal[0] - at_terminal[turn % phases] - across)
        )
        pairs = [(phase, (phase + turn) % phases) for phase in range(phases)]
    volts = 1e3 * device.kV / (1 if device.IsDelta or phases == 1 else math.sqrt(3))
    kilowatts = element.Powers[::2].reshape(element.NumTerminals, -1)[winding - 1].sum()
    increment = (tap_range[1] - tap_range[0]) / taps
    return RegControl(control, pairs, device.IsDelta, volts, tap_range, increment, -1e3 * kilowatts)
