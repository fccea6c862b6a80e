"""The search for the state that the controls come to rest in, and its derivative.

As in OpenDSS, the outputs settle first. Then the discrete controls take one round, and so on until
none of them moves. Derivatives pass through the outputs' equilibrium, at the final positions.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Int8

from jaxdist.batching.scenario_map import map_scenarios
from jaxdist.optimize import anderson
from jaxdist.powerflow.controls.laws import Laws, Move, Outputs, Scenario, Voltages
from jaxdist.powerflow.reasons import Reason
from jaxdist.powerflow.solvers.base import Guess, Solver, Stopping
from jaxdist.powerflow.solvers.continuation import find_operable
from jaxdist.powerflow.solvers.implicit import Problem, solve_batch

Tree = TypeVar("Tree")

# Rounds of the discrete controls, and steps of the continuous ones in each. More lets slow controls
# settle, and makes a batch wait longer for one that hunts.
_MOST_ROUNDS = 300
_MOST_OUTPUT_STEPS = 400
# Positions need no tight power flow: only a reading this near to a threshold could differ.
_TOLERANCE_OF_A_ROUND = 1e-8


class Rest(NamedTuple):
    """Where the controls of each scenario ended."""

    settings: Array
    in_reverse: Array
    outputs: Array
    reason: Int8[Array, " scenarios"]

    @property
    def found(self) -> Bool[Array, " scenarios"]:
        return self.reason == Reason.converged.code


class _SolvedFlow(NamedTuple):
    guess: Guess  # for the next power flow
    voltage: Voltages
    reason: Int8[Array, " chunk"]


class _Balance(NamedTuple):
    outputs: Outputs
    flow: _SolvedFlow
    solved: Bool[Array, " chunk"]  # the power flow
    settled: Bool[Array, " chunk"]  # the outputs too


class _Rounds(NamedTuple):
    positions: Move
    earlier: Move  # positions that come back show hunting
    balance: _Balance
    active: Bool[Array, " chunk"]
    hunting: Bool[Array, " chunk"]
    number: Int[Array, ""]


def transposed(tree: Tree) -> Tree:
    """Swap between scenarios first, as callers have them, and last, as the laws have them."""
    return jax.tree.map(lambda values: values.T, tree)


def settle(solver: Solver, laws: Laws, given: Scenario, nodes: int, stopping: Stopping) -> Rest:
    """Let the controls act in each scenario. The scenarios come first. It has no derivative."""
    shared, given = lax.stop_gradient(((solver, laws), given))
    kernel = partial(_settle_chunk, nodes=nodes, stopping=stopping)
    return map_scenarios(kernel, shared, given, solver.footprint)


def settle_in_turn(
    solver: Solver, laws: Laws, given: Scenario, nodes: int, stopping: Stopping
) -> Rest:
    """`settle`, with each scenario starting where the one before ended."""
    controlled = laws.varied.slots(laws.controls.varied.rows)

    def step(start: tuple[Array, Array], row: Scenario) -> tuple[tuple[Array, Array], Rest]:
        settings = row.settings.at[controlled].set(start[0][controlled])
        row = jax.tree.map(lambda x: x[None], row._replace(settings=settings, in_reverse=start[1]))
        rest = jax.tree.map(lambda x: x[0], settle(solver, laws, row, nodes, stopping))
        return (rest.settings, rest.in_reverse), rest

    return lax.scan(step, (given.settings[0], given.in_reverse[0]), given)[1]


def _settle_chunk(
    shared: tuple[Solver, Laws], given: Scenario, *, nodes: int, stopping: Stopping
) -> Rest:
    solver, laws = shared
    chunk = given.p.shape[1]

    def advance(rounds: _Rounds) -> _Rounds:
        positions, earlier, balance, active, hunting, count = rounds
        # A finished scenario gets NaN, which ends its iterations at once.
        now = given._replace(
            p=jnp.where(active, given.p, jnp.nan),
            settings=positions.settings,
            in_reverse=positions.in_reverse,
        )
        new = _balance(solver, laws, now, positions.level, balance, stopping)
        balance = jax.tree.map(partial(jnp.where, active), new, balance)
        hunting |= active & new.solved & ~new.settled
        positions = positions._replace(settings=laws.applied(now, balance.outputs).settings)
        moved = laws.move(positions, new.flow.voltage) if laws.controls.varied.rows else positions
        active &= new.settled & ~_same(moved, positions)
        hunting |= active & (_same(moved, earlier) | (count >= _MOST_ROUNDS))
        active &= ~hunting
        positions = jax.tree.map(partial(jnp.where, active), moved, positions)
        # Brent's method: with a checkpoint at each power of two, a cycle of any length shows.
        earlier = jax.tree.map(partial(jnp.where, count & (count - 1) == 0), positions, earlier)
        return _Rounds(positions, earlier, balance, active, hunting, count + 1)

    start, no = laws.start(given), jnp.zeros(chunk, bool)
    guess = solver.guess_from(given.p, given.start) or Guess(solver.start(given.p), no)
    voltage = jnp.zeros((nodes, chunk), jnp.result_type(given.p, 1j))
    flow = _SolvedFlow(guess, voltage, jnp.full(chunk, Reason.converged.code))
    balance = _Balance(laws.first_outputs(given), flow, no, no)
    first = _Rounds(start, start, balance, ~no, no, jnp.int32(1))
    end = lax.while_loop(lambda rounds: rounds.active.any(), advance, first)
    found = end.balance.settled & ~end.hunting
    settings, in_reverse, *_ = jax.tree.map(partial(jnp.where, found), end.positions, start)
    # Where every power flow was solved, what a control asked for was not a number.
    failure = end.balance.flow.reason
    failure = jnp.where(failure == Reason.converged.code, Reason.invalid_setting.code, failure)
    failure = jnp.where(end.hunting, Reason.hunting.code, failure)
    reason = jnp.where(found, Reason.converged.code, failure)
    return Rest(settings, in_reverse, jnp.where(found, end.balance.outputs, 0), reason)


def _same(one: Move, other: Move) -> Bool[Array, " chunk"]:
    return (
        (jnp.abs(one.settings - other.settings) < 1e-6).all(axis=0)
        & (one.in_reverse == other.in_reverse).all(axis=0)
        & (one.has_opened == other.has_opened).all(axis=0)
        & (one.level == other.level)
    )


def _balance(
    solver: Solver, laws: Laws, given: Scenario, level: Array, last: _Balance, stopping: Stopping
) -> _Balance:
    """Solve the power flow together with the outputs, at fixed positions."""

    def adjusted(scenario: Scenario) -> Solver:
        return solver.adjusted(laws.changes(scenario.settings)) if laws.varied.rows else solver

    def flow(
        solver: Solver, now: Scenario, guess: Guess, stopping: Stopping
    ) -> tuple[_SolvedFlow, Array]:
        found = find_operable(solver, now.p, now.q, guess, stopping)
        voltage, converged = solver.voltages(now.p, now.q, found.state), found.converged
        return _SolvedFlow(Guess(found.state, converged), voltage, found.reason), converged

    at_positions = adjusted(given)
    if not laws.has_outputs:
        loose = stopping._replace(tolerance=max(stopping.tolerance, _TOLERANCE_OF_A_ROUND))
        found, converged = flow(at_positions, given, last.flow.guess, loose)
        return _Balance(last.outputs, found, converged, converged)

    is_double = given.p.dtype == jnp.float64
    tight = (
        stopping._replace(tolerance=max(stopping.tolerance / 10, 1e-14)) if is_double else stopping
    )

    def evaluate(outputs: Outputs, before: _SolvedFlow) -> tuple[Outputs, _SolvedFlow]:
        now = laws.applied(given, outputs)
        solver = adjusted(now) if laws.has_continuous_taps else at_positions
        found, converged = flow(solver, now, before.guess, tight)
        step = laws.wanted_outputs(given, outputs, found.voltage, level) - outputs
        return jnp.where(converged, step, jnp.nan), found

    # A steep curve magnifies the voltages' error, so the outputs cannot be as exact as those are.
    tolerance = min(30 * stopping.tolerance, 1e-4)
    end = anderson.find_fixed_point(
        evaluate, last.outputs, last.flow, tolerance, _MOST_OUTPUT_STEPS
    )
    settled = end.error <= min(300 * tolerance, 1e-3)
    return _Balance(end.x, end.extra, jnp.isfinite(end.error), settled)


def at_rest(
    solver: Solver, laws: Laws, given: Scenario, rest: Rest, stopping: Stopping
) -> Scenario:
    """The injections and settings that the controls leave, differentiable in all that is given.

    The scenarios come first. One whose controls found no rest has NaN injections.
    """
    found, start, ended = rest.found, transposed(given), transposed(rest)
    # Whatever a discrete control may move holds still in a derivative.
    controlled = laws.varied.slots(laws.controls.varied.rows)
    settings = start.settings.at[controlled].set(ended.settings[controlled])
    harmless = start._replace(
        p=jnp.where(found, start.p, 0),
        q=jnp.where(found, start.q, 0),
        generation=None if start.generation is None else jnp.where(found, start.generation, 0),
        settings=jnp.where(found, settings, laws.own_settings[:, None]),
        in_reverse=ended.in_reverse,
    )

    def applied(outputs: Outputs) -> Scenario:
        now = laws.applied(harmless, outputs)
        return now._replace(
            p=jnp.where(found, now.p, jnp.nan),
            q=jnp.where(found, now.q, jnp.nan),
            settings=jnp.where(found, now.settings, start.settings),
        )

    def mismatch(outputs: Outputs) -> Outputs:
        now = applied(outputs)
        changes = laws.changes(now.settings).T if laws.varied.rows else None
        results, _ = solve_batch(Problem(solver, now.p.T, now.q.T, changes), stopping=stopping)
        vm, va = (jnp.where(found, values.T, 1) for values in (results.vm, results.va))
        wanted = laws.wanted_outputs(harmless, outputs, vm * jnp.exp(1j * va))
        return outputs - jnp.where(found, wanted, 0)

    def solve_linear(product: Callable[[Outputs], Outputs], right: Outputs) -> Outputs:
        return lax.custom_linear_solve(product, right, anderson.solve_linear, anderson.solve_linear)

    outputs = jnp.where(found, ended.outputs, lax.stop_gradient(laws.first_outputs(harmless)))
    if laws.has_outputs:
        outputs = lax.custom_root(mismatch, outputs, lambda _, known: known, solve_linear)
    return transposed(applied(outputs))
