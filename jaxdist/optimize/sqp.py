"""Sequential quadratic programming (SQP) for a few dense variables, with implicit derivatives.

See Nocedal and Wright, "Numerical Optimization", on trust-region SQP and on the SR1 update. It
minimizes f(x) within bounds, subject to c(x) <= 0, and stops where the KKT conditions hold:

    ∇f + Jᵀλ + ν = 0        λ >= 0, and λ_i = 0 unless c_i = 0        ν_j = 0 off the bounds

Each round takes the step of `sqp_step.py`. The Hessian of the Lagrangian is exact for the cost and
the simple limits, and an SR1 estimate for the costly ones; derivatives use the exact one. The cost
is scaled afresh in every round, and each variable's condition is judged against its own terms.
"""

import abc
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdist.batching.arrays import lax, on_host, xp
from jaxdist.batching.programs import in_jax
from jaxdist.batching.vmap_groups import in_groups
from jaxdist.linalg.small_matrices import most_in_one_call, solve_in_turn
from jaxdist.optimize.sqp_step import (
    Cuts,
    LocalModel,
    Multipliers,
    Step,
    Vector,
    find_step,
    working_set_size,
)

Tree = TypeVar("Tree")

# More rounds solve steeper costs, and make a batch wait longer for a member that fails.
_MOST_ROUNDS = 80
# After this many, a violation that the trust region keeps from shrinking counts as a conflict.
_ROUNDS_TO_A_CONFLICT = 30
_LARGEST_GROUP = 64  # members that advance together: more share overhead, and wait for each other
# What counts as an optimum. Tighter values meet the costly limits' own rounding.
_STEP_TOLERANCE, _LIMIT_TOLERANCE, _KKT_TOLERANCE, _DISTANCE_TOLERANCE = 1e-7, 1e-6, 1e-5, 1e-6
# The trust region. A wider one crosses unbounded variables sooner, and leaves the limits'
# domain more often. Below the least, the search has stalled.
_WIDEST_RADIUS, _LEAST_RADIUS = 4.0, 1e-11
# A step after which the cost is this much steeper has overshot. Less rejects sound steps; more
# leaves Newton's method a long way back.
_STEEPEST_RISE = 1e3
# The share of the way to a barrier that one step may go. More overshoots a logarithm's optimum,
# from which Newton's method only doubles its way out.
_FRACTION_TO_BOUNDARY = 0.9
_BACKTRACK = 0.3  # the share of a rejected step that is tried next


class Status(IntEnum):
    """Why the search ended."""

    OPTIMAL = 0
    INFEASIBLE = 1
    INVALID_INPUT = 2
    LIMITS_UNDEFINED = 3
    COST_UNDEFINED = 4
    SUBPROBLEM_FAILED = 5
    STALLED = 6
    OUT_OF_ROUNDS = 7
    REJECTED = 8  # an optimum that the caller's own check turned down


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
    multipliers: Multipliers  # the simple limits first, for the cost over `cost_scale`
    cost_scale: Float[Array, ""]
    status: Int[Array, ""]
    rounds: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.OPTIMAL.value


class _SqpState(NamedTuple):
    result: Result
    step: Vector  # the last one
    trust_radius: Float[Array, ""]
    sr1: Float[Array, "n n"]  # the Hessian of the costly limits, times their multipliers
    costly_gradient: Vector  # their Jᵀλ before the last step
    cuts: Cuts
    active: Bool[Array, ""]

    @property
    def stalled(self) -> Bool[Array, ""]:
        return self.trust_radius < _LEAST_RADIUS


def minimize(program: Program) -> Result:
    """The optimum. One that is not `converged` has the derivative zero."""
    return with_derivative(program, search(program))


def search(program: Program) -> Result:
    """The optimum, with no derivative."""
    if on_host():
        return _search(program)
    # A batch runs until its slowest member is done, so small groups waste less.
    group = min(most_in_one_call(len(program.lower) + 1), _LARGEST_GROUP)
    return in_groups(_search, held_still(program), group)


def held_still(tree: Tree) -> Tree:
    arrays, others = eqx.partition(tree, eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), others)


def with_derivative(program: Program, result: Result) -> Result:
    """What `search` found for this program, differentiable in it."""
    return result if on_host() else _at_optimum(program, result)


@eqx.filter_custom_jvp
def _at_optimum(program: Program, result: Result) -> Result:
    return result


class Linearized(NamedTuple):
    values: Float[Array, " limits"]  # the simple ones first
    jacobian: Float[Array, "limits n"]
    found: PyTree  # the second result of `costly_limits`


def linearized_limits(program: Program, x: Vector) -> Linearized:
    def limits(x: Vector) -> tuple[Array, tuple[Array, PyTree]]:
        costly, found = program.costly_limits(x)
        values = xp.concatenate([program.simple_limits(x), costly])
        return values, (values, found)

    jacobian, (values, found) = jax.jacfwd(limits, has_aux=True)(x)
    return Linearized(values, jacobian, found)


class _Exact(NamedTuple):
    """The scaled cost, its gradient, and the Hessian of that with the weighted simple limits."""

    cost: Float[Array, ""]
    gradient: Vector
    hessian: Float[Array, "n n"]


_ExactAt = Callable[[tuple[Vector, Array, Array]], _Exact]


def _exact_terms(program: Program, at: tuple[Vector, Array, Array]) -> _Exact:
    x, scale, multipliers = at

    def lagrangian(x: Vector) -> Array:
        return program.cost(x) / scale + multipliers @ program.simple_limits(x)

    cost, gradient = jax.value_and_grad(lambda x: program.cost(x) / scale)(x)
    hessian = jax.hessian(lagrangian)(x)
    # A cost such as x^1.5 has a slope at zero, but no curvature.
    return _Exact(cost, gradient, xp.where(xp.isfinite(hessian), hessian, 0))


def cost_at(program: Program, x: Vector) -> Float[Array, ""]:
    """`program.cost(x)`. The host has a program for that already."""
    if not on_host():
        return program.cost(x)
    return in_jax(_exact_terms, program)((x, xp.ones(()), 0 * program.simple_limits(x))).cost


class _Domain(NamedTuple):
    """A barrier is a bound that the cost falls steeply away from, as a logarithm does from zero."""

    lower: Vector
    upper: Vector
    free: Bool[Array, " n"]
    barriers: Bool[Array, "2 n"]
    start: Vector
    simple: int  # the number of simple limits

    def to_bounds(self, x: Vector) -> Float[Array, "2 n"]:
        return xp.stack([x - self.lower, self.upper - x])

    def to_bound(self, x: Vector, is_lower: Bool[Array, " n"]) -> Vector:
        return xp.where(is_lower, x - self.lower, self.upper - x)

    def span(self, x: Vector) -> Vector:
        """The distance over which the cost's curvature holds."""
        return xp.where(self.barriers, self.to_bounds(x), 1).min(axis=0, initial=1)


def _search(program: Program) -> Result:
    limits, exact_terms = in_jax(linearized_limits, program), in_jax(_exact_terms, program)
    domain = _domain(program, exact_terms)

    def advance(last: _SqpState) -> _SqpState:
        x, multipliers, scale, _, _ = last.result
        exact = exact_terms((x, scale, multipliers.limits[: domain.simple]))
        constraints, jacobian, _ = limits(x)
        jacobian *= domain.free
        gradient = xp.where(domain.free, exact.gradient, 0)
        hessian = exact.hessian * domain.free * domain.free[:, None]
        has_limits = xp.isfinite(constraints).all() & xp.isfinite(jacobian).all()
        has_cost = xp.isfinite(exact.cost) & xp.isfinite(gradient).all()
        overshot = last.step.any() & (xp.abs(gradient) > _STEEPEST_RISE).any()
        usable = has_limits & has_cost & ~overshot

        unscaled = LocalModel(x, hessian, gradient, jacobian, constraints, xp.ones_like(x))
        state, model = _rescaled(last, unscaled, domain, usable)
        found, reach = _step_within_trust(state, model, domain, usable)
        stationary = _is_stationary(state, model, found, domain, exact_terms)
        onward = _after_step(state, model, found, domain, reach, stationary)
        failure = _first_of(
            (~has_limits, Status.LIMITS_UNDEFINED),
            (~has_cost, Status.COST_UNDEFINED),
            (usable, Status.SUBPROBLEM_FAILED),
        )
        # Not by way of `max`, which in XLA can skip a NaN in a large array.
        finite = xp.isfinite(found.change).all() & xp.isfinite(found.multipliers.limits).all()
        back = _after_rejection(last, domain, failure)
        return jax.tree.map(partial(xp.where, usable & finite), onward, back)

    start, size, count = domain.start, len(domain.start), domain.simple + program.costly_count
    zero = xp.zeros_like(start)
    first = Result(start, Multipliers(xp.zeros(count), zero), xp.ones(()), xp.int32(0), xp.int32(0))
    radius, cuts = xp.asarray(_WIDEST_RADIUS, float), Cuts.none(count, size)
    state = _SqpState(first, zero, radius, xp.zeros((size, size)), zero, cuts, xp.array(True))
    return lax.while_loop(lambda state: state.active, advance, state).result


def _domain(program: Program, exact_terms: _ExactAt) -> _Domain:
    """Find the barriers, and a start that keeps off them."""
    lower, upper = program.lower, program.upper
    start, free = xp.clip(0, lower, upper), upper - lower > 1e-10
    bounds, inward = xp.stack([lower, upper]), xp.array([[1], [-1]])
    edges = xp.where(xp.isfinite(bounds), bounds, start)
    margin = 0.01 * xp.minimum(upper - lower, 1)
    simple = len(program.simple_limits(start))
    at_edge, inside = lax.map(
        lambda x: exact_terms((x, xp.ones(()), xp.zeros(simple))).gradient,
        xp.concatenate([edges, edges + inward * margin]),
    ).reshape(2, 2, len(start))
    steep = (-inward * at_edge > 3 * xp.abs(inside)) | ~xp.isfinite(at_edge)
    barriers = free & xp.isfinite(bounds) & steep
    start = xp.clip(start, lower + barriers[0] * margin, upper - barriers[1] * margin)
    return _Domain(lower, upper, free, barriers, start, simple)


def _rescaled(
    state: _SqpState, model: LocalModel, domain: _Domain, usable: Array
) -> tuple[_SqpState, LocalModel]:
    """Scale the cost to size 1, and give the model its SR1 estimate and its weights."""
    x, multipliers, scale, _, _ = state.result
    span, simple = domain.span(x), domain.simple
    sizes = xp.maximum(xp.abs(model.gradient), xp.abs(xp.diag(model.hessian)) * span)
    # While a limit is broken, its multiplier is the penalty, and would feed on itself.
    rise = xp.where(multipliers.limits[:simple].sum() > 10, xp.abs(model.gradient), sizes).max()
    rise = xp.where(usable & (rise > 0), rise, 1)
    multipliers, sr1, last_gradient, gradient, hessian, sizes = jax.tree.map(
        lambda values: values / rise,
        (multipliers, state.sr1, state.costly_gradient, model.gradient, model.hessian, sizes),
    )
    costly_gradient = multipliers.limits[simple:] @ model.jacobian[simple:]
    sr1 = _sr1_update(sr1, state.step, costly_gradient - last_gradient)
    sizes = xp.maximum(sizes, multipliers.limits @ xp.abs(model.jacobian))
    weights = xp.where(sizes > 0, xp.clip(100 * sizes, 1e-10, 1), 1)
    weights = xp.where(span < 1, xp.maximum(weights, xp.diag(hessian)), weights)
    result = state.result._replace(multipliers=multipliers, cost_scale=scale * rise)
    return (
        state._replace(result=result, sr1=sr1),
        model._replace(hessian=hessian + sr1, gradient=gradient, weights=weights),
    )


def _step_within_trust(
    state: _SqpState, model: LocalModel, domain: _Domain, usable: Array
) -> tuple[Step, Float[Array, ""]]:
    """The step within the bounds and the trust region, and how long it could have been."""
    expected = xp.where(state.step.any(), xp.clip(10 * _length(state.step), 1e-4, 1), 1)
    reach = xp.minimum(state.trust_radius, 10 * expected)
    room = xp.where(domain.barriers, _FRACTION_TO_BOUNDARY, 1) * domain.to_bounds(model.x)
    down, up = xp.minimum(room, reach)
    box = xp.where(domain.free, xp.stack([-down, up]), xp.array([[-1], [1]]) * expected)
    needed = state.active & usable
    found = find_step(model, state.cuts, box, expected, state.result.multipliers, needed)
    return found._replace(change=xp.clip(found.change, -down, up) * domain.free), reach


def _is_stationary(
    state: _SqpState, model: LocalModel, found: Step, domain: _Domain, exact_terms: _ExactAt
) -> Bool[Array, ""]:
    """Whether each variable's ∇f + Jᵀλ is zero, against its own terms or a short way off.

    The curvature is that of a point a short way downhill. At x itself, a logarithm's can be so
    large that its optimum would always seem near.
    """
    x, multipliers = model.x, found.multipliers.limits
    residual = model.gradient + found.active_gradient
    to_bound = domain.to_bound(x, residual > 0)
    residual *= domain.free & (to_bound > _STEP_TOLERANCE)
    distance = xp.minimum(_DISTANCE_TOLERANCE, xp.minimum(to_bound / 2, domain.span(x) / 100))
    downhill = x - xp.sign(residual) * distance
    nearby = exact_terms((downhill, state.result.cost_scale, multipliers[: domain.simple]))
    terms = xp.maximum(xp.abs(model.gradient), multipliers @ xp.abs(model.jacobian))
    reachable = xp.abs(nearby.hessian + state.sr1) @ distance
    allowed = _KKT_TOLERANCE * terms + reachable + 1e-13 * terms.max()
    changes_sign = residual * (residual + nearby.gradient - model.gradient) < 0
    return ((xp.abs(residual) <= allowed) | changes_sign).all()


def _after_step(
    state: _SqpState, model: LocalModel, found: Step, domain: _Domain, reach: Array, is_kkt: Array
) -> _SqpState:
    """Take the step, and judge whether the search is over."""
    step, (of_limits, of_box), rounds = found.change, found.multipliers, state.result.rounds + 1
    x, length, has_cuts = model.x + step, _length(step), state.cuts.weights.any()
    predicted = model.constraints + model.jacobian @ step
    feasible, violation = (predicted < _LIMIT_TOLERANCE).all(), predicted.max()
    optimal = (xp.abs(step) < _STEP_TOLERANCE).all() & feasible & is_kkt
    unhindered = (length < 0.9 * reach) | (rounds > _ROUNDS_TO_A_CONFLICT)
    stuck = (violation > 0.999 * model.constraints.max()) & (length < 0.05) & unhindered
    conflict = (violation > 10 * _LIMIT_TOLERANCE) & stuck & ~has_cuts
    infeasible = conflict & found.solved & found.needs_slack
    status = _first_of(
        (optimal, Status.OPTIMAL),
        (infeasible, Status.INFEASIBLE),
        (~found.solved, Status.SUBPROBLEM_FAILED),
        (state.stalled, Status.STALLED),
    )
    of_bounds = of_box * (domain.to_bound(x, of_box < 0) < 1e-6)
    # Steps that stop shrinking show a kink, whose far side only an earlier round has seen.
    slow = (length > 0.3 * _length(state.step)) & (length < 0.03) & (rounds > 3)
    return _SqpState(
        Result(x, Multipliers(of_limits, of_bounds), state.result.cost_scale, status, rounds),
        step,
        _next_radius(state.trust_radius, step, state.step, rounds),
        state.sr1,
        of_limits[domain.simple :] @ model.jacobian[domain.simple :],
        state.cuts.renewed(model, of_limits * ((slow | has_cuts) & feasible)),
        ~(optimal | infeasible | state.stalled) & (rounds < _MOST_ROUNDS),
    )


def _after_rejection(state: _SqpState, domain: _Domain, status: Array) -> _SqpState:
    """Go back most of the last step. From the start, try the middle of the bounds."""
    x, rounds, has_moved = state.result.x, state.result.rounds + 1, state.step.any()
    low = xp.maximum(domain.lower, x - _WIDEST_RADIUS)
    high = xp.minimum(domain.upper, x + _WIDEST_RADIUS)
    x = xp.where(has_moved, x - (1 - _BACKTRACK) * state.step, (low + high) / 2)
    return state._replace(
        result=state.result._replace(x=x, status=status, rounds=rounds),
        step=_BACKTRACK * state.step,
        trust_radius=xp.where(has_moved, _BACKTRACK * _length(state.step), state.trust_radius),
        active=xp.where(has_moved, (rounds < _MOST_ROUNDS) & ~state.stalled, rounds < 2),
    )


def _length(step: Vector) -> Float[Array, ""]:
    return xp.abs(step).max()


def _first_of(*cases: tuple[Array, Status]) -> Int[Array, ""]:
    status = xp.int32(Status.OUT_OF_ROUNDS.value)
    for holds, found in reversed(cases):
        status = xp.where(holds, xp.int32(found.value), status)
    return status


def _next_radius(radius: Array, step: Vector, last_step: Vector, rounds: Array) -> Array:
    """Steps that oscillate halve the trust region, and steps that it holds back widen it."""
    length = _length(step)
    turning = (step @ last_step < 0) | (rounds % 10 == 0)
    oscillating = turning & (length > 0.6 * _length(last_step)) & (rounds > 6)
    wider = xp.where(length > 0.9 * radius, xp.minimum(1.5 * radius, _WIDEST_RADIUS), radius)
    return xp.where(oscillating, length / 2, wider)


def _sr1_update(hessian: Array, step: Vector, gradient_change: Vector) -> Array:
    """B + r rᵀ / rᵀd, with r = y - Bd. It may be indefinite, as the true Hessian is."""
    residual = gradient_change - hessian @ step
    denominator = residual @ step
    safe = xp.abs(denominator) > 1e-2 * xp.linalg.norm(residual) * xp.linalg.norm(step)
    # More curvature than the cost's own comes from a kink.
    safe &= (step @ step > 1e-10) & (residual @ residual < xp.abs(denominator))
    update = xp.outer(residual, residual) / xp.where(safe, denominator, 1)
    return hessian + xp.where(safe, update, 0)


@_at_optimum.def_jvp
def _at_optimum_jvp(
    primals: tuple[Program, Result], tangents: tuple[Program, Result]
) -> tuple[Result, Result]:
    """The implicit function theorem on the optimality conditions, with the same limits binding."""
    program, result = primals[0], _at_optimum(*primals)
    x, size, ok = result.x, len(result.x), result.converged
    fixed = lax.stop_gradient(result)
    working = lax.top_k(
        fixed.multipliers.limits, working_set_size(size, len(fixed.multipliers.limits))
    )[1]
    binding = ok & (fixed.multipliers.limits[working] > 0)
    multipliers = xp.where(binding, result.multipliers.limits[working], 0)
    pinned = program.upper - program.lower <= 1e-10
    at_bound = pinned | (fixed.multipliers.bounds != 0)

    def conditions(program: Program, x: Vector) -> Array:
        def lagrangian(x: Vector) -> tuple[Array, Array]:
            values = xp.concatenate([program.simple_limits(x), program.costly_limits(x)[0]])[
                working
            ]
            values = xp.where(binding, values, 0)
            return program.cost(x) / fixed.cost_scale + multipliers @ values, values

        gradient, values = jax.grad(lagrangian, has_aux=True)(x)
        # Bounds that coincide follow the one that the cost presses against.
        at_upper = xp.where(pinned, lax.stop_gradient(gradient) < 0, fixed.multipliers.bounds > 0)
        bound = xp.where(at_upper, program.upper, program.lower)
        return xp.where(ok, xp.concatenate([xp.where(at_bound, x - bound, gradient), values]), 0)

    by_x = jax.jacfwd(conditions, 1)(program, x)
    jacobian = by_x[size:] * ~at_bound
    # A little on the diagonal, for limits that repeat each other and for a flat cost.
    by_multiplier = xp.diag(xp.where(binding, -1e-11 * (jacobian**2).sum(axis=1) - 1e-20, 1))
    curvature = xp.abs(lax.stop_gradient(by_x[:size])).max(axis=1)
    ridge = xp.diag(1e-11 * xp.where(curvature > 1e-13, curvature, 1))
    matrix = xp.block([[by_x[:size] + ridge, jacobian.T], [by_x[size:], by_multiplier]])
    _, change = eqx.filter_jvp(lambda program: conditions(program, x), primals[:1], tangents[:1])
    moves = xp.zeros(len(matrix))
    if change is not None:
        moves = -solve_in_turn(xp.where(ok, matrix, xp.eye(len(matrix))), change)
    none = jax.tree.map(xp.zeros_like, eqx.filter(result, eqx.is_inexact_array))
    of_limits = none.multipliers.limits.at[working].set(moves[size:])
    return result, none._replace(
        x=moves[:size], multipliers=none.multipliers._replace(limits=of_limits)
    )
