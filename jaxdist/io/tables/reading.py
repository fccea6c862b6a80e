"""One table with the meaning of its columns, after every check on it and every repair."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxdist.errors import JaxdistError, listing
from jaxdist.io.tables import ambiguity
from jaxdist.io.tables.clock import Interval, stated_hours, stated_zone, step_hours
from jaxdist.io.tables.columns import Column, ColumnReader
from jaxdist.io.tables.findings import Findings
from jaxdist.io.tables.gaps import (
    Gaps,
    check_choice,
    check_gaps,
    differences,
    with_missing_rows,
    without_gaps,
)
from jaxdist.io.tables.sources import TableSource, read_table
from jaxdist.io.tables.steps import by_step
from jaxdist.io.tables.table import Table
from jaxdist.io.tables.voltages import holds_voltage, mean_of_known, read_source_file, to_per_unit


class MatchedTable(NamedTuple):
    table: Table
    columns: list[Column]


class Stated(NamedTuple):
    """What the caller says of the table's rows and values."""

    interval: Interval | None = None
    sheet: str | None = None
    totals: bool = False
    gaps: Gaps = "refuse"
    timezone: str | None = None
    source_vm: "TableSource | None" = None


def read_columns(
    source: TableSource, reader: ColumnReader, stated: Stated, findings: Findings
) -> MatchedTable:
    check_choice(stated.gaps)
    table = _steps(source, reader, stated, findings)
    meanings = reader.read(table, findings)
    needed = np.array(
        [
            not holds_voltage(header) if x is None else x.quantity != "vm" and bool(x.factor)
            for header, x in zip(table.columns, meanings, strict=True)
        ],
        bool,
    )
    with findings.noting():
        check_gaps(table, needed, stated.gaps)
    columns, hours = list(filter(None, meanings)), 1.0
    if len(columns) == len(meanings):
        to_per_unit(table, columns, reader.targets.net, findings)
        with findings.noting():
            hours = _step_hours(table, columns, reader, stated.interval)
    findings.raise_problems()
    ambiguity.check_multipliers(table, columns, reader)
    for column, values in zip(columns, table.values.T, strict=True):
        own_mw = reader.targets.power_mw(column.target)
        doubts = [ambiguity.doubt_of_code(table, column, values, own_mw)]
        if column.is_energy and not stated.totals:
            doubts.append(ambiguity.doubt_of_total(column, values, hours, own_mw))
        reader.doubts.extend(filter(None, doubts))
    if stated.totals:
        is_total = np.array([column.is_energy for column in columns])
        table = differences(table, is_total, stated.gaps, findings)
    columns = [c._replace(factor=c.factor / hours) if c.is_energy else c for c in columns]
    return _joined(without_gaps(table, needed, stated.gaps, findings), columns)


def _steps(source: TableSource, reader: ColumnReader, stated: Stated, findings: Findings) -> Table:
    zone = None if stated.timezone is None else stated_zone(stated.timezone)
    table = by_step(read_table(source, reader.knows, stated.sheet), zone, findings)
    table = _without_unsupplied(table, reader)
    if not table.columns:
        findings.raise_problems()
    if reader.targets.meters is None:
        ambiguity.check_shape(table, reader)
        ambiguity.check_indices(table, reader)
    if stated.gaps != "refuse":
        table = with_missing_rows(table, findings)
    if stated.source_vm is not None:
        with findings.noting():
            times, targets = table.labels(), reader.targets
            headers, values = read_source_file(stated.source_vm, times, targets, zone, findings)
            table = table._replace(
                columns=table.columns + headers, values=np.hstack([table.values, values])
            )
    return table


def _without_unsupplied(table: Table, reader: ColumnReader) -> Table:
    """pandapower's tables keep the elements at buses that the network leaves out."""
    notes = reader.targets.net.notes
    if not any(note.startswith("Bus ") and "left out" in note for note in notes):
        return table
    if reader.scope in (None, "bus", "device", "alias"):
        return table
    absent = [name for name in table.columns if name.isdigit() and not reader.knows(name)]
    if not absent:
        return table
    reader.doubts.append(
        f"{reader.scope} {listing(absent)} is not in the network. It is taken to be at a bus that "
        "is out of service or unsupplied, and its column has no effect."
    )
    kept = [i for i, name in enumerate(table.columns) if name not in absent]
    return table._replace(columns=[table.columns[i] for i in kept], values=table.values[:, kept])


def _step_hours(
    table: Table, columns: list[Column], reader: ColumnReader, interval: Interval | None
) -> float:
    """The time that one value of energy covers."""
    if not any(column.is_energy for column in columns):
        if interval is not None:
            raise JaxdistError(
                "an interval is stated, but no column holds energy. State the unit too, as in "
                'unit="kWh" (--unit kWh), or leave the interval out.'
            )
        return 1.0
    hours = step_hours(table) if interval is None else stated_hours(interval)
    with contextlib.suppress(JaxdistError):  # a stated interval needs no readable times
        if interval is not None and not np.isclose(own := step_hours(table), hours):
            reader.doubts.append(
                f"its rows are {60 * own:g} minutes apart, but each value is read as the energy "
                f"of {60 * hours:g} minutes, as stated."
            )
    return hours


def _joined(table: Table, columns: list[Column]) -> MatchedTable:
    """An export is taken off its import. Meters at one place add their power, and share a mean."""
    groups: dict[object, list[int]] = {}
    for index, column in enumerate(columns):
        key = (column.target, column.quantity) if column.meter else index
        groups.setdefault(key, []).append(index)
    for group in groups.values():
        _check_flows([columns[index] for index in group])
    if len(groups) == len(columns):
        return MatchedTable(table, columns)
    values = np.empty((len(table.values), len(groups)), order="F")
    for place, group in enumerate(groups.values()):
        own, factors = table.values[:, group], np.array([columns[i].factor for i in group])
        if columns[group[0]].quantity == "vm":
            values[:, place] = mean_of_known(own)
        else:
            values[:, place] = own @ (factors / (factors[0] or 1))
    firsts = [columns[group[0]] for group in groups.values()]
    return MatchedTable(table._replace(columns=[x.header for x in firsts], values=values), firsts)


def _check_flows(columns: list[Column]) -> None:
    for meter in dict.fromkeys(column.meter for column in columns):
        own = [column for column in columns if column.meter == meter]
        flows = sorted(column.flow for column in own)
        if len(own) > 1 and flows != ["export", "import"]:
            raise JaxdistError(
                f"columns {listing(repr(x.header) for x in own)} set the same thing. Keep one, or "
                "an import with its export."
            )
        if flows == ["export"] and own[0].target.consumes and own[0].quantity == "p":
            raise JaxdistError(f"column {own[0].header!r} needs its import beside it.")
