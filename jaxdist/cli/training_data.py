"""The scenarios that `fit` and `compare` train and test on."""

from collections.abc import Callable
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

import jaxdist as jd
from jaxdist.cli import common
from jaxdist.cli.controls import hint_of_frozen
from jaxdist.cli.tables import TableOptions
from jaxdist.errors import JaxdistError


class Kind(StrEnum):
    uniform = "uniform"
    der = "der"


ScenarioKind = Annotated[
    Kind | None,
    typer.Option(
        help="What to train on: each load on its own, or PV and inverters. Default: uniform."
    ),
]
PvSites = Annotated[
    str | None,
    typer.Option(
        help="Buses with PV in der scenarios, separated by commas. Default: half the loads."
    ),
]
PvKva = Annotated[
    float | None, typer.Option(help="Inverter rating at each site. Default: twice its load.")
]
Builders = dict[str, Callable[..., "jd.Scenarios"]]

_ORIGINS = {
    Kind.uniform: "each load at 0 to 150% of its own",
    Kind.der: "with a shared load level, PV, and inverters that set q apart from p",
}


class Split(NamedTuple):
    """Training and test sets with no scenario in common."""

    train: "jd.Scenarios"
    test: "jd.Scenarios"
    kind: str  # uniform, der, profiles or measurements
    origin: str


def builders(sites: str | None, rating_kva: float | None, controls: bool) -> Builders:
    der = partial(jd.scenarios.der, sites=common.split(sites), rating_kva=rating_kva)
    kinds: Builders = {Kind.uniform.value: jd.scenarios.uniform, Kind.der.value: der}
    return {name: partial(build, controls=controls) for name, build in kinds.items()}


def split(
    net: "jd.Network",
    kinds: Builders,
    train: int,
    test: int,
    seed: int,
    *,
    kind: Kind | None,
    profiles: Path | None,
    options: TableOptions,
    controls: bool,
    measurements: Path | None = None,
) -> Split:
    import jax
    import numpy as np

    from jaxdist.io.tables.profiles import source_at

    if sum(map(bool, (kind, profiles, measurements))) > 1:
        raise JaxdistError("Give only one of --scenarios, --profiles and --measurements.")
    source, kind = profiles or measurements, kind or Kind.uniform
    name = "measurements" if measurements else "profiles" if profiles else kind.value
    if measurements and controls:
        raise JaxdistError("Measured voltages include what the controls did; leave out --controls.")
    if measurements:
        data = jd.read_measurements(measurements, net, **options)
    elif profiles:
        steps = jd.read_profiles(profiles, net, **options)
        rows = np.random.default_rng(seed).permutation(len(steps))[: train + test]
        source_vm = source_at(steps.source_vm, rows)
        data = jd.scenarios.from_injections(
            net, *steps.injections(rows), controls=controls, source_vm=source_vm
        )
    else:
        data = kinds[name](net, train + test, key=jax.random.key(seed))
    if len(data) < 2:
        raise JaxdistError("Two or more solved scenarios are needed: some to fit, some to test.")
    if not (controls or measurements):
        hint_of_frozen(net, data.p, data.q)
    count = min(train, len(data) * 3 // 4 if source else len(data) - 1)
    order = np.random.default_rng(seed).permutation(len(data))
    first, second = data[order[:count]], data[order[count : count + test]]
    origin = f"random rows of {source}" if source else _ORIGINS[kind]
    origin += ", controls acting" * controls
    return Split(
        first,
        second,
        name,
        f"{len(first):,} training and {len(second):,} other test scenarios, {origin}",
    )


def sets_to_test(
    net: "jd.Network", kinds: Builders, data: Split, seed: int
) -> "dict[str, jd.Scenarios]":
    """The held-out set first, and then one of each other kind that the feeder can carry."""
    import jax

    from jaxdist.training.scenarios import draw_kinds

    others = {name: build for name, build in kinds.items() if name != data.kind}
    drawn = draw_kinds(net, others, len(data.train) + len(data.test), jax.random.key(seed + 1))
    return {data.kind: data.test} | {name: each[: len(data.test)] for name, each in drawn.items()}


def extrapolation_note(model: object, tests: "dict[str, jd.Scenarios]", trained_on: str) -> str:
    """One line on the test sets that lie mostly outside a model's training range, or else none."""
    import numpy as np

    if not isinstance(model, jd.Model):
        return ""
    outside = {
        kind: 1 - np.asarray(model.in_training_range(data.p, data.q)).mean()
        for kind, data in tests.items()
    }
    kind = max(outside, key=lambda kind: (outside[kind] > 0.5, kind == trained_on, outside[kind]))
    if outside[kind] <= 0.5:
        return ""
    advice = "raise --train" if kind == trained_on else f"train on them with --scenarios {kind}"
    return f"{outside[kind]:.0%} of the {kind} scenarios lie outside the training range; {advice}."
