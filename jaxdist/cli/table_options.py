"""The options that name a table of profiles and say what it holds."""

from pathlib import Path
from typing import Annotated, TypedDict

import typer

from jaxdist.errors import JaxdistError

Profiles = Annotated[
    Path | None, typer.Option(help="A CSV, Excel or Parquet file of loads over time.")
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
