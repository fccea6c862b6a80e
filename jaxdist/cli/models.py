"""The commands that fit and compare models."""

import sys
from concurrent.futures import ThreadPoolExecutor
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import jaxdist as jd
from jaxdist.cli import common
from jaxdist.cli.common import Feeder, Json, Plot, Profiles, Seed, print_json, print_table
from jaxdist.errors import JaxdistError

Train = Annotated[int, typer.Option(min=1, help="Number of training scenarios.")]
Test = Annotated[int, typer.Option(min=1, help="Number of test scenarios.")]

_PAPER_SWITCHES = "4,10,26,33,34,35,36,37"


class Method(StrEnum):
    tnc = "tnc"
    lstsq = "lstsq"


class Loss(StrEnum):
    squared = "squared"
    absolute = "absolute"
    worst = "worst"


def _data(
    net: "jd.Network",
    train: int,
    test: int,
    seed: int,
    profiles: Path | None,
    measurements: Path | None = None,
) -> "tuple[jd.Scenarios, jd.Scenarios, str]":
    """Training and test sets with no scenario in common, and where they come from."""
    import jax
    import numpy as np

    if profiles and measurements:
        raise JaxdistError("Give --profiles or --measurements, not both.")
    if measurements:
        data = jd.read_measurements(measurements, net)
    elif profiles:
        steps = jd.read_profiles(profiles, net)
        rows = np.random.default_rng(seed).permutation(len(steps))[: train + test]
        data = jd.scenarios.from_injections(net, *steps.injections(rows))
    else:
        data = jd.scenarios.uniform(net, train + test, key=jax.random.key(seed))
    if len(data) < 2:
        raise JaxdistError("Two or more solved scenarios are needed: some to fit, some to test.")
    source = profiles or measurements
    count = min(train, len(data) * 3 // 4 if source else len(data) - 1)
    order = np.random.default_rng(seed).permutation(len(data))
    first, second = (
        jd.Scenarios(*(np.asarray(x)[rows] for x in (data.p, data.q, data.vm)), labels=net.labels)
        for rows in (order[:count], order[count : count + test])
    )
    origin = f"random rows of {source}" if source else "each load at 0 to 150% of its own"
    return (
        first,
        second,
        f"{len(first):,} training and {len(second):,} other test scenarios, {origin}",
    )


def fit(
    feeder: Feeder,
    train: Train = 200,
    test: Test = 1000,
    method: Annotated[Method, typer.Option(help="The optimizer.")] = Method.tnc,
    loss: Annotated[Loss, typer.Option(help="What to minimize.")] = Loss.squared,
    profiles: Profiles = None,
    measurements: Annotated[
        Path | None, typer.Option(help="A profile that also has metered voltages.")
    ] = None,
    bands: Annotated[
        float | None, typer.Option(help="Add error bands of this probability, from the test set.")
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Save the model to this .npz file.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Fit optimized LinDistFlow, and test it on other scenarios."""
    common.start(plot, out, feeder, profiles, measurements)
    net = jd.load(feeder)
    common.expect_work(net, 10 * train + test if loss == Loss.squared else 10**6)
    with ThreadPoolExecutor(1) as pool:  # these steps mostly compile, which frees the interpreter
        building = pool.submit(jd.OptimizedLinDistFlow, net)
        training, testing, origin = _data(net, train, test, seed, profiles, measurements)
        plain = building.result()
        baseline = pool.submit(jd.evaluate, plain, testing)
        result = jd.fit(plain, training, method.value, loss=loss.value)
    models = {"LinDistFlow": plain, "OptimizedLinDistFlow": result.model}
    errors = dict(zip(models, (baseline.result(), jd.evaluate(result.model, testing)), strict=True))
    model = result.model if bands is None else jd.calibrate(result.model, testing, bands)
    if out:
        jd.save(model, out)
        print(f"Saved {out}", file=sys.stderr)
    if plot:
        common.save_figure(jd.plot.profile(net, models, testing), plot)
    if as_json:
        summary = {"feeder": net.name, "train": len(training), "test": len(testing)}
        table = {name: {"mean": e.mean, "max": e.max} for name, e in errors.items()}
        return print_json(summary | {"converged": result.converged, "errors": table})
    print(f"{net.name}: {origin}\n")
    rows = ([name, f"{e.mean:.6f}", f"{e.max:.6f}"] for name, e in errors.items())
    print_table(["model", "mean error (p.u.)", "largest (p.u.)"], rows)
    if isinstance(model, jd.Calibrated):
        margins = f"{model.lower.min():+.6f} to {model.upper.max():+.6f} p.u."
        print(f"\n{100 * model.probability:g}% bands: {margins}")
    if not result.converged:
        print("\nThe fit stopped at its iteration limit.")


def compare(
    feeder: Feeder,
    train: Train = 1000,
    test: Test = 2000,
    profiles: Profiles = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Measure every linearization on one feeder."""
    common.start(plot, None)
    net = jd.load(feeder)
    training, testing, origin = _data(net, train, test, seed, profiles)
    result = jd.compare(net, train=training, test=testing)
    if plot:
        common.save_figure(jd.plot.comparison(result), plot)
    if as_json:
        return print_json({"feeder": net.name, "models": result.rows, "skipped": result.skipped})
    print(f"{net.name}: {origin}\n")
    rows = (
        [
            name,
            f"{r['mean']:.6f}",
            f"{r['max']:.6f}",
            f"{r['build_s']:.2f}",
            f"{1e3 * r['predict_s']:.1f}",
        ]
        for name, r in result.rows.items()
    )
    print_table(["model", "mean error (p.u.)", "largest (p.u.)", "build (s)", "predict (ms)"], rows)
    for reason in result.skipped.values():
        print(f"\n{reason}")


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
        return print_json({"rows": [row._asdict() for row in rows], "skipped": skipped})
    for (paper, test), title in reproduction.TITLES.items():
        chosen = [row for row in rows if (row.paper, row.test) == (paper, test)]
        cells = [
            [*r[2:5], *(f"{x:.6f}" for x in (r.mean, r.published_mean, r.max, r.published_max))]
            for r in chosen
        ]
        if cells:
            print(f"\n{title}\n")
            header = ["feeder", "model", "trained on", "mean", "published", "largest", "published"]
            print_table(header, cells, left=3)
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
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Fit on every radial configuration, and test on all."""
    common.start(plot, None)
    net = jd.load(feeder)
    lines = common.split(switches or (_PAPER_SWITCHES if net.name == "case33bw" else None))
    if not lines:
        example = ",".join([*net.open_lines[:1], *net.lines[1:3]])
        raise JaxdistError(f"Name the lines that can switch, as in --switches '{example}'.")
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
        return print_json({"feeder": net.name, "configurations": changes} | columns | extra)
    rows = (
        [
            i + 1,
            *map(", ".join, change.values()),
            *(f"{c[i]:.6f}" for c in columns.values()),
            study.failed[i],
        ]
        for i, change in enumerate(changes)
    )
    print_table(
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
