"""What all exact solvers share: their interface, and iteration scenario by scenario."""

import abc
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from jaxdist.batching.scenario_map import Batch, Result, map_scenarios
from jaxdist.batching.schedule import ALL, as_native_call, by_schedule, count, take
from jaxdist.powerflow.solution import Results

Injection = Float[Array, "ports chunk"]
# (product with the matrix, right side) -> solution, as `lax.custom_linear_solve` calls it
LinearSolver = Callable[[Callable[[Array], Array], Array], Array]
Scratch = TypeVar("Scratch")

# The most that one step of the continuation may move a voltage, over its new magnitude. From no
# load this is the index of Kessel and Glavitsch, "Estimating the Voltage Stability of a Power
# System". With one load it is below 1 at the operable solution, and above 1 at the other.
FARTHEST = 0.5
# Next to the nose each of Newton's steps is half of the last. Longer ones seek another solution.
_SLOWEST_NEWTON = 0.7


class Stopping(NamedTuple):
    tolerance: float  # within a solver, it may be an array with one for each scenario
    max_iterations: int


class Outcome(NamedTuple):
    state: Array
    converged: Bool[Array, " chunk"]
    iterations: Int[Array, " chunk"]


class Attempt(NamedTuple):
    """An iteration's outcome, and whether its state passed the checks that follow it."""

    outcome: Outcome
    passes: Bool[Array, " chunk"]


class Start(NamedTuple):
    """An earlier solution, to start from where it is `usable`."""

    vm: Array  # with no angles, the solver's own state, flattened
    va: Array | None
    usable: Array


class Guess(NamedTuple):
    """A `Start` as a solver's state."""

    state: Array
    usable: Bool[Array, " chunk"]


class Stage(NamedTuple):
    """One step of the continuation. The scenarios are last in every array."""

    share: Float[Array, " chunk"]  # of the injections
    guess: Array  # the state to iterate from
    anchor: Array  # the last solution on the path; it is the guess too, except where `warm`
    warm: Bool[Array, " chunk"]
    anchored: Bool[Array, " chunk"]  # false for the path's first solution, which may lie anywhere
    tolerance: Float[Array, " chunk"]

    def stopping(self, max_iterations: int) -> Stopping:
        return Stopping(cast(float, self.tolerance), max_iterations)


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
        """The state at about no load. Derivatives at it must be finite with no injection."""

    @abc.abstractmethod
    def state_at(self, vm: Array, va: Array) -> Array:
        """The state that has these voltages `(nodes, chunk)`."""

    def guess_from(self, p: Injection, earlier: Start | None) -> Guess | None:
        if earlier is None:
            return None
        if earlier.va is None:
            return Guess(earlier.vm.reshape(self.start(p).shape), earlier.usable)
        return Guess(self.state_at(earlier.vm, earlier.va), earlier.usable & self.takes_a_start)

    @property
    def takes_a_start(self) -> Bool[ArrayLike, ""]:
        """False where solutions lie so close together that a start could choose among them."""
        return True

    @abc.abstractmethod
    def attempt(self, p: Injection, q: Injection, stage: Stage, max_iterations: int) -> Attempt:
        """Solve a share of the injections. Never differentiated.

        It both converges and passes only if the equations' mismatch was computed and is small, the
        solution is on the guess's side of the nose, and no voltage is `FARTHEST` from the anchor.
        """

    def flat_injections(self) -> tuple[Injection, Injection] | None:
        """Those that hold the voltages at `start`, for a grid that may have no solution without.

        None if the grid is a linear circuit at no load.
        """
        return None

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


class Iterate(NamedTuple, Generic[Scratch]):
    """What one step of an iteration gives. The next step gets `state` and `scratch`."""

    state: Array
    error: Float[Array, " chunk"]
    scratch: Scratch


class _Progress(NamedTuple, Generic[Scratch]):
    outcome: Outcome
    active: Bool[Array, " chunk"]
    scratch: Scratch


def iterate(
    step: Callable[[Array, Scratch, Bool[Array, " chunk"]], Iterate[Scratch]],
    start: Array,
    stopping: Stopping,
    scratch: Scratch,
) -> tuple[Outcome, Scratch]:
    """Repeat `step(state, scratch, active)` until every scenario has converged or failed.

    A finished scenario is frozen, so that its result does not depend on the others in its chunk.
    One whose error is not finite has failed.
    """
    chunk = start.shape[-1]

    def advance(progress: _Progress[Scratch]) -> _Progress[Scratch]:
        (state, converged, iterations), active, scratch = progress
        new, error, scratch = step(state, scratch, active)
        converged = converged | (active & (error <= stopping.tolerance))
        iterations = iterations + active
        outcome = Outcome(jnp.where(active, new, state), converged, iterations)
        active &= ~converged & jnp.isfinite(error) & (iterations < stopping.max_iterations)
        return _Progress(outcome, active, scratch)

    outcome = Outcome(start, jnp.zeros(chunk, bool), jnp.zeros(chunk, jnp.int32))
    progress = _Progress(outcome, jnp.ones(chunk, bool), scratch)
    end = lax.while_loop(lambda progress: progress.active.any(), advance, progress)
    return end.outcome, end.scratch


def contracts(size: Array, last_size: Array) -> Bool[Array, " chunk"]:
    """Whether Newton's steps shrink as they do near a solution, or are lost in rounding."""
    rounding = max(1e-6, 1000 * float(jnp.finfo(size.dtype).eps))
    return size <= jnp.maximum(_SLOWEST_NEWTON * last_size, rounding)


def largest(values: Array) -> Float[Array, " chunk"]:
    """The largest magnitude per scenario; infinite if any value is NaN."""
    table = values.reshape(-1, values.shape[-1])
    return largest_of(lambda row: take(table, row), table)


def largest_of(row_at: Callable[[Array], Array], like: Array) -> Float[Array, " chunk"]:
    """`largest` of a table that is never stored, and is as long and as wide as `like`."""
    none = jnp.zeros(like.shape[-1], like.dtype)

    def size(row: Array) -> Array:
        values = row_at(row)
        return jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values))

    def visit(row: Array, most: Array) -> Array:
        return jnp.maximum(most, size(row))

    def row_by_row() -> Array:
        """On a CPU, XLA's own reduction wakes other threads, which takes longer than the work."""
        return as_native_call(lambda zero: (count(zero, len(like), 1, visit, none),))[0]

    return by_schedule(row_by_row, lambda: size(ALL).max(axis=0)) if len(like) else none
