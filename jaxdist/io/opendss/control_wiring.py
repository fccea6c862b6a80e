"""Where a control's sensors lie among the nodes and pins of the imported network."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdist.errors import UnsupportedError
from jaxdist.io.control_rows import Row, meter_row
from jaxdist.network.controls import Pick
from jaxdist.network.labels import Labels
from jaxdist.network.multiphase_data import MultiphaseData

_PICKS = {"avg": Pick.MEAN, "max": Pick.LARGEST, "min": Pick.SMALLEST}


def chosen_phases(choice: str, phases: int) -> tuple[np.ndarray, Pick]:
    """Which phases a setting such as `PTPhase` reads, and how it combines them."""
    if choice in _PICKS:
        return np.ones(phases, bool), _PICKS[choice]
    if not 1 <= int(choice) <= phases:
        raise UnsupportedError(f"reads phase {choice} of {phases}")
    return np.arange(phases) == int(choice) - 1, Pick.MEAN


class Wiring(NamedTuple):
    """`data` is the float64 host data, and `volts` is each node's base."""

    data: MultiphaseData
    labels: Labels
    volts: Float[np.ndarray, " nodes"]

    @property
    def ground(self) -> int:
        return len(self.volts)

    def node(self, name: str) -> int:
        found = self.ground if name.endswith(".0") else self.labels.nodes.get(name)
        if found is None:
            raise UnsupportedError(f"reads node {name}, which does not exist")
        return found

    def base(self, nodes: np.ndarray | list[int]) -> float:
        """The base voltage of some nodes of one bus."""
        return float(np.append(self.volts, 0)[np.asarray(nodes)].max())

    def meter(self, pairs: list[tuple[int, int]], ratio: float, choice: str) -> Row:
        """A meter of volts over `ratio`."""
        used, pick = chosen_phases(choice, len(pairs))
        return meter_row(pairs, used * self.base(np.ravel(pairs)) / ratio, pick)

    def element(self, name: str) -> int:
        row = self.labels.elements.get(name)
        if row is None or self.labels.elements.get(f"{name}#2") is not None:
            raise UnsupportedError(f"reads the current of {name}, which is no line or transformer")
        return row

    def terminal(self, name: str, number: int) -> Row:
        """Terminals count from 1."""
        data = self.data
        own = (data.pin_element == self.element(name)) & (data.pin_terminal == number - 1)
        entries = [np.flatnonzero(data.entry_pin == pin) for pin in np.flatnonzero(own)]
        table = np.full((len(entries), max(1, *map(len, entries))), len(data.entry_pin))
        for row, found in zip(table, entries, strict=True):
            row[: len(found)] = found
        return {"nodes": data.pin_node[own], "entries": table}
