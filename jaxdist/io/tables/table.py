"""What every source of profiles is read into."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdist.errors import JaxdistError

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average|min|max)\b.*", re.I)

# Whether a header names something in the network, such as "18 kW".
KnowsColumn = Callable[[str], bool]


class Table(NamedTuple):
    """Numbers, with the text that says what they are.

    Attributes:
        columns: The header of each column of numbers.
        values: The numbers. A gap is NaN.
        time_columns: The text in each column that tells the time. There may be none.
        time_headers: The headers of those columns.
        lines: Each row's line in the file, from 1; empty if the rows are not lines.
        titles: Text around the numbers, which may mention their unit.
        meters: In long format, what each row is a reading of.
        units: In long format, each row's unit, if a column gives it.
        header_is_text: Whether the header may have been a file's first row of numbers.
        was_long: Whether the columns were made from the meters of a long table.
    """

    columns: list[str]
    values: Float[np.ndarray, "rows columns"]
    time_columns: list[list[str]]
    time_headers: list[str]
    lines: list[int]
    titles: list[str]
    meters: list[str] | None = None
    units: list[str] | None = None
    header_is_text: bool = True
    was_long: bool = False

    def labels(self) -> list[str]:
        """The text of each row's time columns, or its number."""
        if not self.time_columns:
            return [str(row) for row in range(len(self.values))]
        return [" ".join(cells).strip() for cells in zip(*self.time_columns, strict=True)]

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"step {self.labels()[row]!r}"


def tidy(cell: str) -> str:
    return " ".join(cell.split()).removeprefix("'")


def check_not_summary(label: str, place: str) -> None:
    if _SUMMARY.fullmatch(label):
        raise JaxdistError(f"{place} is a {label!r} row, not a time step; remove it.")
