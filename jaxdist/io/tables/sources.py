"""From a path, an open file or a DataFrame to a table."""

import os
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeAlias

from jaxdist import limits
from jaxdist.errors import JaxdistError
from jaxdist.io.files import PathLike, decode_text, read_bytes
from jaxdist.io.tables import packed
from jaxdist.io.tables.delimited import delimited_cells, read_delimited
from jaxdist.io.tables.frames import cell_text, read_frame
from jaxdist.io.tables.table import KnowsColumn, Table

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
    return table


def text_rows(source: TableSource) -> list[list[str]]:
    """The cells of a small table of names, the header's too."""
    import pandas

    if isinstance(source, pandas.DataFrame):
        frame = source.reset_index() if source.shape[1] == 1 else source
    elif (raw := packed.unpack(_contents(source))).startswith(packed.PARQUET):
        frame = packed.read_parquet(raw)
    elif packed.is_workbook(raw):
        return list(packed.worksheet(raw, None)[1])
    else:
        return delimited_cells(_decode(raw))
    return [list(map(cell_text, row)) for row in (frame.columns, *frame.itertuples(index=False))]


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
