"""Several tables, each one column of one of pandapower's tables over time.

SimBench keys them as ("load", "p_mw"). pandapower's OutputWriter keys them as "res_load.p_mw", and
saves them as res_load/p_mw.csv.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np

from jaxdist.errors import JaxdistError
from jaxdist.io.tables.columns import Column, ColumnReader
from jaxdist.io.tables.findings import Findings
from jaxdist.io.tables.headings import stated_unit
from jaxdist.io.tables.reading import MatchedTable, Stated, read_columns
from jaxdist.io.tables.sources import TableSource
from jaxdist.io.tables.targets import Targets
from jaxdist.network.balanced_data import BalancedData

ElementTables: TypeAlias = "Mapping[tuple[str, str], TableSource] | Mapping[str, TableSource]"

_UNITS = {"p_mw": "MW", "q_mvar": "Mvar", "scaling": "multiplier"}
_DEVICE_TABLES = ("load", "sgen", "gen", "storage")
_OTHER_INJECTIONS = ("bus", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen")


def tables_in_folder(folder: Path) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in sorted(folder.glob("[!.]*/[!.~]*.*")):
        key = f"{path.parent.name}.{path.name.partition('.')[0]}"
        if found.setdefault(key, path) != path:
            raise JaxdistError(f"{found[key]} and {path} both hold {key}. Keep one of them.")
    if not found:
        raise JaxdistError(
            "it is a folder with no tables such as load/p_mw.csv or sgen/p_mw.xlsx. Name a file."
        )
    return found


def read_element_tables(
    tables: ElementTables, targets: Targets, doubts: list[str], voltages: bool
) -> MatchedTable:
    readings: dict[str, MatchedTable] = {}
    for key, source in tables.items():
        name = ".".join(map(str, key)) if isinstance(key, tuple) else str(key)
        if getattr(source, "empty", False) is True or not _is_input(name, voltages):
            continue
        try:
            readings[name] = _read_one(name, source, targets, doubts)
        except JaxdistError as error:
            raise JaxdistError(f"table {name}: {error}") from error
    if not readings:
        raise JaxdistError("it has no table of loads or generators, such as ('load', 'p_mw').")
    first_name, first = next(iter(readings.items()))
    labels = first.table.labels()
    for name, reading in readings.items():
        if (own := reading.table.labels()) != labels:
            raise JaxdistError(
                f"table {name} has {len(own):,} steps from {own[0]} to {own[-1]}, which are not "
                f"those of {first_name}. Give every table the same rows, in the same order."
            )
    columns = [column for reading in readings.values() for column in reading.columns]
    values = np.concatenate([reading.table.values for reading in readings.values()], axis=1)
    columns, values = _with_scalings(columns, values, targets)
    headers = [column.header for column in columns]
    return MatchedTable(first.table._replace(columns=headers, values=values, lines=[]), columns)


def _is_input(name: str, voltages: bool) -> bool:
    """False for a result that the power flow gives again, such as a line's loading."""
    table, _, variable = name.partition(".")
    element = table.removeprefix("res_")
    if name == "res_bus.vm_pu":
        return voltages
    if name == "Parameters" or (table == "res_gen" and variable != "p_mw"):
        return False
    if element in _DEVICE_TABLES and variable in _UNITS:
        return True
    if table != element and element not in (*_DEVICE_TABLES, *_OTHER_INJECTIONS):
        return False
    if table != element and variable not in _UNITS:
        return False
    raise JaxdistError(
        f"table {name} cannot be part of a profile, which sets only p_mw, q_mvar and scaling of "
        "load, sgen, gen and storage. Key each table by those, as in ('load', 'p_mw'), and leave "
        "this one out if the network's own values will do."
    )


def _read_one(name: str, source: TableSource, targets: Targets, doubts: list[str]) -> MatchedTable:
    table_name, _, variable = name.partition(".")
    element = table_name.removeprefix("res_")
    data = targets.net.grid.data
    if not isinstance(data, BalancedData):
        raise JaxdistError("it is for a balanced network. Give one table with named columns.")
    if table_name == "res_load" and data.zip_shares is not None:
        raise JaxdistError(
            "these results include the loads' voltage dependence, which would then count twice. "
            f"Give load.{variable} in their place."
        )
    if element == "bus":
        reader = ColumnReader(targets, element, stated_unit("vm"), doubts)
    else:
        reader = ColumnReader(targets, element, stated_unit(_UNITS[variable]), doubts)
    table, columns = read_columns(source, reader, Stated(), Findings(repairs=doubts))
    for index, column in enumerate(columns):
        # Results include the scaling already.
        scaling = column.target.scaling if table_name != element else 1
        columns[index] = column._replace(
            header=f"{name}[{column.header}]", factor=column.factor / (scaling or 1)
        )
    return MatchedTable(table, columns)


def _with_scalings(
    columns: list[Column], values: np.ndarray, targets: Targets
) -> tuple[list[Column], np.ndarray]:
    """A table of scalings replaces the network's, so each becomes a column of p and one of q."""
    scalings = [i for i, column in enumerate(columns) if column.quantity == "multiplier"]
    if not scalings:
        return columns, values
    given = {(column.target, column.quantity): i for i, column in enumerate(columns)}
    added: list[tuple[Column, np.ndarray]] = []
    for index in scalings:
        column = columns[index]
        if not column.target.scaling:
            raise JaxdistError(
                f"{column.header}: {column.target.name} is out of service or has a scaling of 0, "
                "so its own power is unknown. Drop that column, or load the net with the element "
                "in service at a scaling of 1."
            )
        ratio = values[:, index] / column.target.scaling
        for part, quantity in enumerate("pq"):
            position = given.get((column.target, quantity))
            if position is None:
                own = targets.nominal[part, list(column.target.entries)].sum()
                factor = own * targets.net.base_mva
                added.append(
                    (column._replace(quantity=quantity, factor=factor, keeps_q=True), ratio)
                )
            elif not columns[position].header.startswith("res_"):
                values[:, position] *= ratio
    kept = np.setdiff1d(np.arange(len(columns)), scalings)
    return (
        [*(columns[i] for i in kept), *(column for column, _ in added)],
        np.column_stack([values[:, kept], *(ratio for _, ratio in added)]),
    )
