"""Passes over a tree. Arrays are in tree order, with the scenarios on the last axis."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdist.kernels.schedule import add, by_schedule, count, multiply, put, rows, take, waves
from jaxdist.kernels.tree import Tree

# step(position, values from the neighbours) -> the values at that position
Step = Callable[[Array, Sequence[Array]], Sequence[Array]]
Table = Float[Array, "n_plus_1 values scenarios"]
Blocks = Float[Array, "n m m #scenarios"]
Vectors = Float[Array, "n m scenarios"]


class _UpwardCarry(NamedTuple):
    table: Table
    unwritten_row: Float[Array, "values scenarios"]  # of the node that was visited last


def empty_table(values: int, like: Float[Array, "n scenarios"]) -> Table:
    """Room for a sweep's results. The extra row stays zero: it is the missing neighbour."""
    return jnp.zeros((like.shape[0] + 1, values, like.shape[1]), like.dtype)


def sweep_up(tree: Tree, step: Step, table: Table, passed: int) -> Table:
    """Visit children before parents. A step gets the sums of its children's first values.

    Only the values after the first `passed` can be read from the result.
    """

    def visit(node: Array, carry: _UpwardCarry) -> _UpwardCarry:
        # Write the last step's row first and read after: the other order copies the table.
        table = put(carry.table, node + 1, carry.unwritten_row)
        child, sibling = take(tree.first_child, node), take(tree.next_sibling, node)
        values = step(node, [take(table, child, j) for j in range(passed)])
        running = [values[j] + take(table, sibling, j) for j in range(passed)]
        return _UpwardCarry(table, rows(*running, *values[passed:]))

    def sequential() -> Table:
        end = count(tree.size - 1, -1, -1, visit, _UpwardCarry(table, jnp.zeros_like(table[0])))
        return put(end.table, jnp.int32(0), end.unwritten_row)

    def visit_level(nodes: Array, table: Table) -> Table:
        values = step(nodes, [take(table, nodes, j) for j in range(passed)])
        parent = tree.parent.at[nodes].get(mode="fill", fill_value=tree.size)
        table = table.at[parent, :passed].add(rows(*values[:passed]))
        return table.at[nodes, passed:].set(rows(*values[passed:]))

    return by_schedule(
        sequential, lambda: waves(tree.depth, visit_level, jnp.zeros_like(table), reverse=True)
    )


def sweep_down(tree: Tree, step: Step, table: Table) -> Table:
    """Visit parents before children. A step gets its parent's values; zeros at a root."""

    def visit(node: Array, table: Table) -> Table:
        parent = take(tree.parent, node)
        values = step(node, [take(table, parent, j) for j in range(table.shape[1])])
        if node.ndim:
            node = jnp.where(node < tree.size, node, len(table))  # spare the row of zeros
        return put(table, node, rows(*values))

    return by_schedule(
        lambda: count(0, tree.size, 1, visit, table), lambda: waves(tree.depth, visit, table)
    )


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
    return jnp.zeros_like(values).at[tree.parent].add(values, mode="drop")


def of_parent(tree: Tree, values: Array) -> Array:
    return values.at[tree.parent].get(mode="fill", fill_value=0)


def _times(gain: Array | None, values: Array) -> Array:
    return values if gain is None else multiply(gain, values)


def _transposed(gain: Blocks | None) -> Blocks | None:
    return None if gain is None else jnp.swapaxes(gain, 1, 2)


def _linear_sweep(tree: Tree, gain: Blocks | None, values: Vectors, *, upward: bool) -> Vectors:
    def visit(node: Array, values: Vectors) -> Vectors:
        parent = take(tree.parent, node)
        target, origin = (parent, node) if upward else (node, parent)
        if node.ndim:
            target = jnp.where((node < tree.size) & (parent < tree.size), target, tree.size)
        block = None if gain is None else take(gain, node)
        return add(values, target, _times(block, take(values, origin)))

    def sequential() -> Vectors:
        roots = (tree.depth == 0).sum(dtype=jnp.int32)
        if upward:
            return count(tree.size - 1, roots - 1, -1, visit, values)
        return count(roots, tree.size, 1, visit, values)

    return by_schedule(sequential, lambda: waves(tree.depth, visit, values, reverse=upward))
