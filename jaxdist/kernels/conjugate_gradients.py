"""Preconditioned conjugate gradients, with an estimate of what is left."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


class _Search(NamedTuple):
    step: Array
    x: Array
    residual: Array
    direction: Array
    energy: Array  # the residual's squared size, as the preconditioner measures it


def conjugate_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    steps: int,
    tolerance: float,
) -> tuple[Array, Array]:
    """The solution, and an estimate of how much further the quadratic could fall."""

    def step(search: _Search) -> _Search:
        index, x, residual, direction, energy = search
        pushed = product(direction)
        length = energy / jnp.vdot(direction, pushed)
        residual = residual - length * pushed
        preferred = precondition(residual)
        new = jnp.vdot(residual, preferred)
        return _Search(
            index + 1,
            x + length * direction,
            residual,
            preferred + new / energy * direction,
            new,
        )

    direction = precondition(right)
    energy = jnp.vdot(right, direction)
    found = lax.while_loop(
        lambda search: (search.step < steps) & (search.energy > tolerance * energy),
        step,
        _Search(jnp.array(0), jnp.zeros_like(right), right, direction, energy),
    )
    return found.x, found.energy
