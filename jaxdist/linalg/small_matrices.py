"""Linear algebra on many small matrices, with no large batch for LAPACK.

jaxlib's batched LAPACK calls wait on the thread pool that runs them, so they deadlock when as many
run at once as there are cores, as they do on several devices. Use these, or `lax.map` over one
matrix at a time.
"""

from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Inexact

from jaxdist.batching.arrays import lax, on_host, xp

Matrices = Inexact[Array, "*batch k k"]


def inverse(matrices: Matrices) -> Matrices:
    """For matrices that need no pivoting: impedances, admittances, and those near the identity."""
    return _eliminate(matrices, above=True)[1]


def inverse_root(matrices: Matrices) -> Matrices:
    """L⁻¹, for positive definite matrices L Lᵀ."""
    pivots, unit_lower_over_pivots = _eliminate(matrices, above=False)
    return unit_lower_over_pivots * xp.sqrt(pivots)[..., None]


def inner_products(
    left: Inexact[Array, "batch i n"], right: Inexact[Array, "batch j n"]
) -> Inexact[Array, "batch i j"]:
    """`left @ right.mT`, which for long rows takes JAX 0.10 four times as long as this."""
    if on_host():
        return left @ right.mT
    return xp.stack([xp.einsum("bjn,bn->bj", right, row) for row in xp.unstack(left, axis=1)], 1)


def most_in_one_call(size: int) -> int:
    """How many Cholesky factors are too little work for jaxlib to hand to its thread pool."""
    return max(3 * 100_000 // size**3, 1)


def eigh_in_turn(matrix: Array) -> tuple[Array, Array]:
    """`xp.linalg.eigh`, one matrix at a time under `vmap`. It has no reverse derivative."""
    if on_host():  # NumPy would raise an error where JAX gives NaN
        return xp.linalg.eigh(matrix) if xp.isfinite(matrix).all() else (matrix[0], xp.nan * matrix)
    return sequential_vmap(lambda one: tuple(xp.linalg.eigh(one)))(matrix)


def solve_in_turn(matrix: Array, right: Array) -> Array:
    """`xp.linalg.solve`, one system at a time under `vmap`."""
    solve, fixed = sequential_vmap(xp.linalg.solve), lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda x: matrix @ x, right, lambda _, b: solve(fixed, b), lambda _, b: solve(fixed.T, b)
    )


def _eliminate(matrices: Matrices, *, above: bool) -> tuple[Array, Matrices]:
    """The pivots, and the row operations that clear the entries below, or also above, them."""
    size = matrices.shape[-1]
    index = xp.arange(size)[:, None]

    def step(rows: Array, at: Array) -> tuple[Array, Array]:
        pivot = rows[..., at, at]
        scaled = (rows[..., at, :] / pivot[..., None])[..., None, :]
        cleared = rows - rows[..., :, at, None] * scaled * (above | (index > at))
        return xp.where(index == at, scaled, cleared), pivot

    identity = xp.broadcast_to(xp.eye(size, dtype=matrices.dtype), matrices.shape)
    rows, pivots = lax.scan(step, xp.concatenate([matrices, identity], -1), xp.arange(size))
    return xp.moveaxis(pivots, 0, -1), rows[..., size:]
