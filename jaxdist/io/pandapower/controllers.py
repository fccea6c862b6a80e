"""pandapower's tap changers, and its controllers of them."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxdist.errors import UnsupportedError
from jaxdist.io.control_rows import PLAIN_REGULATOR, Row, meter_row, stacked
from jaxdist.io.pandapower.conversion import PpcTables
from jaxdist.linalg.tree import host_array, indices
from jaxdist.network.balanced_data import BalancedData
from jaxdist.network.controls import Controls, Regulators
from jaxdist.network.labels import Schedule, names
from jaxdist.network.network import Network, assemble

if TYPE_CHECKING:
    import pandas
    from pandapower import pandapowerNet
    from pandapower.control.basic_controller import Controller

_SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_DEVICE_TABLES = ("load", "sgen", "gen", "storage")
_PARTS = {"p_mw": "p", "q_mvar": "q", "scaling": "p"}  # what shows that a profile has each column


class _Changer(NamedTuple):
    branch: int
    at_to_end: bool
    tap: float


def with_tap_changers(
    network: Network, net: "pandapowerNet", case: PpcTables, branch_names: np.ndarray
) -> Network:
    """Add the tap changers that only change a ratio, and the net's controllers."""
    changers: dict[str, _Changer] = {}
    for table, sides in _SIDES.items():
        for place, (index, trafo) in enumerate(net[table].iterrows()):
            if not _changes_ratio_alone(trafo) or trafo.tap_side not in sides:
                continue
            winding = sides.index(trafo.tap_side)
            # A three-winding transformer is a star of three branches, in blocks by winding.
            row = case.branch_rows[table].start + place
            row += winding * len(net[table]) * (table == "trafo3w")
            if (branch := network.branches.get(branch_names[row])) is not None:
                tap = _tap(trafo, trafo.tap_pos)
                changers[f"{table} {index}"] = _Changer(branch, winding > 0, tap)
    controls = _controls(network, net, list(changers))
    if not changers:
        return dataclasses.replace(network, control_settings=controls)
    assert isinstance(network.grid.data, BalancedData)
    branches, at_to_end, taps = map(np.array, zip(*changers.values(), strict=True))
    data = dataclasses.replace(
        network.grid.data,
        tap=host_array(taps),
        tap_branch=indices(branches),
        tap_at_to_end=host_array(at_to_end),
    )
    labels = dataclasses.replace(network.labels, tap_changers=names(changers))
    arrays = network.p, network.q, network.base_kv, network.rating
    return assemble(data, labels, *arrays, network.further_devices, controls)


def read_schedules(net: "pandapowerNet", network: Network) -> tuple[Schedule, ...]:
    """The ConstControls that have a data source, and something to set in `network`."""
    from pandapower.control import ConstControl

    found, table = [], net.get("controller")
    controllers = {} if table is None else table.object[table.in_service.astype(bool)]
    on = {device.name for device in network.devices if device.scaling} if len(controllers) else ()
    for index, own in controllers.items():
        if type(own) is not ConstControl or own.data_source is None:
            continue
        rows, targets = np.atleast_1d(own.element_index).tolist(), []
        if own.element in _DEVICE_TABLES and own.variable in _PARTS:
            devices = [name for row in rows if (name := f"{own.element} {row}") in on]
            if not devices and own.variable != "scaling":
                continue
            targets = [f"{name} {part}" for name in devices for part in _PARTS[own.variable]]
        elif (own.element, own.variable) == ("ext_grid", "vm_pu"):
            targets = [f"{bus} vm" for bus in net.ext_grid.bus[net.ext_grid.index.isin(rows)]]
        effect = f"is a ConstControl that sets {own.element}.{own.variable} over time"
        found.append(Schedule(f"controller {index}", effect, tuple(targets)))
    return tuple(found)


def _given(trafo: "pandas.Series", column: str) -> object:
    import pandas

    return None if pandas.isna(value := trafo.get(column)) else value


def _changes_ratio_alone(trafo: "pandas.Series") -> bool:
    needed = ("tap_pos", "tap_neutral", "tap_step_percent", "tap_side")
    others = (
        "tap_step_degree", "tap_phase_shifter", "tap_dependency_table", "tap_dependent_impedance",
        "tap_at_star_point", "tap2_step_percent", "tap2_step_degree",
    )  # fmt: skip
    return (
        all(_given(trafo, column) is not None for column in needed)
        and not any(_given(trafo, column) for column in others)
        and ("tap_changer_type" not in trafo or _given(trafo, "tap_changer_type") == "Ratio")
        and trafo.tap_step_percent != 0
    )


def _tap(trafo: "pandas.Series", position: float) -> float:
    return float(1 + (position - trafo.tap_neutral) * trafo.tap_step_percent / 100)


def _controls(network: Network, net: "pandapowerNet", changers: list[str]) -> Controls | None:
    from pandapower import control

    rows: list[Row] = []
    refused: dict[str, str] = {}
    table = net.get("controller")
    entries = [] if table is None else list(table[table.in_service.astype(bool)].iterrows())
    tap_controls = (control.DiscreteTapControl, control.ContinuousTapControl)
    levels = {index: np.unique(e.level) for index, e in entries if type(e.object) in tap_controls}
    for index, entry in entries:
        name, kind = f"controller {index}", type(entry.object)
        try:
            if index in levels:
                level, *again = levels[index].astype(float)
                if again and any(x.max() > level for i, x in levels.items() if i != index):
                    raise UnsupportedError("has several levels, and another controller a later one")
                rows += _regulators(network, net, changers, name, entry.object, level)
            elif kind is not control.ConstControl:  # that one is among the schedules
                raise UnsupportedError(f"is a {kind.__name__}, which is not supported")
        except UnsupportedError as reason:
            refused[name] = str(reason)
    targets = [row["transformers"] for row in rows]
    for row in rows:
        if targets.count(row["transformers"]) > 1:
            refused[str(row["names"])] = "shares its transformer with another controller"
    rows = [row for row in rows if row["names"] not in refused]
    controls = Controls(stacked(Regulators, rows), refused=tuple(refused.items()))
    return controls if controls.names else None


def _regulators(
    network: Network,
    net: "pandapowerNet",
    changers: list[str],
    name: str,
    controller: "Controller",
    level: float,
) -> list[Row]:
    settings = vars(controller)
    table = settings.get("element", settings.get("trafotable"))
    trafos = np.atleast_1d(settings.get("element_index", settings.get("tid")))
    is_continuous = not hasattr(controller, "vm_lower_pu")
    rows: list[Row] = []
    keys = ("vm_set_pu", "vm_set_pu") if is_continuous else ("vm_lower_pu", "vm_upper_pu")
    lowest, highest = (np.broadcast_to(getattr(controller, key), trafos.shape) for key in keys)
    for index, low, high in zip(trafos, lowest, highest, strict=True):
        if index not in net[table].index:
            raise UnsupportedError(f"controls {table} {index}, which does not exist")
        trafo = net[table].loc[index]
        bus = network.nodes.get(trafo[f"{controller.side}_bus"])
        if bus is None or bus in network.labels.sources:
            continue  # pandapower leaves it idle too
        if f"{table} {index}" not in changers:
            raise UnsupportedError(
                f"controls {table} {index}, whose tap changer is not of the plain type Ratio"
            )
        tap_range = sorted(_tap(trafo, position) for position in (trafo.tap_min, trafo.tap_max))
        if not settings.get("check_tap_bounds", True):
            tap_range = [0.5, 1.5]
        if not np.isfinite([*tap_range, low, high]).all():
            raise UnsupportedError(f"lacks a voltage, or the tap_min or tap_max of {table} {index}")
        meter = meter_row([(bus, len(network.nodes))], [1.0])
        rows.append(
            {
                **PLAIN_REGULATOR,
                "names": name,
                "transformers": changers.index(f"{table} {index}"),
                "continuous": is_continuous,
                "meter": meter,
                "local_meter": meter,
                "target": [(low + high) / 2] * 2,
                "band": [float(high - low)] * 2,
                "tap_per_volt": 1.0
                if (trafo.tap_side == "hv") == (controller.side == "hv")
                else -1.0,
                "increment": abs(trafo.tap_step_percent) / 100,
                "tap_range": tap_range,
                "most_steps": 1.0,
                "always_steps": True,
                "delay": level,
            }
        )
    return rows
