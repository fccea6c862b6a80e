"""The daily and yearly shapes of an OpenDSS circuit, as profiles.

The engine computes every power; see `metering.py`. Devices that behave alike share one record.
Some steps are then compared with the engine's solution of the whole circuit.
"""

import dataclasses
import warnings
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxdist import limits
from jaxdist.errors import JaxdistError, JaxdistWarning, UnsupportedError, listing, unknown
from jaxdist.io.files import PathLike, naming
from jaxdist.io.opendss.catalog import Entry, Properties, properties, sets_power_factor
from jaxdist.io.opendss.cross_check import differences_over_time
from jaxdist.io.opendss.inverter_controls import available_kw, requested_kvar
from jaxdist.io.opendss.metering import Metered, Record, record
from jaxdist.io.opendss.ports import KINDS, refuse_grid_forming
from jaxdist.io.opendss.ratings import seasonal_elements, seasons_at
from jaxdist.io.opendss.reader import SUFFIXES, Settled, settled
from jaxdist.io.opendss.script import running
from jaxdist.io.tables.profiles import Profiles
from jaxdist.network.network import Network
from jaxdist.network.unfollowed import unfollowed_schedules, warn_of_frozen_controls

if TYPE_CHECKING:
    from dss.IDSS import IDSS

# Properties that leave a device's power at rated voltage alone, and those that only scale it.
_PLACEMENT = {"bus1", "phases", "conn", "kv", "vminpu", "vmaxpu", "like", "class", "numcust"}
_SIZE = {"kw", "kvar", "pf", "kva", "mva", "xfkva", "allocationfactor", "kwh", "maxkvar", "minkvar"}


class _Shape(NamedTuple):
    interval: float  # in hours; 0 if the points are uneven
    duration: float
    is_actual: bool  # kW and kvar, and not multipliers


class _ShapedDevice(NamedTuple):
    entry: Entry
    own: Properties
    shapes: list[_Shape]  # of its power, and of its temperature
    keeps_power_factor: bool
    ports: list[int]

    @property
    def is_scaled(self) -> bool:
        """Whether its kW and kvar are each its own times a factor."""
        scales = self.entry.kind in ("load", "generator") and not self.own.flag("usefuel")
        return scales and not any(shape.is_actual for shape in self.shapes)

    @property
    def behaviour(self) -> tuple[object, ...]:
        left_out = _PLACEMENT | _SIZE if self.is_scaled else _PLACEMENT
        texts = (item for item in self.own.texts.items() if item[0] not in left_out)
        return self.entry.kind, self.is_scaled or self.keeps_power_factor, *texts


def read_load_shapes(
    path: PathLike,
    net: Network,
    mode: Literal["daily", "yearly"] = "daily",
    *,
    minutes: float | None = None,
    steps: int | None = None,
) -> Profiles:
    """Read the powers that OpenDSS gives a feeder's devices in its daily or yearly mode.

    Loads, generators, PV systems and storage have the engine's own powers. A device with no shape
    that the mode leaves alone keeps the network's values. If a step differs from the engine's
    solution of the whole circuit, a warning names the device. Another names each control that
    would act over time and cannot, such as a `StorageController`.

    Args:
        path: The `.dss` file that `net` was loaded from.
        net: The network.
        mode: Which shapes to use. A load or PV system with no yearly shape follows its daily one.
        minutes: The time between steps. By default it is the shortest interval of any shape.
        steps: The number of steps, of which the first ends after `minutes`. By default they last
            as long as the longest shape.

    Returns:
        The profiles, for `solve_profiles`. Under an `InvControl`, a PV system's p is the power that
        it has available, and their `frozen` has what it gives if that control does not act.

    Raises:
        UnsupportedError: A source follows a shape, a load follows a `CVRCurve`, or an inverter is
            grid-forming.
    """
    if mode not in ("daily", "yearly"):
        raise unknown("mode", mode, ["daily", "yearly"])
    if not (minutes is None or minutes > 0) or not (steps is None or steps >= 1):
        raise JaxdistError("minutes and steps must be positive.")
    if Path(path).suffix.lower() not in SUFFIXES:
        raise JaxdistError(f"Load shapes are read from a feeder's .dss file, and {path} is none.")
    with naming(path):
        with running(Path(path)) as (engine, _):
            state = _started(engine)
            enabled = state.enabled
            refuse_grid_forming(engine.ActiveCircuit, enabled, idle_too=True)
            devices = _devices(engine, enabled, net, mode)
            if not (shapes := {shape for device in devices for shape in device.shapes}):
                other = "daily" if mode == "yearly" else "yearly"
                found = any(d.shapes for d in _devices(engine, enabled, net, other))
                hint = f" It has {other} ones." if found else ""
                raise JaxdistError(f"no load or generator has a {mode} shape.{hint}")
            shortest = min((shape.interval for shape in shapes if shape.interval), default=1)
            step = minutes / 60 if minutes else shortest
            count = steps or max(round(max(shape.duration for shape in shapes) / step), 1)
            hours = step * np.arange(1, count + 1)
            doubts = _changing_ratings(engine, state, hours)
            run = f"mode={mode} stepsize={3600 * step!r}s"
            columns = _recorded(engine, enabled, net, devices, f"{run} number={count}", count)
        times = _clock_times(hours)
        with running(Path(path)) as (engine, _):
            state = _started(engine)
            driven = {d.entry: d.ports for d in devices if d.entry in columns.driven}
            difference = differences_over_time(
                engine, state.enabled, state.cut_off, run, columns.profiles(times).frozen, driven
            )
    doubts += unfollowed_schedules(net, {f"{device.entry.name} p" for device in devices})
    for doubt in filter(None, [*doubts, difference]):
        warnings.warn(f"{path}: {doubt}", JaxdistWarning, stacklevel=2)
    return dataclasses.replace(columns.profiles(times), warned_of=warn_of_frozen_controls(net))


def _changing_ratings(engine: "IDSS", state: Settled, hours: np.ndarray) -> list[str]:
    season, *later = seasons_at(engine, [state.hour, *hours]) or [0]
    other = [hour for hour, found in zip(hours, later, strict=False) if found != season]
    if not other or not (seasonal := seasonal_elements(engine.ActiveCircuit, state.enabled)):
        return []
    return [
        f"from hour {other[0]:g}, SeasonSignal gives {listing(seasonal, 4)} another rating, but "
        f"jaxdist keeps that of season {season}. Study each season apart, with a flat signal."
    ]


def _started(engine: "IDSS") -> Settled:
    """The network's own state. The end of a step that takes no time lifts its Volt/Watt limits."""
    state = settled(engine)
    if any(entry.kind == "invcontrol" for entry in state.enabled):
        engine.Text.Command = "set stepsize=1e-9s"
        engine.Text.Command = "cleanup"
    return state


def _devices(engine: "IDSS", enabled: list[Entry], net: Network, mode: str) -> list[_ShapedDevice]:
    circuit, devices, known = engine.ActiveCircuit, [], dict[str, _Shape]()
    for entry in enabled:
        if entry.kind not in (*KINDS, "vsource", "isource"):
            continue
        own = properties(entry.select(circuit), entry.name)
        keeps_power_factor = sets_power_factor(circuit)
        named = {
            "loadshape": own.text(mode) or own.text("daily") * (entry.kind != "generator"),
            "tshape": own.text(f"t{mode}") or own.text("tdaily"),
        }
        names = [f"{kind}.{name}" for kind, name in named.items() if name]
        if entry.kind not in KINDS:
            if names:
                raise UnsupportedError(
                    f"{entry.name} follows the shape {named['loadshape']}, which is not "
                    "supported. Remove its shape."
                )
            continue
        if mode == "yearly" and own.text("model") == "4" and own.text("cvrcurve"):
            raise UnsupportedError(
                f"{entry.name} has a CVRCurve, but a voltage law cannot change over time. "
                "Give it CVRWatts and CVRVars instead."
            )
        if f"{entry.name}.{own.phases}" not in net.ports:
            raise JaxdistError(f"{net.name} has no {entry.name}. Load it from this file.")
        ports = [net.ports.find("port", f"{entry.name}.{k + 1}") for k in range(own.phases)]
        known |= {name: _shape(engine, name) for name in names if name not in known}
        shapes = [known[name] for name in names if own.text("status") != "fixed"]
        devices.append(_ShapedDevice(entry, own, shapes, keeps_power_factor, ports))
    return devices


def _shape(engine: "IDSS", name: str) -> _Shape:
    def asked(key: str) -> str:
        engine.Text.Command = f'? "{name}.{key}"'
        return engine.Text.Result.strip("[] ").replace(",", " ").lower()

    interval = float(asked("interval"))
    duration = interval * int(asked("npts")) if interval else float(asked("hour").split()[-1])
    return _Shape(interval, duration, name.startswith("load") and asked("useactual") == "yes")


class _Columns:
    """Series in kW or kvar, each with what it injects at the ports."""

    def __init__(self, net: Network) -> None:
        self.net, self.constant = net, np.r_[net.p, net.q].astype(float)
        self.series: list[np.ndarray] = []
        self.driven: set[Entry] = set()
        # (column, row, weight), by whether inverter controls are frozen; None for both.
        self.entries: dict[bool | None, list[tuple[int, int, float]]] = defaultdict(list)

    def add(
        self, devices: list[_ShapedDevice], kva: np.ndarray, frozen: bool | None = None
    ) -> None:
        for part, (key, series) in enumerate((("kw", kva.real), ("kvar", kva.imag))):
            for device in devices:
                if part and device.entry.kind == "generator" and device.own.text("model") == "3":
                    continue  # its voltage control decides
                size = device.own.number(key) if device.is_scaled else 1
                rows = part * len(self.net.ports) + np.array(device.ports)
                weight = size / len(rows) / (1e3 * self.net.base_mva)
                self.entries[frozen] += [(len(self.series), row, weight) for row in rows]
                self.constant[rows] = 0
                self.driven.add(device.entry)
            self.series.append(series)

    def profiles(self, times: tuple[str, ...]) -> Profiles:
        def to_ports(frozen: bool) -> sparse.csr_array:
            columns, rows, weights = zip(*self.entries[None], *self.entries[frozen], strict=True)
            shape = len(self.series), len(self.constant)
            return sparse.csr_array((weights, (columns, rows)), shape)

        if_frozen = to_ports(True) if self.entries[True] else None
        values = np.stack(self.series, axis=1)
        return Profiles(times, values, to_ports(False), self.constant, if_frozen)


def _recorded(
    engine: "IDSS",
    enabled: list[Entry],
    net: Network,
    devices: list[_ShapedDevice],
    run: str,
    steps: int,
) -> _Columns:
    inverters = None if net.control_settings is None else net.control_settings.inverters
    controlled: set[int] = set()
    if inverters is not None:
        controlled = set(
            np.asarray(inverters.ports)[:, 0][np.asarray(inverters.from_file)].tolist()
        )
    groups: dict[object, list[_ShapedDevice]] = defaultdict(list)
    for device in devices:
        groups[device.entry if device.ports[0] in controlled else device.behaviour].append(device)
    limits.check_dense("The load shapes", (steps, 2 * len(groups)), "Ask for fewer steps.")
    firsts = [group[0] for group in groups.values()]
    metered = [Metered(d.entry, d.own, d.is_scaled, d.ports[0] in controlled) for d in firsts]
    columns = _Columns(net)
    for group, found in zip(groups.values(), record(engine, enabled, metered, run), strict=True):
        if group[0].shapes or not np.allclose(found.kva, found.kva[0], rtol=1e-6, atol=0):
            columns.add(group, found.kva[1:], None if found.panel_kw is None else True)
            if found.panel_kw is not None:
                columns.add(group, _offered(group[0], found)[1:], False)
    return columns


def _offered(device: _ShapedDevice, found: Record) -> np.ndarray:
    """What a PV system offers its control."""
    assert found.panel_kw is not None and found.efficiency is not None
    kw = available_kw(device.own, found.panel_kw, found.efficiency, found.kva.real)
    return kw + 1j * requested_kvar(device.own, device.keeps_power_factor, kw)


def _clock_times(hours: Float[np.ndarray, " steps"]) -> tuple[str, ...]:
    """The time since the start, as hours:minutes, and with seconds if a step needs them."""
    seconds = np.round(3600 * hours).astype(int)
    end = None if (seconds % 60).any() else -3
    return tuple(f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}"[:end] for s in seconds.tolist())
