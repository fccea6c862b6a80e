"""Where each bus is drawn, and how far it is from the source."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.transforms import Bbox

from jaxdist.linalg.tree import components, search
from jaxdist.network.network import Network
from jaxdist.network.places import branch_ends, node_buses
from jaxdist.plot.axes import literal

_MOST_LABELS = 60
_LABEL_SPOTS = [
    (x * far, y * far)
    for far in (1, 2.2)
    for x, y in ((5, 5), (5, -5), (-5, 5), (-5, -5), (0, 7), (0, -7))
]


class BusGraph(NamedTuple):
    """The buses as a tree from the sources. The number of buses stands for a root's parent."""

    names: np.ndarray
    of_node: Int[np.ndarray, " nodes"]
    sources: Int[np.ndarray, " sources"]
    links: Int[np.ndarray, "2 links"]  # closed branches
    order: Int[np.ndarray, " buses"]
    parent: Int[np.ndarray, " buses"]


def buses_of(net: Network) -> BusGraph:
    names, bus = np.unique(node_buses(net), return_inverse=True)
    sources, (ends, closed) = np.unique(bus[list(net.labels.sources)]), branch_ends(net)
    wired = (ends < len(bus)).all(axis=0)
    links, every = bus[ends[:, closed & wired]], bus[ends[:, wired]]
    order, parent = search(len(names), links[0], links[1], sources)
    if len(order) < len(names):  # a dead section is drawn where it would hang
        island = components(len(names), links[0], links[1])
        ties = every[:, island[every[0]] != island[every[1]]]
        first = np.unique(np.sort(island[ties], axis=0), axis=1, return_index=True)[1]
        drawn = np.c_[links, ties[:, first]]
        order, parent = search(len(names), drawn[0], drawn[1], sources)
    return BusGraph(names, bus, sources, links, order, parent)


def positions(net: Network, buses: BusGraph) -> Float[np.ndarray, "buses 2"]:
    """The file's coordinates, or else a tree that grows to the right."""
    size, order, parent = len(buses.names), buses.order, buses.parent
    place = np.full((size + 1, 2), np.nan)
    if net.labels.coordinates is not None:
        place[buses.of_node] = net.labels.coordinates
        # A bus with no coordinates sits on the one above it, or failing that below.
        for near, far in ((order, parent[order]), (parent[order][::-1], order[::-1])):
            for own, other in zip(near, far, strict=True):
                place[own] = place[other] if np.isnan(place[own, 0]) and own < size else place[own]
        return _apart(place[:size], order) if size <= 300 else place[:size]
    leaves = np.zeros(size + 1)
    for node in order[::-1]:
        leaves[node] = leaves[node] or 1
        leaves[parent[node]] += leaves[node]
    place[size], taken = (-1, 0), np.zeros(size + 1)
    for node in order:
        place[node] = place[parent[node]] + (1, -taken[parent[node]])
        taken[parent[node]] += leaves[node]
    return place[:size]


def _apart(place: Float[np.ndarray, "buses 2"], order: np.ndarray) -> Float[np.ndarray, "buses 2"]:
    """Move each bus that would hide an earlier one, as at a regulator, to a free spot beside it."""
    extent = np.nanmax(place, axis=0) - np.nanmin(place, axis=0)
    gap = np.where(extent > 0, extent, 1) * [0.022, 0.034] * min(1, (60 / len(place)) ** 0.5)
    turns = np.arange(40)
    spiral = np.sqrt(turns)[:, None] * np.c_[np.cos(2.4 * turns), np.sin(2.4 * turns)]
    for count, bus in enumerate(order[1:], 1):
        spots = place[bus] + 1.05 * gap * spiral
        distance = np.linalg.norm((spots[:, None] - place[order[:count]]) / gap, axis=-1)
        place[bus] = spots[np.argmax(~(distance < 1).any(axis=1))]
    return place


def dot_size(buses: BusGraph) -> float:
    return float(np.clip(4000 / len(buses.names), 4, 60))


def draw_wires(axes: Axes, buses: BusGraph, place: np.ndarray) -> None:
    wires = LineCollection(list(place[buses.links.T]), colors="0.6", linewidths=0.8, zorder=1)
    axes.add_collection(wires)
    size = dot_size(buses) ** 0.5 + 4
    axes.plot(*place[buses.sources].T, "ks", mfc="none", ms=max(size, 9), label="source")
    axes.margins(0.06)
    axes.set_axis_off()


def label_buses(axes: Axes, buses: BusGraph, place: np.ndarray) -> None:
    """Name each bus of a small feeder on a side where it hides nothing. Call this last."""
    if len(buses.names) > _MOST_LABELS:
        return
    axes.figure.canvas.draw()
    radius = (dot_size(buses) ** 0.5 / 2) * axes.figure.dpi / 72
    drawn = ~np.isnan(place[:, 0])
    taken = [Bbox([at - radius, at + radius]) for at in axes.transData.transform(place[drawn])]
    for name, at in zip(buses.names[drawn], place[drawn], strict=True):
        for x, y in _LABEL_SPOTS:
            label = axes.annotate(
                literal(name),
                at,
                xytext=(x, y),
                textcoords="offset points",
                fontsize=7,
                ha=("right", "center", "left")[int(np.sign(x)) + 1],
                va="bottom" if y > 0 else "top",
                in_layout=False,
            )
            if not (box := label.get_window_extent()).count_overlaps(taken):
                taken.append(box)
                break
            label.remove()
