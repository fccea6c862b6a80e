"""Options that several commands share: tables, controls, hosting limits and models."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, TypedDict

import typer

import jaxdist as jd
from jaxdist.errors import JaxdistError, listing

if TYPE_CHECKING:
    import pandas
    from jaxtyping import ArrayLike

Profiles = Annotated[
    Path | None, typer.Option(help="A CSV, Excel or Parquet file of loads over time.")
]

Controls = Annotated[
    bool, typer.Option("--controls", help="Let regulators, capacitors and inverters act.")
]

# Scenarios tried for the note on frozen controls. More would find rarer moves, and delay the work.
_MOST_CHECKED = 32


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

Totals = Annotated[bool, typer.Option("--totals", help="The energies are running totals.")]
Meters = Annotated[
    Path | None, typer.Option(help="A table of the meters' own ids, and their devices or buses.")
]


class GapChoice(StrEnum):
    refuse = "refuse"
    interpolate = "interpolate"
    drop = "drop"


Gaps = Annotated[
    GapChoice | None, typer.Option(help="What to do where a power is missing. Default: refuse.")
]
Timezone = Annotated[str | None, typer.Option(help="That of local times, such as Europe/London.")]
SourceVm = Annotated[
    Path | None, typer.Option(help="A table of times and the source's voltage, in V, kV or vm.")
]


class TableOptions(TypedDict):
    """The keywords of `read_profiles` and `read_measurements`."""

    unit: str | None
    columns: str | None
    interval: str | None
    sheet: str | None
    totals: bool
    meters: Path | None
    gaps: Literal["refuse", "interpolate", "drop"]
    timezone: str | None
    source_vm: Path | None


def table_options(
    table: Path | None,
    unit: str | None,
    columns: str | None,
    interval: str | None,
    sheet: str | None,
    totals: bool,
    meters: Path | None,
    gaps: GapChoice | None,
    timezone: str | None,
    source_vm: Path | None,
) -> TableOptions:
    options = TableOptions(
        unit=unit,
        columns=columns,
        interval=interval,
        sheet=sheet,
        totals=totals,
        meters=meters,
        gaps=gaps.value if gaps else "refuse",
        timezone=timezone,
        source_vm=source_vm,
    )
    for name, value in (options | {"gaps": gaps}).items():
        if value not in (None, False) and table is None:
            flag = name.replace("_", "-")
            raise JaxdistError(f"--{flag} describes a table; name that with --profiles.")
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


def hint_of_frozen(
    net: "jd.Network",
    p: "ArrayLike",
    q: "ArrayLike",
    solution: "jd.Solution | None" = None,
) -> None:
    """Say in one line if a frozen control would move. Of many scenarios, a spread is checked."""
    if not net.controls:
        if net.control_settings is not None:
            print(
                f"Note: {net.name} was saved without its controls; they stay frozen.",
                file=sys.stderr,
            )
        return
    import numpy as np

    from jaxdist.powerflow.solve import pending_actions

    p, q = np.asarray(p), np.asarray(q)
    if solution is None:
        if p.ndim > 1:  # from the heaviest load to the most generation
            ranks = np.linspace(0, len(p) - 1, _MOST_CHECKED).astype(int)
            rows = np.argsort(p.sum(axis=1))[ranks]
            p, q = p[rows], q[rows]
        solution = jd.solve(net, p, q)
    if moving := pending_actions(net, p, q, solution):
        print(
            f"Note: the controls are frozen, but {listing(moving, 3)} would move. "
            "Add --controls to let them act.",
            file=sys.stderr,
        )


class Connection(StrEnum):
    all_phases = "all-phases"
    like_loads = "like-loads"


ConnectionOption = Annotated[
    Connection, typer.Option(help="Put inverters on all phases of a bus, or as its loads are.")
]
Allowance = Annotated[
    float, typer.Option(help="How much worse a limit that is broken already may get, p.u.")
]


def print_broken(broken: Sequence[str]) -> None:
    if broken:
        print(f"Broken with no generation, and kept from getting worse: {listing(broken, 4)}.")


def limit_causes(table: "pandas.DataFrame") -> list[str]:
    causes = []
    for limit, place, broken in zip(
        table["limit"], table["at"], table["already_broken"], strict=True
    ):
        cause = {"voltage": f"voltage at {place}", "line rating": f"rating of {place}"}.get(
            limit, limit
        )
        causes.append(cause + ", broken already" * bool(broken))
    return causes


def model_class(name: str) -> "Callable[[jd.Network], jd.Model]":
    """One of jaxdist's models by name, or a user's as `module:Name` or `file.py:Name`."""
    from jaxdist.models.catalogue import shipped_models

    if ":" in name:
        return _imported(*name.rsplit(":", 1))
    by_name = {key.lower(): kind for key, kind in shipped_models().items()}
    plain = name.lower().replace("-", "").replace("_", "")
    if plain not in by_name:
        raise JaxdistError(
            f"Unknown model {name!r}. Choose from {listing(shipped_models(), 99)}, or give your "
            "own as file.py:Name."
        )
    return by_name[plain]


def default_class(net: "jd.Network") -> "Callable[[jd.Network], jd.Model]":
    if net.is_radial:
        return jd.OptimizedLinDistFlow
    print(
        f"{net.name} has {net.why_not_radial}, which OptimizedLinDistFlow cannot take. "
        "Fitting FittedTangent.",
        file=sys.stderr,
    )
    return jd.FittedTangent


def _imported(place: str, name: str) -> "Callable[[jd.Network], jd.Model]":
    try:
        if place.endswith(".py"):
            spec = importlib.util.spec_from_file_location(f"_own_{Path(place).stem}", place)
            assert spec is not None and spec.loader is not None
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(place)
    except (ImportError, OSError, SyntaxError, ValueError) as error:
        raise JaxdistError(f"Cannot import {place}: {error}") from error
    if not callable(getattr(module, name, None)):
        raise JaxdistError(f"{place} has no class or function named {name!r}.")
    return getattr(module, name)
