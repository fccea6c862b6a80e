"""The feeder that users hold."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy import sparse

from jaxdist.batching.arrays import xp

# It adds to the key of JAX's caches. If it first did so inside a `jit`, that would compile twice.
from jaxdist.batching.programs import ALWAYS, is_concrete, staged
from jaxdist.errors import JaxdistError, UnsupportedError, listing
from jaxdist.linalg.tree import host_array
from jaxdist.network import inverter_curves
from jaxdist.network.adjustable import checked_tap, checked_values
from jaxdist.network.admittance_matrix import admittance_matrix
from jaxdist.network.balanced import BalancedGrid, analyse_balanced
from jaxdist.network.balanced_data import BalancedData
from jaxdist.network.conductors import find_conductors
from jaxdist.network.controls import UNSAVED, Controls
from jaxdist.network.devices import Device, Devices, DeviceShares, FurtherDevices, device_shares
from jaxdist.network.inverter_curves import VoltVar, VoltWatt
from jaxdist.network.labels import Labels, Names, as_list, by_label, names
from jaxdist.network.load_model import CONSTANT_POWER, LoadModel
from jaxdist.network.multiphase import MultiphaseGrid, analyse_multiphase
from jaxdist.network.multiphase_data import MultiphaseData

# A union, so that a type checker knows the fields of one kind once the other is ruled out.
Grid = BalancedGrid | MultiphaseGrid


class Network(eqx.Module):
    """A balanced or multiphase feeder. Get one from `load` or `from_arrays`.

    It is immutable, and passes through `jit`, `vmap` and `grad` as an argument.

    Attributes:
        p: The nominal active injection `(ports,)`, per unit of `base_mva`, generation positive.
        q: The nominal reactive injection `(ports,)`, in the same unit and sign.
        base_kv: The voltage in kV that is 1 p.u., `(nodes,)`; 0 where the file gives none.
        rating: The apparent power limit `(branches,)`, per unit; 0 for none. Where the file limits
            the current, this is that limit at 1 p.u. of voltage.
        grid, labels, further_devices, control_settings: The circuit, its names, its devices and
            its controls. Their layout is internal.
    """

    p: Float[Array, " ports"]
    q: Float[Array, " ports"]
    base_kv: Float[Array, " nodes"]
    rating: Float[Array, " branches"]
    grid: Grid
    labels: Labels = eqx.field(static=True)
    further_devices: FurtherDevices | None = None
    control_settings: Controls | None = None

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
    def buses(self) -> Names:
        """The names of the buses, in the order of their first nodes. The nodes if balanced."""
        return self.labels.node_places.buses

    @property
    def node_bus(self) -> Int[np.ndarray, " nodes"]:
        """The bus of every node, as an index into `buses`."""
        return self.labels.node_places.bus

    @property
    def node_phase(self) -> Int[np.ndarray, " nodes"]:
        """The conductor of every node: 1, 2 and 3 for the phases, and so on. 0 if balanced."""
        return self.labels.node_places.phase

    @property
    def edges(self) -> Int[Array, "2 branches"]:
        """The from and the to node of every branch, as indices into `nodes`; -1 is the ground.

        Open branches are among them; see `closed`. It works under `jit` and `vmap`.
        """
        return _graph(self).edges

    @property
    def closed(self) -> Bool[Array, " branches"]:
        """Whether each branch is in service."""
        return _graph(self).closed

    @property
    def port_nodes(self) -> Int[Array, "2 ports"]:
        """The two nodes of every port, like `edges`. Its current flows into the first."""
        return _graph(self).port_nodes

    def admittance(self) -> sparse.csr_array:
        """Build the nodes' admittance matrix Y, without the ports. It does not run under `jit`.

        With v = vm exp(j va), `Y @ v` is the current that the ports and any generator or current
        source inject at each node, but for the nodes of `sources`. An OpenDSS source's own
        impedance is part of Y.

        Returns:
            A complex sparse array `(nodes, nodes)`, per unit.
        """
        if self.p.ndim != 1 or not is_concrete(self):
            raise JaxdistError("admittance() takes one network, outside jit, vmap and grad.")
        return admittance_matrix(self.grid.data, self.labels)

    @property
    def devices(self) -> Devices:
        """The loads and generators, each with its ports and its own p and q."""
        return Devices(self.labels, self.device_shares())

    def device_shares(self) -> DeviceShares:
        return device_shares(self.labels, self.p, self.q, self.further_devices)

    @property
    def dead_nodes(self) -> tuple[str, ...]:
        """The names of the nodes that no source reaches, which are at 0 V."""
        return tuple(self.nodes[node] for node in np.flatnonzero(self.grid.dead_nodes(self.labels)))

    @property
    def lost_devices(self) -> tuple[Device, ...]:
        """The loads and generators that have a port at one of `dead_nodes`, or on an open phase."""
        lost = {self.ports[port] for port in np.flatnonzero(self._dead_ports())}
        return tuple(device for device in self.devices if lost.intersection(device.ports))

    @property
    def lost_load_kw(self) -> float:
        """The nominal load at `dead_nodes` and on open phases, in kW, without any generation."""
        shares = self.device_shares()
        lost = self._dead_ports()[np.asarray(shares.port)] & np.asarray(shares.is_load)
        return float(np.sum(-np.asarray(shares.p)[lost])) * 1e3 * self.base_mva + 0.0

    def _dead_ports(self) -> np.ndarray:
        dead = self.grid.dead_nodes(self.labels)
        if isinstance(self.grid, MultiphaseGrid):
            cut_off = find_conductors(self.grid.data, self.labels).cut_off
            dead = dead | (cut_off & (self.node_phase <= 3))
        return np.append(dead, False)[self.grid.port_ends(self.labels)].any(axis=0)

    @property
    def phase_pairs(self) -> Names:
        """Names such as "671.1-2": the last axis of `line_to_line`. The buses if balanced."""
        return self.labels.phase_pairs.names

    @property
    def three_phase_buses(self) -> Names:
        """The names of the buses with phases 1, 2 and 3: the last axis of `unbalance`."""
        return self.labels.three_phase_buses.names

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
        """The names of the `lines` that are open, on one conductor or on all."""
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
        """The tap of every transformer that has one, per unit, by name.

        In OpenDSS it is that of the regulated winding, or else of winding 2. In a pandapower net
        it is 1 + (tap_pos - tap_neutral) * tap_step_percent / 100.
        """
        taps = np.asarray(self.grid.data.tap)
        return {name: float(taps[row]) for name, row in self.labels.transformers.items()}

    @property
    def capacitors(self) -> dict[str, bool]:
        """Whether each OpenDSS capacitor is on, by name; empty if balanced.

        The further steps of a bank are named `name#2`, and so on.
        """
        closed = np.asarray(self.grid.data.closed)
        return {name: bool(closed[row]) for name, row in self.labels.capacitors.items()}

    @property
    def controls(self) -> Names:
        """The names of the controls, such as "regcontrol.creg1a". They act with `controls=True`."""
        return Names(
            name for name in (self.control_settings or Controls()).names if name != UNSAVED
        )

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
        p, q = by_label(p, self.ports, "port", "p"), by_label(q, self.ports, "port", "q")
        r, x = by_label(r, self.lines, "line", "r"), by_label(x, self.lines, "line", "x")
        source_vm = by_label(source_vm, self.sources, "source", "source_vm")
        changes = {"p": p, "q": q, "r": r, "x": x, "source_vm": source_vm}
        given = {name: value for name, value in changes.items() if value is not None}
        values = [_shaped_like(name, value, getattr(self, name)) for name, value in given.items()]
        if source_vm is not None:  # it is the last of the values
            refusal = "source_vm is {:g}; give it per unit, as in 1.02.".format
            values[-1] = checked_values(values[-1], lambda vm: vm >= 0, refusal)
        new = eqx.tree_at(lambda net: [getattr(net, name) for name in given], self, values)
        if self.further_devices is not None and given.keys() & {"p", "q"}:
            further = self.further_devices.following((self.p, self.q), (new.p, new.q))
            new = dataclasses.replace(new, further_devices=further)
        if not is_concrete(new) or new.grid.fits_its_data():
            return new
        return new._with_data(new.grid.data)

    def with_taps(self, taps: Mapping[str, ArrayLike]) -> "Network":
        """Set the taps of transformers. It is differentiable in them.

        Args:
            taps: One tap for each transformer to change, by its name in `net.taps`. A tap is per
                unit (1.0125, not step 2), from 0.5 to 1.5.

        Returns:
            A copy of the network with these taps.
        """
        data = self.grid.data
        if (values := data.tap) is None:
            raise UnsupportedError(
                f"Setting taps by name is for OpenDSS feeders and pandapower's tap changers; "
                f"{self.name} has none."
            )
        for name, tap in taps.items():
            row = self.labels.setting_row("transformer", name)
            values = values.at[row].set(checked_tap(name, tap))
        return eqx.tree_at(lambda net: net.grid.data, self, data.with_tap(values))

    def with_capacitors(self, states: Mapping[str, bool]) -> "Network":
        """Switch the capacitors of an OpenDSS feeder. It runs on the host, so not under `jit`.

        Args:
            states: True (on) or False (off) for each capacitor to change, by its name in
                `net.capacitors`.

        Returns:
            A copy of the network with these states.
        """
        self._multiphase_data("Switching capacitors by name")
        return self._with_states(
            {self.labels.setting_row("capacitor", name): on for name, on in states.items()}
        )

    def with_inverters(
        self,
        ports: Iterable[object],
        rating_kva: ArrayLike,
        *,
        volt_var: VoltVar | None = None,
        volt_watt: VoltWatt | None = None,
        watt_priority: bool = False,
        rated_kw: ArrayLike | None = None,
    ) -> "Network":
        """Add inverters that follow curves when `solve` is called with `controls=True`.

        An inverter adds its reactive power to its port's `q`, and takes what it curtails from the
        port's `p`. This works under `jit`, and is differentiable in the curves and the ratings.

        Args:
            ports: The name of each inverter's port, or of a device such as "pvsystem.roof", whose
                phases share the output and go by their mean voltage.
            rating_kva: The apparent power of each in kVA, as one number or `(inverters,)`.
            volt_var: The curve of reactive power. With neither curve, it is `VoltVar()`.
            volt_watt: The curve that limits active power. By default there is none.
            watt_priority: Whether q gives way when the rating is reached. By default p does.
            rated_kw: The rated active power of each, which IEEE 1547 makes `volt_watt` a share of.
                By default it equals `rating_kva`.

        Returns:
            A copy of the network with these inverters among its `controls`.
        """
        places = [str(place) for place in as_list(ports)]
        rating_kva = by_label(rating_kva, places, "port", "rating_kva")
        rated_kw = by_label(rated_kw, places, "port", "rated_kw")
        rating = jnp.asarray(rating_kva, self.p.dtype) / (1e3 * self.base_mva)
        if not places or rating.shape not in ((), (len(places),)):
            raise JaxdistError("Name one or more ports, and give one rating_kva or one for each.")
        rating = checked_values(
            rating,
            lambda x: (x > 0) & (x < np.inf),
            lambda _: "rating_kva must be finite and positive.",
        )
        rated_p = rating
        if rated_kw is not None:
            if volt_watt is None:
                raise JaxdistError("rated_kw is the base of a Volt/Watt curve; give volt_watt too.")
            rated_p = jnp.asarray(rated_kw, self.p.dtype) / (1e3 * self.base_mva)
            refusal = "rated_kw must be one number or one for each, up to rating_kva."
            if rated_p.shape not in ((), (len(places),)):
                raise JaxdistError(refusal)
            share = checked_values(
                rated_p / rating, lambda x: (x > 0) & (x <= 1), lambda _: refusal
            )
            rated_p = jnp.where(jnp.isnan(share), jnp.nan, rated_p)
        added = inverter_curves.new_inverters(
            self.labels,
            self.grid.port_pairs(len(self.ports)),
            places,
            jnp.broadcast_to(rating, (len(places),)),
            jnp.broadcast_to(rated_p, (len(places),)),
            VoltVar() if volt_var is None and volt_watt is None else volt_var,
            volt_watt,
            watt_priority,
        )
        controls = self.control_settings or Controls()
        inverters = inverter_curves.joined(controls.inverters, added)
        return self._with_controls(dataclasses.replace(controls, inverters=inverters))

    def with_continuous_regulators(self, names: Iterable[object] | None = None) -> "Network":
        """Let regulators set any tap within their range, and hold the middle of their band.

        A discrete tap holds still in a derivative. A continuous one follows the load smoothly, so
        gradients pass through it. It keeps the direction that it has in the network's own state.

        Args:
            names: Which of `controls` to change. By default all regulators.

        Returns:
            A copy of the network with these regulators continuous.
        """
        controls = self.control_settings or Controls()
        if (old := controls.regulators) is None:
            controls.require_supported(self.name)
            raise JaxdistError(f"{self.name} has no regulator.")
        chosen = set(old.names) if names is None else controls.matching(names)
        if others := chosen - set(old.names):
            raise JaxdistError(f"{listing(sorted(others))} is not a regulator that can act.")
        flags = tuple(
            was or name in chosen for name, was in zip(old.names, old.continuous, strict=True)
        )
        regulators = dataclasses.replace(old, continuous=flags)
        return self._with_controls(dataclasses.replace(controls, regulators=regulators))

    def without_controls(self, names: Iterable[object] | None = None) -> "Network":
        """Freeze some controls, so that only the others act with `controls=True`.

        Args:
            names: Names from `controls`, or kinds such as "regcontrol". By default all.

        Returns:
            A copy of the network without these controls.
        """
        controls = self.control_settings or Controls()
        dropped = set(controls.names) if names is None else controls.matching(names)
        return self._with_controls(controls.without(dropped))

    def switch(
        self, *, open: Iterable[object] = (), close: Iterable[object] = (), deenergize: bool = False
    ) -> "Network":
        """Open and close lines. It runs on the host, so not under `jit`.

        Args:
            open: The name, or the names, of the `lines` to open, on all their conductors.
            close: The name, or the names, of the `lines` to close, likewise.
            deenergize: Whether nodes may be cut off. They stay in the network at 0 V, their ports
                inject nothing, and `lost_load_kw` and `lost_devices` say what that costs. An open
                phase beside live ones keeps the voltage that they induce, and counts as lost.

        Returns:
            A copy of the network with the new topology, which may be meshed.

        Raises:
            JaxdistError: If a node would be cut off from every source without `deenergize`.
        """
        opened = {self.line_index(line): False for line in as_list(open)}
        closed = {self.line_index(line): True for line in as_list(close)}
        if both := opened.keys() & closed.keys():
            lines = listing(self.labels.elements[line] for line in sorted(both))
            raise JaxdistError(f"Line {lines} is in both `open` and `close`.")
        self.labels.refuse_if_not_switchable(*(self.labels.elements[line] for line in closed))
        return self._with_states(opened | closed, deenergize)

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
        p, q = by_label(p, ports, "port", "p"), by_label(q, ports, "port", "q")
        injections = extended(self.p, p), extended(self.q, q)
        return assemble(
            data, labels, *injections, self.base_kv, self.rating, None, self.control_settings
        )

    def __repr__(self) -> str:
        kind = "multiphase" if self.is_multiphase else "balanced"
        shape = "radial" if self.is_radial else "meshed"
        return (
            f"Network({self.name}: {kind}, {shape}, {len(self.nodes)} nodes, "
            f"{len(self.ports)} ports, base {self.base_mva:g} MVA)"
        )

    def is_regulated(self, transformer: str) -> bool:
        """Tell whether a transformer has a regulator.

        Args:
            transformer: Its name in `taps`.

        Returns:
            Whether the file gives it a control that sets its tap.
        """
        row = self.labels.setting_row("transformer", transformer)
        if self.is_multiphase:
            return row in self.grid.regulated
        return row in (self.control_settings or Controls()).varied.taps

    def line_index(self, line: object) -> int:
        """Find a line among the network's elements.

        Args:
            line: Its name in `lines`, in any case. The prefix "line." of OpenDSS may be left out.

        Returns:
            Its index in `labels.elements`.
        """
        return self.grid.find_line(self.labels, line)

    def _multiphase_data(self, action: str) -> MultiphaseData:
        if not isinstance(self.grid, MultiphaseGrid):
            raise UnsupportedError(f"{action} is for OpenDSS feeders; {self.name} is balanced.")
        return self.grid.data

    def _with_controls(self, controls: Controls) -> "Network":
        return dataclasses.replace(self, control_settings=controls if controls.names else None)

    def _with_data(self, data: BalancedData | MultiphaseData) -> "Network":
        return assemble(
            data,
            self.labels,
            self.p,
            self.q,
            self.base_kv,
            self.rating,
            self.further_devices,
            self.control_settings,
        )

    def _with_states(self, states: Mapping[int, bool], deenergize: bool = False) -> "Network":
        closed = np.array(self.grid.data.closed)
        closed[list(states)] = list(states.values())
        data = dataclasses.replace(self.grid.data, closed=host_array(closed))
        if isinstance(data, BalancedData):
            allowed = self.grid.dead_nodes(self.labels) | deenergize
            data = dataclasses.replace(
                data, may_be_dead=host_array(allowed) if allowed.any() else None
            )
        else:
            opened = [row for row, state in states.items() if not state]
            data = jax.tree.map(np.asarray, data).in_float64().fully_opened(opened)
        new = self._with_data(data)
        dead = new.grid.dead_nodes(self.labels)
        if isinstance(data, BalancedData) and data.may_be_dead is not None and not dead.any():
            return self._with_data(dataclasses.replace(data, may_be_dead=None))
        cut_off = self.grid.wired_nodes(self.labels) & ~new.grid.wired_nodes(self.labels)
        if cut_off.any() and not deenergize:
            nodes = listing(self.nodes[node] for node in np.flatnonzero(cut_off))
            raise JaxdistError(
                f"No closed line would connect node {nodes} to a source. "
                "For an outage, pass deenergize=True."
            )
        return new


class _Graph(NamedTuple):
    edges: Array
    closed: Array
    port_nodes: Array


def _graph(net: Network) -> _Graph:
    if net.p.ndim > 1:  # a stack
        return jax.vmap(_graph)(net)
    return _graph_of(net.grid, len(net.nodes), len(net.ports))


@staged(ALWAYS)
def _graph_of(grid: Grid, nodes: int, ports: int) -> _Graph:
    ends, closed = grid.branch_ends()
    edges, port_nodes = (xp.where(x < nodes, x, -1) for x in (ends, grid.port_pairs(ports)))
    return _Graph(edges, closed, port_nodes)


def assemble(
    data: BalancedData | MultiphaseData,
    labels: Labels,
    p: npt.ArrayLike,
    q: npt.ArrayLike,
    base_kv: npt.ArrayLike,
    rating: npt.ArrayLike,
    further_devices: FurtherDevices | None = None,
    controls: Controls | None = None,
) -> Network:
    """Analyse the topology on the host, then move everything to the device."""
    data = jax.tree.map(np.asarray, data)
    grid: Grid
    if isinstance(data, BalancedData):
        grid = analyse_balanced(data, labels)
    else:
        data = data.in_float64()
        grid = analyse_multiphase(data, labels)
        if jnp.result_type(float) != jnp.float64:
            grid = dataclasses.replace(grid, data=data.keeping_rounding())
    p, q, base_kv, rating = (
        host_array(np.asarray(values, float)) for values in (p, q, base_kv, rating)
    )
    return jax.device_put(Network(p, q, base_kv, rating, grid, labels, further_devices, controls))


def with_constant_power(net: Network) -> Network:
    """A copy in which every port injects its p and q, whatever its voltage."""
    if not net.is_multiphase:
        return net
    load = net._multiphase_data("A load model").load
    return eqx.tree_at(lambda net: net.grid.data.load, net, load.as_constant_power())


def as_metered(net: Network) -> Network:
    """`with_constant_power`, for a balanced network's voltage-dependent loads too."""
    data = net.grid.data
    if isinstance(data, BalancedData) and data.zip_shares is not None:
        return net._with_data(dataclasses.replace(data, zip_shares=None))
    return with_constant_power(net)


def reconnected(net: Network, port_nodes: np.ndarray) -> Network:
    """A copy with its ports between other nodes, `(2, ports)`."""
    data = net._multiphase_data("Moving ports")
    return net._with_data(dataclasses.replace(data, port_nodes=host_array(port_nodes)))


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
