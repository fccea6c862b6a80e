"""Load profiles and measurements: one row a time step, one column a bus or a device."""

import dataclasses
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxdist import limits
from jaxdist.errors import JaxdistError, JaxdistWarning
from jaxdist.fitting.data import Scenarios
from jaxdist.io.tables.clock import Interval
from jaxdist.io.tables.columns import Column, ColumnReader
from jaxdist.io.tables.element_tables import ElementTables, read_element_tables, tables_in_folder
from jaxdist.io.tables.findings import Findings
from jaxdist.io.tables.gaps import Gaps
from jaxdist.io.tables.headings import stated_unit
from jaxdist.io.tables.injections import map_to_ports
from jaxdist.io.tables.meters import Meters, read_meters
from jaxdist.io.tables.reading import MatchedTable, Stated, read_columns
from jaxdist.io.tables.sources import TableSource, source_name
from jaxdist.io.tables.targets import Targets
from jaxdist.io.tables.voltages import checked_voltages, mean_of_known, source_voltages
from jaxdist.network.network import Network
from jaxdist.network.places import port_ends
from jaxdist.network.unfollowed import unfollowed_schedules, warn_of_frozen_controls

_MOST_WARNINGS = 3


@dataclass(frozen=True, repr=False)
class Profiles:
    """Injections over time, held as compactly as the file had them. `read_profiles` makes one.

    Its length is the number of steps. A row of `values @ to_ports + constant` holds p at every
    port and then q, per unit and generation positive.

    Attributes:
        times: The text of each row's time column, or its number.
        values: The file's numbers in the file's units, `(steps, columns)`.
        to_ports: The injections per unit of each column, `(columns, 2 * ports)`.
        constant: The network's own injections where no column sets them, `(2 * ports,)`.
        to_ports_if_frozen: What `frozen` has in place of `to_ports`, if it differs.
        source_vm: The voltage `(steps,)` of each source that has a column, per unit and by its name
            in `net.sources`; None if none has. Pass it to `solve` beside the injections.
        warned_of: The controls that cannot act over time, and that a warning has named already.
    """

    times: tuple[str, ...]
    values: Float[np.ndarray, "steps columns"]
    to_ports: sparse.csr_array
    constant: Float[np.ndarray, " 2*ports"]
    to_ports_if_frozen: sparse.csr_array | None = None
    source_vm: dict[str, Float[np.ndarray, " steps"]] | None = None
    warned_of: tuple[str, ...] = ()

    @property
    def frozen(self) -> "Profiles":
        """The same for frozen controls: a PV system under an `InvControl` then keeps its limits."""
        if self.to_ports_if_frozen is None:
            return self
        return dataclasses.replace(self, to_ports=self.to_ports_if_frozen, to_ports_if_frozen=None)

    def __len__(self) -> int:
        return len(self.times)

    def injections(
        self, rows: slice | Sequence[int] | np.ndarray = slice(None)
    ) -> tuple[Float[np.ndarray, "steps ports"], Float[np.ndarray, "steps ports"]]:
        """Expand some steps to the injections at every port.

        Args:
            rows: The steps, as a slice, a sequence of indices or a mask. By default all.

        Returns:
            p and q, each `(steps, ports)`, per unit and generation positive.
        """
        values = self.values[rows]
        limits.check_dense("The profile", (len(values), len(self.constant)), "Take fewer rows.")
        p, q = np.split(values @ self.to_ports + self.constant, 2, axis=-1)
        return p, q

    def check_network(self, net: Network) -> None:
        """Refuse a network that these profiles were not read for, and name its unusable controls.

        Args:
            net: The network to use them on.
        """
        if len(self.constant) != 2 * len(net.ports):
            raise JaxdistError(
                f"The profiles were read for a network of {len(self.constant) // 2} ports, but "
                f"{net.name} has {len(net.ports)}. Read them again for this one."
            )
        warn_of_frozen_controls(net, but=self.warned_of)

    def __repr__(self) -> str:
        return f"Profiles({len(self):,} steps, {self.times[0]} to {self.times[-1]})"


def source_at(
    source_vm: dict[str, np.ndarray] | None, rows: int | slice | np.ndarray
) -> dict[str, np.ndarray] | None:
    return None if source_vm is None else {name: vm[rows] for name, vm in source_vm.items()}


class _HeaderHints(NamedTuple):
    """What the caller says of the table's headers."""

    unit: str | None
    columns: str | None
    meters: "Meters | None"


def read_profiles(
    path: "TableSource | ElementTables",
    net: Network,
    *,
    unit: str | None = None,
    columns: str | None = None,
    interval: Interval | None = None,
    sheet: str | None = None,
    totals: bool = False,
    meters: "Meters | None" = None,
    gaps: Gaps = "refuse",
    timezone: str | None = None,
    source_vm: "TableSource | None" = None,
) -> Profiles:
    """Read loads and generation over time from a table.

    A bus's or a load's kW and kvar are what it consumes; a generator's are what it produces. With
    kW alone, the power factor stays, and a load that exports has no reactive power. Whatever has
    no column keeps the network's own value. A warning says what was dropped or filled.

    Args:
        path: A path, an open file or a DataFrame. A file is CSV, which may be compressed, Excel or
            Parquet. Each column names a bus, a device or a port, and a unit: `18 kW`, `18 kvar`,
            `sgen 0 MW`, `18 kWh` or `18 multiplier`. A column with no unit is a multiplier, and
            `all` multiplies the loads that no other column sets. A time column is optional. Long
            format has a row for each meter and time. This may also be pandapower's tables over
            time: a dict keyed like `("load", "p_mw")` or `"res_load.p_mw"`, or their folder.
        net: The network whose buses, devices and ports the columns name.
        unit: The unit of the columns that name none, such as "kW", "MW", "kWh", "%" or
            "multiplier". A column such as `Q_18` gets the reactive unit of the same size.
        columns: What the names stand for: "bus", "device", "alias", or the indices of one table,
            such as "load", "sgen", "gen" or "storage". On a balanced network, a table's values
            are read as pandapower would: its `scaling` applies, storage charges when positive,
            and p alone leaves q as it is.
        interval: The time that one value of energy covers, such as "15min". By default it is the
            time between the rows.
        sheet: The name of the worksheet, if a workbook has several.
        totals: Whether the columns of energy are running totals. The first row then gives no step.
        meters: The device or the bus for each of the table's own ids, as a mapping or as a table
            of two columns. Meters at one place add up.
        gaps: What a missing power or row becomes: "refuse", "interpolate", or "drop" for its step.
        timezone: That of the times which have no offset, such as "Europe/London".
        source_vm: A table of times and the source's voltage, in V, kV or per unit as `vm`.

    Returns:
        The profiles. Their `injections()` are per unit, with generation positive.

    Raises:
        JaxdistError: The table is not valid, or could mean two things. It tells of all the
            problems that can be found together.
    """
    stated = Stated(interval, sheet, totals, gaps, timezone, source_vm)
    return _read(path, net, _HeaderHints(unit, columns, meters), stated, voltages=False)[0]


def read_measurements(
    path: "TableSource | ElementTables",
    net: Network,
    *,
    unit: str | None = None,
    columns: str | None = None,
    interval: Interval | None = None,
    sheet: str | None = None,
    totals: bool = False,
    meters: "Meters | None" = None,
    gaps: Gaps = "refuse",
    timezone: str | None = None,
    source_vm: "TableSource | None" = None,
) -> Scenarios:
    """Read metered injections and voltages from a table, as data for `fit` and `estimate`.

    Args:
        path: A table as for `read_profiles`, which also has columns such as `18 vm`: the voltage
            magnitude at a node, per unit. In V or kV, it is the voltage across that meter's port.
            A missing voltage, or 0 V, stays a gap. Among pandapower's tables, the voltages are
            `res_bus.vm_pu`.
        net: The network whose nodes, buses, devices and ports the columns name.
        unit: The unit of the columns that name none, as for `read_profiles`.
        columns: What the names stand for, as for `read_profiles`. A voltage is always a node's.
        interval: The time that one value of energy covers, such as "15min".
        sheet: The name of the worksheet, if a workbook has several.
        totals: Whether the columns of energy are running totals. The first row then gives no step.
        meters, gaps, timezone, source_vm: As for `read_profiles`.

    Returns:
        One scenario per step. `p` and `q` are `(steps, ports)`, per unit and generation positive.
        `vm` is `(steps, nodes)`, with NaN at gaps and at nodes that have no column. On a multiphase
        network, meters give `port_vm`, and `vm` too where their port lies against the ground.
    """
    stated = Stated(interval, sheet, totals, gaps, timezone, source_vm)
    profiles, reading = _read(path, net, _HeaderHints(unit, columns, meters), stated, voltages=True)
    try:
        vm, port_vm = _metered(reading, net)
    except JaxdistError as error:
        raise JaxdistError(f"{source_name(path)}: {error}") from error
    if all(column.quantity != "vm" for column in reading.columns):
        raise JaxdistError(
            f"{source_name(path)} has no voltage column, such as '{net.nodes[-1]} vm' or 'V'."
        )
    p, q = profiles.injections()
    return Scenarios(p, q, vm, labels=net.labels, source_vm=profiles.source_vm, port_vm=port_vm)


def _metered(reading: MatchedTable, net: Network) -> tuple[np.ndarray, np.ndarray | None]:
    """The voltages of the nodes, and those across the ports if any has a meter."""
    table, (start, end) = reading.table, port_ends(net)
    steps = len(table.values)
    vm, port_vm = np.full((steps, len(net.nodes)), np.nan), np.full((steps, len(net.ports)), np.nan)
    ports_at: dict[int, list[int]] = {}
    for index, column in enumerate(reading.columns):
        if column.quantity == "vm":
            at_port, places = column.target.kind == "port", list(column.target.entries)
            (port_vm if at_port else vm)[:, places] = checked_voltages(table, index, column)[
                :, None
            ]
            for port in places if at_port else ():
                ports_at.setdefault(start[port] if end[port] == len(net.nodes) else -1, []).append(
                    port
                )
    for node, ports in ports_at.items():
        if node >= 0 and np.isnan(vm[:, node]).all():
            vm[:, node] = mean_of_known(port_vm[:, ports])
    return vm, port_vm if ports_at else None


def _read(
    source: "TableSource | ElementTables",
    net: Network,
    names: _HeaderHints,
    stated: Stated,
    voltages: bool,
) -> tuple[Profiles, MatchedTable]:
    if not isinstance(net, Network):
        raise JaxdistError(f"net is a {type(net).__name__}; give what jd.load returns.")
    name, targets, findings = source_name(source), Targets(net), Findings()
    doubts: list[str] = []
    several = isinstance(source, Mapping)
    try:
        if isinstance(source, str | os.PathLike) and source and os.path.isdir(source):
            source, several = tables_in_folder(Path(source)), True
        if isinstance(source, Mapping):
            plain = stated._replace(source_vm=None) == Stated()
            if not plain or any(x is not None for x in (*names, stated.source_vm)):
                raise JaxdistError(
                    "the tables' own names give their units and what their columns stand for. "
                    "Leave out unit, columns and the other options."
                )
            reading = read_element_tables(source, targets, doubts, voltages)
        else:
            reading = read_columns(source, _column_reader(targets, names, doubts), stated, findings)
        mapped = map_to_ports(reading.columns, reading.table.values, targets)
        source_vm = source_voltages(*reading, net, findings, voltages or stated.gaps != "refuse")
    except JaxdistError as error:
        if str(error).startswith("Cannot read"):
            raise
        is_export = names.meters is not None or "is not in the network." in str(error)
        example = "" if several or is_export else _example(net)
        raise type(error)(f"{name}: {error}{example}") from error
    doubts = list(dict.fromkeys(doubts))
    if len(doubts) > _MOST_WARNINGS:
        doubts[_MOST_WARNINGS:] = [f"there are {len(doubts) - _MOST_WARNINGS} more warnings."]
    if net.labels.schedules:
        doubts += unfollowed_schedules(net, _driven(reading.columns, targets, source_vm))
    repairs = findings.repairs + findings.asides * voltages
    for doubt in doubts + [f"{'; '.join(repairs)}."] * bool(repairs):
        warnings.warn(f"{name}: {doubt}", JaxdistWarning, stacklevel=3)
    return Profiles(tuple(reading.table.labels()), *mapped, source_vm=source_vm), reading


def _driven(columns: list[Column], targets: Targets, sources: Iterable[str] | None) -> set[str]:
    """What the columns set, such as "load 3 p" and "0 vm"."""
    driven = {f"{source} vm" for source in sources or ()}
    for column in columns:
        if column.quantity == "vm":
            continue
        parts = {"q": "q", "p": "p" if column.keeps_q else "pq"}.get(column.quantity, "pq")
        for entry in column.target.entries or np.flatnonzero(targets.is_load).tolist():
            if device := targets.device_of_entry.get(entry):
                driven |= {f"{device.name} {part}" for part in parts}
    return driven


def _column_reader(targets: Targets, stated: _HeaderHints, doubts: list[str]) -> ColumnReader:
    scope = None if stated.columns is None else str(stated.columns).lower()
    if scope is not None:
        targets.check_scope(scope)
    if stated.meters is not None:
        targets.meters = read_meters(stated.meters, targets, scope)
    unit = None if stated.unit is None else stated_unit(stated.unit)
    return ColumnReader(targets, scope, unit, doubts)


def _example(net: Network) -> str:
    loads = net.labels.loads[0]
    first, second = (loads[-1], loads[len(loads) // 2]) if loads else ("1", "2")
    return (
        f"\nA profile looks like this:\n  time,{first} kW,{first} kvar,{second} multiplier\n"
        "  2026-01-01 00:00,90,40,0.8\n  2026-01-01 00:15,95,41,0.9"
    )
