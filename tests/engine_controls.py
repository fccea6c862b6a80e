"""OpenDSS with its controls acting, as the reference for jaxdist's."""

from typing import NamedTuple

import numpy as np
from dss import DSSException

import jaxdist as jd
from tests.helpers import DATA
from tests.references import opendss

BANK = [f"New RegControl.r{k} transformer=r{k} winding=2 ptratio=60 ctprim=300" for k in (1, 2, 3)]


def circuit(tmp_path, *lines, base=DATA / "controls.dss"):
    path = tmp_path / "feeder.dss"
    path.write_text("\n".join([f'Redirect "{base}"', "Set maxcontroliter=2000", *lines]))
    return path, jd.load(path)


class Settled(NamedTuple):
    vm: np.ndarray  # NaN if the controls hunt
    taps: dict
    capacitors: dict


class Engine:
    """A circuit whose controls start from the state of `net` at every call, unless told not to."""

    def __init__(self, path, net):
        self.engine, self.net = opendss(path), net
        self.circuit = self.engine.ActiveCircuit
        self.loads = {load.Name: (load.kW, load.kvar) for load in self.circuit.Loads}
        self.windings = {c.Transformer: c.TapWinding for c in self.circuit.RegControls}
        self.own_taps, self.own_states = self._taps(), self._states()
        self.run("set controlmode=static maxcontroliter=1000")

    def run(self, *commands):
        for command in commands:
            self.engine.Text.Command = command

    def _taps(self):
        taps, device = {}, self.circuit.Transformers
        for name, winding in self.windings.items():
            device.Name = name
            device.Wdg = winding
            taps[name] = device.Tap
        return taps

    def _states(self):
        return {bank.Name: bank.States.tolist() for bank in self.circuit.Capacitors}

    def reset(self):
        device, now = self.circuit.Transformers, self._states()
        for name, tap in self.own_taps.items():
            device.Name = name
            device.Wdg = self.windings[name]
            device.Tap = tap
        for name, states in self.own_states.items():
            if now[name] != states:
                self.run(f"edit capacitor.{name} states={states}")
                self.run(f"{'close' if any(states) else 'open'} capacitor.{name} 1")

    def settle(self, factor=1.0, reset=True):
        """`factor` scales all loads, or maps their names to factors."""
        if reset:
            self.reset()
        for load in self.circuit.Loads:
            by = factor[load.Name] if isinstance(factor, dict) else factor
            kw, kvar = self.loads[load.Name]
            load.kW = by * kw
            load.kvar = by * kvar
        try:
            self.circuit.Solution.Solve()
        except DSSException:
            return self.read()._replace(vm=np.full(len(self.net.nodes), np.nan))
        return self.read()

    def read(self):
        volts = dict(zip(self.circuit.AllNodeNames, self.circuit.AllBusVmag, strict=True))
        vm = np.array([volts[node] for node in self.net.nodes]) / (1e3 * np.array(self.net.base_kv))
        steps = {
            f"{name}#{step + 1}" if step else name: state
            for name, states in self._states().items()
            for step, state in enumerate(states)
        }
        return Settled(vm, self._taps(), steps)


def scaled_loads(net, factors):
    """p and q with the loads times each factor, and the generation as it is."""
    is_load = np.array([port.startswith("load.") for port in net.ports])
    scale = np.where(is_load, np.asarray(factors, float)[:, None], 1)
    return scale * np.asarray(net.p), scale * np.asarray(net.q)


def agreement(solution, references, tolerance=1e-6):
    """For each scenario, whether the taps, the capacitors and the voltages are the engine's.

    It also counts if the controls hunt in both.
    """
    ours = {
        key: {n: np.asarray(v) for n, v in getattr(solution, key).items()}
        for key in Settled._fields[1:]
    }
    hunts = np.array([np.isnan(reference.vm[0]) for reference in references])
    return (hunts & np.asarray(solution.hunting)) | np.array(
        [
            all(
                abs(ours[key][name][row] - value) < 1e-9
                for key in ours
                for name, value in getattr(reference, key).items()
            )
            and np.abs(np.asarray(solution.vm)[row] - reference.vm).max() < tolerance
            for row, reference in enumerate(references)
        ]
    )
