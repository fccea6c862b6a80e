"""Tables that could mean two things. Each is refused, or warned of where the signs are weak."""

import numpy as np

from jaxdist.errors import JaxdistError, listing
from jaxdist.io.tables.cells import as_numbers
from jaxdist.io.tables.columns import UNIT_ADVICE, Column, ColumnReader
from jaxdist.io.tables.headings import mentioned_unit
from jaxdist.io.tables.layout import TRANSPOSE
from jaxdist.io.tables.table import Table

_LARGEST_WITHOUT_UNIT = 10
_CODES_FOR_MISSING = [
    *(10.0**digits - rest for digits in range(3, 10) for rest in (1, 0.1, 0.01)),
    *(2.0**bits - rest for bits in (15, 16, 31, 32) for rest in (0, 1)),
]
_MUCH_NEARER = np.log(3)
_POWER_ADVICE = (
    f'Put the unit in each header, or {UNIT_ADVICE}. For multipliers, state unit="multiplier".'
)


def check_shape(table: Table, reader: ColumnReader) -> None:
    """Refuse a header of bare numbers that may be hours, or the first row of values."""
    numbers = as_numbers(table.columns)
    if table.was_long or reader.scope not in (None, "bus"):
        return
    if len(table.time_columns) == 1 and table.time_headers[0].lower() in (
        "",
        "unnamed: 0",
        "index",
    ):
        labels = table.time_columns[0]
        rows = as_numbers(labels)
        counts_rows = rows is not None and rows[0] == 0 and (np.diff(rows) == 1).all()
        evenly_spaced = numbers is not None and len(set(np.diff(numbers))) <= 1
        header_may_be_times = evenly_spaced or not any(map(reader.knows, table.columns))
        if header_may_be_times and not counts_rows and all(map(reader.knows, labels)):
            raise JaxdistError(
                f"the rows' labels ({listing(labels, 4)}) name buses or loads, so the header "
                f"({listing(table.columns, 4)}) may hold times. {TRANSPOSE} If the rows are time "
                "steps already, name their column 'time'."
            )
    if numbers is None or table.time_columns or reader.scope or not table.header_is_text:
        return
    sizes = np.abs(np.nan_to_num(table.values))
    like_the_rest = (numbers <= 3 * sizes.max(axis=0)) & (3 * numbers >= sizes.min(axis=0))
    if (like_the_rest | (numbers <= 1) | (numbers % 1 != 0)).all():
        raise JaxdistError(
            f"its first row ({listing(table.columns, 4)}) could be values, and not a header. Add a "
            "row above it that names the columns, such as 'all' for a multiplier of every load. "
            'If it does name buses, state columns="bus" (--columns bus).'
        )


def check_indices(table: Table, reader: ColumnReader) -> None:
    """Numbers may name buses, or index a table of devices. Only "18 kW" always means the bus."""
    targets = reader.targets
    if reader.scope or targets.net.is_multiphase:
        return
    used = [reader.name_in(header) for header in table.columns]
    open_names = {each.name for each in used if table.was_long or each.part or not each.unit}
    names = sorted(open_names - {"all"}, key=lambda name: (len(name), name))
    buses = [targets.buses.get(name) for name in names]
    rivals = [
        kind
        for kind, devices in targets.tables.items()
        if all(name in devices for name in names)
        and any(
            bus is None or bus.entries != devices[n].entries
            for n, bus in zip(names, buses, strict=True)
        )
    ]
    if not names or not rivals:
        return
    options = " or ".join(f'columns="{kind}"' for kind in (*rivals, "bus"))
    doubt = (
        f"{listing(names, 4)} could be indices of {' or '.join(rivals)}, or buses. State "
        f"{options} (--columns)"
    )
    bare = reader.unit is None and not table.was_long and not any(each.part for each in used)
    whole_table = any(len(targets.tables[kind]) == len(names) for kind in rivals)
    if bare and not whole_table and all(bus and targets.power_mw(bus) for bus in buses):
        reader.doubts.append(f"they are read as buses, but {doubt}.")
        return
    no_unit = reader.unit is None and not all(each.unit for each in used)
    raise JaxdistError(f"{doubt}{f', and {UNIT_ADVICE}' * no_unit}.")


def check_multipliers(table: Table, columns: list[Column], reader: ColumnReader) -> None:
    """A column with no unit is a multiplier, unless something suggests that it is a power."""
    peaks = {
        column: float(np.nanmax(np.abs(values)))
        for column, values in zip(columns, table.values.T, strict=True)
        if column.unit_omitted
    }
    for column, peak in peaks.items():
        _check_size(column, peak)
    named = {column: peak for column, peak in peaks.items() if column.target.kind != "all"}
    if not named:
        return
    headers = listing((repr(column.header) for column in named), 4)
    if reader.scope in reader.targets.tables:
        raise JaxdistError(f"columns {headers} have no unit. {_POWER_ADVICE}")
    alone = not any(column.quantity in ("p", "q") for column in columns)
    for title in table.titles if alone else ():
        if unit := mentioned_unit(title):
            raise JaxdistError(
                f"columns {headers} have no unit, which makes them multipliers, but "
                f'{title.strip()!r} mentions {unit}. State unit="{unit}" or unit="multiplier" '
                "(--unit)."
            )
    own_mw = np.array([reader.targets.power_mw(column.target) for column in named])
    sizes = np.array(list(named.values()))
    telling = (own_mw > 0) & (sizes > 0)
    if not own_mw.any() and sizes.any() and alone:
        raise JaxdistError(
            f"columns {headers} have no unit, which makes them multipliers, but there is no load "
            f"there to multiply. {_POWER_ADVICE}"
        )
    if not telling.any():
        return
    from_one = np.abs(np.log(sizes[telling])).mean()
    for unit, own in (("MW", own_mw[telling]), ("kW", 1e3 * own_mw[telling])):
        from_own = np.abs(np.log(sizes[telling] / own)).mean()
        doubt = (
            f"columns {headers} have no unit, which makes them multipliers, but their values are "
            f"near the network's own in {unit}. {_POWER_ADVICE}"
        )
        if from_one - from_own > _MUCH_NEARER:
            raise JaxdistError(doubt)
        if from_own < from_one or (alone and from_own < _MUCH_NEARER):
            reader.doubts.append(doubt)
            return
    if alone and sizes.max() < 0.1:
        reader.doubts.append(
            f"columns {headers} have no unit, so they are read as multipliers, although none "
            f"reaches 0.1. {_POWER_ADVICE}"
        )


def _check_size(column: Column, peak: float) -> None:
    if peak > _LARGEST_WITHOUT_UNIT:
        name = column.header
        units = ("%", "multiplier") if column.target.kind == "all" else ("kW", "%", "multiplier")
        raise JaxdistError(
            f"column {name!r} has no unit, so it is a multiplier, but it reaches {peak:g}. Name it "
            f"{' or '.join(repr(f'{name} {unit}') for unit in units)}, whichever it holds, or "
            "state the unit (unit=, --unit)."
        )


def doubt_of_total(column: Column, energy: np.ndarray, hours: float, own_mw: float) -> str | None:
    """A meter's running total falls only when it is reset, and is more than one step's energy."""
    energy = energy[np.isfinite(energy)]
    changes = np.diff(energy) * np.sign(energy.sum())
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    too_large = 0 < 5 * own_mw < abs(column.factor) * np.abs(energy).max(initial=0) / hours
    if rises <= 10 * falls or not (too_large or rises >= 7 or len(energy) >= 24):
        return None
    return (
        f"column {column.header!r} keeps rising, like a meter's running total, but is read as the "
        "energy of each step. If it is a total, state totals=True (--totals)."
    )


def doubt_of_code(table: Table, column: Column, values: np.ndarray, own_mw: float) -> str | None:
    """A number that loggers write for "missing", and that is far from the column's other values."""
    coded = np.isin(np.abs(values), _CODES_FOR_MISSING)
    if column.quantity == "vm" or not coded.any():
        return None
    row, others = int(coded.argmax()), np.abs(values[~coded & np.isfinite(values)])
    own = 1 if column.quantity == "multiplier" else own_mw
    usual = others.max() if len(others) else own / (abs(column.factor) or 1)
    if abs(values[row]) <= 3 * usual:
        return None
    return (
        f"{table.place(row)}, column {column.header!r}: {values[row]:.10g} looks like a code for "
        '"missing", but is read as a value. If it is one, fill the gap.'
    )
