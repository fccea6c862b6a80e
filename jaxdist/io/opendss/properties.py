"""A copy of what the engine says of an element, to be read after the circuit has been altered."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit
    from dss.ICktElement import ICktElement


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


def sets_power_factor(circuit: "ICircuit") -> bool:
    """Whether the active element keeps a power factor: the last set of PF and kvar decides."""
    given = [key for key in json.loads(circuit.ActiveDSSElement.ToJSON()) if key in ("PF", "kvar")]
    return given[-1:] != ["kvar"]


def xy_curve(circuit: "ICircuit", name: str) -> list[list[float]]:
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

    far = 1000.0 if max(x) > 10 else 3.0  # temperatures, or values per unit
    return [[x[0] - far, *x, x[-1] + far], [continued(0, 1, -far), *y, continued(-1, -2, far)]]
