"""The options that name a table of loads, and say how to read it."""

import functools
import inspect
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict, get_type_hints

import typer

import jaxdist as jd
from jaxdist.errors import JaxdistError

if TYPE_CHECKING:
    from jaxdist.io.tables.gaps import Gaps
else:  # typer needs an enumeration, and importing the readers would delay --help
    Gaps = StrEnum("Gaps", ["refuse", "interpolate", "drop"])

Command = Callable[..., None]


class ShapeMode(StrEnum):
    daily = "daily"
    yearly = "yearly"


Profiles = Annotated[
    Path | None, typer.Option(help="A CSV, Excel or Parquet file of loads over time.")
]
Shapes = Annotated[
    ShapeMode | None, typer.Option(help="Run an OpenDSS feeder on its own load shapes.")
]


class TableOptions(TypedDict, total=False):
    """The flags that were given, as keywords of `read_profiles` and `read_measurements`."""

    unit: Annotated[
        str,
        typer.Option(help="Unit of the columns that name none: kW, MW, kWh, %, multiplier, ..."),
    ]
    columns: Annotated[
        str,
        typer.Option(
            help="What the columns name: bus, device, alias, or indices of load, sgen, gen or "
            "storage."
        ),
    ]
    interval: Annotated[
        str,
        typer.Option(help="Time that one value of energy covers, as 15min. Default: between rows."),
    ]
    sheet: Annotated[str, typer.Option(help="The worksheet, if a workbook has several.")]
    totals: Annotated[bool, typer.Option("--totals", help="The energies are running totals.")]
    meters: Annotated[
        Path, typer.Option(help="A table of the meters' own ids, and their devices or buses.")
    ]
    gaps: Annotated[
        Gaps, typer.Option(help="What to do where a power is missing. Default: refuse.")
    ]
    timezone: Annotated[str, typer.Option(help="That of local times, such as Europe/London.")]
    source_vm: Annotated[
        Path, typer.Option(help="A table of times and the source's voltage, in V, kV or vm.")
    ]


def with_table_options(first: str = "unit") -> Callable[[Command], Command]:
    """Show typer a flag for each of `TableOptions`, in place of the command's keyword `options`.

    The help lists them from `first` on, and then those before it.
    """
    hints = get_type_hints(TableOptions, include_extras=True)
    flags = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint)
        for name, hint in hints.items()
    ]
    start = list(hints).index(first)

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(**given: object) -> None:
            options = {name: value for name in hints if (value := given.pop(name)) is not None}
            if options and not (given.get("profiles") or given.get("measurements")):
                flag = next(iter(options)).replace("_", "-")
                raise JaxdistError(f"--{flag} describes a table; name that with --profiles.")
            command(**given, options=options)

        signature = inspect.signature(command)
        parameters = list(signature.parameters.values())
        place = list(signature.parameters).index("options")
        parameters[place : place + 1] = flags[start:] + flags[:start]
        vars(with_flags)["__signature__"] = signature.replace(parameters=parameters)
        return with_flags

    return decorate


def files_in(options: TableOptions) -> list[Path]:
    return [value for value in options.values() if isinstance(value, Path)]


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
