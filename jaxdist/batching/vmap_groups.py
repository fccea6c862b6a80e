"""A function that `vmap` runs on a few members at a time."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

Argument = TypeVar("Argument")
Result = TypeVar("Result")


def in_groups(function: Callable[[Argument], Result], argument: Argument, most: int) -> Result:
    """`function(argument)`. It has no reverse derivative, so give the caller a rule of its own."""
    arrays, static = eqx.partition(argument, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    @jax.jit
    def plain(*leaves: Array) -> Result:
        return function(eqx.combine(jax.tree.unflatten(structure, leaves), static))

    grouped = jax.custom_batching.custom_vmap(plain)

    @grouped.def_vmap
    def _(total: int, batched: list[bool], *leaves: Array) -> tuple[Result, Result]:
        groups = max(-(-total // most), 1)
        size = -(-total // groups)

        def group(rows: Array) -> Result:
            taken = [x[rows] if own else x for x, own in zip(leaves, batched, strict=True)]
            return jax.vmap(plain, [0 if own else None for own in batched])(*taken)

        # The last member repeats to fill the last group.
        rows = jnp.minimum(jnp.arange(groups * size), total - 1).reshape(groups, size)
        found = lax.map(group, rows)
        whole = jax.tree.map(lambda x: x.reshape(groups * size, *x.shape[2:])[:total], found)
        return whole, jax.tree.map(lambda _: True, whole)

    return grouped(*leaves)
