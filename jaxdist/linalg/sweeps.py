"""Backward and forward sweeps over a tree.

See Shirmohammadi et al., "A Compensation-Based Power Flow Method for Weakly Meshed Distribution and
Transmission Networks". Their linear forms are triangular solves, and each is the other's transpose:

    backward, `accumulate`:  y_i = b_i + Σ_children G_k y_k
    forward, `propagate`:    y_i = b_i + G_i y_parent

Arrays are in tree order, with the scenarios on the last axis.
"""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from jaxtyping import Array, Bool, Float, Int

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.schedule import (
    ALL,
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
from jaxdist.linalg.tree import Tree, Walk

# step(position, values from the neighbours) -> the values to pass on, and then those to keep
Step = Callable[[Array, Sequence[Array]], Sequence[Array]]
Table = Float[Array, "n scenarios"]
Tables = tuple[Table, ...]
Row = Float[Array, " scenarios"]
Kept = TypeVar("Kept")


class _Carry(NamedTuple, Generic[Kept]):
    kept: Kept
    stacks: tuple[Float[Array, "rows scenarios"], ...]  # one for each value that is passed on
    row: Int[Array, ""]
    unwritten: tuple[Row, ...]  # what the last step has for that row


def empty_tables(values: int, like: Table) -> Tables:
    return (xp.zeros_like(like),) * values


def _put_all(tables: Tables, node: Array, values: Sequence[Array]) -> Tables:
    return tuple(put(table, node, value) for table, value in zip(tables, values, strict=True))


def sweep_up(tree: Tree, walk: Walk, step: Step, tables: Tables, passed: int) -> Tables:
    """Visit children before parents. A step gets the sums of its children's first values.

    Its values after the first `passed` overwrite `tables`. This and the sweeps down have no reverse
    derivative, and must run within `map_scenarios`, which keeps `vmap` from them.
    """
    return by_schedule(
        lambda: _depth_first(walk, step, passed, tables[0], _put_all, tables, upward=True),
        lambda: _by_levels(tree, step, passed, tables, upward=True),
    )


def sweep_down(tree: Tree, walk: Walk, step: Step, tables: Tables, passed: int) -> Tables:
    """Visit parents before children. A step gets its parent's first values; zeros at a root."""
    return by_schedule(
        lambda: _depth_first(walk, step, passed, tables[0], _put_all, tables, upward=False),
        lambda: _by_levels(tree, step, passed, tables, upward=False),
    )


def holds_up(
    tree: Tree, walk: Walk, step: Step, like: Table, passed: int
) -> Bool[Array, " scenarios"]:
    """`sweep_up` for steps that end on a condition: whether it holds at every node."""

    def keep(failed: tuple[Row], _: Array, values: Sequence[Array]) -> tuple[Row]:
        return (xp.where(values[0], failed[0], 1),)  # a number, since XLA vectorizes that

    def as_numbers(node: Array, below: Sequence[Array]) -> Sequence[Array]:
        return [values.astype(like.dtype) for values in step(node, below)]

    none = (xp.zeros_like(like[0]),)
    return by_schedule(
        lambda: _depth_first(walk, step, passed, like, keep, none, upward=True)[0] == 0,
        lambda: _by_levels(tree, as_numbers, passed, (like,), upward=True)[0].all(axis=0),
    )


def add_down(
    tree: Tree, walk: Walk, own: Table, gain: Table, total: Table, wanted: Bool[Array, " scenarios"]
) -> tuple[Table, Row]:
    """With y_i = own_i + gain_i y_parent: `total + y` where `wanted`, and the largest |y|.

    That is infinite if a gain is negative.
    """

    def size(y: Array, node: Array) -> Array:
        return xp.where(take(gain, node) >= 0, abs(y), xp.inf)

    def step(node: Array, above: Sequence[Array]) -> Sequence[Array]:
        return [take(own, node) + take(gain, node) * above[0]] * 2

    def keep(kept: tuple[Table, Row], node: Array, y: Sequence[Array]) -> tuple[Table, Row]:
        return add(kept[0], node, xp.where(wanted, y[0], 0)), xp.maximum(kept[1], size(y[0], node))

    def sequential() -> tuple[Table, Row]:
        start = total, xp.zeros_like(total[0])
        return _depth_first(walk, step, 1, total, keep, start, upward=False)

    def by_levels() -> tuple[Table, Row]:
        (y,) = _by_levels(tree, step, 1, (total,), upward=False)
        sizes = xp.where(xp.isnan(y), xp.inf, size(y, ALL))  # XLA's reductions may skip NaN
        return total + xp.where(wanted, y, 0), sizes.max(axis=0)

    return by_schedule(sequential, by_levels)


def _depth_first(
    walk: Walk,
    step: Step,
    passed: int,
    like: Table,
    keep: Callable[[Kept, Array, Sequence[Array]], Kept],
    kept: Kept,
    *,
    upward: bool,
) -> Kept:
    read, written = (walk.children, walk.total) if upward else (walk.parents, walk.own)

    def visit(turn: Array, last: _Carry[Kept]) -> _Carry[Kept]:
        # Write the last step's rows first and read after: the other order copies the stacks.
        stacks = _put_all(last.stacks, last.row, last.unwritten)
        node, neighbour = take(walk.node, turn), take(read, turn)
        values = step(node, [take(stack, neighbour) for stack in stacks])
        sent = values[:passed]
        if upward:
            siblings = take(walk.siblings, turn)
            sent = [own + take(stack, siblings) for own, stack in zip(sent, stacks, strict=True)]
        return _Carry(keep(last.kept, node, values[passed:]), stacks, take(written, turn), (*sent,))

    def loop(zero: Array) -> Kept:
        first, stop, stride = (0, len(like), 1) if upward else (len(like) - 1, -1, -1)
        stack = xp.zeros((walk.rows, like.shape[1]), like.dtype)
        start = _Carry(kept, (stack,) * passed, zero, (stack[0],) * passed)
        return count(zero + first, stop, stride, visit, start).kept

    return as_native_call(loop)


def _by_levels(tree: Tree, step: Step, passed: int, like: Tables, *, upward: bool) -> Tables:
    def up(nodes: Array, tables: Tables) -> Tables:
        values = step(nodes, [take(table, nodes) for table in tables[:passed]])
        parent = tree.parent.at[nodes].get(mode="fill", fill_value=tree.size)
        sums = (add(tables[j], parent, values[j]) for j in range(passed))
        return *sums, *_put_all(tables[passed:], nodes, values[passed:])

    def down(nodes: Array, tables: Tables) -> Tables:
        values = step(nodes, [take(table, take(tree.parent, nodes)) for table in tables[:passed]])
        return _put_all(tables, xp.where(nodes < tree.size, nodes, tree.size + 1), values)

    # The extra row stays zero on the way down, where it stands for a root's parent.
    zeros = (xp.zeros((tree.size + 1, like[0].shape[1]), like[0].dtype),) * (passed + len(like))
    start, done = _by_doubling(tree, step, zeros, passed, upward=upward)
    tables = waves(tree.depth, up if upward else down, start, reverse=upward, skip=done)
    return tuple(table[:-1] for table in tables[passed:])


def _by_doubling(
    tree: Tree, step: Step, zeros: Tables, passed: int, *, upward: bool
) -> tuple[Tables, Bool[Array, ""] | bool]:
    """A sweep's tables and True if the tree is deep and doubling found them; else zeros."""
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


def reordered(values: Array, order: Int[Array, " n"], inverse: Int[Array, " n"]) -> Array:
    """`values[order]`, whose transpose is a lookup too: XLA fuses that, but no scatter."""
    return lax.custom_linear_solve(
        lambda y: y[inverse], values, lambda _, y: y[order], lambda _, y: y[inverse]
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
