"""Anderson's method on random problems, against SciPy and dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import root

from jaxdist.optimize.anderson import find_fixed_point, solve_linear


def coupling(rng, size, gain, scenarios=20):
    """Positive semidefinite matrices whose largest eigenvalue is `gain`, as a feeder's are."""
    factors = rng.normal(size=(scenarios, size, size))
    matrices = factors @ factors.mT
    return gain * matrices / np.linalg.norm(matrices, 2, axis=(1, 2), keepdims=True)


@pytest.mark.parametrize(("size", "gain"), [(1, 30), (5, 0.5), (5, 30), (20, 10)])
def test_droop_curves_settle_even_where_the_plain_iteration_diverges(size, gain):
    rng = np.random.default_rng(size)
    matrices, offsets = coupling(rng, size, gain), rng.normal(size=(size, 20))

    def step(x, _):
        return -jnp.tanh(jnp.einsum("sij,js->is", matrices, x) + offsets) - x, None

    found = find_fixed_point(step, jnp.zeros((size, 20)), None, 1e-11, 400)
    assert (found.error < 1e-11).all()
    for matrix, offset, x in zip(matrices, offsets.T, found.x.T, strict=True):
        peer = root(lambda x, a, b: np.tanh(a @ x + b) + x, 0 * offset, (matrix, offset), "lm")
        np.testing.assert_allclose(x, peer.x, atol=1e-7)


def test_a_scenario_with_no_fixed_point_is_flagged_and_spoils_no_other():
    shift = jnp.array([[-4.0, 1.0, jnp.nan]])
    found = find_fixed_point(lambda x, _: (-x * x - shift, None), jnp.ones((1, 3)), None, 1e-9, 99)
    assert found.x[0, 0] == pytest.approx(2) and (found.error[1:] >= 1).all()


@pytest.mark.parametrize("size", [3, 25])
def test_linear_systems_of_any_scale(size):
    rng = np.random.default_rng(size)
    matrices = np.eye(size) + coupling(rng, size, 8) + rng.normal(size=(20, size, size)) / size
    scale = 10.0 ** rng.integers(-12, 12, 20)
    right = rng.normal(size=(size, 20))
    found = solve_linear(lambda x: jnp.einsum("sij,js->is", matrices, x), right * scale)
    expected = np.linalg.solve(matrices, right.T[..., None])[..., 0]
    np.testing.assert_allclose((found / scale).T, expected, atol=1e-7)


def test_one_nan_in_a_large_system_fails_that_scenario_alone():
    """XLA's `max` can skip a NaN among 4,096 numbers or more."""
    right = np.ones((64, 64))
    right[5, 0] = np.nan
    found = jax.jit(lambda right: solve_linear(lambda x: 2 * x, right))(right)
    assert np.isnan(found[:, 0]).all()
    np.testing.assert_allclose(found[:, 1:], 0.5, atol=1e-8)
