"""Dispatch beside SLSQP, and models trained on their decisions."""

import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from common import Row, peak_gigabytes, seconds

import jaxdist as jd

_REFERENCE_SCENARIOS = 64  # SLSQP solves each on its own, so its time is in proportion


def _task(net: jd.Network, seed: int) -> jd.DispatchTask:
    return jd.sunny_task(net, 256, key=jax.random.key(seed), ratings=False)


def speed(name: str) -> Iterator[Row]:
    sys.path.append(str(Path(__file__).parents[1]))
    from tests.slsqp import slsqp

    net = jd.load(name)
    task = _task(net, 0)
    first_s = seconds(lambda: task.solve(net))
    own_s = min(seconds(lambda: task.solve(net)) for _ in range(2))
    found, reference, results = task.solve(net), slsqp(net, task), []
    reference(0)
    peer_s = seconds(lambda: results.extend(map(reference, range(_REFERENCE_SCENARIOS))))
    peer_s *= len(task) / _REFERENCE_SCENARIOS
    differences = [
        np.abs(expected - np.array([found.p[row], found.q[row]])).max()
        for row, (expected, succeeded) in enumerate(results)
        if succeeded
    ]
    yield {
        "feeder": name,
        "SLSQP_ms": 1e3 * peer_s,
        "jaxdist_ms": 1e3 * own_s,
        "speedup": peer_s / own_s,
        "compile_s": first_s - own_s,
        "difference_over_rating": float(np.max(differences) / task.inverter_rating.max()),
        "infeasible": int(found.infeasible.sum()),
    }


def training(name: str) -> Iterator[Row]:
    net = jd.load(name)
    plain, test = jd.FittedTangent(net), _task(net, 1)
    fitted, optimum = jd.fit_decisions(plain, _task(net, 0)), test.solve(net)
    on_random = jd.fit(plain, jd.scenarios.uniform(net, 256, key=jax.random.key(2))).model
    models = {
        "LinDistFlow": jd.LinDistFlow(net),
        "FittedTangent, on uniform loads": on_random,
        "at the optimal set-points": fitted.start,
        "after 100 gradient steps": fitted.model,
    }
    for title, model in models.items():
        score = jd.evaluate_decisions(model, test, optimum)
        yield {
            "feeder": name,
            "model": title,
            "extra_cost": f"{score.extra_cost:+.2%}",
            "worst_violation": f"{score.worst_violation:.1e}",
        }


def with_controls(feeder: str) -> Iterator[Row]:
    """Voltage limits alone: the load of some scenarios overloads a transformer by itself."""
    net = jd.load(feeder)
    task = jd.sunny_task(net, 64, key=jax.random.key(0), controls=True, ratings=False)
    first = seconds(lambda: task.solve(net))
    again, found = seconds(lambda: task.solve(net)), task.solve(net)
    yield {
        "feeder": feeder,
        "scenarios": len(task),
        "hold the limits": int((np.asarray(found.voltage_violation) < 1e-6).sum()),
        "first_s": first,
        "again_s": again,
    }


def schedule() -> Iterator[Row]:
    """From the model to the matrices that HiGHS gets."""
    import cvxpy as cp

    net = jd.load("ieee123")
    model, load = jd.FittedTangent(net, settings=True), np.linspace(0.3, 1, 96)[:, None]

    def build() -> None:
        taps = {x: 1 + cp.Variable(96, integer=True) / 160 for x in net.taps if net.is_regulated(x)}
        states = {name: cp.Variable(96, boolean=True) for name in net.capacitors}
        p = load * np.asarray(net.p) + cp.Variable((96, len(net.ports)), bounds=[0, 0.01])
        form = jd.to_cvxpy(
            model, p, load * net.q, vmin=0.95, vmax=1.05, taps=taps, capacitors=states
        )
        cp.Problem(cp.Minimize(cp.sum(form.losses)), form.constraints).get_problem_data(cp.HIGHS)

    job = "Build 96 steps of IEEE 123 in cvxpy, with integer taps and capacitors"
    yield {"job": job, "seconds": seconds(build), "peak_gb": peak_gigabytes()}
