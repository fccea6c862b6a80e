"""A balanced grid: its data, and the topology that the solvers need.

The solvers need every bus to have a source. So they see each dead bus hung on the live grid by
branches that carry nothing, and its voltage is set to zero afterwards.
"""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Int
from scipy import sparse
from scipy.sparse.linalg import spsolve

from jaxdist.batching.arrays import xp
from jaxdist.errors import JaxdistError, listing
from jaxdist.linalg.elimination import Elimination, plan_elimination
from jaxdist.linalg.ladder import Ladder, plan_ladder
from jaxdist.linalg.tree import (
    Tree,
    Walk,
    build_tree,
    host_array,
    indices,
    plan_walk,
    reached,
    search,
)
from jaxdist.network.balanced_data import BalancedData
from jaxdist.network.couplings import Couplings, find_couplings
from jaxdist.network.grid import AbstractGrid, BranchEnds
from jaxdist.network.labels import Labels, Names


class Outage(eqx.Module):
    dead: Bool[Array, " nodes"]
    idle: Bool[Array, " branches"]  # those with a dead end
    hanger: Bool[Array, " branches"]  # one for each dead bus
    live_generators: Int[Array, " generators"]

    def applied_to(self, data: BalancedData) -> BalancedData:
        """The data that the solvers see."""

        def of_generators(values: Array | None) -> Array | None:
            if values is None or not len(self.live_generators):
                return None
            return values[self.live_generators]

        def where_live(values: Array | None, dead: Array) -> Array | None:
            return None if values is None else xp.where(dead, 0, values)

        ends = xp.stack([data.from_node, data.to_node], axis=1)
        shunt, charging = where_live(data.shunt, self.dead), data.charging
        if data.live_end is not None and charging is not None:
            # What an open branch draws at its live end stays, also if it becomes a hanger.
            hanging = xp.where(self.idle[:, None] & ~self.dead[ends], data.hanging_admittance(), 0)
            drawn = xp.zeros(len(self.dead), hanging.dtype).at[ends].add(hanging)
            shunt = drawn if shunt is None else shunt + drawn
            data = dataclasses.replace(
                data, dangling=drawn if data.dangling is None else data.dangling + drawn
            )
        return dataclasses.replace(
            data,
            closed=data.closed & ~self.idle | self.hanger,
            shunt=shunt,
            charging=where_live(charging, self.idle[:, None]),
            dangling=where_live(data.dangling, self.dead),
            held=of_generators(data.held),
            held_vm=of_generators(data.held_vm),
            held_q=of_generators(data.held_q),
        )


def find_outage(data: BalancedData, dead: Bool[np.ndarray, " nodes"]) -> Outage:
    """For host data."""
    start, end = np.asarray(data.from_node), np.asarray(data.to_node)
    idle = dead[start] | dead[end]
    _, parent = search(len(dead), start[idle], end[idle], np.flatnonzero(~dead))
    child = np.where(parent[end] == start, end, np.where(parent[start] == end, start, -1))
    children, first = np.unique(np.where(idle, child, -1), return_index=True)
    hanger = np.isin(np.arange(len(start)), first[children >= 0])
    held = np.zeros(0, int) if data.held is None else np.asarray(data.held)
    live = indices(np.flatnonzero(~dead[held]))
    return Outage(host_array(dead), host_array(idle), host_array(hanger), live)


class RadialTopology(eqx.Module):
    """A line is all that joins a node to its parent: one branch, or several in parallel."""

    tree: Tree
    walk: Walk
    line: Int[Array, " branches"]  # the position it feeds; n if open
    lead: Int[Array, " n"]  # a position's first branch; the number of branches at a source
    backward: Bool[Array, " branches"]  # its from end is the child
    has_parallel: bool = eqx.field(static=True)
    couplings: Couplings | None = None  # only where the grid would have loops without them

    def equivalent(self, data: BalancedData) -> BalancedData:
        """The data that this tree is of."""
        return data if self.couplings is None else self.couplings.applied_to(data)


class MeshedTopology(eqx.Module):
    elimination: Elimination
    start: Complex[Array, " nodes"]  # log of the voltage that Newton starts from
    reason: str = eqx.field(static=True)  # why the grid is not radial
    ladder: Ladder | None  # None if voltages are held, and in a stack of different topologies


class BalancedGrid(AbstractGrid):
    """Every bus is one node and one port, and every branch is one element."""

    data: BalancedData
    topology: RadialTopology | MeshedTopology
    outage: Outage | None = None  # the topology is then that of `energized`

    def energized(self) -> "BalancedGrid":
        """The grid that the solvers see."""
        if self.outage is None:
            return self
        return BalancedGrid(self.outage.applied_to(self.data), self.topology)

    def dead_nodes(self, labels: Labels) -> Bool[np.ndarray, " nodes"]:
        return (
            np.zeros(len(labels.nodes), bool)
            if self.outage is None
            else np.asarray(self.outage.dead)
        )

    @property
    def is_multiphase(self) -> bool:
        return False

    @property
    def why_not_radial(self) -> str:
        return self.topology.reason if isinstance(self.topology, MeshedTopology) else ""

    @property
    def holds_voltage(self) -> bool:
        return self.data.held is not None

    @property
    def has_reactive_limits(self) -> bool:
        return self.data.held_q is not None

    def current_limited(self) -> Bool[Array, " branches"]:
        limit = self.data.current_limit
        return xp.zeros_like(self.data.closed) if limit is None else (limit > 0).any(axis=1)

    def held_ports(self, count: int) -> Bool[Array, " ports"]:
        none = super().held_ports(count)
        return none if self.data.held is None else none.at[self.data.held].set(True)

    def fits_its_data(self) -> bool:
        topology = self.topology
        if not isinstance(topology, RadialTopology) or topology.couplings is None:
            return True
        impedance = np.hypot(self.data.r, self.data.x)
        return not impedance[np.asarray(topology.couplings.ideal)].any()

    def port_ends(self, labels: Labels) -> Int[np.ndarray, "2 ports"]:
        size = len(labels.nodes)
        return np.array([np.arange(size), np.full(size, size)])

    def branch_ends(self) -> BranchEnds:
        return BranchEnds(xp.stack([self.data.from_node, self.data.to_node]), self.data.closed)

    def wired_nodes(self, labels: Labels) -> Bool[np.ndarray, " nodes"]:
        return ~self.dead_nodes(labels)

    def branch_elements(self, labels: Labels) -> list[str]:
        return list(labels.branches)

    def lines(self, labels: Labels) -> Names:
        return labels.branches

    @property
    def regulated(self) -> tuple[int, ...]:
        return () if self.data.tap is None else tuple(range(self.data.tap.shape[-1]))

    def port_pairs(self, count: int) -> Int[Array, "2 ports"]:
        return xp.stack([xp.arange(count), xp.full(count, count)]).astype(xp.int32)

    def find_line(self, labels: Labels, name: object) -> int:
        if labels.elements.get(name) is None:
            labels.refuse_if_not_switchable(str(name).lower())
        return labels.elements.find("line", name)


def analyse_balanced(data: BalancedData, labels: Labels) -> BalancedGrid:
    """Find the topology of host data. Islands are an error, unless they were asked for."""
    size = len(labels.nodes)
    closed = np.flatnonzero(data.closed)
    start, end = np.asarray(data.from_node)[closed], np.asarray(data.to_node)[closed]
    sources = np.asarray(data.source)
    supplied = reached(size, start, end, sources)
    if not supplied.all() and data.may_be_dead is not None and (supplied | data.may_be_dead).all():
        outage = find_outage(data, ~supplied)
        energized = jax.tree.map(np.asarray, outage.applied_to(data))
        return BalancedGrid(data, analyse_balanced(energized, labels).topology, outage)
    if not supplied.all():
        cut_off = [labels.nodes[node] for node in np.flatnonzero(~supplied)]
        raise JaxdistError(
            f"No closed branch connects bus {listing(cut_off)} to a source. Connect or remove "
            "them, or pass deenergize=True to net.switch."
        )
    if data.held is not None:
        buses = listing(labels.nodes[node] for node in np.asarray(data.held))
        return meshed_grid(data, size, f"a voltage-controlled generator at bus {buses}")

    topology, closing = _radial_topology(data, size)
    if topology is None and (couplings := find_couplings(data, size)) is not None:
        ends = {"from_node": couplings.from_node, "to_node": couplings.to_node}
        joined = dataclasses.replace(data, closed=data.closed & ~couplings.idle, **ends)
        topology, closing = _radial_topology(joined, size, couplings)
    if topology is None:
        loops = listing(labels.branches[branch] for branch in closing)
        return meshed_grid(data, size, f"a loop through branch {loops}")
    return BalancedGrid(data, topology)


def _radial_topology(
    data: BalancedData, size: int, couplings: Couplings | None = None
) -> tuple[RadialTopology | None, np.ndarray]:
    """The topology, or None and the branches that close loops."""
    closed = np.flatnonzero(data.closed)
    start, end = np.asarray(data.from_node)[closed], np.asarray(data.to_node)[closed]
    order, parent = search(size, start, end, np.asarray(data.source))
    tree = build_tree(order, parent)
    backward = parent[start] == end
    in_tree = backward | (parent[end] == start)
    line = np.asarray(tree.position)[np.where(backward, start, end)]
    lead = np.full(size, len(data.r))
    lead[line[in_tree][::-1]] = closed[in_tree][::-1]
    if data.ratio is not None:
        # Parallel branches with unlike phase shifts are no reciprocal two-port: a true loop.
        shift = np.zeros(len(data.r) + 1)
        shift[closed] = np.angle(data.ratio)[closed] * np.where(backward, -1, 1)
        in_tree &= np.abs(shift[closed] - shift[lead[line]]) < 1e-12
    if not in_tree.all():
        return None, closed[~in_tree]

    lines, backwards = np.full(len(data.r), size), np.zeros(len(data.r), bool)
    lines[closed], backwards[closed] = line, backward
    pairs = np.sort(np.c_[data.from_node, data.to_node], axis=1).astype(int) @ [size, 1]
    # Open branches count too, so that every configuration has the same static structure.
    has_parallel = len(np.unique(pairs)) < len(pairs)
    topology = RadialTopology(
        tree,
        plan_walk(tree),
        indices(lines),
        indices(lead),
        host_array(backwards),
        has_parallel,
        couplings,
    )
    return topology, closed[:0]


def meshed_grid(data: BalancedData, size: int, reason: str) -> BalancedGrid:
    """The grid as a sparse matrix: entries ff, ft, tf and tt of every branch, in that order."""
    start, end = np.asarray(data.from_node), np.asarray(data.to_node)
    rows, columns = np.r_[start, start, end, end], np.r_[start, end, start, end]
    guess = host_array(_no_load_guess(data, size))
    plan = plan_elimination(size, rows, columns)
    ladder = plan_ladder(plan, size, np.arange(size)[None]) if data.held is None else None
    return BalancedGrid(data, MeshedTopology(plan, guess, reason, ladder))


def _no_load_guess(data: BalancedData, size: int) -> np.ndarray:
    """Log voltages that fit the taps, shifts and set-points best, by weighted least squares.

    A flat start fails behind a 150 degree transformer or a regulator of tiny impedance.
    """
    count = len(data.r)
    impedance = np.hypot(np.asarray(data.r, float), np.asarray(data.x, float))
    weight = np.asarray(data.closed) / np.maximum(impedance, 1e-7 * impedance.max(initial=1e-3))
    ends = (np.tile(np.arange(count), 2), np.r_[data.from_node, data.to_node])
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], count), ends), shape=(count, size))
    laplacian = sparse.csr_array(incidence.T @ sparse.diags_array(weight) @ incidence)
    step = np.zeros(count, complex) if data.ratio is None else np.log(np.asarray(data.ratio))

    def fit(steps: np.ndarray, fixed: np.ndarray, values: np.ndarray) -> np.ndarray:
        result = np.zeros(size)
        result[fixed] = values
        free = np.setdiff1d(np.arange(size), fixed)
        if len(free):
            right_side = incidence.T @ (weight * steps) - laplacian @ result
            result[free] = spsolve(sparse.csc_array(laplacian[free][:, free]), right_side[free])
        return result

    fixed, vm = np.asarray(data.source), np.asarray(data.source_vm)
    angle = fit(step.imag, fixed, np.asarray(data.source_va))
    if data.held is not None and data.held_vm is not None:
        fixed, vm = np.r_[fixed, data.held], np.r_[vm, data.held_vm]
    return fit(step.real, fixed, np.log(vm)) + 1j * angle
