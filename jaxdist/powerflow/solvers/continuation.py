"""Continuation: of the power flow's solutions, find the one that the grid can operate at.

That is the one reached by raising the injections from zero. A share λ of them is solved from the
solution at a smaller share, and the step counts only if the solver's own checks pass and no voltage
has moved far. Otherwise a shorter step is tried. See Allgower and Georg, "Introduction to Numerical
Continuation Methods". An ordinary load takes one step, from λ = 0 to 1.

A warm start is only a guess for that one step. Its result is judged against no load as well, so
whatever the guess, the same solutions pass.

Where generators hold their voltage, a grid whose loads are shunts may have no solution at no load.
Its path begins at the injections that supply each shunt on the spot.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int8

from jaxdist.powerflow.reasons import Reason
from jaxdist.powerflow.solvers.base import Guess, Injection, Solver, Stage, Stopping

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
    stage: Stage  # the next to try. The share of a scenario that has ended is NaN.
    reached: Float[Array, " chunk"]  # the anchor's λ; negative until no load is solved
    from_flat: Bool[Array, " chunk"]  # whether λ = 0 stands for `Solver.flat_injections`
    reason: Int8[Array, " chunk"]
    iterations: Int[Array, " chunk"]
    steps: Int[Array, ""]
    goes_on: Bool[Array, ""]


def find_operable(
    solver: Solver, p: Injection, q: Injection, guess: Guess | None, stopping: Stopping
) -> Operable:
    """The operable solution of each scenario, or why it has none. Never differentiated."""
    no_load, flat = solver.start(p), solver.flat_injections()

    def advance(path: _Path) -> _Path:
        stage, given = path.stage, (p, q)
        if flat is not None:
            rest = jnp.where(path.from_flat, 1 - stage.share, 0)
            given = stage.share * p + rest * flat[0], stage.share * q + rest * flat[1]
            stage = stage._replace(share=ones)
        new, passes = solver.attempt(*given, stage, stopping.max_iterations)
        solved = new.converged & passes
        tried = path._replace(
            stage=path.stage._replace(guess=new.state),
            iterations=path.iterations + jnp.where(jnp.isnan(path.stage.share), 0, new.iterations),
            goes_on=jnp.array(False),
        )
        ran_out = ~new.converged & (new.iterations >= stopping.max_iterations)

        def judge(pending: tuple[Array, _Path]) -> tuple[Array, _Path]:
            return jnp.array(False), judged(pending[1], solved, ran_out)

        # An ordinary chunk is done. A loop of one turn skips the rest; `lax.cond` would copy.
        is_done = (solved & (path.stage.share == 1)).all()
        return lax.while_loop(lambda pending: pending[0], judge, (~is_done, tried))[1]

    def judged(path: _Path, solved: Array, ran_out: Array) -> _Path:
        target, state, anchor, warm, *_ = path.stage
        active, at_no_load, at_full = ~jnp.isnan(target), target == 0, target == 1
        counts = active & solved
        reached, target, ended = _next_step(path.reached, target, counts, warm)
        no_origin = at_no_load & ~counts
        goes_flat = no_origin & ~path.from_flat & (flat is not None)
        reason = path.reason
        for cause, applies in {
            Reason.converged: counts & at_full,
            Reason.invalid_injection: ~(jnp.isfinite(p) & jnp.isfinite(q)).all(axis=0),
            Reason.max_iterations: ran_out & ~warm & (at_full | at_no_load) & ~goes_flat,
            Reason.invalid_network: no_origin & ~goes_flat,
            Reason.collapse: ended | (path.steps >= _MOST_STEPS),
        }.items():
            reason, active = jnp.where(active & applies, cause.code, reason), active & ~applies
        state, share = jnp.where(counts, state, anchor), jnp.where(active, target, jnp.nan)
        tolerance = jnp.where(target == 1, strict, jnp.maximum(strict, _ON_THE_WAY))
        stage = Stage(share, state, state, no, target > 0, tolerance)
        from_flat, steps = path.from_flat | goes_flat, path.steps + 1
        return _Path(stage, reached, from_flat, reason, path.iterations, steps, active.any())

    ones = jnp.ones(p.shape[1], p.dtype)
    no, none, strict = ones == 0, jnp.zeros(len(ones), jnp.int32), stopping.tolerance * ones
    warm = no if guess is None else guess.usable
    state = no_load if guess is None else jnp.where(warm, guess.state, no_load)
    stage = Stage(ones, state, no_load, warm, ~no, strict)
    reason = jnp.full(len(ones), Reason.converged.code)
    first = _Path(stage, -ones, no, reason, none, jnp.int32(0), jnp.array(True))
    end = lax.while_loop(lambda path: path.goes_on, advance, first)
    return Operable(end.stage.guess, end.reason, end.iterations)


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
