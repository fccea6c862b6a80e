"""Dates and times in text: their order, their step, their time zone, and those that are missing."""

import contextlib
import datetime
import re
import warnings
import zoneinfo
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdist.errors import JaxdistError, unknown
from jaxdist.io.tables.cells import looks_like_time
from jaxdist.io.tables.table import Table

if TYPE_CHECKING:
    import pandas

Interval = str | datetime.timedelta

_CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d))?")
_OFFSET = re.compile(r"\d:\d\d(\.\d+)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)$")
_ADVICE = 'State the time that one value covers, as in interval="15min" (--interval 15min).'
ZONE_ADVICE = 'state the time zone, as in timezone="Europe/London" (--timezone)'
_DAY = 86_400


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


def stated_zone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        raise unknown("time zone", name, sorted(zoneinfo.available_timezones())) from None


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
        f"follows {labels[row - 1]!r}. {_ADVICE} If rows are missing, state gaps= (--gaps). If the "
        f"clocks changed, {ZONE_ADVICE}."
    )


def time_order(labels: list[str]) -> np.ndarray:
    """The order of distinct labels in time; as they are, unless that order is certain."""
    if all(re.fullmatch(r"\d+", label, re.A) for label in labels):
        return np.argsort(np.array(labels, float), kind="stable")
    orders = [np.argsort(seconds, kind="stable") for seconds in _readings(labels)]
    certain = orders and all((order == orders[0]).all() for order in orders)
    return orders[0] if certain else np.arange(len(labels))


def has_offset(label: str) -> bool:
    return bool(_OFFSET.search(label))


def is_dated(labels: list[str]) -> bool:
    return bool(_dates(labels))


def instants(labels: list[str]) -> "pandas.DatetimeIndex":
    """In UTC; a time with no offset counts as UTC. A day and a month are told by the span."""
    found = sorted(_dates(labels).values(), key=lambda times: times.max() - times.min())
    if not found:
        raise JaxdistError(f"its times, such as {labels[0]!r}, are not dates of one form.")
    spans = [times.max() - times.min() for times in found]
    if len(found) > 1 and spans[0] == spans[1] and not found[0].equals(found[1]):
        raise JaxdistError(
            f"{labels[0]!r} could have its day or its month first. Write the year first."
        )
    return found[0]


class Local(NamedTuple):
    """Times with their offset, and which of them each row has; -1 if that cannot be told."""

    labels: list[str]
    step: Int[np.ndarray, " rows"]


def in_zone(
    labels: list[str], step: np.ndarray, series: np.ndarray, zone: zoneinfo.ZoneInfo
) -> Local:
    """Each row has the time `labels[step]`, and belongs to one series of readings."""
    times = instants(labels)
    if has_offset(labels[0]):
        early = late = times
    else:
        early, late = (
            times.tz_localize(None).tz_localize(zone, np.full(len(times), is_summer), "NaT")
            for is_summer in (True, False)
        )
        for skipped in np.flatnonzero(early.isna())[:1]:
            raise JaxdistError(f"there is no time {labels[skipped]!r} in {zone}. Check the zone.")
    twice = np.flatnonzero((early != late)[step])
    if times[step[0]] > times[step[-1]]:  # the newest row comes first
        twice = twice[::-1]
    step, seconds = step.copy(), _seconds(times)
    hours: dict[tuple[int, object], list[int]] = {}
    for row in twice.tolist():
        hours.setdefault((series[row], times[step[row]].year), []).append(row)
    for rows in hours.values():
        passes = _passes(seconds[step[rows]])
        step[rows] = np.where(passes < 0, -1, step[rows] + passes * len(labels))
    used = np.flatnonzero(np.bincount(step[step >= 0], minlength=2 * len(labels)))
    codes, distinct = early.append(late)[used].tz_convert(zone).factorize()
    renumbered = np.full(2 * len(labels) + 1, -1, step.dtype)
    renumbered[used] = codes
    return Local([_written(time) for time in distinct], renumbered[step])


def _passes(clock: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """For one meter's rows in the hour that comes twice: 0 for the first, 1 for the second."""
    back = np.flatnonzero(np.diff(clock) < 0)
    if len(back):
        return (np.arange(len(clock)) > back[0]).astype(int)
    # The rows may be sorted by their text, so a time that comes once could be of either hour.
    same = clock[:, None] == clock
    return np.where(same.sum(axis=1) == 1, -1, same.argmax(axis=1) < np.arange(len(clock)))


def even_steps(labels: list[str], most: int) -> tuple[list[str], Int[np.ndarray, " rows"]]:
    """The labels with those that are missing between them, and the place of each given one."""
    unchanged = labels, np.arange(len(labels))
    readings = [s for s in _readings(labels) if len(s) > 2 and (np.diff(s) > 0).all()]
    if not readings:
        return unchanged
    seconds = min(readings, key=np.ptp)
    lengths, counts = np.unique(np.diff(seconds), return_counts=True)
    step = lengths[counts.argmax()]
    # Months and years are uneven by nature.
    if len(lengths) == 1 or step > _DAY or (lengths % step).any():
        return unchanged
    place = np.round(seconds / step).astype(int)
    if place[-1] >= most:
        row = int(np.diff(place).argmax())
        raise JaxdistError(f"too many rows are missing before {labels[row + 1]!r}. Check its date.")
    layout = min(_dates(labels).items(), key=lambda x: x[1][-1] - x[1][0], default=("%H:%M",))[0]
    filled = []
    for label, count in zip(labels, np.diff(place, append=place[-1] + 1), strict=True):
        filled += [label, *(_later(label, layout, k * step) for k in range(1, count))]
    return filled, place


def _later(label: str, layout: str, seconds: float) -> str:
    import pandas

    label, next_day = _at_start_of_day(label)
    shift = pandas.Timedelta(seconds=seconds + _DAY * next_day)
    if layout == "%H:%M" and label.count(":") == 2:
        layout += ":%S"
    time = pandas.to_datetime(label, format=layout) + shift
    return _written(time) if layout == "ISO8601" else time.strftime(layout)


def _written(time: "pandas.Timestamp") -> str:
    return time.isoformat(" ", "auto" if time.second or time.microsecond else "minutes")


def _at_start_of_day(label: str) -> tuple[str, bool]:
    """Meters often end a day at 24:00, which pandas does not read."""
    start = re.sub(r"(?<![^ T])24:00", "00:00", label)
    return start, start != label


def _seconds(times: "pandas.DatetimeIndex") -> np.ndarray:
    return np.round((times - times[0]).total_seconds().to_numpy(), 3)


def _readings(labels: list[str]) -> list[np.ndarray]:
    """The labels in seconds, once for each way in which all of them can be read."""
    clocks = [match.groups("0") for match in map(_CLOCK.fullmatch, labels) if match]
    if len(clocks) == len(labels):
        seconds = np.array(clocks, int) @ [3600, 60, 1]
        return [np.r_[0, np.cumsum(np.diff(seconds) % _DAY)]]  # a clock wraps at midnight
    return [_seconds(times) for times in _dates(labels).values()]


def _dates(labels: list[str]) -> "dict[str, pandas.DatetimeIndex]":
    """By each layout that fits all of them."""
    import pandas
    from pandas.tseries.api import guess_datetime_format

    if not all(map(looks_like_time, labels)) or _CLOCK.fullmatch(labels[0]):
        return {}
    starts, next_day = zip(*map(_at_start_of_day, labels), strict=True)
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on each guess
        layouts = {"ISO8601"}
        if not re.match(r"\d{4}-", starts[0]):
            layouts = {guess_datetime_format(starts[0], dayfirst=first) for first in (False, True)}
        for layout in sorted(filter(None, layouts)):
            with contextlib.suppress(ValueError, OverflowError):
                times = pandas.to_datetime(list(starts), format=layout, utc=True)
                found[layout] = times + pandas.to_timedelta(np.array(next_day, int), "D")
    return found
