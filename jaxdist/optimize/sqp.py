"""Sequential quadratic programming for a few dense variables, with implicit derivatives.

Each round linearizes the limits, and solves a quadratic program over those that are nearest to
binding. One slack keeps that program feasible, so a problem with no solution ends at the point of
least violation. The curvature of the costly limits is learnt from round to round; derivatives use
the exact one.
"""

import abc
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdist.batching.arrays import lax, on_host, xp
from jaxdist.batching.programs import in_jax
from jaxdist.batching.vmap_rules import in_groups
from jaxdist.linalg.small_matrices import eigh_in_turn, most_in_one_call, solve_in_turn
from jaxdist.optimize.quadratic_program import Optimum, Quadratic, solve_quadratic

Vector = Float[Array, " n"]

_MOST_ROUNDS, _LARGEST_GROUP = 60, 64
_STEP_TOLERANCE, _LIMIT_TOLERANCE = 1e-7, 1e-6
_PRICE_OF_VIOLATION = 1e4
_LEAST_CURVATURE = 1e-5
_WIDEST_STEP, _LEAST_RADIUS = 4.0, 1e-7
_CUTS = 4


class Program(eqx.Module):
    """Minimize `cost` within bounds, with all limits at most 0. Variables should be of size 1."""

    lower: eqx.AbstractVar[Vector]
    upper: eqx.AbstractVar[Vector]

    @property
    @abc.abstractmethod
    def costly_count(self) -> int: ...

    @abc.abstractmethod
    def cost(self, x: Vector) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def simple_limits(self, x: Vector) -> Float[Array, " simple"]:
        """Convex limits whose curvature is cheap to compute."""

    @abc.abstractmethod
    def costly_limits(self, x: Vector) -> tuple[Float[Array, " costly"], PyTree]:
        """The other limits, which are NaN where they have no value, and what else that found."""


class Result(NamedTuple):
    x: Vector
    multipliers: Float[Array, " limits"]  # the simple ones first, for the cost over `cost_scale`
    bound_multipliers: Vector  # negative at a lower bound
    cost_scale: Float[Array, ""]
    converged: Bool[Array, ""]
    infeasible: Bool[Array, ""]
    rounds: Int[Array, ""]


class _Local(NamedTuple):
    """The problem near one point."""

    curvature: Float[Array, "n n"]
    slope: Vector
    slopes: Float[Array, "limits n"]
    values: Float[Array, " limits"]


class _Cuts(NamedTuple):
    """Weighted sums of the limits as earlier rounds linearized them: slopes x + offsets <= 0."""

    weights: Float[Array, "cuts limits"]
    slopes: Float[Array, "cuts n"]
    offsets: Float[Array, " cuts"]

    def renewed(self, local: _Local, x: Vector, multipliers: Array) -> "_Cuts":
        """With the oldest one replaced. Multipliers of zero give a cut that never binds."""
        weights = multipliers / xp.where(multipliers.any(), multipliers.sum(), 1)
        slope = weights @ local.slopes
        new = weights, slope, xp.where(weights.any(), weights @ local.values - slope @ x, -1)
        return _Cuts(
            *(xp.concatenate([a[None], old[:-1]]) for a, old in zip(new, self, strict=True))
        )


class _Search(NamedTuple):
    result: Result
    last_step: Vector
    radius: Float[Array, ""]
    curvature: Float[Array, "n n"]  # of the costly limits, times their multipliers
    last_pull: Vector  # their slopes before the last step, times the same
    cuts: _Cuts
    active: Bool[Array, ""]


def _working_size(variables: int, limits: int) -> int:
    return min(limits, 2 * variables + 16)


def minimize(program: Program) -> Result:
    """The optimum. One that is not `converged` has the derivative zero."""
    return _search(program) if on_host() else _minimize(program)


@eqx.filter_custom_jvp
def _minimize(program: Program) -> Result:
    # A batch runs until its slowest member is done, so small groups waste less.
    group = min(most_in_one_call(len(program.lower) + 1), _LARGEST_GROUP)
    return in_groups(_search, program, group)


class Linearized(NamedTuple):
    values: Float[Array, " limits"]  # the simple ones first
    slopes: Float[Array, "limits n"]
    found: PyTree  # the second result of `costly_limits`


def linearized_limits(program: Program, x: Vector) -> Linearized:
    def limits(x: Vector) -> tuple[Array, tuple[Array, PyTree]]:
        costly, found = program.costly_limits(x)
        values = xp.concatenate([program.simple_limits(x), costly])
        return values, (values, found)

    slopes, (values, found) = jax.jacfwd(limits, has_aux=True)(x)
    return Linearized(values, slopes, found)


def _known_part(program: Program, at: tuple[Vector, Array, Array]) -> tuple[Array, Array, Array]:
    """The scaled cost and its gradient, and the Hessian of that with the weighted simple limits."""
    x, scale, multipliers = at

    def lagrangian(x: Vector) -> Array:
        return program.cost(x) / scale + multipliers @ program.simple_limits(x)

    return *jax.value_and_grad(lambda x: program.cost(x) / scale)(x), jax.hessian(lagrangian)(x)


def cost_at(program: Program, x: Vector) -> Float[Array, ""]:
    """`program.cost(x)`. The host has a program for that already."""
    if not on_host():
        return program.cost(x)
    return in_jax(_known_part, program)((x, xp.ones(()), 0 * program.simple_limits(x)))[0]


def _search(program: Program) -> Result:
    limits, known_part = in_jax(linearized_limits, program), in_jax(_known_part, program)
    lower, upper = program.lower, program.upper
    start, size = xp.clip(0, lower, upper), len(lower)
    simple, free = len(program.simple_limits(start)), upper - lower > 1e-10
    _, gradient, hessian = known_part((start, xp.ones(()), xp.zeros(simple)))
    scale = xp.where(free, xp.abs(xp.stack([gradient, xp.diag(hessian)])), 0).max()
    scale = xp.where(scale > 0, scale, 1)

    def advance(search: _Search) -> _Search:
        result, last_step, radius, curvature, last_pull, cuts, active = search
        x, rounds = result.x, result.rounds + 1
        values, slopes, _ = limits(x)
        slopes *= free
        solved = xp.isfinite(values).all() & xp.isfinite(slopes).all()
        pull = result.multipliers[simple:] @ slopes[simple:]
        curvature = _learnt(curvature, last_step, pull - last_pull)
        _, gradient, hessian = known_part((x, scale, result.multipliers[:simple]))
        whole = (hessian + curvature) * free * free[:, None]
        local = _Local(_positive(whole), gradient * free, slopes, values)
        expected = xp.where(last_step.any(), xp.clip(10 * xp.abs(last_step).max(), 1e-4, 1), 1)
        reach = xp.minimum(radius, 10 * expected)
        down, up = xp.maximum(lower - x, -reach), xp.minimum(upper - x, reach)
        box = xp.where(free, xp.stack([down, up]), xp.array([[-1], [1]]) * expected)
        step, multipliers, at_bounds = _step(local, cuts, box, expected, result, active & solved)
        step = xp.clip(step, down, up) * free
        length, left = xp.abs(step).max(), (values + slopes @ step).max()
        small = (length < _STEP_TOLERANCE) | (radius < _LEAST_RADIUS)
        converged = small & (left < _LIMIT_TOLERANCE)
        stalled = (left > 0.999 * values.max()) & (length < xp.minimum(0.9 * reach, 0.05))
        infeasible = (left > 10 * _LIMIT_TOLERANCE) & stalled & ~cuts.weights.any()
        at_bounds *= xp.where(at_bounds < 0, x + step - lower, upper - x - step) < 1e-6
        # Steps that stop shrinking show a kink, whose far side only an earlier round has seen.
        slow = (length > 0.3 * xp.abs(last_step).max()) & (length < 0.03) & (rounds > 3)
        onward = _Search(
            Result(x + step, multipliers, at_bounds, scale, converged, infeasible, rounds),
            step,
            _next_radius(radius, step, last_step, rounds),
            curvature,
            multipliers[simple:] @ slopes[simple:],
            cuts.renewed(
                local, x, multipliers * ((slow | cuts.weights.any()) & (left < _LIMIT_TOLERANCE))
            ),
            ~converged & ~infeasible & (rounds < _MOST_ROUNDS),
        )
        # Where the limits have no value, go back; from the start, try the middle of the bounds.
        middle = (xp.maximum(lower, x - _WIDEST_STEP) + xp.minimum(upper, x + _WIDEST_STEP)) / 2
        has_moved = last_step.any()
        back = search._replace(
            result=result._replace(
                x=xp.where(has_moved, x - 0.7 * last_step, middle), rounds=rounds
            ),
            last_step=0.3 * last_step,
            radius=xp.where(has_moved, 0.3 * xp.abs(last_step).max(), radius),
            active=rounds < xp.where(has_moved, _MOST_ROUNDS, 2),
        )
        return jax.tree.map(partial(xp.where, solved & xp.isfinite(length)), onward, back)

    zero, no = xp.zeros_like(start), xp.array(False)
    count = simple + program.costly_count
    first = Result(start, xp.zeros(count), zero, scale, no, no, xp.int32(0))
    cuts = _Cuts(xp.zeros((_CUTS, count)), xp.zeros((_CUTS, size)), xp.full(_CUTS, -1, float))
    radius = xp.asarray(_WIDEST_STEP, float)
    search = _Search(first, zero, radius, xp.zeros((size, size)), zero, cuts, ~no)
    return lax.while_loop(lambda search: search.active, advance, search).result


def _next_radius(radius: Array, step: Vector, last_step: Vector, rounds: Array) -> Array:
    """Swinging back and forth halves the reach of a step, and a steady course widens it."""
    length = xp.abs(step).max()
    turning = (step @ last_step < 0) | (rounds % 10 == 0)
    swinging = turning & (length > 0.6 * xp.abs(last_step).max()) & (rounds > 6)
    wider = xp.where(length > 0.9 * radius, xp.minimum(1.5 * radius, _WIDEST_STEP), radius)
    return xp.where(swinging, length / 2, wider)


def _step(
    local: _Local, cuts: _Cuts, box: Array, expected: Array, last: Result, needed: Array
) -> tuple[Vector, Array, Vector]:
    """The step within `box`, with the multipliers of the limits and of the box."""
    size, (down, up) = len(local.slope), box
    count = len(local.values)
    slopes = xp.concatenate([local.slopes, cuts.slopes])
    values = xp.concatenate([local.values, cuts.slopes @ last.x + cuts.offsets])
    norms = xp.maximum(xp.linalg.norm(slopes, axis=1), 1e-7)
    urgency = xp.where(last.multipliers > 0, xp.inf, local.values / norms[:count])
    # In float64, XLA would sort all the limits to find the first few.
    _, nearest = lax.top_k(urgency.astype(xp.float32), _working_size(size, count))
    working = xp.append(nearest, count + xp.arange(_CUTS))
    norms, identity = norms[working], xp.eye(size + 1)
    rows = slopes[working] / norms[:, None]
    # The last variable is the slack, times its price.
    rows = xp.concatenate([rows, -1 / (_PRICE_OF_VIOLATION * norms[:, None])], axis=1)
    length = xp.linalg.norm(rows, axis=1)
    out_of_reach = xp.linalg.norm(xp.maximum(-down, up)) + expected
    room = xp.minimum(-values[working] / norms, out_of_reach)
    program = Quadratic(
        (1e-9 * identity).at[:size, :size].set(local.curvature),
        xp.append(local.slope, 1),
        xp.concatenate([rows / length[:, None], identity[:size], -identity]),
        xp.concatenate([room / length, up, -down, xp.zeros(1)]),
    )
    at_box = xp.maximum(xp.concatenate([last.bound_multipliers, -last.bound_multipliers]), 0)
    before = xp.pad(last.multipliers, (0, _CUTS))[working]
    guess = xp.concatenate([before * norms * length, at_box, xp.ones(1)])
    x, found = in_jax(_solve_quadratic, None)(
        (program, Optimum(xp.zeros(size + 1), guess), expected, needed)
    )
    of_rows, of_upper, of_lower = xp.split(found[:-1], [len(working), len(working) + size])
    multipliers = xp.zeros_like(values).at[working].set(of_rows / (norms * length))
    return x[:size], multipliers[:count] + multipliers[count:] @ cuts.weights, of_upper - of_lower


def _solve_quadratic(_: None, arguments: tuple[Quadratic, Optimum, Array, Array]) -> Optimum:
    return solve_quadratic(*arguments)


def _learnt(curvature: Array, step: Vector, change: Vector) -> Array:
    """The symmetric rank-one update, which may be indefinite, as the truth is."""
    miss = change - curvature @ step
    along = miss @ step
    safe = (xp.abs(along) > 1e-2 * xp.linalg.norm(miss) * xp.linalg.norm(step)) & (
        step @ step > 1e-10
    )
    safe &= miss @ miss < xp.abs(along)  # more curvature than the cost's own comes from a kink
    return curvature + xp.where(safe, xp.outer(miss, miss) / xp.where(safe, along, 1), 0)


def _positive(matrix: Array) -> Array:
    values, vectors = eigh_in_turn(matrix)
    return vectors * xp.maximum(xp.abs(values), _LEAST_CURVATURE) @ vectors.T


@_minimize.def_jvp
def _minimize_jvp(primals: tuple[Program], tangents: tuple[Program]) -> tuple[Result, Result]:
    """The implicit function theorem on the optimality conditions, with the same limits binding."""
    (program,), result = primals, _minimize(*primals)
    x, size, ok = result.x, len(result.x), result.converged
    fixed = lax.stop_gradient(result)
    working = lax.top_k(fixed.multipliers, _working_size(size, len(fixed.multipliers)))[1]
    binding = ok & (fixed.multipliers[working] > 0)
    multipliers = xp.where(binding, result.multipliers[working], 0)
    pinned = program.upper - program.lower <= 1e-10
    at_bound = pinned | (fixed.bound_multipliers != 0)

    def conditions(program: Program, x: Vector) -> Array:
        def lagrangian(x: Vector) -> tuple[Array, Array]:
            values = xp.concatenate([program.simple_limits(x), program.costly_limits(x)[0]])[
                working
            ]
            values = xp.where(binding, values, 0)
            return program.cost(x) / fixed.cost_scale + multipliers @ values, values

        slope, values = jax.grad(lagrangian, has_aux=True)(x)
        # Bounds that coincide follow the one that the cost presses against.
        at_upper = xp.where(pinned, lax.stop_gradient(slope) < 0, fixed.bound_multipliers > 0)
        bound = xp.where(at_upper, program.upper, program.lower)
        return xp.where(ok, xp.concatenate([xp.where(at_bound, x - bound, slope), values]), 0)

    by_x = jax.jacfwd(conditions, 1)(program, x)
    slopes = by_x[size:] * ~at_bound
    # A little on the diagonal, for limits that repeat each other and for a flat cost.
    by_multiplier = xp.diag(xp.where(binding, -1e-11 * (slopes**2).sum(axis=1) - 1e-20, 1))
    matrix = xp.block(
        [[by_x[:size] + 1e-11 * xp.eye(size), slopes.T], [by_x[size:], by_multiplier]]
    )
    _, change = eqx.filter_jvp(lambda program: conditions(program, x), primals, tangents)
    moves = xp.zeros(len(matrix))
    if change is not None:
        moves = -solve_in_turn(xp.where(ok, matrix, xp.eye(len(matrix))), change)
    none = jax.tree.map(xp.zeros_like, eqx.filter(result, eqx.is_inexact_array))
    return result, none._replace(
        x=moves[:size], multipliers=none.multipliers.at[working].set(moves[size:])
    )
