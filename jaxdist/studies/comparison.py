"""All models on one feeder, ranked."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxdist.applications.dispatch.decisions import evaluate_decisions
from jaxdist.applications.dispatch.result import DispatchResult
from jaxdist.applications.dispatch.task import DispatchTask
from jaxdist.batching.arrays import to_device
from jaxdist.errors import JaxdistWarning, UnsupportedError, unknown
from jaxdist.fitting.data import Scenarios, mean_injections, predicted
from jaxdist.fitting.slope_probes import probe_directions
from jaxdist.linear.linearization import exact_changes
from jaxdist.linear.parameters import count_parameters
from jaxdist.linear.prediction import Predictor
from jaxdist.models.catalogue import shipped_models
from jaxdist.models.dense_regression import DenseRegression
from jaxdist.models.fitted_tangent import FittedTangent
from jaxdist.models.model import Model
from jaxdist.models.single_index import SingleIndex
from jaxdist.network.network import Network
from jaxdist.powerflow.solve import solve_magnitudes
from jaxdist.powerflow.voltage_limits import limited_nodes
from jaxdist.training.der import der
from jaxdist.training.evaluate import evaluate
from jaxdist.training.fit import can_be_fitted, fit
from jaxdist.training.scenarios import draw_kinds, uniform

if TYPE_CHECKING:
    import pandas

Entrant = Predictor | Callable[[Network], Predictor]

Builder = Callable[..., Scenarios]

# Scenarios for the best affine model's error. More estimates it better, and takes longer.
_FLOOR_SCENARIOS = 4000
_SOUND_SLOPES = 0.2  # LinDistFlow is about a tenth off on a loaded feeder
_LEVELS = np.linspace(-2, 2, 40)  # without 0, where several models are exact


@dataclass(frozen=True, repr=False)
class Comparison:
    """The outcome of `compare`, by model name, with the lowest mean error first.

    Attributes:
        models: The models, fitted where they needed it.
        rows: For each model: the `mean` and `max` error on the test set, per unit; the same on
            each kind of scenario, as in `der_mean`; `neutral_mean` and `neutral_max` if there are
            neutrals; `slope_p` and `slope_q`, the relative errors of dv/dp and dv/dq at the
            training set's mean; its number of `parameters`; `build_s` to build and fit with
            compilation; and `predict_s` for the whole test set once compiled.
        skipped: Why a model does not apply.
        levels: Factors by which all loads are scaled together.
        level_errors: The mean error at each of `levels`, per unit; NaN past collapse.
        floor: For each kind of scenario, the mean error of dense least squares on 4,000 others:
            about the best that an affine model can do. NaN where those would be too few.
    """

    models: dict[str, Predictor]
    rows: dict[str, dict[str, float]]
    skipped: dict[str, str]
    levels: np.ndarray
    level_errors: dict[str, np.ndarray]
    floor: dict[str, float] = dataclasses.field(default_factory=dict)

    def ranking(self, by: str = "mean") -> list[str]:
        """Order the models.

        Args:
            by: A key of `rows`, such as "der_max".

        Returns:
            Their names, with the lowest value first and NaN last.
        """
        for row in self.rows.values():
            if by not in row:
                raise unknown("column", by, list(row))
        return sorted(self.rows, key=lambda name: np.nan_to_num(self.rows[name][by], nan=np.inf))

    def caution(self, by: str = "mean") -> str:
        """Say so if the first model has slopes that are far from the exact ones.

        Args:
            by: What the models are ranked by, as for `ranking`.

        Returns:
            A sentence that names the first model with sound slopes, or else nothing.
        """
        ranked = self.ranking(by)
        off = {name: max(self.rows[name]["slope_p"], self.rows[name]["slope_q"]) for name in ranked}
        if not ranked or not off[ranked[0]] > _SOUND_SLOPES:
            return ""
        sound = next((name for name in ranked if off[name] <= _SOUND_SLOPES), None)
        return (
            f"{ranked[0]} comes first, but its slopes are {off[ranked[0]]:.0%} off those of the "
            "power flow with frozen controls, so it may mislead an optimizer."
            + f" The first with sound slopes is {sound}."
            * bool(sound)
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """Tabulate the results.

        Returns:
            `rows` as a table, with a row for each model.
        """
        import pandas

        return pandas.DataFrame(self.rows).T

    def __repr__(self) -> str:
        table = self.to_pandas().to_string(float_format="{:.3g}".format)
        floors = [f"The affine floor on {kind}: {mean:.3g}" for kind, mean in self.floor.items()]
        return "\n".join([table, *floors, *filter(None, [self.caution()]), *self.skipped.values()])


def default_count(net: Network, most: int) -> int:
    """`most` scenarios, or fewer on a feeder so large that they would be slow."""
    return max(min(most, most * 1000 // len(net.nodes)), min(most, 100))


def compare(
    net: Network,
    models: Mapping[str, Entrant] | None = None,
    *,
    train: Scenarios | None = None,
    test: Scenarios | None = None,
    built_in: bool = True,
    kinds: Mapping[str, Builder] | None = None,
    decisions: DispatchTask | None = None,
) -> Comparison:
    """Fit what needs fitting, and rank every model that applies.

    Models that need an operating point get the mean of the training set. If that records taps or
    capacitors, `FittedTangent` and `SingleIndex` also enter with `settings=True`.

    Args:
        net: The network.
        models: Your own, by name. An instance is used as it is. A class or a function is called
            with the network, and the result is fitted if it can be.
        train, test: By default 1,000 and 10,000 uniform scenarios; fewer above 1,000 nodes.
        built_in: Whether to include jaxdist's own models.
        kinds: Scenario builders by name, each called as `builder(net, count, key=key)`. Every model
            is also tested on each kind, and each gets its floor. By default `uniform` and `der`,
            unless `test` is given.
        decisions: A task to dispatch with every model, which adds `extra_cost` and
            `worst_violation` to its row, as from `evaluate_decisions`. They are NaN for a model
            that cannot take the task.

    Returns:
        The models and their errors.
    """
    if kinds is None:
        kinds = {"uniform": uniform, "der": der} if test is None else {}
    if train is None:
        train = uniform(net, default_count(net, 1000), key=jax.random.key(0))
    if test is None:
        test = uniform(net, default_count(net, 10_000), key=jax.random.key(1))
    others = draw_kinds(net, kinds, len(test), jax.random.key(1))
    floor = {kind: affine_floor(net, kinds[kind], data) for kind, data in others.items()}
    bench = _Bench(net, train, test, others)
    shipped = shipped_models() if built_in else {}
    builders: dict[str, Entrant] = {
        name: partial(kind.built_near, p=bench.p, q=bench.q) for name, kind in shipped.items()
    }
    if built_in and (train.taps or train.capacitors):
        builders |= {
            f"{kind.__name__} with settings": partial(kind, settings=True)
            for kind in (FittedTangent, SingleIndex)
        }
    result = Comparison({}, {}, {}, _LEVELS, {}, floor)
    for name, entrant in {**builders, **(models or {})}.items():
        start = time.perf_counter()
        try:
            with warnings.catch_warnings():  # the errors show which models cannot follow
                warnings.filterwarnings("ignore", ".* cannot follow", JaxdistWarning)
                model = _ready(entrant, net, train)
        except UnsupportedError as error:
            result.skipped[name] = str(error)
            continue
        result.models[name] = model
        result.rows[name], result.level_errors[name] = bench.measure(model, _elapsed(start, model))
    if decisions is not None:
        optimum = decisions.solve(net)
        for name, model in result.models.items():
            result.rows[name] |= _decision_columns(model, decisions, optimum)
    return dataclasses.replace(result, rows={name: result.rows[name] for name in result.ranking()})


def _decision_columns(
    model: Predictor, task: DispatchTask, optimum: DispatchResult
) -> dict[str, float]:
    if isinstance(model, Model):
        with contextlib.suppress(UnsupportedError):  # ratings count, and it predicts no flows
            score = evaluate_decisions(model, task, optimum)
            return {"extra_cost": score.extra_cost, "worst_violation": score.worst_violation}
    return {"extra_cost": np.nan, "worst_violation": np.nan}


def affine_floor(net: Network, build: Builder, test: Scenarios) -> float:
    """NaN if the injections move in so many ways that least squares would be far from the best."""
    moving = np.ptp(np.hstack([test.p, test.q]), axis=0) > 0
    if moving.sum() > _FLOOR_SCENARIOS / 3:
        return np.nan
    data = build(net, _FLOOR_SCENARIOS, key=jax.random.key(2))
    try:
        best = fit(DenseRegression(net), data, regularization=0).model
    except UnsupportedError:  # too large to hold
        return np.nan
    return float(evaluate(best, test).mean)


class _Bench:
    """The scenarios on which every model is measured."""

    def __init__(
        self, net: Network, train: Scenarios, test: Scenarios, others: dict[str, Scenarios]
    ) -> None:
        self.test, self.others = test, others
        self.p, self.q = mean_injections(train)
        self.slopes = SlopeCheck(net, self.p, self.q)
        sweep = np.outer(_LEVELS, net.p), np.outer(_LEVELS, net.q)
        self.swept = np.asarray(solve_magnitudes(net, *sweep)[0])
        steps = self.slopes.p, self.slopes.q
        self.probes = [
            to_device(np.vstack(parts), net.p.dtype) for parts in zip(sweep, steps, strict=True)
        ]

    def measure(self, model: Predictor, build_s: float) -> tuple[dict[str, float], np.ndarray]:
        """The model's row, and its mean error at each load level."""
        errors = evaluate(model, self.test)
        row = {"mean": float(errors.mean), "max": float(errors.max), "build_s": build_s}
        row["predict_s"] = _elapsed(time.perf_counter(), predicted(model, self.test))
        for kind, data in self.others.items():
            other = evaluate(model, data)
            row |= {f"{kind}_mean": float(other.mean), f"{kind}_max": float(other.max)}
        if float(errors.neutral_max) > 0:
            row |= {
                "neutral_mean": float(errors.neutral_mean),
                "neutral_max": float(errors.neutral_max),
            }
        at_levels, at_steps = np.split(np.asarray(model(*self.probes)), [len(_LEVELS)])
        row["slope_p"], row["slope_q"] = self.slopes.errors(at_steps)
        row["parameters"] = (
            model.parameter_count() if isinstance(model, Model) else count_parameters(model)
        )
        misses = np.abs(np.sqrt(np.maximum(at_levels, 0)) - self.swept)
        return row, misses[:, self.slopes.nodes].mean(axis=1)


def _ready(entrant: Entrant, net: Network, train: Scenarios) -> Predictor:
    if isinstance(entrant, eqx.Module):
        return cast(Predictor, entrant)
    model = cast(Callable[[Network], Predictor], entrant)(net)
    if isinstance(model, Model) and model.fits_directly("lstsq"):
        return fit(model, train, "lstsq").model
    return fit(model, train).model if can_be_fitted(model) else model


def _elapsed(start: float, result: PyTree) -> float:
    jax.block_until_ready(result)
    return time.perf_counter() - start


class SlopeCheck:
    """Small steps around one scenario, with the exact response to each.

    The model's slopes come from central differences, so that it need not be differentiable.
    """

    def __init__(self, net: Network, p: Array, q: Array) -> None:
        by_p, by_q = probe_directions(len(net.ports), net.p.dtype)
        self.nodes = limited_nodes(net)
        self.exact = np.asarray(exact_changes(net, p, q, (to_device(by_p), to_device(by_q)))).T[
            :, self.nodes
        ]
        change = np.finfo(net.p.dtype).eps ** (1 / 3)  # of the squared voltage, in each step
        self.steps = change / np.maximum(np.abs(self.exact).max(axis=1, keepdims=True), 1e-3)
        self.p, self.q = (
            np.vstack([np.asarray(at) + sign * self.steps * by.T for sign in (1, -1)])
            for at, by in ((p, by_p), (q, by_q))
        )

    def errors(self, predicted: ArrayLike) -> tuple[float, float]:
        """From the squared voltages at `p` and `q`, the relative errors of dv/dp and dv/dq."""
        ahead, behind = np.split(np.asarray(predicted)[:, self.nodes], 2)
        missed = (ahead - behind) / (2 * self.steps) - self.exact
        by_p, by_q = (
            float(np.linalg.norm(wrong) / (np.linalg.norm(exact) or np.nan))
            for wrong, exact in zip(np.split(missed, 2), np.split(self.exact, 2), strict=True)
        )
        return by_p, by_q
