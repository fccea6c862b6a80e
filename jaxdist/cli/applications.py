"""The commands that put models to work."""

import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

import jaxdist as jd
from jaxdist.cli import common
from jaxdist.cli.common import Feeder, Json, Plot, Sites, Vmax, Vmin, print_json, print_table
from jaxdist.cli.model_choice import default_class

if TYPE_CHECKING:
    import pandas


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
    plot: Plot = None,
    reactive_limits: common.ReactiveLimits = False,
    as_json: Json = False,
) -> None:
    """Find how much generation a feeder can host."""
    common.start(plot, None)
    from jaxdist.applications.hosting import fit_for_hosting

    net = common.load(feeder, reactive_limits)
    optimize = partial(
        jd.hosting_capacity,
        sites=common.split(sites),
        rating_kva=rating_kva,
        power_factor=power_factor,
        xi=xi,
        vmin=vmin,
        vmax=vmax,
        substation_kva=substation_kva,
        line_kva=line_kva,
    )
    refined, results = optimize(net, refine=True), {}
    try:
        first = optimize(net)
        results["LinDistFlow" if net.is_radial else "FirstOrderTaylor"] = first
        if net.is_radial:
            results["OptimizedLinDistFlow"] = optimize(fit_for_hosting(net, first))
    except jd.InfeasibleError as error:
        print(f"A linear model is left out. {error}", file=sys.stderr)
    results["refined"] = refined
    alone = jd.node_hosting_capacity(net, refined.sites, vmax=vmax)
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
    own = {"kw": alone["kw"].tolist(), "limit": alone["limit"].tolist()}
    print_json({"feeder": net.name, "sites": refined.sites, "results": by_model, "alone": own})


def _summarize_hosting(
    net: "jd.Network", results: dict[str, "jd.HostingResult"]
) -> dict[str, _HostingSummary]:
    import numpy as np

    from jaxdist.operators.voltage_limits import limited_nodes

    limited, kilo = limited_nodes(net), 1e3 * net.base_mva
    return {
        name: _HostingSummary(
            total_kw=result.total_kw,
            predicted_max_vm=result.predicted_vm[limited].max(),
            exact_min_vm=np.asarray(result.exact.vm)[limited].min(),
            exact_max_vm=np.asarray(result.exact.vm)[limited].max(),
            voltage_violation=result.voltage_violation,
            overload_kva=result.flow_violation * kilo,
        )
        for name, result in results.items()
    }


def _print_hosting(
    refined: "jd.HostingResult", alone: "pandas.DataFrame", summaries: dict[str, _HostingSummary]
) -> None:
    """Print a table of the sites, and one of the models."""
    kilo = 1e3 * refined.net.base_mva
    columns = zip(
        refined.sites, refined.p * kilo, refined.q * kilo, alone["kw"], alone["limit"], strict=True
    )
    rows = (
        [site, f"{p:z.1f}", f"{q:z.1f}", f"{kw:,.1f}", limit] for site, p, q, kw, limit in columns
    )
    print_table(["site", "refined kW", "refined kvar", "kW on its own", "limited by"], rows)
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
    print_table(header, ([n, *map(str.format, layouts, row)] for n, row in summaries.items()))


def volt_var(
    feeder: Feeder = "ieee123",
    sites: Sites = None,
    pv_kw: Annotated[float | None, typer.Option(help="Peak output of each inverter.")] = None,
    q_kvar: Annotated[float | None, typer.Option(help="Reactive limit of each inverter.")] = None,
    step_seconds: Annotated[int, typer.Option(min=1, max=3600, help="The time step.")] = 5,
    seed: common.Seed = 0,
    plot: Plot = None,
    reactive_limits: common.ReactiveLimits = False,
    as_json: Json = False,
) -> None:
    """Run online Volt/VAr control over a synthetic day."""
    common.start(plot, None)
    net = common.load(feeder, reactive_limits)
    day = jd.synthetic_day(net, 86_400 // step_seconds, seed=seed)
    result = jd.volt_var(net, day, sites=common.split(sites), pv_kw=pv_kw, q_kvar=q_kvar)
    if plot:
        common.save_figure(jd.plot.volt_var(result), plot)
    summary = {
        name: {
            "objective": values.mean(),
            "min_vm": result.lowest[name].min(),
            "max_vm": result.highest[name].max(),
        }
        for name, values in result.objective.items()
    }
    if as_json:
        about = {"feeder": net.name, "profiles": "synthetic", "sites": result.sites}
        return print_json(about | {"strategies": summary})
    print(f"{net.name}: a synthetic day of load and PV, at {step_seconds} s steps")
    print(f"Inverters at {', '.join(result.sites)}\n")
    rows = ([name, *(f"{x:.6f}" for x in row.values())] for name, row in summary.items())
    print_table(["strategy", "mean objective", "lowest (p.u.)", "highest (p.u.)"], rows)


def export(
    source: Annotated[str, typer.Argument(help="A saved model, or a feeder to fit one to.")],
    out: Annotated[Path, typer.Option(help="The .csv, .json or .mat file to write.")],
    vmin: Annotated[
        float | None, typer.Option(help="Add a constraint for this lowest voltage.")
    ] = None,
    vmax: Annotated[
        float | None, typer.Option(help="Add a constraint for this highest voltage.")
    ] = None,
    reactive_limits: common.ReactiveLimits = False,
    as_json: Json = False,
) -> None:
    """Write a model's coefficients for Pyomo, JuMP or MATLAB."""
    common.start(None, out, source)
    import jax

    from jaxdist.io.saved.models import holds_model

    if holds_model(source):
        model, origin = jd.load_model(source), "as saved"
    else:
        net = common.load(source, reactive_limits)
        plain = default_class(net)(net)
        model = jd.fit(plain, jd.scenarios.uniform(net, 200, key=jax.random.key(0))).model
        origin = "fitted on 200 scenarios, each load at 0 to 150% of its own"
    jd.export(model, out, vmin=vmin, vmax=vmax)
    if as_json:
        return print_json({"model": repr(model), "origin": origin, "out": str(out)})
    print(f"Wrote {out}: {model!r}, {origin}")
