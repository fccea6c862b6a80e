"""Pointer jumping: passes over a deep tree in about log2(depth) steps, for accelerators.

See Hillis and Steele, "Data Parallel Algorithms". To solve y_i = b_i + G_i y_a(i), with a(i) at
first the parent, every node repeats

    b_i ← b_i + G_i b_a(i)        G_i ← G_i G_a(i)        a(i) ← a(a(i))

That is more work than going level by level, so it is kept for trees such as a long chain, whose
levels hold few nodes. A nonlinear pass is a fixed point of such linear ones.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdist.batching.schedule import multiply
from jaxdist.linalg.tree import Tree

Blocks = Float[Array, "n m m #scenarios"]
Vectors = Float[Array, "n m scenarios"]

_LEVELS_PER_DOUBLING = 16  # about what a nonlinear pass costs, counted in levels
# Rounds of a nonlinear pass. One that has not settled then goes level by level.
_MOST_ROUNDS = 40


class _Jump(NamedTuple):
    ancestor: Int[Array, " n"]
    gain: Blocks | None  # the product of the gains on the way to that ancestor
    values: Vectors


class _Round(NamedTuple):
    values: Vectors
    unsettled: Bool[Array, " scenarios"]
    number: Int[Array, ""]


def may_be_deep(tree: Tree) -> bool:
    return tree.size > _most_levels(tree)


def is_deep(tree: Tree) -> Bool[Array, ""]:
    return tree.depth[-1] > _most_levels(tree)


def _most_levels(tree: Tree) -> float:
    return _LEVELS_PER_DOUBLING * math.log2(tree.size + 1)


def linear_pass(tree: Tree, gain: Blocks | None, values: Vectors, *, upward: bool) -> Vectors:
    """`sweeps.accumulate` or `sweeps.propagate` if the tree is deep; otherwise `values`."""
    size = tree.size

    def jump(last: _Jump) -> _Jump:
        ancestor, gain, values = last
        moved = values if upward else values.at[ancestor].get(mode="clip")
        if gain is not None:
            moved, beyond = multiply(gain, moved), gain.at[ancestor].get(mode="clip")
            gain = _product(beyond, gain) if upward else _product(gain, beyond)
        if upward:
            values = values.at[ancestor].add(moved, mode="drop")
        else:
            values += jnp.where((ancestor < size)[:, None, None], moved, 0)
        return _Jump(ancestor.at[ancestor].get(mode="fill", fill_value=size), gain, values)

    start = _Jump(jnp.where(is_deep(tree), tree.parent, size), gain, values)
    return lax.while_loop(lambda last: (last.ancestor < size).any(), jump, start).values


def settle(
    tree: Tree, from_neighbours: Callable[[Vectors], Vectors], zeros: Vectors, *, upward: bool
) -> tuple[Vectors, Bool[Array, ""]]:
    """Solve y = from_neighbours(y) on a deep tree, and say whether that succeeded.

    Power passes along a feeder almost unchanged. So each round hands the remaining error on
    unchanged, by a linear pass, which leaves only the small part of it that the lines alter.
    """
    tolerance = float(jnp.finfo(zeros.dtype).eps) ** (2 / 3)

    def advance(last: _Round) -> _Round:
        change = linear_pass(tree, None, from_neighbours(last.values) - last.values, upward=upward)
        values = jnp.where(last.unsettled, last.values + change, last.values)
        settled = jnp.abs(change).max(axis=(0, 1)) <= tolerance * jnp.abs(values).max(axis=(0, 1))
        finite = jnp.isfinite(change).all(axis=(0, 1))
        # What is not finite at once comes from the inputs, and no other method would mend it.
        done = jnp.where(finite, settled, last.number == 0)
        return _Round(values, last.unsettled & ~done, last.number + 1)

    end = lax.while_loop(
        lambda last: is_deep(tree) & last.unsettled.any() & (last.number < _MOST_ROUNDS),
        advance,
        _Round(zeros, jnp.ones(zeros.shape[-1], bool), jnp.int32(0)),
    )
    return end.values, ~end.unsettled.any()


def _product(left: Blocks, right: Blocks) -> Blocks:
    return (left[:, :, :, None] * right[:, None]).sum(axis=2)
