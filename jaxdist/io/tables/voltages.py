"""Metered voltages: from volts to per unit, and the source's, which may have its own file."""

import zoneinfo

import numpy as np
from jaxtyping import Float

from jaxdist.errors import JaxdistError
from jaxdist.io.tables.clock import ZONE_ADVICE, has_offset, instants
from jaxdist.io.tables.columns import Column
from jaxdist.io.tables.findings import Findings, counted
from jaxdist.io.tables.headings import find_unit, headings, value_heading
from jaxdist.io.tables.sources import TableSource, read_table, source_name
from jaxdist.io.tables.steps import by_step
from jaxdist.io.tables.table import Table
from jaxdist.io.tables.targets import Targets
from jaxdist.network.adjustable import Varied
from jaxdist.network.network import Network
from jaxdist.network.places import node_buses, port_ends
from jaxdist.powerflow.settings import own_settings

# A meter's median lies this near its nominal voltage. √3 times more or less does not.
_FARTHEST = 0.25
_ROOT_3 = 3**0.5


def holds_voltage(header: str) -> bool:
    units = (find_unit(heading.unit) for heading in headings(header))
    return any(unit.quantity == "vm" for unit in units if unit)


def to_per_unit(table: Table, columns: list[Column], net: Network, findings: Findings) -> None:
    """Convert the columns of volts in place. 0 V is a gap."""
    base_kv, (start, end), blanked = np.asarray(net.base_kv), port_ends(net), 0
    for column, values in zip(columns, table.values.T, strict=True):
        if not column.in_volts or not column.target.entries:
            continue
        at_port, place = column.target.kind == "port", column.target.entries[0]
        if not (base := base_kv[start[place] if at_port else place]):
            findings.problems.append(
                f"column {column.header!r} is in volts, but {net.name} gives no base voltage "
                "there. Give it per unit, as 'vm'."
            )
            continue
        values *= column.factor / base
        usual = np.median(values[values > 0]) if (values > 0).any() else 1.0
        # Each pair is a nominal value in the file's sense, and the same in the network's.
        senses = [(1.0, 1.0)]
        if not net.is_multiphase:
            senses.append((1 / _ROOT_3, 1))
        elif at_port and end[place] < len(net.nodes):
            senses += [(_ROOT_3, _ROOT_3), (2, 2)]
        elif len(column.target.entries) > 1:
            senses.append((_ROOT_3, 1))
        given, own = min(senses, key=lambda sense: abs(np.log(usual / sense[0])))
        is_phase = at_port or not net.is_multiphase or net.nodes[place][-2:] in (".1", ".2", ".3")
        if abs(usual / given - 1) > _FARTHEST and (is_phase or usual > 1):
            findings.problems.append(
                f"column {column.header!r} is about {1e3 * usual * base:.4g} V, but "
                f"{column.target.name} has {1e3 * given * base:.4g} V. Check its unit and place."
            )
        impossible = (values <= 0) | (values > 2 * given)
        blanked += impossible.sum()
        values[:] = np.where(impossible, np.nan, values * (own / given))
    if blanked:
        findings.repairs.append(f"took {counted(blanked, 'voltage')} of 0 V, or far off, as gaps")


def mean_of_known(readings: Float[np.ndarray, "steps meters"]) -> Float[np.ndarray, " steps"]:
    count = np.isfinite(readings).sum(axis=1)
    return np.nansum(readings, axis=1) / np.where(count, count, np.nan)


def checked_voltages(table: Table, index: int, column: Column) -> Float[np.ndarray, " steps"]:
    values = table.values[:, index]
    for row in np.flatnonzero((values <= 0) | (values > 2))[: not column.in_volts]:
        raise JaxdistError(
            f"{table.place(row)}, column {column.header!r}: {values[row]:g} is not a voltage per "
            "unit. Leave a gap empty, or name the unit V or kV."
        )
    return values


def source_voltages(
    table: Table, columns: list[Column], net: Network, findings: Findings, fills: bool
) -> dict[str, np.ndarray] | None:
    found = dict[str, np.ndarray]()
    own = np.asarray(own_settings(net, Varied(sources=net.labels.sources)))
    settable = {node for node, vm in zip(net.labels.sources, own, strict=True) if vm}
    for index, column in enumerate(columns):
        nodes = sorted(settable & set(column.target.entries))
        if column.target.kind != "node" or not nodes:
            continue
        vm, steps = checked_voltages(table, index, column), np.arange(len(table.values))
        if (gaps := np.isnan(vm)).all():
            continue
        if gaps.any():
            place = f"{table.place(int(gaps.argmax()))}, column {column.header!r}"
            if not fills:
                raise JaxdistError(f"{place} has no value. Fill the gap, or state gaps= (--gaps).")
            findings.repairs.append(
                f"the source's voltage is interpolated at {gaps.sum():,} steps, from {place}"
            )
            vm = np.interp(steps, steps[~gaps], vm[~gaps])
        found |= dict.fromkeys((net.nodes[node] for node in nodes), vm.copy())
    return found or None


def read_source_file(
    source: TableSource,
    times: list[str],
    targets: Targets,
    zone: zoneinfo.ZoneInfo | None,
    findings: Findings,
) -> tuple[list[str], Float[np.ndarray, "steps sources"]]:
    """Its columns at these times, each headed by its source's name and its unit."""
    net = targets.net
    buses = list(dict.fromkeys(node_buses(net)[node] for node in net.labels.sources))

    def named(header: str) -> str | None:
        for heading in headings(header):
            for target in targets.find_node(heading.name) if holds_voltage(header) else ():
                if set(target.entries) <= set(net.labels.sources):
                    return f"{heading.name} {heading.unit}"
        own = value_heading(header) or next((x for x in headings(header) if x.unit), None)
        bare = f"{buses[0]} {own.unit}" if own and len(buses) == 1 else ""
        return bare if holds_voltage(bare) else None

    try:
        inner = Findings(repairs=findings.repairs)
        table = by_step(read_table(source, lambda x: named(x) is not None), zone, inner)
        inner.raise_problems()
        headers = list(filter(None, map(named, table.columns)))
        if len(set(headers)) != len(table.columns):
            raise JaxdistError(
                f"it needs a time, and one voltage for each source, as in '{buses[0]} kV'."
            )
        return headers, _at_times(table, times)
    except JaxdistError as error:
        if str(error).startswith("Cannot read"):
            raise
        raise JaxdistError(f"{source_name(source)}: {error}") from error


def _at_times(table: Table, times: list[str]) -> Float[np.ndarray, "steps sources"]:
    """Interpolated between two readings in a row, and NaN where they have a gap."""
    labels = table.labels()
    if labels == times:
        return table.values
    if has_offset(labels[0]) != has_offset(times[0]):
        raise JaxdistError(
            f"{labels[0]!r} cannot be compared with {times[0]!r}, since only one has its offset "
            f"from UTC; {ZONE_ADVICE}."
        )
    if len(set(labels)) < len(labels):
        raise JaxdistError(f"a time comes twice. If the clocks went back, {ZONE_ADVICE}.")
    wanted, given = instants(times), instants(labels)
    at, own = (np.asarray((each - wanted[0]).total_seconds()) for each in (wanted, given))
    order, columns = np.argsort(own), []
    step = np.median(np.diff(own[order])) if len(own) > 1 else 0
    for values in table.values[order].T:
        known = values > 0
        around = np.r_[-np.inf, own[order][known], np.inf]
        after = np.searchsorted(around, at)
        near = (around[after] == at) | (around[after] - around[after - 1] <= 1.5 * step)
        if not near.any():
            raise JaxdistError(f"it has no reading from {times[0]!r} to {times[-1]!r}.")
        columns.append(np.where(near, np.interp(at, around[1:-1], values[known]), np.nan))
    return np.column_stack(columns)
