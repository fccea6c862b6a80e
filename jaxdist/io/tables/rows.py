"""From rows of text cells, as in a CSV file or a worksheet, to a table."""

import itertools
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxdist.errors import JaxdistError
from jaxdist.io.tables.blocks import Block, Row
from jaxdist.io.tables.cells import NumberReader, is_number, looks_like_time
from jaxdist.io.tables.headings import find_unit, headings, value_heading
from jaxdist.io.tables.layout import SAMPLE_ROWS, HeaderMap, find_layout, names_meter, names_time
from jaxdist.io.tables.table import KnowsColumn, Table, check_not_summary, is_summary, tidy

# How far down the heading may stand. Further down, a row of data might be taken for it.
TITLE_LINES = 30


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
    rows: Iterator[Row],
    knows: KnowsColumn,
    titles: list[str],
    delimiter: str = ",",
    further: Iterable[Block] = (),
) -> Table:
    """The first of the rows is the header. The blocks follow the rows."""
    first_row = [tidy(cell) for cell in next(rows).cells]
    head = list(itertools.islice(rows, SAMPLE_ROWS))
    header = head and _with_units(first_row, head[0].cells)
    header, head = (header, head[1:]) if header else (first_row, head)
    sample = [row.cells for row in head if not (row.is_comment or _repeats(row, first_row))]
    samples = [[cells[i] for cells in sample if i < len(cells)] for i in range(len(header))]
    body = _Body(header, first_row, find_layout(header, samples, knows), titles, delimiter)
    body.add_rows(itertools.chain(head, rows))
    for block in further:
        if not body.add_at_once(block):
            body.add_rows(block.rows())
    return body.table()


def _repeats(row: Row, first_row: list[str]) -> bool:
    """As in files joined end to end."""
    return [tidy(cell) for cell in row.cells[:3]] == first_row[:3]


class _Body:
    """Collects the rows under the header."""

    def __init__(
        self,
        header: list[str],
        first_row: list[str],
        layout: HeaderMap,
        titles: list[str],
        mark: str,
    ) -> None:
        self.header, self.first_row, self.layout = header, first_row, layout
        self.titles = [*titles, *(header[i] for i in layout.times)]
        self.texts: dict[int, list[str]] = {
            i: [] for i in (*layout.times, layout.meter, layout.unit) if i is not None
        }
        self.flags = {i: Counter[str]() for i in layout.flags}
        self.lines: list[np.ndarray] = []
        self.values: list[np.ndarray] = []
        self.empty_rows: list[Row] = []
        self.numbers = NumberReader(mark)

    def add_rows(self, rows: Iterable[Row]) -> None:
        header, layout, texts = self.header, self.layout, self.texts
        unnamed = [i for i, text in enumerate(header) if not text and i]
        width = max([*texts, *layout.values], default=0) + 1
        lines, values = [], []
        for row in rows:
            line, cells = row
            if row.is_empty:
                self.empty_rows.append(row)
            elif row.is_comment:
                self.titles.append(" ".join(cells))
            elif not (layout.times and _repeats(row, self.first_row)):
                spare = cells[len(header) :] + [cells[i] for i in unnamed if i < len(cells)]
                if len(cells) < width or any(cell.strip() for cell in spare):
                    raise JaxdistError(
                        f"line {line} has {len(cells)} cells, but the header names "
                        f"{len(header) - len(unnamed)}. With decimal commas, separate cells by "
                        "semicolons."
                    )
                for i, column in texts.items():
                    column.append(sys.intern(cells[i].strip()))
                for i, counts in self.flags.items():
                    counts["".join(cells[i : i + 1]).strip()] += 1
                label = " ".join(texts[i][-1] for i in layout.times).strip()
                check_not_summary(label, f"line {line}")
                numbers = [cells[i] for i in layout.values]
                values.append(self.numbers.read(numbers, line, header, layout.values))
                lines.append(line)
        self.lines.append(np.array(lines, np.int32))
        self.values.append(np.reshape(values, (len(lines), len(layout.values))))

    def add_at_once(self, block: Block) -> bool:
        """False if the block has anything that `add_rows` would skip or refuse."""
        layout, mark = self.layout, self.numbers.certain_mark
        if layout.meter is None or mark is None or not all(self.header[1:]):
            return False
        if (frame := block.frame(len(self.header), layout.values, mark)) is None:
            return False
        texts = {i: frame[i].cat for i in self.texts}
        distinct = {i: [cell.strip() for cell in x.categories] for i, x in texts.items()}
        every = [cell for cells in distinct.values() for cell in cells]
        if any(not cell or cell.startswith("#") or is_summary(cell) for cell in every):
            return False
        if any((column.codes < 0).any() for column in texts.values()):
            return False
        for i, column in texts.items():
            self.texts[i] += np.array(distinct[i], object)[column.codes].tolist()
        for i, counts in self.flags.items():
            for flag, count in frame[i].value_counts().items():
                counts[str(flag).strip()] += count
        self.lines.append(block.skipped + np.arange(1, len(frame) + 1, dtype=np.int32))
        self.values.append(frame[layout.values].to_numpy(float))
        return True

    def table(self) -> Table:
        header, layout, texts = self.header, self.layout, self.texts
        self.numbers.check_marks()
        lines = np.concatenate(self.lines)
        if not len(lines) or not layout.values:
            raise JaxdistError("there is no row of numbers under the header.")
        if not layout.times:
            _refuse_empty_steps(self.empty_rows, lines.tolist(), len(header))
        return Table(
            [header[i] for i in layout.values],
            np.concatenate(self.values),
            [texts[i] for i in layout.times],
            [header[i] for i in layout.times],
            lines,
            self.titles,
            meters=None if layout.meter is None else texts[layout.meter],
            units=None if layout.unit is None else texts[layout.unit],
            flags={header[i]: counts for i, counts in self.flags.items()},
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
