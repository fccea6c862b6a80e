"""Which columns of a table tell the time, which name a meter, and which hold the numbers."""

import re
from typing import NamedTuple

import numpy as np

from jaxdist.errors import JaxdistError
from jaxdist.io.tables.cells import as_numbers, is_gap, is_number, looks_like_time
from jaxdist.io.tables.headings import find_unit, headings, value_heading
from jaxdist.io.tables.table import KnowsColumn

# Rows read to tell a table's layout. More is surer, and slower.
SAMPLE_ROWS = 100
TRANSPOSE = "Transpose the table, so that one row is a time step and one column a bus or a load."

_TIME_NAME = re.compile(
    r"|unnamed.*|(time|date|step|hour|minute|second|index|scenario|period|zeit|datum).*|t|h|#"
    r"|(.*[\W_])?(\w*time(stamp|step)?|date|ts|utc|gmt|epoch|step|interval|period|snapshot|year"
    r"|month|week|(week)?day|hour|hr|minute|slot|uhrzeit|stunde|heure|hora|fecha)s?([\W_]\D*)?",
    re.I,
)
_TIME_WORDS = re.compile(
    r"((time|date|stamp|step|hour|hr|min(ute)?|sec(ond)?|index|scenario|period|interval|snapshot"
    r"|slot|year|month|week|day|epoch|unix|utc|gmt|local|start|end(ing)?|of|in|id|no|nr|number"
    r"|zeit|schritt|datum|stunde|heure|hora|ms|[ths])s??[\W_]*){0,5}|#|unnamed: 0(\.\d)?",
    re.I,
)
_METER_NAME = re.compile(
    r"(smart.?)?(meter|bus|node|load|s?gen|generator|storage|device|element|customer|consumer|site"
    r"|household|house|building|asset|port|name|id|mpan|nmi|zähler|zaehler|knoten)"
    r"[\W_]*(id|no|nr|number|name|index|idx)?\.?",
    re.I,
)
_FLAG_NAME = re.compile(
    r"(?<![a-z])(flags?|qual(ity)?|status|valid(ity)?|estimated)(?![a-z])", re.I
)


class HeaderMap(NamedTuple):
    """Positions in the header. Only a table in long format has a `meter`, or a `unit` per row."""

    times: list[int]
    values: list[int]
    meter: int | None = None
    unit: int | None = None
    flags: tuple[int, ...] = ()


def names_time(header: str, knows: KnowsColumn) -> bool:
    if not _TIME_NAME.fullmatch(header) or names_meter(header) or knows(header):
        return False
    return not any(heading.unit for heading in headings(header))


def names_meter(header: str) -> bool:
    return bool(_METER_NAME.fullmatch(header))


def find_layout(header: list[str], samples: list[list[str]], knows: KnowsColumn) -> HeaderMap:
    """`samples` holds the first cells of each column."""
    samples = [[cell.strip() for cell in cells if not is_gap(cell)] for cells in samples]
    # A nameless column holds row labels if it comes first, and nothing otherwise.
    named = [i for i, text in enumerate(header) if text or (i == 0 and samples[0])]
    unknown = [i for i in named if not knows(header[i])]
    flags = tuple(i for i in unknown if _holds_flags(header[i], samples[i]))
    named, unknown = ([i for i in each if i not in flags] for each in (named, unknown))
    _refuse_times_in_header([header[i] for i in unknown], header)
    times = [i for i in unknown if _tells_time(header[i], samples[i], knows, first=i == 0)]
    rest = [i for i in named if i not in times]
    meter = unit = None
    if set(rest) <= set(unknown) and len(rest) > 1:
        meter = _meter_column(header, {i: samples[i] for i in rest}, knows)
    if meter is not None:
        rest.remove(meter)
        unit = next((i for i in rest if samples[i] and all(map(_names_unit, samples[i]))), None)
        further_names = [
            i for i in rest if names_meter(header[i]) and as_numbers(samples[i]) is None
        ]
        rest = [i for i in rest if i != unit and i not in further_names]
    if len(rest) > 1 and rest[0] in unknown and not any(header[i] for i in times):
        first = rest[0]
        if meter is None and names_meter(header[first]) and all(map(knows, samples[first])):
            raise JaxdistError(f"column {header[first]!r} names what each row is of. {TRANSPOSE}")
        if _labels_rows(header[first], samples[first], repeats=meter is not None):
            times.append(rest.pop(0))
    rest = [i for i in rest if i not in unknown or not _is_text(header[i], samples[i])] or rest
    if len(times) > 1 and _is_row_number(header[times[0]], samples[times[0]]):
        times.pop(0)
    if meter is not None and not times:
        raise JaxdistError(
            f"column {header[meter]!r} names what each row is of, but no column tells the time. "
            f"In long format, add a column named 'time'. Otherwise: {TRANSPOSE}"
        )
    return HeaderMap(times, rest, meter, unit, flags)


def _refuse_times_in_header(unknown: list[str], header: list[str]) -> None:
    times = [text for text in unknown if looks_like_time(text) and not _TIME_NAME.fullmatch(text)]
    if times and times[0] in header[:2] and any(map(is_number, header)):
        raise JaxdistError(
            f"it has no header: its first row holds the time {times[0]!r}. Add a row above it that "
            "names the columns."
        )
    if len(times) > 1:
        raise JaxdistError(f"its header holds times, such as {times[0]!r}. {TRANSPOSE}")


def _tells_time(header: str, cells: list[str], knows: KnowsColumn, first: bool) -> bool:
    if cells and all(map(looks_like_time, cells)) and not names_meter(header):
        return True
    if not names_time(header, knows):
        return False
    numbers = as_numbers(cells)
    if numbers is None or _TIME_WORDS.fullmatch(header):
        return True
    # Numbers under a name such as "hourly_load" may be a profile, which must not be dropped.
    return first and bool((np.diff(numbers) >= 0).all()) and not (numbers % 1).any()


def _meter_column(
    header: list[str], samples: dict[int, list[str]], knows: KnowsColumn
) -> int | None:
    if any(is_number(header[i]) for i in samples):
        return None
    by_header = [i for i in samples if names_meter(header[i])]
    by_cells = [
        i
        for i, cells in samples.items()
        if cells and (i in by_header or not value_heading(header[i])) and all(map(knows, cells))
    ]
    found = [i for i in by_header if i in by_cells]
    if not found and any(value_heading(header[i]) for i in samples):
        found = by_cells or by_header[:1]
    found = [i for i in found if not value_heading(header[i])] or found
    if len(found) > 1:
        raise JaxdistError(
            f"columns {header[found[0]]!r} and {header[found[1]]!r} could each name the meter. "
            "Name the time column 'time' and the meter's column 'meter', and remove any other."
        )
    return found[0] if found else None


def _holds_flags(header: str, cells: list[str]) -> bool:
    """Numbers under a header with a unit, as in "estimated kWh", are values."""
    has_unit = any(find_unit(word) for word in re.split(r"[\W_]+", header))
    are_values = has_unit and len({cell for cell in cells if is_number(cell)}) > 2
    return bool(_FLAG_NAME.search(header)) and not are_values


def _names_unit(cell: str) -> bool:
    heading = value_heading(cell)
    return bool(find_unit(cell) or (heading and (heading.unit or heading.part)))


def _labels_rows(header: str, cells: list[str], repeats: bool) -> bool:
    """Whether a column with an unknown name holds words, or counts the rows."""
    if re.search(r"\d", header) or value_heading(header) or any(h.unit for h in headings(header)):
        return False
    numbers = as_numbers(cells)
    if numbers is None:
        return not any(map(is_number, cells))
    steps = np.diff(np.unique(numbers) if repeats else numbers)
    return bool(len(cells) and not (numbers % 1).any() and (steps == 1).all() and numbers[0] <= 1)


def _is_text(header: str, cells: list[str]) -> bool:
    """Whether a column with an unknown name holds remarks, and nothing that could be a value."""
    if value_heading(header) or any(each.unit or each.part for each in headings(header)):
        return False
    if not cells:
        return not re.search(r"\d", header)
    return not any(map(is_number, cells)) and not all(re.match(r"\W*\d", cell) for cell in cells)


def _is_row_number(header: str, cells: list[str]) -> bool:
    """As pandas writes its index."""
    return header.lower().startswith("unnamed") | (not header) and all(map(str.isdigit, cells))
