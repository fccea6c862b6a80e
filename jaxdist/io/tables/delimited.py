"""Delimited text, read as people and spreadsheets save it, and written for them."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxdist.errors import JaxdistError
from jaxdist.io.files import PathLike, as_cell, replacing
from jaxdist.io.tables.blocks import Block, blocks_of, lines_of
from jaxdist.io.tables.rows import TITLE_LINES, find_header, read_rows
from jaxdist.io.tables.table import KnowsColumn, Table

_DELIMITERS = ",;\t|"


def read_delimited(text: str, knows: KnowsColumn) -> Table:
    if re.match(r'\s*\[?\s*\{\s*"', text):
        raise JaxdistError("it is JSON. Open it with pandas.read_json, and pass the DataFrame.")
    head = list(itertools.islice(lines_of(text), TITLE_LINES))
    marks = list(map(_delimiter, head))
    start = find_header(list(map(_split, head, marks)), knows)
    # In a file of one column, a comma is part of a number.
    delimiter = marks[start] if marks[start] in head[start] else "\t"
    blocks = blocks_of(text, sum(map(len, head[:start])), start, delimiter)
    return read_rows(next(blocks).rows(), knows, head[:start], delimiter, blocks)


def delimited_cells(text: str) -> list[list[str]]:
    """Of a small table, split as its last line is."""
    delimiter = _delimiter(text.rstrip().rpartition("\n")[2])
    return [row.cells for row in Block(text, 0, delimiter).rows()]


def _delimiter(line: str) -> str:
    return max(_DELIMITERS, key=lambda mark: len(_split(line, mark)))


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def csv_line(cells: Iterable[object]) -> str:
    """One line of CSV. Strings stay text in a spreadsheet; numbers keep all their digits."""

    def written(cell: object) -> str:
        if not isinstance(cell, str):
            return str(cell)
        text = as_cell(cell)
        return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\n\r]', text) else text

    return ",".join(map(written, cells)) + "\n"


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    with replacing(path) as file:
        for line in lines:
            file.write(line.encode())


def numeric_lines(
    header: Sequence[str], labels: Sequence[str], values: Float[np.ndarray, "rows columns"]
) -> Iterator[str]:
    """A labelled table to eight decimals; NaN is an empty cell."""
    yield csv_line(header)
    layout = ",%.8f" * values.shape[1] + "\n"
    for label, row in zip(labels, values, strict=True):
        yield csv_line([label])[:-1] + (layout % tuple(row.tolist())).replace("nan", "")
