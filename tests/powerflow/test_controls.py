"""Settings per scenario, gradients through controls, and pandapower's controllers."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandapower.control as control
import pytest

import jaxdist as jd
from tests.engine_controls import BANK, circuit
from tests.helpers import DATA, KEY, assert_gradient
from tests.pandapower_cases import tapped_grid


def score(solution):
    filled = solution.fill_failed()
    return ((filled.vm - 1) ** 2).sum() + filled.losses.sum()


@pytest.mark.quick
def test_each_scenario_has_its_own_taps_and_capacitors(feeder):
    net, rng = feeder("controls"), np.random.default_rng(0)
    taps = {name: rng.uniform(0.9, 1.1, (2, 1)) for name in net.taps}
    capacitors = {name: rng.integers(0, 2, 2) for name in net.capacitors}
    solution = jd.solve(net, None, None, taps, capacitors)
    for row, column in np.ndindex(2, 2):
        own = net.with_taps({name: tap[row, 0] for name, tap in taps.items()})
        own = jd.solve(own.with_capacitors({n: bool(on[column]) for n, on in capacitors.items()}))
        for field in ("vm", "p_from", "q_to", "loading", "losses"):
            np.testing.assert_allclose(
                getattr(solution, field)[row, column], getattr(own, field), atol=1e-8
            )
    assert solution.taps["r1"].shape == (2, 2) and solution.taps["r1"][1, 0] == taps["r1"][1, 0]
    assert own.capacitors["delta"] == capacitors["delta"][1]


def test_a_regulator_of_almost_no_impedance_loses_no_accuracy(tmp_path):
    _, net = circuit(tmp_path, "BatchEdit Transformer.r. xhl=1e-5 %loadloss=1e-7")
    taps = {"r1": 1.1, "r2": 0.9}
    np.testing.assert_allclose(
        jd.solve(net, taps=taps).vm, jd.solve(net.with_taps(taps)).vm, atol=1e-7
    )


def test_settings_are_differentiable_and_a_failure_spoils_nothing(feeder):
    net = feeder("controls")

    def loss(point):
        taps = {"r1": jnp.append(point["r1"], jnp.nan), "mill": point["mill"]}
        return score(
            jd.solve(net.replace(r=net.r * point["r"]), None, None, taps, {"delta": point["on"]})
        )

    assert_gradient(loss, {"r1": np.array([1.05, 0.97]), "mill": 1.02, "on": 0.4, "r": 1.0})


def test_an_agent_sets_taps_under_scan_and_vmap(feeder):
    net = feeder("controls")
    node = net.nodes.index("d.1")

    def episode(level):
        def step(tap, _):
            vm = jd.solve(net, level * net.p, level * net.q, {"r1": tap}).vm[node]
            return tap + 1 - vm, vm

        return jax.lax.scan(step, 1.0, length=9)[1][-1]

    np.testing.assert_allclose(jax.jit(jax.vmap(episode))(jnp.array([0.2, 1.0])), 1, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"taps": {"r9": 1.0}}, "Unknown transformer 'r9'"),
        ({"taps": {"r1": [1, 2]}}, "tap of r1 is 2.0; give it per unit"),
        ({"taps": [1.0]}, "taps must map names"),
        ({"capacitors": {"delta": 450}}, "from 0 .off. to 1"),
        ({"taps": {"r1": [1, 1], "r2": [1, 1, 1]}}, "axes do not fit"),
        ({"controls": "inverters"}, "True or False"),
        ({"generation": 0.0}, "needs controls=True"),
    ],
)
def test_wrong_settings_are_named(options, words, feeder):
    with pytest.raises(jd.JaxdistError, match=words):
        jd.solve(feeder("controls"), **options)


def sunny(net, sites, kw):
    generation = np.zeros((len(kw), len(net.ports)))
    generation[:, [net.ports.index(site) for site in sites]] = np.c_[kw] / (1e3 * net.base_mva)
    return generation + 0.3 * net.p, 0.3 * net.q, generation


def test_inverters_sit_on_their_curves_however_steep(feeder):
    net = feeder("case33bw")
    sites = [str(bus) for bus in range(6, 34)]
    ports, (p, q, generation) = (
        [net.ports.index(s) for s in sites],
        sunny(net, sites, np.linspace(0, 400, 24)),
    )
    rating = 400 / (1e3 * net.base_mva)
    for width in (0.06, 0.01):
        var = jd.VoltVar([0.99 - width, 0.99, 1.01, 1.01 + width], [0.44, 0, 0, -0.44])
        watt = jd.VoltWatt([1.03, 1.03 + width], [1, 0])
        smart = net.with_inverters(sites, 400, volt_var=var, volt_watt=watt)
        solution = jd.solve(smart, p, q, controls=True, generation=generation)
        vm = np.asarray(solution.vm)[:, ports]
        reactive = rating * np.interp(vm, var.v, var.q)
        limit = np.minimum(rating * np.interp(vm, watt.v, watt.p), np.sqrt(rating**2 - reactive**2))
        curtailed = np.maximum(generation[:, ports] - limit, 0)
        np.testing.assert_allclose((solution.q - q)[:, ports], reactive, atol=1e-6 * rating)
        np.testing.assert_allclose((p - solution.p)[:, ports], curtailed, atol=1e-6 * rating)
        np.testing.assert_allclose(jd.solve(net, solution.p, solution.q).vm, solution.vm, atol=1e-9)
        assert curtailed.max() > 0.1 * rating


def test_the_equilibrium_is_differentiable_in_the_curves(feeder):
    net, sites = feeder("case33bw"), ["14", "18", "33"]
    p, q, generation = sunny(net, sites, [0, 900, 1500, np.nan])

    def loss(point):
        var, watt, rating, level = point
        smart = net.with_inverters(sites, 1000 * rating, volt_var=var, volt_watt=watt)
        return score(jd.solve(smart, p, level * q, controls=True, generation=generation))

    # With a shorter step, the solver's tolerance shows in the finite difference.
    assert_gradient(loss, (jd.VoltVar(), jd.VoltWatt(), np.full(3, 1.6), 1.0), step=1e-4)


def test_continuous_regulators_hold_their_target_and_pass_gradients(tmp_path):
    _, net = circuit(tmp_path, *(f"{line} vreg=123 band=2" for line in BANK))
    net = net.with_continuous_regulators(["regcontrol.r1", "regcontrol.r2"])
    net = net.with_inverters(["pvsystem.farm", "load.d.1"], [3500, 200])
    nodes = np.array([net.nodes.index("b.1"), net.nodes.index("b.2")])

    def loss(level):
        solution = jd.solve(net, level[:, None] * net.p, controls=True)
        return score(solution)

    assert_gradient(loss, np.array([0.4, 1.0]))
    solution = jd.solve(net, np.array([[0.4], [1.0]]) * net.p, controls=True)
    np.testing.assert_allclose(
        solution.vm[:, nodes] * net.base_kv[nodes] * 1e3 / 60, 123, atol=1e-5
    )
    steps = (solution.taps["r3"] - 1) / 0.00625
    np.testing.assert_allclose(steps, np.round(steps), atol=1e-9)


def test_bad_curves_are_refused(feeder):
    net = feeder("case33bw")
    for options, words in [
        ({"volt_var": jd.VoltVar([1.0, 0.9], [0, 0])}, "must rise"),
        ({"volt_var": jd.VoltVar(q=[44, 0, 0, -44])}, "shares of the rating"),
        ({"volt_watt": jd.VoltWatt([1.0], [1.0])}, "two or more points"),
    ]:
        with pytest.raises(jd.JaxdistError, match=words):
            net.with_inverters("18", 100, **options)
    with pytest.raises(jd.JaxdistError, match="share a port"):
        net.with_inverters("18", 100).with_inverters(["17", "18"], 50)
    with pytest.raises(jd.JaxdistError, match="has no regulator"):
        net.with_continuous_regulators()


@pytest.mark.parametrize("looped", [False, True])
def test_loading_is_that_of_the_taps_at_rest(looped):
    grid = tapped_grid(looped)
    control.DiscreteTapControl(grid, 0, 1.0, 1.02)
    control.ContinuousTapControl(grid, 1, 1.0, tol=1e-9)
    control.DiscreteTapControl(grid, 0, 1.01, 1.03, side="mv", element="trafo3w")
    net, levels = jd.load(grid), np.array([[0.1], [0.6], [1.3]])
    solution = jd.solve(net, levels * net.p, levels * net.q, controls=True)
    own = net.with_taps({name: tap[-1] for name, tap in solution.taps.items()})
    np.testing.assert_allclose(
        jd.solve(own, 1.3 * net.p, 1.3 * net.q).loading, solution.loading[-1], atol=1e-8
    )


def test_balanced_taps_are_differentiable():
    net = jd.load(tapped_grid())
    assert_gradient(
        lambda taps: score(jd.solve(net, taps=taps)),
        {"trafo 0": np.array([1.0, 1.03]), "trafo 1": 0.98},
    )


def test_other_controllers_are_refused_by_name():
    grid = tapped_grid()
    control.basic_controller.Controller(grid)
    with pytest.raises(jd.UnsupportedError, match="controller 0 is a Controller"):
        jd.solve(jd.load(grid), controls=True)


def test_controls_are_saved_and_older_files_say_that_they_have_none(tmp_path):
    _, net = circuit(
        tmp_path,
        *BANK,
        "New CapControl.steps capacitor=steps element=line.b type=kvar on=250 off=-150",
        "New Generator.hydro bus1=a kv=12.47 kw=500 model=3",
        "New Fuse.f monitoredobj=line.c ratedcurrent=1000",
    )
    net = net.with_inverters("pvsystem.farm", 3000).with_continuous_regulators("regcontrol.r1")
    jd.save(net, tmp_path / "saved.npz")
    saved = jd.load(tmp_path / "saved.npz")
    jax.tree.map(np.testing.assert_array_equal, saved.control_settings, net.control_settings)
    assert saved.controls == net.controls and len(saved.controls) == 7
    with pytest.warns(jd.JaxdistWarning, match="fuse.f.* never trips"):
        jax.eval_shape(
            lambda: jd.solve(
                saved.without_controls(["inverter", "generator", "regcontrol"]), controls=True
            )
        )
    old = jd.load(DATA / "format3" / "network-multiphase.npz")
    assert not old.controls
    with pytest.raises(
        jd.UnsupportedError, match="has no control settings, since it was saved before"
    ):
        jd.solve(old, controls=True)


def test_scenario_builders_let_controls_act(feeder):
    net = feeder("ieee34")
    frozen, acting = (
        jd.scenarios.uniform(net, 20, key=KEY, high=0.5, controls=on) for on in (False, True)
    )
    np.testing.assert_array_equal(frozen.p, acting.p)
    assert acting.vm.max() < 1.07 and frozen.vm.max() > 1.2


@pytest.mark.parametrize("version", ["format4", "format5", "format6"])
def test_the_saved_samples_controls_act_as_they_did(version):
    for name, vm in json.loads((DATA / version / "with_controls.json").read_text()).items():
        net = jd.load(DATA / version / f"{name}.npz")
        if name != "network-multiphase":
            np.testing.assert_allclose(jd.solve(net, 0.4 * net.p, controls=True).vm, vm, atol=1e-7)


def test_the_default_curves_are_those_of_ieee_1547():
    """Tables 8 and 10 of IEEE 1547-2018, for category B."""
    var, watt = jd.VoltVar(), jd.VoltWatt()
    assert var.v.tolist() == [0.92, 0.98, 1.02, 1.08] and var.q.tolist() == [0.44, 0, 0, -0.44]
    assert watt.v.tolist() == [1.06, 1.10] and watt.p.tolist() == [1, 0.2]


@pytest.mark.parametrize(("rated_kw", "base_kw"), [(None, 3000), (2500, 2500)])
def test_volt_watt_rests_on_the_rated_kw_if_that_is_given(feeder, rated_kw, base_kw):
    net, kilo = feeder("case33bw"), 1e4
    sun = 2500 / kilo * np.isin(net.ports, "18")
    smart = net.with_inverters("18", 3000, volt_watt=jd.VoltWatt(), rated_kw=rated_kw)
    solution = jd.solve(smart, sun, 0 * sun, controls=True)
    share = np.interp(solution.vm[17], [1.06, 1.1], [1, 0.2])
    assert 0.2 < share < 0.8
    assert kilo * solution.p[17] == pytest.approx(share * base_kw)
    with pytest.raises(jd.JaxdistError, match="rated_kw must be"):
        net.with_inverters("18", 3000, volt_watt=jd.VoltWatt(), rated_kw=3100)
    with pytest.raises(jd.JaxdistError, match="give volt_watt too"):
        net.with_inverters("18", 3000, rated_kw=2500)


def test_a_refused_control_can_be_frozen(tmp_path):
    _, net = circuit(tmp_path, "New ExpControl.adaptive")
    assert "expcontrol.adaptive" in net.controls and not net.without_controls().controls
