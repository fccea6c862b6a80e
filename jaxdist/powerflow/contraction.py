"""A cheap fixed-point iteration that is tried first, and the step back to a surer method."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxdist.powerflow.implicit import Iterate, Outcome, Stopping, iterate, largest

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
