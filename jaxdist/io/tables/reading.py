"""One table with the meaning of its columns, after every check on it."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxdist.errors import JaxdistError, listing
from jaxdist.io.tables import ambiguity
from jaxdist.io.tables.cells import Interval, stated_hours, step_hours
from jaxdist.io.tables.columns import Column, ColumnReader
from jaxdist.io.tables.sources import TableSource, read_table
from jaxdist.io.tables.table import Table


class Reading(NamedTuple):
    table: Table
    columns: list[Column]


def read_columns(
    source: TableSource,
    reader: ColumnReader,
    interval: Interval | None = None,
    sheet: str | None = None,
    totals: bool = False,
) -> Reading:
    table = _without_unsupplied(read_table(source, reader.knows, sheet), reader)
    ambiguity.check_shape(table, reader)
    ambiguity.check_indices(table, reader)
    columns = reader.read(table)
    _check_gaps(table, columns)
    ambiguity.check_multipliers(table, columns, reader)
    for column, values in zip(columns, table.values.T, strict=True):
        own_mw = reader.targets.power_mw(column.target)
        reader.doubts.extend(filter(None, [ambiguity.doubt_of_code(table, column, values, own_mw)]))
    columns = _energy_as_power(Reading(table, columns), reader, interval, totals)
    return Reading(_differences(table, columns) if totals else table, columns)


def _differences(table: Table, columns: list[Column]) -> Table:
    """Each step's energy from running totals. The first row only gives the totals before it."""
    is_total = np.array([column.is_energy for column in columns])
    if not is_total.any() or len(table.values) < 2:
        raise JaxdistError("running totals need a unit of energy, such as kWh, and two rows.")
    changes = np.diff(table.values, axis=0)
    # A meter that starts again loses most of its total. A net meter that runs back does not.
    resets = is_total & (table.values[:-1] > 0) & (changes < -table.values[:-1] / 2)
    resets &= changes < -10 * np.median(np.abs(changes), axis=0)
    for row, index in np.argwhere(resets)[:1]:
        raise JaxdistError(
            f"{table.place(row + 1)}, column {table.columns[index]!r}: the total starts again. "
            "Add the total before it to the rows from there on."
        )
    return table._replace(
        values=np.where(is_total, changes, table.values[1:]),
        time_columns=[cells[1:] for cells in table.time_columns],
        lines=table.lines[1:],
    )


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


def _check_gaps(table: Table, columns: list[Column]) -> None:
    for column, values in zip(columns, table.values.T, strict=True):
        if column.quantity != "vm" and column.factor:
            for row in np.flatnonzero(~np.isfinite(values))[:1]:
                raise JaxdistError(
                    f"{table.place(row)}, column {column.header!r} has no value. Fill the gap."
                )


def _energy_as_power(
    reading: Reading, reader: ColumnReader, interval: Interval | None, totals: bool
) -> list[Column]:
    table, columns = reading
    if not any(column.is_energy for column in columns):
        if interval is not None:
            raise JaxdistError(
                "an interval is stated, but no column holds energy. State the unit too, as in "
                'unit="kWh" (--unit kWh), or leave the interval out.'
            )
        return columns
    hours = step_hours(table) if interval is None else stated_hours(interval)
    with contextlib.suppress(JaxdistError):  # a stated interval needs no readable times
        if interval is not None and not np.isclose(own := step_hours(table), hours):
            reader.doubts.append(
                f"its rows are {60 * own:g} minutes apart, but each value is read as the energy "
                f"of {60 * hours:g} minutes, as stated."
            )
    for column, values in zip(columns, table.values.T, strict=True):
        if column.is_energy and not totals:
            own_mw = reader.targets.power_mw(column.target)
            reader.doubts.extend(
                filter(None, [ambiguity.doubt_of_total(column, values, hours, own_mw)])
            )
    return [c._replace(factor=c.factor / hours) if c.is_energy else c for c in columns]
