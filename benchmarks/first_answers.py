"""Whole processes, from the keystroke to the answer, beside the NumPy script."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import Row, opendss_file, random_loads, seconds

import jaxdist as jd

HERE = Path(__file__).parent
_ROUNDS = 3
_FURTHER_SIZES = (1, 2, 7, 24, 48, 96, 150, 365, 500, 777, 1000, 1440)


def _process(arguments: list[str], folder: str, cache: str) -> float:
    settings = {"XDG_CACHE_HOME": cache, "JAXDIST_NO_CACHE": "", "JAX_COMPILATION_CACHE_DIR": ""}
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        check=True,
        capture_output=True,
        env=os.environ | settings,
    )
    return time.perf_counter() - start


def _write_inputs(folder: Path) -> None:
    """case33bw for the script, a sunny day on it, and the README's example."""
    net = jd.load("case33bw")
    tree, lead = net.grid.topology.tree, np.asarray(net.grid.topology.lead)[1:]
    nodes = np.asarray(tree.order)[1:]
    columns = np.asarray(tree.parent)[1:] - 1, net.r[lead], net.x[lead], net.p[nodes], net.q[nodes]
    np.savetxt(folder / "feeder.csv", np.transpose(columns), delimiter=",")
    hours = np.arange(24)
    sun = np.maximum(np.sin((hours - 6) / 12 * np.pi), 0)
    rows = zip(
        hours, 0.35 + 0.15 * np.sin(hours / 4), 50 - 2500 * sun, 50 - 2000 * sun, strict=True
    )
    lines = [
        "time,all,18 kW,33 kW",
        *("{:02}:00,{:.3f},{:.0f},{:.0f}".format(*row) for row in rows),
    ]
    (folder / "day.csv").write_text("\n".join(lines))
    readme = (HERE.parent / "README.md").read_text("utf-8")
    (folder / "example.py").write_text(re.findall(r"```python\n(.*?)```", readme, re.S)[0], "utf-8")


def job(*words: str) -> Iterator[Row]:
    """A command of jaxdist, or README for its example. A `.dss` file is an external feeder."""
    name, paths = (
        f"`jaxdist {' '.join(words)}`",
        [opendss_file(w) if ".dss" in w else w for w in words],
    )
    if None in paths:
        return
    arguments = ["-m", "jaxdist", *map(str, paths)]
    if words == ("README",):
        name, arguments = "The README's Python example", ["example.py"]
    with tempfile.TemporaryDirectory() as folder:
        _write_inputs(Path(folder))
        script = [str(HERE / "numpy_fit.py"), "feeder.csv"]
        rounds = [
            [_process(each, folder, f"{folder}/{cache}") for each in (script, arguments, arguments)]
            for cache in range(_ROUNDS)
        ]
    script_s, first_s, second_s = np.min(rounds, axis=0).tolist()
    yield {
        "job": name,
        "script_s": script_s,
        "first_s": first_s,
        "second_s": second_s,
        "first_over_script": first_s / script_s,
        "second_over_script": second_s / script_s,
    }


def batch_sizes(feeder: str) -> Iterator[Row]:
    net = jd.load(feeder)
    p, q = map(np.asarray, random_loads(net, max(_FURTHER_SIZES))[:2])
    first, *further = (
        seconds(lambda n=n: jd.solve(net, p[:n], q[:n])) for n in (200, *_FURTHER_SIZES)
    )
    yield {
        "feeder": feeder,
        "first_call_s": first,
        "twelve_further_sizes_s": sum(further),
        "over_the_first": sum(further) / first,
    }
