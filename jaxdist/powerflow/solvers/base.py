"""What all exact solvers share: iteration per scenario, failure, and implicit derivatives.

No derivative passes through the iterations. At a solution of F(x, θ) = 0, the implicit function
theorem gives dx = -(∂F/∂x)⁻¹ (∂F/∂θ) dθ. See Blondel et al., "Efficient and Modular Implicit
Differentiation".
"""

import abc
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdist.batching.scenario_map import Batch, Result, map_scenarios
from jaxdist.batching.schedule import as_native_call, by_schedule, count, take
from jaxdist.powerflow.solution import Results

Injection = Float[Array, "ports chunk"]
# (product with the matrix, right side) -> solution, as `lax.custom_linear_solve` calls it
LinearSolver = Callable[[Callable[[Array], Array], Array], Array]
Scratch = TypeVar("Scratch")

# From voltages below this, per unit, Newton's method could end on a low-voltage solution.
_LOWEST_START = 0.7


class Stopping(NamedTuple):
    tolerance: float
    max_iterations: int


class Outcome(NamedTuple):
    state: Array
    converged: Bool[Array, " chunk"]
    iterations: Int[Array, " chunk"]


class Start(NamedTuple):
    """An earlier solution, to start from where it is `usable`."""

    vm: Array  # with no angles, the solver's own state, flattened
    va: Array | None
    usable: Array


class Completed(NamedTuple):
    """All the unknowns at a solved state, and by-products that `linear_solvers` may reuse."""

    unknowns: Array
    reused: tuple[Array, ...]


class LinearSolvers(NamedTuple):
    """Solvers for the Jacobian of a residual, and for its transpose."""

    solve: LinearSolver
    transpose_solve: LinearSolver


class Solver(eqx.Module):
    """The equations of one kind of grid, on one chunk of scenarios."""

    @property
    @abc.abstractmethod
    def footprint(self) -> int:
        """About how many numbers the largest array holds per scenario."""

    # Whether its arrays `(rows, ..., 1)` may have a column for each scenario instead.
    by_columns: ClassVar[bool] = False
    # Whether `state_at` needs no angles, so that a gradient need not store the state.
    magnitudes_fix_state: ClassVar[bool] = False
    is_light: ClassVar[bool] = False  # see `map_scenarios`

    def map(self, kernel: Callable[[Self, Batch], Result], batch: Batch) -> Result:
        """`kernel(self, chunk)` over all scenarios of `batch`, in chunks that suit this solver."""
        return map_scenarios(
            kernel, self, batch, self.footprint, by_columns=self.by_columns, light=self.is_light
        )

    @abc.abstractmethod
    def start(self, p: Injection) -> Array:
        """A first guess of the state. Derivatives at it must be finite with no injection."""

    @abc.abstractmethod
    def state_at(self, vm: Array, va: Array) -> Array:
        """The state that has these voltages `(nodes, chunk)`."""

    def start_from(self, p: Injection, earlier: Start | None) -> Array:
        if earlier is None:
            return self.start(p)
        if earlier.va is None:
            return jnp.where(earlier.usable, earlier.vm.reshape(self.start(p).shape), self.start(p))
        usable = earlier.usable & self.may_start_at(earlier.vm)
        return jnp.where(usable, self.state_at(earlier.vm, earlier.va), self.start(p))

    def may_start_at(self, vm: Array) -> Bool[Array, " chunk"]:
        return largest(vm - 1) < 1 - _LOWEST_START

    @abc.abstractmethod
    def iterate(self, p: Injection, q: Injection, state: Array, stopping: Stopping) -> Outcome:
        """Find the state, from a guess of it. Never differentiated."""

    def adjusted(self, changes: Float[Array, "settings chunk"]) -> "Solver":
        """The solver with each scenario's settings moved from the network's own; see `Varied`."""
        raise NotImplementedError

    def voltages(self, p: Injection, q: Injection, state: Array) -> Complex[Array, "nodes chunk"]:
        results = self.results(p, q, self.complete(p, q, state).unknowns)
        return results.vm * jnp.exp(1j * results.va)

    def complete(self, p: Injection, q: Injection, state: Array) -> Completed:
        """Find the unknowns that the state leaves out. By default it leaves out none."""
        return Completed(state, ())

    @abc.abstractmethod
    def residual(self, p: Injection, q: Injection, unknowns: Array) -> Array:
        """Zero at the solution, and shaped like the unknowns."""

    @abc.abstractmethod
    def linear_solvers(
        self, p: Injection, q: Injection, unknowns: Array, reused: tuple[Array, ...]
    ) -> LinearSolvers:
        """Solvers for the Jacobian of `residual` at these unknowns, and for its transpose."""

    @abc.abstractmethod
    def results(self, p: Injection, q: Injection, unknowns: Array) -> Results:
        """The voltages, flows and losses at these unknowns."""


class Problem(NamedTuple):
    """A solver and its injections: everything that a solution is differentiable in."""

    solver: Solver
    p: Array
    q: Array
    changes: Array | None = None  # for `Solver.adjusted`
    start: Start | None = None


class Iterate(NamedTuple, Generic[Scratch]):
    """What one step of an iteration gives. The next step gets `state` and `scratch`."""

    state: Array
    step_size: Float[Array, " chunk"]
    scratch: Scratch


class _Progress(NamedTuple, Generic[Scratch]):
    outcome: Outcome
    active: Bool[Array, " chunk"]
    last_step_size: Float[Array, " chunk"]
    scratch: Scratch


class _GivenChunk(NamedTuple):
    p: Injection
    q: Injection
    changes: Array | None
    start: Start | None


class _SolvedChunk(NamedTuple):
    p: Injection
    q: Injection
    changes: Array | None
    outcome: Outcome


def iterate(
    step: Callable[[Array, Scratch, Bool[Array, " chunk"]], Iterate[Scratch]],
    start: Array,
    stopping: Stopping,
    scratch: Scratch,
    *,
    quadratic: bool = False,
) -> tuple[Outcome, Scratch]:
    """Repeat `step(state, scratch, active)` until every scenario has converged or failed.

    A finished scenario is frozen, so that its result does not depend on the others in its chunk.
    One whose step is not finite has failed. With `quadratic` convergence the error that remains
    is estimated from the last two steps, which saves the step that would only confirm it.
    """
    chunk = start.shape[-1]

    def advance(progress: _Progress[Scratch]) -> _Progress[Scratch]:
        (state, converged, iterations), active, last_size, scratch = progress
        new, size, scratch = step(state, scratch, active)
        error = size
        if quadratic:
            error = jnp.where(size < 0.01 * last_size, size * (size / last_size) ** 2, size)
        converged = converged | (active & (error <= stopping.tolerance))
        iterations = iterations + active
        outcome = Outcome(jnp.where(active, new, state), converged, iterations)
        active &= ~converged & jnp.isfinite(size) & (iterations < stopping.max_iterations)
        return _Progress(outcome, active, size, scratch)

    outcome = Outcome(start, jnp.zeros(chunk, bool), jnp.zeros(chunk, jnp.int32))
    progress = _Progress(outcome, jnp.ones(chunk, bool), jnp.zeros(chunk, start.dtype), scratch)
    end = lax.while_loop(lambda progress: progress.active.any(), advance, progress)
    return end.outcome, end.scratch


def largest(values: Array) -> Float[Array, " chunk"]:
    """The largest magnitude per scenario; infinite if any value is NaN."""
    table = values.reshape(-1, values.shape[-1])
    none = jnp.zeros(table.shape[1], table.dtype)

    def size(part: Array) -> Array:
        return jnp.where(jnp.isnan(part), jnp.inf, jnp.abs(part))

    def visit(row: Array, most: Array) -> Array:
        return jnp.maximum(most, size(take(table, row)))

    def row_by_row() -> Array:
        """On a CPU, XLA's own reduction wakes other threads, which takes longer than the work."""
        return as_native_call(lambda zero: (count(zero, len(table), 1, visit, none),))[0]

    return by_schedule(row_by_row, lambda: size(table).max(axis=0)) if len(table) else none


@eqx.filter_custom_jvp
def solve_batch(problem: Problem, *, stopping: Stopping) -> tuple[Results, Outcome]:
    """Solve injections `(scenarios, ports)`."""

    def kernel(solver: Solver, chunk: _GivenChunk) -> tuple[Results, Outcome]:
        p, q, changes, start = chunk
        solver = solver if changes is None else solver.adjusted(changes)
        outcome = solver.iterate(p, q, solver.start_from(p, start), stopping)
        results = solver.results(p, q, solver.complete(p, q, outcome.state).unknowns)
        return _nan_if_failed(results, outcome.converged), outcome

    return problem.solver.map(kernel, _GivenChunk(*problem[1:]))


@solve_batch.def_jvp
def _solve_batch_jvp(
    primals: tuple[Problem], tangents: tuple[Problem], *, stopping: Stopping
) -> tuple[tuple[Results, Outcome], tuple[Results, Outcome]]:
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
