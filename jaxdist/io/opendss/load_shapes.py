"""The daily and yearly shapes of an OpenDSS circuit, as profiles."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import sparse

from jaxdist import limits
from jaxdist.errors import JaxdistError, UnsupportedError, unknown
from jaxdist.io.files import PathLike, naming
from jaxdist.io.opendss.catalog import (
    Properties,
    list_elements,
    properties,
    sets_power_factor,
    xy_curve,
)
from jaxdist.io.opendss.ports import KINDS
from jaxdist.io.opendss.script import running
from jaxdist.io.tables.profiles import Profiles
from jaxdist.network.network import Network

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit
    from dss.IDSS import IDSS

Hours = Float[np.ndarray, " steps"]
Series = Float[np.ndarray, " steps"]


class _Shape(NamedTuple):
    """Points at even intervals, or at the given hours if `interval` is 0. It repeats."""

    interval: float
    hours: np.ndarray
    active: np.ndarray
    reactive: np.ndarray | None = None
    is_actual: bool = False  # kW and kvar, and not multipliers

    @property
    def duration(self) -> float:
        return self.interval * len(self.active) if self.interval else float(self.hours[-1])

    def at(self, hours: Hours, values: np.ndarray) -> Series:
        if self.interval:
            return values[(np.round(hours / self.interval).astype(int) - 1) % len(values)]
        within = np.where(hours > self.duration, hours % self.duration, hours)
        return np.interp(within, self.hours, values)


class _Device(NamedTuple):
    own: Properties
    shape_name: str
    temperature: _Shape | None
    keeps_power_factor: bool


def read_load_shapes(
    path: PathLike,
    net: Network,
    mode: Literal["daily", "yearly"] = "daily",
    *,
    minutes: float | None = None,
    steps: int | None = None,
) -> Profiles:
    """Read the load shapes of an OpenDSS feeder, as its daily or yearly mode would apply them.

    Loads, generators and PV systems follow their shapes, and the rest keeps the network's values.

    Args:
        path: The `.dss` file that `net` was loaded from.
        net: The network.
        mode: Which shapes to use. A load or PV system with no yearly shape follows its daily one.
        minutes: The time between steps. By default it is the shortest interval of any shape.
        steps: The number of steps, of which the first ends after `minutes`. By default they last
            as long as the longest shape.

    Returns:
        The profiles, for `solve_profiles`. A PV system's p is the power that it has available.

    Raises:
        UnsupportedError: A storage unit follows a shape, which depends on its state of charge.
    """
    if mode not in ("daily", "yearly"):
        raise unknown("mode", mode, ["daily", "yearly"])
    if not (minutes is None or minutes > 0) or not (steps is None or steps >= 1):
        raise JaxdistError("minutes and steps must be positive.")
    if Path(path).suffix.lower() != ".dss":
        raise JaxdistError(f"Load shapes are read from a feeder's .dss file, and {path} is none.")
    with naming(path), running(Path(path)) as (engine, _):
        circuit, devices = engine.ActiveCircuit, _shaped_devices(engine, mode)
        if not devices:
            other = "daily" if mode == "yearly" else "yearly"
            hint = f" It has {other} ones." if _shaped_devices(engine, other) else ""
            raise JaxdistError(f"no load or generator has a {mode} shape.{hint}")
        shapes = {d.shape_name: _load_shape(circuit, d.shape_name) for d in devices if d.shape_name}
        every = [*shapes.values(), *(d.temperature for d in devices if d.temperature)]
        step = (
            minutes / 60 if minutes else min((s.interval for s in every if s.interval), default=1)
        )
        count = steps or max(round(max(shape.duration for shape in every) / step), 1)
        limits.check_dense("The load shapes", (count, 2 * len(every)), "Ask for fewer steps.")
        columns = _Columns(net, mode, step * np.arange(1, count + 1))
        for device in devices:
            columns.add(circuit, device, shapes.get(device.shape_name))
    return columns.profiles()


def _shaped_devices(engine: "IDSS", mode: str) -> list[_Device]:
    circuit, devices = engine.ActiveCircuit, []
    for entry in list_elements(circuit):
        if not entry.enabled or entry.kind not in (*KINDS, "vsource", "isource"):
            continue
        own = properties(entry.select(circuit), entry.name)
        keeps_power_factor = sets_power_factor(circuit)
        shape = own.text(mode) or ("" if entry.kind == "generator" else own.text("daily"))
        temperature = own.text(f"t{mode}") or own.text("tdaily")
        if own.text("status") == "fixed" or not (shape or temperature):
            continue
        if entry.kind not in ("load", "generator", "pvsystem"):
            raise UnsupportedError(
                f"{entry.name} follows the shape {shape}, which is not supported. Remove its "
                "shape, or give its power over time to read_profiles."
            )
        warmth = _temperature_shape(engine, temperature) if temperature else None
        devices.append(_Device(own, shape, warmth, keeps_power_factor))
    return devices


def _load_shape(circuit: "ICircuit", name: str) -> _Shape:
    shapes = circuit.LoadShapes
    shapes.Name = name
    active, reactive = np.array(shapes.Pmult), np.array(shapes.Qmult)
    has_reactive = len(reactive) == len(active) and (len(active) > 1 or reactive.any())
    hours = np.array(shapes.TimeArray)
    return _Shape(
        shapes.HrInterval, hours, active, reactive if has_reactive else None, shapes.UseActual
    )


def _temperature_shape(engine: "IDSS", name: str) -> _Shape:
    def numbers(key: str) -> np.ndarray:
        engine.Text.Command = f"? tshape.{name}.{key}"
        return np.array(engine.Text.Result.strip("[] ").replace(",", " ").split(), float)

    return _Shape(float(numbers("interval")[0]), numbers("hour"), numbers("temp"))


class _Columns:
    """Series over time, each with what it injects at the ports. Devices share their shapes'."""

    def __init__(self, net: Network, mode: str, hours: Hours) -> None:
        self.net, self.mode, self.hours = net, mode, hours
        self.constant = np.r_[net.p, net.q]
        self.series: dict[str, tuple[int, Series]] = {}
        self.entries: list[tuple[int, int, float]] = []

    def add(self, circuit: "ICircuit", device: _Device, shape: _Shape | None) -> None:
        own, name = device.own, device.shape_name
        if own.name.startswith("pvsystem."):
            power = _solar_output(circuit, device, shape, self.hours)
            self._drive(own, 0, f"{own.name} p", power.real, 1)
            self._drive(own, 1, f"{own.name} q", power.imag, 1)
            return
        assert shape is not None
        is_load, kw, kvar = own.name.startswith("load."), own.number("kw"), own.number("kvar")
        active = reactive = (f"{name} p", shape.at(self.hours, shape.active))
        if shape.reactive is not None:
            reactive = f"{name} q", shape.at(self.hours, shape.reactive)
        scale = -circuit.Solution.LoadMult if is_load else circuit.Solution.GenMult
        if own.text("status") == "exempt" and self.mode == "daily":
            scale = -1
        if shape.is_actual:
            factor = own.number("pf")
            by_factor = is_load and device.keeps_power_factor and 0 < abs(factor) < 1
            tangent = np.sign(factor) * np.sqrt(1 / factor**2 - 1) if by_factor else 0
            scale, kw, kvar = -1 if is_load else 1, 1, tangent if shape.reactive is None else 1
        self._drive(own, 0, *active, scale * kw)
        if not (is_load and own.text("model") in ("6", "7")):  # their reactive power is fixed
            self._drive(own, 1, *reactive, scale * kvar)

    def _drive(self, device: Properties, part: int, key: str, series: Series, kilo: float) -> None:
        """Let p (part 0) or q (1) of a device be `kilo` times a series, in kW or kvar."""
        column, net = self.series.setdefault(key, (len(self.series), series))[0], self.net
        for phase in range(1, device.phases + 1):
            port = net.ports.get(f"{device.name}.{phase}")
            if port is None:
                raise JaxdistError(f"{net.name} has no {device.name}. Load it from this file.")
            row = part * len(net.ports) + port
            self.constant[row] = 0
            self.entries.append((column, row, kilo / device.phases / (1e3 * net.base_mva)))

    def profiles(self) -> Profiles:
        columns, rows, weights = zip(*self.entries, strict=True)
        to_ports = sparse.csr_array(
            (weights, (columns, rows)), (len(self.series), len(self.constant))
        )
        values = np.stack([series for _, series in self.series.values()], axis=1)
        return Profiles(_clock_times(self.hours), values, to_ports, self.constant)


def _solar_output(
    circuit: "ICircuit", device: _Device, shape: _Shape | None, hours: Hours
) -> Complex[np.ndarray, " steps"]:
    """The kW and kvar of a PV system, before any InvControl acts."""
    own, number = device.own, device.own.number

    def curve(key: str, x: np.ndarray) -> np.ndarray:
        at, values = xy_curve(circuit, own.text(key)) if own.text(key) else ([0.0], [1.0])
        return np.interp(x, at, values)

    sun, warmth = np.ones_like(hours), np.full_like(hours, number("temperature"))
    if shape is not None:
        sun = shape.at(hours, shape.active)
    if device.temperature is not None:
        warmth = device.temperature.at(hours, device.temperature.active)
    rating = number("kva")
    panel = number("irradiance") * sun * number("pmpp") * curve("p-tcurve", warmth)
    # Between the two thresholds, the inverter stays as it was.
    rises, falls = (
        (panel >= number("%cutin") * rating / 100),
        panel < number("%cutout") * rating / 100,
    )
    last_decided = np.maximum.accumulate(np.where(rises | falls, np.arange(len(hours)), -1))
    is_on = (last_decided < 0) | rises[last_decided]
    p = is_on * np.minimum(
        panel * curve("effcurve", panel / rating), number("pmpp") * number("%pmpp") / 100
    )
    factor, q = number("pf"), np.full_like(p, number("kvar"))
    if device.keeps_power_factor:
        q = p * np.sign(factor) * np.sqrt(1 / factor**2 - 1)
    q = np.clip(q, -number("kvarmaxabs"), number("kvarmax"))
    q *= (is_on | (not own.flag("varfollowinverter"))) & (
        p >= number("%pminnovars") * number("pmpp") / 100
    )
    if own.flag("pfpriority"):
        return (p + 1j * q) * rating / np.maximum(np.hypot(p, q), rating)
    if own.flag("wattpriority"):
        p = np.minimum(p, rating)
        return p + 1j * np.sign(q) * np.minimum(np.abs(q), np.sqrt(rating**2 - p**2))
    return np.minimum(p, np.sqrt(np.maximum(rating**2 - q**2, 0))) + 1j * q


def _clock_times(hours: Hours) -> tuple[str, ...]:
    """The time since the start, as hours:minutes, and with seconds if a step needs them."""
    seconds = np.round(3600 * hours).astype(int)
    end = None if (seconds % 60).any() else -3
    return tuple(f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}"[:end] for s in seconds.tolist())
