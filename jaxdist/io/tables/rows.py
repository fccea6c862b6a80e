"""From rows of text cells, as in a CSV file or a worksheet, to a table."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxdist.errors import JaxdistError
from jaxdist.io.tables.cells import NumberReader, is_number, looks_like_time
from jaxdist.io.tables.headings import find_unit, headings, value_heading
from jaxdist.io.tables.layout import SAMPLE_ROWS, find_layout, names_meter, names_time
from jaxdist.io.tables.table import KnowsColumn, Table, check_not_summary, tidy

# How far down the heading may stand. Further down, a row of data might be taken for it.
TITLE_LINES = 30


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_empty(self) -> bool:
        return not any(cell.strip() for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        return bool(self.cells) and self.cells[0].startswith("# ")


def find_header(head: Sequence[list[str]], knows: KnowsColumn) -> int:
    """The first row that names a meter and a value, or of which `knows` knows most cells."""
    filled = [[tidy(cell) for cell in cells if cell.strip()] for cells in head]
    widest = max(map(len, filled), default=0)
    for index, cells in enumerate(filled):
        named = [cell for cell in cells if not names_time(cell, knows)]
        if len(cells) > 2 and any(map(names_meter, named)) and any(map(value_heading, named)):
            return index
        known = list(filter(knows, named))
        if any(looks_like_time(cell) for cell in named if cell not in known):
            continue
        if known and known == named[1:] and not all(map(is_number, known)):
            named = known  # the first is a time column with a name of its own
        if 2 * len(known) > len(named):
            if all(map(is_number, cells)) and index:
                break  # numbers under a header that was not understood
            return index
    wide = [index for index, cells in enumerate(filled) if 2 * len(cells) > widest]
    if not wide:
        raise JaxdistError("it is empty.")
    whole = (i for i in wide if len(filled[i]) == widest and not any(map(is_number, filled[i])))
    return next(whole, wide[0])


def read_rows(
    rows: Iterator[Row], knows: KnowsColumn, titles: list[str], delimiter: str = ","
) -> Table:
    """The first of the rows is the header."""
    first_row = [tidy(cell) for cell in next(rows).cells]
    head = list(itertools.islice(rows, SAMPLE_ROWS))
    header = head and _with_units(first_row, head[0].cells)
    header, head = (header, head[1:]) if header else (first_row, head)

    def repeats_header(row: Row) -> bool:  # as in files joined end to end
        return [tidy(cell) for cell in row.cells[:3]] == first_row[:3]

    sample = [row.cells for row in head if not (row.is_comment or repeats_header(row))]
    samples = [[cells[i] for cells in sample if i < len(cells)] for i in range(len(header))]
    layout = find_layout(header, samples, knows)
    texts: dict[int, list[str]] = {
        i: [] for i in (*layout.times, layout.meter, layout.unit) if i is not None
    }
    unnamed = [i for i, text in enumerate(header) if not text and i]
    width = max([*texts, *layout.values], default=0) + 1
    lines, values, empty_rows, number_reader = [], [], [], NumberReader(delimiter)
    titles = [*titles, *(header[i] for i in layout.times)]
    for row in itertools.chain(head, rows):
        line, cells = row
        if row.is_empty:
            empty_rows.append(row)
        elif row.is_comment:
            titles.append(" ".join(cells))
        elif not (layout.times and repeats_header(row)):
            spare = cells[len(header) :] + [cells[i] for i in unnamed if i < len(cells)]
            if len(cells) < width or any(cell.strip() for cell in spare):
                raise JaxdistError(
                    f"line {line} has {len(cells)} cells, but the header names "
                    f"{len(header) - len(unnamed)}. With decimal commas, separate cells by "
                    "semicolons."
                )
            for i, column in texts.items():
                column.append(cells[i].strip())
            label = " ".join(texts[i][-1] for i in layout.times).strip()
            check_not_summary(label, f"line {line}")
            numbers = [cells[i] for i in layout.values]
            values.append(number_reader.read(numbers, line, header, layout.values))
            lines.append(line)
    number_reader.check_marks()
    if not values or not layout.values:
        raise JaxdistError("there is no row of numbers under the header.")
    if not layout.times:
        _refuse_empty_steps(empty_rows, lines, len(header))
    return Table(
        [header[i] for i in layout.values],
        np.array(values),
        [texts[i] for i in layout.times],
        [header[i] for i in layout.times],
        lines,
        titles,
        meters=None if layout.meter is None else texts[layout.meter],
        units=None if layout.unit is None else texts[layout.unit],
    )


def _with_units(header: list[str], below: list[str]) -> list[str] | None:
    """The header joined to the row below it, if that is a row of units."""
    units = [cell.strip(" ()[]") if find_unit(cell) else "" for cell in below]
    if not any(units) or any(map(is_number, below)) or len(below) != len(header):
        return None
    if any(cell.strip() and not unit for cell, unit in zip(below[1:], units[1:], strict=True)):
        return None
    return [_with_unit(name, unit) for name, unit in zip(header, units, strict=True)]


def _with_unit(name: str, unit: str) -> str:
    own = next((heading.unit for heading in headings(name) if heading.unit), name)
    if not (unit and find_unit(own)):
        return f"{name} {unit}".strip()
    if find_unit(own) != find_unit(unit):
        raise JaxdistError(f"column {name!r} has the unit {unit!r} below it. Remove one of them.")
    return name


def _refuse_empty_steps(empty_rows: list[Row], lines: list[int], width: int) -> None:
    """With no time column, skipping an empty row would move every later step."""
    # Some programs on Windows put a blank line after every row, the header included.
    blank = {row.line for row in empty_rows if len(row.cells) < 2}
    double_spaced = {line - 1 for line in lines} <= blank and (len(lines) > 1 or width > 1)
    spacing = {line - 1 for line in lines} if double_spaced else set()
    for row in empty_rows:
        under_header = row.line < lines[0] and row.line in blank and width > 1
        if row.line < lines[-1] and row.line not in spacing and not under_header:
            raise JaxdistError(
                f"line {row.line} is empty, and with no time column it could be a step that has "
                "no values. Fill it, or remove it if it is not a step."
            )
