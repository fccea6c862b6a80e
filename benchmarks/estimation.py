"""Correcting the European low-voltage feeder from readings that the OpenDSS engine makes.

The noise is that of Vanin, Geth and others' ImpedanceEstimationWithCarson: at three deviations,
0.5% on voltages, 1% on p and 2% on q.
"""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import Row, opendss_file, peak_gigabytes

import jaxdist as jd
from jaxdist.applications.estimation.unknowns import find_stretches
from jaxdist.network.network import reconnected, with_constant_power
from jaxdist.network.places import port_ends


class Truth:
    """The feeder in the engine, with its cables' real lengths, and loads of constant power."""

    def __init__(self, master: Path, net: jd.Network, rng: np.random.Generator) -> None:
        from dss import DSS

        self.engine = DSS.NewContext()
        self.engine.AllowChangeDir = False
        self.engine.Text.Command = f'redirect "{master}"'
        in_use = np.isin(np.arange(len(net.nodes)), port_ends(net))
        stretch = find_stretches(net, in_use)
        factors = np.exp(rng.normal(0.15, 0.3, stretch.max() + 2))[stretch]
        lines = self.engine.ActiveCircuit.Lines
        for name, factor in zip(net.lines, factors, strict=True):
            lines.Name = name.removeprefix("line.")
            lines.Length *= factor
        self.engine.Text.Command = "batchedit load..* vminpu=0.5 vmaxpu=1.5"
        self.engine.Text.Command = "set tolerance=1e-8 maxiterations=100"
        names = list(self.engine.ActiveCircuit.AllNodeNames)
        self.nodes = [names.index(net.nodes[node]) for node in port_ends(net)[0]]

    def voltages(self, kw: np.ndarray, kvar: np.ndarray, source_vm: np.ndarray) -> np.ndarray:
        circuit, found = self.engine.ActiveCircuit, []
        for active, reactive, source in zip(kw, kvar, source_vm, strict=True):
            circuit.Vsources.Name = "source"
            circuit.Vsources.pu = source
            for load, p, q in zip(circuit.Loads, active, reactive, strict=True):
                load.kW, load.kvar = p, q
            circuit.Solution.Solve()
            found.append(np.asarray(circuit.AllBusVmagPu)[self.nodes])
        return np.array(found)


def _with_wrong_phases(net: jd.Network, rng: np.random.Generator) -> jd.Network:
    ends = port_ends(net).copy()
    for port in rng.permutation(len(net.ports))[: len(net.ports) // 5]:
        bus, _, phase = net.nodes[ends[0, port]].rpartition(".")
        ends[0, port] = net.nodes.index(f"{bus}.{(int(phase) + rng.integers(2)) % 3 + 1}")
    return reconnected(net, ends)


def _one_seed(master: Path, right: jd.Network, days: int, seed: int) -> Row:
    rng, count = np.random.default_rng(seed), len(right.ports)
    truth, file = Truth(master, right, rng), _with_wrong_phases(right, rng)
    shapes = np.array([np.loadtxt(x) for x in sorted(master.parent.glob("Daily*/*.txt"))])
    shapes = shapes.reshape(len(shapes), 96, 15).mean(axis=2)
    kw = np.concatenate([shapes[rng.permutation(len(shapes))[:count]].T for _ in range(days + 1)])
    kvar = kw * rng.uniform(0.1, 0.45, kw.shape)
    steps, hours = 96 * days, np.arange(96) / 4
    sun = np.maximum(np.sin((hours - 6) * np.pi / 12), 0)[:, None]
    kw[steps:] -= sun * rng.uniform(0, 4, count) * (rng.random(count) < 0.5)
    source = np.r_[1.05 + 0.015 * np.sin(np.arange(steps) * np.pi / 48 + seed), np.full(96, 1.05)]
    vm, (p, q) = truth.voltages(kw, kvar, source), -1e-3 / right.base_mva * np.array([kw, kvar])
    read = [x * rng.normal(1, y / 3, x.shape) for x, y in ((p, 0.01), (q, 0.02), (vm, 0.005))]
    unmetered = np.full((steps, len(right.nodes)), np.nan)
    data = jd.Scenarios(read[0][:steps], read[1][:steps], unmetered, port_vm=read[2][:steps])
    start, found = time.perf_counter(), jd.estimate(file, data)
    seconds = time.perf_counter() - start
    before, after = (
        np.abs(jd.solve(with_constant_power(net), p[steps:], q[steps:]).port_vm - vm[steps:]).mean()
        for net in (file, found.net)
    )
    wrong = (port_ends(found.net) != port_ends(right)).any(axis=0).sum()
    return {"before": float(before), "after": float(after), "wrong": int(wrong), "s": seconds}


def european(days: str, seeds: str) -> Iterator[Row]:
    """The errors are on another day, with up to 4 kW of PV at half of the customers."""
    if master := opendss_file("LVTestCase/Master.dss"):
        right = jd.load(master)
        runs = pd.DataFrame(_one_seed(master, right, int(days), k) for k in range(int(seeds)))
        yield {
            "days": int(days),
            "seeds": len(runs),
            "error in the file": runs["before"].mean(skipna=False),
            "corrected": runs["after"].mean(skipna=False),
            "worst seed": runs["after"].max(skipna=False),
            "wrong phases": int(runs["wrong"].sum()),
            "first_s": runs["s"][0],
            "again_s": runs["s"][1:].median(),
        }


def year_of_readings() -> Iterator[Row]:
    """In local time, with import, export, kvarh, volts and a flag in each row."""
    net, rng = jd.load("case533mt_hi"), np.random.default_rng(0)
    meters = {f"M{k:06d}": bus for k, bus in enumerate(net.nodes[-500:])}
    volts = 1e3 * float(net.base_kv[-1]) / 3**0.5
    rests = [
        f"{kwh:.3f},0.0,{kwh / 3:.3f},{volts * rng.normal(1, 0.01):.1f},A\n"
        for kwh in rng.exponential(0.3, 10_000)
    ]
    times = pd.date_range("2025-01-01", periods=17_520, freq="30min", tz="Europe/London")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "export.csv")
        with open(path, "w") as file:
            file.write("Meter,Timestamp,Import kWh,Export kWh,kvarh,Voltage (V),Quality\n")
            for label in times.strftime("%Y-%m-%d %H:%M"):
                rows = zip(meters, rests[rng.integers(9_500) :], strict=False)
                file.writelines(
                    f"{x},{label},{rest}" for x, rest in list(rows)[rng.random() < 0.01 :]
                )
        warnings.simplefilter("ignore", jd.JaxdistWarning)
        start = time.perf_counter()
        jd.read_measurements(path, net, meters=meters, gaps="interpolate", timezone="Europe/London")
        seconds = time.perf_counter() - start
    job = "Read a year at 30 minutes from 500 meters"
    yield {"job": job, "seconds": seconds, "peak_gb": peak_gigabytes()}
