"""The host's evaluator against JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdist as jd
from jaxdist.batching.arrays import as_host_array, evaluating_on_host, value_and_slope, xp
from jaxdist.batching.random_numbers import draw
from tests.helpers import KEY

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("width", [3, 400])
@pytest.mark.parametrize("method", ["add", "multiply", "min", "max", "set"])
def test_updates_drop_what_lies_past_the_end(method, width):
    rng = np.random.default_rng(0)
    array, values = rng.normal(size=(6, width)), rng.normal(size=(9, width))
    rows = rng.permutation(9) if method == "set" else rng.integers(0, 9, 9)
    host, device = (
        getattr(x.at[rows], method)(values, mode="drop")
        for x in (as_host_array(array), jnp.asarray(array))
    )
    np.testing.assert_allclose(host, device, 1e-14, 1e-14)


@pytest.mark.parametrize("options", [{"mode": "clip"}, {"mode": "fill", "fill_value": 7}])
def test_reads_past_the_end(options):
    array, far = np.arange(24.0).reshape(2, 3, 4), np.array([[0, 5], [3, 1]])
    for index in (far, (slice(None), far), (..., far), (far, far.T), (far, 1)):
        host, device = (
            x.at[index].get(**options) for x in (as_host_array(array), jnp.asarray(array))
        )
        np.testing.assert_array_equal(host, device)


def test_no_array_is_changed_in_place():
    original = np.ones(3)
    array = as_host_array(original)
    array += np.ones((2, 3))
    as_host_array(original).at[0].set(5)
    assert array.shape == (2, 3) and (original == 1).all()


def test_the_complex_step_gives_the_slope():
    def function(x):
        return xp.where(x > 1, xp.tanh(x), xp.sqrt(xp.maximum(x, 0.3)))

    x = np.linspace(0.1, 2, 12)
    with evaluating_on_host():
        host = value_and_slope(function, x)
    np.testing.assert_allclose(host, value_and_slope(function, jnp.asarray(x)), 1e-13)


@pytest.mark.parametrize("distribution", [jax.random.uniform, jax.random.normal])
def test_draws_are_those_of_jax(distribution):
    for key in (KEY, jax.random.PRNGKey(3), jax.random.key(3, impl="rbg")):
        found = draw(distribution, key, (3, 7, 5), np.float64)
        np.testing.assert_allclose(found, distribution(key, (3, 7, 5), np.float64), 1e-13)


@pytest.mark.parametrize("name", ["tangled", "looped", "four_wire"])
def test_a_fit_is_the_same_compiled(feeder, name):
    """A chosen schedule keeps all but the simplest steps off the host."""
    net = feeder(name)

    def predictions():
        data = jd.scenarios.der(net, 40, key=KEY)
        kind = jd.OptimizedLinDistFlow if name == "tangled" else jd.FittedTangent
        model = jd.fit(kind(net), data, "lstsq").model
        return data.vm, model(data.p, data.q), *model.flows(data.p, data.q)

    with jd.schedule("sequential"):
        compiled = predictions()
    for host, expected in zip(predictions(), compiled, strict=True):
        np.testing.assert_allclose(host, expected, rtol=1e-7, atol=1e-9)
