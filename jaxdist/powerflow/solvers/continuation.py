"""Continuation: of the power flow's solutions, find the one that the grid can operate at.

That is the one reached by raising the injections from zero. A share λ of them is solved from the
solution at a smaller share, and the step counts only if the solver's own checks pass and no voltage
has moved far. Otherwise a shorter step is tried. See Allgower and Georg, "Introduction to Numerical
Continuation Methods". An ordinary load takes one step, from λ = 0 to 1.

Where generators hold their voltage, a grid whose loads are shunts may have no solution at no load.
Its path begins at the injections that supply each shunt on the spot.

A warm start is only a guess for that one step. Its result is judged against no load as well, so
whatever the guess, the same solutions pass.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int8

from jaxdist.powerflow.reasons import Reason
from jaxdist.powerflow.solvers.base import Guess, Injection, Solver, Stopping, largest

_LONGER, _SHORTER = 1.5, 0.3  # the next step, after one that counted and one that did not
# The path has ended where a step fails that is this share of the way gone, or of the way to go.
_SHORTEST = 1 / 32
_LEAST_WAY_GONE = 1 / 16
_ON_THE_WAY = 1e-5  # the tolerance of a solution that is only the start of the next
_MOST_STEPS = 200  # each digit of the distance to the nose takes about six


class Operable(NamedTuple):
    state: Array
    reason: Int8[Array, " chunk"]
    iterations: Int[Array, " chunk"]  # of all steps together

    @property
    def converged(self) -> Bool[Array, " chunk"]:
        return self.reason == Reason.converged.code


class _Path(NamedTuple):
    found: Operable  # its state is the guess at first, and then the last solution on the path
    reached: Float[Array, " chunk"]  # that solution's λ; negative until no load is solved
    target: Float[Array, " chunk"]  # the λ to try next
    warm: Bool[Array, " chunk"]
    from_flat: Bool[Array, " chunk"]  # whether λ = 0 stands for `Solver.flat_injections`
    active: Bool[Array, " chunk"]
    steps: Int[Array, ""]


def find_operable(
    solver: Solver, p: Injection, q: Injection, guess: Guess | None, stopping: Stopping
) -> Operable:
    """The operable solution of each scenario, or why it has none. Never differentiated."""
    no_load, chunk, no = solver.start(p), p.shape[1], jnp.zeros(p.shape[1], bool)
    ones, flat = jnp.ones(chunk, p.dtype), solver.flat_injections()

    def are_finite() -> Bool[Array, " chunk"]:
        return jnp.isfinite(largest(p) + largest(q))

    def advance(path: _Path) -> _Path:
        last, reached, target, warm, from_flat, active, steps = path
        anchor = last.state if guess is None else jnp.where(warm, no_load, last.state)
        share = jnp.where(active, target, jnp.nan)  # which ends a finished scenario's steps at once
        at_no_load, at_full = target == 0, target == 1
        tolerance = jnp.maximum(jnp.where(at_full, 0 * ones, _ON_THE_WAY), stopping.tolerance)
        until = Stopping(cast(float, tolerance), stopping.max_iterations)
        now = share * p, share * q
        if flat is not None:
            rest = jnp.where(from_flat, 1 - share, 0)
            now = now[0] + rest * flat[0], now[1] + rest * flat[1]
        new = solver.iterate(*now, last.state, until)
        counts = active & new.converged & (at_no_load | solver.is_near(new.state, anchor, warm))
        solved = counts & at_full
        # Only a batch with a failure pays for a look at its injections.
        finite = lax.cond((solved | ~active).all(), lambda: active, are_finite)
        ran_out = ~new.converged & (new.iterations >= stopping.max_iterations)
        reached, target, ended = _next_step(reached, target, counts, warm)
        no_origin = at_no_load & ~counts
        goes_flat = no_origin & ~from_flat & (flat is not None)
        endings = {
            Reason.converged: solved,
            Reason.invalid_injection: ~finite,
            Reason.max_iterations: ran_out & ~warm & (at_full | at_no_load) & ~goes_flat,
            Reason.invalid_network: no_origin & ~goes_flat,
            Reason.collapse: ended | (steps >= _MOST_STEPS),
        }
        reason, goes_on = last.reason, active
        for cause, applies in endings.items():
            reason, goes_on = jnp.where(goes_on & applies, cause.code, reason), goes_on & ~applies
        iterations = last.iterations + jnp.where(active, new.iterations, 0)
        found = Operable(jnp.where(counts, new.state, anchor), reason, iterations)
        return _Path(found, reached, target, no, from_flat | goes_flat, goes_on, steps + 1)

    warm = no if guess is None else guess.usable
    state = no_load if guess is None else jnp.where(warm, guess.state, no_load)
    none = Operable(state, jnp.full(chunk, Reason.collapse.code), jnp.zeros(chunk, jnp.int32))
    first = _Path(none, -ones, ones, warm, no, ~no, jnp.int32(0))
    return lax.while_loop(lambda path: path.active.any(), advance, first).found


def _next_step(
    reached: Array, target: Array, counts: Array, warm: Array
) -> tuple[Array, Array, Bool[Array, " chunk"]]:
    """The λ that is reached, the one to try next, and whether the path has ended."""
    on_path = reached >= 0
    length = jnp.where(on_path, (target - reached) * jnp.where(counts, _LONGER, _SHORTER), 0.5)
    shortest = _SHORTEST * jnp.minimum(1 - reached, jnp.maximum(reached, _LEAST_WAY_GONE))
    ended = on_path & ~counts & (target - reached <= shortest + 4 * jnp.finfo(target.dtype).eps)
    reached = jnp.where(counts, target, reached)
    # Before the path begins, a guess that failed is followed by none, and that by no load.
    afresh = jnp.where(warm, target, 0)
    return reached, jnp.where(reached >= 0, jnp.minimum(reached + length, 1), afresh), ended
