import jax
import numpy as np
import pytest

import jaxdist as jd
from tests.helpers import KEY


def test_one_multiplier_scales_a_whole_load(feeder):
    net = feeder("ieee13")
    data = jd.scenarios.uniform(net, 200, key=KEY)
    factors = np.asarray(data.p / net.p)
    np.testing.assert_allclose(data.q / net.q, factors)
    assert net.ports[:3] == ("load.671.1", "load.671.2", "load.671.3")
    np.testing.assert_allclose(factors[:, 0], factors[:, 2])
    assert abs(np.corrcoef(factors[:, 0], factors[:, 3])[0, 1]) < 0.25
    assert 0 <= factors.min() < 0.01 and 1.49 < factors.max() <= 1.5


def test_failed_scenarios_are_counted(feeder):
    net = feeder("case33bw")
    with pytest.warns(jd.JaxdistWarning, match="1 of 3 scenarios did not converge"):
        kept = jd.scenarios.scaled(net, [1, 9, 0.5])
    traced = jax.jit(lambda f: jd.scenarios.scaled(net, f))(np.array([1, 9, 0.5]))
    model = jd.LinDistFlow(net)
    assert (len(kept), len(traced)) == (2, 3)
    assert jd.evaluate(model, traced).mean == pytest.approx(float(jd.evaluate(model, kept).mean))
    with pytest.raises(jd.JaxdistError, match="divide kW"):
        jd.scenarios.scaled(net, [1e4, 1e4, 1e4])


def test_a_stream_evaluates_like_its_batches_joined(feeder):
    net = feeder("case33bw")
    model = jd.LinDistFlow(net)
    batches = list(jd.scenarios.stream(jd.scenarios.normal, net, 50, key=KEY, batch_size=20))
    errors = np.concatenate([abs(model.vm(b.p, b.q) - b.vm)[:, 1:] for b in batches])
    streamed = jd.evaluate(model, iter(batches))
    assert len(np.unique(errors[:, -1])) == 50
    np.testing.assert_allclose([streamed.mean, streamed.max], [errors.mean(), errors.max()])


@pytest.mark.quick
def test_mistakes(feeder):
    net, zeros = feeder("case33bw"), np.zeros((2, 33))
    data = jd.Scenarios(zeros, zeros, zeros + 1)
    for call, message in [
        (lambda: jd.evaluate(jd.LinDistFlow(feeder("tangled")), data), "another network"),
        (lambda: jd.evaluate(lambda p, q: p[:, 1:], data), "must return"),
        (lambda: jd.Scenarios(zeros, zeros[:1], zeros), "must both be"),
        (lambda: jd.Scenarios(zeros * np.nan, zeros, zeros), "NaN or infinite in scenario 0, 1"),
        (lambda: jd.scenarios.uniform(net, 10**9, key=KEY), "stream"),
        (lambda: jd.scenarios.uniform(net, 5, key=0), "jax.random.key"),
    ]:
        with pytest.raises(jd.JaxdistError, match=message):
            call()
