"""Brings the engine from the state that a script ends in to one solved snapshot."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from jaxdist.errors import JaxdistError, UnsupportedError, listing
from jaxdist.io.opendss.catalog import Entry
from jaxdist.io.opendss.script import TOO_MANY_CONTROL_ITERATIONS
from jaxdist.io.opendss.voltage_bases import fill_live_bases, rated_kv

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit
    from dss.IDSS import IDSS

_SNAPSHOT_MODE, _POWER_FLOW_LOADS = 0, 1
_CONTROLS_OFF, _STATIC_CONTROLS = -1, 0


def solve_snapshot(engine: "IDSS", entries: list[Entry]) -> list[str]:
    """Let the controls act once, and leave the circuit solved tightly with them frozen.

    It returns notes for the user.
    """
    circuit, notes = engine.ActiveCircuit, []
    solution = circuit.Solution
    if solution.Mode != _SNAPSHOT_MODE:
        notes.append(
            f"The script ends in {solution.ModeID} mode; this is a snapshot of that state."
        )
        # This brings back the script's own load model, control mode and frequency.
        with keeping_switches(circuit, entries):
            solution.Mode = _SNAPSHOT_MODE
        if solution.ControlMode != _CONTROLS_OFF:
            solution.ControlMode = _STATIC_CONTROLS
    if solution.LoadModel != _POWER_FLOW_LOADS:
        raise UnsupportedError("`Set LoadModel=Admittance` is not supported; use load model 2.")
    engine.Text.Command = "get cktmodel"
    if engine.Text.Result.lower().startswith("pos"):
        raise UnsupportedError("`Set CktModel=Positive` is not supported; use the full circuit.")
    _require_one_frequency(circuit, [entry for entry in entries if entry.kind == "vsource"])
    solution.MaxControlIterations = max(solution.MaxControlIterations, 200)
    engine.Text.Command = "makebuslist"
    if not any(bus.kVBase > 0 for bus in circuit.Buses):
        notes.append(
            "The script sets no voltage bases; they follow from the transformers' ratings."
        )
        engine.Text.Command = f"set voltagebases={rated_kv(circuit)}"
        engine.Text.Command = "calcvoltagebases"
    return notes + _settle(engine, entries)


@contextmanager
def keeping_switches(circuit: "ICircuit", entries: list[Entry]) -> Iterator[None]:
    """A change of mode resets every control, and with it whatever that control switches."""
    switched = [entry for entry in entries if entry.select(circuit).NumControls]
    states = []
    for entry in switched:
        element = entry.select(circuit)
        pins = product(range(1, element.NumTerminals + 1), range(1, element.NumConductors + 1))
        states.append({pin: element.IsOpen(*pin) for pin in pins})
    yield
    for entry, was_open in zip(switched, states, strict=True):
        element = entry.select(circuit)
        for pin, is_open in was_open.items():
            if element.IsOpen(*pin) != is_open:
                (element.Open if is_open else element.Close)(*pin)


def _require_one_frequency(circuit: "ICircuit", sources: list[Entry]) -> None:
    solved_at = circuit.Solution.Frequency
    for source in sources:
        circuit.Vsources.idx = source.number
        if abs((own := circuit.Vsources.Frequency) - solved_at) > 1e-9:
            raise UnsupportedError(
                f"{source.name} runs at {own:g} Hz, but the circuit is solved at {solved_at:g} Hz, "
                f"where that source gives no voltage. Put `Set DefaultBaseFrequency={own:g}` "
                "before `New Circuit`, and give no source or `Set Frequency` another frequency."
            )


def solve_with_damped_inverters(circuit: "ICircuit", entries: list[Entry]) -> None:
    """The engine's voltage control of model 3 can swing for ever. Smaller steps let it settle."""
    circuit.Solution.Solve()
    generators = [entry for entry in entries if entry.kind == "generator"]
    holding = [g for g in generators if g.select(circuit).Properties("model").Val == "3"]
    for factor in (1e-2, 1e-3, 1e-4, 1e-5):
        if circuit.Solution.Converged or not holding:
            return
        for generator in holding:
            generator.select(circuit).Properties("pvfactor").Val = str(factor)
        circuit.Solution.Solve()


def _settle(engine: "IDSS", entries: list[Entry]) -> list[str]:
    """Solve with the controls, freeze them and solve again. It returns notes for the user."""
    from dss import DSSException

    circuit, notes = engine.ActiveCircuit, []
    solution = circuit.Solution
    solution.MaxIterations = 500
    # Controls act only after a converged solve, and rounding can keep the engine from a tight one.
    for tolerance in (1e-10, 1e-7, 1e-4):
        solution.Tolerance = tolerance
        try:
            solve_with_damped_inverters(circuit, entries)
        except DSSException as error:
            if error.args[0] != TOO_MANY_CONTROL_ITERATIONS:
                raise
            notes.append("The controls hunt in OpenDSS; they stay where it gave up.")
            engine.Text.Command = "set controlmode=off"  # a command also lifts the engine's halt
            break
        if solution.Converged:
            break
    else:
        notes.append("OpenDSS reports no convergence, so controls stay as the script left them.")
    solution.ControlMode, solution.Tolerance = _CONTROLS_OFF, 1e-10
    solve_with_damped_inverters(circuit, entries)
    if not all(bus.kVBase > 0 for bus in circuit.Buses):
        fill_live_bases(engine)
    before = circuit.AllBusVmagPu
    solution.Solve()
    drift = np.abs(circuit.AllBusVmagPu - before)
    if not drift.max() < 1e-3:
        unsettled = listing(np.array(circuit.AllNodeNames)[~(drift < 1e-3)])
        raise JaxdistError(
            f"OpenDSS itself does not converge on it, at node {unsettled}. "
            "Check the loads and generators there, and their kV."
        )
    if len(drifting := np.flatnonzero(drift > 1e-7)):
        nodes = listing(np.array(circuit.AllNodeNames)[drifting])
        notes.append(
            f"OpenDSS itself fixes the voltage to ground at {nodes} only to {drift.max():.0e} p.u. "
            "A winding with no ground reference does that."
        )
    return notes
