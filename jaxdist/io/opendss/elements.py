"""The linear elements of an OpenDSS circuit, as primitive admittance matrices in siemens."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Complex, Int

from jaxdist.io.opendss.catalog import Entry
from jaxdist.io.opendss.ratings import Rating, read_ratings
from jaxdist.network.labels import Names, names

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit
    from dss.ICktElement import ICktElement
    from dss.IDSS import IDSS

KINDS = ("vsource", "isource", "line", "transformer", "autotrans", "capacitor", "reactor", "fault")


@dataclass
class Element:
    """One linear element. A pin is one conductor of one terminal.

    Attributes:
        name: The engine's name in lower case, such as "line.650632".
        nodes: The node of each pin; -1 is the ground.
        y_closed: The primitive matrix when the element is closed, in siemens.
        y_open: The same when it is open.
        rating: The current that it may carry.
        closed: Whether the script leaves it closed.
        fixed_amps: What a current source injects at each pin, whatever the voltage.
        tap: The tap t0 of a transformer, per unit.
        regulated: Whether a RegControl moves that tap.
        y_tap: For a transformer at tap t, the coefficients of (t0/t - 1) and ((t0/t)² - 1).
    """

    name: str
    nodes: Int[np.ndarray, "terminals conductors"]
    y_closed: Complex[np.ndarray, "pins pins"]
    y_open: Complex[np.ndarray, "pins pins"]
    rating: Rating
    closed: bool = True
    fixed_amps: Complex[np.ndarray, " pins"] | None = None
    tap: float = 1.0
    regulated: bool = False
    y_tap: list[Complex[np.ndarray, "pins pins"]] = field(default_factory=list)


class Source(NamedTuple):
    """The voltage behind a Vsource's impedance.

    Attributes:
        vm: The magnitude, per unit.
        va: The angle of the first phase, in radians.
        phase_volts: The phase voltages at 1 p.u. and zero angle, in volts.
    """

    vm: float
    va: float
    phase_volts: Complex[np.ndarray, " phases"]


class Linear(NamedTuple):
    """Elements and the nodes that they are numbered by. Those of disabled lines come last."""

    elements: list[Element]
    nodes: Names


def read_elements(engine: "IDSS", entries: list[Entry], nodes: Names, more_nodes: bool) -> Linear:
    """Read the linear ones among `entries`. It alters the circuit, to learn their other states."""
    circuit = engine.ActiveCircuit
    linear = [entry for entry in entries if entry.kind in KINDS and entry.enabled]
    ratings = read_ratings(engine, linear)
    elements = {entry: _read_element(circuit, entry, ratings[entry.name]) for entry in linear}

    def of_kind(kind: str) -> dict[Entry, Element]:
        return {entry: element for entry, element in elements.items() if entry.kind == kind}

    _probe_taps(engine, of_kind("transformer"))
    _probe_open_lines(engine, of_kind("line"))
    steps = [
        step
        for entry, element in elements.items()
        for step in (
            _capacitor_steps(engine, entry, element) if entry.kind == "capacitor" else [element]
        )
    ]
    position = node_positions(circuit, nodes)
    disabled = [entry for entry in entries if entry.kind == "line" and not entry.enabled]
    ties, nodes = _disabled_lines(engine, disabled, nodes, more_nodes)
    return Linear([replace(step, nodes=position[step.nodes]) for step in steps] + ties, nodes)


def _primitive_matrix(circuit: "ICircuit", entry: Entry) -> np.ndarray:
    values = entry.select(circuit).Yprim.view(complex)
    size = round(len(values) ** 0.5)
    return values.reshape(size, size).T.copy()


def _rebuild_matrices(engine: "IDSS") -> None:
    engine.ActiveCircuit.Solution.BuildYMatrix(2, False)


def _read_element(circuit: "ICircuit", entry: Entry, rating: Rating) -> Element:
    y = _primitive_matrix(circuit, entry)
    element = circuit.ActiveCktElement
    nodes = (element.NodeRef - 1).reshape(element.NumTerminals, -1)
    if not (nodes[1:] >= 0).any() and entry.kind in ("reactor", "capacitor"):
        rating = Rating(0 * rating.amps)  # a shunt is no branch
    fixed_amps = -element.Currents.view(complex) if entry.kind == "isource" else None
    return Element(entry.name, nodes, y, np.zeros_like(y), rating, fixed_amps=fixed_amps)


def _probe_taps(engine: "IDSS", transformers: dict[Entry, Element]) -> None:
    """A primitive matrix is quadratic in 1/tap, so two more taps give it at every tap."""
    circuit = engine.ActiveCircuit
    windings = {f"transformer.{c.Transformer.lower()}": c.TapWinding for c in circuit.RegControls}
    device = circuit.Transformers

    def select(entry: Entry) -> None:
        device.idx = entry.number
        device.Wdg = windings.get(entry.name, 2)

    for entry, element in transformers.items():
        select(entry)
        element.tap, element.regulated = device.Tap, element.name in windings
        device.MinTap, device.MaxTap = 0.01, 100
    changes = []
    for turns in (0.5, 1.5):
        for entry, element in transformers.items():
            select(entry)
            device.Tap = element.tap / turns
        _rebuild_matrices(engine)
        changes.append(
            [_primitive_matrix(circuit, entry) - e.y_closed for entry, e in transformers.items()]
        )
    for element, lower, higher in zip(transformers.values(), *changes, strict=True):
        element.y_tap = [-5 * lower - 3 * higher, 2 * (lower + higher)]


def _probe_open_lines(engine: "IDSS", lines: dict[Entry, Element]) -> None:
    circuit = engine.ActiveCircuit
    for entry, line in lines.items():
        element = entry.select(circuit)
        if element.IsOpen(1, 0) or element.IsOpen(2, 0):
            line.closed, line.y_open = False, _without_open_pins(element, line.y_closed)
            _close_all(element)
    _rebuild_matrices(engine)
    for entry, line in lines.items():
        if not line.closed:
            line.y_closed = _primitive_matrix(circuit, entry)


def _close_all(line: "ICktElement") -> None:
    for terminal in (1, 2):
        for conductor in range(line.NumConductors + 1):
            line.Close(terminal, conductor)


def _without_open_pins(element: "ICktElement", y: np.ndarray) -> np.ndarray:
    """The engine leaves 1e-12 S at an open pin; dropping it shows which nodes are cut off."""
    conductors = range(1, element.NumConductors + 1)
    live = np.array([not element.IsOpen(t, c) for t in (1, 2) for c in conductors])
    return y * np.outer(live, live)


def _capacitor_steps(engine: "IDSS", entry: Entry, bank: Element) -> list[Element]:
    """One element for each step of a capacitor bank."""
    circuit = engine.ActiveCircuit
    device = circuit.Capacitors
    device.idx = entry.number
    element, states = entry.select(circuit), list(device.States)
    connected = not all(element.IsOpen(1, c + 1) for c in range(element.NumPhases))
    partly_open = any(element.IsOpen(t + 1, 0) for t in range(element.NumTerminals))
    if connected and (partly_open or states == [1]):
        return [bank]
    element.Close(1, 0)
    steps = []
    for step, state in enumerate(states):
        only = " ".join(str(int(other == step)) for other in range(len(states)))
        entry.edit(engine, f"states=[{only}]")
        _rebuild_matrices(engine)
        name = f"{bank.name}#{step + 1}" if step else bank.name
        y = _primitive_matrix(circuit, entry)
        steps.append(replace(bank, name=name, y_closed=y, closed=bool(state) and connected))
    # The steps are in parallel, so each takes its share of the bank's rating.
    sizes = np.array([np.abs(step.y_closed).max() for step in steps])
    for part, share in zip(steps, sizes / (sizes.sum() or 1), strict=True):
        part.rating = Rating(bank.rating.amps * share)
    return steps


def _disabled_lines(engine: "IDSS", entries: list[Entry], nodes: Names, more_nodes: bool) -> Linear:
    """Disabled lines are open ties that users may close, unless they lead nowhere.

    The engine has no nodes for them alone, so one that needs such is kept only with `more_nodes`.
    """
    circuit = engine.ActiveCircuit
    if not entries:
        return Linear([], nodes)
    for entry in entries:
        element = entry.select(circuit)
        element.Enabled = True
        _close_all(element)
    engine.Text.Command = "makebuslist"
    circuit.Solution.BuildYMatrix(2, True)
    ratings = read_ratings(engine, entries)
    lines = [_read_element(circuit, entry, ratings[entry.name]) for entry in entries]
    order = [node.lower() for node in circuit.YNodeOrder]
    ends = [{order[k].rpartition(".")[0] for k in line.nodes[line.nodes >= 0]} for line in lines]
    known = {node.rpartition(".")[0] for node in nodes}
    kept = [lines[row] for row in _without_dead_ends(ends, known)]
    if not more_nodes:
        position = node_positions(circuit, nodes)
        kept = [line for line in kept if (position[line.nodes[line.nodes >= 0]] >= 0).all()]
    used = (order[k] for line in kept for k in line.nodes[line.nodes >= 0])
    nodes = names(dict.fromkeys([*nodes, *used]))
    position = node_positions(circuit, nodes)
    return Linear([replace(e, nodes=position[e.nodes], closed=False) for e in kept], nodes)


def _without_dead_ends(ends: list[set[str]], known: set[str]) -> list[int]:
    """The lines, each given by its buses, that lie on a way between `known` buses."""
    rows = list(range(len(ends)))
    while True:
        uses = Counter(bus for row in rows for bus in ends[row])
        through = [row for row in rows if all(uses[bus] > 1 for bus in ends[row] - known)]
        if through == rows:
            return rows
        rows = through


def node_positions(circuit: "ICircuit", nodes: Names) -> Int[np.ndarray, " nodes+1"]:
    """Where each of the engine's nodes is in `nodes`. The ground stays -1."""
    position = {name: index for index, name in enumerate(nodes)}
    return np.array([position.get(name.lower(), -1) for name in circuit.YNodeOrder] + [-1])
