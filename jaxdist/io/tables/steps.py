"""From a table's rows to its time steps: time zones, repeated rows, and the long format."""

import zoneinfo
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

from jaxdist import limits
from jaxdist.errors import JaxdistError
from jaxdist.io.tables.clock import ZONE_ADVICE, in_zone, is_dated, time_order
from jaxdist.io.tables.findings import Findings, counted
from jaxdist.io.tables.headings import Heading, value_heading
from jaxdist.io.tables.table import Table, tidy


def by_step(table: Table, zone: zoneinfo.ZoneInfo | None, findings: Findings) -> Table:
    """One row for each step. In long format, each meter and quantity becomes a column."""
    for header, counts in table.flags.items():
        if len(counts) > 1:
            usual, count = counts.most_common(1)[0]
            findings.asides.append(
                f"passed over the flags in column {header!r}, which in "
                f"{counted(counts.total() - count, 'row')} are not {usual!r}"
            )
    return _wide(table, zone, findings) if table.meters is None else _long(table, zone, findings)


def _wide(table: Table, zone: zoneinfo.ZoneInfo | None, findings: Findings) -> Table:
    if zone is None and not table.time_columns:
        return table
    step, first_rows = _distinct([table.labels()])
    labels = table.take(first_rows).labels()
    if zone is not None:
        labels, step = in_zone(labels, step, np.zeros(len(step), int), zone)
        _note_unplaced(step, findings)
        table = table._replace(time_columns=[[labels[k] for k in step]], time_headers=["time"])
        table, step = table.take(np.flatnonzero(step >= 0)), step[step >= 0]
    repeats, differs = _repeats(table.values, step, len(labels))
    # Where rows of one time differ, the times are no keys: they may be of several scenarios.
    if len(repeats) and not differs.any() and ":" in labels[0] and is_dated(labels):
        findings.repairs.append(f"dropped {counted(len(repeats), 'repeated row')}")
        table = table.take(np.setdiff1d(np.arange(len(step)), repeats))
    return table if zone is None else table.take(time_order(table.labels()))


def _long(table: Table, zone: zoneinfo.ZoneInfo | None, findings: Findings) -> Table:
    assert table.meters is not None
    step, first_rows = _distinct(table.time_columns)
    series, series_rows = _distinct(list(filter(None, (table.meters, table.units))))
    steps = table.take(first_rows)._replace(lines=[])
    times, meters = steps.labels(), [table.meters[row] for row in series_rows]
    for cells, rows, what in ((times, first_rows, "time"), (meters, series_rows, "meter")):
        if "" in cells:
            raise JaxdistError(f"{table.place(rows[cells.index('')])} has no {what}. Fill it in.")
    if zone is not None:
        times, step = in_zone(times, step, series, zone)
        _note_unplaced(step, findings)
        steps = steps._replace(time_columns=[times], time_headers=["time"])
    shape = len(times), len(meters), len(table.columns)
    limits.check_dense("The table of steps and meters", shape, "Split it into shorter files.")
    order = time_order(times)
    # Rows with no place in time go to one spare step at the end.
    keys = np.append(np.argsort(order), len(times))[step] * len(meters) + series
    repeats, differs = _repeats(table.values, keys, (len(times) + 1) * len(meters))
    placed = step[repeats] >= 0
    if count := (placed & ~differs).sum():
        findings.repairs.append(f"dropped {counted(count, 'repeated row')}")
    for row in (conflicts := repeats[placed & differs])[:1]:
        findings.problems.append(
            f"{table.place(row)} is a second reading of meter {table.meters[row]!r} at "
            f"{times[step[row]]!r}{f', one of {len(conflicts):,}' * (len(conflicts) > 1)}. Keep "
            "one, or add them up." + f" If the clocks went back then, {ZONE_ADVICE}." * (not zone)
        )
    values = np.full(((len(times) + 1) * len(meters), len(table.columns)), np.nan)
    values[keys] = table.values
    values = values.reshape(len(times) + 1, *shape[1:])[:-1]
    units = [table.units[row] if table.units else "" for row in series_rows]
    quantities = _quantities(table.columns, units, findings)
    known = np.array([[(unit, x) in quantities for x in table.columns] for unit in units])
    # A meter need not measure every quantity, but one that measures none stays, to be refused.
    measured = ~np.isnan(values).all(axis=0)
    kept = np.flatnonzero(known & (measured | ~measured.any(axis=1, keepdims=True)))
    headers = [
        " ".join(filter(None, (tidy(meters[k]), *_words(quantities[units[k], table.columns[i]]))))
        for k, i in zip(*np.divmod(kept, len(table.columns)), strict=True)
    ]
    values = values.reshape(len(times), -1)
    return Table(
        headers,
        values if len(kept) == values.shape[1] else values[:, kept],
        [[cells[row] for row in order] for cells in steps.time_columns],
        steps.time_headers,
        lines=[],
        titles=table.titles,
        header_is_text=False,
        was_long=True,
    )


def _words(heading: Heading) -> tuple[str, ...]:
    return heading.name, heading.flow, heading.part.upper(), heading.unit


def _distinct(columns: Sequence[list[str]]) -> tuple[np.ndarray, np.ndarray]:
    """A number for each distinct row of cells, in order of appearance, and the first such rows."""
    import pandas

    codes = pandas.factorize(np.array(columns[0], object))[0]
    for cells in columns[1:]:
        own, distinct = pandas.factorize(np.array(cells, object))
        codes = pandas.factorize(codes * len(distinct) + own)[0]
    is_new = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
    return codes.astype(np.int32), np.flatnonzero(is_new)


def _repeats(
    values: np.ndarray, keys: np.ndarray, count: int
) -> tuple[Int[np.ndarray, " repeats"], Bool[np.ndarray, " repeats"]]:
    """The rows whose key an earlier row has, and whether their values differ from that row's."""
    rows, first = np.arange(len(keys), dtype=np.int32), np.full(count, len(keys), np.int32)
    np.minimum.at(first, keys, rows)
    repeats = np.flatnonzero(first[keys] != rows)
    again, before = values[repeats], values[first[keys[repeats]]]
    return repeats, ((again != before) & ~(np.isnan(again) & np.isnan(before))).any(axis=1)


def _note_unplaced(step: np.ndarray, findings: Findings) -> None:
    if count := (step < 0).sum():
        findings.repairs.append(
            f"dropped {counted(count, 'row')} that could be from before or after the clocks went "
            "back"
        )


def _quantities(
    headers: list[str], units: list[str], findings: Findings
) -> dict[tuple[str, str], Heading]:
    """What each column holds in the rows of each unit."""
    found = {
        (unit, header): value_heading(f"{header} {unit}")
        or (value_heading(header) if header.lower() == unit.lower() else None)
        for unit in dict.fromkeys(units)
        for header in headers
    }
    flows = {heading.flow for heading in found.values() if heading}
    quantities = {}
    for (unit, header), heading in found.items():
        # A flow's direction counts only beside the other one.
        if heading and "export" not in flows:
            quantities[unit, header] = heading._replace(flow="")
        elif heading and (heading.flow != "export" or "import" in flows):
            quantities[unit, header] = heading
        else:
            findings.problems.append(
                f"column {header!r}{f' with the unit {unit!r}' * bool(unit)} is not a quantity "
                "that jaxdist knows. If it is what a bus or a load consumes, or what a generator "
                "produces, name it by its unit alone, such as 'kW', 'kWh' or 'V'. An export needs "
                "its import beside it. Otherwise remove it, or call it a flag."
            )
    return quantities
