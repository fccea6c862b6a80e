"""From a path, an open file or a DataFrame to a table with one row a time step."""

import os
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeAlias

import numpy as np

from jaxdist import limits
from jaxdist.errors import JaxdistError
from jaxdist.io.files import PathLike, decode_text, read_bytes
from jaxdist.io.tables import packed
from jaxdist.io.tables.cells import time_order
from jaxdist.io.tables.delimited import read_delimited
from jaxdist.io.tables.frames import read_frame
from jaxdist.io.tables.headings import value_heading
from jaxdist.io.tables.table import KnowsColumn, Table, tidy

if TYPE_CHECKING:
    import pandas

TableSource: TypeAlias = "PathLike | IO[str] | IO[bytes] | pandas.DataFrame | pandas.Series"

_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "it is a pickle, which could run code. If you trust it, open it with pandas.read_pickle "
        "and pass the DataFrame."
    ),
    (b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!"): (
        "it is packed with Zstandard, 7-Zip or RAR. Unpack it, or use gzip, bzip2, xz or zip."
    ),
}


def source_name(source: object) -> str:
    """What messages call it."""
    if isinstance(source, str | os.PathLike):
        return str(source)
    if _is_pandas(source) or not hasattr(source, "read"):
        return f"The {type(source).__name__}"
    name = getattr(source, "name", None)
    return name if name and isinstance(name, str) else "The open file"


def read_table(source: TableSource, knows: KnowsColumn, sheet: str | None = None) -> Table:
    table = _as_written(source, knows, sheet)
    table.titles.append(Path(source_name(source)).name)
    return table if table.meters is None else widen(table)


def _as_written(source: TableSource, knows: KnowsColumn, sheet: str | None) -> Table:
    import pandas

    # pandapower's DFData keeps its DataFrame in `df`.
    frame = source if _is_pandas(source) else getattr(source, "df", None)
    raw = b"" if frame is not None else packed.unpack(_contents(source))
    if packed.is_workbook(raw):
        return packed.read_workbook(raw, sheet, knows)
    if sheet is not None:
        raise JaxdistError(f"it is not a workbook, so it has no sheet {sheet!r}. Leave that out.")
    if isinstance(frame, pandas.Series) and frame.name is None:
        raise JaxdistError("it has no name. Name it like a column, as in series.rename('18 kW').")
    if frame is not None:
        return read_frame(pandas.DataFrame(frame), knows)
    if raw.startswith(packed.PARQUET):
        return read_frame(packed.read_parquet(raw), knows)
    for signatures, reason in _REFUSED.items():
        if raw.startswith(signatures):
            raise JaxdistError(reason)
    text = _decode(raw)
    del raw
    return read_delimited(text, knows)


def _is_pandas(source: object) -> bool:
    import pandas

    return isinstance(source, pandas.DataFrame | pandas.Series)


def _contents(source: TableSource) -> bytes:
    if isinstance(source, str | os.PathLike):
        return read_bytes(os.path.expanduser(source))
    if not hasattr(source, "read"):
        raise JaxdistError("it is not a table. Give a path, an open file or a pandas DataFrame.")
    chunks, size = [], 0
    try:
        while chunk := source.read(2**24):
            chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
            if (size := size + len(chunks[-1])) > limits.FILE_BYTES:
                raise JaxdistError(
                    f"it has more than {limits.FILE_BYTES:,} bytes, which is the limit. Split it."
                )
    except (OSError, ValueError, EOFError) as error:
        raise JaxdistError(
            f"it cannot be read ({error}). Open it with the mode 'rb', or give its path."
        ) from error
    return b"".join(chunks)


def _decode(raw: bytes) -> str:
    try:
        return decode_text(raw, "it")
    except JaxdistError as error:
        cause = str(error).removeprefix("it, ")
        raise JaxdistError(f"{cause} A table may also be Excel or Parquet.") from error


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
