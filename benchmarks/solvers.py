"""The exact solvers, beside their peers."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import peers
from common import Row, compiled, magnitudes, matpower_file, opendss_file, race, random_loads

import jaxdist as jd

BALANCED = ("case33bw", "case141", "case533mt_hi", "case1197")
MULTIPHASE = {
    "IEEE 13": "13Bus/IEEE13Nodeckt.dss",
    "IEEE 123": "123Bus/IEEE123Master.dss",
    "8500-node": "8500-Node/Master.dss",
}


def _row(
    feeder: str, peer: str, count: int, ours: Any, theirs: Any, compile_s: float, rounds: int
) -> Row:
    exact, other = np.asarray(ours()), theirs()
    own_s, peer_s = race(ours, theirs, rounds=rounds)
    return {
        "feeder": feeder,
        "peer": peer,
        "scenarios": count,
        "peer_ms": 1e3 * peer_s,
        "jaxdist_ms": 1e3 * own_s,
        "speedup": peer_s / own_s,
        "compile_s": compile_s,
        "difference": float(np.nanmax(np.abs(exact - other))),
        "failed": int(np.isnan(exact).any(axis=-1).sum()),
    }


def _fastest_method(net: jd.Network, p: Any, q: Any) -> Any:
    runs = [peers.power_grid_model(net, p, q, m) for m in ("newton_raphson", "iterative_current")]
    return runs[int(np.argmin(race(*runs, rounds=2)))]


def balanced() -> Iterator[Row]:
    for name in BALANCED:
        net = jd.load(matpower_file(name))
        p, q, _ = random_loads(net, 10_000)
        ours, compile_s = compiled(magnitudes, net, p, q)
        yield _row(name, "power-grid-model", 10_000, ours, _fastest_method(net, p, q), compile_s, 7)


def pandapower() -> Iterator[Row]:
    from pandapower.networks import case33bw

    net = jd.load(case33bw())
    p, q, factors = random_loads(net, 200)
    ours, compile_s = compiled(magnitudes, net, p, q)
    yield _row(
        "case33bw",
        "pandapower",
        200,
        ours,
        peers.pandapower_loop(case33bw(), factors),
        compile_s,
        3,
    )


def multiphase() -> Iterator[Row]:
    for name, relative in MULTIPHASE.items():
        if path := opendss_file(relative):
            net = jd.load(path)
            p, q, factors = random_loads(net, 1000)
            ours, compile_s = compiled(
                lambda n, p, q: jd.solve(n, p, q, tolerance=peers.TOLERANCE).vm, net, p, q
            )
            theirs = peers.opendss_loop(path, net, factors)
            yield _row(
                name, "OpenDSS", 1000, ours, theirs, compile_s, 2 if len(net.nodes) > 1000 else 9
            )


def single() -> Iterator[Row]:
    for name in BALANCED[::2]:
        net = jd.load(name)
        ours, compile_s = compiled(magnitudes, net, net.p, net.q)
        yield _row(
            name, "power-grid-model", 1, ours, _fastest_method(net, net.p, net.q), compile_s, 300
        )


def transformations() -> Iterator[Row]:
    def total(net: jd.Network, p: Any, q: Any) -> Any:
        return jax.numpy.nansum(magnitudes(net, p, q) ** 2)

    for name, count in (*((name, 10_000) for name in BALANCED[:3]), ("ieee123", 1000)):
        net = jd.load(name)
        p, q, _ = random_loads(net, count)
        runs = [
            compiled(magnitudes, net, p, q)[0],
            compiled(jax.vmap(magnitudes, (None, 0, 0)), net, p, q)[0],
            compiled(jax.value_and_grad(total, (1, 2)), net, p, q)[0],
            compiled(magnitudes, net, *random_loads(net, count + 7)[:2])[0],
        ]
        solve_s, *others = race(*runs, rounds=9)
        ratios = dict(
            zip(("vmap", "gradient", "odd_batch"), np.divide(others, solve_s).tolist(), strict=True)
        )
        yield {"feeder": name, "scenarios": count, "solve_ms": 1e3 * solve_s, **ratios}
