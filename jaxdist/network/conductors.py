"""Which nodes of a multiphase grid are tied to a source by metal, and not just by coupling."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from jaxdist.batching.arrays import evaluating_on_host
from jaxdist.batching.host_array import as_host_array
from jaxdist.linalg.tree import components
from jaxdist.network.labels import Labels
from jaxdist.network.multiphase_data import MultiphaseData


class Conductors(NamedTuple):
    """Masks over the nodes.

    Attributes:
        wired: Conductors and windings lead from it to a source.
        cut_off: They would if every line were closed, but do not.
        loose: It is cut off, and its conductor touches nothing, not even through a capacitance.
            So nothing decides its voltage to ground.
        anchors: One node of each loose conductor. Grounding it draws no current.
    """

    wired: Bool[np.ndarray, " nodes"]
    cut_off: Bool[np.ndarray, " nodes"]
    loose: Bool[np.ndarray, " nodes"]
    anchors: Bool[np.ndarray, " nodes"]


def find_conductors(data: MultiphaseData, labels: Labels) -> Conductors:
    data, size = jax.tree.map(as_host_array, data), len(labels.nodes)
    with evaluating_on_host():
        connected = np.asarray(data.connected_pins())[data.entry_pin]
        along = np.asarray(data.along_conductor())
    row, column = np.asarray(data.entry_row), np.asarray(data.entry_node)
    has_admittance = np.asarray(data.y_closed) != 0  # for a line, that of its capacitance
    conducts = np.where(np.asarray(data.entry_sign) != 0, along, has_admittance)

    def pieces(entries: Bool[np.ndarray, " entries"]) -> tuple[np.ndarray, np.ndarray]:
        piece = components(size, row[entries], column[entries])
        return piece, np.isin(piece, piece[list(labels.sources)])

    piece, wired = pieces(conducts & connected)
    cut_off = pieces(conducts)[1] & ~wired
    ports = np.asarray(data.port_nodes)
    attached = connected | (np.asarray(data.y_open) != 0)
    touching = np.r_[row[has_admittance & attached], ports[ports < size]]
    loose = cut_off & ~np.isin(piece, piece[touching])
    is_first = np.isin(np.arange(size), np.unique(piece, return_index=True)[1])
    return Conductors(wired, cut_off, loose, loose & is_first)
