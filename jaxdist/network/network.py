"""The feeder that users hold."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from jaxdist.errors import JaxdistError, UnsupportedError, listing
from jaxdist.kernels.clusters import Clusters
from jaxdist.kernels.tracing import is_concrete
from jaxdist.kernels.tree import host_array
from jaxdist.network.balanced import BalancedGrid, analyse_balanced
from jaxdist.network.balanced_data import BalancedData
from jaxdist.network.devices import Devices, DeviceShares, FurtherDevices, device_shares
from jaxdist.network.labels import Labels, Names, as_list, names
from jaxdist.network.load_model import CONSTANT_POWER, LoadModel
from jaxdist.network.multiphase import MultiphaseGrid, analyse_multiphase
from jaxdist.network.multiphase_data import MultiphaseData

# A union, so that a type checker knows the fields of one kind once the other is ruled out.
Grid = BalancedGrid | MultiphaseGrid
Stackable = TypeVar("Stackable")


class Network(eqx.Module):
    """A balanced or multiphase feeder. Get one from `load` or `from_arrays`.

    It is immutable, and passes through `jit`, `vmap` and `grad` as an argument.

    Attributes:
        p: The nominal active injection `(ports,)`, per unit of `base_mva`, generation positive.
        q: The nominal reactive injection `(ports,)`, in the same unit and sign.
        base_kv: The voltage in kV that is 1 p.u., `(nodes,)`; 0 where the file gives none.
        rating: The apparent power limit `(branches,)`, per unit; 0 for none. Where the file limits
            the current, this is that limit at 1 p.u. of voltage.
        grid, labels, further_devices: The circuit, its names and its devices. Their layout is
            internal.
    """

    p: Float[Array, " ports"]
    q: Float[Array, " ports"]
    base_kv: Float[Array, " nodes"]
    rating: Float[Array, " branches"]
    grid: Grid
    labels: Labels = eqx.field(static=True)
    further_devices: FurtherDevices | None = None

    @property
    def name(self) -> str:
        """The network's name, as messages and plots show it."""
        return self.labels.name

    @property
    def notes(self) -> tuple[str, ...]:
        """Where the data comes from, and what the reader froze or left out."""
        return self.labels.notes

    @property
    def base_mva(self) -> float:
        """The power in MVA that is 1 p.u."""
        return self.labels.base_mva

    @property
    def nodes(self) -> Names:
        """The names of all nodes, sources included, in the file's order: the last axis of `vm`."""
        return self.labels.nodes

    @property
    def ports(self) -> Names:
        """The names of the places where power is injected: the last axis of `p` and `q`."""
        return self.labels.ports

    @property
    def branches(self) -> Names:
        """The names of the branches (conductors if multiphase): the last axis of the flows."""
        return self.labels.branches

    @property
    def devices(self) -> Devices:
        """The loads and generators, each with its ports and its own p and q."""
        return Devices(self.labels, self.device_shares())

    def device_shares(self) -> DeviceShares:
        return device_shares(self.labels, self.p, self.q, self.further_devices)

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of the nodes of the source buses."""
        return tuple(self.nodes[node] for node in self.labels.sources)

    @property
    def lines(self) -> Names:
        """The names of the lines: the first axis of `r` and `x`, and what `switch` takes."""
        return self.grid.lines(self.labels)

    @property
    def open_lines(self) -> tuple[str, ...]:
        """The names of the `lines` that are open."""
        closed = np.asarray(self.grid.data.closed)
        return tuple(line for line in self.lines if not closed[self.line_index(line)])

    @property
    def r(self) -> Float[Array, " lines *k_k"]:
        """The series resistance of each line, per unit.

        Its shape is `(lines,)` if balanced. If multiphase it is `(lines, k, k)`, with k the most
        conductors of any line; smaller matrices are padded with the identity.
        """
        return self.grid.data.r

    @property
    def x(self) -> Float[Array, " lines *k_k"]:
        """The series reactance of each line, per unit, shaped like `r`."""
        return self.grid.data.x

    @property
    def source_vm(self) -> Float[Array, " sources"]:
        """The voltage magnitude of each source, per unit, `(sources,)`."""
        return self.grid.data.source_vm

    @property
    def is_multiphase(self) -> bool:
        """Whether each phase of a bus is a node of its own, as in an OpenDSS feeder."""
        return self.grid.is_multiphase

    @property
    def is_radial(self) -> bool:
        """Whether there is no loop and no voltage-controlled generator."""
        return not self.why_not_radial

    @property
    def why_not_radial(self) -> str:
        """What makes the network meshed, such as "a loop through branch 7"; empty if radial."""
        return self.grid.why_not_radial

    @property
    def taps(self) -> dict[str, float]:
        """The tap of every OpenDSS transformer, per unit, by name; empty if balanced.

        It is that of the regulated winding, or of winding 2 where there is no regulator.
        """
        transformers = self.grid.elements_of_kind(self.labels, "transformer")
        if not transformers:
            return {}
        taps = np.asarray(self._multiphase_data("Reading taps by name").tap)
        return {name: float(taps[index]) for name, index in transformers.items()}

    @property
    def capacitors(self) -> dict[str, bool]:
        """Whether each OpenDSS capacitor is on, by name; empty if balanced.

        The further steps of a bank are named `name#2`, and so on.
        """
        closed = np.asarray(self.grid.data.closed)
        capacitors = self.grid.elements_of_kind(self.labels, "capacitor")
        return {name: bool(closed[index]) for name, index in capacitors.items()}

    def replace(
        self,
        *,
        p: ArrayLike | None = None,
        q: ArrayLike | None = None,
        r: ArrayLike | None = None,
        x: ArrayLike | None = None,
        source_vm: ArrayLike | None = None,
    ) -> "Network":
        """Change the network's numbers. It works under `jit`, `vmap` and `grad`.

        Each value has the shape of the one that it replaces, or is one number for all entries.
        What is not given stays as it is.

        Args:
            p: The nominal active injection `(ports,)`, per unit, generation positive.
            q: The nominal reactive injection `(ports,)`, per unit, generation positive.
            r: The series resistance, per unit, `(lines,)`; `(lines, k, k)` if multiphase.
            x: The series reactance, per unit, shaped like `r`.
            source_vm: The voltage magnitude `(sources,)`, per unit.

        Returns:
            A copy of the network with these values.
        """
        changes = {"p": p, "q": q, "r": r, "x": x, "source_vm": source_vm}
        given = {name: value for name, value in changes.items() if value is not None}
        values = [_shaped_like(name, value, getattr(self, name)) for name, value in given.items()]
        new = eqx.tree_at(lambda net: [getattr(net, name) for name in given], self, values)
        if self.further_devices is not None and given.keys() & {"p", "q"}:
            further = self.further_devices.following((self.p, self.q), (new.p, new.q))
            new = dataclasses.replace(new, further_devices=further)
        if not is_concrete(new) or new.grid.fits_its_data():
            return new
        return new._with_data(new.grid.data)

    def with_taps(self, taps: Mapping[str, ArrayLike]) -> "Network":
        """Set the taps of an OpenDSS feeder's transformers. It is differentiable in them.

        Args:
            taps: One tap for each transformer to change, by its name in `net.taps`. A tap is per
                unit (1.0125, not step 2), from 0.5 to 1.5.

        Returns:
            A copy of the network with these taps.
        """
        data = self._multiphase_data("Setting taps by name")
        values = data.tap
        for name, tap in taps.items():
            if not isinstance(tap, jax.core.Tracer) and not 0.5 <= np.asarray(tap) <= 1.5:
                raise JaxdistError(f"The tap of {name} is {tap}; give it per unit, as in 1.0125.")
            values = values.at[self._element("transformer", name)].set(tap)
        return eqx.tree_at(lambda net: net.grid.data.tap, self, values)

    def with_capacitors(self, states: Mapping[str, bool]) -> "Network":
        """Switch the capacitors of an OpenDSS feeder. It runs on the host, so not under `jit`.

        Args:
            states: True (on) or False (off) for each capacitor to change, by its name in
                `net.capacitors`.

        Returns:
            A copy of the network with these states.
        """
        self._multiphase_data("Switching capacitors by name")
        return self._with_states({self._element("capacitor", n): on for n, on in states.items()})

    def switch(self, *, open: Iterable[object] = (), close: Iterable[object] = ()) -> "Network":
        """Open and close lines. It runs on the host, so not under `jit`.

        Args:
            open: The name, or the names, of the `lines` to open.
            close: The name, or the names, of the `lines` to close.

        Returns:
            A copy of the network with the new topology, which may be meshed.

        Raises:
            JaxdistError: If a node would be cut off from every source.
        """
        opened = {self.line_index(line): False for line in as_list(open)}
        closed = {self.line_index(line): True for line in as_list(close)}
        if both := opened.keys() & closed.keys():
            lines = listing(self.labels.elements[line] for line in sorted(both))
            raise JaxdistError(f"Line {lines} is in both `open` and `close`.")
        return self._with_states(opened | closed)

    def add_port(
        self, name: str, node: str, to: str | None = None, *, p: float = 0.0, q: float = 0.0
    ) -> "Network":
        """Add a constant-power port to an OpenDSS feeder. Every balanced bus is a port already.

        Args:
            name: The name of the new port, which no other port may have.
            node: The node that it connects to, such as "671.1".
            to: Its second node, for a delta connection. By default it connects to the ground.
            p: Its nominal active injection, per unit, generation positive.
            q: Its nominal reactive injection, per unit, generation positive.

        Returns:
            A copy of the network with the new port last in `ports`.
        """
        return self.add_ports({name: node if to is None else (node, to)}, p=p, q=q)

    def add_ports(
        self, ports: Mapping[str, str | tuple[str, str]], *, p: ArrayLike = 0.0, q: ArrayLike = 0.0
    ) -> "Network":
        """Add several constant-power ports to an OpenDSS feeder at once.

        Args:
            ports: For each new name, the node of a port to the ground, or the pair of nodes of a
                delta connection.
            p: The nominal active injections, per unit, generation positive: one for each new
                port, or one number for all.
            q: The nominal reactive injections, given like `p`.

        Returns:
            A copy of the network with the new ports last in `ports`, in the order given.
        """
        data = self._multiphase_data("Adding ports (every balanced bus is one already)")
        if taken := [name for name in ports if self.ports.get(name) is not None]:
            raise JaxdistError(f"There is a port named {listing(taken)} already.")
        ends = np.full((2, len(ports)), len(self.nodes), np.int32)
        for column, (name, place) in enumerate(ports.items()):
            for side, node in enumerate(as_list(place)):
                ends[side, column] = self.nodes.find("node", node)
            if ends[0, column] == ends[1, column]:
                raise JaxdistError(
                    f"Port {name} joins node {self.nodes[ends[0, column]]} to itself."
                )

        def extended(old: Array, new: npt.ArrayLike) -> Array:
            added = np.broadcast_to(new, (*old.shape[:-1], len(ports)))
            return host_array(np.concatenate([old, added], axis=-1))

        load = {
            field: extended(old, np.asarray(value)[..., None])
            for field, value in CONSTANT_POWER.items()
            if (old := getattr(data.load, field)) is not None
        }
        data = dataclasses.replace(
            data, port_nodes=extended(data.port_nodes, ends), load=LoadModel(**load)
        )
        labels = dataclasses.replace(self.labels, ports=names([*self.ports, *ports]))
        injections = extended(self.p, p), extended(self.q, q)
        return assemble(data, labels, *injections, self.base_kv, self.rating)

    def __repr__(self) -> str:
        kind = "multiphase" if self.is_multiphase else "balanced"
        shape = "radial" if self.is_radial else "meshed"
        return (
            f"Network({self.name}: {kind}, {shape}, {len(self.nodes)} nodes, "
            f"{len(self.ports)} ports, base {self.base_mva:g} MVA)"
        )

    def is_regulated(self, transformer: str) -> bool:
        """Tell whether a transformer of an OpenDSS feeder has a regulator.

        Args:
            transformer: Its name in `taps`.

        Returns:
            Whether a regulator control set its tap at import.
        """
        regulated = np.asarray(self._multiphase_data("A regulator").regulated)
        return bool(regulated[self._element("transformer", transformer)])

    def line_index(self, line: object) -> int:
        """Find a line among the network's elements.

        Args:
            line: Its name in `lines`, in any case. The prefix "line." of OpenDSS may be left out.

        Returns:
            Its index in `labels.elements`.
        """
        return self._element("line", line)

    def _element(self, kind: str, name: object) -> int:
        return self.grid.find_element(self.labels, kind, name)

    def _multiphase_data(self, action: str) -> MultiphaseData:
        if not isinstance(self.grid, MultiphaseGrid):
            raise UnsupportedError(f"{action} is for OpenDSS feeders; {self.name} is balanced.")
        return self.grid.data

    def _with_data(self, data: BalancedData | MultiphaseData) -> "Network":
        return assemble(
            data, self.labels, self.p, self.q, self.base_kv, self.rating, self.further_devices
        )

    def _with_states(self, states: Mapping[int, bool]) -> "Network":
        closed = np.array(self.grid.data.closed)
        closed[list(states)] = list(states.values())
        data = dataclasses.replace(self.grid.data, closed=host_array(closed))
        new = self._with_data(data)
        cut_off = self.grid.wired_nodes(self.labels) & ~new.grid.wired_nodes(self.labels)
        if cut_off.any():
            nodes = listing(self.nodes[node] for node in np.flatnonzero(cut_off))
            raise JaxdistError(f"No closed line would connect node {nodes} to a source.")
        return new


def assemble(
    data: BalancedData | MultiphaseData,
    labels: Labels,
    p: npt.ArrayLike,
    q: npt.ArrayLike,
    base_kv: npt.ArrayLike,
    rating: npt.ArrayLike,
    further_devices: FurtherDevices | None = None,
) -> Network:
    """Analyse the topology on the host, then move everything to the device."""
    data = jax.tree.map(np.asarray, data)
    grid: Grid
    if isinstance(data, BalancedData):
        grid = analyse_balanced(data, labels)
    else:
        grid = analyse_multiphase(data, labels)
    p, q, base_kv, rating = (
        host_array(np.asarray(values, float)) for values in (p, q, base_kv, rating)
    )
    return jax.device_put(Network(p, q, base_kv, rating, grid, labels, further_devices))


def with_constant_power(net: Network) -> Network:
    """A copy in which every port injects its p and q, whatever its voltage."""
    if not net.is_multiphase:
        return net
    load = net._multiphase_data("A load model").load
    return eqx.tree_at(lambda net: net.grid.data.load, net, load.as_constant_power())


def stack(items: Sequence[Stackable]) -> Stackable:
    """Join networks, models or scenarios into one, to map over with `jax.vmap`.

    Args:
        items: One or more items of the same structure and shapes, such as the radial
            configurations of one feeder.

    Returns:
        One item of the same type, in which every array has a new first axis of `len(items)`.
    """
    if not _alike(items):
        # Files list their devices differently, and only scenario builders tell them apart.
        items = jax.tree.map(_one_device_a_bus, items, is_leaf=lambda x: isinstance(x, Network))
    if not _alike(items):
        # Clusters only add speed, and each topology has its own.
        items = jax.tree.map(
            lambda x: None if isinstance(x, Clusters) else x,
            items,
            is_leaf=lambda x: isinstance(x, Clusters),
        )
    if not _alike(items):
        raise JaxdistError(
            "stack needs one or more items of the same structure and shapes, "
            "such as radial configurations of one feeder."
        )
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *items)


def _alike(items: Sequence[object]) -> bool:
    layouts = {
        (jax.tree.structure(item), tuple(map(np.shape, jax.tree.leaves(item)))) for item in items
    }
    return len(layouts) == 1


def _one_device_a_bus(leaf: object) -> object:
    if not isinstance(leaf, Network):
        return leaf
    labels = dataclasses.replace(leaf.labels, devices=None)
    return dataclasses.replace(leaf, labels=labels, further_devices=None)


def _shaped_like(name: str, value: ArrayLike, old: Array) -> Array:
    new = jnp.asarray(value, old.dtype)
    if new.shape not in ((), old.shape):
        raise JaxdistError(
            f"{name} has shape {new.shape}, but the network's has {old.shape}. "
            "Use jax.vmap for a batch of networks."
        )
    if not isinstance(new, jax.core.Tracer) and not np.isfinite(new).all():
        raise JaxdistError(f"{name} holds NaN or infinity.")
    return jnp.broadcast_to(new, old.shape)
