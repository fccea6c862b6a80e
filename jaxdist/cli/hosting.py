"""The commands that find hosting capacity: of several sites together, and of each on its own."""

import math
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple

import typer

import jaxdist as jd
from jaxdist.cli import common
from jaxdist.cli.common import Feeder, Json, Plot, Sites, Vmax, Vmin, print_json, print_table
from jaxdist.cli.controls import Controls, hint_of_frozen
from jaxdist.cli.table_options import (
    Columns,
    Interval,
    Profiles,
    Shapes,
    Sheet,
    Unit,
    read_steps,
    table_options,
)
from jaxdist.errors import JaxdistError, listing

if TYPE_CHECKING:
    import pandas

_LONGEST_TABLE = 300
_MOST_NODES_TO_FIT = 5000  # beyond this, the fit takes minutes and adds only a row


class Connection(StrEnum):
    all_phases = "all-phases"
    like_loads = "like-loads"


ConnectionOption = Annotated[
    Connection, typer.Option(help="Put inverters on all phases of a bus, or as its loads are.")
]
Allowance = Annotated[
    float, typer.Option(help="How much worse a limit that is broken already may get, p.u.")
]


class _HostingSummary(NamedTuple):
    """One model's row in the table. The fields are also its keys in the JSON document."""

    total_kw: float
    predicted_max_vm: float
    exact_min_vm: float
    exact_max_vm: float
    voltage_violation: float
    overload_kva: float


def hosting(
    feeder: Feeder,
    sites: Sites = None,
    rating_kva: Annotated[float, typer.Option(help="Inverter rating at each site.")] = 600.0,
    power_factor: Annotated[float, typer.Option(help="Peak output over the rating.")] = 0.98,
    xi: Annotated[float, typer.Option(help="Weight of reactive power in the cost.")] = 0.02,
    vmin: Vmin = 0.95,
    vmax: Vmax = 1.05,
    substation_kva: Annotated[float, typer.Option(help="Substation limit; 0 for none.")] = 10_000.0,
    line_kva: Annotated[
        float | None, typer.Option(help="Limit of every branch; 0 for none. Default: the file's.")
    ] = None,
    connection: ConnectionOption = Connection.all_phases,
    allowance: Allowance = 5e-5,
    controls: Controls = False,
    plot: Plot = None,
    reactive_limits: common.ReactiveLimits = False,
    as_json: Json = False,
) -> None:
    """Find how much generation a set of sites can host together."""
    common.start(plot, None)
    net = common.load(feeder, reactive_limits)
    common.expect_work(net, 100)
    shared = {"vmin": vmin, "vmax": vmax, "allowance": allowance, "controls": controls}
    shared["connection"] = connection.value
    optimize = partial(
        jd.hosting_capacity,
        sites=common.split(sites),
        rating_kva=rating_kva,
        power_factor=power_factor,
        xi=xi,
        substation_kva=substation_kva,
        line_kva=line_kva,
        **shared,
    )
    with ThreadPoolExecutor(
        1
    ) as pool:  # much of the work is compiling, which frees the interpreter
        from jaxdist.applications.sites import loaded_buses

        places = common.split(sites) or loaded_buses(net)
        searching = pool.submit(partial(jd.node_hosting_capacity, net, places, **shared))
        linear = pool.submit(_linear_results, net, optimize)
        refined = optimize(net, refine=True, progress=True)
        alone, results = searching.result(), linear.result() | {"refined": refined}
    if not controls:
        hint_of_frozen(refined.net, *refined.injections, refined.exact)
    if plot:
        common.save_figure(jd.plot.hosting(results, vmin, vmax), plot)
    summaries = _summarize_hosting(net, results)
    if not as_json:
        return _print_hosting(refined, alone, summaries)
    kilo = 1e3 * net.base_mva
    by_model = {
        name: summaries[name]._asdict() | {"kw": result.p * kilo, "kvar": result.q * kilo}
        for name, result in results.items()
    }
    about = {"feeder": net.name, "sites": refined.sites, "connections": refined.connections}
    about |= {"already_broken": refined.already_broken, "binding": refined.binding}
    print_json(
        about | {"settled": refined.settled, "results": by_model, "alone": alone.to_dict("list")}
    )


def _linear_results(
    net: "jd.Network", optimize: "Callable[..., jd.HostingResult]"
) -> dict[str, "jd.HostingResult"]:
    """What the linear models alone would have chosen."""
    from jaxdist.applications.hosting import fit_for_hosting

    results = {}
    try:
        first = results["LinDistFlow" if net.is_radial else "FirstOrderTaylor"] = optimize(net)
        if net.is_radial and first.exact.converged and len(net.nodes) <= _MOST_NODES_TO_FIT:
            results["OptimizedLinDistFlow"] = optimize(fit_for_hosting(first))
    except jd.JaxdistError as error:
        print(f"A linear model is left out. {error}", file=sys.stderr)
    return results


def _summarize_hosting(
    net: "jd.Network", results: dict[str, "jd.HostingResult"]
) -> dict[str, _HostingSummary]:
    import numpy as np

    from jaxdist.operators.voltage_limits import judged_voltages, limited_nodes

    limited, kilo = limited_nodes(net), 1e3 * net.base_mva
    return {
        name: _HostingSummary(
            total_kw=result.total_kw,
            predicted_max_vm=result.predicted_vm[limited].max(),
            exact_min_vm=np.asarray(judged_voltages(result.net, result.exact))[limited].min(),
            exact_max_vm=np.asarray(judged_voltages(result.net, result.exact))[limited].max(),
            voltage_violation=result.voltage_violation,
            overload_kva=result.flow_violation * kilo,
        )
        for name, result in results.items()
    }


def _print_hosting(
    refined: "jd.HostingResult", alone: "pandas.DataFrame", summaries: dict[str, _HostingSummary]
) -> None:
    """Print the answer, a table of the sites, and one of the models."""
    kilo = 1e3 * refined.net.base_mva
    total, count = refined.total_kw, len(refined.sites)
    print(f"{refined.net.name} hosts {total:,.1f} kW at {count:,} sites together.")
    if not refined.settled:
        print("The search did not settle: this holds the limits, but more may fit.")
    reached = listing(refined.binding, 4) or "none; the inverters' ratings are what ends it"
    print(f"Limits reached: {reached}.")
    _print_broken(refined.already_broken)
    columns = refined.sites, refined.connections, refined.p * kilo, refined.q * kilo, alone["kw"]
    rows = (
        [site, connection, f"{p:z.1f}", f"{q:z.1f}", f"{kw:,.1f}", cause]
        for site, connection, p, q, kw, cause in zip(*columns, _causes(alone), strict=True)
    )
    header = ["site", "connection", "refined kW", "refined kvar", "kW on its own", "limited by"]
    print()
    print_table(header, rows, left=2)
    print()
    layouts = ("{:,.1f}", *["{:.6f}"] * 4, "{:.1f}")
    header = [
        "model",
        "total kW",
        "predicted max",
        "exact min",
        "exact max",
        "violation (p.u.)",
        "overload (kVA)",
    ]
    print_table(header, ([n, *map(_cell, layouts, row)] for n, row in summaries.items()))


def _cell(layout: str, value: float) -> str:
    return layout.format(value) if math.isfinite(value) else "collapse"


def _print_broken(broken: Sequence[str]) -> None:
    if broken:
        print(f"Broken with no generation, and kept from getting worse: {listing(broken, 4)}.")


def _causes(table: "pandas.DataFrame") -> list[str]:
    causes = []
    for limit, place, broken in zip(
        table["limit"], table["at"], table["already_broken"], strict=True
    ):
        cause = {"voltage": f"voltage at {place}", "line rating": f"rating of {place}"}.get(
            limit, limit
        )
        causes.append(cause + ", broken already" * bool(broken))
    return causes


def capacity(
    feeder: Feeder,
    sites: Annotated[
        str | None, typer.Option(help="Buses, separated by commas. Default: all.")
    ] = None,
    load: Annotated[float, typer.Option(min=0, help="Multiply every load by this.")] = 1.0,
    profiles: Profiles = None,
    shapes: Shapes = None,
    unit: Unit = None,
    columns: Columns = None,
    interval: Interval = None,
    sheet: Sheet = None,
    controls: Controls = False,
    connection: ConnectionOption = Connection.all_phases,
    allowance: Allowance = 5e-5,
    ratings: Annotated[
        bool, typer.Option(help="Hold the ratings of lines and transformers.")
    ] = True,
    vmin: Vmin = 0.95,
    vmax: Vmax = 1.05,
    reactive_limits: common.ReactiveLimits = False,
    out: Annotated[Path | None, typer.Option(help="Write the table to this CSV file.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find how much generation each bus can host on its own."""
    if (profiles or shapes) and load != 1:
        raise JaxdistError("Give only one of --load, --profiles and --shapes.")
    options = table_options(profiles, unit, columns, interval, sheet)
    common.start(plot, out, feeder, profiles)
    from jaxdist.applications.node_capacity import injections_at_capacity
    from jaxdist.io.tables.delimited import csv_line, write_lines

    net = common.load(feeder, reactive_limits)
    steps = read_steps(feeder, net, profiles, shapes, options)
    common.expect_work(net, 100 if steps is None else 100 * len(steps))
    wiring: Literal["all-phases", "like-loads"] = connection.value  # type: ignore[assignment]
    table = jd.node_hosting_capacity(
        net,
        common.split(sites),
        vmin=vmin,
        vmax=vmax,
        ratings=ratings,
        load=load if steps is None else steps,
        controls=controls,
        connection=wiring,
        allowance=allowance,
        progress=True,
    )
    if not controls and net.control_settings is not None:
        hint_of_frozen(
            *injections_at_capacity(net, table, load if steps is None else steps, wiring)
        )
    if out:
        write_lines(out, map(csv_line, [["site", *table.columns], *table.itertuples()]))
    if plot:
        common.save_figure(jd.plot.capacity(net, table), plot)
    if as_json:
        about = {"feeder": net.name, "broken_with_no_generation": table.attrs["already_broken"]}
        return print_json(about | {"sites": list(table.index)} | table.to_dict("list"))
    kw = table["kw"]
    print(
        f"{net.name}: each of {len(kw):,} sites alone hosts {kw.min():,.1f} to {kw.max():,.1f} kW."
    )
    _print_broken(table.attrs["already_broken"])
    if len(table) > _LONGEST_TABLE:
        table = table.nsmallest(20, "kw")
        print("These 20 host the least; --out or --json give all.")
    times = [table["time"]] if steps is not None else []
    rows = zip(
        table.index,
        table["connection"],
        map("{:,.1f}".format, table["kw"]),
        _causes(table),
        *times,
        strict=True,
    )
    print()
    print_table(["site", "connection", "kW", "limited by", *["at time"] * len(times)], rows, left=2)
