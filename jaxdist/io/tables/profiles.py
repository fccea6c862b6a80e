"""Load profiles and measurements: one row a time step, one column a bus or a device."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxdist import limits
from jaxdist.errors import JaxdistError, JaxdistWarning
from jaxdist.fitting.data import Scenarios
from jaxdist.io.tables.cells import Interval
from jaxdist.io.tables.columns import ColumnReader
from jaxdist.io.tables.element_tables import ElementTables, read_element_tables, tables_in_folder
from jaxdist.io.tables.headings import stated_unit
from jaxdist.io.tables.injections import map_to_ports
from jaxdist.io.tables.reading import Reading, read_columns
from jaxdist.io.tables.sources import TableSource, source_name
from jaxdist.io.tables.table import Table
from jaxdist.io.tables.targets import Targets
from jaxdist.network.adjustable import Varied
from jaxdist.network.network import Network
from jaxdist.powerflow.settings import own_settings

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
    """

    times: tuple[str, ...]
    values: Float[np.ndarray, "steps columns"]
    to_ports: sparse.csr_array
    constant: Float[np.ndarray, " 2*ports"]
    to_ports_if_frozen: sparse.csr_array | None = None
    source_vm: dict[str, Float[np.ndarray, " steps"]] | None = None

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
        """Refuse a network that these profiles were not read for.

        Args:
            net: The network to use them on.
        """
        if len(self.constant) != 2 * len(net.ports):
            raise JaxdistError(
                f"The profiles were read for a network of {len(self.constant) // 2} ports, but "
                f"{net.name} has {len(net.ports)}. Read them again for this one."
            )

    def __repr__(self) -> str:
        return f"Profiles({len(self):,} steps, {self.times[0]} to {self.times[-1]})"


def source_at(
    source_vm: dict[str, np.ndarray] | None, rows: int | slice | np.ndarray
) -> dict[str, np.ndarray] | None:
    return None if source_vm is None else {name: vm[rows] for name, vm in source_vm.items()}


class _Stated(NamedTuple):
    """What the caller says of the table."""

    unit: str | None
    columns: str | None
    interval: Interval | None
    sheet: str | None
    totals: bool


def read_profiles(
    path: "TableSource | ElementTables",
    net: Network,
    *,
    unit: str | None = None,
    columns: str | None = None,
    interval: Interval | None = None,
    sheet: str | None = None,
    totals: bool = False,
) -> Profiles:
    """Read loads and generation over time from a table.

    A bus's or a load's kW and kvar are what it consumes; a generator's are what it produces. With
    kW alone, the power factor stays. Whatever has no column keeps the network's own value.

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

    Returns:
        The profiles. Their `injections()` are per unit, with generation positive.

    Raises:
        JaxdistError: The table is not valid, or could mean two things.
    """
    return _read(path, net, _Stated(unit, columns, interval, sheet, totals), voltages=False)[0]


def read_measurements(
    path: "TableSource | ElementTables",
    net: Network,
    *,
    unit: str | None = None,
    columns: str | None = None,
    interval: Interval | None = None,
    sheet: str | None = None,
    totals: bool = False,
) -> Scenarios:
    """Read metered injections and voltages from a table, as data for `fit` and `evaluate`.

    Args:
        path: A table as for `read_profiles`, which also has columns such as `18 vm`: the voltage
            magnitude at a node, per unit. Only those columns may have gaps. Among pandapower's
            tables, the voltages are `res_bus.vm_pu`.
        net: The network whose nodes, buses, devices and ports the columns name.
        unit: The unit of the columns that name none, as for `read_profiles`.
        columns: What the names stand for, as for `read_profiles`. A voltage is always a node's.
        interval: The time that one value of energy covers, such as "15min".
        sheet: The name of the worksheet, if a workbook has several.
        totals: Whether the columns of energy are running totals. The first row then gives no step.

    Returns:
        One scenario per row. `p` and `q` are `(steps, ports)`, per unit and generation positive.
        `vm` is `(steps, nodes)`, with NaN at gaps and at nodes that have no column.
    """
    stated = _Stated(unit, columns, interval, sheet, totals)
    profiles, (table, meanings) = _read(path, net, stated, voltages=True)
    metered = [index for index, column in enumerate(meanings) if column.quantity == "vm"]
    name = source_name(path)
    if not metered:
        raise JaxdistError(f"{name} has no voltage column, such as '{net.nodes[-1]} vm'.")
    vm = np.full((len(profiles), len(net.nodes)), np.nan)
    for index in metered:
        try:
            vm[:, meanings[index].target.entries] = _voltages(table, index)[:, None]
        except JaxdistError as error:
            raise JaxdistError(f"{name}: {error} Leave a gap empty.") from error
    return Scenarios(*profiles.injections(), vm, labels=net.labels, source_vm=profiles.source_vm)


def _voltages(table: Table, index: int) -> np.ndarray:
    values = table.values[:, index]
    for row in np.flatnonzero((values <= 0) | (values > 2))[:1]:
        raise JaxdistError(
            f"{table.place(row)}, column {table.columns[index]!r}: "
            f"{values[row]:g} is not a voltage per unit."
        )
    return values


def _source_voltages(
    reading: Reading, net: Network, doubts: list[str], fills: bool
) -> dict[str, np.ndarray] | None:
    table, found = reading.table, dict[str, np.ndarray]()
    own = np.asarray(own_settings(net.grid, Varied(sources=net.labels.sources)))
    settable = {node for node, vm in zip(net.labels.sources, own, strict=True) if vm}
    for index, column in enumerate(reading.columns):
        if column.quantity != "vm" or not (nodes := sorted(settable & set(column.target.entries))):
            continue
        vm, steps = _voltages(table, index), np.arange(len(table.values))
        if (gaps := np.isnan(vm)).all():
            continue
        if gaps.any():
            place = f"{table.place(int(gaps.argmax()))}, column {column.header!r}"
            if not fills:
                raise JaxdistError(f"{place} has no value. Fill the gap.")
            doubts.append(
                f"the source's voltage is interpolated at {gaps.sum():,} steps, from {place}."
            )
            vm = np.interp(steps, steps[~gaps], vm[~gaps])
        found |= dict.fromkeys((net.nodes[node] for node in nodes), vm)
    return found or None


def _read(
    source: "TableSource | ElementTables", net: Network, stated: _Stated, voltages: bool
) -> tuple[Profiles, Reading]:
    if not isinstance(net, Network):
        raise JaxdistError(f"net is a {type(net).__name__}; give what jd.load returns.")
    name, targets = source_name(source), Targets(net)
    doubts: list[str] = []
    several = isinstance(source, Mapping)
    try:
        if isinstance(source, str | os.PathLike) and source and os.path.isdir(source):
            source, several = tables_in_folder(Path(source)), True
        if isinstance(source, Mapping):
            if stated != (None, None, None, None, False):
                raise JaxdistError(
                    "the tables' own names give their units and what their columns stand for. "
                    "Leave out unit, columns, interval, sheet and totals."
                )
            reading = read_element_tables(source, targets, doubts, voltages)
        else:
            reader = _column_reader(targets, stated, doubts)
            reading = read_columns(source, reader, stated.interval, stated.sheet, stated.totals)
        to_ports, constant = map_to_ports(reading.columns, targets)
        source_vm = _source_voltages(reading, net, doubts, fills=voltages)
    except JaxdistError as error:
        if str(error).startswith("Cannot read"):
            raise
        raise type(error)(f"{name}: {error}{'' if several else _example(net)}") from error
    doubts = list(dict.fromkeys(doubts))
    if len(doubts) > _MOST_WARNINGS:
        doubts[_MOST_WARNINGS:] = [f"there are {len(doubts) - _MOST_WARNINGS} more warnings."]
    for doubt in doubts:
        warnings.warn(f"{name}: {doubt}", JaxdistWarning, stacklevel=3)
    table = reading.table
    return Profiles(
        tuple(table.labels()), table.values, to_ports, constant, source_vm=source_vm
    ), reading


def _column_reader(targets: Targets, stated: _Stated, doubts: list[str]) -> ColumnReader:
    scope = None if stated.columns is None else str(stated.columns).lower()
    if scope is not None:
        targets.check_scope(scope)
    unit = None if stated.unit is None else stated_unit(stated.unit)
    return ColumnReader(targets, scope, unit, doubts)


def _example(net: Network) -> str:
    loads = net.labels.loads[0]
    first, second = (loads[-1], loads[len(loads) // 2]) if loads else ("1", "2")
    return (
        f"\nA profile looks like this:\n  time,{first} kW,{first} kvar,{second} multiplier\n"
        "  2026-01-01 00:00,90,40,0.8\n  2026-01-01 00:15,95,41,0.9"
    )
