"""Dispatch on feeders whose regulators answer it, and with costs that depend on the solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import jaxdist as jd
from tests.engine_controls import Engine
from tests.helpers import KEY


def test_a_batch_holds_the_limits_once_the_regulators_have_answered(feeder):
    net = feeder("ieee13")
    task = jd.sunny_task(net, 24, key=KEY, controls=True, ratings=False)

    def total(scale):
        found = jd.DispatchTask(
            *(scale * task.p, task.q),
            ports=task.ports,
            p_bounds=task.p_bounds.swapaxes(0, 1),
            q_bounds=task.q_bounds.swapaxes(0, 1),
            cost=task.cost,
            ratings=False,
            controls=True,
        ).solve(net)
        return found.cost, found

    compiled = jax.jit(lambda scale: jax.jvp(total, (scale,), (1.0,), has_aux=True))
    cost, slope, found = compiled(1.0)
    exact = jd.solve(net, *task.injections(net, found), controls=True)
    np.testing.assert_allclose(found.exact.vm, exact.vm, atol=1e-8)
    vm = np.asarray(exact.vm)[np.asarray(found.converged), 3:]
    assert len(vm) >= 23 and vm.min() > 0.95 - 1e-6 and vm.max() < 1.05 + 1e-6
    differences = (compiled(1 + 1e-6)[0] - compiled(1 - 1e-6)[0]) / 2e-6
    acted = np.asarray(found.converged & (cost > 1e-6))
    assert acted.sum() > 3 and np.isclose(slope, differences, rtol=1e-2)[acted].mean() > 0.7


def test_a_days_plan_holds_in_opendss(feeders):
    path = feeders / "opendss/13Bus/IEEE13Nodeckt.dss"
    net, sun = jd.load(path), np.array([200, 500, 700, 600, -100])
    table = {"all": [0.5, 0.4, 0.4, 0.5, 0.6], "sourcebus vm": [1, 1.01, 1.02, 1, 0.99]}
    table |= {f"load.675{phase} kW": -sun for phase in "abc"}
    ratios = {"a": 190 / 485, "b": 60 / 68, "c": 212 / 290}
    table |= {f"load.675{phase} kvar": -sun * ratio for phase, ratio in ratios.items()}
    plan = jd.dispatch_profiles(net, jd.read_profiles(pd.DataFrame(table), net), controls=True)
    assert plan.converged.all() and np.abs(plan.kvar).max() > 1 and np.ptp(plan.taps["reg1"]) > 0
    engine, owner = Engine(path, net), [port.rpartition(".")[0] for port in net.ports]
    for step, level in enumerate(table["sourcebus vm"]):
        p, q = (pd.Series(-1e3 * x[step], owner).groupby(level=0).sum() for x in plan.injections)
        engine.run(f"vsource.source.pu={level}", *(f"{x}.kw={p[x]} kvar={q[x]}" for x in p.index))
        engine.run("solve")
        state = engine.read()
        assert state.vm[3:].min() > 0.95 - 1e-5 and state.vm[3:].max() < 1.05 + 1e-5
        assert state.taps == pytest.approx({name: x[step] for name, x in plan.taps.items()})


def test_losses_are_minimized_as_by_scipy(feeder):
    net, ports = feeder("case33bw"), ["18", "25", "33"]
    options = {"p_bounds": (0, 0), "q_bounds": (-0.2, 0.2), "vmin": 0.9, "source_vm": 1.02}
    found = jd.dispatch(net, None, None, ports=ports, cost=lambda p, q, s: s.losses, **options)

    def losses(added):
        q = np.array(net.q)
        q[[17, 24, 32]] += added
        return 1e3 * float(jd.solve(net, None, q, source_vm=1.02).losses)

    peer = minimize(losses, np.zeros(3), method="Nelder-Mead", tol=1e-10, options={"maxfev": 900})
    assert found.converged and found.cost == pytest.approx(found.exact.losses)
    np.testing.assert_allclose(found.q, peer.x, atol=1e-6)


def test_a_model_decides_at_the_given_settings_or_is_refused(feeder):
    net = feeder("ieee13")
    options = {
        "ports": ["load.675a", "load.675c"],
        "p_bounds": (0, 0),
        "q_bounds": (-1, 1),
        "ratings": False,
    }
    options |= {"cost": lambda p, q: jnp.sum(q**2), "vmax": 1.1, "taps": {"reg1": 1.0}}
    found = jd.dispatch(jd.FittedTangent(net, settings=True), None, None, **options)
    assert found.converged and found.q[0] > 0.05 and found.exact.taps["reg1"] == 1
    assert found.exact.vm.min() == pytest.approx(0.95, abs=3e-3)
    with pytest.raises(jd.UnsupportedError, match="LinDistFlow does not take taps"):
        jd.dispatch(jd.LinDistFlow(net), None, None, **options)
