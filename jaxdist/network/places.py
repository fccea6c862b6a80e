"""Buses, as users name them: their nodes and ports, and their distance from a source."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import ALWAYS, run_on_host, staged
from jaxdist.errors import unknown
from jaxdist.network.labels import Names, as_list
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.network import Network


def node_buses(net: Network) -> Names:
    """The bus of every node."""
    return Names(net.buses[bus] for bus in net.node_bus.tolist())


def port_ends(net: Network) -> Int[np.ndarray, "2 ports"]:
    """The two nodes of every port; the number of nodes stands for the ground."""
    return net.grid.port_ends(net.labels)


def branch_ends(net: Network) -> tuple[np.ndarray, np.ndarray]:
    """The from and to node of every branch, `(2, branches)`, and whether it is closed."""
    return np.asarray(net.edges) % (len(net.nodes) + 1), np.asarray(net.closed)


def nodes_by_bus(net: Network) -> dict[str, list[int]]:
    """The nodes of every bus, by its name in lower case."""
    groups = defaultdict(list)
    for node, bus in enumerate(node_buses(net)):
        groups[bus.lower()].append(node)
    return dict(groups)


def find_nodes(net: Network, places: Iterable[object]) -> list[list[int]]:
    """For each name of a node or a bus, its nodes."""
    buses, found = nodes_by_bus(net), []
    for place in as_list(places):
        node = net.nodes.get(place)
        if node is None and str(place).lower() not in buses:
            raise unknown("bus", place, list(dict.fromkeys([*buses, *net.nodes])))
        found.append(buses[str(place).lower()] if node is None else [node])
    return found


def node_mask(net: Network, places: Iterable[object]) -> Bool[np.ndarray, " nodes"]:
    """Which nodes are among these nodes and buses."""
    return np.isin(np.arange(len(net.nodes)), sum(find_nodes(net, places), []))


def branch_elements(net: Network) -> list[str]:
    """The line or transformer of every branch: a multiphase branch is one conductor."""
    return net.grid.branch_elements(net.labels)


@staged(ALWAYS)
def held_ports(net: Network) -> Bool[Array, " ports"]:
    """The ports of generators that hold their voltage."""
    return net.grid.held_ports(len(net.ports))


def current_limited(net: Network) -> Bool[np.ndarray, " branches"]:
    """The branches whose rating is a current, and not an apparent power."""
    return np.asarray(run_on_host(type(net.grid).current_limited, net.grid))


@staged(ALWAYS)
def default_rated(net: Network) -> Bool[Array, " branches"]:
    """The branches whose rating is only OpenDSS's default, and not from the file."""
    return net.grid.default_rated()


def allowed_power(net: Network, vm: Float[Array, " nodes"]) -> Float[Array, " branches"]:
    """Each rating as apparent power. A limit on the current allows more at a higher voltage."""
    at_start = xp.maximum(
        vm.at[net.grid.branch_ends().nodes[0]].get(mode="fill", fill_value=1), 0.5
    )
    return net.rating * xp.where(net.grid.current_limited(), at_start, 1)


def dead_nodes(net: Network) -> Bool[np.ndarray, " nodes"]:
    """The nodes that no source reaches."""
    return net.grid.dead_nodes(net.labels)


def references(net: Network) -> Int[np.ndarray, " nodes"]:
    """What limits judge each node against: the ground, or its bus's next phase if there is none."""
    grid, size = net.grid, len(net.nodes)
    return np.asarray(grid.reference) if isinstance(grid, MultiphaseGrid) else np.full(size, size)


def node_distances(net: Network) -> tuple[Float[np.ndarray, " nodes"], str]:
    """The distances and their unit: "km" if the file gives lengths, and otherwise "branches"."""
    bus = net.node_bus
    (ends, closed), lengths = branch_ends(net), net.labels.branch_km
    used = closed & (ends < len(bus)).all(axis=0)
    pairs, first = np.unique(np.sort(bus[ends[:, used]], axis=0), axis=1, return_index=True)
    # A weight of zero would count as no branch at all.
    weights = np.ones(len(first)) if lengths is None else lengths[used][first] + 1e-12
    graph = sparse.csr_array((weights, pairs.astype(np.int32)), shape=(bus.max() + 1,) * 2)
    found = dijkstra(graph, directed=False, indices=bus[list(net.labels.sources)], min_only=True)
    return found[bus], "branches" if lengths is None else "km"
