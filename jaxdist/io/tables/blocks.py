"""A large file's lines in blocks, which pandas reads at once where they hold nothing unusual."""

import csv
import io
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from jaxdist.errors import JaxdistError

if TYPE_CHECKING:
    import pandas

# The first block holds the titles, the header and the rows that tell the layout.
_FIRST_LINES = 500
_CHARACTERS = 2**23  # of a later block; one with an odd row is read row by row, in a second
_GAPS = ["", "-", "NA", "N/A", "#N/A", "n/a", "NaN", "nan", "null", "NULL", "None"]


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_empty(self) -> bool:
        return not any(cell.strip() for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        return bool(self.cells) and self.cells[0].startswith("# ")


class Block(NamedTuple):
    text: str
    skipped: int  # the lines before it
    delimiter: str

    def rows(self) -> Iterator[Row]:
        reader = csv.reader(lines_of(self.text), delimiter=self.delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                yield Row(self.skipped + reader.line_num, cells)
        except csv.Error as error:
            raise JaxdistError(f"line {self.skipped + reader.line_num}: {error}.") from error

    def frame(self, width: int, numbers: list[int], mark: str) -> "pandas.DataFrame | None":
        """With categories for text; None unless every line is a whole row with plain numbers."""
        import pandas

        lines = self.text.count("\n") + (not self.text.endswith("\n"))
        if self.text.count(self.delimiter) != lines * (width - 1) or mark == self.delimiter:
            return None
        try:
            frame = pandas.read_csv(
                io.BytesIO(self.text.encode()),
                sep=self.delimiter,
                header=None,
                decimal=mark,
                dtype={i: float if i in numbers else "category" for i in range(width)},
                na_values=dict.fromkeys(numbers, _GAPS),
                keep_default_na=False,
                skipinitialspace=True,
                low_memory=False,
            )
        except ValueError:
            return None
        return frame if frame.shape == (lines, width) else None


def lines_of(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def blocks_of(text: str, start: int, skipped: int, delimiter: str) -> Iterator[Block]:
    """From the character `start`, which follows `skipped` lines. No quoted cell is cut."""

    def line_end(place: int) -> int:
        return text.find("\n", place) + 1 or len(text)

    end = start
    for _ in range(_FIRST_LINES):
        end = line_end(end)
    while start < len(text):
        quotes = text.count('"', start, end)
        while quotes % 2 and end < len(text):
            quotes, end = quotes + text.count('"', end, line_end(end)), line_end(end)
        yield Block(text[start:end], skipped, delimiter)
        skipped += text.count("\n", start, end)
        start, end = end, line_end(end + _CHARACTERS)
