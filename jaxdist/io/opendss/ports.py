"""OpenDSS loads, generators, PV systems and storage as ports."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.typing import ArrayLike

from jaxdist.errors import UnsupportedError
from jaxdist.io.opendss.catalog import Entry
from jaxdist.network.load_model import CONSTANT_POWER, LoadModel

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit

GENERATION = ("generator", "pvsystem", "storage")
KINDS = ("load", *GENERATION)
_YES = ("yes", "true")
_VARIABLE = 0  # the status of a load that follows LoadMult


class Curve(NamedTuple):
    """How power depends on voltage: the fields of `LoadModel`, for one port or stacked for all."""

    rated: ArrayLike
    low: ArrayLike
    minimum: ArrayLike
    maximum: ArrayLike
    collapsed: ArrayLike
    sag: ArrayLike
    zip: ArrayLike
    above: ArrayLike
    exponent: ArrayLike
    cutoff: ArrayLike


_CONSTANT_CURVE = Curve(**CONSTANT_POWER)


class DssDevice(NamedTuple):
    """One load, generator, PV system or storage unit, at the engine's solution.

    Attributes:
        name: The engine's name in lower case, such as "load.671".
        nodes: The node of each conductor; -1 is the ground.
        pairs: For each phase, the two conductors that it lies between.
        rated_volts: The rated voltage across one phase.
        curve: How the power of each phase depends on its voltage.
        declared_va: The injection per phase, or NaN to take it from the solution.
        voltages: The voltage of each conductor to ground, in volts.
        currents: The current into each conductor, in amperes.
        holds_voltage: Whether it is a generator that controls its voltage.
        is_balanced: Whether the engine keeps its currents balanced (`Balanced=yes`).
        is_dead: Whether it has no voltage, so that `voltages` and `currents` are from a trial.
    """

    name: str
    nodes: Int[np.ndarray, " conductors"]
    pairs: list[tuple[int, int]]
    rated_volts: float
    curve: Curve
    declared_va: complex
    voltages: Complex[np.ndarray, " conductors"]
    currents: Complex[np.ndarray, " conductors"]
    holds_voltage: bool
    is_balanced: bool
    is_dead: bool = False


class Ports(NamedTuple):
    """One port for each phase of each device.

    Attributes:
        names: The device's name and the number of the phase, such as "load.671.1".
        nodes: The two nodes of each port; the number of nodes stands for the ground.
        power: The injection p + jq at rated voltage, per unit, generation positive.
        load: How that injection depends on the voltage.
    """

    names: list[str]
    nodes: Int[np.ndarray, "2 ports"]
    power: Complex[np.ndarray, " ports"]
    load: LoadModel


def refuse_grid_forming(circuit: "ICircuit", enabled: list[Entry], idle_too: bool = False) -> None:
    """Such a unit is a voltage source to the engine. Storage is one only while it discharges."""
    for entry in enabled:
        if entry.kind not in ("pvsystem", "storage"):
            continue
        value = entry.select(circuit).Properties
        if value("controlmode").Val.lower() == "gfm" and (
            idle_too or entry.kind == "pvsystem" or value("state").Val.lower() == "discharging"
        ):
            raise UnsupportedError(
                f"{entry.name} is grid-forming (ControlMode=GFM), which is not supported. Put a "
                "Vsource in its place to hold an island's voltage, or set ControlMode=GFL."
            )


def read_device(circuit: "ICircuit", entry: Entry) -> DssDevice:
    """Describe one device at the engine's present solution."""
    name, element = entry.name, entry.select(circuit)

    def text(key: str) -> str:
        return element.Properties(key).Val.lower()

    phases, conductors = element.NumPhases, element.NumConductors
    if element.IsOpen(1, 0):
        raise UnsupportedError(f"{name} has an open terminal; close it or disable it.")
    declared, is_balanced = complex(np.nan), False
    holds_voltage = name.startswith("generator.") and text("model") == "3"
    if name.startswith("load."):
        load = circuit.Loads  # many times quicker than reading texts
        load.idx = entry.number
        delta, kv, model = load.IsDelta, load.kV, int(load.Model)
        scale = circuit.Solution.LoadMult if load.Status == _VARIABLE else 1
        reactive = load.kvar * (1 if model in (6, 7) else scale)
        declared = -1e3 * complex(load.kW * scale, reactive) / phases
        own = (load.CVRwatts, load.CVRvars) if model == 4 else load.ZIPV if model == 8 else ()
        curve = _load_curve(model, float(text("vlowpu")), load.Vminpu, load.Vmaxpu, tuple(own))
    else:
        delta, kv = text("conn") in ("delta", "ll"), float(text("kv"))
        band = float(text("vminpu")), float(text("vmaxpu"))
        model, is_inverter = int(text("model")), entry.kind != "generator"
        curve = _generator_curve(name, model, *band, one_phase_delta=delta and phases == 1)
        if is_inverter and text("limitcurrent") in _YES:
            raise UnsupportedError(
                f"{name} has LimitCurrent=yes, which is not supported. Set LimitCurrent=no, "
                "which changes nothing within its voltage band."
            )
        is_balanced = phases == 3 and (is_inverter or model == 7) and text("balanced") in _YES
    pairs = [(k, (k + 1) % conductors if delta else conductors - 1) for k in range(phases)]
    rated = 1e3 * kv / (1 if delta or phases == 1 else math.sqrt(3))
    voltages, currents = element.Voltages.view(complex), element.Currents.view(complex)
    nodes = element.NodeRef - 1
    return DssDevice(
        name, nodes, pairs, rated, curve, declared, voltages, currents, holds_voltage, is_balanced
    )


@lru_cache(maxsize=64)
def _load_curve(
    model: int, low: float, minimum: float, maximum: float, own: tuple[float, ...]
) -> Curve:
    """`own` holds the exponents of model 4, or the ZIPV of model 8."""
    impedance, current, power = np.eye(3)
    mix = {2: (impedance, impedance), 3: (power, impedance), 5: (current, current)}
    mix |= {7: mix[3], 8: (np.array(own[:3]), np.array(own[3:6]))}
    in_band = np.array(mix.get(model, (power, power))).T
    # Outside the band, the engine treats models 3 and 4 as constant power.
    outside = np.array((power, power)).T if model in (3, 4) else in_band
    minimum = max(minimum, 1e-9)
    at_minimum = outside.T @ [minimum, 1, 1 / minimum]
    slope = (at_minimum - low * outside.sum(axis=0)) / ((minimum - low) or 1)
    curve = _CONSTANT_CURVE._replace(
        low=low,
        minimum=minimum,
        maximum=maximum,
        zip=in_band,
        sag=[low * (outside.sum(axis=0) - slope), slope],
        above=outside.T @ [1, 1 / maximum, 1 / maximum**2],
    )
    if model == 4:
        return curve._replace(exponent=own)
    if model in (6, 7):
        return curve._replace(sag=[[0.0, 0.0], [minimum**-2, 1.0]], above=[maximum**-2, 1])
    if model == 8:
        return curve._replace(cutoff=own[6])
    return curve


def _generator_curve(
    name: str, model: int, minimum: float, maximum: float, *, one_phase_delta: bool
) -> Curve:
    if model not in ((1, 2, 3, 4, 5, 7) if name.startswith("generator.") else (1, 2)):
        raise UnsupportedError(f"{name} uses model {model}, which is not supported. Use model 1.")
    if model == 3:  # its voltage control is frozen
        return _CONSTANT_CURVE
    minimum = max(minimum, 1e-9)
    curve = _CONSTANT_CURVE._replace(minimum=minimum)
    if model == 7:  # a limited current, with the engine's sign
        return curve._replace(sag=[[1 / minimum, -1 / minimum], [0.0, 0.0]])
    is_impedance = np.array([model == 2, model != 1])  # for P and Q, outside the band
    impedance_in_band = np.array([model == 2, model in (2, 5)])
    # The engine divides every delta admittance by 3, also that of one phase, whose power thus
    # drops to a third on leaving the band.
    share = np.where(one_phase_delta & ~impedance_in_band, 1 / 3, 1)
    return curve._replace(
        maximum=maximum,
        zip=np.array([impedance_in_band, [0, 0], ~impedance_in_band]),
        sag=np.array([[0, 0], share * np.where(is_impedance, 1, minimum**-2)]),
        above=share * np.where(is_impedance, 1, maximum**-2),
    )


def build_ports(
    devices: list[DssDevice], volts: Float[np.ndarray, " nodes"], base_va: float
) -> Ports:
    """The devices' ports, checked against the engine's currents. `volts` is each node's base."""
    size = len(volts)
    labels, ends, rated, across, curves = [], [], [], [], []
    for device in devices:
        for phase, pair in enumerate(device.pairs, 1):
            start, end = sorted((int(device.nodes[k]) for k in pair), key=lambda node: node < 0)
            if start < 0 or start == end or (end >= 0 and volts[start] != volts[end]):
                raise UnsupportedError(
                    f"phase {phase} of {device.name} is short-circuited. "
                    "Connect it to two different nodes of one bus, or disable it."
                )
            labels.append(f"{device.name}.{phase}")
            ends.append((start, size if end < 0 else end))
            rated.append(device.rated_volts)
            across.append(device.voltages[pair[0]] - device.voltages[pair[1]])
            curves.append(device.curve)
    port_nodes = np.array(ends, np.int32).reshape(-1, 2).T
    base = volts[port_nodes[0]]
    load = _load_model(curves, np.array(rated) / base)
    voltage = np.array(across, complex)
    squared = np.abs(voltage / base)[:, None] ** 2
    factor = np.asarray(load.admittance(squared, np))[..., 0] * squared[:, 0]
    return Ports(labels, port_nodes, _nominal_powers(devices, voltage, factor) / base_va, load)


def injected_va(
    devices: list[DssDevice], nominal_va: Complex[np.ndarray, " devices"]
) -> np.ndarray:
    """What each device would inject at the engine's voltages, given its power at the rated one."""
    phases = np.array([len(device.pairs) for device in devices])
    curves = [device.curve for device in devices for _ in device.pairs]
    squared = np.array(
        [
            abs((d.voltages[a] - d.voltages[b]) / d.rated_volts) ** 2
            for d in devices
            for a, b in d.pairs
        ]
    )
    admittance = _load_model(curves, np.ones(len(curves))).admittance(squared[:, None], np)
    factors = np.asarray(admittance)[..., 0] * squared
    of_p, of_q = np.add.reduceat(factors, np.cumsum(phases) - phases, axis=1) / phases
    return nominal_va.real * of_p + 1j * nominal_va.imag * of_q


def _load_model(curves: list[Curve], rated: Float[np.ndarray, " ports"]) -> LoadModel:
    """Stack the ports' curves along a last axis. `rated` is their rated voltage, per unit."""

    def stacked(field: str) -> np.ndarray:
        shape = np.shape(getattr(_CONSTANT_CURVE, field))
        values = np.reshape([getattr(curve, field) for curve in curves], (-1, *shape))
        return np.moveaxis(values, 0, -1) * 1.0

    fields = Curve(*map(stacked, Curve._fields))._replace(rated=rated)._asdict()
    for optional in ("exponent", "cutoff"):
        if not fields[optional].any():
            del fields[optional]  # so that the solver skips its term
    return LoadModel(**fields)


def _nominal_powers(
    devices: list[DssDevice],
    voltage: Complex[np.ndarray, " ports"],
    factor: Float[np.ndarray, "2 ports"],
) -> Complex[np.ndarray, " ports"]:
    """The injections at rated voltage that explain the engine's own currents."""
    if not devices:
        return np.zeros(0, complex)
    phases, conductors = np.array([(len(d.pairs), len(d.currents)) for d in devices]).T
    owner, first = np.repeat(np.arange(len(devices)), phases), np.cumsum(conductors) - conductors
    start, end = first[owner] + np.array([pair for d in devices for pair in d.pairs]).T
    currents = np.concatenate([d.currents for d in devices])
    given = -np.add.reduceat(np.concatenate([d.voltages for d in devices]) * currents.conj(), first)
    shares = np.add.reduceat(factor, np.cumsum(phases) - phases, axis=1)
    shares = np.where(np.abs(shares) > 1e-9, shares, np.inf)
    inferred = given.real / shares[0] + 1j * given.imag / shares[1]
    declared = np.array([d.declared_va for d in devices])
    # The engine's voltage control moves Q within its last iteration.
    allowed = np.where([d.holds_voltage for d in devices], 1e-2, 1e-6)
    allowed = allowed * np.maximum.reduceat(np.abs(currents), first) + 1e-9

    def explains(power: Complex[np.ndarray, " devices"]) -> np.ndarray:
        actual = power.real[owner] * factor[0] + 1j * power.imag[owner] * factor[1]
        current = np.conj(actual / np.where(voltage == 0, 1, voltage) * (voltage != 0))
        missing = currents.copy()
        np.add.at(missing, start, current)
        np.subtract.at(missing, end, current)
        return np.maximum.reduceat(np.abs(missing), first) <= allowed

    is_declared = ~np.isnan(declared) & explains(np.nan_to_num(declared))
    power = np.where(is_declared, declared, inferred)
    for index in np.flatnonzero(~is_declared & ~explains(inferred)):
        power[index] = _if_unexplained(devices[index], inferred[index])
    return power[owner]


def _if_unexplained(device: DssDevice, inferred: complex) -> complex:
    if device.is_dead:  # trial voltages may be unbalanced, which is no reason to refuse it
        return inferred if np.isnan(device.declared_va) else device.declared_va
    if device.is_balanced:
        raise UnsupportedError(
            f"{device.name} has Balanced=yes on unbalanced voltages, which is not supported. "
            "Set Balanced=no, so that each phase injects the same power."
        )
    raise UnsupportedError(
        f"{device.name} draws currents in OpenDSS that jaxdist's model of it does not reproduce. "
        "Give it a standard model, or disable it."
    )
