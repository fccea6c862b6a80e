"""From a pandas DataFrame to a table."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from jaxdist.errors import JaxdistError
from jaxdist.io.tables.cells import is_gap, is_number
from jaxdist.io.tables.layout import SAMPLE_ROWS, find_layout
from jaxdist.io.tables.table import KnowsColumn, Table, check_not_summary, tidy

if TYPE_CHECKING:
    import pandas


def cell_text(value: object) -> str:
    """A whole number has no decimals, so that bus 18.0 is bus 18."""
    if isinstance(value, tuple):
        return " ".join(map(cell_text, value)).strip()
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    text = str(value)
    return "" if text in ("nan", "NaT", "None", "<NA>") else text


def read_frame(frame: "pandas.DataFrame", knows: KnowsColumn) -> Table:
    import pandas

    if frame.empty:
        raise JaxdistError("there is no row of numbers under the header.")
    levels = [frame.index.get_level_values(k).to_series() for k in range(frame.index.nlevels)]
    names = [cell_text(name) for name in frame.index.names]
    if len(names) > 1:  # any level may be the meter, so none is taken for the time unseen
        names = [name or "level" for name in names]
    header = [tidy(text) for text in (*names, *map(cell_text, frame.columns))]
    if "" in header[1:]:
        raise JaxdistError("a column has no name. Name it by a bus or a load, as in '18 kW'.")
    columns = [*levels, *(column for _, column in frame.items())]
    samples = [list(map(cell_text, column.iloc[:SAMPLE_ROWS])) for column in columns]
    layout = find_layout(header, samples, knows)
    counts_rows = not header[0] and frame.index.equals(pandas.RangeIndex(len(frame)))
    times = [i for i in layout.times if i or not counts_rows or layout.meter is not None]
    values = np.empty((len(frame), len(layout.values)))
    table = Table(
        [header[i] for i in layout.values],
        values,
        [_texts(columns[i]) for i in times],
        [header[i] for i in times],
        lines=[],
        titles=[cell_text(frame.columns.name), *(header[i] for i in times)],
        meters=None if layout.meter is None else _texts(columns[layout.meter]),
        units=None if layout.unit is None else _texts(columns[layout.unit]),
        header_is_text=all(isinstance(name, str) for name in frame.columns),
        flags={header[i]: Counter(_texts(columns[i])) for i in layout.flags},
    )
    if not layout.values:
        raise JaxdistError("there is no column of numbers beside the times.")
    for label in dict.fromkeys(table.labels()):
        check_not_summary(label, "one row")
    for position, i in enumerate(layout.values):
        values[:, position] = _numbers(columns[i], header[i], table)
    return table


def _texts(column: "pandas.Series") -> list[str]:
    """A long table repeats its cells, so each is converted once."""
    codes, distinct = column.factorize(use_na_sentinel=False)
    return np.array([cell_text(value).strip() for value in distinct], object)[codes].tolist()


def _numbers(column: "pandas.Series", header: str, table: Table) -> np.ndarray:
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    cells = _texts(column)
    for row, cell in enumerate(cells):
        if not is_gap(cell) and ("," in cell or not (cell.isascii() and is_number(cell))):
            raise JaxdistError(
                f"{table.place(row)}, column {header!r}: {cell!r} is not a plain number. Convert "
                "the column to numbers, or remove it."
            )
    return np.array([np.nan if is_gap(cell) else float(cell) for cell in cells])
