"""Sequential quadratic programming for a few dense variables, with implicit derivatives.

Each round linearizes the limits, and solves a quadratic program over those that are nearest to
binding. One slack keeps that program feasible, so a problem with no solution ends at the point of
least violation. The curvature of the costly limits is learnt from round to round; derivatives use
the exact one.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdist.kernels.groups import in_groups
from jaxdist.kernels.quadratic_program import Optimum, Quadratic, solve_quadratic
from jaxdist.kernels.small_matrices import eigh_in_turn, most_in_one_call, solve_in_turn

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

    @abc.abstractmethod
    def cost(self, x: Vector) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def simple_limits(self, x: Vector) -> Float[Array, " simple"]:
        """Convex limits whose curvature is cheap to compute."""

    @abc.abstractmethod
    def costly_limits(self) -> Callable[[Vector], Float[Array, " costly"]]:
        """Prepare the other limits. They are NaN where they cannot be evaluated."""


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
        weights = multipliers / jnp.where(multipliers.any(), multipliers.sum(), 1)
        slope = weights @ local.slopes
        new = weights, slope, jnp.where(weights.any(), weights @ local.values - slope @ x, -1)
        return _Cuts(
            *(jnp.concatenate([a[None], old[:-1]]) for a, old in zip(new, self, strict=True))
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


@eqx.filter_custom_jvp
def minimize(program: Program) -> Result:
    """The optimum. One that is not `converged` has the derivative zero."""
    # A batch runs until its slowest member is done, so small groups waste less.
    group = min(most_in_one_call(len(program.lower) + 1), _LARGEST_GROUP)
    return in_groups(_search, program, group)


def _search(program: Program) -> Result:
    costly, lower, upper = program.costly_limits(), program.lower, program.upper
    start, size = jnp.clip(0, lower, upper), len(lower)
    simple = jax.eval_shape(program.simple_limits, start).size
    free = upper - lower > 1e-10
    sizes = jax.grad(program.cost)(start), jnp.diag(jax.hessian(program.cost)(start))
    scale = jnp.where(free, jnp.abs(jnp.stack(sizes)), 0).max()
    scale = jnp.where(scale > 0, scale, 1)

    @jax.jit  # so that it is traced once
    def limits(x: Vector) -> tuple[Array, Array]:
        values = jnp.concatenate([program.simple_limits(x), costly(x)])
        return values, values

    def known_part(x: Vector, multipliers: Array) -> Array:
        return program.cost(x) / scale + multipliers[:simple] @ program.simple_limits(x)

    def advance(search: _Search) -> _Search:
        result, last_step, radius, curvature, last_pull, cuts, active = search
        x, rounds = result.x, result.rounds + 1
        slopes, values = jax.jacfwd(limits, has_aux=True)(x)
        slopes *= free
        solved = jnp.isfinite(values).all() & jnp.isfinite(slopes).all()
        pull = result.multipliers[simple:] @ slopes[simple:]
        curvature = _learnt(curvature, last_step, pull - last_pull)
        whole = (jax.hessian(known_part)(x, result.multipliers) + curvature) * free * free[:, None]
        local = _Local(_positive(whole), jax.grad(program.cost)(x) / scale * free, slopes, values)
        expected = jnp.where(last_step.any(), jnp.clip(10 * jnp.abs(last_step).max(), 1e-4, 1), 1)
        reach = jnp.minimum(radius, 10 * expected)
        down, up = jnp.maximum(lower - x, -reach), jnp.minimum(upper - x, reach)
        box = jnp.where(free, jnp.stack([down, up]), jnp.array([[-1], [1]]) * expected)
        step, multipliers, at_bounds = _step(local, cuts, box, expected, result, active & solved)
        step = jnp.clip(step, down, up) * free
        length, left = jnp.abs(step).max(), (values + slopes @ step).max()
        small = (length < _STEP_TOLERANCE) | (radius < _LEAST_RADIUS)
        converged = small & (left < _LIMIT_TOLERANCE)
        stalled = (left > 0.999 * values.max()) & (length < jnp.minimum(0.9 * reach, 0.05))
        infeasible = (left > 10 * _LIMIT_TOLERANCE) & stalled & ~cuts.weights.any()
        at_bounds *= jnp.where(at_bounds < 0, x + step - lower, upper - x - step) < 1e-6
        # Steps that stop shrinking show a kink, whose far side only an earlier round has seen.
        slow = (length > 0.3 * jnp.abs(last_step).max()) & (length < 0.03) & (rounds > 3)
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
        middle = (jnp.maximum(lower, x - _WIDEST_STEP) + jnp.minimum(upper, x + _WIDEST_STEP)) / 2
        has_moved = last_step.any()
        back = search._replace(
            result=result._replace(
                x=jnp.where(has_moved, x - 0.7 * last_step, middle), rounds=rounds
            ),
            last_step=0.3 * last_step,
            radius=jnp.where(has_moved, 0.3 * jnp.abs(last_step).max(), radius),
            active=rounds < jnp.where(has_moved, _MOST_ROUNDS, 2),
        )
        return jax.tree.map(partial(jnp.where, solved & jnp.isfinite(length)), onward, back)

    zero, no = jnp.zeros_like(start), jnp.array(False)
    count = jax.eval_shape(limits, start)[0].size
    first = Result(start, jnp.zeros(count), zero, scale, no, no, jnp.int32(0))
    cuts = _Cuts(jnp.zeros((_CUTS, count)), jnp.zeros((_CUTS, size)), jnp.full(_CUTS, -1, float))
    radius = jnp.asarray(_WIDEST_STEP, float)
    search = _Search(first, zero, radius, jnp.zeros((size, size)), zero, cuts, ~no)
    return lax.while_loop(lambda search: search.active, advance, search).result


def _next_radius(radius: Array, step: Vector, last_step: Vector, rounds: Array) -> Array:
    """Swinging back and forth halves the reach of a step, and a steady course widens it."""
    length = jnp.abs(step).max()
    turning = (step @ last_step < 0) | (rounds % 10 == 0)
    swinging = turning & (length > 0.6 * jnp.abs(last_step).max()) & (rounds > 6)
    wider = jnp.where(length > 0.9 * radius, jnp.minimum(1.5 * radius, _WIDEST_STEP), radius)
    return jnp.where(swinging, length / 2, wider)


def _step(
    local: _Local, cuts: _Cuts, box: Array, expected: Array, last: Result, needed: Array
) -> tuple[Vector, Array, Vector]:
    """The step within `box`, with the multipliers of the limits and of the box."""
    size, (down, up) = len(local.slope), box
    count = len(local.values)
    slopes = jnp.concatenate([local.slopes, cuts.slopes])
    values = jnp.concatenate([local.values, cuts.slopes @ last.x + cuts.offsets])
    norms = jnp.maximum(jnp.linalg.norm(slopes, axis=1), 1e-7)
    urgency = jnp.where(last.multipliers > 0, jnp.inf, local.values / norms[:count])
    # In float64, XLA would sort all the limits to find the first few.
    _, nearest = lax.top_k(urgency.astype(jnp.float32), _working_size(size, count))
    working = jnp.append(nearest, count + jnp.arange(_CUTS))
    norms, identity = norms[working], jnp.eye(size + 1)
    rows = slopes[working] / norms[:, None]
    # The last variable is the slack, times its price.
    rows = jnp.concatenate([rows, -1 / (_PRICE_OF_VIOLATION * norms[:, None])], axis=1)
    length = jnp.linalg.norm(rows, axis=1)
    out_of_reach = jnp.linalg.norm(jnp.maximum(-down, up)) + expected
    room = jnp.minimum(-values[working] / norms, out_of_reach)
    program = Quadratic(
        (1e-9 * identity).at[:size, :size].set(local.curvature),
        jnp.append(local.slope, 1),
        jnp.concatenate([rows / length[:, None], identity[:size], -identity]),
        jnp.concatenate([room / length, up, -down, jnp.zeros(1)]),
    )
    at_box = jnp.maximum(jnp.concatenate([last.bound_multipliers, -last.bound_multipliers]), 0)
    before = jnp.pad(last.multipliers, (0, _CUTS))[working]
    guess = jnp.concatenate([before * norms * length, at_box, jnp.ones(1)])
    x, found = solve_quadratic(program, Optimum(jnp.zeros(size + 1), guess), expected, needed)
    of_rows, of_upper, of_lower = jnp.split(found[:-1], [len(working), len(working) + size])
    multipliers = jnp.zeros_like(values).at[working].set(of_rows / (norms * length))
    return x[:size], multipliers[:count] + multipliers[count:] @ cuts.weights, of_upper - of_lower


def _learnt(curvature: Array, step: Vector, change: Vector) -> Array:
    """The symmetric rank-one update, which may be indefinite, as the truth is."""
    miss = change - curvature @ step
    along = miss @ step
    safe = (jnp.abs(along) > 1e-2 * jnp.linalg.norm(miss) * jnp.linalg.norm(step)) & (
        step @ step > 1e-10
    )
    safe &= miss @ miss < jnp.abs(along)  # more curvature than the cost's own comes from a kink
    return curvature + jnp.where(safe, jnp.outer(miss, miss) / jnp.where(safe, along, 1), 0)


def _positive(matrix: Array) -> Array:
    values, vectors = eigh_in_turn(matrix)
    return vectors * jnp.maximum(jnp.abs(values), _LEAST_CURVATURE) @ vectors.T


@minimize.def_jvp
def _minimize_jvp(primals: tuple[Program], tangents: tuple[Program]) -> tuple[Result, Result]:
    """The implicit function theorem on the optimality conditions, with the same limits binding."""
    (program,), result = primals, minimize(*primals)
    x, size, ok = result.x, len(result.x), result.converged
    fixed = lax.stop_gradient(result)
    working = lax.top_k(fixed.multipliers, _working_size(size, len(fixed.multipliers)))[1]
    binding = ok & (fixed.multipliers[working] > 0)
    multipliers = jnp.where(binding, result.multipliers[working], 0)
    pinned = program.upper - program.lower <= 1e-10
    at_bound = pinned | (fixed.bound_multipliers != 0)

    def conditions(program: Program, x: Vector) -> Array:
        costly = program.costly_limits()

        def lagrangian(x: Vector) -> tuple[Array, Array]:
            values = jnp.concatenate([program.simple_limits(x), costly(x)])[working]
            values = jnp.where(binding, values, 0)
            return program.cost(x) / fixed.cost_scale + multipliers @ values, values

        slope, values = jax.grad(lagrangian, has_aux=True)(x)
        # Bounds that coincide follow the one that the cost presses against.
        at_upper = jnp.where(pinned, lax.stop_gradient(slope) < 0, fixed.bound_multipliers > 0)
        bound = jnp.where(at_upper, program.upper, program.lower)
        return jnp.where(ok, jnp.concatenate([jnp.where(at_bound, x - bound, slope), values]), 0)

    by_x = jax.jacfwd(conditions, 1)(program, x)
    slopes = by_x[size:] * ~at_bound
    # A little on the diagonal, for limits that repeat each other and for a flat cost.
    by_multiplier = jnp.diag(jnp.where(binding, -1e-11 * (slopes**2).sum(axis=1) - 1e-20, 1))
    matrix = jnp.block(
        [[by_x[:size] + 1e-11 * jnp.eye(size), slopes.T], [by_x[size:], by_multiplier]]
    )
    _, change = eqx.filter_jvp(lambda program: conditions(program, x), primals, tangents)
    moves = jnp.zeros(len(matrix))
    if change is not None:
        moves = -solve_in_turn(jnp.where(ok, matrix, jnp.eye(len(matrix))), change)
    none = jax.tree.map(jnp.zeros_like, eqx.filter(result, eqx.is_inexact_array))
    return result, none._replace(
        x=moves[:size], multipliers=none.multipliers.at[working].set(moves[size:])
    )
