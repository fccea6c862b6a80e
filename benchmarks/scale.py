"""Large jobs. Each runs in a process of its own, so that its peak memory is its own."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import networks
import numpy as np
from common import Row, compiled, magnitudes, opendss_file, peak_gigabytes, race, random_loads

import jaxdist as jd


def _load_time(net: jd.Network) -> float:
    """Of the same network as a MATPOWER file."""
    data, p, q = net.grid.data, np.asarray(net.p), np.asarray(net.q)
    bus = (f"{i + 1} {1 if i else 3} {-p[i]} {-q[i]} 0 0 1 1 0 11;" for i in range(len(p)))
    ends = zip(
        data.from_node.tolist(), data.to_node.tolist(), net.r.tolist(), net.x.tolist(), strict=True
    )
    branch = (f"{a + 1} {b + 1} {r} {x} 0 0 0 0 0 0 1;" for a, b, r, x in ends)
    lines = [
        "mpc.baseMVA = 1; mpc.gen = [1 0 0 0 0 1 1 1];",
        "mpc.bus = [",
        *bus,
        "];",
        "mpc.branch = [",
        *branch,
        "];",
    ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "feeder.m").write_text("\n".join(lines))
        return race(lambda: jd.load(Path(folder, "feeder.m")), rounds=2)[0]


def growth(shape: str, nodes: str) -> Iterator[Row]:
    if shape == "three-phase":
        start = time.perf_counter()
        net = networks.three_phase(int(nodes) // 3).net
        load_s = time.perf_counter() - start
    else:
        net = jd.random_feeder(int(nodes), reach=1 if shape == "chain" else None)
        load_s = _load_time(net)
    run, compile_s = compiled(magnitudes, net, *random_loads(net, 224)[:2])
    times = {
        "load_ms": 1e3 * load_s,
        "solve_ms": 1e3 * race(run, rounds=3)[0],
        "compile_s": compile_s,
    }
    yield {"shape": shape, "nodes": len(net.nodes), **times, "peak_gb": peak_gigabytes()}


def _job(name: str, start: float, peak: float | None = None) -> Row:
    return {
        "job": name,
        "seconds": time.perf_counter() - start,
        "peak_gb": peak or peak_gigabytes(),
    }


def million() -> Iterator[Row]:
    start, net = time.perf_counter(), jd.load("case141")
    batches = jd.scenarios.stream(jd.scenarios.uniform, net, 10**6, key=jax.random.key(0))
    float(jd.evaluate(jd.LinDistFlow(net), batches).mean)
    yield _job("Draw, solve and evaluate 1,000,000 scenarios of case141", start)


def large_feeder(task: str) -> Iterator[Row]:
    """The task is "solve", or the name of a model to fit."""
    if path := opendss_file("8500-Node/Master.dss"):
        start, net = time.perf_counter(), jd.load(path)
        if task == "solve":
            jax.block_until_ready(jd.solve(net, *random_loads(net, 1000)[:2]))
            yield _job("Load the 8500-node feeder and solve 1,000 scenarios, with flows", start)
            return
        data = jd.scenarios.uniform(net, 200, key=jax.random.key(0))
        result = jax.block_until_ready(jd.fit(getattr(jd, task)(net), data, "lstsq"))
        ending = "converged" if result.converged else "not converged"
        yield _job(
            f"Load the 8500-node feeder, solve 200 scenarios and fit `{task}` ({ending})", start
        )


def command(*arguments: str) -> Iterator[Row]:
    """The best of a few runs of a quick command. YEAR stands for a year's profile."""
    with tempfile.TemporaryDirectory() as folder:
        if "YEAR" in arguments:
            _write_year(jd.load(arguments[1]), Path(folder, "year.csv"))
        words = [word.replace("YEAR", "year.csv") for word in arguments]
        rows: list[Row] = []
        while len(rows) < 3 and sum(row["seconds"] for row in rows) < 12:
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "jaxdist", *words],
                cwd=folder,
                check=True,
                capture_output=True,
                env=os.environ | {"JAXDIST_NO_CACHE": "1"},
            )
            rows.append(_job(f"`jaxdist {' '.join(words)}`", start, peak_gigabytes(children=True)))
    yield min(rows, key=lambda row: row["seconds"])


def _write_year(net: jd.Network, path: Path) -> None:
    """35,040 rows, with kW and kvar for every bus."""
    names = [f"{bus} {unit}" for unit in ("kW", "kvar") for bus in net.nodes]
    own, rng = -1e3 * net.base_mva * np.r_[net.p, net.q], np.random.default_rng(0)
    with open(path, "w") as file:
        print("step", *names, sep=",", file=file)
        for day in range(365):
            rows = np.c_[96 * day + np.arange(96), own * rng.uniform(0, 1.5, (96, len(own)))]
            np.savetxt(file, rows, "%.6g", ",")
