"""The power flow of a batch, with NaN for a failure and implicit derivatives.

No derivative passes through the iterations. At a solution of F(x, θ) = 0, the implicit function
theorem gives dx = -(∂F/∂x)⁻¹ (∂F/∂θ) dθ. See Blondel et al., "Efficient and Modular Implicit
Differentiation".
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxdist.batching.promotion import promoting
from jaxdist.powerflow.solution import Results
from jaxdist.powerflow.solvers.base import Completed, Injection, Solver, Start, Stopping
from jaxdist.powerflow.solvers.continuation import Operable, find_operable


class Problem(NamedTuple):
    """A solver and its injections: everything that a solution is differentiable in."""

    solver: Solver
    p: Array
    q: Array
    changes: Array | None = None  # for `Solver.adjusted`
    start: Start | None = None


class _GivenChunk(NamedTuple):
    p: Injection
    q: Injection
    changes: Array | None
    start: Start | None


class _SolvedChunk(NamedTuple):
    p: Injection
    q: Injection
    changes: Array | None
    outcome: Operable


@eqx.filter_custom_jvp
def solve_batch(problem: Problem, *, stopping: Stopping) -> tuple[Results, Operable]:
    """Solve injections `(scenarios, ports)`."""

    def kernel(solver: Solver, chunk: _GivenChunk) -> tuple[Results, Operable]:
        p, q, changes, start = chunk
        if changes is not None:  # a setting that is NaN fails, even if nothing depends on it
            solver = solver.adjusted(changes)
            p = jnp.where(jnp.isfinite(changes).all(axis=0), p, jnp.nan)
        outcome = find_operable(solver, p, q, solver.guess_from(p, start), stopping)
        results = solver.results(p, q, solver.complete(p, q, outcome.state).unknowns)
        return _nan_if_failed(results, outcome.converged), outcome

    return problem.solver.map(kernel, _GivenChunk(*problem[1:]))


@solve_batch.def_jvp
@promoting
def _solve_batch_jvp(
    primals: tuple[Problem], tangents: tuple[Problem], *, stopping: Stopping
) -> tuple[tuple[Results, Operable], tuple[Results, Operable]]:
    results, outcome = solve_batch(*primals, stopping=stopping)
    from_results = primals[0].solver.magnitudes_fix_state
    solved = lax.stop_gradient(outcome._replace(state=results.vm) if from_results else outcome)

    def kernel(solver: Solver, chunk: _SolvedChunk) -> Results:
        kept = chunk.outcome.state
        state = solver.state_at(kept, jnp.zeros_like(kept)) if from_results else kept
        return _results(solver, chunk._replace(outcome=chunk.outcome._replace(state=state)))

    def results_at_solution(problem: Problem) -> Results:
        return problem.solver.map(kernel, _SolvedChunk(*problem[1:4], solved))

    _, changes = eqx.filter_jvp(results_at_solution, primals, tangents)
    # The state is read only under stop_gradient, and flags and counts have no tangent.
    no_change = jax.tree.map(jnp.zeros_like, eqx.filter(outcome, eqx.is_inexact_array))
    return (results, outcome), (changes, no_change)


def _results(solver: Solver, chunk: _SolvedChunk) -> Results:
    """A failed scenario is swapped for a harmless one, so that no NaN enters a derivative."""
    converged = chunk.outcome.converged
    p, q = jnp.where(converged, chunk.p, 0), jnp.where(converged, chunk.q, 0)
    if chunk.changes is not None:
        solver = solver.adjusted(jnp.where(converged, chunk.changes, 0))
    state = jnp.where(converged, chunk.outcome.state, lax.stop_gradient(solver.start(p)))
    unknowns = _complete(Problem(solver, p, q), state).unknowns
    return _nan_if_failed(solver.results(p, q, unknowns), converged)


def _nan_if_failed(results: Results, converged: Bool[Array, " chunk"]) -> Results:
    return jax.tree.map(lambda values: jnp.where(converged, values, jnp.nan), results)


@eqx.filter_custom_jvp
def _complete(problem: Problem, state: Array) -> Completed:
    return problem.solver.complete(problem.p, problem.q, state)


@_complete.def_jvp
def _complete_jvp(
    primals: tuple[Problem, Array], tangents: tuple[Problem, Array | None]
) -> tuple[Completed, Completed]:
    """The implicit function theorem. It calls `_complete` again, so it holds at every order."""
    (problem, state), (problem_change, _) = primals, tangents
    unknowns, reused = completed = _complete(problem, state)

    def residual(problem: Problem, unknowns: Array) -> Array:
        return problem.solver.residual(problem.p, problem.q, unknowns)

    _, residual_change = eqx.filter_jvp(
        lambda problem: residual(problem, unknowns), (problem,), (problem_change,)
    )
    right = jnp.zeros_like(unknowns) if residual_change is None else -residual_change

    def product(change: Array) -> Array:
        return jax.jvp(lambda at: residual(problem, at), (unknowns,), (change,))[1]

    (solver, p, q, *_), fixed = lax.stop_gradient((problem, completed))
    solve, transpose_solve = solver.linear_solvers(p, q, fixed.unknowns, fixed.reused)
    change = lax.custom_linear_solve(product, right, solve, transpose_solve)
    return completed, Completed(change, jax.tree.map(jnp.zeros_like, reused))
