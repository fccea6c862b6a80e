"""A dense convex quadratic program, solved by qpax and then polished to full accuracy."""

from typing import NamedTuple

import jax.numpy as jnp
import qpax
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float

# qpax keeps its variables above 1e-8, so it cannot meet a much tighter tolerance.
_TOLERANCE, _MOST_STEPS = 1e-6, 40
_STIFFNESS, _POLISHING_STEPS = 1e6, 3


class Quadratic(NamedTuple):
    """Minimize x·curvature·x / 2 + slope·x, with rows x <= room. Rows should be of size 1."""

    curvature: Float[Array, "n n"]
    slope: Float[Array, " n"]
    rows: Float[Array, "m n"]
    room: Float[Array, " m"]


class Optimum(NamedTuple):
    x: Float[Array, " n"]
    multipliers: Float[Array, " m"]


def solve_quadratic(
    program: Quadratic, guess: Optimum, size: Float[Array, ""], needed: Bool[Array, ""]
) -> Optimum:
    """Try the limits that bind in `guess` first. Under `vmap`, one not `needed` takes no steps.

    `size` is about how large x will be, so that qpax's tolerance is relative to that.
    """
    warm = _polished(program, guess, guess.multipliers > 0)
    cold = needed & ~(_error(program, warm) < 1e-9)
    # Batched LAPACK calls can deadlock if they run side by side, so qpax waits for the above.
    program, cold = lax.optimization_barrier((program, cold))
    none = program.rows[:0], program.room[:0]
    x, slack, multipliers, *_ = qpax.solve_qp(
        *(size * program.curvature, program.slope, *none, program.rows, program.room / size),
        solver_tol=_TOLERANCE,
        max_iter=_MOST_STEPS * cold,
    )
    x *= size
    rough = Optimum(x, multipliers)
    # An interior point stays the square root of its tolerance away from a limit that barely binds.
    polished = _polished(program, rough, multipliers > slack)
    rough = Optimum(x, jnp.where(multipliers > slack, multipliers, 0))
    better = _chosen(_error(program, polished) < _error(program, rough), polished, rough)
    return _chosen(cold, better, warm)


def _chosen(first: Array, one: Optimum, other: Optimum) -> Optimum:
    return Optimum(*(jnp.where(first, a, b) for a, b in zip(one, other, strict=True)))


def _polished(program: Quadratic, start: Optimum, binding: Bool[Array, " m"]) -> Optimum:
    """The method of multipliers, which also copes with limits that repeat each other."""
    curvature, slope, rows, room = program

    def step(_: Array, state: tuple[Optimum, Array]) -> tuple[Optimum, Array]:
        (x, multipliers), binding = state
        held, multipliers = rows * binding[:, None], multipliers * binding
        factors = cho_factor(curvature + _STIFFNESS * held.T @ held)
        for _repeat in range(2):
            pull = multipliers + _STIFFNESS * (rows @ x - room)
            x -= cho_solve(factors, curvature @ x + slope + held.T @ pull)
            multipliers = multipliers * binding + _STIFFNESS * (rows @ x - room)
        return Optimum(x, jnp.maximum(multipliers, 0) * binding), multipliers > 1e-7

    return lax.fori_loop(0, _POLISHING_STEPS, step, (start, binding))[0]


def _error(program: Quadratic, found: Optimum) -> Float[Array, ""]:
    """How far the optimality conditions are from holding."""
    curvature, slope, rows, room = program
    stationary = curvature @ found.x + slope + rows.T @ found.multipliers
    complementary = jnp.minimum(found.multipliers, room - rows @ found.x)
    return jnp.maximum(jnp.abs(stationary).max(), jnp.abs(complementary).max())
