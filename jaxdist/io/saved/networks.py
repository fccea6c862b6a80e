"""Networks in the saved format. Only their data is stored; the topology is found again."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdist.io.saved.archive import section
from jaxdist.network.balanced import BalancedData
from jaxdist.network.labels import Labels, names
from jaxdist.network.load_model import LoadModel
from jaxdist.network.multiphase_data import MultiphaseData
from jaxdist.network.network import Network, assemble

_NAMES = ("nodes", "ports", "branches", "elements")
_ARRAYS = ("p", "q", "base_kv", "rating")


def encode_network(net: Network) -> tuple[dict[str, Any], dict[str, Any]]:
    labels, data = net.labels, net.grid.data
    header = {
        key: getattr(labels, key) for key in (*_NAMES, "sources", "base_mva", "name", "notes")
    }
    header["kind"] = "multiphase" if net.is_multiphase else "balanced"
    arrays = {f"network/{key}": getattr(net, key) for key in _ARRAYS}
    arrays["network/coordinates"] = labels.coordinates
    arrays |= {f"network/data/{key}": value for key, value in fields_of(data).items()}
    if isinstance(data, MultiphaseData):
        load = fields_of(arrays.pop("network/data/load"))
        arrays |= {f"network/load/{key}": value for key, value in load.items()}
    return header, {key: value for key, value in arrays.items() if value is not None}


def decode_network(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Network:
    own, fields = section(arrays, "network"), section(arrays, "network/data")
    data: BalancedData | MultiphaseData
    if header["kind"] == "balanced":
        data = BalancedData(**fields)
    else:
        data = MultiphaseData(**fields, load=LoadModel(**section(arrays, "network/load")))
    labels = Labels(
        **{key: names(header[key]) for key in _NAMES},
        sources=tuple(header["sources"]),
        base_mva=float(header["base_mva"]),
        name=header["name"],
        notes=tuple(header["notes"]),
        coordinates=own.get("coordinates"),
    )
    sizes = (len(labels.ports), len(labels.ports), len(labels.nodes), len(labels.branches))
    if [own[key].shape for key in _ARRAYS] != [(size,) for size in sizes]:
        raise ValueError("the arrays do not match the labels")
    return assemble(data, labels, *(own[key] for key in _ARRAYS))


def fields_of(module: Any) -> dict[str, Any]:
    return {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
