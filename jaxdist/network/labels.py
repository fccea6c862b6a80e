"""The names in a network: static under `jit`, and compared by content."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxdist.errors import unknown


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


@dataclass(frozen=True)
class DeviceLabels:
    """For the first device of each bus, and then for each further one; empty if a bus has none."""

    names: Names
    kinds: Names  # "load" or "generator"
    aliases: Names  # the file's own names, which may be empty or repeat
    # Not compared, so that nets which differ only in their scaling can be stacked. Empty if all 1.
    scalings: tuple[float, ...] = field(default=(), compare=False)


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

    @cached_property
    def scored(self) -> np.ndarray:
        """Which nodes count in errors and limits: all but those of the source."""
        mask = np.ones(len(self.nodes), bool)
        mask[list(self.sources)] = False
        return mask

    @cached_property
    def loads(self) -> tuple[Names, np.ndarray]:
        """The loads' names, and the load of each port: a load's phases are ports name.1, name.2."""
        if self.ports == self.nodes:
            return self.ports, np.arange(len(self.ports))
        owners = [re.sub(r"\.\d+$", "", port) for port in self.ports]
        loads = names(dict.fromkeys(owners))
        return loads, np.array([loads.get(owner) for owner in owners], int)
