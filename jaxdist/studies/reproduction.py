"""The papers' tables, as printed and computed again."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxdist.errors import JaxdistError, unknown
from jaxdist.fitting.data import Scenarios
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
from jaxdist.powerflow.solve import solve_magnitudes
from jaxdist.training import scenarios
from jaxdist.training.evaluate import evaluate
from jaxdist.training.fit import fit

Figures = tuple[float, float] | None

# Taheri, Gupta and Molzahn, Optimizing Parameters of the LinDistFlow Power Flow Approximation for
# Distribution Systems, Tables I to III. Columns: LinDistFlow, parameterized, lossy, decoupled and
# optimized; None where a table has no figure.
# fmt: off
TAHERI: dict[str, dict[str, tuple[Figures, ...]]] = {
    "base": {
        "case22": ((23, 30), (14, 25), (236, 314), (40, 66), (1, 1)),
        "case33bw": ((198, 284), (80, 125), (288, 402), (368, 638), (15, 25)),
        "case69": ((119, 388), (75, 290), (112, 327), (186, 766), (23, 94)),
        "case85": ((531, 663), (180, 221), (206, 261), (942, 1377), (56, 75)),
        "case_ieee123": ((218, 255), (160, 186), (494, 579), (348, 460), (18, 34)),
        "case141": ((152, 207), (71, 99), (326, 409), (280, 453), (3, 4)),
        "case533mt_hi": ((31, 79), None, None, None, (1, 5)),
        "case906": ((2552, 2566), None, None, None, (37, 119)),
        "ieee13": ((2642, 5899), None, None, None, (901, 3558)),
        "ieee37": ((2022, 3435), None, None, None, (325, 710)),
        "ieee123": ((1388, 3707), None, None, None, (340, 1322)),
    },
    "high": {
        "case22": ((50, 132), (20, 80), (376, 733), (91, 280), (28, 97)),
        "case33bw": ((418, 1573), (239, 1018), (556, 1713), (795, 3133), (224, 1254)),
        "case69": ((254, 2253), (199, 1975), (278, 1926), (403, 3929), (129, 1572)),
        "case85": ((1156, 4700), (817, 3471), (1037, 2487), (2055, 8027), (719, 3373)),
        "case_ieee123": ((464, 1294), (301, 800), (900, 2017), (555, 2173), (258, 766)),
        "case141": ((323, 1070), (234, 648), (601, 1501), (608, 2134), (182, 802)),
        "case533mt_hi": ((67, 362), None, None, None, (37, 278)),
        "case906": ((2501, 2571), None, None, None, (358, 949)),
        "ieee13": ((6549, 18626), None, None, None, (5147, 14138)),
        "ieee37": ((6294, 22921), None, None, None, (5907, 20931)),
        "ieee123": ((3884, 13387), None, None, None, (2379, 12065)),
    },
    "random": {
        "case22": ((24, 90), (10, 57), (220, 477), None, (2, 11)),
        "case33bw": ((114, 443), (51, 312), (262, 662), None, (19, 124)),
        "case69": ((77, 918), (51, 816), (101, 476), None, (17, 347)),
        "case85": ((278, 735), (56, 321), (261, 347), None, (31, 257)),
        "case_ieee123": ((120, 300), (80, 227), (392, 624), None, (72, 139)),
        "case141": ((84, 241), (35, 108), (273, 516), None, (13, 102)),
        "case533mt_hi": ((18, 97), None, None, None, (13, 61)),
        "case906": ((2548, 2569), None, None, None, (51, 265)),
        "ieee13": ((2703, 13930), None, None, None, (1335, 8872)),
        "ieee37": ((1438, 7639), None, None, None, (1058, 5453)),
        "ieee123": ((1274, 5455), None, None, None, (637, 3506)),
    },
}

# Huang, Cui, Zhou and Bernstein, A Generalized LinDistFlow Model for Power Flow Analysis, Tables I
# and II. Columns: LinDistFlow, generalized and fixed-point.
HUANG = {
    "loads": {
        "ieee13": ((103, 1620), (85.5, 1480), (94.1, 2350)),
        "ieee37": ((35.6, 295), (16.8, 214), (29.9, 423)),
        "ieee123": ((143, 938), (64.4, 704), (103, 1140)),
    },
    "with DER": {
        "ieee13": ((93.2, 1320), (75.5, 1150), (79.9, 1930)),
        "ieee37": ((13, 120), (8.39, 106), (10.5, 205)),
        "ieee123": ((39.7, 333), (23.6, 263), (32.6, 490)),
    },
}
# fmt: on

# The lowest voltage under that paper's reference load.
HUANG_LOWEST_VM = {"ieee13": 0.938, "ieee37": 0.946, "ieee123": 0.908}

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


class PaperRow(NamedTuple):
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
) -> tuple[list[PaperRow], dict[str, str]]:
    """Compute the papers' tables again.

    Args:
        feeders: The names or the files of some of the papers' feeders. By default all of them.
        folder: A folder that is searched, with its subfolders, for feeders that are not built in.

    Returns:
        The rows of the tables, and for each feeder that was skipped the reason, by name.
    """
    rows: list[PaperRow] = []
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


class _TrainedModel(NamedTuple):
    """A model in a paper's table, and the scenarios that it was fitted to, in words."""

    model: Model
    training: str = ""


def _row(
    paper: str, test: str, name: str, column: _TrainedModel, data: Scenarios, printed: Figures
) -> PaperRow:
    assert printed is not None, "a model is evaluated only where the paper gives its errors"
    errors = evaluate(column.model, data)
    published_mean, published_max = (round(figure * 1e-5, 9) for figure in printed)
    return PaperRow(
        paper, test, name, type(column.model).__name__, column.training,
        float(errors.mean), float(errors.max), published_mean, published_max,
    )  # fmt: skip


def taheri_rows(name: str, net: Network) -> Iterator[PaperRow]:
    """The rows of Taheri et al., Tables I to III, for the feeder that they call `name`."""
    keys = jax.random.split(jax.random.key(0), 3)
    tests = {
        "base": scenarios.scaled(net, np.ones(1)),
        "high": scenarios.high_load(net),
        "random": scenarios.uniform(net, _TESTS, key=keys[0]),
    }
    unfitted, high = OptimizedLinDistFlow(net), scenarios.high_load(net, 20)
    columns: list[_TrainedModel | None] = [_TrainedModel(LinDistFlow(net)), None, None, None]
    if TAHERI["base"][name][1]:
        columns[1] = _TrainedModel(fit(ParameterizedLinearPowerFlow(net), high).model, "20 high")
        columns[2:] = (
            _TrainedModel(LossyDistFlow(net)),
            _TrainedModel(DecoupledLinearPowerFlow(net)),
        )
    columns.append(
        _TrainedModel(fit(unfitted, scenarios.normal(net, 20, key=keys[1])).model, "20 normal")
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
            refitted = _TrainedModel(fit(unfitted, train).model, training)
            yield _row("Taheri", test, name, refitted, data, printed[-1])


def huang_rows(name: str, net: Network) -> Iterator[PaperRow]:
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
            yield _row("Huang", test, name, _TrainedModel(model), data, figures)


def _reference_load(net: Network, lowest: float) -> Network:
    """A source at 1 p.u., neutral taps, no capacitors, and constant power down to `lowest`."""
    net = net.with_capacitors(dict.fromkeys(net.capacitors, False))
    net = net.with_taps(dict.fromkeys(net.taps, 1.0)).replace(source_vm=1.0)
    net = with_constant_power(net)
    factors = np.linspace(0.05, 1.5, 30)
    vm = np.asarray(solve_magnitudes(net, np.outer(factors, net.p), np.outer(factors, net.q))[0])
    factor = np.interp(-lowest, -np.nan_to_num(vm.min(axis=1)), factors)
    return net.replace(p=factor * net.p, q=factor * net.q)
