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


@pytest.mark.quick
def test_der_shares_a_level_and_a_sun_and_moves_q_apart(feeder):
    net = feeder("case33bw")
    data = jd.scenarios.der(net, 2000, key=KEY)
    p, q = np.asarray(data.p), np.asarray(data.q)
    has_pv = (p > 0).any(axis=0)
    assert has_pv.tolist() == [False, True] * 16 + [False]
    levels = (p[:, 2::2] / net.p[2::2]).mean(axis=1)
    assert 0.15 < levels.min() < 0.2 and 1.2 < levels.max() < 1.5
    assert (p.sum(axis=1) > 0).mean() > 0.2 and data.vm.max() > 1.02
    assert (
        np.corrcoef(p[:, 1], p[:, 17])[0, 1] > 0.8
        and abs(np.corrcoef(p[:, 17], q[:, 17])[0, 1]) < 0.3
    )
    traced = jax.jit(lambda net: jd.scenarios.der(net, 2000, key=KEY))(net)
    np.testing.assert_allclose(traced.vm, data.vm, atol=1e-12)


def test_der_takes_sites_sizes_and_ranges(feeder):
    net = feeder("ieee13").add_port("new", "680.2")
    fixed = {"level": (0, 0), "sun": (0.5, 0.5), "sun_spread": (1, 1), "reactive": (-0.2, -0.2)}
    data = jd.scenarios.der(
        net,
        3,
        key=KEY,
        sites=["671", "load.611", "680"],
        rating_kva=[300, 40, 10],
        reactive_spread=(0, 0),
        **fixed,
    )
    ratings = {f"load.671.{phase}": 0.1 for phase in (1, 2, 3)} | {"load.611.1": 0.04, "new": 0.01}
    expected = np.array([ratings.get(port, 0) for port in net.ports])
    np.testing.assert_allclose(
        [data.p[0], data.q[0]], [0.5 * expected, -0.2 * expected], atol=1e-15
    )
    for options, message in [
        ({"sites": ["633"]}, "633 has no port"),
        ({"sites": ["671", "load.671"]}, "name each once"),
        ({"sites": ["671"], "rating_kva": [1, 2]}, "one number or 1"),
        ({"sun": (1, 0)}, "sun is"),
    ]:
        with pytest.raises(jd.JaxdistError, match=message):
            jd.scenarios.der(net, 3, key=KEY, **options)


def test_a_fitted_model_knows_its_range(feeder):
    net = feeder("case33bw")
    plain, data = jd.OptimizedLinDistFlow(net), jd.scenarios.uniform(net, 200, key=KEY)
    model, factors = jd.fit(plain, data, "lstsq").model, np.array([[1], [1.55], [2], [-1]])
    assert model.in_training_range(factors * net.p, net.q).tolist() == [True, True, False, False]
    assert not model.in_training_range(1.55 * net.p, net.q, margin=0)
    np.testing.assert_array_equal(model.training_range.q, [data.q.min(axis=0), data.q.max(axis=0)])
    assert jax.tree.structure(model) == jax.tree.structure(plain)
    with pytest.raises(jd.JaxdistError, match="no training range"):
        plain.in_training_range(net.p, net.q)


def test_neutrals_are_reported_apart(feeder):
    net = feeder("four_wire")
    model, data = jd.LinDistFlow(net), jd.scenarios.uniform(net, 50, key=KEY)
    errors, misses = jd.evaluate(model, data), np.abs(model.vm(data.p, data.q) - data.vm)
    neutral = np.array([node.endswith(".4") for node in net.nodes])
    phases = ~neutral & np.array([node not in net.sources for node in net.nodes])
    expected = [part(misses[:, nodes]) for nodes in (phases, neutral) for part in (np.mean, np.max)]
    np.testing.assert_allclose(
        [errors.mean, errors.max, errors.neutral_mean, errors.neutral_max], expected
    )
    assert errors.neutral_max > 10 * errors.max and "on neutrals" in repr(errors)


def test_a_load_and_a_generator_on_one_bus_vary_apart():
    house, roof = (
        jd.Device("house", "load", ("2",), -0.1, -0.03),
        jd.Device("roof", "generator", ("2",), 0.099),
    )
    shop = jd.Device("shop", "load", ("1",), -0.2)
    both, alone = (
        jd.from_arrays([0, 1], [1, 2], 0.01, 0.01, devices=d)
        for d in ([shop, house, roof], [shop, house])
    )
    data, before = (jd.scenarios.uniform(net, 500, key=KEY) for net in (both, alone))
    np.testing.assert_array_equal(before.p, 1.5 * jax.random.uniform(KEY, (500, 3)) * alone.p)
    np.testing.assert_allclose(data.q, before.q, atol=1e-15)
    generated = np.asarray(data.p - before.p)[:, 2] / 0.099
    assert 0 <= generated.min() < 0.02 and 1.48 < generated.max() <= 1.5
    assert abs(np.corrcoef(generated, before.p[:, 2])[0, 1]) < 0.15
    night = jd.scenarios.der(
        both, 5, key=KEY, sites=["shop"], sun=(0, 0), level=(1, 1), load_spread=(1, 1)
    )
    np.testing.assert_allclose(night.p, np.tile(alone.p, (5, 1)), atol=1e-15)
    assert np.ptp(jd.synthetic_day(both).p[:, 2]) > 0.02
