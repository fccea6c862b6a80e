"""The default fit of optimized LinDistFlow keeps physical slopes."""

import jax
import numpy as np
import optax
import pytest

import jaxdist as jd
from tests.helpers import KEY


def slope_errors(model, data):
    """How far dv/dp and dv/dq are from the exact solver's, at the mean injection."""
    net = model.net
    slopes = jax.jit(jax.jacfwd(lambda net, p, q: jd.solve(net, p, q).vm ** 2, (1, 2)))
    exact = slopes(net, data.p.mean(axis=0), data.q.mean(axis=0))
    rows = np.array([node not in net.sources for node in net.nodes])
    return np.array(
        [np.linalg.norm((a - b)[rows]) for a, b in zip(model.matrices(), exact, strict=False)]
    )


@pytest.mark.parametrize("name", ["case22", "case69", "case141", "ieee13", "ieee34", "ieee123"])
def test_slopes_beat_lindistflow_at_little_cost(name, feeder):
    net = feeder(name)
    data, plain = jd.scenarios.uniform(net, 4200, key=KEY), jd.OptimizedLinDistFlow(net)
    train, test = data[:200], data[200:]
    model, free = (jd.fit(plain, train, "lstsq", slope_weight=w).model for w in (None, 0))
    assert (slope_errors(model, train) < slope_errors(plain, train)).all()
    assert jd.evaluate(model, test).mean <= 1.1 * jd.evaluate(free, test).mean


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("case69", {}),
        ("case69", {"method": optax.adam(3e-3)}),
        ("case69", {"bounds": {"d_r": (0, None), "d_x": (0, None)}}),
        ("ieee13", {}),
    ],
)
@pytest.mark.usefixtures("optimized")
def test_every_method_keeps_them(name, options, feeder):
    net = feeder(name)
    data, plain = jd.scenarios.uniform(net, 200, key=KEY), jd.OptimizedLinDistFlow(net)
    model = jd.fit(plain, data, **options).model
    assert (slope_errors(model, data) < slope_errors(plain, data)).all()
    assert jd.evaluate(model, data).mean < jd.evaluate(plain, data).mean / 4


def test_data_that_contradicts_the_network_wins(feeder):
    true = feeder("case69")
    data = jd.scenarios.uniform(true, 200, key=KEY)
    plain = jd.OptimizedLinDistFlow(true.replace(r=0.7 * true.r, x=0.7 * true.x))
    assert jd.evaluate(jd.fit(plain, data, "lstsq").model, data).mean < 1.6e-4
