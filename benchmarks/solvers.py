"""The exact solvers, beside their peers."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import jax
import networks
import numpy as np
import peers
from common import Row, compiled, magnitudes, opendss_file, race, random_loads

import jaxdist as jd

BALANCED = ("case33bw", "case141", "case533mt_hi", "case1197")
LOOPED = ("case33bw, ties closed", "120 buses, looped", "300 buses, looped")
METHODS = ("newton_raphson", "iterative_current")
MULTIPHASE = {
    "IEEE 13": "13Bus/IEEE13Nodeckt.dss",
    "IEEE 123": "123Bus/IEEE123Master.dss",
    "8500-node": "8500-Node/Master.dss",
}


def _row(
    feeder: str, peer: str, count: int, ours: Any, theirs: Any, compile_s: float, rounds: int
) -> Row:
    exact, other = np.asarray(ours()), theirs()
    solved = ~np.isnan(exact).any(axis=-1)  # where only the peer fails, the difference is NaN
    own_s, peer_s = race(ours, theirs, rounds=rounds)
    return {
        "feeder": feeder,
        "peer": peer,
        "scenarios": count,
        "peer_ms": 1e3 * peer_s,
        "jaxdist_ms": 1e3 * own_s,
        "speedup": peer_s / own_s,
        "compile_s": compile_s,
        "difference": float(np.abs(exact - other)[solved].max()),
        "failed": int((~solved).sum()),
    }


def _fastest(peer: Any, modes: Sequence[str], feeder: Any, p: Any, q: Any) -> peers.Run:
    """The peer in the mode that is quickest on the first thousand scenarios, and solves most."""
    few = (p[:1000], q[:1000]) if p.ndim > 1 else (p, q)
    trials = [peer(feeder, *few, mode) for mode in modes]
    failures = [np.isnan(trial()).sum() for trial in trials]
    return peer(feeder, p, q, min(zip(failures, race(*trials, rounds=3), modes, strict=True))[2])


def _fastest_method(net: jd.Network, p: Any, q: Any) -> peers.Run:
    return _fastest(peers.power_grid_model, METHODS, net, p, q)


def balanced() -> Iterator[Row]:
    for name in BALANCED + LOOPED:
        net = networks.balanced(name)
        p, q, _ = random_loads(net, 10_000)
        ours, compile_s = compiled(magnitudes, net, p, q)
        yield _row(name, "power-grid-model", 10_000, ours, _fastest_method(net, p, q), compile_s, 7)


def three_phase() -> Iterator[Row]:
    for buses, shape in product((50, 400), ("deep", "bushy")):
        feeder, name = networks.three_phase(buses, shape), f"{buses} buses, three-phase, {shape}"
        p, q, _ = random_loads(feeder.net, 10_000)
        ours, compile_s = compiled(_to_the_peers_tolerance, feeder.net, p, q)
        theirs = _fastest(peers.power_grid_model_asymmetric, METHODS, feeder, p, q)
        yield _row(name, "power-grid-model", 10_000, ours, theirs, compile_s, 3)


def _to_the_peers_tolerance(net: jd.Network, p: Any, q: Any) -> Any:
    return jd.solve(net, p, q, tolerance=peers.TOLERANCE).vm


def _total(net: jd.Network, p: Any, q: Any) -> Any:
    vm = magnitudes(net, p, q)
    return jax.numpy.nansum(vm), vm


def other_peers() -> Iterator[Row]:
    for name in ("case33bw", LOOPED[0], LOOPED[1], "case118"):
        net = networks.balanced(name)
        p, q, _ = random_loads(net, 10_000)
        ours, compile_s = compiled(magnitudes, net, p, q)
        runs = {"lightsim2grid": _fastest(peers.lightsim, peers.LIGHTSIM_MODES, net, p, q)}
        if name != "case118":
            runs["tensorpowerflow"] = peers.tensor_power_flow(net, p, q)
            runs["dense Z-bus"] = peers.dense_impedance(net, p, q)
        for peer, theirs in runs.items():
            yield _row(name, peer, 10_000, ours, theirs, compile_s, 3)
        if name in ("case33bw", LOOPED[0]):
            both, compile_s = compiled(jax.grad(_total, (1, 2), has_aux=True), net, p, q)
            theirs = peers.lightsim(net, p, q, "Newton", adjoint=True)
            yield _row(
                name, "lightsim2grid, with gradients", 10_000,
                lambda both=both: jax.block_until_ready(both())[1], theirs, compile_s, 3,
            )  # fmt: skip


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
            ours, compile_s = compiled(_to_the_peers_tolerance, net, p, q)
            theirs = peers.opendss_loop(path, net, factors)
            yield _row(
                name, "OpenDSS", 1000, ours, theirs, compile_s, 2 if len(net.nodes) > 1000 else 9
            )


def controls() -> Iterator[Row]:
    def settled(net: jd.Network, p: Any, q: Any) -> Any:
        return jd.solve(net, p, q, controls=True, tolerance=peers.TOLERANCE).vm

    for name in ("IEEE 13", "IEEE 123"):
        if path := opendss_file(MULTIPHASE[name]):
            net, rng = jd.load(path), np.random.default_rng(0)
            loads, load_of_port = net.labels.loads
            factors = rng.uniform(0.1, 1.3, (1000, 1)) * rng.uniform(0.8, 1.2, (1000, len(loads)))
            p, q = (jax.device_put(factors[:, load_of_port] * x) for x in (net.p, net.q))
            ours, compile_s = compiled(settled, net, p, q)
            theirs = peers.opendss_loop(path, net, factors, controls=True)
            row = _row(name, "OpenDSS", 1000, ours, theirs, compile_s, 3)
            same = np.abs(np.asarray(ours()) - theirs()).max(axis=1) < 1e-6
            del row["difference"]
            yield row | {"within_1e-6": f"{same.mean():.1%}"}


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

    def at_resistance(net: jd.Network, r: Any) -> Any:
        return jd.solve(net.replace(r=r)).vm

    def at_source(net: jd.Network, p: Any, q: Any, source_vm: Any) -> Any:
        return jd.solve(net, p, q, source_vm=source_vm).vm

    nets = {name: networks.balanced(name) for name in (*BALANCED[:3], LOOPED[1], "case118")}
    nets |= {"50 buses, three-phase": networks.three_phase(50, "deep").net}
    nets |= {"ieee123": jd.load("ieee123")}
    for name, net in nets.items():
        count = 1000 if name == "ieee123" else 10_000
        p, q, factors = random_loads(net, count)
        runs = {
            "solve": compiled(magnitudes, net, p, q),
            "vmap": compiled(jax.vmap(magnitudes, (None, 0, 0)), net, p, q),
            "gradient": compiled(jax.value_and_grad(total, (1, 2)), net, p, q),
            "odd_batch": compiled(magnitudes, net, *random_loads(net, count + 7)[:2]),
            "source_vm": compiled(
                at_source, net, p, q, net.source_vm[0] + (factors[:, 0] - 0.75) / 75
            ),
        }
        if jax.device_count() > 1:
            runs["not_sharded"] = compiled(magnitudes, net, p, q, shard=False)
        assert not np.isnan(np.asarray(runs["solve"][0]())).any()
        if name in BALANCED:
            r = (0.5 + factors[:, :1] / 2) * np.asarray(net.r)
            runs["vmap_over_r"] = compiled(jax.vmap(at_resistance, (None, 0)), net, r)
        times = dict(zip(runs, race(*(run for run, _ in runs.values()), rounds=5), strict=True))
        solve_s = times.pop("solve")
        ratios = {"vmap_over_r": ""} | {key: seconds / solve_s for key, seconds in times.items()}
        yield {"feeder": name, "scenarios": count, "solve_ms": 1e3 * solve_s, **ratios}
