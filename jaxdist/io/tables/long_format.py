"""From one row a reading (meter, time, value) to one row a time step."""

import numpy as np

from jaxdist import limits
from jaxdist.errors import JaxdistError
from jaxdist.io.tables.headings import value_heading
from jaxdist.io.tables.table import Table, tidy
from jaxdist.io.tables.times import time_order


def widen(table: Table) -> Table:
    """Each meter and quantity becomes a column, such as "18 kWh"."""
    assert table.meters is not None
    labels = table.labels()
    for cells, what in ((labels, "time"), (table.meters, "meter")):
        if "" in cells:
            raise JaxdistError(f"{table.place(cells.index(''))} has no {what}. Fill it in.")
    times, step, first_rows = _distinct(labels)
    row_units = table.units or [""] * len(labels)
    series, series_of_row, _ = _distinct(
        [f"{meter}\0{unit}" for meter, unit in zip(table.meters, row_units, strict=True)]
    )
    shape = len(times), len(series), len(table.columns)
    limits.check_dense("The table of steps and meters", shape, "Split it into shorter files.")
    _refuse_repeats(table, step * len(series) + series_of_row)
    values = np.full(shape, np.nan)
    values[step, series_of_row] = table.values
    columns = [
        _header(tidy(meter), unit, header)
        for meter, unit in (key.split("\0") for key in series)
        for header in table.columns
    ]
    # A meter need not measure every quantity, but one that measures none stays, to be refused.
    measured = ~np.isnan(values).all(axis=0)
    kept = np.flatnonzero(measured | ~measured.any(axis=1, keepdims=True))
    order = time_order(times)
    return Table(
        [columns[i] for i in kept],
        values.reshape(len(times), -1)[np.ix_(order, kept)],
        [[cells[row] for row in first_rows[order]] for cells in table.time_columns],
        table.time_headers,
        lines=[],
        titles=table.titles,
        header_is_text=False,
        was_long=True,
    )


def _distinct(cells: list[str]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The distinct cells as they first appear, which of them each cell is, and their first rows."""
    positions: dict[str, int] = {}
    codes = np.array([positions.setdefault(cell, len(positions)) for cell in cells])
    return list(positions), codes, np.unique(codes, return_index=True)[1]


def _refuse_repeats(table: Table, keys: np.ndarray) -> None:
    first_rows = np.unique(keys, return_index=True)[1]
    if table.meters and len(first_rows) < len(keys):
        row = int(np.setdiff1d(np.arange(len(keys)), first_rows)[0])
        raise JaxdistError(
            f"{table.place(row)} is a second reading of meter {table.meters[row]!r} at "
            f"{table.labels()[row]!r}. Keep one, or add them up. If the clocks went back then, "
            "write the times in UTC or with their offset."
        )


def _header(meter: str, row_unit: str, header: str) -> str:
    heading = value_heading(f"{header} {row_unit}") or (
        value_heading(header) if header.lower() == row_unit.lower() else None
    )
    if heading is None:
        raise JaxdistError(
            f"column {header!r}{f' with the unit {row_unit!r}' * bool(row_unit)} is not a quantity "
            "that jaxdist knows. If it is what a bus or a load consumes, or what a generator "
            "produces, name it by its unit alone, such as 'kW' or 'kWh'. Otherwise remove it."
        )
    return " ".join(filter(None, (meter, heading.part.upper(), heading.unit)))
