"""Compressed files, Excel workbooks and Parquet files, within the limit on unpacked sizes."""

import bz2
import gzip
import importlib.util
import io
import itertools
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from jaxdist import limits
from jaxdist.errors import JaxdistError, listing, unknown
from jaxdist.io.tables.blocks import Row
from jaxdist.io.tables.frames import cell_text
from jaxdist.io.tables.rows import TITLE_LINES, find_header, read_rows
from jaxdist.io.tables.table import KnowsColumn, Table

if TYPE_CHECKING:
    import pandas

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
PARQUET = b"PAR1"
# Unpacked at a time, which is also how far a file can overshoot the limit on its size.
_CHUNK_BYTES = 2**24


def unpack(raw: bytes) -> bytes:
    """The file inside a gzip, bzip2, xz or zip file. Any other is returned as it is."""
    with _reading("a compressed file"):
        if raw.startswith(b"\x1f\x8b"):
            return _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(raw)))
        if raw.startswith(b"BZh"):
            return _read_within_limit(bz2.BZ2File(io.BytesIO(raw)))
        if raw.startswith(b"\xfd7zXZ"):
            return _read_within_limit(lzma.LZMAFile(io.BytesIO(raw)))
        if not raw.startswith(_ZIP) or is_workbook(raw):
            return raw
        archive = _archive(raw)
        files = [n for n in archive.namelist() if not (n.endswith("/") or "__MACOSX/" in n)]
        if "mimetype" in files or "xl/workbook.bin" in files:
            raise JaxdistError("it is an .ods or .xlsb workbook. Save it as .xlsx or as CSV.")
        if len(files) != 1:
            raise JaxdistError(
                f"it holds {len(files)} files ({listing(files)}). Unpack it, and name one."
            )
        return archive.read(files[0])


def is_workbook(raw: bytes) -> bool:
    with _reading("a zip file or a workbook"):
        is_zip = raw.startswith(_ZIP)
        return "xl/workbook.xml" in _archive(raw).namelist() if is_zip else raw[:4] == _OLD_EXCEL


def worksheet(raw: bytes, sheet: str | None) -> tuple[str, Iterator[list[str]]]:
    """Its name, and its rows as text."""
    import pandas

    engine = "xlrd" if raw.startswith(_OLD_EXCEL) else "openpyxl"
    _require(engine, "an Excel file")
    with _reading("an Excel file"), pandas.ExcelFile(io.BytesIO(raw), engine=engine) as book:
        sheet = _choose_sheet(book, sheet)
        frame = pandas.read_excel(book, sheet, header=None, dtype=object, na_filter=False)
    return sheet, (list(map(cell_text, cells)) for cells in frame.itertuples(index=False))


def read_workbook(raw: bytes, sheet: str | None, knows: KnowsColumn) -> Table:
    sheet, rows = worksheet(raw, sheet)
    head = list(itertools.islice(rows, TITLE_LINES))
    start = find_header(head, knows)
    # A table may begin some columns in from the edge.
    indent = min(
        next(i for i, cell in enumerate(cells) if cell) for cells in head[start:] if any(cells)
    )
    body = enumerate(itertools.chain(head[start:], rows), start + 1)
    titles = [sheet, *(" ".join(cells) for cells in head[:start])]
    return read_rows((Row(line, cells[indent:]) for line, cells in body), knows, titles)


def _choose_sheet(book: "pandas.ExcelFile", wanted: str | None) -> str:
    import pandas

    sheets = [str(name) for name in book.sheet_names]
    if wanted is not None and wanted not in sheets:
        raise unknown("sheet", wanted, sheets)
    for name in sheets if book.engine == "openpyxl" else ():
        # pandas fills the whole rectangle, however few of its cells the file holds.
        page = book.book[name]
        shape = page.max_row or 1, page.max_column or 1
        if wanted in (None, name):
            limits.check_dense(f"sheet {name!r}", shape, "Save the table as CSV.")
    if wanted is not None:
        return wanted
    heads = pandas.read_excel(book, None, header=None, nrows=TITLE_LINES)
    filled = [name for name, head in heads.items() if head.size]
    if len(filled) > 1:
        raise JaxdistError(
            f"it has the sheets {listing(filled)}. Choose one with sheet= (--sheet)."
        )
    return (filled or sheets)[0]


def read_parquet(raw: bytes) -> "pandas.DataFrame":
    import pandas

    _require("pyarrow", "a Parquet file")
    with _reading("a Parquet file"):
        from pyarrow import parquet

        about = parquet.read_metadata(io.BytesIO(raw))
        stored = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        _check_size(max(stored, 8 * about.num_rows * about.num_columns))
        return pandas.read_parquet(io.BytesIO(raw), engine="pyarrow")


def _archive(raw: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(raw))
    _check_size(sum(member.file_size for member in archive.infolist()))
    return archive


def _read_within_limit(file: io.BufferedIOBase) -> bytes:
    """These formats do not tell their size, so it is counted before the memory is taken."""
    size = 0
    while chunk := file.read(_CHUNK_BYTES):
        size += len(chunk)
        _check_size(size)
    file.seek(0)
    return file.read()


def _check_size(size: int) -> None:
    if size > limits.FILE_BYTES:
        raise JaxdistError(
            f"it unpacks to more than {limits.FILE_BYTES:,} bytes, which is the limit. "
            "Split it into shorter files."
        )


def _require(engine: str, kind: str) -> None:
    if importlib.util.find_spec(engine) is None:
        raise JaxdistError(
            f'reading {kind} needs {engine}. In the jaxdist checkout, run: pip install ".[tables]"'
        )


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (JaxdistError, MemoryError):
        raise
    except Exception as error:  # each library has its own kinds for a damaged file
        raise JaxdistError(
            f"it begins like {kind}, but cannot be read ({error}). Save it again, or as CSV."
        ) from error
