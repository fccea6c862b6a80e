"""The power of devices over time, from the engine itself.

The devices move to one ideal source at their rated voltage, and all else is disabled. The engine
then steps through a year in seconds, with all its own rules, and its monitors record the result.
Monitors keep seven digits.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxdist.io.opendss.catalog import Entry, Properties

if TYPE_CHECKING:
    from dss.IDSS import IDSS

_BUS = "jaxdist_bench"
# Models that differ from constant power only by their voltage law, which the network holds.
_VOLTAGE_LAWS = {"load": "2 3 4 5 8", "generator": "2 3 7", "pvsystem": "2", "storage": "2"}
_POWER, _STATE_VARIABLES = 1, 3  # the modes of a monitor


class Metered(NamedTuple):
    """One device to record.

    Attributes:
        per_kilo: Whether it is set to 1 kW and 1 kvar first, to stand for others of any size.
        with_panel: Whether it is a PV system whose panel is recorded too.
    """

    entry: Entry
    own: Properties
    per_kilo: bool
    with_panel: bool


class Record(NamedTuple):
    """Generation is positive. The first value is the snapshot's, and the steps follow."""

    kva: Complex[np.ndarray, " 1+steps"]
    panel_kw: Float[np.ndarray, " 1+steps"] | None = None
    efficiency: Float[np.ndarray, " 1+steps"] | None = None


def record(engine: "IDSS", enabled: list[Entry], devices: list[Metered], run: str) -> list[Record]:
    """Each device's power under `run`, the options of a `Solve`. It takes the circuit apart."""
    circuit, kept = engine.ActiveCircuit, {device.entry for device in devices}
    for entry in enabled:
        if entry not in kept:
            entry.select(circuit).Enabled = False
    commands = [f"new vsource.{_BUS} bus1={_BUS}.1 phases=1 basekv=1 z1=[1e-11 0] z0=[1e-11 0]"]
    for number, (entry, own, per_kilo, with_panel) in enumerate(devices):
        bus, element = _BUS, entry.name
        if entry.repeated:  # a monitor could not find it by name
            bus, element = f"{_BUS}{number}", f"reactor.{_BUS}{number}"
            commands.append(f"new {element} phases=1 bus1={_BUS}.1 bus2={bus}.1 r=1e-7 x=0")
        settings = f"phases=1 conn=wye bus1={bus}.1.0 kv=1 vminpu=0.5 vmaxpu=2"
        settings += " model=1" * (own.text("model") in _VOLTAGE_LAWS[entry.kind].split())
        entry.edit(engine, settings + " kw=1 kvar=1" * per_kilo)
        commands += [
            f'new monitor.{_BUS}{number}_{mode} element="{element}" mode={mode} ppolar=no'
            for mode in (_POWER, _STATE_VARIABLES)[: 1 + with_panel]
        ]
    for command in (*commands, "makebuslist", "calcvoltagebases", "solve", "sample"):
        engine.Text.Command = command
    snapshot = _read_monitors(engine, devices)
    engine.Text.Command = f"solve {run} controlmode=off"
    return [
        Record(*map(np.concatenate, zip(first, later, strict=True)))
        for first, later in zip(snapshot, _read_monitors(engine, devices), strict=True)
    ]


def _read_monitors(engine: "IDSS", devices: list[Metered]) -> list[list[np.ndarray]]:
    monitors, found = engine.ActiveCircuit.Monitors, []
    monitors.SaveAll()
    for number, device in enumerate(devices):
        monitors.Name = f"{_BUS}{number}_{_POWER}"
        kw, kvar = monitors.AsMatrix()[:, 2:4].T.astype(float)
        found.append([-kw - 1j * kvar])
        if device.with_panel:
            monitors.Name = f"{_BUS}{number}_{_STATE_VARIABLES}"
            by_name = dict(zip(monitors.Header, monitors.AsMatrix()[:, 2:].T, strict=True))
            found[-1] += [by_name[name].astype(float) for name in ("PanelkW", "Efficiency")]
    return found
