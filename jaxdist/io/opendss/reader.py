"""OpenDSS circuits, read through the engine."""

import dataclasses
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdist.errors import JaxdistError, JaxdistWarning, UnsupportedError, listing
from jaxdist.io.opendss import controls as opendss_controls
from jaxdist.io.opendss import elements as opendss_elements
from jaxdist.io.opendss import ports as opendss_ports
from jaxdist.io.opendss.catalog import Entry, list_elements
from jaxdist.io.opendss.control_wiring import Wiring
from jaxdist.io.opendss.cross_check import CrossCheck, EngineSolution, engine_solutions
from jaxdist.io.opendss.dead_devices import (
    cut_off_generation,
    ground_weakly,
    solvable_at_zero_volts,
    with_trial_voltages,
)
from jaxdist.io.opendss.elements import Element, Source
from jaxdist.io.opendss.layout import BASE_VA, lay_out
from jaxdist.io.opendss.ports import DssDevice, refuse_grid_forming
from jaxdist.io.opendss.ratings import default_rating_notes, season_notes
from jaxdist.io.opendss.schedules import read_schedules, take_switch_orders
from jaxdist.io.opendss.script import running
from jaxdist.io.opendss.snapshot import solve_snapshot
from jaxdist.io.opendss.voltage_bases import read_bases, with_dead_bases
from jaxdist.network.labels import Labels, Names, Schedule, names
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.network import Network, assemble

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit
    from dss.IDSS import IDSS

SUFFIXES = (".dss", ".txt")
_METERS = ("monitor", "energymeter", "sensor")
# By the engine's code: mi, kft, km, m, ft, in, cm and mm.
_KM_PER_UNIT = dict(enumerate((1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6), 1))


class _Bus(NamedTuple):
    base_volts: float = 0.0
    x: float = math.nan
    y: float = math.nan


class _NodeTable(NamedTuple):
    bus: Int[np.ndarray, " nodes"]
    base_volts: Float[np.ndarray, " nodes"]
    coordinates: Float[np.ndarray, "nodes 2"] | None  # NaN where a bus has none


class _DssCircuit(NamedTuple):
    """All that is read from the engine. Nodes are numbered as in `nodes`."""

    nodes: Names
    node_table: _NodeTable
    elements: list[Element]
    sources: dict[str, Source]
    devices: list[DssDevice]
    controls: opendss_controls.FileControls
    line_km: dict[str, float]
    solutions: list[EngineSolution]
    not_switchable: dict[str, str]
    schedules: tuple[Schedule, ...]
    notes: list[str]


def read_opendss(path: Path, keep_unsupplied: bool = False) -> Network:
    """The multiphase network that a script ends with, after its controls have acted once."""
    with running(path) as (engine, notes):
        circuit = _read_circuit(engine, keep_unsupplied)
    nodes, elements = circuit.nodes, circuit.elements
    node_bus, volts, coordinates = circuit.node_table
    ports = opendss_ports.build_ports(circuit.devices, volts, BASE_VA)
    layout = lay_out(elements, circuit.sources, ports, node_bus, volts)
    source_nodes = np.concatenate([e.nodes[0] for e in elements if e.name in circuit.sources])
    source_buses = node_bus[source_nodes[source_nodes >= 0]]
    labels = Labels(
        nodes,
        names(ports.names),
        names(layout.branches),
        names(element.name for element in elements),
        tuple(np.flatnonzero(np.isin(node_bus, source_buses)).tolist()),
        BASE_VA / 1e6,
        path.stem,
        coordinates=coordinates,
        branch_km=_by_branch(circuit.line_km, layout.branches),
        not_switchable=circuit.not_switchable,
        schedules=circuit.schedules,
    )
    p, q = ports.power.real, ports.power.imag
    controls = circuit.controls.build(Wiring(layout.data, labels, volts), ports.power)
    net = assemble(layout.data, labels, p, q, volts / 1e3, layout.rating, None, controls)
    assert isinstance(net.grid, MultiphaseGrid)
    dead = np.asarray(net.grid.dead)
    _refuse_dead_current_sources(elements, dead)
    notes += circuit.notes
    if dead.any():
        unreached = listing(nodes[node] for node in np.flatnonzero(dead))
        notes.append(f"No source reaches node {unreached}: 0 V there, as in OpenDSS.")
    notes += default_rating_notes({element.name: element.rating for element in elements})
    check = CrossCheck(layout.data, net.grid, labels, circuit.devices, ports, volts)
    differences, not_compared = check.compare(circuit.solutions)
    for difference in differences:
        warnings.warn(f"{path}: {difference}", JaxdistWarning, stacklevel=3)
    labels = dataclasses.replace(labels, notes=(*notes, *not_compared, *differences))
    return dataclasses.replace(net, labels=labels)


class Settled(NamedTuple):
    entries: list[Entry]
    enabled: list[Entry]
    cut_off: list[Entry]  # generation with no path to a source
    notes: list[str]
    schedules: tuple[Schedule, ...]
    hour: int  # at which the script ends; a change of mode sets the engine's clock back


def settled(engine: "IDSS") -> Settled:
    """Bring an engine that has run a script to the state that the network is read from."""
    if engine.NumCircuits == 0:
        raise JaxdistError("it defines no circuit. Load the master file, with `New Circuit`.")
    circuit = engine.ActiveCircuit
    entries, hour = list_elements(circuit), circuit.Solution.Hour
    enabled = [entry for entry in entries if entry.enabled]
    _require_supported(enabled)
    refuse_grid_forming(circuit, enabled)
    cut_off = cut_off_generation(circuit, enabled)
    ground_weakly(engine, cut_off)
    with solvable_at_zero_volts(circuit, cut_off):
        orders = take_switch_orders(circuit, enabled)
        notes = solve_snapshot(engine, enabled)
    refuse_grid_forming(circuit, enabled)  # a control may have made storage discharge
    schedules = read_schedules(circuit, enabled, orders)
    return Settled(entries, enabled, cut_off, notes, schedules, hour)


def _read_circuit(engine: "IDSS", keep_unsupplied: bool) -> _DssCircuit:
    """The order matters: the later steps alter the circuit."""
    circuit = engine.ActiveCircuit
    entries, enabled, cut_off, notes, schedules, hour = settled(engine)
    nodes = names(name.lower() for name in circuit.AllNodeNames)
    # The engine numbers nodes as it meets them, but lists them bus by bus.
    listed_position = opendss_elements.node_positions(circuit, nodes)
    buses, bases = _read_buses(circuit), read_bases(circuit)
    controls = opendss_controls.FileControls(circuit, enabled)
    line_km = _line_lengths(circuit, enabled)
    sources = {e.name: _source(circuit, e) for e in enabled if e.kind == "vsource"}
    device_entries = [entry for entry in enabled if entry.kind in opendss_ports.KINDS]
    devices = [opendss_ports.read_device(circuit, entry) for entry in device_entries]
    devices = with_trial_voltages(engine, device_entries, devices)
    with solvable_at_zero_volts(circuit, cut_off):
        solutions = engine_solutions(circuit, device_entries)
    circuit.Solution.Hour = hour  # for the season's ratings
    elements, nodes = opendss_elements.read_elements(engine, entries, nodes, keep_unsupplied)
    table = _node_table(nodes, buses)
    volts = with_dead_bases(table.base_volts, table.bus, bases, elements, sources)
    return _DssCircuit(
        nodes,
        table._replace(base_volts=volts),
        elements,
        sources,
        [device._replace(nodes=listed_position[device.nodes]) for device in devices],
        controls,
        line_km,
        [solution.padded(len(nodes)) for solution in solutions],
        _not_switchable(entries, elements),
        schedules,
        notes + season_notes(engine, enabled) + _element_notes(enabled, devices),
    )


def _require_supported(enabled: list[Entry]) -> None:
    known = (*opendss_elements.KINDS, *opendss_ports.KINDS, *opendss_controls.KINDS, *_METERS)
    if foreign := [entry.name for entry in enabled if entry.kind not in known]:
        raise UnsupportedError(
            f"{listing(foreign)} affects the power flow and is not supported. "
            "Disable it, or replace it with a load or a generator."
        )
    if not any(entry.kind == "vsource" for entry in enabled):
        raise JaxdistError("there is no source: every Vsource is disabled. Enable one.")


def _element_notes(enabled: list[Entry], devices: list[DssDevice]) -> list[str]:
    kinds, notes = {entry.kind for entry in enabled}, []
    if controls := sorted(kinds & set(opendss_controls.KINDS)):
        notes.append(
            f"Controls ({listing(controls, 10)}) acted at import, and are frozen unless you ask "
            "for them to act."
        )
    if kinds & set(opendss_ports.GENERATION):
        notes.append("Generators, PV systems and storage inject their snapshot output.")
    if held := [device.name for device in devices if device.holds_voltage]:
        notes.append(f"The voltage control of {listing(held)} (model 3) is frozen too.")
    if balanced := [device.name for device in devices if device.is_balanced]:
        notes.append(
            f"Balanced=yes of {listing(balanced)} is left out: each phase injects the same power, "
            "which differs from OpenDSS once the voltages are unbalanced."
        )
    if fixed := [entry.name for entry in enabled if entry.kind == "isource"]:
        notes.append(f"The current of {listing(fixed)} is fixed in size and angle; it is no port.")
    if repeats := [entry.name for entry in enabled if entry.repeated]:
        notes.append(f"Elements that repeat an earlier name are numbered: {listing(repeats)}.")
    return notes


def _refuse_dead_current_sources(elements: list[Element], dead: Bool[np.ndarray, " nodes"]) -> None:
    for element in elements:
        if element.fixed_amps is not None:
            fed = element.nodes.ravel()[element.fixed_amps != 0]
            if dead[fed[fed >= 0]].any():
                raise UnsupportedError(
                    f"{element.name} drives current into a node that no Vsource reaches, which "
                    "is not supported. Connect that node, or disable the Isource."
                )


def _not_switchable(entries: list[Entry], elements: list[Element]) -> dict[str, str]:
    kept = {element.name for element in elements}
    stub = (
        "is disabled and ends where there is no enabled element, so it is left out. Enable it in "
        "the script, or if it is part of a tie, pass keep_unsupplied=True to jd.load"
    )
    other = "is no line. Switch it in the script, and load that again"
    return {
        entry.name: stub if entry.kind == "line" else other
        for entry in entries
        if entry.kind in ("transformer", "autotrans", "reactor")
        or (entry.kind == "line" and entry.name not in kept)
    }


def _read_buses(circuit: "ICircuit") -> dict[str, _Bus]:
    return {
        bus.Name.lower(): _Bus(1e3 * bus.kVBase, *((bus.x, bus.y) if bus.Coorddefined else ()))
        for bus in circuit.Buses
    }


def _node_table(nodes: Names, buses: dict[str, _Bus]) -> _NodeTable:
    own = [node.rpartition(".")[0] for node in nodes]
    numbers = {name: number for number, name in enumerate(dict.fromkeys([*buses, *own]))}
    table = np.array([buses.get(name, _Bus()) for name in own])
    coordinates = None if np.isnan(table[:, 1]).all() else table[:, 1:]
    return _NodeTable(np.array([numbers[name] for name in own]), table[:, 0], coordinates)


def _line_lengths(circuit: "ICircuit", enabled: list[Entry]) -> dict[str, float]:
    """The lengths in km of the lines that have a unit; none at all if most lines lack one."""
    lengths, lines = {}, [entry for entry in enabled if entry.kind == "line"]
    for entry in lines:
        circuit.Lines.idx = entry.number
        if km := _KM_PER_UNIT.get(int(circuit.Lines.Units)):
            lengths[entry.name] = km * circuit.Lines.Length
    return lengths if 2 * len(lengths) > len(lines) else {}


def _by_branch(line_km: dict[str, float], branches: list[str]) -> np.ndarray | None:
    return (
        np.array([line_km.get(name.rpartition(".")[0], 0) for name in branches])
        if line_km
        else None
    )


def _source(circuit: "ICircuit", entry: Entry) -> Source:
    source = circuit.Vsources
    source.idx = entry.number
    element, phases = entry.select(circuit), source.Phases
    volts = 1e3 * source.BasekV / (1 if phases == 1 else 2 * math.sin(math.pi / phases))
    sequence = {"p": -1, "n": 1, "z": 0}[element.Properties("sequence").Val[0].lower()]
    rotation = np.exp(2j * np.pi * sequence * np.arange(phases) / phases)
    return Source(source.pu, math.radians(source.AngleDeg), volts * rotation)
