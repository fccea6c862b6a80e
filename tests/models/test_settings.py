"""Models of feeders whose source, taps and capacitors move."""

import json

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from scipy.io import loadmat
from scipy.sparse import eye_array
from scipy.sparse.linalg import spsolve

import jaxdist as jd
from tests.helpers import DATA, KEY, OTHER_KEY
from tests.pandapower_cases import tapped_grid

SWING = {"source_vm": (1.01, 1.03)}


def error(model, train, test, *method, **options):
    return float(jd.evaluate(jd.fit(model, train, *method, **options).model, test).mean)


@pytest.fixture(scope="module")
def regulated(feeder):
    net = feeder("ieee13")
    draws = ((200, KEY), (500, OTHER_KEY))
    return net, *(jd.scenarios.der(net, n, key=key, controls=True) for n, key in draws)


def test_lindistflow_follows_the_source_by_its_formula(feeder):
    net = feeder("case33bw")
    model, levels = jd.LinDistFlow(net), np.array([0.95, 1.05])
    expected = model(net.p, net.q) + levels[:, None] ** 2 - 1
    np.testing.assert_allclose(model(net.p, net.q, source_vm=levels), expected, atol=1e-10)


@pytest.mark.parametrize(
    "name",
    ["OptimizedLinDistFlow", "FittedTangent", "SingleIndex", "DenseRegression"]
    + ["RationalRegression", "PiecewiseRegression"],
)
def test_a_source_that_moves_costs_little_accuracy(name, feeder, tmp_path):
    net, kind = feeder("case33bw"), getattr(jd, name)
    steady = [jd.scenarios.uniform(net, 300, key=key) for key in (KEY, OTHER_KEY)]
    train, test = (jd.scenarios.uniform(net, 300, key=key, **SWING) for key in (KEY, OTHER_KEY))
    model = jd.calibrate(jd.fit(kind(net), train).model, test, 0.9)
    assert jd.evaluate(model, test).mean < 1.5 * error(kind(net), *steady)
    at_mean = model(net.p, net.q, source_vm=train.source_vm.mean())
    np.testing.assert_allclose(model(net.p, net.q), at_mean, atol=1e-12)
    assert jd.evaluate(model, steady[1]).mean < 2e-4  # those had the network's own source
    jd.save(model, tmp_path / "model.npz")
    low, high = jd.load_model(tmp_path / "model.npz").bounds(
        test.p, test.q, source_vm=test.source_vm
    )
    assert ((low <= test.vm) & (test.vm <= high)).all(axis=1).mean() > 0.85


def test_other_ways_to_fit_follow_it_too(feeder):
    net = feeder("case33bw")
    train, test = (jd.scenarios.uniform(net, 100, key=key, **SWING) for key in (KEY, OTHER_KEY))
    start = jd.OptimizedLinDistFlow(net)
    compiled = eqx.filter_jit(lambda data: jd.fit(start, data, "lstsq").model)(train)
    assert jd.evaluate(compiled, test).mean < 1.5e-4
    assert error(start, train, test, optax.adam(0.02), steps=200, batch_size=50) < 3e-4


def test_each_phase_of_the_source_has_its_own_slopes(feeder):
    net, rng = feeder("street"), np.random.default_rng(0)
    levels = dict(zip(net.sources, rng.uniform(1.01, 1.03, (3, 200)), strict=True))
    data = jd.scenarios.scaled(net, rng.uniform(0, 2, (200, 12)), source_vm=levels)
    assert error(jd.FittedTangent(net), data[:100], data[100:]) < 5e-5


def test_fit_says_what_a_model_cannot_follow(feeder):
    net = feeder("case33bw")
    data = jd.scenarios.uniform(net, 30, key=KEY, **SWING)
    with pytest.warns(
        jd.JaxdistWarning, match="moves by 0.0.* p.u. .*ParameterizedLinear.* cannot"
    ):
        jd.fit(jd.ParameterizedLinearPowerFlow(net), data)
    with pytest.warns(jd.JaxdistWarning, match="have no source_vm"):
        jd.fit(jd.FittedTangent(net), jd.Scenarios(data.p, data.q, data.vm))
    net = feeder("ieee13")
    data = jd.scenarios.from_injections(net, net.p, net.q, taps={"reg1": np.linspace(1, 1.05, 5)})
    with pytest.warns(jd.JaxdistWarning, match="settings=True"):
        jd.fit(jd.FittedTangent(net), data)


def test_scenarios_record_their_settings_through_slicing(regulated):
    net, train, _ = regulated
    some = train[np.array([7, 3])]
    again = jd.solve(net, some.p, some.q, some.taps, some.capacitors)
    np.testing.assert_allclose(again.vm, some.vm, atol=1e-8)
    assert some.controls and train[3].taps["reg1"].tolist() == [some.taps["reg1"][1]]


@pytest.mark.parametrize("kind", [jd.FittedTangent, jd.SingleIndex])
def test_with_settings_the_regulators_cost_no_accuracy(kind, regulated):
    net, train, test = regulated
    model = jd.fit(kind(net, settings=True), train).model
    assert jd.evaluate(model, test).mean < 1.2 * 5.8e-4
    assert jd.evaluate(model, jd.scenarios.uniform(net, 50, key=KEY)).mean < 2e-3  # the own taps
    point, moved = (train.p.mean(axis=0), train.q.mean(axis=0)), {"cap1": np.array([0.0, 1.0])}
    exact = jd.solve(net, *point, {k: x.mean() for k, x in train.taps.items()}, moved)
    ours = np.diff(model.flows(*point, capacitors=moved)[1], axis=0)
    np.testing.assert_allclose(ours, np.diff(exact.q_from, axis=0), atol=0.02)


def test_a_balanced_tap_changer_is_an_input():
    net, rng = jd.load(tapped_grid()), np.random.default_rng(0)
    levels, taps = rng.uniform(0.4, 0.6, (100, 1)), {"trafo 0": rng.uniform(0.97, 1, 100)}
    data = jd.scenarios.from_injections(net, levels * net.p, levels * net.q, taps=taps)
    assert error(jd.FittedTangent(net, settings=True), data[:50], data[50:]) < 2e-4


def test_without_settings_it_takes_the_slopes_of_the_closed_loop(regulated):
    net, train, test = regulated
    model = jd.fit(jd.FittedTangent(net), train).model
    open_loop = error(jd.FittedTangent(net), jd.Scenarios(train.p, train.q, train.vm), test)
    assert jd.evaluate(model, test).mean < 0.5 * open_loop
    p, q, smooth = train.p.mean(axis=0), train.q.mean(axis=0), net.with_continuous_regulators()
    levels = np.array([[0.9], [1.1]]) * np.asarray(net.p) * 0.3 + p - 0.3 * np.asarray(net.p)
    exact = np.diff(jd.solve(smooth, levels, q, controls=True).vm ** 2, axis=0)
    frozen = np.diff(jd.solve(net, levels, q).vm ** 2, axis=0)
    ours = np.diff(model(levels, q), axis=0)
    assert np.linalg.norm(ours - exact) < 0.4 * np.linalg.norm(frozen - exact)
    with pytest.raises(jd.JaxdistError, match="does not take reg1.*settings=True"):
        model(p, q, taps={"reg1": 1.0})


@pytest.mark.parametrize("settings", [False, True])
def test_cvxpy_and_the_exported_equations_give_the_models_predictions(
    settings, regulated, tmp_path
):
    net, train, test = regulated
    model, day = jd.fit(jd.FittedTangent(net, settings), train).model, test[:5]
    given = {"taps": day.taps, "capacitors": {"cap1": 0.0}} if settings else {}
    expected = model(day.p, day.q, source_vm=1.01, **given)
    steps = cp.Variable(5, integer=True)
    chosen = given and given | {"taps": day.taps | {"reg1": 1 + steps / 160}}
    form = jd.to_cvxpy(model, day.p, day.q, source_vm=1.01, **chosen)
    fixed = steps == np.round(160 * (day.taps["reg1"] - 1))
    cp.Problem(cp.Minimize(0), [*form.constraints, fixed]).solve(cp.HIGHS)
    np.testing.assert_allclose(form.v.value, expected, atol=1e-6)
    flows = model.flows(day.p, day.q, source_vm=1.01, **given)
    np.testing.assert_allclose([form.p_from.value, form.q_from.value], flows, atol=1e-5)

    jd.export(model, tmp_path / "model.mat")
    file = loadmat(tmp_path / "model.mat", simplify_cells=True)
    known = {"tap": {k: x[0] for k, x in day.taps.items()}, "capacitor": {"cap1": 0, "cap2": 1}}
    further = [
        known[kind][name] if kind in known else net.source_vm[0] ** 2
        for kind, name in file["inputs"][2 * len(net.ports) :]
    ]
    assert file["version"] == 1 + settings and len(further) == 8 * settings
    right = file["B"] @ np.r_[day.p[0], day.q[0], further] + file["c"]
    values = spsolve((eye_array(len(right)) - file["A"]).tocsc(), right)
    np.testing.assert_allclose(
        values[file["variables"][:, 0] == "v"], model(day.p, day.q, **given)[0], atol=1e-8
    )


def test_a_model_with_no_settings_is_refused_them_in_cvxpy(feeder):
    net = feeder("ieee13")
    with pytest.raises(jd.UnsupportedError, match="does not take taps"):
        jd.to_cvxpy(jd.LinDistFlow(net), taps={"reg1": cp.Variable()})


def test_the_saved_samples_follow_their_settings_as_they_did():
    for name, vm in json.loads((DATA / "format6" / "with_settings.json").read_text()).items():
        model = jd.load_model(DATA / "format6" / f"{name}.npz")
        taps = {"taps": {"r1": 1.05}} if "settings" in name else {}
        found = model.vm(model.net.p, model.net.q, source_vm=0.99, **taps)
        np.testing.assert_allclose(found, vm, atol=1e-8)


def test_predictions_are_differentiable_in_the_settings(regulated):
    net, train, _ = regulated
    model = jd.fit(jd.FittedTangent(net, settings=True), train).model
    taps, states = jax.tree.map(np.mean, (train.taps, train.capacitors))
    p, q = train.p.mean(axis=0), train.q.mean(axis=0)
    slope = jax.jit(jax.grad(lambda tap: model(p, q, taps={"reg1": tap}).sum()))(1.0)
    ends = jd.solve(net, p, q, taps | {"reg1": taps["reg1"] + np.array([-0.01, 0.01])}, states)
    assert slope == pytest.approx(np.diff((ends.vm**2).sum(axis=1))[0] / 0.02, rel=0.05)


def test_a_comparison_enters_them_and_warns_of_wrong_slopes(regulated):
    net, train, test = regulated
    own = {"dense": jd.DenseRegression, "plain": jd.LinDistFlow}
    found = jd.compare(net, own, train=train, test=test, built_in=False)
    assert "dense comes first, but its slopes are" in found.caution() and "dense" in repr(found)
    assert not found.caution("slope_p")


@pytest.mark.parametrize("name", ["LinDistFlow", "OptimizedLinDistFlow", "DenseRegression"])
def test_fitting_and_saving_keep_the_structure_while_the_source_is_steady(name, tmp_path):
    net = jd.random_feeder(5)
    model = getattr(jd, name)(net)
    jd.save(model, tmp_path / "model.npz")
    others = [jd.load_model(tmp_path / "model.npz")]
    if name != "LinDistFlow":
        data = jd.scenarios.uniform(net, 30, key=jax.random.key(0))
        others.append(jd.fit(model, data, "lstsq").model)
    assert {jax.tree.structure(other) for other in others} == {jax.tree.structure(model)}
