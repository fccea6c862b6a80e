"""A radial multiphase grid as a tree of blocks of nodes."""

import numpy as np

from jaxdist.errors import listing
from jaxdist.kernels.block_tree import BusTree
from jaxdist.kernels.tree import build_tree, components, indices, search
from jaxdist.network.labels import Labels
from jaxdist.network.multiphase_data import MultiphaseData

_WIDEST_BLOCK = 12


def find_bus_tree(
    data: MultiphaseData, active: np.ndarray, labels: Labels
) -> tuple[BusTree | None, str]:
    """The tree that the `active` entries form, or None and the reason why they form none."""
    row, column = np.asarray(data.entry_row)[active], np.asarray(data.entry_node)[active]
    element = np.asarray(data.pin_element)[data.entry_pin][active]
    block = np.asarray(data.node_bus)
    island = components(len(block), row, column)
    feeds = np.unique(np.c_[island, block][list(labels.sources)], axis=0)[:, 0]
    if len(np.unique(feeds)) < len(feeds):
        return None, "a path between two sources"
    while True:
        count = block.max() + 1
        first, second = block[row], block[column]
        island = components(count, first, second)
        roots = np.unique(block[list(labels.sources)])
        unfed = np.setdiff1d(island, island[roots])
        roots = np.r_[roots, np.unique(island, return_index=True)[1][unfed]].astype(int)
        order, parent = search(count, first, second, roots)
        across = (first != second) & (parent[first] != second) & (parent[second] != first)
        if not across.any():
            break
        merged = components(count, first[across], second[across])[block]
        if np.bincount(merged).max() > _WIDEST_BLOCK or _conductors_loop(data, element[across]):
            closing = [labels.elements[index] for index in np.unique(element[across])]
            return None, f"a loop through {listing(closing)}"
        block = merged

    tree = build_tree(order, parent)
    position = np.asarray(tree.position)[block]
    phase = [int(label.rpartition(".")[2]) for label in labels.nodes]
    by_block = np.lexsort(np.array([phase, data.node_bus, position]))
    place = np.empty(len(block), int)
    place[by_block] = np.arange(len(block)) - np.searchsorted(*[position[by_block]] * 2)
    width = place.max() + 1
    node = np.full((count, width), len(block))
    node[position, place] = np.arange(len(block))
    return BusTree(tree, indices(position * width + place), indices(node)), ""


def _conductors_loop(data: MultiphaseData, suspects: np.ndarray) -> bool:
    """Whether a conductor of a suspect element lies on a loop.

    Buses can form a ring while no phase does, as when each regulator of a bank has its own bus.
    """
    size = len(data.node_bus)
    pins = np.flatnonzero(np.asarray(data.closed)[data.pin_element] & (data.pin_node < size))
    node, branch = np.asarray(data.pin_node)[pins], np.asarray(data.pin_branch)[pins]
    terminal, owner = np.asarray(data.pin_terminal)[pins], np.asarray(data.pin_element)[pins]
    start = np.full(branch.max() + 1, size)
    start[branch[terminal == 0]] = node[terminal == 0]
    wire = (terminal > 0) & (start[branch] < size)
    first, second, suspect = start[branch][wire], node[wire], np.isin(owner[wire], suspects)
    group = components(size, first[~suspect], second[~suspect])
    links = np.unique(np.sort(np.c_[first[suspect], second[suspect]], axis=1), axis=0)
    joined = components(group.max() + 1, group[links[:, 0]], group[links[:, 1]])
    return bool(group.max() - joined.max() < len(links))
