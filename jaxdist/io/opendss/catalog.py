"""The elements of an OpenDSS circuit, each under a name of its own.

With `AllowDuplicates`, the engine finds only the first element of a name, so they go by position.
"""

from collections import Counter
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit
    from dss.ICktElement import ICktElement
    from dss.IDSS import IDSS


class Entry(NamedTuple):
    """One element of the circuit.

    Attributes:
        name: The engine's name in lower case. A repeat of "load.x" is "load.x(2)", and so on.
        kind: Its class, such as "load".
        enabled: Whether the script leaves it enabled.
        repeated: Whether an earlier element has the same name in the file.
        position: Its place among all elements, from 0.
        number: Its place among those of its kind, from 1: the engine's `idx`.
    """

    name: str
    kind: str
    enabled: bool
    repeated: bool
    position: int
    number: int

    def select(self, circuit: "ICircuit") -> "ICktElement":
        """Make it the engine's active element."""
        return circuit.CktElements(self.position)

    def edit(self, engine: "IDSS", settings: str) -> None:
        """Set properties as a script would, but without going by the name."""
        circuit = engine.ActiveCircuit
        circuit.SetActiveClass(self.kind)
        next(islice(circuit.ActiveClass, self.number - 1, None))  # iterating activates each in turn
        engine.Text.Command = f"more {settings}"


def list_elements(circuit: "ICircuit") -> list[Entry]:
    """All elements, in the order in which the script defines them."""
    own_names = [name.lower() for name in circuit.AllElementNames]
    taken, entries = set(own_names), []
    copies: Counter[str] = Counter()
    of_kind: Counter[str] = Counter()
    for position, own in enumerate(own_names):
        name, kind = own, own.partition(".")[0]
        copies[own] += 1
        of_kind[kind] += 1
        if copies[own] > 1:
            while (name := f"{own}({copies[own]})") in taken:
                copies[own] += 1
        enabled = circuit.CktElements(position).Enabled
        entries.append(Entry(name, kind, enabled, name != own, position, of_kind[kind]))
    return entries
