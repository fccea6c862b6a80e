"""The commands that fit and compare models."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxdist as jd
from jaxdist.cli import common, training_data
from jaxdist.cli.common import (
    Feeder,
    Json,
    Plot,
    ReactiveLimits,
    Seed,
    Test,
    Train,
    print_json,
    print_table,
)
from jaxdist.cli.controls import Controls
from jaxdist.cli.model_choice import default_class, model_class
from jaxdist.cli.table_options import Columns, Interval, Profiles, Sheet, Unit, table_options
from jaxdist.cli.training_data import PvKva, PvSites, ScenarioKind
from jaxdist.errors import unknown

if TYPE_CHECKING:
    from jaxdist.studies.comparison import Entrant


class Method(StrEnum):
    tnc = "tnc"
    lstsq = "lstsq"


class Loss(StrEnum):
    squared = "squared"
    absolute = "absolute"
    worst = "worst"


def fit(
    feeder: Feeder,
    train: Train = 200,
    test: Test = 1000,
    model: Annotated[
        str | None,
        typer.Option(
            help="A model's name, such as FittedTangent, or your own as file.py:Name. "
            "Default: OptimizedLinDistFlow, or FittedTangent if the feeder has loops."
        ),
    ] = None,
    method: Annotated[Method, typer.Option(help="The optimizer.")] = Method.tnc,
    loss: Annotated[Loss, typer.Option(help="What to minimize.")] = Loss.squared,
    scenarios: ScenarioKind = None,
    sites: PvSites = None,
    rating_kva: PvKva = None,
    profiles: Profiles = None,
    measurements: Annotated[
        Path | None, typer.Option(help="A profile that also has metered voltages.")
    ] = None,
    unit: Unit = None,
    columns: Columns = None,
    interval: Interval = None,
    sheet: Sheet = None,
    reactive_limits: ReactiveLimits = False,
    controls: Controls = False,
    bands: Annotated[
        float | None, typer.Option(help="Add error bands of this probability, from the test set.")
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Save the model to this .npz file.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Fit a model, and test it on other scenarios."""
    options = table_options(profiles or measurements, unit, columns, interval, sheet)
    common.start(plot, out, feeder, profiles, measurements)
    net, kinds = (
        common.load(feeder, reactive_limits),
        training_data.builders(sites, rating_kva, controls),
    )
    build = default_class(net) if model is None else model_class(model)
    common.expect_work(net, 10 * train + test if loss == Loss.squared else 10**6)
    with ThreadPoolExecutor(1) as pool:  # these steps mostly compile, which frees the interpreter
        building = pool.submit(build, net)
        data = training_data.split(
            net,
            kinds,
            train,
            test,
            seed,
            kind=scenarios,
            profiles=profiles,
            measurements=measurements,
            options=options,
            controls=controls,
        )
        unfitted = building.result()
        testing = pool.submit(training_data.sets_to_test, net, kinds, data, seed)
        baseline = pool.submit(_baseline, net, data.test)
        result = jd.fit(unfitted, data.train, method.value, loss=loss.value)
    models, tests = (
        baseline.result() | {type(result.model).__name__: result.model},
        testing.result(),
    )
    errors = {
        name: {kind: jd.evaluate(m, each) for kind, each in tests.items()}
        for name, m in models.items()
    }
    saved = result.model if bands is None else jd.calibrate(result.model, data.test, bands)
    if out:
        jd.save(saved, out)
        print(f"Saved {out}", file=sys.stderr)
    if plot:
        common.save_figure(jd.plot.profile(net, models, data.test), plot)
    if as_json:
        summary = {"feeder": net.name, "train": len(data.train), "test": len(data.test)}
        table = {name: _error_fields(by_kind) for name, by_kind in errors.items()}
        return print_json(summary | {"converged": result.converged, "errors": table})
    print(f"{net.name}: {data.origin}\n")
    _print_errors(errors)
    if isinstance(saved, jd.Calibrated):
        margins = f"{saved.lower.min():+.6f} to {saved.upper.max():+.6f} p.u."
        print(f"\n{100 * saved.probability:g}% bands: {margins}")
    if not result.converged:
        print("\nThe fit stopped at its iteration limit.")


def _baseline(net: "jd.Network", test: "jd.Scenarios") -> "dict[str, jd.Model]":
    """The model that needs no fit, if the network has one, compiled for the test set."""
    try:
        model = jd.LinDistFlow(net) if net.is_radial else jd.GeneralizedLinDistFlow(net)
    except jd.UnsupportedError:
        return {}
    jd.evaluate(model, test)
    return {type(model).__name__: model}


def _error_fields(by_kind: "dict[str, jd.Errors]") -> dict[str, object]:
    """`mean` and `max` are of the first kind, which is the one trained on."""
    own = next(iter(by_kind.values()))
    fields: dict[str, object] = {"mean": own.mean, "max": own.max}
    for kind, errors in by_kind.items():
        fields |= {f"{kind}_mean": errors.mean, f"{kind}_max": errors.max}
    if own.neutral_max > 0:
        fields |= {"neutral_mean": own.neutral_mean, "neutral_max": own.neutral_max}
    return fields


def _print_errors(errors: "dict[str, dict[str, jd.Errors]]") -> None:
    neutrals = any(e.neutral_max > 0 for by_kind in errors.values() for e in by_kind.values())
    header = ["model", "tested on", "mean error (p.u.)", "largest (p.u.)"]
    header += ["mean on neutrals", "largest on neutrals"] * neutrals
    rows = []
    for kind in next(iter(errors.values())):
        for name, by_kind in errors.items():
            e = by_kind[kind]
            figures = [e.mean, e.max] + [e.neutral_mean, e.neutral_max] * neutrals
            rows.append([name, kind, *(f"{figure:.6f}" for figure in figures)])
    print_table(header, rows, left=2)


def compare(
    feeder: Feeder,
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
    unit: Unit = None,
    columns: Columns = None,
    interval: Interval = None,
    sheet: Sheet = None,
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
    options = table_options(profiles, unit, columns, interval, sheet)
    common.start(plot, None)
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
    if as_json:
        return print_json(
            {"feeder": net.name, "models": rows, "skipped": result.skipped, "floor": result.floor}
        )
    print(f"{net.name}: {data.origin}\n")
    _print_leaderboard(rows, result.floor, None if data.kind in result.floor else data.kind)
    for reason in result.skipped.values():
        print(f"\n{reason}")


def _sunny_task(
    net: "jd.Network", sites: str | None, rating_kva: float | None, seed: int
) -> "jd.DispatchTask":
    """Voltage limits alone, since most models predict no flows."""
    import jax

    from jaxdist.applications.dispatch_series import ports_at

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
    print_table(["\nmodel", *errors.values(), *others], cells)
    print("\nErrors are of the magnitude, in 1e-5 p.u. The time to fit includes compilation.")
    print("The floor is dense least squares on 4,000 scenarios of each kind.")
    if decided:
        print("Extra cost and violation are of the model's set-points in sunny scenarios.")
