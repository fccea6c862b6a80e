"""The elements of an OpenDSS circuit by name, and copies of what the engine says of them.

With `AllowDuplicates`, the engine finds only the first element of a name, so they go by position.
"""

import re
from collections import Counter
from collections.abc import Mapping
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


class Properties(NamedTuple):
    """Names and texts are in lower case.

    Attributes:
        name: Such as "regcontrol.creg1a".
        texts: The value of every property.
        phases: The number of phases.
    """

    name: str
    texts: Mapping[str, str]
    phases: int

    def text(self, key: str) -> str:
        return self.texts.get(key, "")

    def number(self, key: str) -> float:
        return float(self.texts[key])

    def flag(self, key: str) -> bool:
        return self.text(key) in ("yes", "true")

    @property
    def is_delta(self) -> bool:
        return self.text("conn") in ("delta", "ll")


def properties(element: "ICktElement", name: str) -> Properties:
    texts = {key.lower(): element.Properties(key).Val.lower() for key in element.AllPropertyNames}
    return Properties(name, texts, element.NumPhases)


def given_properties(circuit: "ICircuit") -> list[str]:
    """The properties that were set on the active object, in the order of their last setting."""
    return re.findall(r'[{,]"(\w+)":', circuit.ActiveDSSElement.ToJSON(0).lower())


def sets_power_factor(circuit: "ICircuit") -> bool:
    """Whether the active element keeps a power factor: the last set of PF and kvar decides."""
    return [key for key in given_properties(circuit) if key in ("pf", "kvar")][-1:] != ["kvar"]


def xy_curve(circuit: "ICircuit", name: str, far: float | None = None) -> list[list[float]]:
    """The x and the y of an XYCurve's points, with an end far out on each side.

    The engine continues the first and the last segment, where jaxdist's curves stay flat.
    """
    curves = circuit.XYCurves
    curves.Name = name
    x, y = curves.Xarray.tolist(), curves.Yarray.tolist()
    if len(x) < 2:
        return [[0.0, 1.0], y * 2]

    def continued(end: int, inner: int, by: float) -> float:
        return y[end] + by * (y[end] - y[inner]) / ((x[end] - x[inner]) or float("inf"))

    far = far or (1000.0 if max(x) > 10 else 3.0)  # temperatures, or values per unit
    return [[x[0] - far, *x, x[-1] + far], [continued(0, 1, -far), *y, continued(-1, -2, far)]]
