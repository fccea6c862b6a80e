"""The table that says which device or bus each of a utility's meters is at."""

import csv
import re
from collections.abc import Callable, Mapping
from typing import TypeAlias

from jaxdist.errors import JaxdistError
from jaxdist.io.tables.frames import cell_text
from jaxdist.io.tables.sources import TableSource, source_name, text_rows
from jaxdist.io.tables.table import tidy
from jaxdist.io.tables.targets import Targets

Meters: TypeAlias = "Mapping[str, str | int] | Mapping[int, str | int] | TableSource"


def read_meters(meters: Meters, targets: Targets, scope: str | None) -> dict[str, str]:
    """The name in the network for each id, which is in lower case."""
    name = "meters" if isinstance(meters, Mapping) else source_name(meters)
    try:
        if isinstance(meters, Mapping) or getattr(meters, "ndim", None) == 1:
            rows = [["meter", "place"], *([cell_text(a), cell_text(b)] for a, b in meters.items())]  # type: ignore[union-attr]
        else:
            rows = text_rows(meters)
        return _mapping([[tidy(cell) for cell in row] for row in rows], targets, scope)
    except (JaxdistError, csv.Error) as error:
        if str(error).startswith("Cannot read"):
            raise
        raise JaxdistError(f"{name}: {error}") from error


def _mapping(rows: list[list[str]], targets: Targets, scope: str | None) -> dict[str, str]:
    def knows(name: str) -> bool:
        return bool(targets.find(name, scope) or targets.find_node(name))

    rows = _two_columns(rows, knows)
    first = int(bool(rows) and not knows(rows[0][1]))
    if first == len(rows):
        raise JaxdistError("it names no meter.")
    header = rows[first - 1][1] if first else ""
    # A header such as "load" or "bus" says what a bare number below it stands for.
    kind = re.split(r"[\W_]", header.lower())[0]
    mapping: dict[str, str] = {}
    problems = []
    for meter, place in rows[first:]:
        if scope is None and (kind == "bus" or kind in targets.tables):
            joined = f"{kind}{'.' if targets.net.is_multiphase and kind != 'bus' else ' '}{place}"
            place = joined if knows(joined) else place
        if not knows(place):
            problems.append(f"meter {meter!r} is at {place!r}, which {targets.net.name} lacks")
        if mapping.setdefault(meter.lower(), place).lower() != place.lower():
            problems.append(f"meter {meter!r} is at {mapping[meter.lower()]!r} and at {place!r}")
    if problems:
        more = f"; and {len(problems) - 5} more" * (len(problems) > 5)
        raise JaxdistError(f"{'; '.join(problems[:5])}{more}. Correct that.")
    return mapping


def _two_columns(rows: list[list[str]], knows: Callable[[str], bool]) -> list[list[str]]:
    """Each row as an id and a place, in whichever order the table has them."""
    filled = [[cell for cell in row if cell] for row in rows]
    start = next((k for k, row in enumerate(filled) if len(row) == 2), 0)
    for line, row in enumerate(filled[start:], start + 1):
        if len(row) not in (0, 2):
            raise JaxdistError(f"row {line} needs two cells: a meter's id, and its device or bus.")
    pairs = list(filter(None, filled[start:]))
    is_turned = all(knows(a) and not knows(b) for a, b in pairs[1:]) and len(pairs) > 2
    return [row[::-1] for row in pairs] if is_turned else pairs
