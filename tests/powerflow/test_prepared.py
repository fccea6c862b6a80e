"""`prepare` against `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdist as jd
from tests.helpers import compilations, run_python


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    for name in ("vm", "va", "p_from", "q_to", "losses", "loading", "port_vm", "converged"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), atol=2e-8)
    np.testing.assert_equal(*jax.tree.map(float, jax.tree.map(np.sum, (one.taps, other.taps))))


@pytest.mark.parametrize("name", ["case33bw", "case33bw, meshed", "case9", "ieee13"])
def test_a_start_saves_steps_and_changes_no_result(feeder, name):
    net = feeder(name)
    prepared, scale = jd.prepare(net), np.array([[1.0], [1.1], [np.nan]])
    p, q = scale * np.asarray(net.p), np.nan_to_num(scale) * net.q
    with pytest.warns(jd.JaxdistWarning, match="NaN"):
        cold = jd.solve(net, p, q)
    p[2] = 0.5 * net.p
    warm = prepared(p, q, start=cold.fill_failed())
    assert_same(warm, cold := jd.solve(net, p, q))
    assert (warm.iterations[:2] == 1).all() and warm.iterations[2] == cold.iterations[2] > 1


def test_steps_with_new_settings_match_solve_and_compile_once(feeder):
    net, rng = feeder("ieee13"), np.random.default_rng(0)
    prepared = jd.prepare(net, ["reg1", "reg3"], net.capacitors, source_vm=True)

    def given():
        taps = {"reg1": rng.uniform(0.95, 1.05), "reg3": rng.uniform(0.95, 1.05)}
        return {"taps": taps, "capacitors": {"cap2": rng.integers(2)}, "source_vm": 1.01}

    last = prepared(**given(), start=prepared(**given()))
    with compilations() as seen:
        steps = [(x := given(), last := prepared(**x, start=last)) for _ in range(3)]
    assert seen == []
    for settings, found in steps:
        assert_same(found, jd.solve(net, **settings))


def test_gradients_through_a_scan_are_those_of_solve(feeder):
    net, taps = feeder("ieee13"), jnp.array([1.0, 1.03, 0.98])
    scales = jnp.array([0.5, 1.0, 0.8])[:, None]

    def stepped(p, taps, prepared):
        def step(last, now):
            found = prepared(now[0], net.q, {"reg2": now[1]}, start=last)
            return found, found.losses + found.vm.mean()

        return jax.lax.scan(step, prepared(), (p, taps))[1].sum()

    def whole(p, taps):
        found = jd.solve(net, p, net.q, {"reg2": taps})
        return (found.losses + found.vm.mean(axis=1)).sum()

    ours = jax.jit(jax.grad(stepped, (0, 1)))(scales * net.p, taps, jd.prepare(net, "reg2"))
    for one, other in zip(
        ours, jax.jit(jax.grad(whole, (0, 1)))(scales * net.p, taps), strict=True
    ):
        assert np.abs(other).min() > 0  # a failed scenario has a gradient of 0
        np.testing.assert_allclose(one, other, atol=1e-7)


def test_controls_act_from_the_given_taps_and_not_from_the_start(feeder):
    net = feeder("ieee13")
    prepared = jd.prepare(net, controls=True)
    light = prepared(0.2 * net.p, 0.2 * net.q)
    assert light.taps["reg1"] < net.taps["reg1"]
    assert_same(prepared(0.9 * net.p, start=light), jd.solve(net, 0.9 * net.p, controls=True))


@pytest.mark.quick
def test_mistakes_are_named(feeder):
    prepared = jd.prepare(feeder("ieee13"), ["reg1"])
    for given, words in [
        ({"taps": {"reg2": 1.0}}, "reg2 was not prepared"),
        ({"capacitors": {"cap1": 1}}, "cap1 was not prepared"),
        ({"taps": {"reg1": 5}}, "give it per unit"),
        ({"source_vm": 1.0}, "source_vm=True"),
        ({"p": np.zeros(3)}, "ports"),
        ({"start": np.ones(3)}, "must be a Solution"),
    ]:
        with pytest.raises(jd.JaxdistError, match=words):
            prepared(**given)


def test_float32_keeps_its_factors_in_float64(feeder):
    code = """
        import jax, jaxdist as jd
        net = jd.load("ieee13")
        lowest = lambda tap, solver: solver(taps={"reg3": tap}).vm.min()
        print(*jax.jit(jax.value_and_grad(lowest))(1.02, jd.prepare(net, ["reg3"])))
    """
    value, slope = map(float, run_python(code, JAX_ENABLE_X64="0").split())
    taps = {"reg3": np.array([1.02, 1.0199, 1.0201])}
    exact = np.asarray(jd.solve(feeder("ieee13"), taps=taps).vm).min(axis=1)
    np.testing.assert_allclose([value, slope], [exact[0], (exact[2] - exact[1]) / 2e-4], 1e-4)
