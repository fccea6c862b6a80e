"""Inverses of many small matrices, by elimination without pivoting.

jaxlib's batched LAPACK calls wait on the thread pool that runs them, so they deadlock when as many
run at once as there are cores. Use these, or `lax.map` over one matrix at a time.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

Matrices = Inexact[Array, "*batch k k"]


def inverse(matrices: Matrices) -> Matrices:
    """For matrices that need no pivoting: impedances, admittances, and those near the identity."""
    return _eliminate(matrices, above=True)[1]


def inverse_root(matrices: Matrices) -> Matrices:
    """L⁻¹, for positive definite matrices L Lᵀ."""
    pivots, unit_lower_over_pivots = _eliminate(matrices, above=False)
    return unit_lower_over_pivots * jnp.sqrt(pivots)[..., None]


def _eliminate(matrices: Matrices, *, above: bool) -> tuple[Array, Matrices]:
    """The pivots, and the row operations that clear the entries below, or also above, them."""
    size = matrices.shape[-1]
    index = jnp.arange(size)[:, None]

    def step(rows: Array, at: Array) -> tuple[Array, Array]:
        pivot = rows[..., at, at]
        scaled = (rows[..., at, :] / pivot[..., None])[..., None, :]
        cleared = rows - rows[..., :, at, None] * scaled * (above | (index > at))
        return jnp.where(index == at, scaled, cleared), pivot

    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrices.dtype), matrices.shape)
    rows, pivots = lax.scan(step, jnp.concatenate([matrices, identity], -1), jnp.arange(size))
    return jnp.moveaxis(pivots, 0, -1), rows[..., size:]
