import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdist as jd

KINDS = ["tangled", "case14", "ieee13"]


def objective(net):
    """A scalar that depends on every output, of relative changes in every input."""

    def value(change):
        p, q, r, x, source = change
        changed = net.replace(
            r=net.r * (1 + r), x=net.x * (1 + x), source_vm=net.source_vm * (1 + 0.1 * source)
        )
        scale = jnp.array([[0.6], [0.9]])
        s = jd.solve(changed, scale * net.p * (1 + p), scale * net.q * (1 + q), tolerance=1e-13)
        flows = s.p_from**2 + s.q_from + s.p_to * s.q_to + s.current**2
        return (s.vm**3).sum() + jnp.sin(s.va).sum() + s.losses.sum() + flows.sum()

    origin = tuple(jnp.zeros_like(a) for a in (net.p, net.q, net.r, net.x, net.source_vm))
    return value, origin


def direction(origin, index):
    rng = np.random.default_rng(index)
    return tuple(rng.random(a.shape) * (index in (i, 5)) for i, a in enumerate(origin))


def central_difference(function, along, step=1e-4):
    ahead, behind = (function(tuple(s * d for d in along)) for s in (step, -step))
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), ahead, behind)


def dot(first, second):
    return sum(np.vdot(a, b) for a, b in zip(first, second, strict=True))


@pytest.mark.parametrize("name", [*KINDS, "case33bw", "ieee123"])
def test_gradients_match_finite_differences(name, feeder):
    value, origin = objective(feeder(name))
    both = jax.jit(jax.value_and_grad(value))
    for index in range(5):
        # Changing r or x moves the rounding in the admittance matrix, so they need a longer step.
        along, step = direction(origin, index), 1e-2 if index in (2, 3) else 1e-3
        expected = central_difference(lambda at: both(at)[0], along, step)
        assert dot(both(origin)[1], along) == pytest.approx(float(expected), rel=2e-4, abs=1e-5)


@pytest.mark.parametrize("name", KINDS)
def test_second_derivatives_match_finite_differences(name, feeder):
    value, origin = objective(feeder(name))
    along = direction(origin, 5)
    forward = jax.jit(lambda at: jax.jvp(jax.value_and_grad(value), (at,), (along,)))
    (_, gradient), (slope, curvature) = forward(origin)
    assert slope == pytest.approx(dot(gradient, along), rel=1e-7)
    expected = central_difference(lambda at: forward(at)[0][1], along, 1e-3)
    assert dot(curvature, along) == pytest.approx(dot(expected, along), rel=1e-3)


@pytest.mark.quick
def test_reverse_over_reverse_equals_forward_over_reverse():
    net = jd.random_feeder(6)

    def losses(p):
        return jd.solve(net, p).losses

    hessian = jax.jit(jax.hessian(losses))(net.p)
    np.testing.assert_allclose(jax.jit(jax.jacrev(jax.grad(losses)))(net.p), hessian, atol=1e-12)
    assert np.linalg.eigvalsh(hessian[1:, 1:]).min() > 0


@pytest.mark.parametrize("name", KINDS)
def test_a_failed_scenario_spoils_no_other(name, feeder):
    net = feeder(name)
    if net.is_multiphase:  # its loads turn into impedances and never collapse
        net = net.add_port("sink", "675.1", p=-0.2)

    @jax.jit
    def run(r, p):
        def loss(r, p):
            s = jd.solve(net.replace(r=r), p)
            return jnp.where(s.converged, ((s.vm - 1) ** 2).sum(-1) + s.losses, 0).sum(), s

        return jax.grad(loss, (0, 1), has_aux=True)(r, p)

    factors = np.array([[1.0], [300.0], [0.5], [np.nan]])
    (by_r, by_p), mixed = run(net.r, factors * net.p)
    (twice_r, twice_p), good = run(net.r, factors[[0, 0, 2, 2]] * net.p)
    assert mixed.converged.tolist() == [True, False, True, False]
    assert np.isnan(mixed.vm[1::2]).all() and np.isnan(mixed.p_from[1::2]).all()
    np.testing.assert_array_equal(mixed.vm[::2], good.vm[::2])
    np.testing.assert_allclose(by_p[::2], twice_p[::2], rtol=1e-12)
    np.testing.assert_array_equal(by_p[1::2], 0)
    np.testing.assert_allclose(2 * by_r, twice_r, rtol=1e-7, atol=1e-7)


def test_a_network_and_its_taps_can_be_differentiated(feeder):
    net = feeder("case33bw")
    gradient = eqx.filter_grad(lambda net: jd.solve(net).losses)(net)
    assert (gradient.r[:32] > 0).all() and (gradient.r[32:] == 0).all()
    regulated = feeder("ieee13")
    slope = jax.jit(
        jax.value_and_grad(lambda t: jd.solve(regulated.with_taps({"reg1": t})).vm.sum())
    )
    assert slope(1.03)[1] == pytest.approx(
        float(slope(1.0301)[0] - slope(1.0299)[0]) / 2e-4, rel=1e-4
    )
