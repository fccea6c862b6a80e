"""Lays the elements of an OpenDSS circuit out per unit, as the flat tables of `MultiphaseData`.

The named tuples here are groups of that class's fields, which it documents.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxdist.io.opendss.elements import Element, Source
from jaxdist.io.opendss.ports import Ports
from jaxdist.linalg.tree import indices
from jaxdist.network.multiphase_data import MultiphaseData

BASE_VA = 1e6


class LaidOutCircuit(NamedTuple):
    """The circuit's data, with the name and the power limit (per unit) of each branch."""

    data: MultiphaseData
    branches: list[str]
    rating: Float[np.ndarray, " branches"]


class _ElementPins(NamedTuple):
    pin_node: Int[np.ndarray, " pins"]
    pin_element: Int[np.ndarray, " pins"]
    pin_terminal: Int[np.ndarray, " pins"]
    pin_branch: Int[np.ndarray, " pins"]
    pin_limit: Float[np.ndarray, " pins"]


class _AdmittanceEntries(NamedTuple):
    entry_pin: Int[np.ndarray, " entries"]
    entry_node: Int[np.ndarray, " entries"]
    y_closed: Complex[np.ndarray, " entries"]
    y_open: Complex[np.ndarray, " entries"]
    y_tap: Complex[np.ndarray, "2 entries"]
    entry_series: Int[np.ndarray, " entries"]
    entry_sign: Float[np.ndarray, " entries"]


class _Drives(NamedTuple):
    source_pin: Int[np.ndarray, " drives"]
    source_of_drive: Int[np.ndarray, " drives"]
    source_drive: Complex[np.ndarray, " drives"]


class _ElementSettings(NamedTuple):
    closed: Bool[np.ndarray, " elements"]
    tap: Float[np.ndarray, " elements"]
    tap_at_import: Float[np.ndarray, " elements"]
    regulated: Bool[np.ndarray, " elements"]
    default_rating: Bool[np.ndarray, " elements"]
    r: Float[np.ndarray, "lines k k"]
    x: Float[np.ndarray, "lines k k"]
    source_vm: Float[np.ndarray, " sources"]
    source_va: Float[np.ndarray, " sources"]


class _BranchNames(NamedTuple):
    names: list[str]
    rating: list[float]
    of_conductor: list[Int[np.ndarray, " conductors"]]  # per element; `len(names)` for none


class _SplitLine(NamedTuple):
    """A line's primitive matrix is `shunt + sign * inverse(impedance)[series]`, per unit."""

    impedance: Complex[np.ndarray, "k k"]  # padded with the identity
    shunt: Complex[np.ndarray, "pins pins"]
    sign: Float[np.ndarray, "pins pins"]
    series: Int[np.ndarray, "pins pins"]  # counts through the matrices of all lines


_Table = TypeVar("_Table", _ElementPins, _AdmittanceEntries, _Drives)


def lay_out(
    elements: list[Element],
    sources: dict[str, Source],
    ports: Ports,
    node_bus: Int[np.ndarray, " nodes"],
    volts: Float[np.ndarray, " nodes"],
) -> LaidOutCircuit:
    """Convert the circuit to per unit of `BASE_VA` and of each node's base, `volts`."""
    branches, lines = _number_branches(elements, sources, volts), _split_lines(elements, volts)
    pins, entries, drives, first_pin = [], [], [], 0
    for index, element in enumerate(elements):
        pins.append(_pins(element, index, branches.of_conductor[index], volts))
        entries.append(_entries(element, lines.get(element.name), first_pin, volts))
        if element.name in sources or element.fixed_amps is not None:
            drives.append(_drives(element, sources, first_pin, volts))
        first_pin += element.nodes.size
    data = MultiphaseData(
        node_bus=indices(node_bus),
        port_nodes=indices(ports.nodes),
        load=ports.load,
        **_joined(pins)._asdict(),
        **_joined(entries)._asdict(),
        **_joined(drives)._asdict(),
        **_settings(elements, lines, sources)._asdict(),
    )
    return LaidOutCircuit(data, branches.names, np.array(branches.rating))


def _number_branches(
    elements: list[Element], sources: dict[str, Source], volts: Float[np.ndarray, " nodes"]
) -> _BranchNames:
    """A branch is one conductor of a line, a transformer or another element in series."""
    names: list[str] = []
    rating: list[float] = []
    of_conductor = []
    for element in elements:
        ungrounded, branch = element.nodes >= 0, np.full(element.nodes.shape[1], -1)
        if element.name.startswith(("line.", "transformer.", "autotrans.")) or (
            ungrounded[1:].any() and element.name not in sources and element.fixed_amps is None
        ):
            used = np.flatnonzero(ungrounded.any(axis=0))
            branch[used] = len(names) + np.arange(len(used))
            names += [f"{element.name}.{conductor + 1}" for conductor in used]
            start = element.nodes[0]
            # A conductor that starts at the ground takes the base of its terminal.
            base = volts[np.where(start >= 0, start, start.max())[used]]
            rating += (element.rating.amps[0] * base / BASE_VA).tolist()
        of_conductor.append(branch)
    return _BranchNames(names, rating, [np.where(row < 0, len(names), row) for row in of_conductor])


def _per_unit_scale(
    element: Element, volts: Float[np.ndarray, " nodes"]
) -> Float[np.ndarray, "pins pins"]:
    """The factors that turn the element's primitive matrix from siemens to per unit."""
    base = volts[element.nodes.ravel()]
    return np.outer(base, base) / BASE_VA


def _split_lines(
    elements: list[Element], volts: Float[np.ndarray, " nodes"]
) -> dict[str, _SplitLine]:
    """Split off each line's series impedance, so that r and x can be changed and differentiated."""
    lines = [element for element in elements if element.name.startswith("line.")]
    width = max((line.nodes.shape[1] for line in lines), default=1)
    split = {}
    for number, line in enumerate(lines):
        conductors, scale = line.nodes.shape[1], _per_unit_scale(line, volts)
        bases = volts[line.nodes[line.nodes >= 0]]
        line_scale = bases[0] ** 2 / BASE_VA if len(bases) else 1
        siemens = -line.y_closed[:conductors, conductors:]
        impedance = np.eye(width, dtype=complex)
        impedance[:conductors, :conductors] = np.linalg.inv(siemens * line_scale)
        terminal, conductor = np.divmod(np.arange(2 * conductors), conductors)
        pattern = np.where(terminal[:, None] == terminal, 1, -1)
        split[line.name] = _SplitLine(
            impedance,
            shunt=(line.y_closed - pattern * siemens[conductor[:, None], conductor]) * scale,
            sign=pattern * scale / line_scale,
            series=(number * width + conductor[:, None]) * width + conductor,
        )
    return split


def _pins(
    element: Element,
    index: int,
    branch: Int[np.ndarray, " conductors"],
    volts: Float[np.ndarray, " nodes"],
) -> _ElementPins:
    (terminals, conductors), nodes = element.nodes.shape, element.nodes.ravel()
    base = np.where(nodes >= 0, volts[nodes], 0)  # a grounded pin has no per-unit current
    return _ElementPins(
        pin_node=np.where(nodes >= 0, nodes, len(volts)),
        pin_element=np.full(len(nodes), index),
        pin_terminal=np.repeat(np.arange(terminals), conductors),
        pin_branch=np.tile(branch, terminals),
        pin_limit=np.repeat(element.rating.amps, conductors) * base / BASE_VA,
    )


def _entries(
    element: Element, line: _SplitLine | None, first_pin: int, volts: Float[np.ndarray, " nodes"]
) -> _AdmittanceEntries:
    """The numbers of the element's primitive matrices, without those of grounded pins."""
    nodes, scale = element.nodes.ravel(), _per_unit_scale(element, volts)
    pin, column = np.nonzero(np.outer(nodes >= 0, nodes >= 0))
    y_tap = np.array(element.y_tap or [0 * scale] * 2, complex)
    return _AdmittanceEntries(
        entry_pin=first_pin + pin,
        entry_node=nodes[column],
        y_closed=(line.shunt if line else element.y_closed * scale)[pin, column],
        y_open=(element.y_open * scale)[pin, column],
        y_tap=(y_tap * scale)[:, pin, column],
        entry_series=line.series[pin, column] if line else np.zeros(len(pin), int),
        entry_sign=line.sign[pin, column] if line else np.zeros(len(pin)),
    )


def _drives(
    element: Element, sources: dict[str, Source], first_pin: int, volts: Float[np.ndarray, " nodes"]
) -> _Drives:
    """The Norton current into each pin of a source; a Vsource is at 1 p.u. and zero angle."""
    conductors, nodes = element.nodes.shape[1], element.nodes.ravel()
    if element.fixed_amps is None:
        amps = element.y_closed[:, :conductors] @ sources[element.name].phase_volts
        source = list(sources).index(element.name)
    else:
        amps, source = element.fixed_amps, len(sources)
    return _Drives(
        source_pin=first_pin + np.arange(len(nodes)),
        source_of_drive=np.full(len(nodes), source),
        source_drive=amps * volts[nodes] / BASE_VA,
    )


def _settings(
    elements: list[Element], lines: dict[str, _SplitLine], sources: dict[str, Source]
) -> _ElementSettings:
    # A circuit with no line gets an unused one, because `entry_series` must index something.
    impedance = np.array([line.impedance for line in lines.values()] or [np.eye(1)], complex)
    tap = np.array([element.tap for element in elements])
    return _ElementSettings(
        closed=np.array([element.closed for element in elements]),
        default_rating=np.array([element.rating.is_default for element in elements]),
        tap=tap,
        tap_at_import=tap,
        regulated=np.array([element.regulated for element in elements]),
        r=impedance.real,
        x=impedance.imag,
        source_vm=np.array([source.vm for source in sources.values()]),
        source_va=np.array([source.va for source in sources.values()]),
    )


def _joined(tables: list[_Table]) -> _Table:
    """The elements' tables end to end, with the 32-bit indices that the kernels take."""
    columns = (np.concatenate(parts, axis=-1) for parts in zip(*tables, strict=True))
    return type(tables[0])(*(c.astype(np.int32) if c.dtype.kind == "i" else c for c in columns))
