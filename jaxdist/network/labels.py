"""The names in a network: static under `jit`, and compared by content."""

import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import numpy as np

from jaxdist.errors import JaxdistError, UnsupportedError, listing, unknown

Values = TypeVar("Values")


class Names(tuple[str, ...]):
    """A tuple of names that hashes once and finds a name in constant time."""

    @cached_property
    def _hash(self) -> int:
        return tuple.__hash__(self)

    def __reduce__(self) -> tuple[type, tuple[tuple[str, ...]]]:
        return Names, (tuple(self),)  # a cached hash is wrong in another process

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _positions(self) -> Mapping[str, int]:
        folded = {name.lower(): position for position, name in enumerate(self)}
        return folded | {name: position for position, name in enumerate(self)}

    def get(self, name: object) -> int | None:
        text = str(name)
        return self._positions.get(text, self._positions.get(text.lower()))

    def find(self, kind: str, name: object) -> int:
        position = self.get(name)
        if position is None:
            raise unknown(kind, name, self)
        return position


def names(items: Iterable[object]) -> Names:
    return Names(str(item) for item in items)


def as_list(items: object) -> list[object]:
    """One name or several, as a list: a string is one name, not its letters."""
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]


def pandas_labels(values: object) -> Names | None:
    """A Series' index or a DataFrame's columns, or None for anything else."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(values, pandas.Series | pandas.DataFrame):
        return None
    return names(values.axes[-1])


def label_order(given: Names, wanted: Names, kind: str, argument: str) -> np.ndarray:
    """Where each wanted name stands among the given ones. pandas's 0, 1, 2... are no labels."""
    places = [wanted.get(label) for label in given]
    if given == wanted or (None in places and given == names(range(len(given)))):
        return np.arange(len(given))
    if None in places:
        error = unknown(kind, given[places.index(None)], wanted)
        raise JaxdistError(f"{argument} is read by its labels. {error} Or pass its .to_numpy().")
    counts = np.bincount(np.array(places, int), minlength=len(wanted))
    for wrong, words in ((counts > 1, "repeats"), (counts < 1, "has no value for")):
        if wrong.any():
            raise JaxdistError(f"{argument} {words} {kind} {listing(np.array(wanted)[wrong])}.")
    return np.argsort(np.array(places, int))


def by_label(values: Values, wanted: Iterable[object], kind: str, argument: str) -> Values:
    """A pandas object as an array in the order of `wanted`. Anything else is returned as it is."""
    if (given := pandas_labels(values)) is None:
        return values
    order = label_order(given, names(wanted), kind, argument)
    return cast(Values, np.asarray(values)[..., order])


def in_rows_of(first: object, values: Values, argument: str) -> Values:
    """A DataFrame with its rows in the order of another one's. Anything else stays as it is."""
    rows, own = (
        getattr(x, "index", None) if hasattr(x, "columns") else None for x in (first, values)
    )
    if rows is None or own is None or len(rows) != len(own) or rows.equals(own):
        return values
    if not (own.is_unique and rows.isin(own).all()):
        raise JaxdistError(f"The rows of {argument} have other labels than those of p.")
    return values.loc[rows]  # type: ignore[attr-defined]


class NodeGroups(NamedTuple):
    """Pairs or triples of one bus's nodes."""

    names: Names
    nodes: np.ndarray  # one row for each name


class NodePlaces(NamedTuple):
    buses: Names
    bus: np.ndarray  # of each node, as an index
    phase: np.ndarray


class Schedule(NamedTuple):
    """Something in a file that acts only over time.

    Attributes:
        name: Such as "controller 0".
        effect: What it does, to follow its name in a sentence.
        targets: What a profile must set to stand in for it, such as "load 3 p"; empty if none can.
    """

    name: str
    effect: str
    targets: tuple[str, ...] = ()


@dataclass(frozen=True)
class DeviceLabels:
    """For the first device of each bus, and then for each further one; empty if a bus has none."""

    names: Names
    kinds: Names  # "load" or "generator"
    aliases: Names  # the file's own names, which may be empty or repeat
    further_ports: tuple[int, ...]  # kept here too, so that a traced network can find its devices
    # Not compared, so that nets which differ only in their scaling can be stacked. Empty if all 1.
    scalings: tuple[float, ...] = field(default=(), compare=False)

    def port_of(self, name: object) -> int | None:
        """The bus of the device with this name, or of the only one with this alias."""
        text, buses = str(name).lower(), len(self.names) - len(self.further_ports)
        slot = self.names.get(name)
        if slot is None and [alias.lower() for alias in self.aliases].count(text) == 1:
            slot = self.aliases.get(name)
        if slot is None or not text:
            return None
        return slot if slot < buses else self.further_ports[slot - buses]


@dataclass(frozen=True)
class Labels:
    """Fields that no computation reads are not compared, so they cause no compilation."""

    nodes: Names
    ports: Names
    branches: Names
    elements: Names
    sources: tuple[int, ...]
    base_mva: float
    name: str = field(default="network", compare=False)
    notes: tuple[str, ...] = field(default=(), compare=False)
    coordinates: np.ndarray | None = field(default=None, compare=False)
    devices: DeviceLabels | None = None  # of a balanced network whose file lists them
    branch_km: np.ndarray | None = field(default=None, compare=False)  # 0 for a transformer
    tap_changers: Names = Names()  # the branches of a balanced network that have one
    # Why some of the file's elements are no lines or cannot be closed, to follow their names.
    not_switchable: Mapping[str, str] = field(default_factory=dict, compare=False)
    schedules: tuple[Schedule, ...] = field(default=(), compare=False)

    def refuse_if_not_switchable(self, *spellings: str) -> None:
        for name in spellings:
            if reason := self.not_switchable.get(name):
                raise UnsupportedError(f"{name} {reason}.")

    @cached_property
    def transformers(self) -> Mapping[str, int]:
        """The row of the grid's `tap` for each transformer's name."""
        if self.tap_changers:
            return {name: row for row, name in enumerate(self.tap_changers)}
        return self._elements_of_kind("transformer")

    @cached_property
    def capacitors(self) -> Mapping[str, int]:
        """The row of the grid's `closed` for each capacitor's name."""
        return self._elements_of_kind("capacitor")

    def _elements_of_kind(self, kind: str) -> dict[str, int]:
        if self.is_balanced:  # a balanced branch's name says nothing of its kind
            return {}
        return {
            name.partition(".")[2]: row
            for row, name in enumerate(self.elements)
            if name.startswith(f"{kind}.")
        }

    def setting_row(self, kind: str, name: object) -> int:
        """The row of the "transformer" or "capacitor" that a user names, or an error."""
        rows = self.capacitors if kind == "capacitor" else self.transformers
        row = rows.get(str(name).lower().removeprefix(f"{kind}."))
        if row is None:
            raise unknown(kind, name, list(rows))
        return row

    @cached_property
    def node_places(self) -> NodePlaces:
        if self.is_balanced:
            buses, bus, phase = (
                self.nodes,
                np.arange(len(self.nodes)),
                np.zeros(len(self.nodes), int),
            )
        else:
            parts, index = [node.rpartition(".") for node in self.nodes], dict[str, int]()
            bus = np.array([index.setdefault(name, len(index)) for name, _, _ in parts])
            buses, phase = names(index), np.array([int(number) for _, _, number in parts])
        bus.flags.writeable = phase.flags.writeable = False  # users get these very arrays
        return NodePlaces(buses, bus, phase)

    @cached_property
    def _phases(self) -> dict[str, dict[str, int]]:
        """For each bus of a multiphase network, the nodes that it has of phases 1, 2 and 3."""
        buses: dict[str, dict[str, int]] = {}
        for node, name in enumerate(self.nodes):
            bus, _, phase = name.rpartition(".")
            if phase in ("1", "2", "3"):
                buses.setdefault(bus, {})[phase] = node
        return buses

    @cached_property
    def phase_pairs(self) -> NodeGroups:
        if self.is_balanced:
            return NodeGroups(self.nodes, np.empty((0, 2), int))
        pairs = {
            f"{bus}.{a}-{b}": (nodes[a], nodes[b])
            for bus, nodes in self._phases.items()
            for a, b in (("1", "2"), ("2", "3"), ("3", "1"))
            if a in nodes and b in nodes
        }
        return NodeGroups(names(pairs), np.array(list(pairs.values()), int).reshape(-1, 2))

    @cached_property
    def three_phase_buses(self) -> NodeGroups:
        if self.is_balanced:
            return NodeGroups(self.nodes, np.empty((0, 3), int))
        full = {
            bus: [nodes[k] for k in "123"] for bus, nodes in self._phases.items() if len(nodes) == 3
        }
        return NodeGroups(names(full), np.array(list(full.values()), int).reshape(-1, 3))

    @property
    def is_balanced(self) -> bool:
        return self.ports == self.nodes

    @cached_property
    def scored(self) -> np.ndarray:
        """Which nodes count in errors and limits: all but those of the source."""
        mask = np.ones(len(self.nodes), bool)
        mask[list(self.sources)] = False
        return mask

    @cached_property
    def loads(self) -> tuple[Names, np.ndarray]:
        """The loads' names, and the load of each port: a load's phases are ports name.1, name.2."""
        if self.is_balanced:
            return self.ports, np.arange(len(self.ports))
        owners = [re.sub(r"\.\d+$", "", port) for port in self.ports]
        loads = names(dict.fromkeys(owners))
        return loads, np.array([loads.get(owner) for owner in owners], int)

    def port_groups(self, places: Iterable[object]) -> tuple[np.ndarray, np.ndarray]:
        """The ports of each place and their even shares, `(places, phases)`; 0 pads the shares.

        A place is the name of a port or of a device, or a list of such names.
        """
        devices, device_of_port = self.loads

        def ports_of(name: object) -> list[int]:
            if self.ports.get(name) is None:
                if (device := devices.get(name)) is not None:
                    return np.flatnonzero(device_of_port == device).tolist()
                if self.devices and (port := self.devices.port_of(name)) is not None:
                    return [port]
            return [self.ports.find("port", name)]

        groups = [sum(map(ports_of, as_list(place)), []) for place in places]
        sizes = np.array([[len(group)] for group in groups])
        ports = np.array([np.resize(group, sizes.max()) for group in groups], np.int32)
        return ports, (np.arange(sizes.max()) < sizes) / sizes
