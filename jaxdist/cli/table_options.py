"""The options that name a table of profiles and say what it holds."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, TypedDict

import typer

import jaxdist as jd
from jaxdist.errors import JaxdistError

Profiles = Annotated[
    Path | None, typer.Option(help="A CSV, Excel or Parquet file of loads over time.")
]


class ShapeMode(StrEnum):
    daily = "daily"
    yearly = "yearly"


Shapes = Annotated[
    ShapeMode | None, typer.Option(help="Run an OpenDSS feeder on its own load shapes.")
]
Unit = Annotated[
    str | None,
    typer.Option(help="Unit of the columns that name none: kW, MW, kWh, %, multiplier, ..."),
]
Columns = Annotated[
    str | None,
    typer.Option(
        help="What the columns name: bus, device, alias, or indices of load, sgen, gen or storage."
    ),
]
Interval = Annotated[
    str | None,
    typer.Option(help="Time that one value of energy covers, as 15min. Default: between rows."),
]
Sheet = Annotated[str | None, typer.Option(help="The worksheet, if a workbook has several.")]


class TableOptions(TypedDict):
    """The keywords of `read_profiles` and `read_measurements`."""

    unit: str | None
    columns: str | None
    interval: str | None
    sheet: str | None


def table_options(
    table: Path | None,
    unit: str | None,
    columns: str | None,
    interval: str | None,
    sheet: str | None,
) -> TableOptions:
    options = TableOptions(unit=unit, columns=columns, interval=interval, sheet=sheet)
    for name, value in options.items():
        if value is not None and table is None:
            raise JaxdistError(f"--{name} describes a table; name that with --profiles.")
    return options


def read_steps(
    feeder: str,
    net: "jd.Network",
    table: Path | None,
    shapes: ShapeMode | None,
    options: TableOptions,
) -> "jd.Profiles | None":
    """The injections over time that the options name, if any."""
    if table and shapes:
        raise JaxdistError("Give only one of --profiles and --shapes.")
    if shapes:
        return jd.read_load_shapes(feeder, net, "daily" if shapes == ShapeMode.daily else "yearly")
    return jd.read_profiles(table, net, **options) if table else None
