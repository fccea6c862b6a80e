"""Numbers, gaps and times in the text of cells."""

import re

import numpy as np

from jaxdist.errors import JaxdistError

_GAPS = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "null", "none"})
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

_TIME = re.compile(
    r"(?<![\d:])\d{1,2}:\d\d|\d{4}-\d\d|\b\d{1,4}([/.-])\d{1,2}\1\d{2,4}\b|\d{8}T\d\d"
    r"|\b\d{1,2}[ -][a-z]{3,9}[ -]\d{4}|\b[a-z]{3,9} \d{1,2}, \d{4}",
    re.I,
)


def is_gap(cell: str) -> bool:
    return cell.strip().lower() in _GAPS


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip().replace("\u2212", "-")))


def as_numbers(cells: list[str]) -> np.ndarray | None:
    """The cells' values, or None unless all are numbers."""
    if not all(map(is_number, cells)):
        return None
    return np.array([cell.replace(",", ".").replace("\u2212", "-") for cell in cells], float)


class NumberReader:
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

    @property
    def certain_mark(self) -> str | None:
        """The decimal mark that further numbers must have, or None while that is in doubt."""
        if self.doubtful_mark not in self.first_use:
            return ".,".replace(self.doubtful_mark, "")
        return self.doubtful_mark if self.surely_decimal else None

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


def looks_like_time(cell: str) -> bool:
    return bool(_TIME.search(cell))
