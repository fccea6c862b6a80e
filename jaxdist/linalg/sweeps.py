"""Backward and forward sweeps over a tree.

See Shirmohammadi et al., "A Compensation-Based Power Flow Method for Weakly Meshed Distribution and
Transmission Networks". Their linear forms are triangular solves, and each is the other's transpose:

    backward, `accumulate`:  y_i = b_i + Σ_children G_k y_k
    forward, `propagate`:    y_i = b_i + G_i y_parent

Arrays are in tree order, with the scenarios on the last axis.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.schedule import (
    add,
    as_native_call,
    by_schedule,
    count,
    multiply,
    put,
    take,
    waves,
)
from jaxdist.linalg import doubling
from jaxdist.linalg.doubling import Blocks, Vectors
from jaxdist.linalg.tree import Tree

# step(position, values from the neighbours) -> the values at that position
Step = Callable[[Array, Sequence[Array]], Sequence[Array]]
Tables = tuple[Float[Array, "n_plus_1 scenarios"], ...]  # one for each value of a step


class _Carry(NamedTuple):
    tables: Tables
    unwritten: tuple[Float[Array, " scenarios"], ...]  # of the node that was visited last


def empty_tables(values: int, like: Float[Array, "n scenarios"]) -> Tables:
    """Room for a sweep's results. The extra row stays zero: it is the missing neighbour."""
    return (xp.zeros((like.shape[0] + 1, like.shape[1]), like.dtype),) * values


def _put_all(tables: Tables, node: Array, values: Sequence[Array]) -> Tables:
    return tuple(put(table, node, value) for table, value in zip(tables, values, strict=True))


def sweep_up(tree: Tree, step: Step, tables: Tables, passed: int) -> Tables:
    """Visit children before parents. A step gets the sums of its children's first values.

    Only the tables after the first `passed` can be read from the result. This and `sweep_down`
    have no reverse derivative, and must run within `map_scenarios`, which keeps `vmap` from them.
    """

    def visit(node: Array, carry: _Carry) -> _Carry:
        # Write the last step's rows first and read after: the other order copies the tables.
        tables = _put_all(carry.tables, node + 1, carry.unwritten)
        child, sibling = take(tree.first_child, node), take(tree.next_sibling, node)
        values = step(node, [take(table, child) for table in tables[:passed]])
        running = [values[j] + take(tables[j], sibling) for j in range(passed)]
        return _Carry(tables, (*running, *values[passed:]))

    def sequential(zero: Array) -> Tables:
        start = _Carry(tables, tuple(xp.zeros_like(table[0]) for table in tables))
        end = count(zero + tree.size - 1, -1, -1, visit, start)
        return _put_all(end.tables, xp.int32(0), end.unwritten)

    def visit_level(nodes: Array, tables: Tables) -> Tables:
        values = step(nodes, [take(table, nodes) for table in tables[:passed]])
        parent = tree.parent.at[nodes].get(mode="fill", fill_value=tree.size)
        sums = (add(tables[j], parent, values[j]) for j in range(passed))
        return *sums, *_put_all(tables[passed:], nodes, values[passed:])

    def by_levels() -> Tables:
        start, done = _by_doubling(tree, step, tables, passed, upward=True)
        return waves(tree.depth, visit_level, start, reverse=True, skip=done)

    return by_schedule(lambda: as_native_call(sequential), by_levels)


def sweep_down(tree: Tree, step: Step, tables: Tables, passed: int) -> Tables:
    """Visit parents before children. A step gets its parent's first values; zeros at a root."""

    def values_at(node: Array, tables: Tables) -> tuple[Array, ...]:
        parent = take(tree.parent, node)
        return tuple(step(node, [take(table, parent) for table in tables[:passed]]))

    def visit(node: Array, carry: _Carry) -> _Carry:
        tables = _put_all(carry.tables, xp.maximum(node - 1, 0), carry.unwritten)
        return _Carry(tables, values_at(node, tables))

    def sequential(zero: Array) -> Tables:
        start = _Carry(tables, tuple(xp.zeros_like(table[0]) for table in tables))
        end = count(zero, tree.size, 1, visit, start)
        return _put_all(end.tables, xp.int32(tree.size - 1), end.unwritten)

    def visit_level(nodes: Array, tables: Tables) -> Tables:
        targets = xp.where(nodes < tree.size, nodes, tree.size + 1)  # spare the row of zeros
        return _put_all(tables, targets, values_at(nodes, tables))

    def by_levels() -> Tables:
        start, done = _by_doubling(tree, step, tables, passed, upward=False)
        return waves(tree.depth, visit_level, start, skip=done)

    return by_schedule(lambda: as_native_call(sequential), by_levels)


def _by_doubling(
    tree: Tree, step: Step, like: Tables, passed: int, *, upward: bool
) -> tuple[Tables, Bool[Array, ""] | bool]:
    """A sweep's tables and True if the tree is deep and doubling found them; else zeros."""
    zeros = tuple(map(xp.zeros_like, like))
    if not doubling.may_be_deep(tree):
        return zeros, False
    nodes = xp.arange(tree.size, dtype=xp.int32)

    def values_for(received: Vectors) -> Sequence[Array]:
        return step(nodes, list(received.swapaxes(0, 1)))

    def from_neighbours(received: Vectors) -> Vectors:
        sent = xp.stack(values_for(received)[:passed], axis=1)
        return sum_of_children(tree, sent) if upward else of_parent(tree, sent)

    nothing = xp.stack([table[:-1] for table in zeros[:passed]], axis=1)
    received, done = doubling.settle(tree, from_neighbours, nothing, upward=upward)
    found = zip(zeros, values_for(received), strict=True)
    return tuple(table.at[:-1].set(xp.where(done, new, 0)) for table, new in found), done


def accumulate(tree: Tree, gain: Blocks | None, values: Vectors) -> Vectors:
    """Solve y_i = values_i + Σ_children gain_k y_k. Differentiable; None is the identity."""
    return lax.custom_linear_solve(
        lambda y: y - sum_of_children(tree, _times(gain, y)),
        values,
        lambda _, y: _linear_sweep(tree, gain, y, upward=True),
        lambda _, y: _linear_sweep(tree, _transposed(gain), y, upward=False),
    )


def propagate(tree: Tree, gain: Blocks | None, values: Vectors) -> Vectors:
    """Solve y_i = values_i + gain_i y_parent. Differentiable; None is the identity."""
    return lax.custom_linear_solve(
        lambda y: y - _times(gain, of_parent(tree, y)),
        values,
        lambda _, y: _linear_sweep(tree, gain, y, upward=False),
        lambda _, y: _linear_sweep(tree, _transposed(gain), y, upward=True),
    )


def sum_of_children(tree: Tree, values: Array) -> Array:
    return xp.zeros_like(values).at[tree.parent].add(values, mode="drop")


def of_parent(tree: Tree, values: Array) -> Array:
    return values.at[tree.parent].get(mode="fill", fill_value=0)


def _times(gain: Array | None, values: Array) -> Array:
    return values if gain is None else multiply(gain, values)


def _transposed(gain: Blocks | None) -> Blocks | None:
    return None if gain is None else xp.swapaxes(gain, 1, 2)


def _linear_sweep(tree: Tree, gain: Blocks | None, values: Vectors, *, upward: bool) -> Vectors:
    def visit(node: Array, values: Vectors) -> Vectors:
        parent = take(tree.parent, node)
        target, origin = (parent, node) if upward else (node, parent)
        if node.ndim:
            target = xp.where((node < tree.size) & (parent < tree.size), target, tree.size)
        block = None if gain is None else take(gain, node)
        return add(values, target, _times(block, take(values, origin)))

    def sequential() -> Vectors:
        roots = (tree.depth == 0).sum(dtype=xp.int32)
        if upward:
            return count(tree.size - 1, roots - 1, -1, visit, values)
        return count(roots, tree.size, 1, visit, values)

    def by_levels() -> Vectors:
        if not doubling.may_be_deep(tree):
            return waves(tree.depth, visit, values, reverse=upward)
        start = doubling.linear_pass(tree, gain, values, upward=upward)
        return waves(tree.depth, visit, start, reverse=upward, skip=doubling.is_deep(tree))

    return by_schedule(sequential, by_levels)
