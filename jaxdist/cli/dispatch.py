"""The command that gives inverters their set-points over time."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

import jaxdist as jd
from jaxdist.cli import common
from jaxdist.cli.common import Feeder, Json, Plot, Vmax, Vmin, print_json, print_table
from jaxdist.cli.controls import Controls, hint_of_frozen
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

_LONGEST_TABLE = 100


@with_table_options()
def dispatch(
    feeder: Feeder,
    *,
    profiles: Profiles = None,
    shapes: Shapes = None,
    options: TableOptions,
    sites: Annotated[
        str | None,
        typer.Option(help="Buses, devices or ports with inverters. Default: all that export."),
    ] = None,
    rating_kva: Annotated[
        float | None, typer.Option(help="Rating of each inverter. Default: 1.1 times its peak.")
    ] = None,
    reactive_weight: Annotated[
        float, typer.Option(min=1e-6, help="Cost of reactive power, against curtailment.")
    ] = 0.2,
    model: Annotated[
        Path | None, typer.Option(help="Decide with this saved model, not the exact power flow.")
    ] = None,
    ratings: common.Ratings = True,
    controls: Controls = False,
    vmin: Vmin = 0.95,
    vmax: Vmax = 1.05,
    reactive_limits: common.ReactiveLimits = False,
    out: Annotated[Path | None, typer.Option(help="Write the set-points to this CSV file.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find the curtailment and reactive power that hold the limits at each time step."""
    common.start(plot, (out, Format.CSV), inputs=[feeder, profiles, model, *files_in(options)])

    from jaxdist.io.tables.delimited import numeric_lines, write_lines

    net = common.load(feeder, reactive_limits)
    if (steps := read_steps(feeder, net, profiles, shapes, options)) is None:
        raise JaxdistError("dispatch needs the loads over time: give --profiles or --shapes.")
    common.expect_work(net, 20 * len(steps))
    plan = jd.dispatch_profiles(
        net if model is None else _model_of(net, model),
        steps,
        sites=common.split(sites),
        rating_kva=rating_kva,
        reactive_weight=reactive_weight,
        vmin=vmin,
        vmax=vmax,
        ratings=ratings,
        controls=controls,
        progress=True,
    )
    if not controls:
        hint_of_frozen(net, *plan.injections)
    if out:
        table = plan.to_pandas()
        write_lines(out, numeric_lines(["time", *table.columns], plan.times, table.to_numpy(float)))
    if plot:
        common.save_figure(jd.plot.dispatch(plan, vmin, vmax), plot)
    if not as_json:
        return _print_plan(net, plan)
    fields = ("times", "sites", "kw", "kvar", "curtailed_kw", "converged", "conflicts")
    document = {
        name: getattr(plan, name)
        for name in (*fields, "reasons", "binding", "loading", "taps", "capacitors")
    }
    extremes = {"min_vm": plan.vm_range[:, 0], "max_vm": plan.vm_range[:, 1]}
    print_json({"feeder": net.name} | document | extremes)


def _model_of(net: "jd.Network", path: Path) -> "jd.Model":
    model = jd.load_model(path)
    if not isinstance(model, jd.Model) or (model.net.nodes, model.net.ports) != (
        net.nodes,
        net.ports,
    ):
        raise JaxdistError(f"{path} is not a model of {net.name}.")
    return model


def _print_plan(net: "jd.Network", plan: "jd.DispatchSeries") -> None:
    import numpy as np

    curtailed, available = plan.curtailed_kw.sum(axis=1), (plan.kw + plan.curtailed_kw).sum()
    print(f"{net.name}: {len(plan.times):,} steps, inverters at {listing(plan.sites)}")
    print(f"Curtailed: {curtailed.sum() / (available or 1):.2%} of the available energy")
    for reason, count in Counter(plan.reasons).items():
        time = plan.times[plan.reasons.index(reason)]
        if reason == "infeasible":
            print(f"{count:,} steps are infeasible, and get the least violation.")
            print(f"At {time}, these conflict: {listing(plan.conflicts[time], 5)}.")
        elif reason != "optimal":
            print(f"{count:,} steps have no optimum, the first at {time}: {reason}.")
    shown = np.arange(len(plan.times))
    if len(shown) > _LONGEST_TABLE:
        effort = curtailed + np.abs(plan.kvar).sum(axis=1)
        shown = np.sort(np.argsort(-effort)[:20])
        print("These 20 steps need the most; --out or --json give all.")
    by_site = len(plan.sites) <= 4
    header = (
        [f"{site} {unit}" for site in plan.sites for unit in ("kW", "kvar")]
        if by_site
        else ["kW", "kvar"]
    )
    rows, loading = [], [x for x in [plan.loading] if x is not None and (x > 0).any()]
    for step in shown:
        powers = np.c_[plan.kw[step], plan.kvar[step]]
        figures = [*(powers.ravel() if by_site else powers.sum(axis=0)), curtailed[step]]
        voltages = (f"{vm:.4f}" for vm in plan.vm_range[step])
        flag = "" if plan.converged[step] else plan.reasons[step]
        limit = [*(f"{shares[step]:.1%}" for shares in loading), plan.binding[step], flag]
        rows.append([plan.times[step], *(f"{x:z,.1f}" for x in figures), *voltages, *limit])
    print()
    header += ["curtailed kW", "lowest", "highest", *["loading"] * len(loading), "limited by", ""]
    print_table(["time", *header], rows)
    if not by_site:
        print("\nThese are totals; --out or --json give each site.")
