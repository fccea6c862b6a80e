"""ZIP loads and reactive limits on balanced networks."""

import jax
import numpy as np
import pytest

import jaxdist as jd
from tests.references import dense_power_flow, random_case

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
