"""What all exact solvers share: iteration per scenario, failure, and implicit derivatives."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdist.kernels.batching import map_scenarios
from jaxdist.powerflow.solution import Results

Injection = Float[Array, "ports chunk"]


class Stopping(NamedTuple):
    tolerance: float
    max_iterations: int


class Outcome(NamedTuple):
    state: Array
    converged: Bool[Array, " chunk"]
    iterations: Int[Array, " chunk"]


class Solver(eqx.Module):
    """The equations of one kind of grid, on one chunk of scenarios."""

    @property
    @abc.abstractmethod
    def footprint(self) -> int:
        """About how many numbers the largest array holds per scenario."""

    @abc.abstractmethod
    def start(self, p: Injection) -> Array:
        """A first guess of the state. Derivatives at it must be finite with no injection."""

    @abc.abstractmethod
    def iterate(self, p: Injection, q: Injection, stopping: Stopping) -> Outcome:
        """Find the state. Never differentiated."""

    def complete(self, p: Injection, q: Injection, state: Array) -> tuple[Array, Any]:
        """All the unknowns at a solved state, and what `linear_solvers` may reuse."""
        return state, None

    @abc.abstractmethod
    def residual(self, p: Injection, q: Injection, unknowns: Array) -> Array:
        """Zero at the solution, and shaped like the unknowns."""

    @abc.abstractmethod
    def linear_solvers(
        self, p: Injection, q: Injection, unknowns: Array, reused: Any
    ) -> tuple[Callable[[Any, Any], Any], Callable[[Any, Any], Any]]:
        """Solvers for the residual's Jacobian and its transpose: `(product, right) -> x`."""

    @abc.abstractmethod
    def results(self, p: Injection, q: Injection, unknowns: Array) -> Results: ...


def iterate(
    step: Callable[[Array, Any], tuple[Array, Array, Any]],
    start: Array,
    stopping: Stopping,
    scratch: Any = None,
    *,
    quadratic: bool = False,
) -> Outcome:
    """Repeat `step(state, scratch) -> (state, size of the step, scratch)` until each is done.

    A finished scenario is frozen, so that its result does not depend on the others in its chunk.
    One whose step is not finite has failed. With `quadratic` convergence the error that remains
    is estimated from the last two steps, which saves the step that would only confirm it.
    """
    chunk = start.shape[-1]

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (state, converged, iterations), active, last, scratch = carry
        new, size, scratch = step(state, scratch)
        error = size
        if quadratic:
            error = jnp.where(size < 0.01 * last, size * (size / last) ** 2, size)
        converged = converged | (active & (error <= stopping.tolerance))
        iterations = iterations + active
        outcome = Outcome(jnp.where(active, new, state), converged, iterations)
        active &= ~converged & jnp.isfinite(size) & (iterations < stopping.max_iterations)
        return outcome, active, size, scratch

    outcome = Outcome(start, jnp.zeros(chunk, bool), jnp.zeros(chunk, jnp.int32))
    carry = (outcome, jnp.ones(chunk, bool), jnp.zeros(chunk, start.dtype), scratch)
    return lax.while_loop(lambda carry: carry[1].any(), advance, carry)[0]


def largest(values: Array) -> Float[Array, " chunk"]:
    """The largest magnitude per scenario; infinite if any value is NaN."""
    size = jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values))
    return size.reshape(-1, values.shape[-1]).max(axis=0, initial=0)


@eqx.filter_custom_jvp
def solve_batch(
    problem: tuple[Solver, Array, Array], *, stopping: Stopping
) -> tuple[Results, Outcome]:
    """Solve injections `(scenarios, ports)`."""

    def kernel(solver: Solver, injections: tuple[Array, Array]) -> tuple[Results, Outcome]:
        outcome = solver.iterate(*injections, stopping)
        return _results(solver, (injections, outcome)), outcome

    return map_scenarios(kernel, problem[0], problem[1:], problem[0].footprint)


@solve_batch.def_jvp
def _solve_batch_jvp(primals: Any, tangents: Any, *, stopping: Stopping) -> Any:
    results, outcome = solve_batch(*primals, stopping=stopping)
    solved = lax.stop_gradient(outcome)
    _, changes = eqx.filter_jvp(
        lambda problem: map_scenarios(
            _results, problem[0], (problem[1:], solved), problem[0].footprint
        ),
        primals,
        tangents,
    )
    # The state is read only under stop_gradient.
    return (results, outcome), (changes, Outcome(jnp.zeros_like(outcome.state), None, None))  # type: ignore[arg-type]


def _results(solver: Solver, chunk: tuple[tuple[Array, Array], Outcome]) -> Results:
    """A failed scenario is swapped for a harmless one, so that no NaN enters a derivative."""
    injections, (state, converged, _) = chunk
    p, q = (jnp.where(converged, values, 0) for values in injections)
    state = jnp.where(converged, state, lax.stop_gradient(solver.start(p)))
    unknowns, _ = _unknowns((solver, p, q), state)
    results = solver.results(p, q, unknowns)
    return jax.tree.map(lambda values: jnp.where(converged, values, jnp.nan), results)


@eqx.filter_custom_jvp
def _unknowns(problem: tuple[Solver, Array, Array], state: Array) -> tuple[Any, Any]:
    solver, p, q = problem
    return solver.complete(p, q, state)


@_unknowns.def_jvp
def _unknowns_jvp(primals: Any, tangents: Any) -> Any:
    """The implicit function theorem. It calls `_unknowns` again, so it holds at every order."""
    problem, state = primals
    solver, p, q = problem
    unknowns, reused = _unknowns(problem, state)
    _, push = eqx.filter_jvp(
        lambda problem: problem[0].residual(*problem[1:], unknowns), (problem,), tangents[:1]
    )
    push = jnp.zeros_like(unknowns) if push is None else -push

    def product(change: Any) -> Any:
        return jax.jvp(lambda at: solver.residual(p, q, at), (unknowns,), (change,))[1]

    fixed = lax.stop_gradient((solver, p, q, unknowns, reused))
    change = lax.custom_linear_solve(product, push, *fixed[0].linear_solvers(*fixed[1:]))
    return (unknowns, reused), (change, jax.tree.map(jnp.zeros_like, reused))
