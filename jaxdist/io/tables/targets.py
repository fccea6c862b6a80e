"""What a column's name can stand for: a bus, a device, a port, or all the loads."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxdist.errors import JaxdistError, listing
from jaxdist.network.network import Network
from jaxdist.network.places import node_buses, port_ends

_BY_NAME = ("bus", "device", "alias")
_DEVICE = re.compile(r"([a-z_]*[a-z])[ _.]?(\d+)")


class Target(NamedTuple):
    kind: str  # bus, device, port, node or all
    name: str  # as a header should write it
    entries: tuple[int, ...]  # rows of `net.device_shares()`; of a node, its position
    consumes: bool = True  # whether a positive value is consumption
    scaling: float = 1.0  # 0 if it is out of service


ALL_LOADS = Target("all", "all", ())


class Targets:
    """The names of one network. Its `tables` are the devices by kind and index, as "load 3".

    Once it has `meters`, their ids are the only names, beside "all" and the sources.
    """

    def __init__(self, net: Network) -> None:
        self.net, shares = net, net.device_shares()
        self.port, self.is_load = np.asarray(shares.port), np.asarray(shares.is_load)
        self.nominal = _without_residue(np.array([shares.p, shares.q]), self.port)
        self.meters: dict[str, str] | None = None
        self.buses: dict[str, Target] = {}
        self.devices: dict[str, Target] = {}
        self.aliases: dict[str, list[Target]] = defaultdict(list)
        self.tables: dict[str, dict[str, Target]] = defaultdict(dict)
        self.device_of_entry: dict[int, Target] = {}
        devices = net.devices
        for position, device in enumerate(devices):
            entries = tuple(devices.entries(position).tolist())
            target = Target("device", device.name, entries, device.kind == "load", device.scaling)
            name = device.name.lower()
            self.devices[name] = target
            self.device_of_entry |= dict.fromkeys(entries, target)
            if match := re.fullmatch(r"(\w+)\.(.+)" if net.is_multiphase else r"(\w+) (\d+)", name):
                self.tables[match[1]][match[2]] = target
            alias = match[2] if match and net.is_multiphase else " ".join(device.alias.split())
            if alias:
                self.aliases[alias.lower()].append(target)
        self._add_buses()

    def _add_buses(self) -> None:
        net, members = self.net, defaultdict(list)
        if net.is_multiphase:
            buses = node_buses(net)
            for port, (name, node) in enumerate(zip(net.ports, port_ends(net)[0], strict=True)):
                target = Target("port", name, (port,), bool(self.is_load[port]))
                self.devices.setdefault(name.lower(), target)
                if self.is_load[port]:
                    members[buses[node]].append(port)
        else:
            for entry, port in enumerate(self.port.tolist()):
                members[net.ports[port]].append(entry)
        for bus, entries in members.items():
            self.buses[bus.lower()] = Target("bus", f"bus {bus}", tuple(entries))

    def check_scope(self, scope: str) -> None:
        if scope not in (*_BY_NAME, *self.tables):
            raise JaxdistError(
                f"the columns cannot stand for {scope!r}, of which the network has none. Choose "
                f"from {listing([*_BY_NAME, *self.tables], 20)}."
            )

    def find(self, name: str, scope: str | None) -> list[Target]:
        """Everything that a name can mean. `scope` is what the caller says the columns are."""
        name = name.lower()
        place = name if self.meters is None or name == "all" else self.meters.get(name)
        if found := self._find(place.lower(), scope) if place else []:
            return found
        # A meter's phases are its device's ports in turn.
        if self.net.is_multiphase and (phase := re.fullmatch(r"(.+)[ _]l([123])", name)):
            devices = self.find(phase[1], scope or "device")
            return [
                Target("port", self.net.ports[port], (port,), device.consumes)
                for device in devices
                for port in device.entries[int(phase[2]) - 1 :][:1]
            ]
        return []

    def _find(self, name: str, scope: str | None) -> list[Target]:
        if not self.net.is_multiphase and name not in self.buses and name not in self.aliases:
            name = re.sub(r"^(\d+)\.0$", r"\1", name)  # an index that was saved as a float
        indexed = _DEVICE.fullmatch(name)
        bus = self.buses.get(name) or self.buses.get(re.sub(r"^(bus|node)[ _]?", "", name))
        device = self.devices.get(name) or (
            indexed and self.devices.get(" ".join(indexed.groups()))
        )
        aliased = self.aliases.get(name, [])
        if scope == "bus" or (bus and scope is None and name.startswith("bus ")):
            found = [bus]
        elif scope == "alias":
            found = [*aliased]
        elif scope == "device" or (device and scope is None and self.net.is_multiphase):
            found = [device] if device else [*aliased]
        elif scope is None:
            found = [bus, device or None, *aliased]
        elif name in (table := self.tables.get(scope, {})):
            found = [table[name]]
        else:
            named = [device or None, *aliased]
            found = [each for each in named if each and _table_of(each) == scope]
        distinct: dict[tuple[int, ...], Target] = {}
        for target in filter(None, found):
            distinct.setdefault(target.entries, target)
        return list(distinct.values()) or [ALL_LOADS] * (name == "all")

    def find_voltage(self, name: str, scope: str | None, of_meter: bool) -> list[Target]:
        """A node, or the port that a meter is across. It has no entries if there are several."""
        place = (self.meters or {}).get(name.lower())
        nodes = self.find_node(place or name)
        at_source = bool(nodes) and set(nodes[0].entries) <= set(self.net.labels.sources)
        if self.meters is not None and place is None and not at_source:
            nodes = []
        if nodes and ((at_source and scope not in self.tables) or not (of_meter or place)):
            return nodes
        found = [x for x in self.find(name, scope) if x.kind != "all"]
        if self.net.is_multiphase:
            ports = [Target("port", x.name, x.entries * (len(x.entries) == 1)) for x in found]
            return ports or nodes
        buses = dict.fromkeys(int(self.port[x.entries[0]]) for x in found)
        return [Target("node", self.net.nodes[bus], (bus,)) for bus in buses][:1] or nodes

    def find_node(self, name: str) -> list[Target]:
        nodes = self.net.nodes
        node = nodes.get(name)
        node = nodes.get(re.sub(r"(?i)^(bus|node)[ _]?", "", name)) if node is None else node
        if node is not None:
            return [Target("node", nodes[node], (node,))]
        # A source's bus stands for its three phases.
        phases = (nodes.get(f"{name}.{phase}") for phase in "123")
        own = tuple(node for node in phases if node in self.net.labels.sources)
        return [Target("node", name, own)] if own else []  # type: ignore[arg-type]

    def names(self, scope: str | None) -> list[str]:
        """Those that `find` knows, for suggestions."""
        by_scope: dict[str, Iterable[str]] = {
            "bus": self.buses,
            "device": self.devices,
            "alias": self.aliases,
        }
        if scope is None:
            return [*self.buses, *self.devices, *self.aliases]
        return list(by_scope[scope] if scope in by_scope else self.tables.get(scope, {}))

    def power_mw(self, target: Target) -> float:
        """The size of the loads and generators behind a name, as the network has them."""
        if target.kind == "node":
            return 0.0
        return float(np.abs(self.nominal[0, list(target.entries)]).sum()) * self.net.base_mva


def _table_of(device: Target) -> str:
    return re.split("[ .]", device.name.lower())[0]


def _without_residue(powers: np.ndarray, port: np.ndarray) -> np.ndarray:
    """A bus's first device is a difference, and its rounding error must not give a power factor."""
    sizes = np.array([np.bincount(port, np.abs(part)) for part in powers])[:, port]
    noise = 16 * np.finfo(powers.dtype).eps * sizes
    return np.where(np.abs(powers) <= noise, 0.0, powers.astype(float))
