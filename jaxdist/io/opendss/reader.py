"""OpenDSS circuits, read through the engine."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxdist.errors import JaxdistError, UnsupportedError, listing
from jaxdist.io.opendss import elements as opendss_elements
from jaxdist.io.opendss import ports as opendss_ports
from jaxdist.io.opendss.elements import Element
from jaxdist.io.opendss.script import running
from jaxdist.kernels.tree import indices
from jaxdist.network.labels import Labels, names
from jaxdist.network.multiphase_data import MultiphaseData
from jaxdist.network.network import Network, assemble

_BASE_VA = 1e6
_METERS = ("monitor", "energymeter", "sensor")
_CONTROLS = (
    "regcontrol", "capcontrol", "invcontrol", "expcontrol", "swtcontrol", "storagecontroller",
    "gendispatcher", "relay", "recloser", "fuse",
)  # fmt: skip


def read_opendss(path: Path) -> Network:
    with running(path) as engine:
        if engine.NumCircuits == 0:
            raise JaxdistError("it defines no circuit. Load the master file, with `New Circuit`.")
        circuit = engine.ActiveCircuit
        kinds = _enabled_elements(circuit)
        notes = _snapshot(engine, kinds)
        nodes = names(name.lower() for name in circuit.AllNodeNames)
        position = {name: index for index, name in enumerate(nodes)}
        # The engine numbers nodes as it meets them, but lists them bus by bus.
        listed = np.array([position[name.lower()] for name in circuit.YNodeOrder] + [-1])
        engine_order = {name.lower(): index for index, name in enumerate(circuit.YNodeOrder)}
        node_bus, volts, coordinates = _buses(circuit)
        devices = []
        for name in (name for name, kind in kinds.items() if kind in opendss_ports.KINDS):
            circuit.SetActiveElement(name)
            device = opendss_ports.read_device(circuit, name)
            devices.append(device._replace(nodes=listed[device.nodes]))
        if held := [device.name for device in devices if device.holds_voltage]:
            notes.append(f"The voltage control of {listing(held)} (model 3) is frozen too.")
        sources = {n: _source(circuit, n) for n, kind in kinds.items() if kind == "vsource"}
        linear = [name for name, kind in kinds.items() if kind in opendss_elements.KINDS]
        elements = opendss_elements.read_elements(engine, linear, engine_order)
    elements = [dataclasses.replace(e, nodes=listed[e.nodes]) for e in elements]
    ports, port_nodes, power, load = opendss_ports.build_ports(devices, volts, _BASE_VA)
    fields, branches, rating = _tabulate(elements, sources, volts)
    data = MultiphaseData(indices(node_bus), port_nodes=indices(port_nodes), load=load, **fields)
    fed = np.concatenate([e.nodes[0] for e in elements if e.name in sources])
    labels = Labels(
        nodes,
        names(ports),
        names(branches),
        names(element.name for element in elements),
        tuple(np.flatnonzero(np.isin(node_bus, node_bus[fed[fed >= 0]])).tolist()),
        _BASE_VA / 1e6,
        path.stem,
        tuple(notes),
        coordinates,
    )
    net = assemble(data, labels, power.real, power.imag, volts / 1e3, rating)
    dead = [nodes[node] for node in np.flatnonzero(net.grid.dead)]  # type: ignore[union-attr]
    if dead:
        notes.append(f"No source reaches node {listing(dead)}: 0 V there, as in OpenDSS.")
    return dataclasses.replace(net, labels=dataclasses.replace(labels, notes=tuple(notes)))


def _enabled_elements(circuit: Any) -> dict[str, str]:
    kinds = {}
    for name in circuit.AllElementNames:
        circuit.SetActiveElement(name)
        if circuit.ActiveCktElement.Enabled:
            kinds[name.lower()] = name.lower().partition(".")[0]
    known = (*opendss_elements.KINDS, *opendss_ports.KINDS, *_METERS, *_CONTROLS)
    if foreign := [name for name, kind in kinds.items() if kind not in known]:
        raise UnsupportedError(
            f"{listing(foreign)} affects the power flow and is not supported. "
            "Disable it, or replace it with a load or a generator."
        )
    if "vsource" not in kinds.values():
        raise JaxdistError("there is no source: every Vsource is disabled.")
    return kinds


def _snapshot(engine: Any, kinds: dict[str, str]) -> list[str]:
    """Let the controls act once, and leave the circuit solved tightly with them frozen."""
    circuit, notes = engine.ActiveCircuit, []
    solution = circuit.Solution
    if solution.LoadModel != 1:
        raise UnsupportedError("`Set LoadModel=Admittance` is not supported; use load model 2.")
    engine.Text.Command = "get cktmodel"
    if engine.Text.Result.lower().startswith("pos"):
        raise UnsupportedError("`Set CktModel=Positive` is not supported; use the full circuit.")
    if solution.Mode != 0:
        notes.append(
            f"The script ends in {solution.ModeID} mode; this is a snapshot of that state."
        )
        controls_off = solution.ControlMode == -1
        solution.Mode, solution.ControlMode = 0, -1 if controls_off else 0
    solution.MaxControlIterations = max(solution.MaxControlIterations, 200)
    engine.Text.Command = "makebuslist"
    if not any(bus.kVBase > 0 for bus in circuit.Buses):
        notes.append(
            "The script sets no voltage bases; they follow from the transformers' ratings."
        )
        engine.Text.Command = f"set voltagebases={_likely_bases(circuit)}"
        engine.Text.Command = "calcvoltagebases"
    notes += _settle(engine)
    if controls := sorted({kind for kind in kinds.values() if kind in _CONTROLS}):
        notes.append(f"Controls ({listing(controls, 10)}) acted once, at import, and are frozen.")
    if {"generator", "pvsystem", "storage"} & set(kinds.values()):
        notes.append("Generators, PV systems and storage inject their snapshot output.")
    return notes


def _settle(engine: Any) -> list[str]:
    circuit, notes = engine.ActiveCircuit, []
    solution = circuit.Solution
    solution.MaxIterations = 500
    # Controls act only after a converged solve, and rounding can keep the engine from a tight one.
    for tolerance in (1e-10, 1e-7, 1e-4):
        solution.Tolerance = tolerance
        solution.Solve()
        if solution.Converged:
            break
    else:
        notes.append("OpenDSS reports no convergence, so controls stay as the script left them.")
    solution.ControlMode, solution.Tolerance = -1, 1e-10
    solution.Solve()
    if not all(bus.kVBase > 0 for bus in circuit.Buses):
        _fill_bases(engine)
    before = circuit.AllBusVmagPu
    solution.Solve()
    drift = np.abs(circuit.AllBusVmagPu - before)
    if not drift.max() < 1e-3:
        raise JaxdistError("OpenDSS itself does not converge on it. Check the loads and their kV.")
    if len(loose := np.flatnonzero(drift > 1e-7)):
        nodes = listing(np.array(circuit.AllNodeNames)[loose])
        notes.append(
            f"OpenDSS itself fixes the voltage to ground at {nodes} only to {drift.max():.0e} p.u. "
            "A winding with no ground reference does that."
        )
    return notes


def _likely_bases(circuit: Any) -> list[float]:
    """Line-to-line kV of the sources and of every winding."""
    bases = {source.BasekV * (3**0.5 if source.Phases == 1 else 1) for source in circuit.Vsources}
    for transformer in circuit.Transformers:
        element = circuit.ActiveCktElement
        nodes = element.NodeOrder.reshape(element.NumTerminals, -1)
        for winding in range(transformer.NumWindings):
            transformer.Wdg = winding + 1
            to_ground = element.NumPhases == 1 and 0 in nodes[winding]
            bases.add(transformer.kV * (3**0.5 if to_ground else 1))
    return sorted(bases)


def _fill_bases(engine: Any) -> None:
    """Buses added after `CalcVoltageBases` take the nearest of the circuit's bases."""
    circuit = engine.ActiveCircuit
    bases = np.array([*circuit.Settings.VoltageBases, *_likely_bases(circuit)]) / math.sqrt(3)
    missing = {b.Name: b.VMagAngle[::2].max() / 1e3 for b in circuit.Buses if not b.kVBase > 0}
    for name, kv in missing.items():
        misfit = np.abs(kv / bases - 1)
        near = np.flatnonzero(misfit < max(0.15, misfit.min() + 1e-9))
        engine.Text.Command = f'setkvbase bus="{name}" kvln={bases[near[misfit[near].argmin()]]}'


def _buses(circuit: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Per node: its bus, its base in volts, and its place on the map."""
    rows = [
        (index, 1e3 * bus.kVBase, *((bus.x, bus.y) if bus.Coorddefined else (np.nan, np.nan)))
        for index, bus in enumerate(circuit.Buses)
        for _ in range(bus.NumNodes)
    ]
    table = np.array(rows)
    return (
        table[:, 0].astype(int),
        table[:, 1],
        None if np.isnan(table[:, 2]).all() else table[:, 2:],
    )


def _source(circuit: Any, name: str) -> tuple[float, float, np.ndarray]:
    """Magnitude, angle, and the phase voltages in volts at 1 p.u. and zero angle."""
    source = circuit.Vsources
    source.Name = name.partition(".")[2]
    element, phases = circuit.ActiveCktElement, source.Phases
    if abs(source.Frequency - circuit.Solution.Frequency) > 1e-9:
        raise UnsupportedError(f"{name} runs at another frequency than the solution.")
    volts = 1e3 * source.BasekV / (1 if phases == 1 else 2 * math.sin(math.pi / phases))
    sequence = {"p": -1, "n": 1, "z": 0}[element.Properties("sequence").Val[0].lower()]
    rotation = np.exp(2j * np.pi * sequence * np.arange(phases) / phases)
    return source.pu, math.radians(source.AngleDeg), volts * rotation


def _tabulate(
    elements: list[Element], sources: dict[str, tuple[float, float, np.ndarray]], volts: np.ndarray
) -> tuple[dict[str, Any], list[str], np.ndarray]:
    """Lay the elements out per unit, as the fields of `MultiphaseData`."""
    size = len(volts)
    lines = [element for element in elements if element.name.startswith("line.")]
    width = max((line.nodes.shape[1] for line in lines), default=1)
    impedance = np.tile(np.eye(width, dtype=complex), (max(len(lines), 1), 1, 1))
    parts: list[dict[str, np.ndarray]] = []
    branches: list[str] = []
    rating: list[float] = []
    pins = line_count = 0
    for index, element in enumerate(elements):
        terminals, conductors = element.nodes.shape
        nodes = element.nodes.ravel()
        live, base = nodes >= 0, volts[nodes]
        scale = np.outer(base, base) / _BASE_VA
        closed, sign = element.y_closed * scale, np.zeros(scale.shape)
        series = np.zeros(scale.shape, int)
        if element.name.startswith("line."):
            # Split off the series impedance, so that r and x can be changed and differentiated.
            siemens = -element.y_closed[:conductors, conductors:]
            line_scale = base[live][0] ** 2 / _BASE_VA if live.any() else 1
            impedance[line_count, :conductors, :conductors] = np.linalg.inv(siemens * line_scale)
            pattern = np.kron([[1, -1], [-1, 1]], np.ones((conductors, conductors)))
            closed = (element.y_closed - pattern * np.tile(siemens, (2, 2))) * scale
            sign = pattern * scale / line_scale
            place = np.tile(np.arange(conductors), 2)
            series = (line_count * width + place[:, None]) * width + place
            line_count += 1
        row = np.full(conductors, -1)
        ends = live.reshape(terminals, conductors)
        if element.name.startswith(("line.", "transformer.", "autotrans.")) or (
            ends[1:].any() and element.name not in sources
        ):
            used = np.flatnonzero(ends.any(axis=0))
            row[used] = len(branches) + np.arange(len(used))
            branches += [f"{element.name}.{conductor + 1}" for conductor in used]
            rating += (element.amps * base[used] / _BASE_VA).tolist()
        pin, column = np.nonzero(np.outer(live, live))
        tapped = element.y_tap or [0 * scale] * 2
        part = {
            "pin_node": np.where(live, nodes, size),
            "pin_element": np.full(len(nodes), index),
            "pin_terminal": np.repeat(np.arange(terminals), conductors),
            "pin_branch": np.tile(row, terminals),
            "entry_pin": pins + pin,
            "entry_node": nodes[column],
            "y_closed": closed[pin, column],
            "y_open": (element.y_open * scale)[pin, column],
            "y_tap": (np.array(tapped, complex) * scale)[:, pin, column],
            "entry_series": series[pin, column],
            "entry_sign": sign[pin, column],
        }
        if element.name in sources:
            drive = element.y_closed[:, :conductors] @ sources[element.name][2] * base / _BASE_VA
            part["source_pin"], part["source_drive"] = pins + np.arange(len(nodes)), drive
            part["source_of_drive"] = np.full(len(nodes), list(sources).index(element.name))
        parts.append(part)
        pins += len(nodes)

    fields: dict[str, Any] = {
        key: np.concatenate([part[key] for part in parts if key in part], axis=-1)
        for key in {key for part in parts for key in part}
    }
    fields["pin_branch"][fields["pin_branch"] < 0] = len(branches)
    fields = {key: indices(v) if v.dtype.kind == "i" else v for key, v in fields.items()}
    for key in ("closed", "tap", "regulated"):
        fields[key] = np.array([getattr(element, key) for element in elements])
    fields |= {"tap_at_import": fields["tap"], "r": impedance.real, "x": impedance.imag}
    fields["source_vm"], fields["source_va"] = np.array([s[:2] for s in sources.values()]).T
    return fields, branches, np.array(rating)
