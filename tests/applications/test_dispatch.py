"""Dispatch against SLSQP, cvxpy and finite differences."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdist as jd
from tests import pandapower_cases
from tests.helpers import KEY, OTHER_KEY, assert_gradient, compilations
from tests.slsqp import slsqp


def quadratic(dp, dq):
    return (dp**2 + 0.2 * dq**2).sum()


@pytest.mark.parametrize("name", ["case33bw", "case141", "ieee123", "case33bw, meshed"])
def test_it_agrees_with_slsqp(name, feeder):
    net = feeder(name)
    task = jd.sunny_task(net, 16, key=KEY, ratings=False, vmax=1.02 if "meshed" in name else 1.05)
    found, reference, compared = task.solve(net), slsqp(net, task), 0
    for row in np.argsort(-np.asarray(found.cost))[:4]:
        expected, succeeded = reference(row)
        if succeeded:
            error = np.abs(np.array([found.p[row], found.q[row]]) - expected).max()
            assert found.converged[row] and error < 1e-4 * task.inverter_rating.max()
            compared += found.cost[row] > 1e-6
    assert (
        compared >= 2
        and np.asarray(found.voltage_violation)[np.asarray(found.converged)].max() < 1e-7
    )


def test_a_models_program_is_that_of_cvxpy_with_its_bands(feeder):
    net = feeder("case33bw")
    model = jd.calibrate(jd.LinDistFlow(net), jd.scenarios.der(net, 200, key=KEY), 0.9)
    p, q, at = np.array(0.3 * net.p), np.array(0.3 * net.q), np.eye(33)[:, [17, 32]]
    p += at @ [0.25, 0.25]
    limits = {"vmin": 0.95, "vmax": 1.05, "bands": True}
    found = jd.dispatch(
        model,
        p,
        q,
        ports=[18, 33],
        p_bounds=(-0.25, 0),
        q_bounds=(-np.inf, np.inf),
        cost=quadratic,
        inverter_rating=0.17,
        inverter_p=0.25,
        **limits,
    )
    dp, dq = cp.Variable(2), cp.Variable(2)
    form = jd.to_cvxpy(model, p + at @ dp, q + at @ dq, **limits)
    own = [dp <= 0, dp >= -0.25, (0.25 + dp) ** 2 + dq**2 <= 0.17**2]
    cp.Problem(
        cp.Minimize(cp.sum_squares(dp) + 0.2 * cp.sum_squares(dq)), form.constraints + own
    ).solve()
    np.testing.assert_allclose([found.p, found.q], [dp.value, dq.value], atol=1e-5)
    np.testing.assert_allclose(found.exact.vm, jd.solve(net, p + at @ found.p, q + at @ found.q).vm)
    assert {"vmax at 18", "the inverter's rating at 33"} <= set(found.binding())


def test_gradients_are_right_and_an_infeasible_scenario_spoils_no_other():
    net = jd.from_arrays(
        [0, 1, 1], [1, 2, 3], [0.05, 0.1, 0.08], [0.06, 0.05, 0.1], [0, -0.1, -0.1, -0.1]
    )
    sun = np.array([[0, 0, 0.9, 0.7], [0, 3, 0.9, 0.7], [0, np.nan, 0, 0]])

    def run(point):
        load, most_q, weight, vmax = point
        return jax.vmap(
            lambda sun: jd.dispatch(
                net,
                load * net.p + sun,
                None,
                ports=[2, 3],
                p_bounds=(-0.7, 0),
                q_bounds=(-most_q, most_q),
                cost=lambda dp, dq: (dp**2 + weight * dq**2 + 0.1 * dp**4).sum(),
                vmax=vmax,
            )
        )(sun)

    def loss(point):
        found = run(point)
        return (found.p * jnp.array([1, 2]) + found.q * jnp.array([3, 1]))[0].sum() + found.cost[0]

    point = (np.ones(4), np.array([0.1, 0.6]), jnp.float64(0.2), 1.05)
    assert_gradient(loss, point, step=1e-4, rtol=1e-3)
    found = run(point)
    assert found.converged.tolist() == [True, False, False] and found.infeasible[1]
    assert found.q[0, 0] == pytest.approx(-0.1) and found.voltage_violation[1] > 0.01
    assert {"vmax at 2", "the least p at 2"} <= set(found.binding(1))
    assert found.binding(1)[0] == f"vmax at {found.exact.vm[1].argmax()}"
    weight = jnp.float64(0.5)
    with compilations() as seen:
        dearer = run((*point[:2], weight, 1.05))
    assert dearer.cost[0] > found.cost[0] and not seen


def test_a_linear_cost_stops_at_a_transformers_rating():
    import pandapower as pp

    grid = pandapower_cases.small_transformer()
    net = jd.load(grid)
    found = jd.dispatch(
        net,
        None,
        None,
        ports=[net.ports[-1]],
        p_bounds=(0, np.inf),
        q_bounds=(0, 0),
        cost=lambda dp, dq: -dp.sum(),
        vmax=1.5,
    )
    pp.create_sgen(grid, int(net.ports[-1]), float(found.p[0]) * net.base_mva)
    pp.runpp(grid, numba=False)
    loading = max(grid.res_trafo.loading_percent.max(), grid.res_line.loading_percent.max())
    assert found.converged and loading == pytest.approx(100, abs=1e-3)
    assert found.binding()[0].startswith("the rating of")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ports": range(1, 300)}, "at most 200 inverters"),
        ({"ports": ["x"]}, "Unknown port 'x'"),
        ({"p_bounds": (1, 0)}, "lower one first"),
        ({"q_bounds": (0, [1, 2, 3])}, "give one number or 1"),
        ({"cost": lambda dp, dq: dp}, "must return one number"),
        ({"vmax": 105}, "per unit"),
        ({"bands": True}, "jd.calibrate"),
    ],
)
def test_mistakes_are_named(change, words, feeder):
    options = {"ports": [18], "p_bounds": (0, 1), "q_bounds": (0, 1), "cost": quadratic}
    with pytest.raises(jd.JaxdistError, match=words):
        jd.dispatch(feeder("case33bw"), None, None, **options | change)


def test_a_model_trained_on_its_decisions_costs_little_and_holds_the_limits(feeder):
    net = feeder("case33bw")
    train, test = (jd.sunny_task(net, 128, key=key) for key in (KEY, OTHER_KEY))
    plain, optimum = jd.FittedTangent(net), test.solve(net)
    fitted = jd.fit_decisions(plain, train, steps=40)
    before, after = (jd.evaluate_decisions(model, test, optimum) for model in (plain, fitted.model))
    assert abs(after.extra_cost) < 0.01 and after.worst_violation < 1e-3 and not after.failed
    assert before.extra_cost > 0.05 and fitted.history.min() < fitted.history[0]

    costliest = test[np.argsort(-np.asarray(optimum.cost))[:2]]

    def cost(gamma):
        model = eqx.tree_at(lambda model: model.gamma, fitted.model, gamma)
        return costliest.solve(model).cost.sum()

    assert_gradient(cost, np.asarray(fitted.model.gamma), step=1e-7, rtol=1e-3)


def test_scenarios_in_which_nothing_binds_do_not_blunt_the_first_fit(feeder):
    net = feeder("case141")
    train, test = (jd.sunny_task(net, 128, key=key, ratings=False) for key in (KEY, OTHER_KEY))
    assert 0.3 < np.mean(train.solve(net).cost < 1e-9) < 0.7
    plain = jd.FittedTangent(net)
    score = jd.evaluate_decisions(jd.fit_decisions(plain, train, steps=0).model, test)
    assert abs(score.extra_cost) < 0.01 and score.worst_violation < 1e-3

    free = jd.sunny_task(net, 128, key=KEY, ratings=False, vmin=0.5, vmax=1.5)
    model = jd.fit_decisions(plain, free, steps=0).model
    exact = jd.solve(net, free.p, free.q).vm ** 2
    before, after = (np.abs(each(free.p, free.q) - exact).mean() for each in (plain, model))
    assert after < before / 2


def test_a_device_of_a_balanced_feeder_stands_for_its_bus(tmp_path):
    devices = [
        jd.Device("load 0", "load", ("2",), -0.1),
        jd.Device("sgen 0", "generator", ("2",), 0.05, alias="Roof"),
        jd.Device("sgen 1", "generator", ("3",), 0.05),
    ]
    jd.save(jd.from_arrays([1, 2], [2, 3], 0.01, 0.01, devices=devices), tmp_path / "net.npz")
    net = jd.load(tmp_path / "net.npz")
    by_bus = jd.sunny_task(net, 2, key=KEY, ports=["2", "3"])
    for ports in (["sgen 0", "sgen 1"], ["roof", "3"]):
        np.testing.assert_array_equal(jd.sunny_task(net, 2, key=KEY, ports=ports).p, by_bus.p)
    traced = jax.jit(lambda net: net.with_inverters(["sgen 1", "sgen 0"], 100))(net)
    assert traced.control_settings.inverters.ports.tolist() == [[2], [1]]


@pytest.mark.parametrize("least", [1e-6, 0])
def test_a_logarithmic_cost_is_solved_however_near_its_pole_the_bound_lies(feeder, least):
    net = feeder("case33bw")
    result = jd.dispatch(
        *(net, 0.3 * net.p, 0.3 * net.q),
        ports=net.ports[1:],
        p_bounds=(least, 0.05),
        q_bounds=(0, 0),
        cost=lambda p, q: -jnp.log(p / 0.05).sum(),
    )
    assert result.converged and result.reason() == "optimal"
    assert (1e4 * result.p.sum(), result.cost) == pytest.approx((8234, 29.967), rel=1e-5)


def one_inverter(net, cost, load=0.5, most=0.1):
    options = {"ports": ["6"], "p_bounds": (0, most), "q_bounds": (0, 0), "cost": cost}
    return jd.dispatch(net, load * net.p, load * net.q, **options)


def test_costs_with_equal_values_and_other_derivatives_share_no_program(feeder):
    def best(held):
        return one_inverter(
            feeder("case33bw"), lambda p, q: (p - 0.06) @ (p - 0.06) + 0.04 * held(p)[0]
        )

    assert [best(jax.lax.stop_gradient).p[0], best(lambda p: p).p[0]] == pytest.approx([0.06, 0.04])


def test_each_failure_has_a_name(feeder):
    net = feeder("case33bw")
    cases = {"infeasible": 1.2, "no power flow solution": 50, "invalid input": np.nan}
    for reason, load in cases.items():
        result = one_inverter(net, lambda p, q: p @ p, load)
        assert not result.converged and result.reason() == reason
    result = one_inverter(net, lambda p, q: jnp.log(p - 1).sum())
    assert result.reason() == "cost not finite" and "cost not finite" in repr(result)


def test_both_windings_of_a_transformer_may_bind_at_once(feeder):
    net, sun = feeder("street"), np.linspace(0.7, 1, 20)
    houses = {f"load.house{k} kW": -sun * (50 if k < 4 else 10) for k in (1, 2, 3, 12)}
    plan = jd.dispatch_profiles(net, jd.read_profiles(pd.DataFrame(houses), net), vmax=1.1)
    assert set(plan.reasons) == {"optimal"}
    np.testing.assert_allclose(jd.solve(net, *plan.injections).loading.max(axis=1), 1, atol=1e-6)
