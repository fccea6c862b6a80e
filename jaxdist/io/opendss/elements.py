"""The linear elements of an OpenDSS circuit, as primitive admittance matrices in siemens."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Complex, Int

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit
    from dss.ICktElement import ICktElement
    from dss.IDSS import IDSS

KINDS = ("vsource", "line", "transformer", "autotrans", "capacitor", "reactor", "fault")


@dataclass
class Element:
    """One linear element. A pin is one conductor of one terminal.

    Attributes:
        name: The engine's name in lower case, such as "line.650632".
        nodes: The node of each pin; -1 is the ground.
        y_closed: The primitive matrix when the element is closed, in siemens.
        y_open: The same when it is open.
        closed: Whether the script leaves it closed.
        amps: The normal current rating of a line; 0 for other elements.
        tap: The tap t0 of a transformer, per unit.
        regulated: Whether a RegControl moves that tap.
        y_tap: For a transformer at tap t, the coefficients of (t0/t - 1) and ((t0/t)² - 1).
    """

    name: str
    nodes: Int[np.ndarray, "terminals conductors"]
    y_closed: Complex[np.ndarray, "pins pins"]
    y_open: Complex[np.ndarray, "pins pins"]
    closed: bool = True
    amps: float = 0.0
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


def read_elements(engine: "IDSS", names: list[str], nodes: dict[str, int]) -> list[Element]:
    """Read the named elements. It then alters the circuit, to learn their other states."""
    circuit = engine.ActiveCircuit
    elements = [_read_element(circuit, name) for name in names]
    _probe_taps(engine, [e for e in elements if e.name.startswith("transformer.")])
    _probe_open_lines(engine, [e for e in elements if e.name.startswith("line.")])
    elements = [
        step
        for element in elements
        for step in (
            _capacitor_steps(engine, element)
            if element.name.startswith("capacitor.")
            else [element]
        )
    ]
    return elements + _disabled_lines(engine, set(names), nodes)


def _primitive_matrix(circuit: "ICircuit", name: str) -> np.ndarray:
    circuit.SetActiveElement(name)
    values = circuit.ActiveCktElement.Yprim.view(complex)
    size = round(len(values) ** 0.5)
    return values.reshape(size, size).T.copy()


def _rebuild_matrices(engine: "IDSS") -> None:
    engine.ActiveCircuit.Solution.BuildYMatrix(2, False)


def _read_element(circuit: "ICircuit", name: str) -> Element:
    y = _primitive_matrix(circuit, name)
    element = circuit.ActiveCktElement
    nodes = (element.NodeRef - 1).reshape(element.NumTerminals, -1)
    amps = element.NormalAmps if name.startswith("line.") else 0
    return Element(name, nodes, y, np.zeros_like(y), amps=amps)


def _probe_taps(engine: "IDSS", transformers: list[Element]) -> None:
    """A primitive matrix is quadratic in 1/tap, so two more taps give it at every tap."""
    circuit = engine.ActiveCircuit
    windings = {f"transformer.{c.Transformer.lower()}": c.TapWinding for c in circuit.RegControls}
    device = circuit.Transformers

    def select(element: Element) -> None:
        device.Name = element.name.partition(".")[2]
        device.Wdg = windings.get(element.name, 2)

    for element in transformers:
        select(element)
        element.tap, element.regulated = device.Tap, element.name in windings
        device.MinTap, device.MaxTap = 0.01, 100
    changes = []
    for turns in (0.5, 1.5):
        for element in transformers:
            select(element)
            device.Tap = element.tap / turns
        _rebuild_matrices(engine)
        changes.append([_primitive_matrix(circuit, e.name) - e.y_closed for e in transformers])
    for element, lower, higher in zip(transformers, *changes, strict=True):
        element.y_tap = [-5 * lower - 3 * higher, 2 * (lower + higher)]


def _probe_open_lines(engine: "IDSS", lines: list[Element]) -> None:
    circuit = engine.ActiveCircuit
    for line in lines:
        circuit.SetActiveElement(line.name)
        element = circuit.ActiveCktElement
        if element.IsOpen(1, 0) or element.IsOpen(2, 0):
            line.closed, line.y_open = False, _without_open_pins(element, line.y_closed)
            for terminal in (1, 2):
                for conductor in range(element.NumConductors + 1):
                    element.Close(terminal, conductor)
    _rebuild_matrices(engine)
    for line in lines:
        if not line.closed:
            line.y_closed = _primitive_matrix(circuit, line.name)


def _without_open_pins(element: "ICktElement", y: np.ndarray) -> np.ndarray:
    """The engine leaves 1e-12 S at an open pin; dropping it shows which nodes are cut off."""
    conductors = range(1, element.NumConductors + 1)
    live = np.array([not element.IsOpen(t, c) for t in (1, 2) for c in conductors])
    return y * np.outer(live, live)


def _capacitor_steps(engine: "IDSS", bank: Element) -> list[Element]:
    """One element for each step of a capacitor bank."""
    circuit = engine.ActiveCircuit
    device = circuit.Capacitors
    device.Name = bank.name.partition(".")[2]
    element, states = circuit.ActiveCktElement, list(device.States)
    connected = not all(element.IsOpen(1, c + 1) for c in range(element.NumPhases))
    partly_open = any(element.IsOpen(t + 1, 0) for t in range(element.NumTerminals))
    if connected and (partly_open or states == [1]):
        return [bank]
    element.Close(1, 0)
    steps = []
    for step, state in enumerate(states):
        only = " ".join(str(int(other == step)) for other in range(len(states)))
        engine.Text.Command = f'edit "{bank.name}" states=[{only}]'
        _rebuild_matrices(engine)
        name = f"{bank.name}#{step + 1}" if step else bank.name
        y = _primitive_matrix(circuit, bank.name)
        steps.append(Element(name, bank.nodes, y, bank.y_open, closed=bool(state) and connected))
    return steps


def _disabled_lines(engine: "IDSS", enabled: set[str], nodes: dict[str, int]) -> list[Element]:
    """Disabled lines between existing nodes are open ties that users may close."""
    circuit = engine.ActiveCircuit
    names = [name.lower() for name in circuit.AllElementNames]
    names = [name for name in names if name.startswith("line.") and name not in enabled]
    for name in names:
        circuit.Enable(name)
    if names:
        engine.Text.Command = "makebuslist"
        circuit.Solution.BuildYMatrix(2, True)
    renumbered = np.array([nodes.get(node.lower(), -2) for node in circuit.YNodeOrder] + [-1])
    lines = [_read_element(circuit, name) for name in names]
    for line in lines:
        line.nodes, line.closed = renumbered[line.nodes], False
    return [line for line in lines if (line.nodes > -2).all()]
