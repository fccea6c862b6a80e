"""The ladder method for any sparse complex matrix: its response between ports, in one loop.

On a radial feeder it sums currents up the tree, and then voltages down; see Kersting, "Distribution
System Modeling and Analysis". Here both sweeps are the substitutions of a sparse LU, so they also
serve transformers, neutrals and loops. With A the factors' entries and d the pivots' inverses,

    up:    y_i = d_i b_i - Σ d_i A_ik y_k      over the nodes k that are eliminated before i
    down:  x_i = y_i - Σ d_i A_ij x_j          over the nodes j that are eliminated after it

So every step adds a few multiples of rows of one table to another row. A *port* is a pair of nodes,
or a node and the ground, at which the matrix is driven and read. Nodes that no port depends on get
no step, which is Kron's reduction if they are eliminated first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int
from scipy.sparse import csgraph

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.schedule import as_native_call, by_schedule, count, put, rows, take
from jaxdist.linalg.elimination import Elimination, plan_elimination
from jaxdist.linalg.sparse_lu import Pairs, SparseLU
from jaxdist.linalg.tree import graph, host_array, indices

# Writing a row costs about as much as this many of a step's terms.
_TERMS_PER_WRITE = 2
_WORTH_REDUCING = 0.25  # the share of nodes with no port at which a second order pays
_MOST_TERMS = 6  # with more, XLA no longer makes one loop of a step


Parts = tuple[Array, Array]  # real and imaginary


class Ladder(eqx.Module):
    """The steps. The table has a row for each port, which a node to the ground shares, and more."""

    port_nodes: Int[Array, "ends ports"]  # the number of nodes stands for the ground
    port_pivot: Int[Array, " ports"]  # the node that shares its row, or else the ground
    target: Int[Array, " steps"]
    pivot: Int[Array, " steps"]  # the ground for a step that reads off a port's response
    adds: Bool[Array, " steps"]  # whether it adds to the target, or replaces it
    sources: Int[Array, "steps terms"]
    slots: Int[Array, "steps terms"]  # of the factors; the three after them stand for 1, -1 and 0
    rows: int = eqx.field(static=True)


def plan_ladder(plan: Elimination, size: int, port_nodes: np.ndarray) -> Ladder:
    """On the host. The matrix must have an entry between the two ends of each port."""
    ports, one = port_nodes.shape[1], len(plan.row)
    start, end = port_nodes[0], port_nodes[1] if len(port_nodes) > 1 else np.full(ports, size)
    later, lower, earlier = map(np.asarray, plan.forward.operands)
    turn = _turns(size, earlier, later, np.asarray(plan.forward.level))
    needed = np.isin(np.arange(size + 1), port_nodes).tolist()
    for node, neighbour in zip(earlier.tolist(), later.tolist(), strict=True):
        needed[neighbour] = needed[neighbour] or needed[node]
    is_needed = np.array([*needed[:size], False])
    later, lower, earlier = (x[is_needed[earlier]] for x in (later, lower, earlier))

    grounded = np.flatnonzero(end == size)
    sharing, first = np.unique(start[grounded], return_index=True)
    row, port_pivot = np.full(size + 1, -1), np.full(ports, size)
    row[sharing], port_pivot[grounded[first]] = grounded[first], sharing
    further = np.flatnonzero(is_needed & (row < 0))
    row[further] = ports + np.arange(len(further))
    port, ends = np.tile(np.arange(ports), 2), np.r_[start, end]
    apart = (port_pivot[port] == size) & (ends < size)
    port, ends, sign = port[apart], ends[apart], (one + np.repeat([0, 1], ports))[apart]

    def terms(*columns: np.ndarray | int) -> np.ndarray:
        return np.array(np.broadcast_arrays(*columns), int)

    # Each term's turn, and then its target, pivot, source and slot.
    every = np.hstack(
        [
            terms(turn[ends], row[ends], ends, port, sign),
            terms(turn[later], row[later], later, row[earlier], lower),
            terms(
                3 * size - turn[earlier],
                row[earlier],
                earlier,
                row[later],
                np.asarray(plan.mirror)[lower],
            ),
            terms(4 * size, port, size, row[ends], sign),
        ]
    )
    target, pivot, sources, slots = _as_steps(every, one + 2)
    # A further row holds anything until its first step.
    opens = np.isin(np.arange(len(target)), np.unique(target, return_index=True)[1])
    adds = host_array((pivot < size) & ~(opens & (target >= ports)))
    return Ladder(
        port_nodes=indices(port_nodes),
        port_pivot=indices(port_pivot),
        target=indices(target),
        pivot=indices(pivot),
        adds=adds,
        sources=indices(sources),
        slots=indices(slots),
        rows=ports + len(further),
    )


def _turns(size: int, earlier: np.ndarray, later: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Each node's place, depth first in the elimination tree: a step's rows are then in cache."""
    height, parent = np.full(size, size), np.full(size, size)
    height[earlier] = level
    by_height = np.argsort(height[later], kind="stable")
    children, lowest = np.unique(earlier[by_height], return_index=True)
    parent[children] = later[by_height][lowest]
    downward = csgraph.depth_first_order(graph(size + 1, parent, np.arange(size)), size)[0]
    return np.argsort(downward[::-1])


class Ladders(eqx.Module):
    """For a matrix that is driven at its ports many times, and read at all its nodes once."""

    plan: Elimination | None  # None if the matrix's own order serves
    ports: Ladder
    nodes: Ladder


def plan_ladders(
    own: Elimination, size: int, entries: tuple[np.ndarray, np.ndarray], port_nodes: np.ndarray
) -> Ladders:
    passive = ~np.isin(np.arange(size), port_nodes)
    plan = plan_elimination(size, *entries, passive) if passive.mean() > _WORTH_REDUCING else own
    every = np.arange(size)[None]
    ladders = (plan_ladder(plan, size, ends) for ends in (port_nodes, every))
    return Ladders(None if plan is own else plan, *ladders)


def _as_steps(terms: np.ndarray, zero: int) -> tuple[np.ndarray, ...]:
    """Group each target's terms in steps of one width, the one that makes the least work."""
    turn, target, pivot, source, slot = terms[:, np.lexsort(terms[1::-1])]
    first = np.flatnonzero(np.diff(turn, prepend=-1) | np.diff(target, prepend=-1))
    counts = np.diff(first, append=len(turn))
    widths = range(2, _MOST_TERMS + 1)  # a port's two ends must be in one step
    width = min(
        widths, key=lambda width: np.ceil(counts / width).sum() * (width + _TERMS_PER_WRITE)
    )
    place = (np.arange(len(turn)) - np.repeat(first, counts)) % width
    step, opens = np.cumsum(place == 0) - 1, place == 0
    sources, slots = np.repeat(source[opens, None], width, 1), np.full((opens.sum(), width), zero)
    sources[step, place], slots[step, place] = source, slot
    return target[opens], pivot[opens], sources, slots


class _Coefficients(NamedTuple):
    of_ports: Float[Array, "ports 2"]  # real and imaginary
    of_terms: Float[Array, "steps 2*terms"]


class _Sweep(NamedTuple):
    tables: Parts
    row: Int[Array, ""]  # of the last step, whose sums are not written yet
    sums: Parts


class PortResponse(eqx.Module):
    """Aᵀ Y⁻¹ A, with A the ports' incidence. It has no derivative, and runs in `map_scenarios`."""

    ladder: Ladder
    factors: SparseLU
    forward: _Coefficients
    adjoint: _Coefficients
    is_transposed: bool = eqx.field(static=True)

    @staticmethod
    def of(ladder: Ladder, factors: SparseLU) -> "PortResponse":
        factors = lax.stop_gradient(factors)
        blocks, size = factors.factors[..., 0], factors.size
        values = lax.complex(blocks[:, 0, 0], blocks[:, 1, 0])

        def coefficients(values: Complex[Array, " slots"]) -> _Coefficients:
            per_pivot = xp.append(1 / values[:size], 1)
            terms = xp.concatenate([-values, xp.array([1, -1, 0], values.dtype)])[ladder.slots]
            terms, ports = per_pivot[ladder.pivot, None] * terms, per_pivot[ladder.port_pivot, None]
            return _Coefficients(
                xp.hstack([ports.real, ports.imag]), xp.hstack([terms.real, terms.imag])
            )

        adjoint = coefficients(values[factors.plan.mirror].conj())
        return PortResponse(ladder, factors, coefficients(values), adjoint, is_transposed=False)

    @property
    def transposed(self) -> "PortResponse":
        swapped = self.adjoint, self.forward, not self.is_transposed
        return PortResponse(self.ladder, self.factors, *swapped)

    def __call__(self, current: Pairs, *, transposed: bool = False) -> Pairs:
        if transposed:
            return self.transposed(current)
        ports, ends = len(current), self.ladder.port_nodes

        def by_levels() -> Pairs:
            drive = into_nodes(ends, self.factors.size, current)
            return across_ports(ends, self.factors.substitute(drive, transposed=self.is_transposed))

        def sequential(zero: Array) -> Parts:
            def drive(port: Array, tables: Parts) -> Parts:
                return self.driven(tables, port, take(current, port, 0), take(current, port, 1))

            return self.sweep(zero, count(zero, ports, 1, drive, self.empty_tables(current)))

        return by_schedule(
            lambda: rows(*(x[:ports] for x in as_native_call(sequential))), by_levels
        )

    def empty_tables(self, like: Pairs) -> Parts:
        return (xp.zeros((self.ladder.rows, like.shape[-1]), like.dtype),) * 2

    def driven(self, tables: Parts, port: Array, x: Array, y: Array) -> Parts:
        """The tables for `sweep`, with the current x + jy at this port."""
        a, b = (take(self.forward.of_ports, port, part) for part in range(2))
        return put(tables[0], port, a * x - b * y), put(tables[1], port, a * y + b * x)

    def sweep(self, first: Array, tables: Parts) -> Parts:
        """Leave the response in the ports' rows. It runs within `as_native_call`."""
        ladder, (steps, terms) = self.ladder, self.ladder.sources.shape

        def written(last: _Sweep) -> Parts:
            return put(last.tables[0], last.row, last.sums[0]), put(
                last.tables[1], last.row, last.sums[1]
            )

        def visit(step: Array, last: _Sweep) -> _Sweep:
            # Write the last step's row first and read after: the other order copies the tables.
            tables, row = written(last), take(ladder.target, step)
            kept = take(ladder.adds, step).astype(tables[0].dtype)
            real, imaginary = (kept * take(table, row) for table in tables)
            for term in range(terms):
                a, b = (take(self.forward.of_terms, step, at) for at in (term, terms + term))
                x, y = (take(table, take(ladder.sources, step, term)) for table in tables)
                real, imaginary = real + a * x - b * y, imaginary + a * y + b * x
            return _Sweep(tables, row, (real, imaginary))

        start = _Sweep(tables, xp.int32(0), (tables[0][0], tables[1][0]))
        return written(count(first, steps, 1, visit, start)) if steps else tables


def across_ports(port_nodes: Array | Sequence[Array], voltage: Array) -> Array:
    """`port_nodes` holds both ends of each port, or one if all ports lie against the ground."""
    start, *end = (voltage.at[nodes].get(mode="fill", fill_value=0) for nodes in port_nodes)
    return start - end[0] if end else start


def into_nodes(port_nodes: Array | Sequence[Array], size: int, current: Array) -> Array:
    total = xp.zeros((size, *current.shape[1:]), current.dtype).at[port_nodes[0]].add(current)
    return total.at[port_nodes[1]].subtract(current, mode="drop") if len(port_nodes) == 2 else total
