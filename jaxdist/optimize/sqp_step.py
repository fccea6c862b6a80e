"""One step of SQP: the elastic quadratic subproblem within a trust region.

See Fletcher, "Practical Methods of Optimization", on the exact-penalty form. With the Hessian B,
the cost's gradient g, and the constraints c with their Jacobian J, the step d minimizes

    dᵀBd / 2 + gᵀd + μ s        subject to c + Jd <= s, s >= 0, and d within a box

The slack s keeps that feasible, so a problem with no solution ends at its least violation.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.programs import in_jax
from jaxdist.linalg.small_matrices import eigh_in_turn
from jaxdist.optimize.quadratic_program import Optimum, QuadraticProgram, solve_quadratic

Vector = Float[Array, " n"]

# μ, for a cost of size 1. It must exceed the multipliers' sum; more makes the program harder.
_PENALTY = 1e4
# The least eigenvalue of B. More shortens the steps of a linear cost; less is near singular.
_LEAST_CURVATURE = 1e-5
# Cutting planes that are kept. More resolve a point at which more kinks meet, and add rows.
_CUTS = 4


class LocalModel(NamedTuple):
    """The problem near x. `weights` is the size of each variable's part in it, up to 1."""

    x: Vector
    hessian: Float[Array, "n n"]
    gradient: Vector
    jacobian: Float[Array, "limits n"]
    constraints: Float[Array, " limits"]
    weights: Vector


class Multipliers(NamedTuple):
    limits: Float[Array, " limits"]
    bounds: Vector  # negative at a lower bound


class Step(NamedTuple):
    change: Vector
    multipliers: Multipliers
    active_gradient: Vector  # Jᵀλ, over the constraints and cuts that hold with equality
    solved: Bool[Array, ""]
    needs_slack: Bool[Array, ""]  # the multipliers have reached μ


class Cuts(NamedTuple):
    """Cutting planes, jacobian x + offsets <= 0: sums of the constraints of earlier rounds."""

    weights: Float[Array, "cuts limits"]
    jacobian: Float[Array, "cuts n"]
    offsets: Float[Array, " cuts"]

    @staticmethod
    def none(limits: int, variables: int) -> "Cuts":
        zeros = (xp.zeros((_CUTS, width)) for width in (limits, variables))
        return Cuts(next(zeros), next(zeros), xp.full(_CUTS, -1, float))

    def renewed(self, model: LocalModel, multipliers: Array) -> "Cuts":
        """With the oldest one replaced. Multipliers of zero give a cut that never binds."""
        weights = multipliers / xp.where(multipliers.any(), multipliers.sum(), 1)
        row = weights @ model.jacobian
        offset = xp.where(weights.any(), weights @ model.constraints - row @ model.x, -1)
        pairs = zip((weights, row, offset), self, strict=True)
        return Cuts(*(xp.concatenate([new[None], old[:-1]]) for new, old in pairs))


def working_set_size(variables: int, limits: int) -> int:
    """At most `variables` constraints bind; the rest are for those that may in the next step."""
    return min(limits, 2 * variables + 16)


def find_step(
    model: LocalModel, cuts: Cuts, box: Array, expected: Array, last: Multipliers, needed: Array
) -> Step:
    """The step within `box`, over the constraints nearest to binding. It is about `expected`."""
    size, count = len(model.x), len(model.constraints)
    # Jacobi scaling: the program's variables are the step times `scaling`.
    scaling = xp.sqrt(model.weights)
    jacobian = xp.concatenate([model.jacobian, cuts.jacobian])
    constraints = xp.concatenate([model.constraints, cuts.jacobian @ model.x + cuts.offsets])
    distance = -model.constraints / xp.maximum(xp.linalg.norm(model.jacobian, axis=1), 1e-7)
    # In float64, XLA would sort all the limits to find the first few.
    nearness = xp.where(last.limits > 0, xp.inf, -distance).astype(xp.float32)
    _, nearest = lax.top_k(nearness, working_set_size(size, count))
    working = xp.append(nearest, count + xp.arange(_CUTS))
    jacobian, constraints, (down, up) = jacobian[working], constraints[working], box * scaling
    norms = xp.maximum(xp.linalg.norm(jacobian / scaling, axis=1), 1e-7)
    beyond_the_box = norms * (xp.linalg.norm(xp.maximum(-down, up)) + expected)
    # The last variable is μ s.
    rows = xp.concatenate([jacobian / scaling, xp.full((len(working), 1), -1 / _PENALTY)], axis=1)
    norms, identity = xp.linalg.norm(rows, axis=1), xp.eye(size + 1)
    hessian = _positive_definite(model.hessian / scaling / scaling[:, None])
    program = QuadraticProgram(
        (1e-9 * identity).at[:size, :size].set(hessian),
        xp.append(model.gradient / scaling, 1),
        xp.concatenate([rows / norms[:, None], identity[:size], -identity]),
        xp.concatenate([xp.minimum(-constraints, beyond_the_box) / norms, up, -down, xp.zeros(1)]),
    )
    at_box = [xp.maximum(sign * last.bounds, 0) / scaling for sign in (1, -1)]
    guess = xp.concatenate([xp.pad(last.limits, (0, _CUTS))[working] * norms, *at_box, xp.ones(1)])
    (x, found), solved = in_jax(_solve_quadratic, None)(
        (program, Optimum(xp.zeros(size + 1), guess), expected, needed)
    )
    of_rows, of_upper, of_lower = xp.split(found[:-1], [len(working), len(working) + size])
    of_rows = of_rows / norms
    every = xp.zeros(count + _CUTS).at[working].set(of_rows)
    return Step(
        x[:size] / scaling,
        Multipliers(every[:count] + every[count:] @ cuts.weights, (of_upper - of_lower) * scaling),
        xp.where(constraints > -1e-5, of_rows, 0) @ jacobian,
        solved,
        of_rows.sum() > 0.9 * _PENALTY,
    )


def _solve_quadratic(
    _: None, arguments: tuple[QuadraticProgram, Optimum, Array, Array]
) -> tuple[Optimum, Array]:
    return solve_quadratic(*arguments)


def _positive_definite(matrix: Array) -> Array:
    values, vectors = eigh_in_turn(matrix)
    return vectors * xp.maximum(xp.abs(values), _LEAST_CURVATURE) @ vectors.T
