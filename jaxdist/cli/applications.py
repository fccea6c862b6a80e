"""The commands that put models to work."""

from pathlib import Path
from typing import Annotated

import typer

import jaxdist as jd
from jaxdist.cli import common
from jaxdist.cli.common import Feeder, Json, Plot, Sites, print_json, print_table
from jaxdist.cli.model_choice import default_class
from jaxdist.cli.status import doing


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
    doing("Running the day")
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
