"""Run every benchmark, and write docs/benchmarks.md and its plot.

    python benchmarks/run.py [--resume FILE]

It needs the extras `benchmarks` and `torch`, and takes about an hour. Set JAXDIST_FEEDERS to
include the OpenDSS feeders. With --resume, each finished benchmark is kept in a JSON file and not
run again.
"""

import argparse
import importlib
import json
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from common import Row
from conclusions import conclusions

import jaxdist as jd

DOCS = Path(__file__).parents[1] / "docs"
PACKAGES = (
    "jax",
    "numpy",
    "scipy",
    "power-grid-model",
    "pandapower",
    "dss-python",
    "lightsim2grid",
    "tensorpowerflow",
    "torch",
)
PEERS = ["solvers.balanced", "solvers.three_phase", "solvers.multiphase"]
FITTED = ["case33bw", "case69", "case141", "ieee13", "ieee34", "ieee123"]
DISPATCHED = ["case33bw", "case141", "ieee123"]
REGULATED = ["ieee13", "ieee34", "ieee123"]
SHAPES, GROWING = ("bushy", "chain", "three-phase"), (1000, 5000, 10_000, 50_000, 100_000)
COMMANDS = [
    "--help",
    "compare case533mt_hi",
    "topologies case33bw",
    "solve case533mt_hi --profiles YEAR --out voltages.csv",
]
FIRST_JOBS = [
    "fit case33bw",
    "fit case69",
    "fit 13Bus/IEEE13Nodeckt.dss",
    "fit ieee123",
    "fit ieee123 --model FittedTangent",
    "compare case33bw",
    "dispatch case33bw --profiles day.csv",
    "capacity ieee123",
    "README",
]
# Title, whether to call use_all_cores, and the benchmarks.
SECTIONS = [
    ("Solving, with `jd.use_all_cores()`", True, PEERS),
    ("Solving, with no setting", False, [*PEERS, "solvers.single"]),
    ("Other peers, with `jd.use_all_cores()`", True, ["solvers.other_peers", "solvers.pandapower"]),
    ("Controls acting, with `jd.use_all_cores()`", True, ["solvers.controls"]),
    ("Single steps on IEEE 123", False, ["pipelines.single_steps"]),
    ("256 environments on IEEE 123", False, ["pipelines.environments"]),
    ("A loss and its gradient on 256 scenarios of IEEE 123", False, ["pipelines.pytorch"]),
    ("Dispatch", True, [f"decisions.speed {feeder}" for feeder in DISPATCHED]),
    (
        "Dispatch with the controls acting",
        False,
        [f"decisions.with_controls {x}" for x in REGULATED],
    ),
    ("Transformations, as multiples of the batched solve", False, ["solvers.transformations"]),
    ("The same with `jd.use_all_cores()`", True, ["solvers.transformations"]),
    (
        "Mean errors of models fitted on 200 scenarios, in 1e-5 p.u.",
        False,
        [f"accuracy.errors {feeder}" for feeder in (*FITTED, "case33bw-meshed")],
    ),
    (
        "Mean errors with the controls acting, in 1e-5 p.u.",
        False,
        [f"accuracy.regulated {x}" for x in REGULATED],
    ),
    (
        "Errors of dv/dp and dv/dq after a fit on uniform scenarios, in percent",
        False,
        [f"accuracy.slopes {feeder}" for feeder in FITTED],
    ),
    (
        "Models trained on their decisions",
        True,
        [f"decisions.training {feeder}" for feeder in DISPATCHED],
    ),
    ("Correcting a feeder from its meters", False, [f"estimation.european {x} 20" for x in (7, 4)]),
    ("First answers", False, [f"first_answers.job {job}" for job in FIRST_JOBS]),
    (
        "New batch sizes of `solve`, outside `jit`",
        False,
        [f"first_answers.batch_sizes {feeder}" for feeder in ("case33bw", "ieee123")],
    ),
    ("Fitting 200 scenarios", False, ["fitting.least_squares"]),
    (
        "Growth, for 224 scenarios",
        False,
        [f"scale.growth {shape} {nodes}" for shape in SHAPES for nodes in GROWING],
    ),
    (
        "Whole jobs, compilation included",
        False,
        [
            "scale.million",
            "decisions.schedule",
            "estimation.year_of_readings",
            "scale.large_feeder solve",
            "scale.large_feeder FittedTangent",
            "scale.large_feeder OptimizedLinDistFlow",
            *(f"scale.command {c}" for c in COMMANDS),
        ],
    ),
]


def measure(all_cores: bool, benchmark: str) -> list[Row]:
    print(benchmark, file=sys.stderr)
    arguments = [sys.executable, __file__, "--worker", str(int(all_cores)), *benchmark.split()]
    return json.loads(subprocess.run(arguments, check=True, stdout=subprocess.PIPE).stdout)


def worker(all_cores: str, name: str, *arguments: str) -> None:
    jax.config.update("jax_enable_x64", True)
    if all_cores == "1":
        jd.use_all_cores()
    module, function = name.split(".")
    print(json.dumps(list(getattr(importlib.import_module(module), function)(*arguments))))


def cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if isinstance(value, int) or value >= 100 else f"{value:.3g}"


def table(rows: list[Row]) -> str:
    lines = [[key.replace("_", " ") for key in rows[0]], ["---"] * len(rows[0])]
    lines += [list(map(cell, row.values())) for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0].partition(": ")[2] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores; JAX device: {jax.devices()[0].device_kind}"


def plot(both: list[Row], plain: list[Row]) -> None:
    from matplotlib.figure import Figure

    pairs = list(zip(both, plain, strict=False))
    figure = Figure(figsize=(9, 6), layout="constrained")
    axes = figure.subplots()
    for side, label in enumerate(("with use_all_cores()", "with no setting")):
        places = [index + 0.4 * side - 0.2 for index in range(len(pairs))]
        axes.bar_label(
            axes.barh(places, [p[side]["speedup"] for p in pairs], 0.4, label=label),
            fmt="%.1f",
            padding=2,
        )
    axes.set_yticks(range(len(pairs)), [f"{p[0]['feeder']} against {p[0]['peer']}" for p in pairs])
    axes.invert_yaxis()
    axes.set_xlabel("times faster")
    axes.legend()
    figure.savefig(DOCS / "benchmarks.png", dpi=110)


def main(resume: Path | None) -> None:
    finished = json.loads(resume.read_text()) if resume and resume.exists() else {}
    results: dict[str, list[Row]] = {}
    for title, cores, benchmarks in SECTIONS:
        for benchmark in benchmarks:
            key = benchmark + " on all cores" * cores
            if key not in finished:
                finished[key] = measure(cores, benchmark)
            if resume:
                resume.write_text(json.dumps(finished, indent=1))
            results.setdefault(title, []).extend(finished[key])
    plot(*list(results.values())[:2])
    versions = ", ".join(f"{package} {version(package)}" for package in PACKAGES)
    parts = [
        "# Benchmarks",
        conclusions(finished),
        "Written by `python benchmarks/run.py`. [Performance](performance.md) gives the method.",
        f"{hardware()}. Python {platform.python_version()}, {versions}.",
        "![Speed against the peers](benchmarks.png)",
        *(f"## {title}\n\n{table(rows)}" for title, rows in results.items() if rows),
    ]
    (DOCS / "benchmarks.md").write_text("\n\n".join(parts) + "\n", "utf-8")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(*sys.argv[2:])
    else:
        parser = argparse.ArgumentParser(usage=__doc__)
        parser.add_argument("--resume", type=Path)
        main(parser.parse_args().resume)
