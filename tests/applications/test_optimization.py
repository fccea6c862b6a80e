import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from pandapower.networks import case33bw
from scipy.optimize import brentq, minimize

import jaxdist as jd
from tests.helpers import DATA


@pytest.mark.parametrize(
    "name",
    [
        "Calibrated",
        "OptimizedLinDistFlow-multiphase",
        "OnlineLinDistFlow",
        "GeneralizedLinDistFlow",
        "FirstOrderTaylor",
    ],
)
def test_the_cvxpy_form_is_the_model(name):
    model = jd.load_model(DATA / "format1" / f"{name}.npz")
    p, q = 0.7 * np.asarray(model.net.p), 1.1 * np.asarray(model.net.q)
    form = jd.to_cvxpy(model)
    cp.Problem(cp.Minimize(0), [*form.constraints, form.p == p, form.q == q]).solve(cp.CLARABEL)
    np.testing.assert_allclose(form.v.value, model(p, q), rtol=0, atol=1e-8)
    if hasattr(model, "flows"):
        np.testing.assert_allclose(
            [form.p_from.value, form.q_from.value], model.flows(p, q), atol=1e-8
        )


def test_a_large_feeder_stays_sparse_and_bands_tighten_the_limits(feeder):
    net = feeder("case906")
    plain, margin = jd.LinDistFlow(net), np.full(907, 0.01)
    scale = cp.Variable()
    form = jd.to_cvxpy(
        jd.Calibrated(net, plain, -margin, margin, 0.99),
        scale * np.asarray(net.p),
        net.q,
        vmin=0.95,
        bands=True,
    )
    problem = cp.Problem(cp.Maximize(scale), form.constraints)
    assert problem.get_problem_data(cp.CLARABEL)[0]["A"].nnz < 12 * 907
    problem.solve(cp.CLARABEL)
    assert plain.vm(scale.value * net.p, net.q).min() == pytest.approx(0.96, abs=1e-6)


@pytest.mark.quick
def test_hosting_capacity_solves_problem_15():
    net = jd.from_arrays([0, 1], [1, 2], [0.04, 0.08], [0.05, 0.06], [0, -0.1, -0.1])
    model, rating, peak = jd.LinDistFlow(net), 0.6, 0.98 * 0.6
    R, X, offset = map(np.asarray, model.matrices())

    def slack(x):
        v = R @ (net.p + np.r_[0, x[:2]]) + X @ np.r_[0, x[2:]] + offset
        return np.r_[1.05**2 - v, rating**2 - x[:2] ** 2 - x[2:] ** 2]

    expected = minimize(
        lambda x: ((peak - x[:2]) ** 2 / peak + 0.02 * x[2:] ** 2 / rating).sum(),
        np.zeros(4),
        constraints={"type": "ineq", "fun": slack},
        tol=1e-13,
    ).x
    result = jd.hosting_capacity(model)
    np.testing.assert_allclose(np.r_[result.p, result.q], expected, atol=2e-4)
    assert result.predicted_vm.max() == pytest.approx(1.05) and result.exact.vm.max() < 1.049


@pytest.mark.parametrize("name", ["ieee123", "case33bw, meshed"])
def test_the_refinement_holds_in_the_exact_power_flow(name, feeder):
    net = feeder("case33bw").switch(close=[33, 37]) if "meshed" in name else feeder(name)
    rating = net.rating if net.is_multiphase else 0.5
    result = jd.hosting_capacity(net, refine=True, line_kva=1e3 * net.base_mva * rating)
    exact = jd.solve(result.net, *result.injections)
    assert exact.vm.min() >= 0.95 - 1e-5 and exact.vm.max() <= 1.05 + 1e-5
    overload = np.where(rating, np.hypot(exact.p_from, exact.q_from) - rating, -1)
    assert overload.max() == pytest.approx(0, abs=1e-5) and result.total_kw > 5000
    assert result.injections[0].sum() - net.p.sum() == pytest.approx(result.p.sum())


def test_infeasible_limits_are_named(feeder):
    with pytest.raises(jd.InfeasibleError, match="vmin at 18"):
        jd.hosting_capacity(feeder("case33bw"), sites=[2], rating_kva=10)
    with pytest.raises(jd.InfeasibleError, match="rating of the substation"):
        jd.hosting_capacity(feeder("case33bw"), rating_kva=10, vmin=0.8, substation_kva=100)


def test_node_capacity_matches_bisection_on_pandapower(feeder):
    grid = case33bw()
    unit = pp.create_sgen(grid, 0, 0)

    def excess(megawatts):
        grid.sgen.loc[unit, "p_mw"] = megawatts
        pp.runpp(grid, numba=False)
        return grid.res_bus.vm_pu.max() - 1.05

    table = jd.node_hosting_capacity(feeder("case33bw"))
    for bus in (18, 25, 30):
        grid.sgen.loc[unit, "bus"] = bus - 1
        assert table.kw[str(bus)] == pytest.approx(1e3 * brentq(excess, 0.5, 8), rel=1e-5)
    assert len(table) == 32 and table.limit["18"] == "voltage"


@pytest.mark.usefixtures("optimized")
def test_the_online_controller_beats_both_baselines(feeder):
    net = feeder("ieee123")
    result = jd.volt_var(net, jd.synthetic_day(net, 2880))
    none, linear, online = (values.mean() for values in result.objective.values())
    assert online < linear < none / 2
    assert np.abs(result.q["online"]).max() == pytest.approx(0.1)
