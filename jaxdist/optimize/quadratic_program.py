"""A dense convex quadratic program: minimize xᵀHx / 2 + gᵀx, subject to Ax <= b.

qpax's interior-point method finds the active set. The method of multipliers then polishes the
answer to full accuracy; see Nocedal and Wright, "Numerical Optimization", on augmented Lagrangians.
Over the active rows, each of its steps is

    x ← argmin xᵀHx / 2 + gᵀx + λᵀ(Ax - b) + ρ |Ax - b|² / 2        λ ← λ + ρ (Ax - b)
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import qpax
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float

# qpax keeps its variables above 1e-8, so it cannot meet a much tighter tolerance.
_TOLERANCE, _MOST_STEPS = 1e-6, 40
# ρ. A larger one converges in fewer steps, and loses more digits in the Cholesky factors.
_PENALTY = 1e6
_POLISHING_STEPS = 3  # each may change the active set, and costs one factorization
_EXACT = 1e-9  # a guess with less KKT error, relative to the size of x, spares the run of qpax


class QuadraticProgram(NamedTuple):
    """H, g, A and b. The rows of A should be of size 1."""

    hessian: Float[Array, "n n"]
    gradient: Float[Array, " n"]
    constraint_matrix: Float[Array, "m n"]
    constraint_bound: Float[Array, " m"]


class Optimum(NamedTuple):
    x: Float[Array, " n"]
    multipliers: Float[Array, " m"]


def solve_quadratic(
    program: QuadraticProgram, guess: Optimum, size: Float[Array, ""], needed: Bool[Array, ""]
) -> tuple[Optimum, Bool[Array, ""]]:
    """The best point found, and whether it is the optimum. The active set of `guess` goes first.

    `size` is about how large x will be, so that the tolerances are relative to that. Under `vmap`,
    a program that is not `needed` takes no steps.
    """
    warm = _polished(program, guess, guess.multipliers > 0)
    cold = needed & ~(_kkt_error(program, warm) < _EXACT * jnp.minimum(1e4 * size, 1))
    # Batched LAPACK calls can deadlock if they run side by side, so qpax waits for the above.
    program, cold = lax.optimization_barrier((program, cold))
    hessian, gradient, matrix, bound = program
    x, slack, multipliers, _, converged, _ = qpax.solve_qp(
        *(size * hessian, gradient, matrix[:0], bound[:0], matrix, bound / size),
        solver_tol=_TOLERANCE,
        max_iter=_MOST_STEPS * cold,
    )
    # An interior point stays the square root of its tolerance away from a limit that barely binds.
    active = multipliers > slack
    interior = Optimum(size * x, jnp.where(active, multipliers, 0))
    polished = _polished(program, Optimum(size * x, multipliers), active)
    found = jax.tree.map(lambda *each: jnp.stack(each), warm, polished, interior)
    errors = jax.vmap(_kkt_error, (None, 0))(program, found)
    best = jnp.where(cold, errors.argmin(), 0)
    # qpax's own test takes a `max`, which in XLA can skip a NaN in a large array.
    finite = jnp.isfinite(errors[-1]) & jnp.isfinite(slack + multipliers).all()
    solved = (cold & (converged == 1) & finite) | (errors[best] < _TOLERANCE)
    return Optimum(found.x[best], found.multipliers[best]), solved


def _polished(program: QuadraticProgram, start: Optimum, active: Bool[Array, " m"]) -> Optimum:
    """The method of multipliers, which also copes with constraints that repeat each other."""
    hessian, gradient, matrix, bound = program

    def step(_: Array, state: tuple[Optimum, Array]) -> tuple[Optimum, Array]:
        (x, multipliers), active = state
        rows, multipliers = matrix * active[:, None], multipliers * active
        factors = cho_factor(hessian + _PENALTY * rows.T @ rows)
        for _repeat in range(2):
            estimate = multipliers + _PENALTY * (matrix @ x - bound)
            x -= cho_solve(factors, hessian @ x + gradient + rows.T @ estimate)
            multipliers = multipliers * active + _PENALTY * (matrix @ x - bound)
        return Optimum(x, jnp.maximum(multipliers, 0) * active), multipliers > 1e-7

    return lax.fori_loop(0, _POLISHING_STEPS, step, (start, active))[0]


def _kkt_error(program: QuadraticProgram, found: Optimum) -> Float[Array, ""]:
    """How far the optimality conditions are from holding. Infinite for NaN."""
    hessian, gradient, matrix, bound = program
    stationarity = hessian @ found.x + gradient + matrix.T @ found.multipliers
    complementarity = jnp.minimum(found.multipliers, bound - matrix @ found.x)
    errors = jnp.abs(jnp.concatenate([stationarity, complementarity]))
    return jnp.where(jnp.isnan(errors), jnp.inf, errors).max()
