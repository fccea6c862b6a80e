"""What is estimated: a factor for each stretch of line, and a connection for each customer."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdist.linalg.tree import components
from jaxdist.network.network import Network
from jaxdist.network.places import branch_elements, branch_ends, dead_nodes, node_buses, port_ends

_PHASES = ("1", "2", "3")


class Customer(NamedTuple):
    """One-phase ports that move together, such as a house and its PV."""

    ports: tuple[int, ...]
    connections: tuple[tuple[int, int], ...]  # pairs of nodes; the file's comes first


class Meters(NamedTuple):
    """Each reads across a port, or from a node to the ground."""

    names: list[str]
    port: Int[np.ndarray, " meters"]  # -1 for a node's
    node: Int[np.ndarray, " meters"]
    vm: Float[np.ndarray, "steps meters"]


def find_meters(net: Network, vm: np.ndarray, port_vm: np.ndarray | None) -> Meters:
    """A node's reading is its only load's meter, unless that bus has a meter with no load."""
    (start, end), read = port_ends(net), np.isfinite(vm).any(axis=0) & ~dead_nodes(net)
    found: list[tuple[str, int, int, np.ndarray]] = []
    if port_vm is not None:
        for port in np.flatnonzero(
            np.isfinite(port_vm).any(axis=0) & ~dead_nodes(net)[start]
        ).tolist():
            found.append((net.ports[port], port, start[port], port_vm[:, port]))
            read[start[port]] &= end[port] < len(read)  # the node has the same readings
    buses, is_load = node_buses(net), np.asarray(net.device_shares().is_load)
    grounded = defaultdict(list)
    for port in (
        np.flatnonzero(end == len(read)).tolist() if net.is_multiphase and port_vm is None else ()
    ):
        grounded[start[port]].append(port)
    monitored = {buses[node] for node in np.flatnonzero(read) if node not in grounded}
    for node in np.flatnonzero(read).tolist():
        own = [port for port in grounded[node] if is_load[port]] or grounded[node]
        port = own[0] if len(own) == 1 and buses[node] not in monitored else -1
        found.append((net.nodes[node] if port < 0 else net.ports[port], port, node, vm[:, node]))
    names, ports, nodes, readings = zip(*found, strict=True) if found else ((), (), (), ())
    table = np.reshape(readings, (len(found), len(vm))).T
    return Meters(list(names), np.array(ports, int), np.array(nodes, int), table)


def find_customers(net: Network, metered: set[int]) -> list[Customer]:
    """Those whose bus has other phases. A generator with no meter follows its node's only load."""
    if not net.is_multiphase:
        return []
    ends, buses, ground = port_ends(net), node_buses(net), len(net.nodes)
    phases = defaultdict(list)
    for node in np.flatnonzero(~dead_nodes(net)):
        if net.nodes[node].rpartition(".")[2] in _PHASES:
            phases[buses[node]].append(int(node))
    device, is_load = net.labels.loads[1], np.asarray(net.device_shares().is_load)
    at_connection = defaultdict(list)
    for port in np.flatnonzero(np.bincount(device)[device] == 1).tolist():
        at_connection[tuple(ends[:, port].tolist())].append(port)
    controlled, customers = _controlled_ports(net), []
    for (start, end), ports in at_connection.items():
        own = phases[buses[start]] if start < ground else []
        if start not in own:
            continue
        others = [(node, end) for node in own if node != start]
        if end in own:
            pairs = zip(own, own[1:] + own[:1], strict=True)
            others = [pair for pair in pairs if set(pair) != {start, end}]
        loads = [port for port in ports if is_load[port]]
        following = [x for x in ports if len(loads) == 1 and not (is_load[x] or x in metered)]
        for port in ports:
            group = (port, *following) if port in loads else (port,)
            if others and port not in following and not controlled.intersection(group):
                customers.append(Customer(group, ((start, end), *others)))
    return sorted(customers)


def _controlled_ports(net: Network) -> set[int]:
    """A control senses its own nodes, so its port cannot be moved alone."""
    controls = net.control_settings
    groups = () if controls is None else (controls.inverters, controls.generators)
    return {
        int(port)
        for group in groups
        if group is not None
        for port in np.asarray(group.ports)[np.asarray(group.share) != 0]
    }


def phase_name(net: Network, connection: tuple[int, int]) -> str:
    """Such as "2", or "2-3" between two phases."""
    parts = (net.nodes[node].rpartition(".")[2] for node in connection if node < len(net.nodes))
    return "-".join(part for part in parts if part in _PHASES)


def conductors_of_lines(net: Network) -> list[list[int]]:
    """The branches of each of `net.lines`."""
    if not net.is_multiphase:
        return [[branch] for branch in range(len(net.branches))]
    branches = defaultdict(list)
    for branch, element in enumerate(branch_elements(net)):
        branches[element].append(branch)
    return [branches[line] for line in net.lines]


def find_stretches(net: Network, in_use: Bool[np.ndarray, " nodes"]) -> Int[np.ndarray, " lines"]:
    """Number the lines, alike for those in series with no customer or meter between them.

    A line gets -1 if it is open, leads to nothing in use, or is a balanced network's transformer.
    """
    bus = np.unique(node_buses(net), return_inverse=True)[1]
    (ends, closed), base_kv = branch_ends(net), np.append(np.asarray(net.base_kv), 0)
    joins, other = {}, closed.copy()
    for line, branches in enumerate(conductors_of_lines(net)):
        for branch in [b for b in branches if closed[b] and ends[:, b].max() < len(bus)][:1]:
            is_transformer = net.lines[line] in net.labels.tap_changers or not np.isclose(
                *base_kv[ends[:, branch]]
            )
            if net.is_multiphase or not is_transformer:
                joins[line], other[branches] = bus[ends[:, branch]], False
    kept = {*bus[in_use], *bus[list(net.labels.sources)]}
    kept |= {bus[node] for node in ends[:, other].ravel() if node < len(bus)}
    lines_at: dict[int, set[int]] = defaultdict(set)
    for line, pair in joins.items():
        for end in pair:
            lines_at[end].add(line)
    leaves = [end for end in lines_at if end not in kept]
    while leaves:
        if (leaf := leaves.pop()) not in kept and len(lines_at[leaf]) == 1:
            line = min(lines_at[leaf])
            for end in joins.pop(line):
                lines_at[end].discard(line)
                leaves.append(end)
    series = [
        sorted(lines) for end, lines in lines_at.items() if len(lines) == 2 and end not in kept
    ]
    stretch = components(len(net.lines), *np.array(series, int).reshape(-1, 2).T)
    numbers = {name: k for k, name in enumerate(Counter(stretch[sorted(joins)]))}
    return np.array([numbers[x] if k in joins else -1 for k, x in enumerate(stretch)], int)
