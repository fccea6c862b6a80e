"""SQP and its quadratic program on random convex problems, against SciPy's SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxdist.optimize.quadratic_program import Optimum, QuadraticProgram, solve_quadratic
from jaxdist.optimize.sqp import Program, Status, minimize

SIZE, LIMITS, COUNT = 6, 9, 40
TERMS = {
    "quadratic": lambda x, at: (x - at) ** 2,
    "linear": lambda x, at: -at * x,
    "quartic": lambda x, at: (x - at) ** 4,
    "exponential": lambda x, at: jnp.exp(-8 * at * x),
    "logarithm": lambda x, at: -jnp.log(x),
    "root": lambda x, at: -jnp.sqrt(x),
    "inverse": lambda x, at: 1 / x,
}


class Convex(Program):
    """Each variable has its own kind of term and its own weight, within quadratic limits."""

    lower: jax.Array
    upper: jax.Array
    kinds: jax.Array
    weights: jax.Array
    at: jax.Array
    rows: jax.Array
    costly_count = LIMITS

    def cost(self, x):
        each = [
            jnp.where(self.kinds == kind, term(jnp.where(self.kinds == kind, x, 1), self.at), 0)
            for kind, term in enumerate(TERMS.values())
        ]
        return self.weights @ sum(each)

    def simple_limits(self, x):
        return (x @ x - 2)[None]

    def costly_limits(self, x):
        return self.rows @ x + 0.2 * (self.rows @ x) ** 2 - 1, None


def draw(seed, kinds, decades):
    rng, shape = np.random.default_rng(seed), (COUNT, SIZE)
    return Convex(
        rng.choice([0, 1e-12, 1e-6, 1e-3], shape),
        rng.uniform(0.3, 1, shape),
        rng.choice([list(TERMS).index(kind) for kind in kinds], shape),
        10 ** (rng.uniform(-12, 12, (COUNT, 1)) + rng.uniform(-decades, 0, shape)),
        rng.uniform(0.2, 1.2, shape),
        rng.uniform(-0.3, 1, (COUNT, LIMITS, SIZE)),
    )


solve_all = jax.jit(jax.vmap(minimize))
cost_and_slope = jax.jit(lambda one, x: jax.value_and_grad(one.cost)(x))
margins = jax.jit(lambda one, x: -jnp.append(one.simple_limits(x), one.costly_limits(x)[0]))
margin_slopes = jax.jit(jax.jacfwd(margins, 1))


def slsqp(one, start):
    """The cost over its largest weight, at the peer's optimum; infinite if that is infeasible."""
    found = optimize.minimize(
        lambda x: [np.asarray(part) / one.weights.max() for part in cost_and_slope(one, x)],
        start,
        jac=True,
        method="SLSQP",
        bounds=np.c_[np.maximum(one.lower, 1e-12), one.upper],
        constraints={
            "type": "ineq",
            "fun": lambda x: np.asarray(margins(one, x)),
            "jac": lambda x: np.asarray(margin_slopes(one, x)),
        },
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return found.fun if margins(one, found.x).min() > -1e-8 else np.inf


@pytest.mark.parametrize("decades", [0, 3, 6])
@pytest.mark.parametrize("kinds", [*([kind] for kind in TERMS), list(TERMS)], ids="+".join)
def test_convex_costs_of_any_scale_reach_slsqps_optimum(kinds, decades):
    programs = draw(decades, kinds, decades)
    found = solve_all(programs)
    assert found.converged.mean() >= (1 if decades < 6 else 0.9), found.status
    compared = 0
    for row in np.flatnonzero(found.converged)[:12]:
        one, x = jax.tree.map(lambda values, row=row: values[row], programs), found.x[row]
        ours = cost_and_slope(one, x)[0] / one.weights.max()
        peers = min(slsqp(one, start) for start in (np.full(SIZE, 0.1), np.asarray(x)))
        assert margins(one, x).min() > -1e-6 and ours <= peers + 1e-6 * (1 + abs(ours))
        compared += np.isfinite(peers)
    assert compared >= 10


def test_a_variable_of_little_weight_is_solved_too():
    programs = draw(0, ["quadratic"], 9)
    programs = Convex(**vars(programs) | {"rows": 0 * programs.rows, "at": 0.2 * programs.at})
    found = solve_all(programs)
    assert found.converged.all()
    np.testing.assert_allclose(found.x, programs.at, atol=1e-6)


def test_each_failure_has_its_reason():
    programs = draw(0, ["logarithm"], 0)
    programs.rows[0], programs.lower[0] = 1, 0.29
    programs.rows[1] = np.nan
    programs.lower[2], programs.upper[2] = -1, -0.5
    expected = [Status.INFEASIBLE, Status.LIMITS_UNDEFINED, Status.COST_UNDEFINED, Status.OPTIMAL]
    assert solve_all(programs).status[:4].tolist() == expected


solve_one = jax.jit(solve_quadratic)


@pytest.mark.parametrize("seed", range(10))
def test_the_quadratic_program(seed):
    rng = np.random.default_rng(seed)
    factor, matrix = rng.normal(size=(SIZE, SIZE)), rng.normal(size=(20, SIZE))
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    bound = rng.uniform(0, 1, 20)
    matrix[:3], bound[:3] = matrix[3:6], bound[3:6]  # constraints that repeat each other
    hessian, gradient = factor @ factor.T / SIZE + 1e-3 * np.eye(SIZE), 2 * rng.normal(size=SIZE)
    program = QuadraticProgram(hessian, gradient, matrix, bound)
    peer = optimize.minimize(
        lambda x: (x @ hessian @ x / 2 + gradient @ x, hessian @ x + gradient),
        np.zeros(SIZE),
        jac=True,
        method="SLSQP",
        constraints=optimize.LinearConstraint(matrix, ub=bound),
        options={"ftol": 1e-15},
    )
    guess = Optimum(np.zeros(SIZE), np.zeros(20))
    for _ in ("cold", "warm"):
        guess, solved = solve_one(program, guess, 1.0, True)
        assert solved
        np.testing.assert_allclose(guess.x, peer.x, atol=1e-6)
    matrix[0], bound[0] = -matrix[3], -bound[3] - 1
    assert not solve_one(program, guess, 1.0, True)[1]


@pytest.mark.parametrize("broken", QuadraticProgram._fields)
def test_a_large_quadratic_program_with_a_nan_is_not_solved(broken):
    """XLA's `max` can skip a NaN among 4,096 numbers or more."""
    rows = 5000
    matrix = np.random.default_rng(0).normal(size=(rows, SIZE)) / SIZE**0.5
    program = QuadraticProgram(np.eye(SIZE), np.ones(SIZE), matrix, np.ones(rows))
    guess = Optimum(np.zeros(SIZE), np.zeros(rows))
    assert solve_one(program, guess, 1.0, True)[1]
    getattr(program, broken).flat[0] = np.nan
    assert not solve_one(program, guess, 1.0, True)[1]
