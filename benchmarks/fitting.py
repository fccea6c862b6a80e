"""Least squares, beside SciPy's TNC on NumPy with the analytic gradient."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from common import Row, compiled, race
from scipy.optimize import minimize

import jaxdist as jd

_GIVE_UP_S = 20


class _Done(Exception):
    pass


def numpy_tnc(model: Any, data: jd.Scenarios, target: float) -> tuple[float, bool]:
    """Seconds until the loss is at most `target`, and whether it got there. Both are scaled."""
    tree = model.physical.buses.tree
    order, parent = np.asarray(tree.order), np.asarray(tree.parent)
    paths = np.eye(len(order))
    for position in range(1, len(order)):
        paths[order[position]] += paths[order[parent[position]]]
    kept = model.net.labels.scored
    paths = paths[np.ix_(kept, kept)]
    p, q, v = (np.asarray(x)[:, kept] for x in (data.p, data.q, data.vm**2))
    start = np.array([getattr(model, n)[kept] for n in ("d_r", "d_x", "gamma", "rho", "varrho")])
    sizes = [
        abs(start[0]).mean(),
        abs(start[1]).mean(),
        (1 - v).std(),
        abs(p).mean(),
        abs(q).mean(),
    ]
    scale, deadline, losses = np.array(sizes)[:, None], time.perf_counter() + _GIVE_UP_S, []

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        d_r, d_x, gamma, rho, varrho = start + scale * z.reshape(start.shape)
        P, Q = (p + rho) @ paths, (q + varrho) @ paths
        error = 1 + 2 * (P * d_r + Q * d_x) @ paths.T + gamma - v
        losses.append((error**2).mean())
        if losses[-1] <= target or time.perf_counter() > deadline:
            raise _Done
        error *= 2 / error.size
        by_flow = 2 * error @ paths
        biases = paths @ (by_flow.sum(0) * d_r), paths @ (by_flow.sum(0) * d_x)
        gradient = np.array([(by_flow * P).sum(0), (by_flow * Q).sum(0), error.sum(0), *biases])
        return losses[-1] / losses[0], (scale * gradient).ravel() / losses[0]

    with contextlib.suppress(_Done):
        minimize(
            loss, np.zeros(start.size), jac=True, method="TNC", tol=0, options={"maxfun": 10**8}
        )
    return time.perf_counter() - deadline + _GIVE_UP_S, bool(losses[-1] <= target)


def least_squares() -> Iterator[Row]:
    for name in ("case141", "case533mt_hi"):
        net = jd.load(name)
        model = jd.OptimizedLinDistFlow(net)
        data = jd.scenarios.uniform(net, 200, key=jax.random.key(0))
        ours, compile_s = compiled(lambda m, d: jd.fit(m, d, "lstsq"), model, data)
        (own_s,), loss = race(ours), float(ours().history[-1])
        peer_s, reached = numpy_tnc(model, data, 1.01 * loss)
        yield {
            "feeder": name,
            "lstsq_ms": 1e3 * own_s,
            "compile_s": compile_s,
            "numpy_tnc_ms": 1e3 * peer_s,
            "tnc_got_there": reached,
            "speedup": peer_s / own_s,
            "loss_over_our_tnc": loss / float(jd.fit(model, data).history[-1]),
        }
