"""The papers' tables, computed again."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxdist.errors import JaxdistError, unknown
from jaxdist.io.files import PathLike
from jaxdist.io.load import load
from jaxdist.models.decoupled import DecoupledLinearPowerFlow
from jaxdist.models.fixed_point import FixedPointLinearization
from jaxdist.models.generalized import GeneralizedLinDistFlow
from jaxdist.models.lindistflow import LinDistFlow
from jaxdist.models.lossy import LossyDistFlow
from jaxdist.models.model import Model
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.models.parameterized import ParameterizedLinearPowerFlow
from jaxdist.network.network import Network, with_constant_power
from jaxdist.operators.data import Scenarios
from jaxdist.powerflow.solve import solve_magnitudes
from jaxdist.studies.published import HUANG, HUANG_LOWEST_VM, TAHERI, Figures
from jaxdist.training import scenarios
from jaxdist.training.evaluate import evaluate
from jaxdist.training.fit import fit

# Feeders that are not built in. The built-in case906 has other loads than the paper's.
FILES = {"case_ieee123": "case_ieee123.m", "case906": "case906.mat", "ieee37": "ieee37.dss"}
TITLES = {
    ("Taheri", "base"): "Taheri, Gupta and Molzahn, Table I: base load",
    ("Taheri", "high"): "Taheri, Gupta and Molzahn, Table II: high load",
    ("Taheri", "random"): "Taheri, Gupta and Molzahn, Table III: random load",
    ("Huang", "loads"): "Huang, Cui, Zhou and Bernstein, Table I: loads",
    ("Huang", "with DER"): "Huang, Cui, Zhou and Bernstein, Table II: with DER",
}
_TESTS = 10_000


class Row(NamedTuple):
    """One model's errors in the voltage magnitude, beside those that a paper prints.

    Attributes:
        paper: The paper's first author, "Taheri" or "Huang".
        test: The test scenarios. With `paper`, it is a key of `TITLES`.
        feeder: The feeder's name.
        model: The name of the model's class.
        training: The scenarios that the model was fitted to, in words; empty if it is not fitted.
        mean: The mean absolute error, per unit.
        max: The largest absolute error, per unit.
        published_mean: The paper's mean error, per unit.
        published_max: The paper's largest error, per unit.
    """

    paper: str
    test: str
    feeder: str
    model: str
    training: str
    mean: float
    max: float
    published_mean: float
    published_max: float


def reproduce(
    feeders: Sequence[str] = (), folder: PathLike | None = None
) -> tuple[list[Row], dict[str, str]]:
    """Compute the papers' tables again.

    Args:
        feeders: The names or the files of some of the papers' feeders. By default all of them.
        folder: A folder that is searched, with its subfolders, for feeders that are not built in.

    Returns:
        The rows of the tables, and for each feeder that was skipped the reason, by name.
    """
    rows: list[Row] = []
    known, skipped = list(TAHERI["base"]), {}
    if folder is not None and not Path(folder).is_dir():
        raise JaxdistError(f"{folder} is not a folder.")
    for name in feeders or known:
        path = Path(name) if Path(name).suffix else None
        name = Path(name).stem.lower()
        if name not in known:
            raise unknown("feeder of the papers", name, known)
        if path is None and name in FILES:
            path = next(Path(folder).rglob(FILES[name]), None) if folder else None
            if path is None:
                skipped[name] = f"give its file, {FILES[name]}, or a folder with it"
                continue
        net = load(path or name)
        rows += taheri_rows(name, net)
        rows += huang_rows(name, net) if name in HUANG_LOWEST_VM else []
    return rows, skipped


class _Column(NamedTuple):
    """A model in a paper's table, and the scenarios that it was fitted to, in words."""

    model: Model
    training: str = ""


def _row(
    paper: str, test: str, name: str, column: _Column, data: Scenarios, printed: Figures
) -> Row:
    assert printed is not None, "a model is evaluated only where the paper gives its errors"
    errors = evaluate(column.model, data)
    published_mean, published_max = (round(figure * 1e-5, 9) for figure in printed)
    return Row(
        paper, test, name, type(column.model).__name__, column.training,
        float(errors.mean), float(errors.max), published_mean, published_max,
    )  # fmt: skip


def taheri_rows(name: str, net: Network) -> Iterator[Row]:
    """The rows of Taheri et al., Tables I to III, for the feeder that they call `name`."""
    keys = jax.random.split(jax.random.key(0), 3)
    tests = {
        "base": scenarios.scaled(net, np.ones(1)),
        "high": scenarios.high_load(net),
        "random": scenarios.uniform(net, _TESTS, key=keys[0]),
    }
    unfitted, high = OptimizedLinDistFlow(net), scenarios.high_load(net, 20)
    columns: list[_Column | None] = [_Column(LinDistFlow(net)), None, None, None]
    if TAHERI["base"][name][1]:
        columns[1] = _Column(fit(ParameterizedLinearPowerFlow(net), high).model, "20 high")
        columns[2:] = _Column(LossyDistFlow(net)), _Column(DecoupledLinearPowerFlow(net))
    columns.append(
        _Column(fit(unfitted, scenarios.normal(net, 20, key=keys[1])).model, "20 normal")
    )
    in_range = {"high": (high, "20 high")}
    in_range["random"] = scenarios.uniform(net, 4000, key=keys[2]), "4,000 uniform"
    for test, data in tests.items():
        printed = TAHERI[test][name]
        for column, figures in zip(columns, printed, strict=True):
            if column and figures:
                yield _row("Taheri", test, name, column, data, figures)
        if test in in_range:
            train, training = in_range[test]
            refitted = _Column(fit(unfitted, train).model, training)
            yield _row("Taheri", test, name, refitted, data, printed[-1])


def huang_rows(name: str, net: Network) -> Iterator[Row]:
    """The rows of Huang et al., Tables I and II, for the feeder that they call `name`."""
    net, rng = _reference_load(net, HUANG_LOWEST_VM[name]), np.random.default_rng(0)
    shape = (_TESTS, len(net.ports))
    for test, printed in HUANG.items():
        sign = np.where((test == "with DER") & (np.arange(shape[1]) % 2 == 1), -1, 1)
        p = np.asarray(net.p) * sign
        size = rng.uniform(0, 1.5, shape)
        q = np.asarray(net.p) * size * np.tan(np.arccos(rng.uniform(0.7, 1, shape)))
        data, point = scenarios.from_injections(net, p * size, q), (0.75 * p, 0.75 * net.q)
        models = (
            LinDistFlow(net),
            GeneralizedLinDistFlow(net, *point),
            FixedPointLinearization(net, *point),
        )
        for model, figures in zip(models, printed[name], strict=True):
            yield _row("Huang", test, name, _Column(model), data, figures)


def _reference_load(net: Network, lowest: float) -> Network:
    """A source at 1 p.u., neutral taps, no capacitors, and constant power down to `lowest`."""
    net = net.with_capacitors(dict.fromkeys(net.capacitors, False))
    net = net.with_taps(dict.fromkeys(net.taps, 1.0)).replace(source_vm=1.0)
    net = with_constant_power(net)
    factors = np.linspace(0.05, 1.5, 30)
    vm = np.asarray(solve_magnitudes(net, np.outer(factors, net.p), np.outer(factors, net.q))[0])
    factor = np.interp(-lowest, -np.nan_to_num(vm.min(axis=1)), factors)
    return net.replace(p=factor * net.p, q=factor * net.q)
