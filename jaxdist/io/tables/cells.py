"""Numbers and times in text. Times serve only to order readings and to turn energy into power."""

import contextlib
import datetime
import re
import warnings

import numpy as np

from jaxdist.errors import JaxdistError
from jaxdist.io.tables.table import Table

_GAPS = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "null", "none"})
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

Interval = str | datetime.timedelta

_TIME = re.compile(
    r"(?<![\d:])\d{1,2}:\d\d|\d{4}-\d\d|\b\d{1,4}([/.-])\d{1,2}\1\d{2,4}\b|\d{8}T\d\d"
    r"|\b\d{1,2}[ -][a-z]{3,9}[ -]\d{4}|\b[a-z]{3,9} \d{1,2}, \d{4}",
    re.I,
)
_CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d))?")
_ADVICE = 'State the time that one value covers, as in interval="15min" (--interval 15min).'
_DAY = 86_400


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


def stated_hours(interval: Interval) -> float:
    import pandas

    seconds = np.nan
    # pandas would take a bare number as nanoseconds.
    if isinstance(interval, datetime.timedelta | np.timedelta64) or re.search(
        "[a-df-z]", str(interval), re.I
    ):
        with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of older spellings, such as "15T"
            seconds = pandas.Timedelta(interval).total_seconds()
    if not seconds > 0:
        raise JaxdistError(f"the interval {interval!r} is not a length of time. {_ADVICE}")
    return seconds / 3600


def step_hours(table: Table) -> float:
    """The time between rows, if every row and every way to read the dates agree on it."""
    labels = table.labels()
    readings = _readings(labels) or [r for cells in table.time_columns for r in _readings(cells)]
    if len(labels) < 2 or not readings:
        raise JaxdistError(
            f"it holds energy, and no dates or clock times tell how long a step is. {_ADVICE}"
        )
    steps = [np.diff(seconds) for seconds in readings]
    even = {abs(step[0]) for step in steps if step[0] and np.ptp(step) == 0}
    if len(even) == 1:
        return float(even.pop()) / 3600
    if even:
        raise JaxdistError(f"{labels[1]!r} could have its day or its month first. {_ADVICE}")
    step = min(steps, key=lambda step: np.count_nonzero(step != np.median(step)))
    row = int(np.argmax(step != np.sort(step)[(len(step) - 1) // 2])) + 1
    raise JaxdistError(
        f"it holds energy, but its steps are not even: at {table.place(row)}, {labels[row]!r} "
        f"follows {labels[row - 1]!r}. {_ADVICE}"
    )


def time_order(labels: list[str]) -> np.ndarray:
    """The order of distinct labels in time; as they are, unless that order is certain."""
    if all(re.fullmatch(r"\d+", label, re.A) for label in labels):
        return np.argsort(np.array(labels, float), kind="stable")
    orders = [np.argsort(seconds, kind="stable") for seconds in _readings(labels)]
    certain = orders and all((order == orders[0]).all() for order in orders)
    return orders[0] if certain else np.arange(len(labels))


def _readings(labels: list[str]) -> list[np.ndarray]:
    """The labels in seconds, once for each way in which all of them can be read."""
    import pandas
    from pandas.tseries.api import guess_datetime_format

    if not all(map(looks_like_time, labels)):
        return []
    clocks = [match.groups("0") for match in map(_CLOCK.fullmatch, labels) if match]
    if len(clocks) == len(labels):
        seconds = np.array(clocks, int) @ [3600, 60, 1]
        return [np.r_[0, np.cumsum(np.diff(seconds) % _DAY)]]  # a clock wraps at midnight
    # Meters often end a day at 24:00, which pandas does not read.
    starts = [re.sub(r"(?<=[ T])24:00", "00:00", label) for label in labels]
    next_day = _DAY * (np.array(starts) != np.array(labels))
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on each guess
        layouts = {"ISO8601"}
        if not re.match(r"\d{4}-", starts[0]):
            layouts = {guess_datetime_format(starts[0], dayfirst=first) for first in (False, True)}
        for layout in filter(None, layouts):
            with contextlib.suppress(ValueError, OverflowError):
                times = pandas.to_datetime(starts, format=layout, utc=True)
                found.append(np.round((times - times[0]).total_seconds().to_numpy(), 3) + next_day)
    return found
