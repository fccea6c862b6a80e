import equinox as eqx
import jax
import numpy as np
import pytest

import jaxdist as jd
from tests.helpers import KEY
from tests.references import admittance_matrix, random_case


def incidence(net):
    """A of the paper for a feeder whose first bus is the source, with lines in child order."""
    closed = np.asarray(net.grid.data.closed)
    ends = np.array([net.grid.data.from_node, net.grid.data.to_node])[:, closed]
    full = np.zeros((closed.sum(), len(net.nodes)))
    full[np.arange(len(full)), ends[0]], full[np.arange(len(full)), ends[1]] = 1, -1
    return full[:, 1:], closed


def perturbed(model):
    rng = np.random.default_rng(0)
    fields = lambda m: (m.d_r, m.d_x, m.gamma, m.rho, m.varrho)  # noqa: E731
    return eqx.tree_at(fields, model, replace_fn=lambda x: x + 1e-3 * rng.normal(size=x.shape))


@pytest.mark.quick
def test_matrices_are_equation_3(feeder):
    net = feeder("case33bw")
    A, closed = incidence(net)
    R, X, offset = jd.LinDistFlow(net).matrices()
    for ours, values in ((R, net.r), (X, net.x)):
        expected = 2 * np.linalg.inv(A) @ np.diag(values[closed]) @ np.linalg.inv(A).T
        np.testing.assert_allclose(ours[1:, 1:], expected, atol=1e-13)
    np.testing.assert_allclose(offset, 1)


def test_optimized_model_and_its_sensitivities_are_equations_4_and_7(feeder):
    net = feeder("case33bw")
    model, data = perturbed(jd.OptimizedLinDistFlow(net)), jd.scenarios.normal(net, 20, key=KEY)
    paths = np.linalg.inv(incidence(net)[0])
    d_r, d_x = model.d_r[1:], model.d_x[1:]
    P, Q = (data.p + model.rho)[:, 1:] @ paths, (data.q + model.varrho)[:, 1:] @ paths
    v = 1 + 2 * (P * d_r + Q * d_x) @ paths.T + model.gamma[1:]
    np.testing.assert_allclose(model(data.p, data.q)[:, 1:], v, atol=1e-13)
    error = 2 * (v - data.vm[:, 1:] ** 2) / v.size
    expected = {
        "d_r": 2 * (error @ paths * P).sum(0),
        "d_x": 2 * (error @ paths * Q).sum(0),
        "gamma": error.sum(0),
        "rho": 2 * error.sum(0) @ paths * d_r @ paths.T,
        "varrho": 2 * error.sum(0) @ paths * d_x @ paths.T,
    }
    for name, gradient in jd.analytic_gradient(model, data).items():
        np.testing.assert_allclose(gradient[1:], expected[name], atol=1e-13)


@pytest.mark.parametrize("name", ["case33bw", "tangled", "ieee13"])
def test_autodiff_equals_the_analytic_sensitivities(name, feeder):
    net = feeder(name)
    model, data = perturbed(jd.OptimizedLinDistFlow(net)), jd.scenarios.normal(net, 20, key=KEY)
    scored = np.array([node not in net.sources for node in net.nodes])
    loss = lambda m: ((m(data.p, data.q) - data.vm**2)[:, scored] ** 2).mean()  # noqa: E731
    automatic = eqx.filter_jit(eqx.filter_grad(loss))(model)
    for parameter, analytic in jd.analytic_gradient(model, data).items():
        assert np.abs(analytic).max() > 1e-6
        np.testing.assert_allclose(getattr(automatic, parameter), analytic, rtol=0, atol=1e-10)


@pytest.mark.quick
def test_taps_and_shunts_give_equation_6_of_huang_et_al():
    case = random_case(0)
    net, Y = jd.from_arrays(**case), admittance_matrix(case)
    free = np.setdiff1d(np.arange(14), case["source"])
    Z = np.linalg.inv(Y[np.ix_(free, free)])
    E = -Z @ Y[np.ix_(free, case["source"])] @ (case["source_vm"] * np.exp(1j * case["source_va"]))
    expected = 2 * E[:, None] * Z.conj() / E
    for model in (jd.LinDistFlow(net), jd.GeneralizedLinDistFlow(net)):
        R, X, offset = model.matrices()
        np.testing.assert_allclose((R - 1j * X)[np.ix_(free, free)], expected, atol=1e-12)
        np.testing.assert_allclose(offset[free], abs(E) ** 2, atol=1e-12)


def test_three_phase_blocks_and_delta_loads_are_the_papers(tmp_path):
    r = np.array([[0.35, 0.1, 0.09], [0.1, 0.34, 0.11], [0.09, 0.11, 0.36]])
    x = np.array([[0.7, 0.3, 0.25], [0.3, 0.72, 0.28], [0.25, 0.28, 0.71]])
    lower = lambda m: " | ".join(" ".join(map(str, m[i, : i + 1])) for i in range(3))  # noqa: E731
    (tmp_path / "two.dss").write_text(
        f"New Circuit.two basekv={3**0.5} mvasc3=1e12 mvasc1=1e12\n"
        f"New Line.a bus1=sourcebus bus2=b rmatrix=[{lower(r)}] xmatrix=[{lower(x)}]\n"
        "~ cmatrix=[0|0 0|0 0 0]\n"
        f"New Line.b phases=2 bus1=b.3.1 bus2=c.3.1 r1=0.2 r0=0.2 x1=0.1 x0=0.1 c1=0 c0=0\n"
        f"New Load.y bus1=b kv={3**0.5} kw=30\nNew Load.d bus1=b conn=delta kv={3**0.5} kw=30\n"
        f"New Load.c bus1=c.3 phases=1 kv=1 kw=9\nSet VoltageBases=[{3**0.5}]\nCalcV"
    )
    net = jd.load(tmp_path / "two.dss")
    model = jd.OptimizedLinDistFlow(net)
    turn = 3**0.5 * np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])
    own = 1 - 3 * np.eye(3)
    # (9) and (10) of Taheri et al. are for demand.
    expected = -(own * r + turn * x), -(own * x - turn * r)
    np.testing.assert_allclose(model.blocks()["b.1", "b.2", "b.3"], expected, atol=1e-9)
    np.testing.assert_allclose(model.blocks()["c.1", "c.3"][0], 0.4 * np.eye(2), atol=1e-9)
    # (14) of Cheng et al. spreads a delta load over the phases.
    a = np.exp(1j * np.pi / 6)
    delta = np.array([-0.01 - 0.004j, -0.03, -0.02j])
    wye = np.array([[1 / a, 0, a], [a, 1 / a, 0], [0, a, 1 / a]]) @ delta / 3**0.5
    as_delta, as_wye = np.r_[0, 0, 0, delta, 0], np.r_[wye, 0, 0, 0, 0]
    np.testing.assert_allclose(
        model(as_delta.real, as_delta.imag), model(as_wye.real, as_wye.imag), atol=1e-9
    )
    generalized = jd.GeneralizedLinDistFlow(net)
    np.testing.assert_allclose(generalized(net.p, net.q), model(net.p, net.q), rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["tangled", "features"])
def test_error_is_second_order_in_the_load(name, feeder):
    net = feeder(name)
    if net.is_multiphase:  # LinDistFlow counts every port as constant power
        net = net.add_ports(
            {"a": "g.2", "b": ("shop.1", "shop.2"), "c": "house.2", "d": ("e.1", "e.4")}
        )
        direction = np.r_[np.zeros(len(net.ports) - 4), -0.3, -0.05, -0.01, -0.2]
    else:
        direction = np.asarray(net.p)
    p = np.outer([0.01, 0.1], direction)
    model, exact = jd.LinDistFlow(net), jd.solve(net, p, p / 2)
    small, large = np.abs(model(p, p / 2) - exact.vm**2).max(axis=1)
    assert large / small == pytest.approx(100, rel=0.1)
    p_from, q_from = model.flows(p, p / 2)
    np.testing.assert_allclose(
        [p_from[0], q_from[0]], [exact.p_from[0], exact.q_from[0]], atol=2e-4
    )


def test_refusals_name_the_alternative(feeder):
    with pytest.raises(jd.UnsupportedError, match="loop through branch .*GeneralizedLinDistFlow"):
        jd.LinDistFlow(feeder("case33bw").switch(close=33))
    with pytest.raises(jd.UnsupportedError, match="generator at bus 400.*Use FirstOrderTaylor"):
        jd.OptimizedLinDistFlow(feeder("case4_dist"))
    with pytest.raises(jd.UnsupportedError, match="loop through line"):
        jd.LinDistFlow(feeder("ieee123").switch(close="sw7"))


def test_large_feeders_need_no_dense_matrix():
    net = jd.random_feeder(20_000)
    model = jd.LinDistFlow(net)
    assert max(leaf.size for leaf in jax.tree.leaves(model)) < 10 * 20_000
    assert model.vm(net.p, net.q).min() == pytest.approx(np.sqrt(1 - 0.096), abs=1e-9)
    with pytest.raises(jd.JaxdistError, match="20,000 x 20,000"):
        model.matrices()
