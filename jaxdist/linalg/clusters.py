"""Diakoptics: cutting a sparse matrix into clusters that meet only at a few separator nodes.

See Kron, "Diakoptics: The Piecewise Solution of Large-Scale Systems". With the separators last, the
matrix is block diagonal with a border; `cluster_response` has the equations. This half runs on the
host. A *port* is a pair of nodes, or a node and the ground, at which the matrix is driven and read.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from jaxdist.linalg.elimination import Elimination
from jaxdist.linalg.tree import components, indices

_ONE_CLUSTER_UP_TO = 72  # ports; a dense matrix is quicker than clusters below this
_WIDTH = 24  # the ports in a cluster, on all but the largest matrices
# More clusters are narrower, and need more separators, whose dense block grows as their square.
_MOST_CLUSTERS = 128
# Past this many ports in a cluster, or separators in all, the sparse factors are quicker.
_WIDEST = 160
_MOST_SEPARATORS = 600
# Nodes in one dense block of results. Larger tiles make fewer products, with more padding.
_TILE = 24


class Clusters(eqx.Module):
    """Places are numbered through all clusters, and the number of places stands for none."""

    separators: Int[Array, " separators"]  # nodes
    boundary: Int[Array, "clusters sides"]  # the separators that each touches, by their index
    port_at: Int[Array, "clusters width"]  # the number of ports where a place is empty
    port_place: Int[Array, " ports"]
    port_side: Int[Array, "ends ports"]  # for an end on a separator: its place in `boundary`
    slot_side: Int[Array, " slots"]  # likewise for an entry between a separator and an inner node
    # The inner nodes in tiles of one size, each within a cluster.
    tiles: Int[Array, "tiles height"]
    tile_cluster: Int[Array, " tiles"]
    node_place: Int[Array, " nodes"]  # in the tiles, and then the separators


def find_clusters(plan: Elimination, size: int, port_nodes: np.ndarray) -> Clusters | None:
    """None if no small set of separators cuts the matrix into pieces of few ports.

    `port_nodes` is `(ends, ports)`, with `size` for the ground. The matrix must have an entry
    between the two ends of each port.
    """
    row, column, ports = np.asarray(plan.row), np.asarray(plan.column), port_nodes.shape[1]
    width = ports if ports <= _ONE_CLUSTER_UP_TO else max(_WIDTH, ports // _MOST_CLUSTERS)
    if not 0 < width <= _WIDEST:
        return None
    is_separator = _separators(plan, np.bincount(port_nodes[0], minlength=size), width)
    separators = np.flatnonzero(is_separator)
    if len(separators) > _MOST_SEPARATORS:
        return None
    used = np.unique(np.asarray(plan.entry_slot))  # the fill is zero until the matrix is factored
    inner = used[~is_separator[row[used]] & ~is_separator[column[used]]]
    piece = components(size, row[inner], column[inner])
    crossing = used[is_separator[row[used]] != is_separator[column[used]]]
    outer = np.where(is_separator[row[crossing]], row[crossing], column[crossing])
    crossing_piece = piece[row[crossing] + column[crossing] - outer]

    # A port goes with the piece of an inner end. One with no inner end is a piece of its own.
    on_separator = np.r_[is_separator, False][port_nodes]
    inside = (port_nodes < size) & ~on_separator
    anchor = port_nodes[inside.argmax(axis=0), np.arange(ports)]
    port_piece = np.where(inside.any(axis=0), piece[anchor], size + np.arange(ports))
    touching_piece = np.r_[
        crossing_piece, np.broadcast_to(port_piece, port_nodes.shape)[on_separator]
    ]
    touched = np.r_[outer, port_nodes[on_separator]]
    cluster = _pack(np.bincount(port_piece, minlength=size + ports), touching_piece, touched, width)

    count = cluster.max() + 1
    port_at, port_place = _lay_out(cluster[port_piece], np.arange(ports), count, ports)
    if port_at.shape[1] > _WIDEST:
        return None
    index = np.asarray(np.searchsorted(separators, touched))
    boundary, side = _lay_out(cluster[touching_piece], index, count, len(separators))
    port_side, slot_side = (
        np.full(port_nodes.shape, boundary.size),
        np.full(len(row), boundary.size),
    )
    slot_side[crossing], port_side[on_separator] = side[: len(crossing)], side[len(crossing) :]
    tiling = _tile(np.where(is_separator, -1, cluster[piece]))
    return Clusters(
        *map(indices, (separators, boundary, port_at, port_place, port_side, slot_side, *tiling))
    )


def _separators(plan: Elimination, ports_at: np.ndarray, width: int) -> np.ndarray:
    """Go up the elimination tree, and cut off each subtree before it gathers too many ports.

    A node's neighbours at its elimination are all that its subtree touches.
    """
    size = len(ports_at)
    is_separator, weight = np.zeros(size, bool), ports_at.copy()
    if weight.sum() <= width:
        return is_separator
    neighbour, _, pivot = (np.asarray(operand).tolist() for operand in plan.forward.operands)
    later: dict[int, list[int]] = {}  # in an order of elimination
    for node, other in zip(pivot, neighbour, strict=True):
        later.setdefault(node, []).append(other)
    rank = {node: place for place, node in enumerate(later)}
    children: dict[int, list[int]] = {}
    for node in [*later, *(node for node in range(size) if node not in later)]:
        below = sorted(children.get(node, ()), key=weight.__getitem__)
        weight[node] += weight[below].sum()
        while weight[node] > width and below and not is_separator[node]:
            heaviest = below.pop()
            is_separator[later[heaviest]] = True
        if is_separator[node]:
            # The pieces below may still reach inner nodes further up, and then count there.
            weight[node] = sum(
                weight[child]
                for child in children.get(node, ())
                if not is_separator[later[child]].all()
            )
        if node in later:
            parent = min(later[node], key=lambda other: rank.get(other, size))
            children.setdefault(parent, []).append(node)
    return is_separator


def _pack(ports: np.ndarray, piece: np.ndarray, touched: np.ndarray, width: int) -> np.ndarray:
    """A cluster for each piece: the largest pieces first, each where it fits and adds least."""
    sides: dict[int, set[int]] = {int(each): set() for each in np.flatnonzero(ports)}
    for each, separator in zip(piece.tolist(), touched.tolist(), strict=True):
        sides.setdefault(each, set()).add(separator)
    width = max(width, ports.max())
    most_sides = max(max(map(len, sides.values())), width // 3)
    cluster, filled = np.zeros(len(ports), int), list[int]()
    boundaries: list[set[int]] = []
    for each in sorted(sides, key=lambda each: (-ports[each], -len(sides[each]))):
        fitting = [
            (len(sides[each] - boundary), index)
            for index, boundary in enumerate(boundaries)
            if filled[index] + ports[each] <= width and len(boundary | sides[each]) <= most_sides
        ]
        cluster[each] = index = min(fitting)[1] if fitting else len(filled)
        if not fitting:
            filled.append(0)
            boundaries.append(set())
        filled[index] += ports[each]
        boundaries[index] |= sides[each]
    return cluster


def _tile(cluster: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last three fields of `Clusters`, from each node's cluster; a separator has -1."""
    inner = np.flatnonzero(cluster >= 0)
    inner = inner[np.argsort(cluster[inner], kind="stable")]
    within = np.arange(len(inner)) - np.searchsorted(cluster[inner], cluster[inner])
    starts = within % _TILE == 0
    tiles, places = _lay_out(np.cumsum(starts) - 1, inner, starts.sum(), len(cluster))
    node_place = tiles.size + np.cumsum(cluster < 0) - 1
    node_place[inner] = places
    return tiles, cluster[inner[starts]], node_place


def _lay_out(
    cluster: np.ndarray, item: np.ndarray, clusters: int, none: int
) -> tuple[np.ndarray, np.ndarray]:
    """A table of each cluster's distinct items, padded with `none`, and where each one went."""
    keys, which = np.unique(cluster * (none + 1) + item, return_inverse=True)
    owner = keys // (none + 1)
    within = np.arange(len(keys)) - np.searchsorted(owner, owner)
    table = np.full((clusters, within.max(initial=-1) + 1), none)
    table[owner, within] = keys % (none + 1)
    return table, (owner * table.shape[1] + within)[which]
