"""Anderson acceleration of a fixed-point iteration, for each scenario on its own.

See Walker and Ni, "Anderson Acceleration for Fixed-Point Iterations". With f the plain iteration's
step, β the damping, and ΔX and ΔF the last few changes of x and of f:

    γ = argmin |f - ΔF γ|        x ← x + β f - (ΔX + β ΔF) γ

It needs no Jacobian, and converges where the plain iteration would diverge. A step that raises |f|
is rejected, and several rejections restart the method with half the damping.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdist.linalg.small_matrices import inverse

Vectors = Float[Array, "unknowns scenarios"]
Extra = TypeVar("Extra")

# Past steps that are mixed. More converges sooner on smooth problems, and is misled more by kinks.
_MEMORY = 8
# β at the start, and its floor after restarts. Less is surer on steep curves, and slower.
_FIRST_DAMPING, _LEAST_DAMPING = 0.7, 0.01
_PATIENCE = 3  # rejected steps in a row, after which the memory is cleared


class FixedPointGuess(NamedTuple, Generic[Extra]):
    """A guess, the step that the plain iteration would take from it, and by-products of that."""

    x: Vectors
    step: Vectors
    extra: Extra

    @property
    def error(self) -> Float[Array, " scenarios"]:
        """Infinite where the step is not finite."""
        return jnp.where(jnp.isnan(self.step), jnp.inf, jnp.abs(self.step)).max(axis=0)


class _AndersonState(NamedTuple, Generic[Extra]):
    best: FixedPointGuess[Extra]
    moves: Float[Array, "memory unknowns scenarios"]
    step_changes: Float[Array, "memory unknowns scenarios"]
    damping: Float[Array, " scenarios"]
    rejections: Int[Array, " scenarios"]
    active: Bool[Array, " scenarios"]
    steps: Int[Array, ""]


def find_fixed_point(
    evaluate: Callable[[Vectors, Extra], tuple[Vectors, Extra]],
    start: Vectors,
    extra: Extra,
    tolerance: float,
    most_steps: int,
) -> FixedPointGuess[Extra]:
    """Find where the step that `evaluate(x, extra)` returns is zero.

    `extra` holds arrays with the scenarios last, which pass from one accepted point to the next.
    The result's `error` says whether the search succeeded.
    """

    def advance(search: _AndersonState[Extra]) -> _AndersonState[Extra]:
        best, moves, step_changes, damping, rejections, active, count = search
        weights = _least_squares(step_changes, best.step)[:, None]
        x = best.x + damping * best.step - (weights * (moves + damping * step_changes)).sum(axis=0)
        x = jnp.where(active & (count > 0), x, best.x)
        trial = FixedPointGuess(x, *evaluate(x, best.extra))
        finite = jnp.isfinite(trial.error)
        # A plain damped step is always taken, so that a kink cannot stall the search.
        plain = ~step_changes.any(axis=(0, 1))
        better = (trial.step**2).sum(axis=0) < (best.step**2).sum(axis=0)
        accepted = active & ((count == 0) | finite & (plain | better))
        rejections = jnp.where(accepted, 0, rejections + 1)
        restart = (rejections >= _PATIENCE) | ~finite | (count == 0)

        def remembered(history: Array, new: Array) -> Array:
            return jnp.where(restart, 0, history.at[count % len(history)].set(new))

        moves = remembered(moves, x - best.x)
        step_changes = remembered(step_changes, trial.step - best.step)
        best = jax.tree.map(partial(jnp.where, accepted), trial, best)
        return _AndersonState(
            best,
            moves,
            step_changes,
            jnp.where(restart & (count > 0), jnp.maximum(damping / 2, _LEAST_DAMPING), damping),
            jnp.where(restart, 0, rejections),
            active & (best.error > tolerance) & jnp.isfinite(best.error) & (count < most_steps),
            count + 1,
        )

    unknowns, scenarios = start.shape
    empty = jnp.zeros((min(_MEMORY, unknowns), unknowns, scenarios), start.dtype)
    search = _AndersonState(
        FixedPointGuess(start, jnp.zeros_like(start), extra),
        empty,
        empty,
        jnp.full(scenarios, _FIRST_DAMPING, start.dtype),
        jnp.zeros(scenarios, jnp.int32),
        jnp.ones(scenarios, bool),
        jnp.int32(0),
    )
    return lax.while_loop(lambda search: search.active.any(), advance, search).best


def solve_linear(product: Callable[[Vectors], Vectors], right: Vectors) -> Vectors:
    """Solve `product(x) = right`, for a matrix whose eigenvalues have positive real parts.

    A scenario that does not converge is NaN.
    """
    scale = jnp.abs(right).max(axis=0)
    scale = jnp.where(scale > 0, scale, 1)
    unit, tolerance = right / scale, max(1e-9, 100 * float(jnp.finfo(right.dtype).eps))
    found = find_fixed_point(lambda x, _: (unit - product(x), None), unit, None, tolerance, 1000)
    return jnp.where(found.error <= 100 * tolerance, found.x * scale, jnp.nan)


def _least_squares(columns: Array, target: Vectors) -> Float[Array, "memory scenarios"]:
    """The weights of `columns` that come nearest to `target`; 0 for a column of zeros."""
    size = jnp.sqrt((columns**2).sum(axis=1))
    size = jnp.where(size > 0, size, 1)
    unit = columns / size[:, None]
    ridge = 1e3 * jnp.finfo(target.dtype).eps * jnp.eye(len(columns), dtype=target.dtype)
    gram = jnp.einsum("iks,jks->sij", unit, unit, precision="highest") + ridge
    overlap = (unit * target).sum(axis=1)
    return jnp.einsum("sij,js->is", inverse(gram), overlap, precision="highest") / size
