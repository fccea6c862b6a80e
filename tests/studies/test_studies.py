import jax
import numpy as np
import pytest

import jaxdist as jd
from jaxdist.studies.reproduction import TAHERI, huang_rows, reproduce


def test_the_tables_of_taheri_et_al():
    rows, skipped = reproduce(["case33bw", "ieee37"])
    assert len(rows) == 16 and list(skipped) == ["ieee37"]
    for row in rows:
        if row.training:
            in_range = row.training != "20 normal" or row.test == "base"
            assert not in_range or row.mean <= row.published_mean, row
        elif row.test != "random":
            assert row[5:7] == pytest.approx(row[7:], abs=1e-5)


@pytest.mark.parametrize("name", ["case22", "case69", "case85", "case_ieee123", "case141"])
def test_baselines_reproduce_the_published_errors(name, feeder):
    net = feeder(name)
    data = jd.scenarios.scaled(net, np.r_[1, np.linspace(-2, -1, 15), np.linspace(1, 2, 15)])
    scored = [node not in net.sources for node in net.nodes]
    for column, kind in {
        0: jd.LinDistFlow,
        2: jd.LossyDistFlow,
        3: jd.DecoupledLinearPowerFlow,
    }.items():
        errors = 1e5 * np.abs(np.asarray(kind(net).vm(data.p, data.q) - data.vm))[:, scored]
        for test, part in (("base", errors[:1]), ("high", errors[1:])):
            misprint = (name, test, column) == ("case_ieee123", "high", 3)
            printed = (755, 2173) if misprint else TAHERI[test][name][column]
            assert (part.mean(), part.max()) == pytest.approx(printed, abs=1)


@pytest.mark.quick
def test_the_tables_of_huang_et_al(feeder):
    rows = list(huang_rows("ieee13", feeder("ieee13")))
    assert len(rows) == 6 and rows[1].mean < rows[0].mean and rows[4].mean < rows[3].mean
    assert all(row.published_mean / 3 < row.mean < row.published_mean for row in rows)


@pytest.mark.usefixtures("optimized")
def test_the_online_model_tracks_a_day(feeder):
    net = feeder("ieee123")
    clean = jd.track(net)
    means = clean.to_pandas()
    assert len(clean.mape["LinDistFlow"]["vm"]) == 1439
    assert (10 * means.loc["OnlineLinDistFlow"] < means.loc["LinDistFlow"]).all()
    undisturbed = clean.mape["OnlineLinDistFlow"]["vm"]
    buses = ["1", "25", "47"]
    for options in ({"noise": 0.01, "noisy": buses}, {"frozen": buses}):
        errors = jd.track(net, during=(720, 960), **options).mape["OnlineLinDistFlow"]["vm"]
        assert errors[721:960].mean() > 2 * undisturbed[721:960].mean()
        np.testing.assert_allclose(errors[961:], undisturbed[961:], atol=1e-9)
    assert (
        jd.track(net, update_every=10).mape["OnlineLinDistFlow"]["vm"].mean()
        > 1.5 * undisturbed.mean()
    )


@pytest.mark.parametrize("nodes", [None, ["675", "611.3"]])
def test_sensitivities_match_finite_differences(nodes, feeder):
    net = feeder("ieee13")
    found, step = jd.sensitivities(net, nodes=nodes), 1e-3 * np.eye(17)[9]
    ahead, behind = jd.solve(net, q=net.q + step), jd.solve(net, q=net.q - step)
    expected = float((ahead.vm - behind.vm)[net.nodes.index("611.3")]) / 2e-3
    assert found.vm_q.loc["611.3", net.ports[9]] == pytest.approx(expected, rel=1e-4)
    assert found.losses_q.iloc[9] == pytest.approx(
        float(ahead.losses - behind.losses) / 2e-3, rel=1e-3
    )
    assert found.vm_p.shape == (4 if nodes else 41, 17)
    with pytest.raises(jd.JaxdistError, match="Did you mean 675"):
        jd.sensitivities(net, nodes=["6755"])


def test_compare_takes_a_users_models(feeder):
    net = feeder("looped")
    data = jd.scenarios.scaled(net, np.linspace(0.2, 1, 40))

    class Flat(jd.Model):
        def __call__(self, p, q):
            return np.ones(p.shape)

    result = jd.compare(
        net,
        {"flat": Flat, "at load": jd.FirstOrderTaylor(net, net.p, net.q)},
        train=data,
        test=data,
    )
    scored = [node not in net.sources for node in net.nodes]
    assert result.rows["flat"]["mean"] == pytest.approx(
        np.abs(np.asarray(data.vm)[:, scored] - 1).mean()
    )
    assert len(result.rows) == 12 and "needs a radial feeder" in result.skipped["LossyDistFlow"]
    assert result.levels[result.level_errors["at load"].argmin()] == pytest.approx(1, abs=0.06)


def test_the_leaderboard_has_both_kinds_the_slopes_and_the_floor():
    net = jd.random_feeder(6)
    train = jd.scenarios.uniform(net, 40, key=jax.random.key(0))
    models = {"plain": jd.LinDistFlow, "tangent": jd.FittedTangent}
    result = jd.compare(net, models, train=train, built_in=False)
    plain, tangent = result.rows["plain"], result.rows["tangent"]
    assert list(result.rows) == ["tangent", "plain"] and result.ranking("parameters")[0] == "plain"
    sunny = jd.scenarios.der(net, 10_000, key=jax.random.key(1))
    assert plain["der_max"] == pytest.approx(float(jd.evaluate(jd.LinDistFlow(net), sunny).max))
    exact = jax.jacfwd(lambda q: jd.solve(net, train.p.mean(axis=0), q).vm ** 2)(
        train.q.mean(axis=0)
    )
    off = np.linalg.norm(jd.LinDistFlow(net).matrices()[1] - exact) / np.linalg.norm(exact)
    assert plain["slope_q"] == pytest.approx(off, rel=1e-4) and tangent["slope_q"] < off / 10
    assert 0.95 < tangent["uniform_mean"] / result.floor["uniform"] < 1.3
    assert result.floor["der"] < tangent["der_mean"] and tangent["parameters"] == 12
