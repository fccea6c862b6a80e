"""A network's controls in the saved format."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxdist.io.saved.archive import Header
from jaxdist.network.controls import (
    UNSAVED,
    CapacitorControls,
    Controls,
    Generators,
    Group,
    Inverters,
    Meter,
    Regulators,
    Terminal,
)

Table = TypeVar("Table", bound=eqx.Module)

_GROUPS: dict[str, type[Group]] = {
    "regulators": Regulators,
    "capacitors": CapacitorControls,
    "inverters": Inverters,
    "generators": Generators,
}
# How the notes of a file from before version 4 show that its feeder had controls.
_OLD_SIGNS = ("Controls (", "Controllers do not act", "The voltage control of")


def encode_controls(controls: Controls, folder: str) -> tuple[Header, dict[str, Array]]:
    """Static fields go into the header, and arrays into folders named like the fields."""
    arrays: dict[str, Array] = {}

    def visit(table: eqx.Module, folder: str) -> Header:
        header: Header = {}
        for field in dataclasses.fields(table):
            value, path = getattr(table, field.name), f"{folder}/{field.name}"
            if field.metadata.get("static"):
                header[field.name] = value
            elif isinstance(value, eqx.Module):
                header[field.name] = visit(value, path)
            elif value is not None:
                arrays[path] = value
        return header

    return visit(controls, folder), arrays


def decode_controls(header: Header, arrays: Mapping[str, np.ndarray], folder: str) -> Controls:
    groups = {
        name: _decode(kind, header[name], arrays, f"{folder}/{name}")
        for name, kind in _GROUPS.items()
        if name in header
    }
    static = {name: _tuples(header[name]) for name in ("refused", "protection")}
    return Controls(**groups, **static)  # type: ignore[arg-type]


def missing_controls(notes: Sequence[str]) -> Controls | None:
    """What stands for the controls of a file from before they were saved."""
    if not any(note.startswith(_OLD_SIGNS) for note in notes):
        return None
    return Controls(refused=((UNSAVED, "were not saved"),))


def _decode(
    kind: type[Table], header: Header, arrays: Mapping[str, np.ndarray], folder: str
) -> Table:
    fields: dict[str, object] = {}
    for field in dataclasses.fields(kind):
        name, path = field.name, f"{folder}/{field.name}"
        if field.metadata.get("static"):
            fields[name] = _tuples(header[name])
        elif field.type in (Meter, Terminal):
            fields[name] = _decode(field.type, header[name], arrays, path)  # type: ignore[arg-type]
        else:
            fields[name] = arrays[path]
    return kind(**fields)


def _tuples(value: object) -> object:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
