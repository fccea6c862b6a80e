import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdist as jd
from tests.helpers import KEY
from tests.references import admittance_matrix, random_case

AT_A_POINT = (jd.GeneralizedLinDistFlow, jd.FixedPointLinearization, jd.FirstOrderTaylor)


def measure(net, p, q):
    solution = jd.solve(net, p, q)
    return jd.Measurement(p, q, solution.vm, solution.va)


@pytest.mark.parametrize("name", ["tangled", "looped", "features", "features, meshed"])
def test_models_are_exact_at_their_operating_point(name, feeder):
    net = feeder("features").switch(close="tie") if "meshed" in name else feeder(name)
    p, q = 0.7 * net.p, 0.9 * net.q
    exact = jd.solve(net, p, q)
    models = [kind(net, p, q) for kind in AT_A_POINT]
    models += [jd.OnlineLinDistFlow(net).update(measure(net, p, q))] if net.is_radial else []
    for model in models:
        np.testing.assert_allclose(model(p, q), exact.vm**2, rtol=0, atol=1e-7)
        if hasattr(model, "flows"):
            np.testing.assert_allclose(model.flows(p, q), [exact.p_from, exact.q_from], atol=1e-6)


@pytest.mark.parametrize("name", ["case69", "ieee13"])
def test_generalized_at_zero_injection_is_lindistflow(name, feeder):
    net = feeder(name)
    for ours, theirs in zip(
        *(k(net).matrices() for k in (jd.GeneralizedLinDistFlow, jd.LinDistFlow)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_generalized_is_never_worse_than_fixed_point(seed):
    net = jd.random_feeder(25, seed=seed)
    data = jd.scenarios.uniform(net, 100, key=KEY, low=-2, high=2)
    kinds = jd.GeneralizedLinDistFlow, jd.FixedPointLinearization
    generalized, fixed = (abs(kind(net)(data.p, data.q) - data.vm**2) for kind in kinds)
    assert (generalized <= fixed + 1e-12).all() and generalized.mean() < fixed.mean()


@pytest.mark.quick
def test_meshed_models_are_their_formulas():
    case = random_case(0, loops=2)
    net, Y, source = jd.from_arrays(**case), admittance_matrix(case), case["source"]
    free = np.setdiff1d(np.arange(14), source)
    Z = np.linalg.inv(Y[np.ix_(free, free)])
    E = -Z @ Y[np.ix_(free, source)] @ (case["source_vm"] * np.exp(1j * case["source_va"]))
    at, s = measure(net, net.p / 2, net.q / 2), (case["p"] + 1j * case["q"])[free]
    fixed = abs(E + Z @ (s / at.voltage[free]).conj()) ** 2
    generalized = at.vm[free] ** 2 + 2 * (E * (Z.conj() @ (s / 2 / E))).real
    for kind, expected in (
        (jd.FixedPointLinearization, fixed),
        (jd.GeneralizedLinDistFlow, generalized),
    ):
        np.testing.assert_allclose(kind(net, at.p, at.q)(net.p, net.q)[free], expected, atol=1e-10)


def test_decoupled_model_solves_its_linear_system(feeder):
    case = random_case(0, loops=2) | {"source_va": np.zeros(2)}
    Y = admittance_matrix(case)
    series = admittance_matrix(case | {"shunt": np.zeros(14), "charging": 0})
    system = np.block([[Y.real, -series.imag], [-Y.imag, -Y.real]])
    right, known = np.r_[case["p"], case["q"]], np.r_[case["source"], 14 + case["source"]]
    system[known], right[known] = np.eye(28)[known], np.r_[case["source_vm"], 0, 0]
    vm = jd.DecoupledLinearPowerFlow(jd.from_arrays(**case)).vm(case["p"], case["q"])
    np.testing.assert_allclose(vm, np.linalg.solve(system, right)[:14], atol=1e-10)
    with pytest.raises(jd.UnsupportedError, match="multiphase"):
        jd.DecoupledLinearPowerFlow(feeder("ieee13"))


def test_taylor_is_the_tangent_with_held_voltages(feeder):
    net = feeder("case14")
    p = net.p * np.array([[1.001], [1.01]])
    errors = jd.FirstOrderTaylor(net, net.p, net.q)(p, net.q) - jd.solve(net, p).vm ** 2
    assert abs(errors[1]).max() / abs(errors[0]).max() == pytest.approx(100, rel=0.05)
    with pytest.raises(jd.JaxdistError, match="no solution at the operating point"):
        jd.FirstOrderTaylor(net, 50 * net.p)


@pytest.mark.parametrize("name", ["ieee13", "ieee37"])
def test_models_with_losses_help_on_multiphase_feeders(name, feeder):
    net = feeder(name)
    data = jd.scenarios.uniform(net, 200, key=KEY)
    online = jd.OnlineLinDistFlow(net).update(measure(net, 0.75 * net.p, 0.75 * net.q))
    lossless, lossy, tracked = (
        jd.evaluate(m, data).mean for m in (jd.LinDistFlow(net), jd.LossyDistFlow(net), online)
    )
    assert lossy < lossless < 0.01 and tracked < lossless / 2
    half = jd.LossyDistFlow(net, alpha=0.5)
    np.testing.assert_allclose(half(data.p, data.q), jd.LinDistFlow(net)(data.p, data.q), atol=1e-9)


def test_online_coefficients_equal_autodiff_of_the_branch_equations(tmp_path):
    (tmp_path / "line.dss").write_text(
        "New Circuit.one basekv=12.47\n"
        "New Line.a bus1=sourcebus bus2=b r1=0.4 x1=0.8 r0=1 x0=2.5 c1=0 c0=0 length=3\n"
        "New Load.wye bus1=b.2 phases=1 kv=7.2 kw=700\nNew Load.closed bus1=b conn=delta kw=900\n"
        "New Load.open bus1=b.1.2.3 phases=2 conn=delta kw=500\nSet VoltageBases=[12.47]\nCalcV"
    )
    net = jd.load(tmp_path / "line.dss")
    exact, z = jd.solve(net), net.r[0] + 1j * net.x[0]
    sending = (exact.vm * jnp.exp(1j * exact.va))[:3]

    def branch(P, Q):
        current = ((P + 1j * Q) / sending).conj()
        loss = current.conj() * (z @ current)
        return {"M": abs(sending - z @ current) ** 2, "G": loss.real, "H": loss.imag}

    slopes = jax.jacfwd(branch, (0, 1))(exact.p_from, exact.q_from)
    ours = jd.OnlineLinDistFlow(net).update(measure(net, net.p, net.q)).coefficients()
    for letter, by_flow in slopes.items():
        for part, expected in zip("pq", by_flow, strict=True):
            np.testing.assert_allclose(ours[f"{letter}_{part}"][3:], expected, atol=1e-10)


@pytest.mark.parametrize("pooled", [False, True])
def test_parameterized_model_freezes_and_gives_intervals(pooled, feeder):
    net = feeder("case33bw")
    plain = jd.ParameterizedLinearPowerFlow(net, pooled=pooled)
    np.testing.assert_allclose(plain(net.p, net.q), jd.LinDistFlow(net)(net.p, net.q), atol=1e-14)
    data = jd.scenarios.uniform(net, 260, key=KEY)
    result, test = jd.fit(plain, data[:60]), data[60:]
    assert result.history[-1] < result.history[0]
    assert jd.evaluate(result.model, test).mean < jd.evaluate(plain, test).mean / 3
    low, high = result.model.interval(test.p, test.q, 0.95)
    assert ((low <= test.vm) & (test.vm <= high)).mean() > 0.9 and (high - low).mean() < 0.004
    frozen = result.model.freeze(test.p[0], test.q[0])
    np.testing.assert_allclose(
        frozen(test.p[0], test.q[0]), result.model(test.p, test.q)[0], atol=1e-12
    )


def test_parameterized_model_on_three_phases(feeder):
    net = feeder("ieee13")
    model = jd.fit(jd.ParameterizedLinearPowerFlow(net), jd.scenarios.high_load(net, 20)).model
    high = jd.scenarios.high_load(net)
    assert jd.evaluate(model, high).mean < jd.evaluate(jd.LinDistFlow(net), high).mean / 20


@pytest.mark.parametrize(
    "kind",
    [
        *AT_A_POINT,
        jd.LinDistFlow,
        jd.OptimizedLinDistFlow,
        jd.LossyDistFlow,
        jd.DecoupledLinearPowerFlow,
        jd.ParameterizedLinearPowerFlow,
        jd.OnlineLinDistFlow,
    ],
)
def test_every_model_passes_through_jit_vmap_and_grad(kind, feeder):
    net = feeder("tangled")
    p = net.p * np.array([[0.5], [0.5001], [0.4999]])

    @eqx.filter_jit
    def run(model):
        return jax.vmap(jax.value_and_grad(lambda p: model.vm(p, net.q).sum()))(p)

    values, gradients = run(kind(net))
    assert gradients[0] @ net.p == pytest.approx(float(values[1] - values[2]) / 2e-4, rel=1e-5)
