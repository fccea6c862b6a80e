"""Buses, as users name them, in terms of nodes and ports."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from jaxdist.errors import unknown
from jaxdist.network.labels import Names, as_list, names
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.network import Network


def node_buses(net: Network) -> Names:
    """The bus of every node."""
    return names(node.rpartition(".")[0] for node in net.nodes) if net.is_multiphase else net.nodes


def port_ends(net: Network) -> np.ndarray:
    """The two nodes of every port, `(2, ports)`; the number of nodes stands for the ground."""
    if isinstance(net.grid, MultiphaseGrid):
        return np.asarray(net.grid.data.port_nodes)
    return np.array([np.arange(len(net.nodes)), np.full(len(net.nodes), len(net.nodes))])


def branch_ends(net: Network) -> tuple[np.ndarray, np.ndarray]:
    """The from and to node of every branch, `(2, branches)`, and whether it is closed."""
    if not isinstance(net.grid, MultiphaseGrid):
        data = net.grid.data
        return np.array([data.from_node, data.to_node]), np.asarray(data.closed)
    pins, count = net.grid.data, len(net.branches)
    terminal, branch = np.asarray(pins.pin_terminal), np.asarray(pins.pin_branch)
    ends, closed = np.full((2, count + 1), len(net.nodes)), np.zeros(count + 1, bool)
    np.minimum.at(ends, (np.minimum(terminal, 1), branch), np.asarray(pins.pin_node))
    closed[branch] = np.asarray(pins.closed)[pins.pin_element]
    return ends[:, :count], closed[:count]


def nodes_by_bus(net: Network) -> dict[str, list[int]]:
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


def node_mask(net: Network, places: Iterable[object]) -> np.ndarray:
    return np.isin(np.arange(len(net.nodes)), sum(find_nodes(net, places), []))


def branch_elements(net: Network) -> list[str]:
    """The line or transformer of every branch: a multiphase branch is one conductor."""
    return [name.rpartition(".")[0] if net.is_multiphase else name for name in net.branches]
