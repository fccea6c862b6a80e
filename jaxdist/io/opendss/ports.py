"""OpenDSS loads, generators, PV systems and storage as ports."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxdist.errors import UnsupportedError
from jaxdist.network.load_model import CONSTANT_POWER, LoadModel

KINDS = ("load", "generator", "pvsystem", "storage")


class Device(NamedTuple):
    """One element at the engine's solution. Volts, amperes and volt-amperes."""

    name: str
    nodes: np.ndarray  # per conductor; -1 is the ground
    pairs: list[tuple[int, int]]  # conductors, per phase
    rated: float
    curve: dict[str, Any]
    declared: complex  # injection per phase, or NaN to take it from the solution
    voltages: np.ndarray
    currents: np.ndarray
    holds_voltage: bool


def read_device(circuit: Any, name: str) -> Device:
    """Describe the active element."""
    element = circuit.ActiveCktElement

    def text(key: str) -> str:
        return element.Properties(key).Val.lower()

    phases, conductors = element.NumPhases, element.NumConductors
    if element.IsOpen(1, 0):
        raise UnsupportedError(f"{name} has an open terminal; close it or disable it.")
    delta = text("conn") in ("delta", "ll")
    pairs = [(k, (k + 1) % conductors if delta else conductors - 1) for k in range(phases)]
    rated = 1e3 * float(text("kv")) / (1 if delta or phases == 1 else math.sqrt(3))
    band = float(text("vminpu")), float(text("vmaxpu"))
    declared, holds_voltage = (
        complex(np.nan),
        name.startswith("generator.") and text("model") == "3",
    )
    if name.startswith("load."):
        load = circuit.Loads
        load.Name = name.partition(".")[2]
        scale = circuit.Solution.LoadMult if text("status") == "variable" else 1
        reactive = load.kvar * (1 if load.Model in (6, 7) else scale)
        declared = -1e3 * complex(load.kW * scale, reactive) / phases
        curve = _load_curve(load, float(text("vlowpu")), *band)
    else:
        curve = _generator_curve(name, int(text("model")), *band)
        if not name.startswith("generator.") and text("limitcurrent") in ("yes", "true"):
            raise UnsupportedError(f"{name} has LimitCurrent=yes, which is not supported.")
    voltages, currents = element.Voltages.view(complex), element.Currents.view(complex)
    return Device(
        name, element.NodeRef - 1, pairs, rated, curve, declared, voltages, currents, holds_voltage
    )


def _load_curve(load: Any, low: float, minimum: float, maximum: float) -> dict[str, Any]:
    model = int(load.Model)
    impedance, current, power = np.eye(3)
    mix = {2: (impedance, impedance), 3: (power, impedance), 5: (current, current)}
    mix |= {7: mix[3], 8: (load.ZIPV[:3], load.ZIPV[3:6])} if model >= 7 else {}
    in_band = np.array(mix.get(model, (power, power))).T
    # Outside the band, the engine treats models 3 and 4 as constant power.
    outside = np.array((power, power)).T if model in (3, 4) else in_band
    minimum = max(minimum, 1e-9)
    at_minimum = outside.T @ [minimum, 1, 1 / minimum]
    slope = (at_minimum - low * outside.sum(axis=0)) / ((minimum - low) or 1)
    curve = CONSTANT_POWER | {
        "low": low,
        "minimum": minimum,
        "maximum": maximum,
        "zip": in_band,
        "sag": [low * (outside.sum(axis=0) - slope), slope],
        "above": outside.T @ [1, 1 / maximum, 1 / maximum**2],
    }
    if model == 4:
        curve["exponent"] = [load.CVRwatts, load.CVRvars]
    elif model in (6, 7):
        curve |= {"sag": [[0, 0], [minimum**-2, 1]], "above": [maximum**-2, 1]}
    elif model == 8:
        curve["cutoff"] = load.ZIPV[6]
    return curve


def _generator_curve(name: str, model: int, minimum: float, maximum: float) -> dict[str, Any]:
    if model not in ((1, 2, 3, 4, 5, 7) if name.startswith("generator.") else (1, 2)):
        raise UnsupportedError(f"{name} uses model {model}, which is not supported.")
    if model == 3:  # its voltage control is frozen
        return dict(CONSTANT_POWER)
    minimum = max(minimum, 1e-9)
    curve = CONSTANT_POWER | {"minimum": minimum}
    if model == 7:  # a limited current, with the engine's sign
        return curve | {"sag": [[1 / minimum, -1 / minimum], [0, 0]]}
    follows = np.array([model == 2, model != 1])  # P and Q: an impedance outside the band
    return curve | {
        "maximum": maximum,
        "zip": [[model == 2, model in (2, 5)], [0, 0], [model != 2, model not in (2, 5)]],
        "sag": [[0, 0], np.where(follows, 1, minimum**-2)],
        "above": np.where(follows, 1, maximum**-2),
    }


def build_ports(
    devices: list[Device], volts: np.ndarray, base_va: float
) -> tuple[list[str], np.ndarray, np.ndarray, LoadModel]:
    """Labels, node pairs, nominal injections and the load model, checked against the engine."""
    size = len(volts)
    labels, ends, rated, across, curves = [], [], [], [], []
    for device in devices:
        for phase, pair in enumerate(device.pairs, 1):
            start, end = sorted(device.nodes[list(pair)], key=lambda node: node < 0)
            if start < 0 or start == end or (end >= 0 and volts[start] != volts[end]):
                raise UnsupportedError(f"phase {phase} of {device.name} is short-circuited.")
            labels.append(f"{device.name}.{phase}")
            ends.append((start, size if end < 0 else end))
            rated.append(device.rated)
            across.append(device.voltages[pair[0]] - device.voltages[pair[1]])
            curves.append(device.curve)
    fields: dict[str, Any] = {
        key: np.moveaxis(np.reshape([c[key] for c in curves], (-1, *np.shape(like))), 0, -1) * 1.0
        for key, like in CONSTANT_POWER.items()
    }
    port_nodes = np.array(ends, np.int32).reshape(-1, 2).T
    base = volts[port_nodes[0]]
    fields["rated"] = np.array(rated) / base
    load = LoadModel(
        **{k: v for k, v in fields.items() if v.any() or k not in ("exponent", "cutoff")}
    )
    voltage = np.array(across, complex)
    squared = np.abs(voltage / base)[:, None] ** 2
    factor = np.asarray(load.admittance(squared, np))[..., 0] * squared[:, 0]
    bounds = np.cumsum([0] + [len(device.pairs) for device in devices])
    power = [
        _nominal_power(device, voltage[start:stop], factor[:, start:stop])
        for device, start, stop in zip(devices, bounds, bounds[1:], strict=False)
    ]
    return labels, port_nodes, np.repeat(np.array(power, complex), np.diff(bounds)) / base_va, load


def _nominal_power(device: Device, voltage: np.ndarray, factor: np.ndarray) -> complex:
    """The injection per phase at rated voltage that explains the engine's own currents."""
    if np.abs(voltage).max() < 1e-6 * device.rated:
        return 0 if np.isnan(device.declared) else device.declared
    given = -(device.voltages * device.currents.conj()).sum()
    shares = np.where(np.abs(factor.sum(axis=1)) > 1e-9, factor.sum(axis=1), np.inf)
    for power in (device.declared, complex(given.real / shares[0], given.imag / shares[1])):
        actual = power.real * factor[0] + 1j * power.imag * factor[1]
        expected = np.zeros_like(device.currents)
        for (start, end), each, across in zip(device.pairs, actual, voltage, strict=True):
            current = np.conj(each / across) if across else 0
            expected[start] -= current
            expected[end] += current
        # The engine's voltage control moves Q within its last iteration.
        allowed = (1e-2 if device.holds_voltage else 1e-6) * np.abs(device.currents).max() + 1e-9
        if np.abs(expected - device.currents).max() <= allowed:
            return power
    raise UnsupportedError(
        f"{device.name} draws currents in OpenDSS that jaxdist's model of it does not reproduce. "
        "Give it a standard model, or disable it."
    )
