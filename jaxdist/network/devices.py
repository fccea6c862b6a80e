"""The loads and generators behind a network's injections.

A balanced bus is one port, whatever it feeds. Its first device is the rest of its injection once
any further ones are taken off, so the devices always add up to `net.p` and `net.q`.
"""

import functools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast, overload

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import is_concrete
from jaxdist.errors import JaxdistError, listing, unknown
from jaxdist.linalg.tree import host_array, indices
from jaxdist.network.labels import DeviceLabels, Labels, Names, as_list, names

if TYPE_CHECKING:
    import pandas

KINDS = ("load", "generator")


@dataclass(frozen=True)
class Device:
    """A load or a generator.

    Attributes:
        name: How the file addresses it, such as "load 3", "sgen 0" or "load.671".
        kind: "load" or "generator". Storage counts as a generator.
        ports: The ports that it injects at: its bus, or each of its phases.
        p, q: Its own injection over all its ports, per unit and generation positive.
        alias: The name that the file gives it beside its index; empty if there is none.
        scaling: The file's factor on its power, which `p` and `q` include; 0 if it is out of
            service.
    """

    name: str
    kind: str
    ports: tuple[str, ...]
    p: float
    q: float = 0.0
    alias: str = ""
    scaling: float = 1.0


class FurtherDevices(eqx.Module):
    """The devices of a balanced network that share a bus with an earlier one."""

    port: Int[Array, " further"]
    p: Float[Array, " further"]
    q: Float[Array, " further"]

    def following(self, old: tuple[Array, Array], new: tuple[Array, Array]) -> "FurtherDevices":
        """After the ports' p and q are replaced.

        They scale with their port if all its devices have one sign, or if the whole network was
        scaled. Otherwise they stay, since a load and a generator that nearly cancel would have to
        grow enormously for a small change.
        """

        def followed(own: Array, before: Array, after: Array) -> Array:
            further_size = xp.zeros_like(before).at[self.port].add(xp.abs(own))
            first = before.at[self.port].add(-own)
            one_sign = xp.abs(first) + further_size <= 1.001 * xp.abs(before)
            common = before @ after / xp.where(before.any(), before @ before, 1)
            scaled = xp.allclose(after, common * before, rtol=1e-5, atol=0) & before.any()
            ratio = xp.where(one_sign, after / xp.where(before == 0, 1, before), 1)
            return own * xp.where(scaled, common, ratio[self.port])

        return FurtherDevices(
            self.port, followed(self.p, old[0], new[0]), followed(self.q, old[1], new[1])
        )


class DeviceShares(NamedTuple):
    """What each device injects at each of its ports. The first entries are the ports, in order.

    A *slot* is a device, or the place of one at a balanced bus that has none. The slots of further
    devices come after the `first_slots`.
    """

    slot: Int[np.ndarray, " entries"]
    port: Int[Array, " entries"]
    p: Float[Array, " entries"]
    q: Float[Array, " entries"]
    is_load: Bool[Array, " entries"]
    first_slots: int

    @property
    def slots(self) -> int:
        return int(self.slot.max(initial=-1)) + 1


def device_shares(
    labels: Labels, p: Array, q: Array, further: FurtherDevices | None
) -> DeviceShares:
    """It is JAX code, so that a traced network can have scenarios."""
    owners, slot = labels.loads
    port, kinds = host_array(np.arange(len(slot))), _kinds(labels)
    if further is not None:
        p, q = (
            xp.concatenate([total.at[further.port].add(-own), own])
            for total, own in ((p, further.p), (q, further.q))
        )
        port = xp.concatenate([port, further.port])
        slot = np.r_[slot, len(owners) + np.arange(len(further.port))]
    kind = np.array(kinds, str)[slot]
    # A bus whose file lists no device is a load unless it generates.
    is_load = _is_load(kind == "load", kind == "", p)
    return DeviceShares(slot, port, p, q, is_load, len(owners))


def _is_load(listed: np.ndarray, unlisted: np.ndarray, p: Array) -> Array:
    sign = np.asarray(p) if is_concrete(p) else p  # on the host, this needs no compilation
    return cast(Array, (sign <= 0) & unlisted | listed)


def _kinds(labels: Labels) -> Sequence[str]:
    if labels.devices is not None:
        return labels.devices.kinds
    if labels.is_balanced:
        return [""] * len(labels.ports)
    return [KINDS[not name.startswith("load.")] for name in labels.loads[0]]


class Devices(Sequence[Device]):
    """A network's loads and generators. Index it by position, by `name` or by `alias`."""

    def __init__(self, labels: Labels, shares: DeviceShares) -> None:
        port, p, q, is_load = (
            np.asarray(x) for x in (shares.port, shares.p, shares.q, shares.is_load)
        )
        order = np.argsort(shares.slot, kind="stable")
        groups = (
            np.split(order, np.flatnonzero(np.diff(shares.slot[order])) + 1) if len(order) else []
        )
        self._base_mva = labels.base_mva
        self._devices: list[Device] = []
        self._entries: list[np.ndarray] = []
        for slot, entries in enumerate(groups):
            kind, ports = (
                KINDS[not is_load[entries[0]]],
                tuple(labels.ports[i] for i in port[entries]),
            )
            name, alias, scaling = "", "", 1.0
            if labels.devices is not None:
                name, alias = labels.devices.names[slot], labels.devices.aliases[slot]
                scaling = labels.devices.scalings[slot] if labels.devices.scalings else 1.0
            elif not labels.is_balanced:
                name = labels.loads[0][slot]
            if name or p[entries].any() or q[entries].any():
                name = name or f"{kind} at {ports[0]}"
                own = float(p[entries].sum()), float(q[entries].sum())
                self._devices.append(Device(name, kind, ports, *own, alias, scaling))
                self._entries.append(entries)
        self._names = names(device.name for device in self._devices)

    @overload
    def __getitem__(self, key: int | str) -> Device: ...
    @overload
    def __getitem__(self, key: slice) -> Sequence[Device]: ...
    def __getitem__(self, key: int | str | slice) -> Device | Sequence[Device]:
        return self._devices[self.position(key) if isinstance(key, str) else key]

    def __len__(self) -> int:
        return len(self._devices)

    def __contains__(self, item: object) -> bool:
        return bool(self.matches(item)) if isinstance(item, str) else item in self._devices

    def matches(self, name: str) -> list[int]:
        """The positions of the device of this name, or else of all that have it as their alias."""
        position = self._names.get(name)
        return [position] if position is not None else self._by_alias.get(name.lower(), [])

    def position(self, name: str) -> int:
        found = self.matches(name)
        if not found:
            raise unknown("device", name, [*self._names, *self._by_alias])
        if len(found) > 1:
            raise JaxdistError(
                f"{name!r} names {listing(self._names[i] for i in found)}; choose one."
            )
        return found[0]

    def entries(self, position: int) -> np.ndarray:
        """A device's rows in the network's `DeviceShares`."""
        return self._entries[position]

    def to_pandas(self) -> "pandas.DataFrame":
        """Tabulate the devices.

        Returns:
            A row for each, with its `kind`, `ports` and `alias`, and its `kw` and `kvar` with
            generation positive.
        """
        import pandas

        kilo = 1e3 * self._base_mva
        rows = [(d.kind, d.ports, d.alias, kilo * d.p, kilo * d.q) for d in self._devices]
        index = pandas.Index(self._names, name="device")
        return pandas.DataFrame(rows, index, ["kind", "ports", "alias", "kw", "kvar"])

    @functools.cached_property
    def _by_alias(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for position, device in enumerate(self._devices):
            if device.alias:
                found.setdefault(device.alias.lower(), []).append(position)
        return found

    def __repr__(self) -> str:
        loads = sum(device.kind == "load" for device in self._devices)
        return f"Devices({loads} loads, {len(self) - loads} generators)"


class PlacedDevices(NamedTuple):
    labels: DeviceLabels
    further: FurtherDevices | None
    p: np.ndarray  # per bus, with the devices
    q: np.ndarray


def place_devices(
    devices: Sequence[Device], buses: Names, p: np.ndarray, q: np.ndarray
) -> PlacedDevices:
    """Check the devices of a balanced network, and add them to the buses' other injections."""
    first = {bus: Device("", "", (), 0.0) for bus in np.flatnonzero((p != 0) | (q != 0)).tolist()}
    further: list[tuple[int, Device]] = []
    total = np.array([p, q])
    for device in devices:
        bus = buses.get(as_list(device.ports)[0]) if len(as_list(device.ports)) == 1 else None
        if bus is None:
            raise JaxdistError(
                f"Device {device.name} is at {device.ports!r}; name one existing bus."
            )
        if not device.name or device.kind not in KINDS:
            raise JaxdistError(
                f"Device {device.name!r} at bus {buses[bus]} needs a name, and "
                'the kind "load" or "generator".'
            )
        for field in ("scaling", "p", "q"):
            if not math.isfinite(getattr(device, field)):
                raise JaxdistError(
                    f"{field} is not finite at bus {buses[bus]}; give {device.name} a number."
                )
        total[:, bus] += device.p, device.q
        if first.setdefault(bus, device) is not device:
            further.append((bus, device))
    counts = Counter(device.name.lower() for device in devices)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise JaxdistError(f"The device name {listing(repeated)} appears more than once.")
    blank = Device("", "", (), 0.0)
    slots = [first.get(bus, blank) for bus in range(len(buses))] + [device for _, device in further]
    scalings = tuple(float(device.scaling) for device in slots)
    labels = DeviceLabels(
        names(device.name for device in slots),
        names(device.kind for device in slots),
        names(device.alias for device in slots),
        tuple(bus for bus, _ in further),
        scalings if set(scalings) != {1} else (),
    )
    if not further:
        return PlacedDevices(labels, None, *total)
    own = np.array([(device.p, device.q) for _, device in further], float).T
    port = indices(labels.further_ports)
    return PlacedDevices(
        labels, FurtherDevices(port, host_array(own[0]), host_array(own[1])), *total
    )
