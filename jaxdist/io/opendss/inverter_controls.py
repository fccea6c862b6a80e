"""OpenDSS's InvControl, and generators of model 3."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxdist.errors import UnsupportedError
from jaxdist.io.control_rows import Row, meter_row
from jaxdist.io.opendss.catalog import Properties, properties, sets_power_factor, xy_curve
from jaxdist.io.opendss.control_wiring import Wiring
from jaxdist.io.opendss.layout import BASE_VA

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit

_KILO = 1e3 / BASE_VA
_FLAT = [[0.0, 1.0], [1.0, 1.0]]
# The only value of each property that is supported.
_CONTROL_NEEDS = {
    "hysteresis_offset": "0",
    "voltage_curvex_ref": "rated",
    "rateofchangemode": "inactive",
    "monbus": "",
}
_MODES = {"voltvar": (True, False), "voltwatt": (False, True), "vv_vw": (True, True)}


def _ports(wiring: Wiring, device: Properties) -> Row:
    ports = [
        wiring.labels.ports.find("port", f"{device.name}.{k + 1}") for k in range(device.phases)
    ]
    return {"ports": ports, "share": np.full(len(ports), 1 / len(ports))}


class Inverter(NamedTuple):
    """One PV system under a control."""

    control: Properties
    device: Properties
    nodes: list[str]  # one for each phase
    var_curve: list[list[float]] | None
    watt_curve: list[list[float]] | None
    available_kw: float
    keeps_power_factor: bool

    def row(self, wiring: Wiring, power: np.ndarray) -> Row:
        control, device, number = self.control, self.device, self.device.number
        ports, rated_kw = _ports(wiring, device), number("pmpp")
        # The engine reads the voltages to the ground, however the inverter is connected.
        pairs = [(wiring.node(node), wiring.ground) for node in self.nodes]
        volts = 1e3 * number("kv") / (1 if device.phases == 1 else math.sqrt(3))
        watt_base = {
            "pavailablepu": 0.0,
            "pmpppu": rated_kw,
            "pctpmpppu": rated_kw * number("%pmpp") / 100,
            "kvaratingpu": number("kva"),
        }[control.text("voltwattyaxis")]
        cut_out = number("%cutout") * number("kva") * device.flag("varfollowinverter")
        own = power[np.asarray(ports["ports"])].sum()
        requested = requested_kvar(device, self.keeps_power_factor, np.array(self.available_kw))
        return {
            "names": control.name,
            **ports,
            "meter": wiring.meter(pairs, volts, control.text("monvoltagecalc")),
            "rating": number("kva") * _KILO,
            "reactive_limit": [number("kvarmax") * _KILO, number("kvarmaxabs") * _KILO],
            "var_curve": self.var_curve or _FLAT,
            "watt_curve": self.watt_curve or _FLAT,
            "watt_base": watt_base * _KILO,
            "follows_var": self.var_curve is not None,
            "follows_watt": self.watt_curve is not None,
            "of_headroom": control.text("refreactivepower") == "varaval",
            "watt_priority": device.flag("wattpriority"),
            "keeps_power_factor": self.keeps_power_factor,
            "least_p": max(cut_out, number("%pminnovars") * rated_kw) / 100 * _KILO,
            "from_file": True,
            "p_at_import": own.real,
            "available_at_import": self.available_kw * _KILO,
            "q_withheld_at_import": requested * _KILO - own.imag,
        }


def read_invcontrol(circuit: "ICircuit", control: Properties) -> list[Inverter]:
    mode = control.text("combimode") or control.text("mode")
    if mode not in _MODES:
        raise UnsupportedError(
            f"has the mode {mode or 'none'}; only VOLTVAR, VOLTWATT and VV_VW can act"
        )
    for key, needed in _CONTROL_NEEDS.items():
        if control.text(key) != needed:
            raise UnsupportedError(f"has {key}={control.text(key)}, which is not supported")
    curves = []
    for key, used in zip(("vvc_curve1", "voltwatt_curve"), _MODES[mode], strict=True):
        if used and not control.text(key):
            raise UnsupportedError(f"has no {key}")
        curves.append(xy_curve(circuit, control.text(key)) if used else None)
    inverters = []
    for name in control.text("derlist").strip("[]").replace(",", " ").split():
        circuit.SetActiveElement(name)
        if circuit.ActiveCktElement.Enabled:
            inverters.append(_read_inverter(circuit, control, name, curves[0], curves[1]))
    return inverters


def _read_inverter(
    circuit: "ICircuit",
    control: Properties,
    name: str,
    var_curve: list[list[float]] | None,
    watt_curve: list[list[float]] | None,
) -> Inverter:
    element = circuit.ActiveCktElement
    device = properties(element, name)
    if not name.startswith("pvsystem."):
        raise UnsupportedError(f"controls {name}; only PV systems can follow curves")
    if device.flag("pfpriority") or device.number("%pminkvarmax") > 0:
        raise UnsupportedError(
            f"controls {name}, whose PFPriority or %PMinkvarMax is not supported"
        )
    if (
        watt_curve
        and control.text("voltwattyaxis") == "pavailablepu"
        and device.number("%pmpp") < 100
    ):
        raise UnsupportedError(f"has PAVAILABLEPU, which is not supported with the %Pmpp of {name}")
    state = dict(zip(element.AllVariableNames, element.AllVariableValues, strict=True))
    panel, efficiency = np.array(state["PanelkW"]), np.array(state["Efficiency"])
    available = float(available_kw(device, panel, efficiency, element.Powers[::2].sum()))
    bus = element.BusNames[0].partition(".")[0].lower()
    nodes = [f"{bus}.{number}" for number in element.NodeOrder[: device.phases]]
    return Inverter(
        control, device, nodes, var_curve, watt_curve, available, sets_power_factor(circuit)
    )


def available_kw(
    device: Properties, panel_kw: np.ndarray, efficiency: np.ndarray, output_kw: np.ndarray
) -> np.ndarray:
    """What a PV system could give before its curves and its kVA, from the engine's own state."""
    number = device.number
    thresholds = np.array([number("%cutout"), number("%cutin")]) * number("kva") / 100
    # Between the thresholds, only its output shows whether it is on.
    is_on = (panel_kw >= thresholds.max()) | (np.abs(output_kw) > 1e-6 * number("kva"))
    return is_on * np.minimum(panel_kw * efficiency, number("pmpp") * number("%pmpp") / 100)


def requested_kvar(device: Properties, keeps_power_factor: bool, kw: np.ndarray) -> np.ndarray:
    """What a PV system's own setting asks for. The controls' laws then apply its limits."""
    if not keeps_power_factor:
        return np.full_like(kw, device.number("kvar"))
    factor = device.number("pf")
    return kw * np.sign(factor) * math.sqrt(1 / factor**2 - 1)


def generator_row(wiring: Wiring, device: Properties) -> Row:
    """A generator of model 3 holds the mean voltage across its phases."""
    ports = _ports(wiring, device)
    pairs = np.asarray(wiring.data.port_nodes).T[np.asarray(ports["ports"])]
    volts = 1e3 * device.number("kv") * device.number("vpu")
    volts *= math.sqrt(3) ** (device.is_delta - (device.phases > 1))
    return {
        "names": device.name,
        **ports,
        "meter": meter_row(pairs.tolist(), [wiring.base(pairs.ravel()) / volts] * len(pairs)),
        "reactive_range": [device.number("minkvar") * _KILO, device.number("maxkvar") * _KILO],
    }
