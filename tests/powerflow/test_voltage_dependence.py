"""Loads that follow the voltage, and reactive limits."""

import jax
import numpy as np
import pytest

import jaxdist as jd
from tests.references import dense_power_flow, opendss, opendss_voltages, random_case

SHARES = np.random.default_rng(0).uniform(0, 0.5, (2, 14, 2))


def zip_network(loops):
    case = random_case(0, loops=loops)
    return case, jd.from_arrays(**case, constant_impedance=SHARES[0], constant_current=SHARES[1])


def limited_network():
    limits = {5: (-0.01, 0.01), 7: (-9, 9), 8: (-0.02, 0.02)}
    case = random_case(0, loops=2)
    return case, jd.from_arrays(**case, held_vm={5: 1.08, 7: 1.01, 8: 0.93}, held_q=limits)


@pytest.mark.parametrize("loops", [0, 2])
def test_zip_loads_draw_what_their_voltage_gives(loops):
    case, net = zip_network(loops)
    solution = jd.solve(net)
    vm = np.asarray(solution.vm)[:, None]
    of_p, of_q = (SHARES[0] * vm**2 + SHARES[1] * vm + 1 - SHARES.sum(axis=0)).T
    voltage = dense_power_flow(case | {"p": case["p"] * of_p, "q": case["q"] * of_q})[0]
    np.testing.assert_allclose(solution.vm * np.exp(1j * solution.va), voltage, atol=1e-9)
    models = [jd.FixedPointLinearization(net, net.p, net.q)]
    if not loops:
        point = jd.Measurement(net.p, net.q, solution.vm, solution.va)
        models.append(jd.OnlineLinDistFlow(net).update(point))
    for model in models:
        np.testing.assert_allclose(model.vm(net.p, net.q), solution.vm, atol=1e-9)


def test_generators_at_a_limit_let_their_voltage_go():
    case, net = limited_network()
    case["q"][[5, 8]] += 0.01, -0.02
    np.testing.assert_allclose(
        jd.solve(net).vm, jd.solve(jd.from_arrays(**case, held_vm={7: 1.01})).vm, atol=1e-9
    )


@pytest.mark.parametrize("build", [lambda: zip_network(0), lambda: zip_network(2), limited_network])
def test_their_derivatives_and_tangents_match_finite_differences(build):
    net = build()[1]
    step = np.random.default_rng(1).normal(size=(2, 14))
    p, q = (
        own + np.outer([1e-5, -1e-5], change)
        for own, change in zip((net.p, net.q), step, strict=True)
    )
    expected = -np.diff(jd.solve(net, p, q, tolerance=1e-13).vm ** 2, axis=0)[0] / 2e-5
    gradient = jax.jit(jax.grad(lambda p, q: (jd.solve(net, p, q).vm ** 2).sum(), (0, 1)))(
        net.p, net.q
    )
    assert np.vdot(gradient, step) == pytest.approx(expected.sum(), rel=1e-6)
    np.testing.assert_allclose(
        -np.diff(jd.FittedTangent(net)(p, q), axis=0)[0] / 2e-5, expected, atol=1e-7
    )


def feeder_with_loads(path, model):
    lines = ["new circuit.c basekv=12.47 bus1=b0 mvasc3=1e5 mvasc1=1e5"]
    for bus in range(1, 5):
        lines.append(f"new line.l{bus} bus1=b{bus - 1} bus2=b{bus} r1=1 x1=1 r0=3 x0=3 c1=0 c0=0")
        lines += [
            f"new load.d{bus}{k} bus1=b{bus}.{k} phases=1 kv=7.2 kw={100 + 20 * k} pf=0.95 {model}"
            for k in (1, 2, 3)
        ]
    path.write_text("\n".join([*lines, "set voltagebases=[12.47]", "calcv"]))
    return path


def test_loads_with_only_some_terms_match_opendss_in_and_outside_their_band(tmp_path):
    models = ["vminpu=0.5 vmaxpu=1.02", "vminpu=0.9 vlowpu=0.9", "model=5", "model=3"]
    paths = [feeder_with_loads(tmp_path / f"{k}.dss", model) for k, model in enumerate(models)]
    nets, factors = list(map(jd.load, paths)), np.array([[-3.0], [1], [5]])
    assert len({net.grid.load_terms for net in nets}) == 3 and not any(nets[0].grid.load_terms)

    def magnitudes(net):
        return jd.solve(net, factors * net.p, factors * net.q).vm

    for path, net, in_a_stack in zip(
        paths, nets, jax.vmap(magnitudes)(jd.stack(nets)), strict=True
    ):
        theirs = np.abs([opendss_voltages(opendss(path), net, factor) for factor in factors[:, 0]])
        assert theirs.min() < 0.9 and theirs.max() > 1.02
        np.testing.assert_allclose([magnitudes(net), in_a_stack], [theirs] * 2, atol=1e-7)
