"""Seeded random feeders of the kinds that no public collection has in several sizes."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import matpower_file

import jaxdist as jd

VOLTS = 12_470.0
SOURCE_OHMS = 0.01 + 0.1j


class ThreePhase(NamedTuple):
    """Bus i + 1 hangs from `parent[i]`, and has a load on each phase."""

    net: jd.Network
    parent: np.ndarray
    positive_ohms: complex
    zero_ohms: complex


def balanced(name: str) -> jd.Network:
    """A MATPOWER case, "case33bw, ties closed", or "<number> buses, looped"."""
    if name.endswith(", ties closed"):
        net = jd.load(name.partition(",")[0])
        return net.switch(close=net.open_lines)
    return _looped(int(name.split()[0])) if "looped" in name else jd.load(matpower_file(name))


def _looped(buses: int) -> jd.Network:
    """One tie for every 25 buses."""
    tree, rng, ties = jd.random_feeder(buses, reach=8), np.random.default_rng(0), buses // 25
    start = rng.integers(1, buses, ties)
    end = (start + rng.integers(5, buses // 3, ties)) % buses
    data, impedance = tree.grid.data, np.full(ties, 3 * float(tree.r.mean()))
    ends = np.r_[data.from_node, start], np.r_[data.to_node, end]
    r, x = np.r_[tree.r, impedance], np.r_[tree.x, impedance]
    return jd.from_arrays(*ends, r, x, tree.p, tree.q, buses=range(buses))


def three_phase(buses: int, shape: str = "long") -> ThreePhase:
    """In a "long" one each bus hangs on one of the eight before it, and in a "bushy" one on any.

    In a "deep" one it hangs on the one before with probability 0.7, and else on any.
    """
    rng, child = np.random.default_rng(0), np.arange(1, buses)
    parent = rng.integers(np.maximum(child - 8, 0) * (shape == "long"), child)
    positive, zero = (12 + 16j) / buses, (24 + 44j) / buses
    if shape != "long":
        if shape == "deep":
            parent = np.where(rng.random(buses - 1) < 0.7, child - 1, parent)
        positive = (2.1 + 2.8j) / _deepest_drop(parent)
        zero = 3 * positive

    def ohms(positive: complex, zero: complex) -> str:
        return f"r1={positive.real} x1={positive.imag} r0={zero.real} x0={zero.imag}"

    script = [f"new circuit.random basekv={VOLTS / 1e3} bus1=b0 {ohms(SOURCE_OHMS, SOURCE_OHMS)}"]
    for bus, above in zip(child, parent, strict=True):
        script.append(f"new line.l{bus} bus1=b{above} bus2=b{bus} {ohms(positive, zero)} c1=0 c0=0")
        script += [
            f"new load.d{bus}_{phase} bus1=b{bus}.{phase} phases=1 kv=7.2 pf=0.95 "
            f"kw={rng.uniform(600, 1800) / buses} vminpu=0.5 vmaxpu=1.5"
            for phase in (1, 2, 3)
        ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "random.dss")
        path.write_text("\n".join([*script, f"set voltagebases=[{VOLTS / 1e3}]", "calcv"]))
        return ThreePhase(jd.load(path), parent, positive, zero)


def _deepest_drop(parent: np.ndarray) -> float:
    """With lines of one ohm, and a load of one that is spread evenly."""
    flow, drop = np.full(len(parent) + 1, 1 / len(parent)), np.zeros(len(parent) + 1)
    for line in reversed(range(len(parent))):
        flow[parent[line]] += flow[line + 1]
    for line, above in enumerate(parent):
        drop[line + 1] = drop[above] + flow[line + 1]
    return drop.max()
