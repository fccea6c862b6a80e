"""The command that fits a model."""

import inspect
import sys
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import jaxdist as jd
from jaxdist.cli import common, training_data
from jaxdist.cli.common import Feeder, Json, Plot, ReactiveLimits, Seed, Test, Train
from jaxdist.cli.controls import Controls
from jaxdist.cli.model_choice import default_class, model_class
from jaxdist.cli.status import doing
from jaxdist.cli.tables import Profiles, TableOptions, files_in, with_table_options
from jaxdist.cli.training_data import PvKva, PvSites, ScenarioKind
from jaxdist.errors import listing
from jaxdist.io.outputs import Format


class Method(StrEnum):
    tnc = "tnc"
    lstsq = "lstsq"


class LossChoice(StrEnum):
    squared = "squared"
    absolute = "absolute"
    worst = "worst"


@with_table_options()
def fit(
    feeder: Feeder,
    *,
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
    loss: Annotated[LossChoice, typer.Option(help="What to minimize.")] = LossChoice.squared,
    scenarios: ScenarioKind = None,
    sites: PvSites = None,
    rating_kva: PvKva = None,
    profiles: Profiles = None,
    measurements: Annotated[
        Path | None, typer.Option(help="A profile that also has metered voltages.")
    ] = None,
    options: TableOptions,
    reactive_limits: ReactiveLimits = False,
    controls: Controls = False,
    settings: Annotated[
        bool, typer.Option("--settings", help="Make taps and capacitors inputs of the model.")
    ] = False,
    bands: Annotated[
        float | None, typer.Option(help="Add error bands of this probability, from the test set.")
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Save the model to this .npz file.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Fit a model, and test it on other scenarios."""
    inputs = [feeder, profiles, measurements, *files_in(options)]
    common.start(plot, (out, Format.NPZ), inputs=inputs)
    net, kinds = (
        common.load(feeder, reactive_limits),
        training_data.builders(sites, rating_kva, controls),
    )
    build = model_class(model) if model else jd.FittedTangent if settings else default_class(net)
    if settings:
        if "settings" not in inspect.signature(build).parameters:
            raise jd.JaxdistError(f"--settings is for FittedTangent and SingleIndex, not {model}.")
        build = partial(build, settings=True)  # type: ignore[call-arg]
    common.expect_work(net, 10 * train + test if loss == LossChoice.squared else 10**6)
    unfitted = build(net)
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
    doing(f"Fitting {type(unfitted).__name__}")
    result = jd.fit(unfitted, data.train, method.value, loss=loss.value)
    doing("Testing the fit")
    models = _baseline(net) | {type(result.model).__name__: result.model}
    tests = training_data.sets_to_test(net, kinds, data, seed)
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
    note = training_data.extrapolation_note(result.model, tests, data.kind)
    if as_json:
        if note:
            print(note, file=sys.stderr)
        summary: dict[str, object] = {
            "feeder": net.name,
            "train": len(data.train),
            "test": len(data.test),
        }
        table = {name: _error_fields(by_kind) for name, by_kind in errors.items()}
        if isinstance(saved, jd.Calibrated):
            summary["bands_cover"] = saved.covered
        return common.print_json(summary | {"converged": result.converged, "errors": table})
    print(f"{net.name}: {data.origin}\n")
    _print_errors(errors)
    if note:
        print(f"\n{note}")
    if isinstance(saved, jd.Calibrated):
        _print_bands(saved)
    if not result.converged:
        print("\nThe fit stopped at its iteration limit.")


def _print_bands(model: "jd.Calibrated") -> None:
    import numpy as np

    lower, upper = (np.asarray(x)[np.isfinite(x)] for x in (model.lower, model.upper))
    print(f"\n{100 * model.probability:g}% bands: {lower.min():+.6f} to {upper.max():+.6f} p.u.")
    if len(lower) < len(model.net.nodes):
        print(
            f"They cover the {len(lower):,} of {len(model.net.nodes):,} nodes that have meters: "
            f"{listing(model.covered, 20)}."
        )


def _baseline(net: "jd.Network") -> "dict[str, jd.Model]":
    """The model that needs no fit, if the network has one."""
    try:
        model = jd.LinDistFlow(net) if net.is_radial else jd.GeneralizedLinDistFlow(net)
    except jd.UnsupportedError:
        return {}
    return {type(model).__name__: model}


def _error_fields(by_kind: "dict[str, jd.Errors]") -> dict[str, object]:
    """`mean` and `max` are of the first kind, which is the one trained on."""
    own = next(iter(by_kind.values()))
    fields: dict[str, object] = {"mean": own.mean, "max": own.max}
    for kind, errors in by_kind.items():
        fields |= {f"{kind}_mean": errors.mean, f"{kind}_max": errors.max}
    if float(own.neutral_max) > 0:
        fields |= {"neutral_mean": own.neutral_mean, "neutral_max": own.neutral_max}
    return fields


def _print_errors(errors: "dict[str, dict[str, jd.Errors]]") -> None:
    neutrals = any(
        float(e.neutral_max) > 0 for by_kind in errors.values() for e in by_kind.values()
    )
    header = ["model", "tested on", "mean error (p.u.)", "largest (p.u.)"]
    header += ["mean on neutrals", "largest on neutrals"] * neutrals
    rows = []
    for kind in next(iter(errors.values())):
        for name, by_kind in errors.items():
            e = by_kind[kind]
            figures = [e.mean, e.max] + [e.neutral_mean, e.neutral_max] * neutrals
            rows.append([name, kind, *(f"{figure:.6f}" for figure in figures)])
    common.print_table(header, rows, left=2)
