import equinox as eqx
import jax
import numpy as np
import pytest

import jaxdist as jd
from tests.helpers import KEY


def test_parameters_follow_their_lines(feeder):
    net = feeder("case33bw")
    plain = jd.OptimizedLinDistFlow(net)
    model = eqx.tree_at(lambda m: (m.d_r, m.gamma), plain, (1.1 * plain.d_r, plain.gamma + 0.01))
    carried = jd.carry_over(model, net.switch(open=10, close=35))
    # Tie 35 now feeds bus 12 from 22, and line 11 feeds bus 11 backwards from 12.
    assert carried.d_r[11] == pytest.approx(float(net.r[34]))
    assert carried.d_r[10] == pytest.approx(1.1 * float(net.r[10]))
    assert carried.d_r[17] == pytest.approx(1.1 * float(net.r[16]))
    np.testing.assert_array_equal(carried.gamma, model.gamma)
    with pytest.raises(jd.JaxdistError, match="one feeder"):
        jd.carry_over(model, feeder("tangled"))


def test_multiphase_topologies_in_one_batch(feeder):
    nets = jd.radial_configurations(feeder("ieee123"), ["sw3", "sw7"])
    data = [jd.scenarios.uniform(net, 40, key=KEY) for net in nets]
    stacked = jax.vmap(lambda net, each: jd.solve(net, each.p, each.q).vm)(
        jd.stack(nets), jd.stack(data)
    )
    np.testing.assert_allclose(stacked[1], data[1].vm, atol=1e-9)
    models = jd.fit_jointly(nets, data, steps=10)
    for net, model, each in zip(nets, models, data, strict=True):
        assert jd.evaluate(model, each).mean < jd.evaluate(jd.LinDistFlow(net), each).mean / 2
    np.testing.assert_allclose(jd.carry_over(models[0], nets[0]).d_r, models[0].d_r, atol=1e-9)
