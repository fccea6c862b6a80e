"""Controls as readers find them, one row of plain values each, and the groups made of those."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import numpy as np

from jaxdist.linalg.tree import host_array
from jaxdist.network.controls import Meter, Pick, Terminal

Row = Mapping[str, object]
Table = TypeVar("Table", bound=eqx.Module)

_NO_ENTRY = 2**30
# What fills a row that is shorter than others. Any other field is filled with zeros.
_PADDING = {"entries": _NO_ENTRY}
_CURVES = ("var_curve", "watt_curve")

# The fields of `Regulators` that a plain voltage control leaves as they are.
PLAIN_REGULATOR: Row = {
    "continuous": False,
    "terminal": {"nodes": [0], "entries": [[_NO_ENTRY]]},
    "line_drop": [0j, 0j],
    "magnitude_drop": [0.0, 0.0],
    "always_steps": False,
    **dict.fromkeys(("limit", "reverse_power", "reverse_delay", "neutral_delay"), 0.0),
    **dict.fromkeys(
        ("inverse_time", "reversible", "cogeneration", "to_neutral", "in_reverse"), False
    ),
}


def meter_row(
    pairs: Sequence[Sequence[int]], scale: Sequence[float], pick: Pick = Pick.MEAN
) -> Row:
    return {"nodes": pairs, "scale": np.array(scale, float), "pick": int(pick)}


def stacked(kind: type[Table], rows: Sequence[Row]) -> Table | None:
    """The rows, whose keys are the fields of `kind`, as one table; None if there is none."""
    if not rows:
        return None
    fields: dict[str, object] = {}
    for field in dataclasses.fields(kind):
        values: list = [row[field.name] for row in rows]
        if field.metadata.get("static"):
            fields[field.name] = tuple(values)
        elif field.type in (Meter, Terminal):
            fields[field.name] = stacked(field.type, values)  # type: ignore[arg-type]
        else:
            fields[field.name] = _padded(field.name, [np.asarray(value) for value in values])
    return kind(**fields)


def _padded(name: str, rows: list[np.ndarray]) -> object:
    shape = np.max([row.shape for row in rows], axis=0).astype(int)

    def pad(row: np.ndarray) -> np.ndarray:
        widths = [(0, extra) for extra in shape - row.shape]
        if name in _CURVES:
            return np.pad(row, widths, "edge")
        return np.pad(row, widths, constant_values=_PADDING.get(name, 0))

    table = np.array([pad(row) if row.ndim else row for row in rows])
    return host_array(table.astype(np.int32) if table.dtype.kind == "i" else table)
