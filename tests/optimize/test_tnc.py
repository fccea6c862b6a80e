import jax.numpy as jnp
import numpy as np
import pytest

import jaxdist as jd

START = {"x": jnp.array(-1.2), "rest": [jnp.array([1.0, 0.5])]}


def rosenbrock(params, steepness):
    x = jnp.append(params["x"], params["rest"][0])
    return (steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.filterwarnings("ignore:JAXopt")
def test_it_follows_jaxopt():
    jaxopt = pytest.importorskip("jaxopt")
    theirs = jaxopt.ScipyMinimize(fun=rosenbrock, method="TNC", options={"maxfun": 5000})
    expected, ours = theirs.run(START, 10.0), jd.TNC(rosenbrock).run(START, 10.0)
    assert ours.state.success and expected.state.success
    assert ours.state.iter_num == expected.state.iter_num
    np.testing.assert_allclose(ours.params["rest"], expected.params["rest"], atol=1e-8)
    np.testing.assert_allclose(ours.params["rest"], 1, atol=1e-3)


@pytest.mark.parametrize("limit", [1, 2, 7])
def test_the_iteration_limit_works(limit):
    params, state = jd.TNC(rosenbrock, maxiter=limit).run(START, steepness=100.0)
    assert (state.iter_num, state.success, len(state.history)) == (limit, False, limit + 1)
    assert state.fun_val == pytest.approx(float(rosenbrock(params, 100.0)))
    assert (np.diff(state.history) < 0).all()


@pytest.mark.quick
def test_bounds_and_leaves_that_are_not_parameters():
    def distance(params):
        return ((params["a"] - jnp.array([3.0, -3.0])) ** 2).sum() + (params["b"] - 5) ** 2

    start = {"a": jnp.zeros(2), "b": 0.0, "count": 4}
    params, _ = jd.TNC(distance, bounds=(-1.0, {"a": 2.0, "b": None, "count": None})).run(start)
    np.testing.assert_allclose(
        [*params["a"], params["b"], params["count"]], [2, -1, 5, 4], atol=1e-6
    )
    with pytest.raises(jd.JaxdistError, match="above its upper"):
        jd.TNC(distance).run(start, bounds=(1, 0))


def test_a_gradient_of_nan_at_the_bounds_is_no_minimum():
    def slope_down_to_one(x):
        return jnp.sqrt(x @ x) - 2 * x.sum()

    state = jd.TNC(slope_down_to_one, bounds=(0, 1)).run(np.zeros(2)).state
    assert not state.success and "NaN" in state.message


def test_bounds_that_leave_nothing_free():
    params, state = jd.TNC(jnp.sum, bounds=(2, 2)).run(np.zeros(3))
    assert params.tolist() == [2, 2, 2] and state.success and state.fun_val == 6
