"""The feeder that users hold."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdist.errors import JaxdistError, UnsupportedError, listing, unknown
from jaxdist.network.balanced import BalancedData, BalancedGrid, MeshedTopology, analyse_balanced
from jaxdist.network.labels import Labels, Names, as_list, names
from jaxdist.network.load_model import CONSTANT_POWER, LoadModel
from jaxdist.network.multiphase import MultiphaseGrid, analyse_multiphase, wired_nodes
from jaxdist.network.multiphase_data import MultiphaseData

Grid = BalancedGrid | MultiphaseGrid


class Network(eqx.Module):
    """A balanced or multiphase feeder. Get one from `load` or `from_arrays`.

    Attributes:
        p, q: Nominal injection per port, per unit of `base_mva`, generation positive.
        base_kv: The voltage that is 1 p.u. at each node; 0 where the file gives none.
        rating: Apparent power limit per branch, per unit; 0 for none.
    """

    p: Float[Array, " ports"]
    q: Float[Array, " ports"]
    base_kv: Float[Array, " nodes"]
    rating: Float[Array, " branches"]
    grid: Grid
    labels: Labels = eqx.field(static=True)

    @property
    def name(self) -> str:
        return self.labels.name

    @property
    def notes(self) -> tuple[str, ...]:
        """Where the data comes from, and what the reader froze or left out."""
        return self.labels.notes

    @property
    def base_mva(self) -> float:
        return self.labels.base_mva

    @property
    def nodes(self) -> Names:
        """Every node, the source included, in the file's order."""
        return self.labels.nodes

    @property
    def ports(self) -> Names:
        """The places where power is injected."""
        return self.labels.ports

    @property
    def branches(self) -> Names:
        """The last axis of flows and currents: branches, or their conductors if multiphase."""
        return self.labels.branches

    @property
    def sources(self) -> tuple[str, ...]:
        """The nodes of the source buses."""
        return tuple(self.nodes[node] for node in self.labels.sources)

    @property
    def lines(self) -> Names:
        """The first axis of `r` and `x`; also what `switch` opens and closes."""
        if not self.is_multiphase:
            return self.branches
        return names(name for name in self.labels.elements if name.startswith("line."))

    @property
    def open_lines(self) -> tuple[str, ...]:
        closed = np.asarray(self.grid.data.closed)
        return tuple(line for line in self.lines if not closed[self.line_index(line)])

    @property
    def r(self) -> Float[Array, " lines *k_k"]:
        """Series resistance, per unit. Multiphase: one matrix a line, padded with the identity."""
        return self.grid.data.r

    @property
    def x(self) -> Float[Array, " lines *k_k"]:
        """Series reactance, per unit, shaped like `r`."""
        return self.grid.data.x

    @property
    def source_vm(self) -> Float[Array, " sources"]:
        """The voltage magnitude of each source, per unit."""
        return self.grid.data.source_vm

    @property
    def is_multiphase(self) -> bool:
        return isinstance(self.grid, MultiphaseGrid)

    @property
    def is_radial(self) -> bool:
        """Whether there is no loop and no voltage-controlled generator."""
        return not why_not_radial(self.grid)

    @property
    def taps(self) -> dict[str, float]:
        """The tap of every OpenDSS transformer, per unit; on winding 2 unless regulated."""
        if not isinstance(self.grid, MultiphaseGrid):
            return {}
        taps = np.asarray(self.grid.data.tap)
        return {name: float(taps[index]) for name, index in self._of_kind("transformer").items()}

    @property
    def capacitors(self) -> dict[str, bool]:
        """Whether each OpenDSS capacitor is on. A bank's further steps are `name#2`, and so on."""
        closed = np.asarray(self.grid.data.closed)
        return {name: bool(closed[index]) for name, index in self._of_kind("capacitor").items()}

    def replace(
        self,
        *,
        p: ArrayLike | None = None,
        q: ArrayLike | None = None,
        r: ArrayLike | None = None,
        x: ArrayLike | None = None,
        source_vm: ArrayLike | None = None,
    ) -> "Network":
        """A copy with these values. It works under `jit`, `vmap` and `grad`."""
        changes = {"p": p, "q": q, "r": r, "x": x, "source_vm": source_vm}
        given = {name: value for name, value in changes.items() if value is not None}
        values = [_shaped_like(name, value, getattr(self, name)) for name, value in given.items()]
        return eqx.tree_at(lambda net: [getattr(net, name) for name in given], self, values)

    def with_taps(self, taps: Mapping[str, ArrayLike]) -> "Network":
        """A copy with these transformer taps, per unit (1.0125, not step 2). Differentiable."""
        data = self._multiphase_data("Setting taps by name")
        values = data.tap
        for name, tap in taps.items():
            if not isinstance(tap, jax.core.Tracer) and not 0.5 <= np.asarray(tap) <= 1.5:
                raise JaxdistError(f"The tap of {name} is {tap}; give it per unit, as in 1.0125.")
            values = values.at[self._element("transformer", name)].set(tap)
        return eqx.tree_at(lambda net: net.grid.data.tap, self, values)

    def with_capacitors(self, states: Mapping[str, bool]) -> "Network":
        """A copy with these capacitors on (True) or off (False)."""
        self._multiphase_data("Switching capacitors by name")
        return self._with_states({self._element("capacitor", n): on for n, on in states.items()})

    def switch(self, *, open: Iterable[object] = (), close: Iterable[object] = ()) -> "Network":
        """A copy with these `lines` opened and closed. Cutting off a bus is an error."""
        opened = {self.line_index(line): False for line in as_list(open)}
        closed = {self.line_index(line): True for line in as_list(close)}
        if both := opened.keys() & closed.keys():
            lines = listing(self.labels.elements[line] for line in sorted(both))
            raise JaxdistError(f"Line {lines} is in both `open` and `close`.")
        return self._with_states(opened | closed)

    def add_port(
        self, name: str, node: str, to: str | None = None, *, p: float = 0.0, q: float = 0.0
    ) -> "Network":
        """A copy with one more constant-power port, last in `ports`.

        It lies between `node` and the ground, or between `node` and `to` for a delta connection.
        """
        return self.add_ports({name: node if to is None else (node, to)}, p=p, q=q)

    def add_ports(
        self, ports: Mapping[str, str | tuple[str, str]], *, p: ArrayLike = 0.0, q: ArrayLike = 0.0
    ) -> "Network":
        """`add_port` for several at once: each name maps to a node, or to a pair of nodes."""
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

        def extended(old: Any, new: Any) -> Any:
            added = np.broadcast_to(new, (*old.shape[:-1], len(ports)))
            return np.concatenate([old, added], axis=-1)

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
        """Whether a regulator control set this transformer's tap at import."""
        regulated = np.asarray(self._multiphase_data("A regulator").regulated)
        return bool(regulated[self._element("transformer", transformer)])

    def line_index(self, line: object) -> int:
        return self._element("line", line)

    def _of_kind(self, kind: str) -> dict[str, int]:
        return {
            name.partition(".")[2]: index
            for index, name in enumerate(self.labels.elements)
            if self.is_multiphase and name.startswith(f"{kind}.")
        }

    def _element(self, kind: str, name: object) -> int:
        elements = self.labels.elements
        if not self.is_multiphase:
            return elements.find(kind, name)
        index = elements.get(f"{kind}.{str(name).lower().removeprefix(f'{kind}.')}")
        if index is None:
            raise unknown(kind, name, list(self._of_kind(kind)))
        return index

    def _multiphase_data(self, action: str) -> MultiphaseData:
        if not isinstance(self.grid, MultiphaseGrid):
            raise UnsupportedError(f"{action} is for OpenDSS feeders; {self.name} is balanced.")
        return self.grid.data

    def _with_states(self, states: Mapping[int, bool]) -> "Network":
        closed: Any = np.array(self.grid.data.closed)
        closed[list(states)] = list(states.values())
        data = dataclasses.replace(self.grid.data, closed=closed)
        new = assemble(data, self.labels, self.p, self.q, self.base_kv, self.rating)
        if isinstance(data, MultiphaseData):
            before = wired_nodes(self._multiphase_data("Switching"), self.labels)
            if len(lost := np.flatnonzero(before & ~wired_nodes(data, self.labels))):
                nodes = listing(self.nodes[node] for node in lost)
                raise JaxdistError(f"No closed line would connect node {nodes} to a source.")
        return new


def assemble(
    data: BalancedData | MultiphaseData, labels: Labels, p: Any, q: Any, base_kv: Any, rating: Any
) -> Network:
    """Analyse the topology on the host, then move everything to the device."""
    data = jax.tree.map(np.asarray, data)
    grid: Grid
    if isinstance(data, BalancedData):
        grid = analyse_balanced(data, labels)
    else:
        grid = analyse_multiphase(data, labels)
    arrays = (np.asarray(values, float) for values in (p, q, base_kv, rating))
    return jax.device_put(Network(*arrays, grid, labels))  # type: ignore[call-arg, arg-type]


def why_not_radial(grid: Grid) -> str:
    """What makes a grid meshed, to follow "it has"; empty for a radial one."""
    if isinstance(grid, MultiphaseGrid):
        return grid.reason
    return grid.topology.reason if isinstance(grid.topology, MeshedTopology) else ""


def stack(items: Sequence[Any]) -> Any:
    """Networks, models or scenarios of one structure as one, with a leading axis for `vmap`."""
    layouts = {
        (jax.tree.structure(item), tuple(map(np.shape, jax.tree.leaves(item)))) for item in items
    }
    if len(layouts) != 1:
        raise JaxdistError(
            "stack needs one or more items of the same structure and shapes, "
            "such as radial configurations of one feeder."
        )
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *items)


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
