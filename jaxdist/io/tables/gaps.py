"""Missing rows and values, and running totals."""

from typing import Literal, get_args

import numpy as np
from jaxtyping import Bool, Float

from jaxdist import limits
from jaxdist.errors import JaxdistError, listing
from jaxdist.io.tables.clock import ZONE_ADVICE, even_steps
from jaxdist.io.tables.findings import Findings, counted
from jaxdist.io.tables.table import Table

Gaps = Literal["refuse", "interpolate", "drop"]
Needed = Bool[np.ndarray, " columns"]  # the columns that must have a value at every step
_MOST_ADDED = 10  # times the rows given; more than that is a mistyped date


def check_choice(gaps: object) -> None:
    if gaps not in get_args(Gaps):
        raise JaxdistError(f"gaps is {gaps!r}. Choose from {listing(map(repr, get_args(Gaps)))}.")


def with_missing_rows(table: Table, findings: Findings) -> Table:
    """A row of gaps for each step that the times skip."""
    if not table.time_columns:
        return table
    given = table.labels()
    labels, place = even_steps(given, _MOST_ADDED * len(given) + 1000)
    if len(labels) == len(given):
        return table
    shape = len(labels), len(table.columns)
    limits.check_dense("The table with its missing rows", shape, "Split it into shorter files.")
    values = np.full(shape, np.nan)
    values[place] = table.values
    findings.repairs.append(
        f"found {counted(len(labels) - len(given), 'step')} with no row, the first after "
        f"{given[int((np.diff(place) > 1).argmax())]!r} (if the clocks changed, {ZONE_ADVICE})"
    )
    return table._replace(values=values, time_columns=[labels], time_headers=["time"], lines=[])


def check_gaps(table: Table, needed: Needed, gaps: Gaps) -> None:
    missing = ~np.isfinite(table.values) & needed
    for column in np.flatnonzero(missing.all(axis=0))[: gaps != "refuse"]:
        raise JaxdistError(f"column {table.columns[column]!r} has no value at all. Remove it.")
    for column in np.flatnonzero(missing.any(axis=0))[: gaps == "refuse"]:
        place, count = table.place(int(missing[:, column].argmax())), missing.sum()
        raise JaxdistError(
            f"{place}, column {table.columns[column]!r} has no value"
            f"{f', and {count - 1:,} more are missing' * int(count > 1)}. Fill the gap, or state "
            'gaps="interpolate" or gaps="drop" (--gaps).'
        )


def without_gaps(table: Table, needed: Needed, gaps: Gaps, findings: Findings) -> Table:
    missing = ~np.isfinite(table.values) & needed
    if not missing.any():
        return table
    if gaps == "interpolate":
        return _interpolated(table, missing, findings)
    whole = np.flatnonzero(~missing.any(axis=1))
    worst = table.columns[int(missing.sum(axis=0).argmax())]
    if not len(whole):
        raise JaxdistError(f'every step has a gap, most in {worst!r}. State gaps="interpolate".')
    findings.repairs.append(
        f"dropped {len(missing) - len(whole):,} of {len(missing):,} steps for their gaps, of which "
        f"{worst!r} has the most"
    )
    return table.take(whole)


def _interpolated(table: Table, missing: np.ndarray, findings: Findings) -> Table:
    steps, longest = np.arange(len(missing)), (0, "")
    for column in np.flatnonzero(missing.any(axis=0)):
        gap, values = missing[:, column], table.values[:, column]
        if gap.all():
            raise JaxdistError(f"column {table.columns[column]!r} has too few values. Remove it.")
        values[gap] = np.interp(steps[gap], steps[~gap], values[~gap])
        run = np.diff(steps[~gap], prepend=-1, append=len(steps)).max() - 1
        longest = max(longest, (run, table.columns[column]))
    findings.repairs.append(
        f"interpolated {counted(missing.sum(), 'value')} in "
        f"{counted(missing.any(axis=0).sum(), 'column')}, over at most "
        f"{counted(longest[0], 'step')} ({longest[1]!r})"
    )
    return table


def differences(table: Table, is_total: Needed, gaps: Gaps, findings: Findings) -> Table:
    """Each step's energy from running totals. The first row only gives the totals before it."""
    if not is_total.any() or len(table.values) < 2:
        raise JaxdistError("running totals need a unit of energy, such as kWh, and two rows.")
    known = np.isfinite(table.values)
    for column in np.flatnonzero(is_total):
        rows = np.flatnonzero(known[:, column])
        for row in rows[1:][_starts_again(table.values[rows, column])][:1]:
            raise JaxdistError(
                f"{table.place(row)}, column {table.columns[column]!r}: the total starts again. "
                "Add the total before it to the rows from there on."
            )
    # The totals on both sides of a gap tell the energy within it.
    between = np.logical_or.accumulate(known) & np.logical_or.accumulate(known[::-1])[::-1]
    if gaps == "interpolate" and (inner := between & ~known & is_total).any():
        table = _interpolated(table, inner, findings)
    later = table.take(np.arange(1, len(known)))
    np.subtract(later.values, table.values[:-1], out=later.values, where=is_total)
    return later


def _starts_again(totals: Float[np.ndarray, " rows"]) -> np.ndarray:
    """A meter that starts again loses most of its total. A net meter that runs back does not."""
    changes = np.diff(totals)
    usual = np.median(np.abs(changes)) if len(changes) else 0
    return (totals[:-1] > 0) & (changes < -totals[:-1] / 2) & (changes < -10 * usual)
