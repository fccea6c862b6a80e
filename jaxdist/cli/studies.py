"""The commands that repeat the papers' studies."""

from pathlib import Path
from typing import Annotated

import typer

import jaxdist as jd
from jaxdist.cli import common
from jaxdist.cli.common import Feeder, Json, Plot, ReactiveLimits, Seed, Sites, Test, Train
from jaxdist.cli.model_choice import default_class
from jaxdist.cli.status import doing
from jaxdist.errors import JaxdistError
from jaxdist.io.outputs import EXPORTS, format_by_suffix

_PAPER_SWITCHES = "4,10,26,33,34,35,36,37"


def reproduce(
    feeders: Annotated[
        list[str] | None,
        typer.Argument(help="Names or files of the papers' feeders. Default: all."),
    ] = None,
    folder: Annotated[
        Path | None,
        typer.Option(envvar="JAXDIST_FEEDERS", help="Where to find feeders that are not built in."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Print our errors beside those that the papers publish."""
    common.start()
    from jaxdist.studies import reproduction

    rows, skipped = reproduction.reproduce(feeders or (), folder)
    if as_json:
        return common.print_json({"rows": [row._asdict() for row in rows], "skipped": skipped})
    for (paper, test), title in reproduction.TITLES.items():
        chosen = [row for row in rows if (row.paper, row.test) == (paper, test)]
        cells = [
            [*r[2:5], *(f"{x:.6f}" for x in (r.mean, r.published_mean, r.max, r.published_max))]
            for r in chosen
        ]
        if cells:
            print(f"\n{title}\n")
            header = ["feeder", "model", "trained on", "mean", "published", "largest", "published"]
            common.print_table(header, cells, left=3)
    for name, reason in skipped.items():
        print(f"\nSkipped {name}: {reason} as --folder.")


def topologies(
    feeder: Feeder,
    switches: Annotated[
        str | None,
        typer.Option(help="Lines, separated by commas. Default for case33bw: the paper's."),
    ] = None,
    train: Train = 200,
    test: Test = 10_000,
    seed: Seed = 0,
    reactive_limits: ReactiveLimits = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Fit on every radial configuration, and test on all."""
    common.start(plot, inputs=[feeder])
    net = common.load(feeder, reactive_limits)
    lines = common.split(switches or (_PAPER_SWITCHES if net.name == "case33bw" else None))
    if not lines:
        example = ",".join([*net.open_lines[:1], *net.lines[1:3]])
        raise JaxdistError(f"Name the lines that can switch, as in --switches '{example}'.")
    doing("Fitting each topology")
    study = jd.topology_study(net, lines, train=train, test=test, seed=seed)
    if plot:
        common.save_figure(jd.plot.topologies(study), plot)
    now = net.open_lines
    changes = [
        {
            "opened": [x for x in each.open_lines if x not in now],
            "closed": [x for x in now if x not in each.open_lines],
        }
        for each in study.configurations
    ]
    columns = {
        "lindistflow": study.lindistflow,
        "own": study.cross.diagonal(),
        "joint": study.joint,
    }
    if as_json:
        extra = {"cross": study.cross, "failed": study.failed}
        return common.print_json({"feeder": net.name, "configurations": changes} | columns | extra)
    rows = (
        [
            i + 1,
            *map(", ".join, change.values()),
            *(f"{c[i]:.6f}" for c in columns.values()),
            study.failed[i],
        ]
        for i, change in enumerate(changes)
    )
    common.print_table(
        ["", "opened", "closed", "LinDistFlow", "own fit", "joint fit", "failed"], rows, left=3
    )
    print(
        f"\nMean errors in p.u., {test:,} scenarios. Of {len(changes)} configurations, LinDistFlow"
    )
    for name, errors in (
        ("their own fit", columns["own"]),
        ("the joint fit", study.joint),
        ("the fit on the first", study.cross[0]),
    ):
        print(f"  is beaten on {(errors < study.lindistflow).sum()} by {name}")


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
    common.start(plot, inputs=[feeder])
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
        return common.print_json(about | {"strategies": summary})
    print(f"{net.name}: a synthetic day of load and PV, at {step_seconds} s steps")
    print(f"Inverters at {', '.join(result.sites)}\n")
    rows = ([name, *(f"{x:.6f}" for x in row.values())] for name, row in summary.items())
    common.print_table(["strategy", "mean objective", "lowest (p.u.)", "highest (p.u.)"], rows)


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
    common.start(None, (out, format_by_suffix(out, EXPORTS)), inputs=[source])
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
        return common.print_json({"model": repr(model), "origin": origin, "out": str(out)})
    print(f"Wrote {out}: {model!r}, {origin}")
