"""The fitted models, against the affine floor and the exact solver's derivatives."""

import functools

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdist as jd
from tests.helpers import KEY, run_python

REGRESSIONS = [jd.DenseRegression, jd.RationalRegression, jd.PiecewiseRegression]
MODELS = [jd.FittedTangent, jd.SingleIndex, jd.SecondOrderTaylor, *REGRESSIONS]


@pytest.fixture(scope="module")
def sets(feeder):
    """A network, 200 training and 4,000 test scenarios, and the floor from 4,000 others."""

    @functools.cache
    def get(name, kind):
        net = feeder(name)
        data = getattr(jd.scenarios, kind)(net, 8200, key=KEY)
        x, vm = np.c_[data.p, data.q, np.ones(len(data))], np.asarray(data.vm)
        phases = np.array([node not in net.sources for node in net.nodes]) & (vm[0] > 0.3)
        best = np.linalg.lstsq(x[200:4200], vm[200:4200, phases] ** 2, rcond=1e-10)[0]
        floor = np.abs(np.sqrt(x[4200:] @ best) - vm[4200:, phases]).mean()
        return net, data[:200], data[4200:], floor

    return get


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("kind", ["uniform", "der"])
@pytest.mark.parametrize(
    "name", ["case33bw", "case69", "case33bw, meshed", "ieee13", "ieee34", "ieee123", "four_wire"]
)
def test_the_tangent_reaches_the_affine_floor(name, kind, sets):
    net, train, test, floor = sets(name, kind)
    assert jd.evaluate(jd.fit(jd.FittedTangent(net), train).model, test).mean <= 1.2 * floor


@pytest.mark.parametrize("name", ["case33bw", "case69", "case33bw, meshed"])
def test_curved_models_go_below_the_floor(name, sets):
    net, train, test, floor = sets(name, "der")
    shares = {jd.SingleIndex: 0.5, jd.SecondOrderTaylor: 0.2, jd.DenseRegression: 1.4}
    for kind, share in (shares | dict.fromkeys(REGRESSIONS[1:], 0.8)).items():
        assert jd.evaluate(jd.fit(kind(net), train).model, test).mean <= share * floor, kind


@pytest.mark.parametrize("name", ["tangled", "looped", "case14", "coupled", "features"])
def test_the_unfitted_tangent_has_the_exact_derivatives(name, feeder):
    net = feeder(name)
    model, step = jd.FittedTangent(net), np.random.default_rng(0).normal(size=(2, len(net.ports)))
    step *= 1e-5 * (np.abs(net.p) + 0.01)
    p, q = (
        np.array([own, own + change, own - change])
        for own, change in zip((net.p, net.q), step, strict=True)
    )
    exact = jd.solve(net, p, q, tolerance=1e-13)
    ours = model(p, q), *model.flows(p, q), model.losses(p, q)
    for predicted, true in zip(
        ours, (exact.vm**2, exact.p_from, exact.q_from, exact.losses), strict=True
    ):
        np.testing.assert_allclose(predicted[0], true[0], rtol=0, atol=1e-8)
        change = true[1] - true[2]
        np.testing.assert_allclose(
            predicted[1] - predicted[2], change, rtol=0, atol=1e-3 * np.abs(change).max()
        )


def test_the_tangents_flows_and_losses_are_centred_on_the_data(sets):
    net, train, test, _ = sets("case33bw", "der")
    model, exact = jd.fit(jd.FittedTangent(net), train).model, jd.solve(net, test.p, test.q)
    errors = [
        np.abs(m.flows(test.p, test.q)[0] - exact.p_from).mean()
        for m in (model, jd.LinDistFlow(net))
    ]
    assert errors[0] < 0.7 * errors[1]
    assert model.losses(test.p, test.q).mean() == pytest.approx(
        float(exact.losses.mean()), rel=0.15
    )


@pytest.mark.parametrize("name", ["coupled", "case14", "ieee123, meshed", "ieee37"])
def test_the_tangents_program_is_sparse_and_is_the_model(name, feeder):
    net = feeder(name)
    model = jd.fit(jd.FittedTangent(net), jd.scenarios.uniform(net, 40, key=KEY)).model
    form, p, q = jd.to_cvxpy(model), 0.4 * np.asarray(net.p), 1.3 * np.asarray(net.q)
    problem = cp.Problem(cp.Minimize(0), [*form.constraints, form.p == p, form.q == q])
    problem.solve(cp.CLARABEL)
    np.testing.assert_allclose(form.v.value, model(p, q), rtol=0, atol=1e-7)
    np.testing.assert_allclose([form.p_from.value, form.q_from.value], model.flows(p, q), atol=1e-6)
    assert form.losses.value == pytest.approx(float(model.losses(p, q)), abs=1e-6)
    assert problem.get_problem_data(cp.CLARABEL)[0]["A"].nnz < 60 * len(net.nodes)
    assert abs(model.linear_form().flows.matrix).max() <= 1e3


def test_a_large_tangent_holds_no_dense_matrix():
    net = jd.random_feeder(20_000)
    model = jd.fit(jd.FittedTangent(net), jd.scenarios.der(net, 20, key=KEY)).model
    assert max(leaf.size for leaf in jax.tree.leaves(model)) < 10 * 20_000
    assert model.linear_form().states.matrix.nnz < 15 * 20_000
    with pytest.raises(jd.UnsupportedError, match="Use FittedTangent"):
        jd.DenseRegression(net)


@pytest.mark.parametrize("kind", [jd.FittedTangent, jd.SingleIndex, *REGRESSIONS[:2]])
def test_limits_bind_where_the_model_says(kind, sets):
    net, train, _, _ = sets("case33bw", "der")
    model, scale = jd.fit(kind(net), train).model, cp.Variable()
    form = jd.to_cvxpy(model, scale * np.asarray(net.p), 0.7 * net.q, vmin=0.94, vmax=1.02)
    for goal, extreme, limit in ((cp.Maximize, np.min, 0.94), (cp.Minimize, np.max, 1.02)):
        cp.Problem(goal(scale), form.constraints).solve(cp.CLARABEL)
        assert extreme(model.vm(scale.value * net.p, 0.7 * net.q)) == pytest.approx(limit, abs=1e-6)


def test_hosting_on_a_single_index_uses_more_room_and_holds_the_limits(sets):
    net, train, _, _ = sets("case33bw", "der")
    options = {"sites": net.nodes[1::2], "rating_kva": 500, "line_kva": 2500, "vmax": 1.02}
    result = jd.hosting_capacity(jd.fit(jd.SingleIndex(net), train).model, **options)
    assert result.predicted_vm.max() == pytest.approx(1.02, abs=1e-6)
    assert jd.hosting_capacity(net, **options).exact.vm.max() < result.exact.vm.max()
    assert result.voltage_violation < 1e-3 and result.flow_violation < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_the_curves_rise_whatever_their_parameters(seed, sets):
    net, train, _, _ = sets("case33bw", "der")
    model = jd.fit(jd.SingleIndex(net), train).model
    wild = jnp.asarray(np.random.default_rng(seed).normal(0, 2, (2, 33)))
    model = eqx.tree_at(lambda m: m.log_slopes, model, wild)
    p = np.linspace(20, -20, 200)[:, None] * net.p
    index, v = model.index(p, net.q)[:, 1:], model(p, net.q)
    assert (np.diff(index, axis=0) > 0).all() and (np.diff(v[:, 1:], axis=0) > 0).all()
    np.testing.assert_allclose(model.linear_form().index_at(v)[:, 1:], index, atol=1e-9)


@pytest.mark.parametrize("name", ["tangled", "ieee13"])
def test_the_second_order_model_errs_in_the_third_order(name, feeder):
    net = feeder(name)
    p = net.p * (0.7 + np.array([[0.004], [0.016]]))
    errors = (
        jd.SecondOrderTaylor(net, 0.7 * net.p, net.q)(p, net.q)
        - jd.solve(net, p, tolerance=1e-14).vm ** 2
    )
    assert abs(errors[1]).max() / abs(errors[0]).max() == pytest.approx(64, rel=0.15)


def test_regressions_recover_functions_of_their_own_kind():
    net, rng = jd.random_feeder(3), np.random.default_rng(0)
    x, (a, b) = rng.uniform(-0.3, 0.3, (600, 6)), rng.uniform(-0.1, 0.1, (2, 6, 3))
    x[::2, 0] += 3  # two clusters
    functions = 1 + x @ a, (1 + x @ a) / (1 + 0.3 * x @ b), 1 + np.where(x[:, :1] > 1, x @ a, x @ b)
    for blank, v in zip(
        (*(k(net) for k in REGRESSIONS[:2]), jd.PiecewiseRegression(net, 2)), functions, strict=True
    ):
        data = jd.Scenarios(x[:, :3], x[:, 3:], np.sqrt(v))
        assert jd.evaluate(jd.fit(blank, data[:400]).model, data[400:]).max < 1e-5, blank


def test_the_ridge_is_the_textbook_one():
    net = jd.random_feeder(6)
    data = jd.scenarios.der(net, 40, key=KEY)
    x = np.c_[data.p, data.q] - np.c_[data.p, data.q].mean(axis=0)
    ridge = 0.1 * (x**2).sum() / np.linalg.matrix_rank(x)
    expected = np.linalg.solve(x.T @ x + ridge * np.eye(12), x.T @ data.vm**2)
    np.testing.assert_allclose(
        jd.fit(jd.DenseRegression(net), data, regularization=0.1).model.slopes.T,
        expected,
        atol=1e-10,
    )


@pytest.mark.parametrize("kind", [jd.FittedTangent, jd.SingleIndex, *REGRESSIONS])
def test_noisy_meters_with_gaps_correct_a_wrong_network(kind, sets):
    net, train, test, _ = sets("case33bw", "der")
    rng, metered = np.random.default_rng(0), np.isin(np.arange(33), [5, 17, 24, 32])
    known = metered & (rng.random(train.vm.shape) > 0.1)
    measured = jd.Scenarios(
        train.p, train.q, np.where(known, train.vm + 1e-4 * rng.normal(size=known.shape), np.nan)
    )
    wrong = net.replace(r=0.8 * net.r, x=0.8 * net.x)
    errors = jd.evaluate(jd.fit(kind(wrong), measured).model, test).node_mean
    unmeasured = np.abs(jd.solve(wrong, test.p, test.q).vm - test.vm).mean(axis=0)
    assert errors[metered].mean() < unmeasured[metered].mean() / 3
    assert errors[~metered].mean() < 1.3 * unmeasured[~metered].mean()


@pytest.mark.parametrize("kind", MODELS)
def test_every_model_is_calibrated_differentiated_and_saved(kind, feeder, tmp_path):
    net = feeder("looped")
    data = jd.scenarios.der(net, 120, key=KEY)
    result = jd.fit(kind(net), data[:60])
    assert result.converged and result.history[-1] < result.history[0]
    jd.save(jd.calibrate(result.model, data[60:], 0.9), tmp_path / "model.npz")
    model, p = (
        jd.load_model(tmp_path / "model.npz"),
        data.p[0] * np.array([[1], [1.0001], [0.9999]]),
    )
    assert model.in_training_range(data.p[:60], data.q[:60], margin=0).all()
    run = eqx.filter_jit(
        lambda m: jax.vmap(jax.value_and_grad(lambda p: m.vm(p, data.q[0]).sum()))(p)
    )
    values, gradients = run(model)
    np.testing.assert_allclose(values, result.model.vm(p, data.q[0]).sum(axis=1), rtol=1e-12)
    assert gradients[0] @ p[0] == pytest.approx(float(values[1] - values[2]) / 2e-4, rel=1e-5)


@pytest.mark.quick
def test_the_tangent_takes_other_losses_and_optimizers():
    net = jd.random_feeder(6)
    data, blank = jd.scenarios.der(net, 40, key=KEY), jd.FittedTangent(net)
    above = jd.fit(blank, data, conservative="above").model
    assert (above.vm(data.p, data.q) - data.vm)[:, 1:].min() >= 0
    trained = jd.fit(blank, data, optax.adam(1e-3), steps=100)
    assert trained.history[-1] < trained.history[0] / 2
    with pytest.raises(jd.UnsupportedError, match="takes no loss"):
        jd.fit(jd.SecondOrderTaylor(net), data, loss="worst")
    with pytest.raises(jd.JaxdistError, match="no solution around these scenarios"):
        jd.fit(blank, jd.Scenarios(data.p + 30 * net.p, data.q, data.vm))


def test_float32():
    run_python("""
        import jax, jaxdist as jd
        net = jd.load("case141")
        data = jd.scenarios.der(net, 200, key=jax.random.key(0))
        for kind, most in {jd.FittedTangent: 22, jd.SingleIndex: 7, jd.DenseRegression: 22}.items():
            model = jd.fit(kind(net), data).model
            assert model(net.p, net.q).dtype == "float32"
            assert jd.evaluate(model, data).mean < 1e-5 * most, kind
    """)


@pytest.mark.parametrize("name", ["tangled", "looped"])
def test_gradients_pass_through_the_tangents_constructor(name, feeder):
    net = feeder(name)

    @jax.jit
    @jax.value_and_grad
    def total(scale):
        return jd.FittedTangent(net.replace(r=scale * net.r))(3 * net.p, -net.q).sum()

    central = (total(1.0001)[0] - total(0.9999)[0]) / 2e-4
    assert total(1.0)[1] == pytest.approx(float(central), rel=1e-6)


@pytest.mark.parametrize("kind", REGRESSIONS)
def test_a_regression_predicts_in_full_precision(kind, feeder):
    net = feeder("case33bw")
    text = jax.jit(kind.__call__).lower(kind(net), net.p, net.q).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
