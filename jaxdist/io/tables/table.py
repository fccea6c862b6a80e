"""What every source of profiles is read into."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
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
        flags: For each column of flags, how often each of them occurs.
    """

    columns: list[str]
    values: Float[np.ndarray, "rows columns"]
    time_columns: list[list[str]]
    time_headers: list[str]
    lines: Sequence[int] | np.ndarray
    titles: list[str]
    meters: list[str] | None = None
    units: list[str] | None = None
    header_is_text: bool = True
    was_long: bool = False
    flags: Mapping[str, Counter[str]] = {}

    def take(self, rows: np.ndarray) -> "Table":
        """Some rows, without their meters and units."""
        return self._replace(
            values=self.values[rows],
            time_columns=[[cells[row] for row in rows] for cells in self.time_columns],
            lines=np.asarray(self.lines)[rows] if len(self.lines) else [],
            meters=None,
            units=None,
        )

    def labels(self) -> list[str]:
        """The text of each row's time columns, or its number."""
        if not self.time_columns:
            return [str(row) for row in range(len(self.values))]
        if len(self.time_columns) == 1:
            return self.time_columns[0]
        return [" ".join(cells).strip() for cells in zip(*self.time_columns, strict=True)]

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if len(self.lines) else f"step {self.labels()[row]!r}"


def tidy(cell: str) -> str:
    return " ".join(cell.split()).removeprefix("'")


def is_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(label))


def check_not_summary(label: str, place: str) -> None:
    if is_summary(label):
        raise JaxdistError(f"{place} is a {label!r} row, not a time step; remove it.")
