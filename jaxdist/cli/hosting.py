"""The command that finds how much generation several sites can host together."""

import math
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple, TypedDict

import typer

import jaxdist as jd
from jaxdist.cli import common
from jaxdist.cli.common import Feeder, Json, Plot, Sites, Vmax, Vmin, print_json, print_table
from jaxdist.cli.controls import Controls, hint_of_frozen
from jaxdist.cli.hosting_limits import (
    Allowance,
    Connection,
    ConnectionOption,
    limit_causes,
    print_broken,
)
from jaxdist.cli.tables import (
    Profiles,
    Shapes,
    TableOptions,
    files_in,
    read_steps,
    with_table_options,
)
from jaxdist.errors import JaxdistError, listing
from jaxdist.io.outputs import Format

if TYPE_CHECKING:
    import pandas

_MOST_NODES_TO_FIT = 5000  # beyond this, the fit takes minutes and adds only a row


class _Shared(TypedDict):
    """What holds for the sites together and for each on its own."""

    vmin: float
    vmax: float
    allowance: float
    controls: bool
    connection: Literal["all-phases", "like-loads"]
    load: "float | jd.Profiles"


class _HostingSummary(NamedTuple):
    """One model's row in the table. The fields are also its keys in the JSON document."""

    total_kw: float
    predicted_max_vm: float
    exact_min_vm: float
    exact_max_vm: float
    voltage_violation: float
    overload_kva: float


@with_table_options()
def hosting(
    feeder: Feeder,
    *,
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
    load: common.Load = 1.0,
    profiles: Profiles = None,
    shapes: Shapes = None,
    options: TableOptions,
    connection: ConnectionOption = Connection.all_phases,
    allowance: Allowance = 5e-5,
    controls: Controls = False,
    out: Annotated[Path | None, typer.Option(help="Write the sites to this CSV file.")] = None,
    plot: Plot = None,
    reactive_limits: common.ReactiveLimits = False,
    as_json: Json = False,
) -> None:
    """Find how much generation a set of sites can host together."""
    if (profiles or shapes) and load != 1:
        raise JaxdistError("Give only one of --load, --profiles and --shapes.")
    common.start(plot, (out, Format.CSV), inputs=[feeder, profiles, *files_in(options)])
    from jaxdist.io.tables.delimited import csv_line, write_lines

    net = common.load(feeder, reactive_limits)
    steps = read_steps(feeder, net, profiles, shapes, options)
    common.expect_work(net, 100 if steps is None else 100 * len(steps))
    shared = _Shared(
        vmin=vmin,
        vmax=vmax,
        allowance=allowance,
        controls=controls,
        connection=connection.value,
        load=load if steps is None else steps,
    )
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
    with ThreadPoolExecutor(1) as pool:  # these steps mostly compile, which frees the interpreter
        linear = pool.submit(_linear_results, net, optimize)
        refined = optimize(net, refine=True, progress=True)
        alone = jd.node_hosting_capacity(net, refined.sites, progress=True, **shared)
        results, problem = linear.result()
    results["refined"] = refined
    if problem:
        print(f"A linear model is left out. {problem}", file=sys.stderr)
    if not controls:
        hint_of_frozen(refined.net, *refined.injections, refined.exact)
    if plot:
        common.save_figure(jd.plot.hosting(results, vmin, vmax), plot)
    summaries, kilo = _summarize_hosting(net, results), 1e3 * net.base_mva
    if out:
        table = refined.sites, refined.connections, refined.p * kilo, refined.q * kilo
        rows = zip(*table, alone["kw"], limit_causes(alone), strict=True)
        header = ["site", "connection", "kw", "kvar", "kw_alone", "limit_alone"]
        write_lines(out, map(csv_line, [header, *rows]))
    if not as_json:
        return _print_hosting(refined, alone, summaries)
    by_model = {
        name: summaries[name]._asdict() | {"kw": result.p * kilo, "kvar": result.q * kilo}
        for name, result in results.items()
    }
    about: dict[str, object] = {
        "feeder": net.name,
        "sites": refined.sites,
        "connections": refined.connections,
    }
    about |= {"already_broken": refined.already_broken, "binding": refined.binding}
    about |= {"added_losses_kw": refined.added_losses_kw, "time": refined.time}
    print_json(
        about | {"settled": refined.settled, "results": by_model, "alone": alone.to_dict("list")}
    )


def _linear_results(
    net: "jd.Network", optimize: "Callable[..., jd.HostingResult]"
) -> tuple[dict[str, "jd.HostingResult"], str]:
    """What the linear models alone would have chosen, and why one of them could not."""
    from jaxdist.applications.hosting.joint import fit_for_hosting

    results = {}
    try:
        first = results["LinDistFlow" if net.is_radial else "FirstOrderTaylor"] = optimize(net)
        if net.is_radial and first.exact.converged and len(net.nodes) <= _MOST_NODES_TO_FIT:
            # Its network has the loads of the first model's result already.
            results["OptimizedLinDistFlow"] = optimize(fit_for_hosting(first), load=1.0)
    except jd.JaxdistError as error:
        return results, str(error)
    return results, ""


def _summarize_hosting(
    net: "jd.Network", results: dict[str, "jd.HostingResult"]
) -> dict[str, _HostingSummary]:
    import numpy as np

    from jaxdist.powerflow.voltage_limits import judged_voltages, limited_nodes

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
    print(f"{refined.net.name} hosts {total:,.1f} kW at {count:,} site{'s' * (count > 1)} in all.")
    if not refined.settled:
        print("The search did not settle: this holds the limits, but more may fit.")
    reached = listing(refined.binding, 4) or "none; the inverters' ratings are what ends it"
    print(f"Limits reached: {reached}.")
    losses, added = float(refined.exact.losses) * kilo, refined.added_losses_kw
    print(
        f"Losses at these set-points: {losses:,.1f} kW, or {abs(added):,.1f} kW "
        f"{'more' if added > 0 else 'less'} than with no generation."
    )
    if refined.time is not None:
        print(f"The limits hold at every step. The figures are for the least load, {refined.time}.")
    if over := _tolerated_overloads(refined):
        print(f"Still over their rating, by no more than before: {listing(over, 4)}.")
    print_broken(refined.already_broken)
    columns = refined.sites, refined.connections, refined.p * kilo, refined.q * kilo, alone["kw"]
    rows = (
        [site, connection, f"{p:z.1f}", f"{q:z.1f}", f"{kw:,.1f}", cause]
        for site, connection, p, q, kw, cause in zip(*columns, limit_causes(alone), strict=True)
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


def _tolerated_overloads(result: "jd.HostingResult") -> list[str]:
    import numpy as np

    from jaxdist.applications.limits import highest_by_name, rating_names

    loading = highest_by_name(rating_names(result.net), np.asarray(result.exact.loading))
    before = " ".join(result.already_broken)
    return [f"{name} at {x:.1%}" for name, x in loading.items() if x > 1.0001 and name in before]


def _cell(layout: str, value: float) -> str:
    return layout.format(value) if math.isfinite(value) else "collapse"
