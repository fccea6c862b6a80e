"""What the fixed-point methods share: the fall back to a surer method, and the slopes of loads."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxdist.batching.schedule import rows
from jaxdist.linalg.sparse_lu import Pairs
from jaxdist.powerflow.solvers.base import Iterate, Outcome, Stopping, iterate, largest

# A scenario that needs more is near voltage collapse, where the fall-back method is quicker.
MOST_STEPS = 40


def contract(function: Callable[[Array], Array], start: Array, stopping: Stopping) -> Outcome:
    """Find x = function(x). A scenario whose steps stop shrinking has failed."""

    def step(x: Array, last_size: Array) -> Iterate[Array]:
        new = function(x)
        size = largest(new - x)
        # With steps that shrink by this ratio, the error left is a geometric series.
        ratio = jnp.where(
            jnp.isfinite(last_size) & (size > 1e-3 * stopping.tolerance), size / last_size, 0.5
        )
        left = size * jnp.maximum(ratio, 0.1) / (1 - ratio)
        return Iterate(new, jnp.where(ratio < 0.8, left, jnp.inf), size)

    stopping = stopping._replace(max_iterations=min(stopping.max_iterations, MOST_STEPS))
    return iterate(step, start, stopping, jnp.full(start.shape[-1], jnp.inf, start.dtype))


def or_else(quick: Outcome, surer: Callable[[], Outcome]) -> Outcome:
    """`quick`, with the scenarios that it left taken from `surer`, which runs only if need be."""
    return lax.cond(
        quick.converged.all(),
        lambda: quick,
        lambda: jax.tree.map(partial(jnp.where, quick.converged), quick, surer()),
    )


class LocalSlopes(NamedTuple):
    """A 2 x 2 block for each port, by its two columns."""

    by_real: Pairs
    by_imaginary: Pairs

    def times(self, change: Pairs) -> Pairs:
        return self.by_real * change[:, :1] + self.by_imaginary * change[:, 1:]

    def transposed_times(self, change: Pairs) -> Pairs:
        return rows(*(by[:, 0] * change[:, 0] + by[:, 1] * change[:, 1] for by in self))


def local_slopes(currents: Callable[[Pairs], Pairs], voltage: Pairs) -> LocalSlopes:
    _, linear = jax.linearize(currents, voltage)
    one, zero = jnp.ones_like(voltage[:, 0]), jnp.zeros_like(voltage[:, 0])
    return LocalSlopes(linear(rows(one, zero)), linear(rows(zero, one)))
