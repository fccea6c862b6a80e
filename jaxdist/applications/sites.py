"""Places for new inverters."""

import dataclasses
from collections.abc import Iterable
from typing import Literal

import numpy as np
from jaxtyping import Float

from jaxdist.applications.resources import Resources
from jaxdist.errors import JaxdistError, listing, unknown
from jaxdist.network.labels import as_list
from jaxdist.network.network import Network
from jaxdist.network.places import (
    dead_nodes,
    find_nodes,
    held_ports,
    node_buses,
    port_ends,
    references,
)
from jaxdist.powerflow.voltage_limits import limited_nodes

Connection = Literal["all-phases", "like-loads"]


def loaded_buses(net: Network) -> list[str]:
    """The buses that have both a load and voltage limits, in the order of the nodes."""
    buses, limited = node_buses(net), limited_nodes(net)
    shares = net.device_shares()
    nodes = port_ends(net)[0, np.asarray(shares.port)[np.asarray(shares.p) < 0]]
    return list(dict.fromkeys(buses[node] for node in np.sort(nodes) if limited[node]))


def exporting_devices(net: Network, p: Float[np.ndarray, " ports"]) -> dict[str, list[str]]:
    """The ports of each device that generates, unless it holds a voltage or is at a source."""
    devices, device_of_port = net.labels.loads
    free = ~np.asarray(held_ports(net)) & ~np.isin(port_ends(net)[0], net.labels.sources)
    return {
        devices[index]: [net.ports[port] for port in np.flatnonzero(device_of_port == index)]
        for index in np.unique(device_of_port[free & (p > 0)])
    }


def place_inverters(
    net: Network, places: Iterable[object], connection: Connection
) -> tuple[Network, Resources]:
    """Inverters at buses or nodes, and the network with their ports, new ones if it is multiphase.

    With "like-loads", they are connected like the ports already there, if any.
    """
    if connection not in ("all-phases", "like-loads"):
        raise unknown("connection", connection, ["all-phases", "like-loads"])
    names, every_phase = tuple(map(str, as_list(places))), connection == "all-phases"
    groups = find_nodes(net, names)
    if not names or len({node for group in groups for node in group}) < sum(map(len, groups)):
        raise JaxdistError(f"Name one or more sites, each once; got [{listing(names)}].")
    if not net.is_multiphase:
        ports = [group[:1] for group in groups]
        return net, Resources.on_ports(ports, names, ("three-phase",) * len(names))

    ends, ground, limited = port_ends(net), len(net.nodes), limited_nodes(net)
    port_between = _ports_by_ends(net)
    by_node: dict[int, list[tuple[int, int]]] = {}
    for pair in port_between:
        by_node.setdefault(pair[0], []).append(pair)
    # A feeder whose loads all lie between phases has no ground to inject against.
    three_wire = len(port_between) > 0 and np.r_[limited, False][ends[1]].all()
    reference, dead = references(net), dead_nodes(net)
    buses, is_neutral = node_buses(net), net.labels.scored & ~limited & ~dead
    neutral_of = {buses[node]: node for node in np.flatnonzero(is_neutral).tolist()}
    taken = {port.lower() for port in net.ports}
    new_ports: dict[str, str | tuple[str, str]] = {}
    sizes, existing, connections = [], [], []
    for name, nodes in zip(names, groups, strict=True):
        pairs = [] if every_phase else [pair for node in nodes for pair in by_node.get(node, [])]
        phases = [node for node in nodes if limited[node]]
        if not pairs and (three_wire or (reference[phases] < ground).any()) and len(phases) > 1:
            pairs = list(zip(phases, phases[1:] + phases[: len(phases) > 2], strict=False))
        elif not pairs:
            pairs = [(node, neutral_of.get(buses[node], int(reference[node]))) for node in phases]
        if not pairs:
            raise JaxdistError(f"{name} is a source, a neutral or cut off; it takes no inverter.")
        connections.append(_in_words(net, pairs, limited))
        sizes.append(len(pairs))
        for number, (a, b) in enumerate(pairs, 1):
            place = net.nodes[a] if b == ground else (net.nodes[a], net.nodes[b])
            label = f"inverter at {name}.{number}"
            while label.lower() in taken:
                label = f"new {label}"
            new_ports[label] = place
            existing.append(port_between.get((a, b), port_between.get((b, a), -1)))
    added = len(net.ports) + np.arange(len(existing))
    if all(port >= 0 and net.ports[port].startswith("inverter at ") for port in existing):
        added = np.array(existing)  # the network is that of an earlier study
    else:
        net = net.add_ports(new_ports)
    return net, Resources.on_ports(
        np.split(added, np.cumsum(sizes)[:-1]), names, tuple(connections)
    )


def with_new_ports(values: np.ndarray, net: Network) -> Float[np.ndarray, "*batch ports"]:
    """Injections from before `net` got the inverters' ports, with zeros at those."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, len(net.ports) - values.shape[-1])])


def on_own_ports(original: Network, net: Network, inverters: Resources) -> Resources:
    """Inverters of `net`, moved to the ports of `original` between the same nodes; -1 for none."""
    if not net.is_multiphase:
        return inverters
    own, ends = _ports_by_ends(original), port_ends(net).T.tolist()
    same = np.array([own.get((a, b), own.get((b, a), -1)) for a, b in ends])
    return dataclasses.replace(inverters, ports=same[inverters.ports])


def _ports_by_ends(net: Network) -> dict[tuple[int, int], int]:
    return {(a, b): port for port, (a, b) in enumerate(port_ends(net).T.tolist())}


def _in_words(net: Network, pairs: list[tuple[int, int]], limited: np.ndarray) -> str:
    def phase(node: int) -> str:
        return net.nodes[node].rpartition(".")[2]

    between = [end < len(limited) and bool(limited[end]) for _, end in pairs]
    if len(pairs) == 3 and len(set(between)) == 1:
        return "three-phase delta" if between[0] else "three-phase wye"
    parts = [
        f"{phase(a)}-{phase(b)}" if both else phase(a)
        for (a, b), both in zip(pairs, between, strict=True)
    ]
    return f"phase{'s' * (len(parts) > 1 or between[0])} {', '.join(parts)}"
