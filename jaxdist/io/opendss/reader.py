"""OpenDSS circuits, read through the engine."""

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdist.errors import JaxdistError, UnsupportedError, listing
from jaxdist.io.opendss import elements as opendss_elements
from jaxdist.io.opendss import ports as opendss_ports
from jaxdist.io.opendss.elements import Source
from jaxdist.io.opendss.layout import BASE_VA, lay_out
from jaxdist.io.opendss.script import running
from jaxdist.network.labels import Labels, names
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.network import Network, assemble

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit
    from dss.IDSS import IDSS

_METERS = ("monitor", "energymeter", "sensor")
_CONTROLS = (
    "regcontrol", "capcontrol", "invcontrol", "expcontrol", "swtcontrol", "storagecontroller",
    "gendispatcher", "relay", "recloser", "fuse",
)  # fmt: skip


class _NodeTable(NamedTuple):
    bus: Int[np.ndarray, " nodes"]
    base_volts: Float[np.ndarray, " nodes"]
    coordinates: Float[np.ndarray, "nodes 2"] | None  # NaN where a bus has none


def read_opendss(path: Path) -> Network:
    """The multiphase network that a script ends with, after its controls have acted once."""
    with running(path) as engine:
        if engine.NumCircuits == 0:
            raise JaxdistError("it defines no circuit. Load the master file, with `New Circuit`.")
        circuit = engine.ActiveCircuit
        kinds = _enabled_elements(circuit)
        notes = _snapshot(engine, kinds)
        nodes = names(name.lower() for name in circuit.AllNodeNames)
        position = {name: index for index, name in enumerate(nodes)}
        # The engine numbers nodes as it meets them, but lists them bus by bus.
        listed_position = np.array([position[name.lower()] for name in circuit.YNodeOrder] + [-1])
        engine_order = {name.lower(): index for index, name in enumerate(circuit.YNodeOrder)}
        node_bus, volts, coordinates = _node_table(circuit)
        devices = []
        for name in (name for name, kind in kinds.items() if kind in opendss_ports.KINDS):
            circuit.SetActiveElement(name)
            device = opendss_ports.read_device(circuit, name)
            devices.append(device._replace(nodes=listed_position[device.nodes]))
        if held := [device.name for device in devices if device.holds_voltage]:
            notes.append(f"The voltage control of {listing(held)} (model 3) is frozen too.")
        sources = {n: _source(circuit, n) for n, kind in kinds.items() if kind == "vsource"}
        linear = [name for name, kind in kinds.items() if kind in opendss_elements.KINDS]
        elements = opendss_elements.read_elements(engine, linear, engine_order)
    elements = [dataclasses.replace(e, nodes=listed_position[e.nodes]) for e in elements]
    ports = opendss_ports.build_ports(devices, volts, BASE_VA)
    layout = lay_out(elements, sources, ports, node_bus, volts)
    source_nodes = np.concatenate([e.nodes[0] for e in elements if e.name in sources])
    labels = Labels(
        nodes,
        names(ports.names),
        names(layout.branches),
        names(element.name for element in elements),
        tuple(
            np.flatnonzero(np.isin(node_bus, node_bus[source_nodes[source_nodes >= 0]])).tolist()
        ),
        BASE_VA / 1e6,
        path.stem,
        tuple(notes),
        coordinates,
    )
    net = assemble(
        layout.data, labels, ports.power.real, ports.power.imag, volts / 1e3, layout.rating
    )
    assert isinstance(net.grid, MultiphaseGrid)
    dead = [nodes[node] for node in np.flatnonzero(net.grid.dead)]
    if dead:
        notes.append(f"No source reaches node {listing(dead)}: 0 V there, as in OpenDSS.")
    return dataclasses.replace(net, labels=dataclasses.replace(labels, notes=tuple(notes)))


def _enabled_elements(circuit: "ICircuit") -> dict[str, str]:
    """The kind of each enabled element, by name. Kinds that are not supported are refused."""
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


def _snapshot(engine: "IDSS", kinds: dict[str, str]) -> list[str]:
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


def _settle(engine: "IDSS") -> list[str]:
    """Solve with the controls, freeze them and solve again. It returns notes for the user."""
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
    if len(drifting := np.flatnonzero(drift > 1e-7)):
        nodes = listing(np.array(circuit.AllNodeNames)[drifting])
        notes.append(
            f"OpenDSS itself fixes the voltage to ground at {nodes} only to {drift.max():.0e} p.u. "
            "A winding with no ground reference does that."
        )
    return notes


def _likely_bases(circuit: "ICircuit") -> list[float]:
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


def _fill_bases(engine: "IDSS") -> None:
    """Buses added after `CalcVoltageBases` take the nearest of the circuit's bases."""
    circuit = engine.ActiveCircuit
    bases = np.array([*circuit.Settings.VoltageBases, *_likely_bases(circuit)]) / math.sqrt(3)
    missing = {b.Name: b.VMagAngle[::2].max() / 1e3 for b in circuit.Buses if not b.kVBase > 0}
    for name, kv in missing.items():
        misfit = np.abs(kv / bases - 1)
        near = np.flatnonzero(misfit < max(0.15, misfit.min() + 1e-9))
        engine.Text.Command = f'setkvbase bus="{name}" kvln={bases[near[misfit[near].argmin()]]}'


def _node_table(circuit: "ICircuit") -> _NodeTable:
    rows = [
        (index, 1e3 * bus.kVBase, *((bus.x, bus.y) if bus.Coorddefined else (np.nan, np.nan)))
        for index, bus in enumerate(circuit.Buses)
        for _ in range(bus.NumNodes)
    ]
    table = np.array(rows)
    return _NodeTable(
        table[:, 0].astype(int),
        table[:, 1],
        None if np.isnan(table[:, 2]).all() else table[:, 2:],
    )


def _source(circuit: "ICircuit", name: str) -> Source:
    source = circuit.Vsources
    source.Name = name.partition(".")[2]
    element, phases = circuit.ActiveCktElement, source.Phases
    if abs(source.Frequency - circuit.Solution.Frequency) > 1e-9:
        raise UnsupportedError(f"{name} runs at another frequency than the solution.")
    volts = 1e3 * source.BasekV / (1 if phases == 1 else 2 * math.sin(math.pi / phases))
    sequence = {"p": -1, "n": 1, "z": 0}[element.Properties("sequence").Val[0].lower()]
    rotation = np.exp(2j * np.pi * sequence * np.arange(phases) / phases)
    return Source(source.pu, math.radians(source.AngleDeg), volts * rotation)
