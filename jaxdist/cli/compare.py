"""The command that ranks models."""

import math
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxdist as jd
from jaxdist.cli import common, training_data
from jaxdist.cli.common import Feeder, Json, Plot, ReactiveLimits, Seed, Test, Train
from jaxdist.cli.controls import Controls
from jaxdist.cli.model_choice import model_class
from jaxdist.cli.status import doing
from jaxdist.cli.tables import Profiles, TableOptions, files_in, with_table_options
from jaxdist.cli.training_data import PvKva, PvSites, ScenarioKind
from jaxdist.errors import unknown

if TYPE_CHECKING:
    from jaxdist.studies.comparison import Entrant


@with_table_options()
def compare(
    feeder: Feeder,
    *,
    train: Train = 1000,
    test: Test = 2000,
    model: Annotated[
        list[str] | None,
        typer.Option(
            help="Add a model of your own: a saved .npz file, or file.py:Name. Repeatable."
        ),
    ] = None,
    scenarios: ScenarioKind = None,
    sites: PvSites = None,
    rating_kva: PvKva = None,
    profiles: Profiles = None,
    options: TableOptions,
    reactive_limits: ReactiveLimits = False,
    controls: Controls = False,
    rank_by: Annotated[
        str, typer.Option(help="A column of the JSON output, such as der_max or slope_q.")
    ] = "mean",
    decisions: Annotated[
        bool,
        typer.Option(
            "--decisions",
            help="Add the extra cost and the worst violation of each model's set-points.",
        ),
    ] = False,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Rank every model on one feeder."""
    common.start(plot, inputs=[feeder, profiles, *files_in(options)])
    net, kinds = (
        common.load(feeder, reactive_limits),
        training_data.builders(sites, rating_kva, controls),
    )
    own = {name: _entrant(name) for name in model or ()}
    rankings = ["mean", "max", "slope_p", "slope_q", "parameters", "build_s", "predict_s"]
    rankings += [f"{kind}_{measure}" for kind in kinds for measure in ("mean", "max")]
    rankings += ["extra_cost", "worst_violation"] * decisions
    if rank_by not in rankings:
        raise unknown("column", rank_by, rankings)
    data = training_data.split(
        net,
        kinds,
        train,
        test,
        seed,
        kind=scenarios,
        profiles=profiles,
        options=options,
        controls=controls,
    )
    task = _sunny_task(net, sites, rating_kva, seed) if decisions else None
    doing("Fitting and testing every model")
    result = jd.compare(net, own, train=data.train, test=data.test, kinds=kinds, decisions=task)
    if plot:
        common.save_figure(jd.plot.comparison(result), plot)
    # The table shows the trained kind's own columns, so that is what it is ranked by.
    shown = (
        f"{data.kind}_{rank_by}"
        if data.kind in result.floor and rank_by in ("mean", "max")
        else rank_by
    )
    rows = {name: result.rows[name] for name in result.ranking(shown)}
    caution = result.caution(shown)
    if as_json:
        if caution:
            print(caution, file=sys.stderr)
        return common.print_json(
            {"feeder": net.name, "models": rows, "skipped": result.skipped, "floor": result.floor}
        )
    print(f"{net.name}: {data.origin}\n")
    _print_leaderboard(rows, result.floor, None if data.kind in result.floor else data.kind)
    if caution:
        print(caution)
    tests = {data.kind: data.test} | _samples(net, kinds, set(result.floor) - {data.kind})
    if note := training_data.extrapolation_note(
        result.models.get("FittedTangent"), tests, data.kind
    ):
        print(note)
    for reason in result.skipped.values():
        print(f"\n{reason}")


def _samples(
    net: "jd.Network", kinds: training_data.Builders, names: set[str]
) -> "dict[str, jd.Scenarios]":
    import jax

    from jaxdist.training.scenarios import draw_kinds

    with warnings.catch_warnings(action="ignore"):  # the comparison has told of failed scenarios
        return draw_kinds(net, {name: kinds[name] for name in names}, 200, jax.random.key(1))


def _sunny_task(
    net: "jd.Network", sites: str | None, rating_kva: float | None, seed: int
) -> "jd.DispatchTask":
    """Voltage limits alone, since most models predict no flows."""
    import jax

    from jaxdist.applications.dispatch.series import ports_at

    ports = None if sites is None else [ports_at(net, site) for site in common.split(sites) or ()]
    key = jax.random.key(seed + 2)
    return jd.sunny_task(net, 64, key=key, ports=ports, rating_kva=rating_kva, ratings=False)


def _entrant(name: str) -> "Entrant":
    return (
        model_class(name)
        if ":" in Path(name).name or not Path(name).suffix
        else jd.load_model(name)
    )


def _print_leaderboard(
    rows: dict[str, dict[str, float]], floor: dict[str, float], own_kind: str | None
) -> None:
    errors = {"mean": f"{own_kind}\nmean", "max": "\nlargest"} if own_kind else {}
    for kind in floor:
        errors |= {f"{kind}_mean": f"{kind}\nmean", f"{kind}_max": "\nlargest"}
    if any("neutral_max" in row for row in rows.values()):
        errors |= {"neutral_mean": "neutrals\nmean", "neutral_max": "\nlargest"}

    decided = all("extra_cost" in row for row in rows.values())

    def error(value: float | None) -> str:
        return "" if value is None else "-" if math.isnan(value) else f"{1e5 * value:,.1f}"

    cells = [
        [
            name,
            *(error(row.get(key)) for key in errors),
            *(f"{100 * row[key]:.1f}%" for key in ("slope_p", "slope_q")),
            *([f"{row['extra_cost']:+.1%}", error(row["worst_violation"])] if decided else []),
            f"{row['parameters']:,.0f}",
            f"{row['build_s']:.2f}",
            f"{1e3 * row['predict_s']:.1f}",
        ]
        for name, row in rows.items()
    ]
    floors = {f"{kind}_mean": mean for kind, mean in floor.items()}
    cells.append(["(affine floor)", *(error(floors.get(key)) for key in errors)])
    others = ["dv/dp\nerror", "dv/dq\nerror", *["extra\ncost", "worst\nviolation"] * decided]
    others += ["\nparameters", "fit\n(s)", "predict\n(ms)"]
    common.print_table(["\nmodel", *errors.values(), *others], cells)
    print("\nErrors are of the magnitude, in 1e-5 p.u. The time to fit includes compilation.")
    print("The floor is dense least squares on 4,000 scenarios of each kind.")
    if decided:
        print("Extra cost and violation are of the model's set-points in sunny scenarios.")
