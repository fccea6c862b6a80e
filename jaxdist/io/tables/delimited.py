"""Tables of numbers in delimited text, as people and spreadsheets save them."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdist.errors import JaxdistError
from jaxdist.io.files import PathLike, as_cell, read_text, replacing

_DELIMITERS = ",;\t|"
_TITLE_LINES = 30
_LABEL = re.compile(
    r"|unnamed.*|(time|date|step|hour|minute|second|index|scenario|period|zeit|datum).*|t|h|#"
)
_UNIT = re.compile(r"([km](w|var)|multiplier|vm)\W*$", re.I)
_GAPS = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "null", "none"})
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average|min|max)\b.*", re.I)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Table(NamedTuple):
    """The numbers in a file, one row a time step.

    Attributes:
        columns: The header of each column of numbers.
        labels: The text of each row's time columns, which is never interpreted, or its number.
        lines: Each row's line in the file, from 1.
        values: The numbers. A gap is NaN.
    """

    columns: list[str]
    labels: list[str]
    lines: list[int]
    values: Float[np.ndarray, "rows columns"]


def read_table(path: PathLike, is_column: Callable[[str], bool]) -> Table:
    """The header is the first line of which `is_column` knows most cells."""
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", read_text(path)))
    head = list(itertools.islice(lines, _TITLE_LINES))
    start, delimiter = _find_header(head, is_column)
    reader = csv.reader(
        itertools.chain(head[start:], lines), delimiter=delimiter, skipinitialspace=True
    )
    labels: list[str] = []
    line_numbers, rows, number_reader = [], [], _NumberReader(delimiter)
    try:
        header = [_tidy(cell) for cell in next(reader)]
        # A nameless column holds row labels if it comes first, and nothing otherwise.
        timed = [i for i, c in enumerate(header) if (c or i == 0) and _is_label(c, is_column)]
        kept = [i for i, cell in enumerate(header) if cell and i not in timed]
        unnamed = sorted(set(range(len(header))) - {*timed, *kept})
        for cells in reader:
            line = start + reader.line_num
            if not any(cell.strip() for cell in cells) or cells[0].startswith("# "):
                continue
            if [_tidy(cell) for cell in cells[:3]] == header[:3] and timed:
                continue  # the header again, from files joined end to end
            spare = cells[len(header) :] + [cells[i] for i in unnamed if i < len(cells)]
            if len(cells) <= max(kept + timed) or any(cell.strip() for cell in spare):
                raise JaxdistError(
                    f"line {line} has {len(cells)} cells, but the header names "
                    f"{len(kept + timed)}. With decimal commas, separate cells by semicolons."
                )
            label = " ".join(cells[i].strip() for i in timed).strip()
            if _SUMMARY.fullmatch(label):
                raise JaxdistError(f"line {line} is a {label!r} row, not a time step; remove it.")
            rows.append(number_reader.read([cells[i] for i in kept], line, header, kept))
            labels.append(label if timed else str(len(labels)))
            line_numbers.append(line)
    except csv.Error as error:
        raise JaxdistError(f"line {start + reader.line_num}: {error}.") from error
    number_reader.check_marks()
    if not rows or not kept:
        raise JaxdistError("there is no row of numbers under the header.")
    return Table([header[i] for i in kept], labels, line_numbers, np.array(rows))


def _tidy(cell: str) -> str:
    return " ".join(cell.split()).removeprefix("'")


def _is_label(cell: str, is_column: Callable[[str], bool]) -> bool:
    return bool(_LABEL.fullmatch(cell.lower())) and not (_UNIT.search(cell) or is_column(cell))


def _find_header(head: Sequence[str], is_column: Callable[[str], bool]) -> tuple[int, str]:
    """The index of the header among the first lines, and the delimiter."""
    splits = []
    for line in head:
        delimiter = max(_DELIMITERS, key=lambda mark: len(_split(line, mark)))
        splits.append(
            (delimiter, [_tidy(cell) for cell in _split(line, delimiter) if cell.strip()])
        )
    widest = max((len(cells) for _, cells in splits), default=0)
    for index, (delimiter, cells) in enumerate(splits):
        named = [cell for cell in cells if not _is_label(cell, is_column)]
        if named and 2 * sum(map(is_column, named)) > len(named):
            if all(_NUMBER.fullmatch(cell) for cell in cells) and index:
                break  # numbers under a header that was not understood
            # In a file of one column, a comma is part of a number.
            return index, delimiter if delimiter in head[index] else "\t"
    for index, (delimiter, cells) in enumerate(splits):
        if cells and 2 * len(cells) > widest:
            return index, delimiter
    raise JaxdistError("it is empty.")


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


class _NumberReader:
    """Reads numbers, and keeps what is needed to tell a decimal mark from a thousands mark."""

    def __init__(self, delimiter: str) -> None:
        self.doubtful_mark = "." if delimiter == ";" else ","
        self.first_use: dict[str, tuple[int, str]] = {}  # by mark: the line and the cell
        self.surely_decimal = False

    def read(self, cells: list[str], line: int, header: list[str], kept: list[int]) -> np.ndarray:
        text = " ".join(cells)
        for mark in ".,":
            if mark in text and mark not in self.first_use:
                self.first_use[mark] = line, next(cell.strip() for cell in cells if mark in cell)
        if self.doubtful_mark in text and not self.surely_decimal:
            marked = (cell.strip() for cell in cells if self.doubtful_mark in cell)
            self.surely_decimal = not all(map(_GROUPED.fullmatch, marked))
        if "_" not in text:  # Python would read 1_000
            try:
                return np.array(
                    [c.replace(",", ".") for c in cells] if "," in text else cells, float
                )
            except ValueError:
                pass
        return np.array([_number(c, line, header[i]) for c, i in zip(cells, kept, strict=True)])

    def check_marks(self) -> None:
        places = [f"line {line} has {cell!r}" for line, cell in self.first_use.values()]
        if len(places) == 2:
            raise JaxdistError(
                f"{' and '.join(places)}. Use one decimal mark, and no thousands separators."
            )
        if self.doubtful_mark in self.first_use and not self.surely_decimal:
            raise JaxdistError(
                f"{places[0]}, whose {self.doubtful_mark!r} could mark decimals or thousands. "
                "Save the file with commas between cells, decimal points, and no thousands "
                "separators."
            )


def _number(cell: str, line: int, column: str) -> float:
    text = cell.strip().replace("\u2212", "-")
    if text.lower() in _GAPS:
        return np.nan
    if not _NUMBER.fullmatch(text):
        raise JaxdistError(
            f"line {line}, column {column!r}: {cell.strip()!r} is not a plain number."
        )
    return float(text.replace(",", "."))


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
