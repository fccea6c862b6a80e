import re

import jax
import numpy as np
import pytest
from dss import DSS

import jaxdist as jd
from jaxdist.applications.estimation.feeder import Feeder
from jaxdist.applications.estimation.unknowns import find_customers, find_meters
from jaxdist.network.network import reconnected, with_constant_power
from jaxdist.network.places import port_ends
from tests.helpers import DATA

STEPS, NOISE = 200, 5e-4
LONGER = {"l1": 1.3, "l2": 0.8, "l3": 1.5, "l4": 1.2}


def engine_readings(text, p, q, source_vm, net):
    engine = DSS.NewContext()
    engine.Text.Commands(text + "\nset tolerance=1e-10")
    circuit, found = engine.ActiveCircuit, []
    for active, reactive, source in zip(p, q, source_vm, strict=True):
        circuit.Vsources.Name = "source"
        circuit.Vsources.pu = source
        for load, own_p, own_q in zip(circuit.Loads, active, reactive, strict=True):
            load.kW, load.kvar = -1e3 * net.base_mva * own_p, -1e3 * net.base_mva * own_q
        circuit.Solution.Solve()
        volts = [circuit.ActiveCktElement.VoltagesMagAng[0] for _ in circuit.Loads]
        found.append(np.array(volts) / (400 / 3**0.5))
    return np.array(found)


@pytest.fixture(scope="module")
def street(feeder):
    """The file, its loads, and the engine's voltages if the file is right and if it is wrong."""
    net, rng, text = feeder("street"), np.random.default_rng(0), (DATA / "street.dss").read_text()
    p = np.asarray(net.p) * rng.exponential(1, (STEPS, 12))
    q, source = p * rng.uniform(0.1, 0.45, p.shape), 1.02 + 0.015 * np.sin(np.arange(STEPS) / 9)
    real = text.replace("house5 bus1=p2.2", "house5 bus1=p2.1")
    real = real.replace("house12 bus1=p4.3", "house12 bus1=p4.2")
    for line, factor in LONGER.items():
        real = re.sub(rf"(Line\.{line} .*length=)110", rf"\g<1>{110 * factor}", real)
    return net, p, q, source, *(engine_readings(x, p, q, source, net) for x in (text, real))


def metered(net, p, q, vm, **settings):
    noisy = vm + np.random.default_rng(1).normal(0, NOISE, vm.shape)
    return jd.Scenarios(p, q, np.full((len(p), len(net.nodes)), np.nan), port_vm=noisy, **settings)


def moved(found):
    return found.phases.query("file != found")["found"].to_dict()


def test_phases_lengths_and_the_source_are_found(street, tmp_path):
    net, p, q, source, _, vm = street
    found = jd.estimate(net, metered(net, p, q, vm))
    assert moved(found) == {"load.house5.1": "1", "load.house12.1": "2"}
    assert found.improved and found.phases["confidence"].min() > 0.99
    errors = found.lines["factor"] - list(LONGER.values())
    assert (errors.abs() < 4 * found.lines["uncertainty"]).all()
    assert found.lines["uncertainty"].max() < 0.05
    assert found.error_after < NOISE < found.error_before / 4
    assert np.abs(found.source_vm["mv.1"] - source).mean() < 4e-4
    jd.save(found.net, tmp_path / "net.npz")
    again = jd.load(tmp_path / "net.npz")
    assert again.ports == net.ports and again.source_vm == net.source_vm
    assert np.abs(jd.solve(again, p, q, source_vm=source).port_vm - vm).mean() < 2e-4
    found.to_csv(tmp_path / "changes.csv")
    assert "phase,load.house5.1,2,1,,1.0," in (tmp_path / "changes.csv").read_text()


@pytest.mark.parametrize("seed", range(6))
def test_a_third_of_the_phases_wrong(seed, street):
    """Some of these first end with two phases swapped for everyone."""
    net, p, q, _, vm, _ = street
    ends = port_ends(net).copy()
    for port in np.random.default_rng(seed).permutation(12)[:4]:
        ends[0, port] += 1 if port % 3 < 2 else -1
    found = jd.estimate(reconnected(net, ends), metered(net, p, q, vm))
    np.testing.assert_array_equal(port_ends(found.net), port_ends(net))
    assert found.lines["factor"].eq(1).all()


def test_a_right_file_stays_right(street):
    net, p, q, source, vm, _ = street
    found = jd.estimate(net, metered(net, p, q, vm, source_vm=source))
    assert found.net is net and not found.improved and found.to_pandas().empty
    assert found.error_before == found.error_after


def test_faulty_meters_are_named_and_pull_nothing(street):
    net, p, q, source, _, vm = street
    spoilt = vm.copy()
    spoilt[:, 1], spoilt[:, 6], spoilt[::17, 9] = 1.0, vm[:, 6] + 0.02, 0.5
    spoilt[::3, 2] = np.nan
    found = jd.estimate(net, metered(net, p, q, spoilt))
    assert list(found.meters.query("fault != ''").index) == ["load.house2.1", "load.house7.1"]
    assert moved(found) == {"load.house5.1": "1", "load.house12.1": "2"}
    assert np.abs(jd.solve(found.net, p, q, source_vm=source).port_vm - vm).mean() < 3e-4


def test_voltages_by_node_count_as_the_customers_meters(street):
    net, p, q, _, _, vm = street
    by_node = np.full((STEPS, len(net.nodes)), np.nan)
    by_node[:, port_ends(net)[0]] = vm
    assert len(moved(jd.estimate(net, jd.Scenarios(p, q, by_node)))) == 2


@pytest.mark.parametrize("seed", range(2))
def test_uncertainties_are_honest_on_random_balanced_feeders(seed):
    net, rng = jd.random_feeder(25, seed=seed), np.random.default_rng(seed)
    factors = np.exp(rng.normal(0, 0.3, len(net.lines)))
    real = net.replace(r=net.r * factors, x=net.x * factors)
    p, q = (np.asarray(x) * rng.uniform(0, 2, (STEPS, 25)) for x in (net.p, net.q))
    vm = np.asarray(jd.solve(real, p, q).vm)
    found = jd.estimate(net, jd.Scenarios(p, q, vm + rng.normal(0, 1e-4, vm.shape)))
    scores = ((found.lines["factor"] - factors) / found.lines["uncertainty"]).dropna()
    assert found.phases.empty and 0.4 < (scores**2).mean() ** 0.5 < 1.8
    assert np.abs(jd.solve(found.net, p, q).vm - vm).mean() < 3e-5


def mean_error(net, p, q, vm):
    return np.abs(jd.solve(net, p, q).port_vm - vm).mean()


def without_a_source_meter(net, factor, source, meters=slice(1, None)):
    """Powers, true voltages and noisy readings of some, with all lines longer by a factor.

    `source` gives the source's voltage from the total load, as a standard score.
    """
    real = net.replace(r=factor * net.r, x=factor * net.x)
    data = jd.scenarios.uniform(real, STEPS, key=jax.random.key(0))
    load = -np.asarray(data.p).sum(axis=1)
    source_vm = source((load - load.mean()) / load.std())
    vm = np.asarray(jd.solve(real, data.p, data.q, source_vm=source_vm).vm)
    read = np.full(vm.shape, np.nan)
    read[:, meters] = (vm + np.random.default_rng(0).normal(0, NOISE, vm.shape))[:, meters]
    return data.p, data.q, vm, read


@pytest.mark.parametrize("meters", [slice(1, None), slice(4, None, 4)], ids=["all", "a quarter"])
def test_the_first_line_is_found_with_no_meter_at_the_source(meters, feeder):
    net = feeder("case33bw")
    p, q, vm, read = without_a_source_meter(net, 1.2, np.ones_like, meters)
    found = jd.estimate(net, jd.Scenarios(p, q, read))
    assert found.improved and found.net.source_vm == net.source_vm
    assert found.lines["factor"].iloc[0] == pytest.approx(1.2, abs=0.05)
    assert found.lines["uncertainty"].iloc[0] > 0.2
    assert jd.solve(found.net).vm.min() == pytest.approx(0.894, abs=1e-3)
    for error, own in ((found.error_as_filed, net), (found.error_as_returned, found.net)):
        assert error == pytest.approx(np.nanmean(np.abs(jd.solve(own, p, q).vm - read)))


SOURCES = {
    "high": (lambda load: 1.03 + 0 * load, 1.03),
    "wandering": (lambda load: 1.02 + 0.015 * np.sin(np.arange(STEPS) * np.pi / 20), 1.02),
    "sagging": (lambda load: 1 - 0.005 * load, 1),
    "sagging slightly": (lambda load: 1 - 0.001 * load, 1),
    "compensating": (lambda load: 1.02 + 0.005 * load, 1.02),
}


@pytest.mark.parametrize("name", SOURCES)
def test_a_source_that_is_off_or_moves_is_not_taken_for_a_line(name, feeder):
    net, (source, level) = feeder("case33bw"), SOURCES[name]
    p, q, vm, read = without_a_source_meter(net, 1.2, source)
    read[np.arange(STEPS) % 3 > 0] = np.nan  # steps with no reading say nothing of the source
    found = jd.estimate(net, jd.Scenarios(p, q, read))
    assert found.improved and mean_error(found.net, p, q, vm) < mean_error(net, p, q, vm)
    assert found.lines["factor"].iloc[0] == pytest.approx(1.2, abs=0.1)
    assert found.net.source_vm[0] == pytest.approx(level, abs=1e-3)
    assert ("source voltage" in set(found.to_pandas()["kind"])) == (level != 1)


def test_a_source_that_is_off_does_not_change_a_right_file(feeder):
    net = feeder("case33bw")
    p, q, _, read = without_a_source_meter(net, 1, SOURCES["high"][0])
    found = jd.estimate(net, jd.Scenarios(p, q, read))
    assert found.net is net and not found.improved
    assert list(found.sources.loc["1"]) == pytest.approx([1, 1.03, 1], abs=1e-4)


def test_a_gain_within_the_noise_is_no_correction(feeder):
    """The file is right. About 1 draw in 200 passes the held-out check by chance, as this does."""
    net, at = feeder("case33bw"), np.random.default_rng(4).permutation(np.arange(1, 33))[:4]
    data = jd.scenarios.uniform(net, STEPS, key=jax.random.key(7))
    read = np.full(data.vm.shape, np.nan)
    read[:, at] = (data.vm + np.random.default_rng(7).normal(0, NOISE, read.shape))[:, at]
    found = jd.estimate(net, jd.Scenarios(data.p, data.q, read))
    assert found.net is net and "not clearly closer" in found.verdict


def test_true_lines_that_solve_worse_than_the_file_are_not_returned(feeder):
    """The source makes up for the shorter lines, so at one voltage the file's are closer."""
    net = feeder("case33bw")
    data = jd.scenarios.uniform(net, STEPS, key=jax.random.key(0))
    p, q = (np.asarray(x) * np.linspace(-1, 1.5, STEPS)[:, None] for x in (data.p, data.q))
    real = net.replace(r=0.8 * net.r, x=0.8 * net.x)
    source = 1 + (jd.solve(net, p, q).vm - jd.solve(real, p, q).vm).mean(axis=1)
    vm = np.asarray(jd.solve(real, p, q, source_vm=source).vm)
    read = vm + np.random.default_rng(0).normal(0, 1e-4, vm.shape)
    read[:, 0] = np.nan
    source = np.median(source)
    errors = [mean_error(x, p, q, vm) for x in (net, real, real.replace(source_vm=source))]
    assert np.argmin(errors) == 0
    found = jd.estimate(net, jd.Scenarios(p, q, read))
    assert found.net is net and not found.improved and "not clearly closer" in found.verdict
    assert found.lines["factor"].eq(1).all() and found.error_as_returned == found.error_as_filed


def test_the_engines_street_is_returned_with_the_source_that_it_had(street):
    net, p, q, source, _, vm = street
    file = net.replace(source_vm=1.05)
    found = jd.estimate(file, metered(net, p, q, vm))
    assert found.net.source_vm[0] == pytest.approx(np.median(source), abs=5e-4)
    assert mean_error(found.net, p, q, vm) == pytest.approx(found.error_as_returned, rel=0.01)
    assert mean_error(found.net, p, q, vm) < mean_error(file, p, q, vm) / 2


@pytest.mark.parametrize("name", ["ieee13", "case33bw, meshed"])
def test_the_slopes_in_the_factors_are_near_finite_differences(name, feeder):
    net = feeder(name)
    data = jd.scenarios.uniform(net, 32, key=jax.random.key(0))
    exact = np.asarray(jd.solve(with_constant_power(net), data.p, data.q).port_vm)
    meters = find_meters(net, np.full(data.vm.shape, np.nan), exact)
    model = Feeder(net, data, meters, find_customers(net, set(meters.port)))
    guess, every = model.as_in_the_file, np.ones(32, bool)
    vm, currents = model.solve(guess, every)
    at, step = model.terminals(guess.connection), np.random.default_rng(0).random(model.count) / 1e4
    np.testing.assert_allclose(vm[:, at], exact, atol=1e-8)
    change = (model.solve(guess._replace(log_factors=step), every)[0] - vm)[:, at]
    rough = model.by_factors(guess, model.slopes(guess), currents) @ step
    assert np.linalg.norm(rough - change) < 0.15 * np.linalg.norm(change)
    assert model.gradient(guess, change) @ step == pytest.approx((change**2).sum(), rel=1e-3)


def test_too_little_data_is_refused(street):
    net, p, q, _, vm, _ = street
    with pytest.raises(jd.JaxdistError, match="20 steps or more; there are 5"):
        jd.estimate(net, metered(net, p, q, vm)[:5])
    with pytest.raises(jd.JaxdistError, match="voltages of two meters"):
        jd.estimate(net, metered(net, p, q, vm * np.nan))


def test_port_voltages_are_the_engines(street, feeder):
    net, p, q, source, vm, _ = street
    np.testing.assert_allclose(jd.solve(net, p, q, source_vm=source).port_vm, vm, atol=1e-7)
    solution = jd.solve(feeder("ieee13"))
    between = solution.to_pandas("line_to_line")["646.2-3"] * 3**0.5
    np.testing.assert_allclose(solution.to_pandas("port_vm")["load.646.1"], between)


def test_bands_cover_the_metered_nodes(feeder, tmp_path):
    net = feeder("case33bw")
    data = jd.scenarios.uniform(net, 600, key=jax.random.key(0))
    vm = np.where(np.isin(net.nodes, ["18", "33"]), data.vm, np.nan)
    vm[::9, 17] = np.nan
    banded = jd.calibrate(jd.LinDistFlow(net), jd.Scenarios(data.p, data.q, vm)[:300], 0.9)
    jd.save(banded, tmp_path / "model.npz")
    banded = jd.load_model(tmp_path / "model.npz")
    low, high = banded.bounds(data.p[300:], data.q[300:])
    assert banded.covered == ("18", "33") and np.isinf(low[:, 5]).all()
    assert 0.8 < ((low <= data.vm[300:]) & (data.vm[300:] <= high)).all(axis=1).mean() < 0.98
    with pytest.warns(jd.JaxdistWarning, match="had no meter"):
        jd.export(banded, tmp_path / "model.csv", vmin=0.9, bands=True)
    assert "inf" not in (tmp_path / "model.csv").read_text()
