"""Buses joined by switches with no impedance are one bus."""

import jax
import numpy as np
import pytest

import jaxdist as jd
from tests.references import coupled_case, dense_power_flow


@pytest.mark.parametrize("seed", range(4))
def test_coupled_buses_match_a_dense_solver_with_tiny_switches(seed):
    case = coupled_case(seed)
    net = jd.from_arrays(**case)
    voltage, at_from, at_to = dense_power_flow(
        case | {"x": np.where(case["r"] == 0, 1e-8, case["x"])}
    )
    solution = jd.solve(net)
    assert net.is_radial
    np.testing.assert_allclose(solution.vm * np.exp(1j * solution.va), voltage, atol=1e-6)
    np.testing.assert_allclose(solution.p_from + 1j * solution.q_from, at_from, atol=2e-6)
    np.testing.assert_allclose(solution.p_to + 1j * solution.q_to, at_to, atol=2e-6)


def test_radial_models_give_the_switches_their_flows(feeder):
    net = feeder("coupled")
    exact = jd.solve(net)
    online = jd.OnlineLinDistFlow(net).update(jd.Measurement(net.p, net.q, exact.vm, exact.va))
    np.testing.assert_allclose(online.flows(net.p, net.q), [exact.p_from, exact.q_from], atol=1e-8)
    p, q = 0.01 * net.p, 0.01 * net.q
    for kind in (jd.OptimizedLinDistFlow, jd.LossyDistFlow):
        np.testing.assert_allclose(kind(net).flows(p, q)[0], jd.solve(net, p, q).p_from, atol=1e-4)


def test_a_ring_of_switches_is_one_bus():
    net = jd.from_arrays([0, 1, 2, 3], [1, 2, 3, 1], [0.02, 0, 0, 0], 0, [0, -0.1, -0.2, -0.3])
    solution = jd.solve(net)
    assert net.is_radial and solution.vm[3] == pytest.approx(0.5 + np.sqrt(0.25 - 0.02 * 0.6))
    balance = np.bincount([0, 1, 2, 3], solution.p_from) + np.bincount([1, 2, 3, 1], solution.p_to)
    np.testing.assert_allclose(balance[1:], net.p[1:], atol=1e-12)


def test_a_switch_that_gains_an_impedance_is_never_ignored(feeder):
    net, case = feeder("coupled"), coupled_case(0)
    changed = net.replace(r=net.r + 0.01)
    assert not changed.is_radial
    voltage = dense_power_flow(case | {"r": case["r"] + 0.01})[0]
    np.testing.assert_allclose(jd.solve(changed).vm, abs(voltage), atol=1e-8)
    traced = jax.jit(lambda r: jd.solve(net.replace(r=r)).converged)
    assert traced(1.1 * net.r) and not traced(net.r + 0.01)
