"""Networks in the saved format. Only their data is stored; the topology is found again."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxdist.errors import JaxdistError
from jaxdist.io.saved.archive import Arrays, Header, filed_under, section
from jaxdist.linear.parameters import fields_of
from jaxdist.network.balanced_data import BalancedData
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
from jaxdist.network.devices import FurtherDevices
from jaxdist.network.labels import DeviceLabels, Labels, Schedule, names
from jaxdist.network.load_model import LoadModel
from jaxdist.network.multiphase_data import MultiphaseData
from jaxdist.network.network import Network, assemble
from jaxdist.powerflow.inputs import require_float64

_NAMES = ("nodes", "ports", "branches", "elements")
_ARRAYS = ("p", "q", "base_kv", "rating")
_TEXTS = ("names", "kinds", "aliases")  # of the devices

Table = TypeVar("Table", bound=eqx.Module)

_GROUPS: dict[str, type[Group]] = {
    "regulators": Regulators,
    "capacitors": CapacitorControls,
    "inverters": Inverters,
    "generators": Generators,
}
# How the notes of a file from before version 4 show that its feeder had controls.
_OLD_SIGNS = ("Controls (", "Controllers do not act", "The voltage control of")


def encode_network(net: Network, folder: str = "network") -> tuple[Header, Arrays]:
    if net.p.ndim != 1:
        raise JaxdistError("This is a stack of several. Save them one by one.")
    labels, data = net.labels, net.grid.data
    header = {
        key: getattr(labels, key) for key in (*_NAMES, "sources", "base_mva", "name", "notes")
    }
    header["kind"] = "multiphase" if net.is_multiphase else "balanced"
    own, fields = {key: getattr(net, key) for key in _ARRAYS}, fields_of(data)
    if labels.coordinates is not None:
        own["coordinates"] = labels.coordinates
    if labels.branch_km is not None:
        own["branch_km"] = labels.branch_km
    arrays = filed_under(folder, own)
    if labels.devices is not None:
        header["devices"] = {key: getattr(labels.devices, key) for key in (*_TEXTS, "scalings")}
    if net.further_devices is not None:
        arrays |= filed_under(f"{folder}/devices", fields_of(net.further_devices))
    header["not_switchable"], header["schedules"] = dict(labels.not_switchable), labels.schedules
    header["tap_changers"], header["controls"] = labels.tap_changers, None
    if net.control_settings is not None:
        header["controls"], more = encode_controls(net.control_settings, f"{folder}/controls")
        arrays |= more
    if isinstance(data, MultiphaseData):
        require_float64(net, "Saving a multiphase network")
        del fields["load"]
        arrays |= filed_under(f"{folder}/load", fields_of(data.load))
    return header, arrays | filed_under(f"{folder}/data", fields)


def _device_labels(saved: Header, further: Arrays) -> DeviceLabels:
    return DeviceLabels(
        **{key: names(saved[key]) for key in _TEXTS},
        further_ports=tuple(map(int, further.get("port", ()))),
        scalings=tuple(map(float, saved.get("scalings", ()))),
    )


def decode_network(
    header: Header, arrays: Mapping[str, np.ndarray], folder: str = "network"
) -> Network:
    own, fields = section(arrays, folder), section(arrays, f"{folder}/data")
    devices = header.get("devices")  # before version 3, each bus is one device
    further = section(arrays, f"{folder}/devices")
    data: BalancedData | MultiphaseData
    if header["kind"] == "balanced":
        data = BalancedData(**fields)
    else:
        load = LoadModel(**section(arrays, f"{folder}/load"))
        data = MultiphaseData(**fields, load=load, rounding=None)
    labels = Labels(
        **{key: names(header[key]) for key in _NAMES},
        sources=tuple(header["sources"]),
        base_mva=float(header["base_mva"]),
        name=header["name"],
        notes=tuple(header["notes"]),
        coordinates=arrays.get(f"{folder}/coordinates"),
        branch_km=arrays.get(f"{folder}/branch_km"),
        devices=_device_labels(devices, further) if devices else None,
        tap_changers=names(header.get("tap_changers", ())),
        not_switchable=dict(header.get("not_switchable", {})),
        schedules=tuple(Schedule(a, b, tuple(c)) for a, b, c in header.get("schedules", ())),
    )
    sizes = (len(labels.ports), len(labels.ports), len(labels.nodes), len(labels.branches))
    if [own[key].shape for key in _ARRAYS] != [(size,) for size in sizes]:
        raise ValueError("the arrays do not match the labels")
    p, q, base_kv, rating = (own[key] for key in _ARRAYS)
    controls = None if "controls" in header else missing_controls(labels.notes)
    if header.get("controls"):
        arrays = _with_withheld_q(arrays, f"{folder}/controls/inverters", np.asarray(q))
        controls = decode_controls(header["controls"], arrays, f"{folder}/controls")
    extra = FurtherDevices(**further) if further else None
    return assemble(data, labels, p, q, base_kv, rating, extra, controls)


def _with_withheld_q(
    arrays: Mapping[str, np.ndarray], folder: str, q: np.ndarray
) -> Mapping[str, np.ndarray]:
    """Version 4 took an inverter's power factor from the network's own p and q."""
    saved = section(arrays, folder)
    if not saved or "q_withheld_at_import" in saved:
        return arrays
    own_p, own_q = saved["p_at_import"], (q[saved["ports"]] * (saved["share"] > 0)).sum(axis=1)
    share = (saved["available_at_import"] - own_p) / np.where(own_p == 0, np.inf, own_p)
    withheld = np.asarray(own_q * share * saved["keeps_power_factor"])
    return {**arrays, f"{folder}/q_withheld_at_import": withheld}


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
    static = {name: _tuples(header.get(name, ())) for name in ("refused", "protection", "idle")}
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
