"""Set-points that hold the limits once the discrete controls have answered them.

Dispatch and controls alternate. Each round dispatches with the taps and capacitors where they came
to rest, and then lets them settle again from the starting state. The cheapest plan that held wins.

Some limits hold only once a tap moves, as at a regulator whose line-drop compensator lifts it too
high. If frozen taps admit no plan, later rounds let them follow their targets, to first order.
A limit that the controls' answer breaks is tightened by as much for the next round.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdist.applications.dispatch.program import DispatchProgram, HeldControls
from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.programs import in_jax
from jaxdist.linalg.small_matrices import solve_in_turn
from jaxdist.network.controls import Controls
from jaxdist.optimize.sqp import Result, Status, cost_at, held_still, search, with_derivative
from jaxdist.optimize.sqp_step import Multipliers
from jaxdist.powerflow.controls.regulators import continuous_tap
from jaxdist.powerflow.controls.sensing import Sensors
from jaxdist.powerflow.prepared import Factored
from jaxdist.powerflow.program import directions, make_laws
from jaxdist.powerflow.solution import Solution

# More rounds find a plan in a few more scenarios, and make a batch wait longer for the others.
_MOST_ROUNDS = 14
_ALLOWED_EXCESS = 2e-6  # a little more than the search's own
_NUDGE = 0.03  # tightens what binds, by 0.0015 p.u., to leave set-points at which controls hunt
_STEP = 1e-4  # of the differences that give the taps' slopes, which need few digits


def discrete_controls(controls: Controls) -> set[str]:
    names = set(() if controls.capacitors is None else controls.capacitors.names)
    if (group := controls.regulators) is not None:
        names |= {x for x, smooth in zip(group.names, group.continuous, strict=True) if not smooth}
    return names


class ControlsAnswer(NamedTuple):
    """What the controls make of some set-points."""

    solution: Solution
    settings: Float[Array, " controlled"]
    excess: Float[Array, " costly"]


def answer(given: tuple[DispatchProgram, Factored], x: Array) -> ControlsAnswer:
    program, acting = given
    solution = acting(*program.injections(x))
    settings = xp.zeros(0)
    if program.controlled and solution.settings is not None:
        settings = solution.settings[acting.request.layout.reported.slots(program.controlled)]
    return ControlsAnswer(solution, settings, program.exact_excess(solution))


def at_rest(program: DispatchProgram, settings: Array) -> HeldControls:
    """Settings that stay where they are."""
    count, size = len(settings), len(program.lower)
    ends = xp.outer(xp.array([0.0, 2.0]), xp.ones(count))
    return HeldControls(
        settings, xp.zeros(size), xp.zeros((count, size)), ends, xp.zeros(program.costly_count)
    )


class _TriedDispatch(NamedTuple):
    held: HeldControls
    result: Result
    violation: Float[Array, ""]  # 0 if it holds the limits
    cost: Float[Array, ""]


class _Alternation(NamedTuple):
    best: _TriedDispatch
    held: HeldControls
    tried: Float[Array, "rounds controlled"]
    follows: Bool[Array, ""]
    number: Int[Array, ""]
    searches: Int[Array, ""]
    active: Bool[Array, ""]


def alternate(program: DispatchProgram, acting: Factored) -> Result:
    """The best plan, with the derivative of its own round, at the settings of that round."""
    given = fixed, _ = held_still((program, acting))
    answered, tap_slopes = in_jax(answer, given), in_jax(_tap_slopes, given)
    start, count = xp.clip(0, fixed.lower, fixed.upper), len(program.controlled)

    def advance(rounds: _Alternation) -> _Alternation:
        best, held, tried, follows, number, searches, active = rounds
        # Under `vmap`, a finished scenario gets NaN, which ends its search at once.
        now = dataclasses.replace(fixed, held=held, p=xp.where(active, fixed.p, xp.nan))
        found = search(now)
        _, settings, excess = answered(found.x)
        solved = xp.isfinite(excess).all()
        holds = (
            solved
            & (excess.max() < _ALLOWED_EXCESS)
            & (now.simple_limits(found.x) < _ALLOWED_EXCESS).all()
        )
        violation = xp.where(
            holds, 0, xp.where(solved, xp.maximum(excess.max(), _ALLOWED_EXCESS), xp.inf)
        )
        plan = _TriedDispatch(held, found, violation, cost_at(now, found.x))
        best = jax.tree.map(partial(xp.where, _is_better(plan, best) | (number == 0)), plan, best)

        binds = found.multipliers.limits[len(now.simple_limits(start)) :] > 0
        hunts = found.converged & ~solved
        settings = xp.where(solved, settings, held.settings)
        tried = tried.at[number].set(held.settings)
        came_back = (xp.abs(tried - settings) < 1e-6).all(axis=1).any()
        follows = ~holds & (follows | (found.status == Status.INFEASIBLE.value))
        missed = xp.where(hunts, _NUDGE * binds, (came_back | follows) * xp.maximum(excess, 0))
        margins = xp.where(found.converged, held.margins + missed, held.margins / 2)
        slopes = xp.where(follows, tap_slopes((found.x, settings)), 0)
        onward = HeldControls(settings, found.x, slopes, held.ends, xp.where(holds, 0, margins))
        done = (best.violation == 0) & best.result.converged & (came_back | ~holds | ~binds.any())
        repeats = (xp.abs(found.x - held.anchor).max() < 1e-2) & held.slopes.any()
        repeats |= came_back & ~slopes.any()
        stuck = ~found.converged & ~holds & ~held.margins.any() & repeats
        stuck |= ~solved & ~(hunts & binds.any())
        active &= ~done & ~stuck & (number + 1 < _MOST_ROUNDS)
        return _Alternation(
            best, onward, tried, follows, number + 1, searches + found.rounds, active
        )

    zero, limits = xp.zeros_like(start), len(fixed.simple_limits(start)) + fixed.costly_count
    held = _within_range(at_rest(fixed, answered(start).settings), *given)._replace(anchor=start)
    none = Result(start, Multipliers(xp.zeros(limits), zero), xp.ones(()), xp.int32(0), xp.int32(0))
    tried, no = xp.full((_MOST_ROUNDS, count), xp.nan), xp.array(False)
    nothing = _TriedDispatch(held, none, xp.ones(()), xp.ones(()))
    first = _Alternation(nothing, held, tried, no, xp.int32(0), xp.int32(0), ~no)
    end = lax.while_loop(lambda rounds: rounds.active, advance, first)
    held, found, violation, _ = end.best
    status = xp.where(found.converged & (violation > 0), Status.REJECTED.value, found.status)
    status = xp.where(
        (violation == 0) & (status == Status.INFEASIBLE.value), Status.STALLED.value, status
    )
    found = found._replace(status=status.astype(xp.int32), rounds=end.searches)
    return with_derivative(dataclasses.replace(program, held=held), found)


def _is_better(plan: _TriedDispatch, other: _TriedDispatch) -> Bool[Array, ""]:
    """Holding the limits comes first, then being an optimum of its round, and then the cost."""
    alike = plan.result.converged == other.result.converged
    cheaper = xp.where(alike, plan.cost < other.cost, plan.result.converged)
    return xp.where(plan.violation == other.violation, cheaper, plan.violation < other.violation)


def _tap_places(program: DispatchProgram, acting: Factored) -> tuple[np.ndarray, np.ndarray]:
    """The discrete regulators: their rows in the table of regulators, and among `controlled`."""
    group = None if acting.controls is None else acting.controls.regulators
    rows = [] if group is None else [k for k, smooth in enumerate(group.continuous) if not smooth]
    return np.array(rows, int), np.array(
        [program.controlled.index(group.transformers[k]) for k in rows if group], int
    )


def _within_range(held: HeldControls, program: DispatchProgram, acting: Factored) -> HeldControls:
    if acting.controls is None or (group := acting.controls.regulators) is None:
        return held
    rows, places = _tap_places(program, acting)
    # A tap that the user starts outside its range must stay there while it is frozen.
    lowest, highest = group.tap_range[rows].T
    own = held.settings[places]
    ends = xp.stack([xp.minimum(lowest, own) - 1e-9, xp.maximum(highest, own) + 1e-9])
    return held._replace(ends=held.ends.at[:, places].set(ends))


def _tap_slopes(given: tuple[DispatchProgram, Factored], at: tuple[Array, Array]) -> Array:
    """dt/dx if each regulator kept its reading: -(∂r/∂t)⁻¹ ∂r/∂x, with r the step that it lacks."""
    (program, acting), (x, settings) = given, at
    slopes, (rows, places) = xp.zeros((len(settings), len(x))), _tap_places(program, acting)
    if acting.controls is None or (group := acting.controls.regulators) is None or not len(rows):
        return slopes
    steps = _STEP * xp.eye(len(x) + len(rows) + 1, len(x) + len(rows))
    table = xp.tile(settings, (len(steps), 1)).at[:, places].add(steps[:, len(x) :])
    moved = dict(zip(program.controlled, table.T, strict=True))
    exact = program.solve.at(*jax.vmap(program.injections)(x + steps[:, : len(x)]), moved)
    varied, circuit = acting.request.layout.varied, acting.circuit
    laws = make_laws(None, circuit, varied)
    every = circuit.settings_of(varied, acting.settings | moved, (len(steps),)).T
    sensors = Sensors((exact.vm * xp.exp(1j * exact.va)).T, laws.changes(every), laws.entries)
    taps = every[varied.slots(group.transformers)]
    lacking = (continuous_tap(group, sensors, taps, directions(circuit)[:, None]) - taps)[rows]
    by_x, by_tap = xp.split((lacking[:, :-1] - lacking[:, -1:]) / _STEP, [len(x)], axis=1)
    # Regulators side by side have the same reading, so a little on the diagonal shares their move.
    return slopes.at[places].set(
        xp.nan_to_num(-solve_in_turn(by_tap - 1e-3 * xp.eye(len(rows)), by_x))
    )
