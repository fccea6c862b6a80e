import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares

import jaxdist as jd
from tests.helpers import KEY, OTHER_KEY


@pytest.fixture(scope="module")
def net(feeder):
    return feeder("case33bw")


@pytest.fixture(scope="module")
def plain(net):
    return jd.OptimizedLinDistFlow(net)


@pytest.fixture(scope="module")
def data(net):
    return jd.scenarios.uniform(net, 200, key=KEY)


@pytest.fixture(scope="module")
def fresh(net):
    return jd.scenarios.uniform(net, 10_000, key=OTHER_KEY)


@pytest.fixture(scope="module")
def best(plain, data):
    return jd.fit(plain, data, "lstsq")


def squared_loss(model, data):
    return float(((model(data.p, data.q) - data.vm**2)[:, 1:] ** 2).mean())


@pytest.mark.quick
def test_both_methods_reach_the_dense_least_squares_minimum(plain, data, best):
    def errors(parameters):
        model = eqx.tree_at(lambda m: (m.d_r, m.d_x, m.gamma), plain, tuple(parameters))
        return (model(data.p, data.q) - data.vm**2)[:, 1:].ravel()

    zero = jnp.zeros((3, 33))
    design = np.asarray(jax.jit(jax.jacfwd(errors))(zero)).reshape(-1, 99)
    minimum = np.mean((design @ np.linalg.lstsq(design, -errors(zero))[0] + errors(zero)) ** 2)
    for result in (best, jd.fit(plain, data)):
        assert result.converged
        assert result.history[-1] == pytest.approx(squared_loss(result.model, data), rel=1e-6)
        assert minimum * (1 - 1e-9) <= result.history[-1] <= 1.01 * minimum


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("case33bw", 1.15 * 69e-6),
        ("case533mt_hi", 1.15 * 7e-6),
        ("ieee13", 0.0027),
        ("ieee37", 0.0021),
        ("ieee123", 0.0013),
    ],
)
def test_random_set_errors(name, limit, feeder):
    net = feeder(name)
    train, test = (jd.scenarios.uniform(net, 4000, key=key) for key in (KEY, OTHER_KEY))
    plain = jd.OptimizedLinDistFlow(net)
    assert jd.evaluate(jd.fit(plain, train, "lstsq").model, test).mean <= limit
    assert jd.evaluate(plain, test).mean <= 0.01


def test_a_rank_deficient_fit_stays_sane(net, plain, fresh):
    assert jd.evaluate(jd.fit(plain, jd.scenarios.high_load(net), "lstsq").model, fresh).max < 0.02


def test_collinear_loads_do_not_give_wild_slopes(feeder):
    net = feeder("case69")
    data = jd.scenarios.normal(net, 20, key=KEY)
    model = jd.fit(jd.OptimizedLinDistFlow(net), data, "lstsq").model
    assert jd.evaluate(model, jd.scenarios.from_injections(net, data.p, 0 * data.q)).max < 0.02


def test_lstsq_under_vmap_and_grad():
    net = jd.random_feeder(6)
    data, plain = jd.scenarios.uniform(net, 40, key=KEY), jd.OptimizedLinDistFlow(net)

    def fitted_drop(gain):
        scaled = jd.Scenarios(gain * data.p, data.q, data.vm)
        return jd.fit(plain, scaled, "lstsq").model(net.p, net.q)[-1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(fitted_drop)))(
        jnp.array([1, 1.001, 0.999])
    )
    assert slopes[0] == pytest.approx(float(values[1] - values[2]) / 2e-3, rel=1e-4)
    assert abs(slopes[0]) > 1e-3


def test_optax_with_minibatches_and_early_stopping(plain, data, best):
    seen = []
    result = jd.fit(
        plain, data, optax.adam(3e-3), batch_size=32, validation=data[:50], patience=3, steps=5000,
        progress=lambda step, loss: seen.append(step),
    )  # fmt: skip
    assert result.converged and seen[-1] == len(result.history) < 5000
    assert squared_loss(result.model, data[:50]) == pytest.approx(
        float(result.validation_history.min())
    )
    assert squared_loss(result.model, data) < 1.5 * best.history[-1]


def test_optax_on_fresh_scenarios(net, plain, fresh):
    optimizer = optax.sgd(optax.cosine_decay_schedule(0.3, 100))
    result = jd.fit(plain, lambda key: jd.scenarios.uniform(net, 64, key=key), optimizer, steps=100)
    assert jd.evaluate(result.model, fresh).mean < 1e-4


class Scaled(jd.Model):
    gain: jax.Array

    def __call__(self, p, q):
        return 1 + self.gain * (jd.LinDistFlow(self.net)(p, q) - 1)


@pytest.mark.parametrize("method", ["tnc", optax.adam(5e-3)])
def test_a_users_own_model(method, net, data):
    model = jd.fit(Scaled(net, jnp.ones(())), data, method, steps=200).model
    drop, true = jd.LinDistFlow(net)(data.p, data.q) - 1, data.vm**2 - 1
    assert model.gain == pytest.approx(float((drop * true).sum() / (drop**2).sum()), rel=1e-3)
    assert eqx.tree_equal(model.net, net)


@pytest.mark.parametrize("method", ["tnc", optax.adam(1e-2)])
def test_chosen_parameters_within_bounds(method, plain, data):
    bounds = {"d_r": (plain.d_r, 1.02 * plain.d_r)}
    model = jd.fit(plain, data, method, train=["d_r", "gamma"], bounds=bounds, steps=100).model
    assert (model.d_r >= plain.d_r).all() and (model.d_r <= 1.02 * plain.d_r).all()
    assert (model.d_r > plain.d_r).any() and (model.d_x == plain.d_x).all() and not model.rho.any()
    assert squared_loss(model, data) < squared_loss(plain, data) / 5


def test_each_loss_wins_on_its_own_measure(plain, data, best):
    squared = jd.evaluate(best.model, data)
    assert jd.evaluate(jd.fit(plain, data, loss="worst").model, data).max < 0.8 * squared.max
    assert jd.evaluate(jd.fit(plain, data, loss="absolute").model, data).mean < 0.99 * squared.mean
    weighted = jd.fit(plain, data, "lstsq", weights=np.where(np.arange(33) == 17, 1e4, 1)).model
    assert jd.evaluate(weighted, data).node_mean[17] < 0.9 * squared.node_mean[17]
    raised = jd.fit(plain, data, loss=lambda ours, true: ((ours - true - 0.01) ** 2).mean()).model
    assert (raised.vm(data.p, data.q) - data.vm)[:, 1:].mean() == pytest.approx(0.01, abs=1e-4)


@pytest.mark.parametrize(("side", "sign"), [("above", 1), ("below", -1)])
def test_conservative_fits(side, sign, plain, data):
    model = jd.fit(plain, data, conservative=side).model
    margin = sign * (model.vm(data.p, data.q) - data.vm)
    assert margin.min() >= 0 and margin.mean() < 4e-4


@pytest.mark.parametrize("method", ["tnc", "lstsq"])
def test_a_few_meters_with_gaps(method, plain, data, fresh):
    metered = np.isin(np.arange(33), [5, 11, 17, 21, 24, 32])
    gaps = np.random.default_rng(0).random(data.vm.shape) < 0.3
    measured = jd.Scenarios(data.p, data.q, np.where(metered & ~gaps, data.vm, np.nan))
    errors = jd.evaluate(jd.fit(plain, measured, method).model, fresh)
    assert errors.node_mean[metered].mean() < 1e-4
    assert errors.mean < jd.evaluate(plain, fresh).mean / 3


def test_r_and_x_can_be_recovered_through_the_exact_solver():
    net, rng = jd.random_feeder(8), np.random.default_rng(0)
    p, q = (own * rng.uniform(0, 2, (30, 8)) for own in (net.p, net.q))
    vm = jd.solve(net, p, q).vm

    @jax.jit
    def misfit(z):
        return 1e3 * (jd.solve(net.replace(r=z[:7], x=z[7:]), p, q).vm - vm).ravel()

    found = least_squares(misfit, np.full(14, 0.01), jax.jit(jax.jacfwd(misfit))).x
    np.testing.assert_allclose(found, np.r_[net.r, net.x], rtol=1e-5)


def test_bands_cover_all_nodes_at_once(net, best, fresh):
    banded = jd.calibrate(best.model, jd.scenarios.uniform(net, 2000, key=jax.random.key(2)), 0.99)
    low, high = banded.bounds(fresh.p, fresh.q)
    assert 0.98 <= ((low <= fresh.vm) & (fresh.vm <= high)).all(axis=1).mean() < 0.999
    with pytest.raises(jd.JaxdistError, match="need 133 scenarios"):
        jd.calibrate(best.model, fresh[:100], 0.99)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "adam"}, "optax optimizer"),
        ({"loss": "huber"}, "Unknown loss"),
        ({"train": ["d_y"]}, "Did you mean d_"),
        ({"method": "lstsq", "loss": "worst"}, "takes no loss"),
        ({"batch_size": 8}, "takes no batch_size"),
        ({"weights": np.ones(3)}, "one for each node"),
        ({"bounds": {"gamma": (1, 0)}}, "above its upper"),
    ],
)
@pytest.mark.quick
def test_mistakes(options, message, plain, data):
    with pytest.raises(jd.JaxdistError, match=message):
        jd.fit(plain, data, **options)


def test_data_in_other_units_and_models_with_nothing_to_fit(net, plain, data):
    for model, given, message in [
        (plain, jd.Scenarios(data.p, data.q, 12660 * data.vm), "vm must be per unit"),
        (plain, jd.Scenarios(1e4 * data.p, 1e4 * data.q, data.vm), "divide kW"),
        (jd.LinDistFlow(net), data, "no parameters"),
    ]:
        with pytest.raises(jd.JaxdistError, match=message):
            jd.fit(model, given)
