"""Places for new inverters."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdist.errors import JaxdistError, listing, unknown
from jaxdist.network.labels import as_list
from jaxdist.network.network import Network
from jaxdist.network.places import dead_nodes, find_nodes, node_buses, port_ends, references
from jaxdist.powerflow.voltage_limits import limited_nodes

Connection = Literal["all-phases", "like-loads"]


class Sites(NamedTuple):
    """Each site has one inverter per phase. On a multiphase feeder those are new ports.

    Attributes:
        net: The network with a port for every inverter.
        names: The sites, as the user named them.
        site: Each inverter's index into `names`.
        port: Each inverter's port in `net`.
        existing_port: A port of the original network between the same nodes, or -1 for none.
        connections: How each site is connected, in words.
    """

    net: Network
    names: tuple[str, ...]
    site: Int[np.ndarray, " inverters"]
    port: Int[np.ndarray, " inverters"]
    existing_port: Int[np.ndarray, " inverters"]
    connections: tuple[str, ...]

    @property
    def share(self) -> Float[np.ndarray, " inverters"]:
        """Each inverter's part of its site."""
        return 1 / np.bincount(self.site)[self.site]

    def spread(
        self, values: Float[np.ndarray, "*batch inverters"]
    ) -> Float[np.ndarray, "*batch ports"]:
        """Values `(..., inverters)` at the ports of `net`."""
        result = np.zeros((*values.shape[:-1], len(self.net.ports)))
        result[..., self.port] = values
        return result


def on_every_phase(connection: Connection) -> bool:
    if connection not in ("all-phases", "like-loads"):
        raise unknown("connection", connection, ["all-phases", "like-loads"])
    return connection == "all-phases"


def loaded_buses(net: Network) -> list[str]:
    """The buses that have both a load and voltage limits, in the order of the nodes."""
    buses, limited = node_buses(net), limited_nodes(net)
    shares = net.device_shares()
    nodes = port_ends(net)[0, np.asarray(shares.port)[np.asarray(shares.p) < 0]]
    return list(dict.fromkeys(buses[node] for node in np.sort(nodes) if limited[node]))


def place_inverters(net: Network, places: Iterable[object], *, every_phase: bool = False) -> Sites:
    """Inverters at buses or nodes. They are connected like the ports already there, if any.

    With `every_phase`, each phase of a site gets one, whatever ports are there.
    """
    names = tuple(map(str, as_list(places)))
    groups = find_nodes(net, names)
    if not names or len({node for group in groups for node in group}) < sum(map(len, groups)):
        raise JaxdistError(f"Name one or more sites, each once; got [{listing(names)}].")
    if not net.is_multiphase:
        ports = np.array(groups)[:, 0]
        return Sites(net, names, np.arange(len(names)), ports, ports, ("three-phase",) * len(names))

    ends, ground, limited = port_ends(net), len(net.nodes), limited_nodes(net)
    port_between = {(int(a), int(b)): port for port, (a, b) in enumerate(ends.T)}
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
    site, existing_port, connections = [], [], []
    for index, (name, nodes) in enumerate(zip(names, groups, strict=True)):
        pairs = [] if every_phase else [pair for node in nodes for pair in by_node.get(node, [])]
        phases = [node for node in nodes if limited[node]]
        if not pairs and (three_wire or (reference[phases] < ground).any()) and len(phases) > 1:
            pairs = list(zip(phases, phases[1:] + phases[: len(phases) > 2], strict=False))
        elif not pairs:
            pairs = [(node, neutral_of.get(buses[node], int(reference[node]))) for node in phases]
        if not pairs:
            raise JaxdistError(f"{name} is a source, a neutral or cut off; it takes no inverter.")
        connections.append(_in_words(net, pairs, limited))
        for number, (a, b) in enumerate(pairs, 1):
            place = net.nodes[a] if b == ground else (net.nodes[a], net.nodes[b])
            label = f"inverter at {name}.{number}"
            while label.lower() in taken:
                label = f"new {label}"
            new_ports[label] = place
            site.append(index)
            existing_port.append(port_between.get((a, b), port_between.get((b, a), -1)))
    existing, added = np.array(existing_port), len(net.ports) + np.arange(len(site))
    if all(port >= 0 and net.ports[port].startswith("inverter at ") for port in existing):
        added = existing  # the network is that of an earlier study
    else:
        net = net.add_ports(new_ports)
    return Sites(net, names, np.array(site), added, existing, tuple(connections))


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
