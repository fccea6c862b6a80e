"""All linearizations on one feeder, side by side."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from jaxdist.errors import UnsupportedError
from jaxdist.models.decoupled import DecoupledLinearPowerFlow
from jaxdist.models.fixed_point import FixedPointLinearization
from jaxdist.models.generalized import GeneralizedLinDistFlow
from jaxdist.models.lindistflow import LinDistFlow
from jaxdist.models.lossy import LossyDistFlow
from jaxdist.models.online import OnlineLinDistFlow
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.models.parameterized import ParameterizedLinearPowerFlow
from jaxdist.models.taylor import FirstOrderTaylor
from jaxdist.network.network import Network
from jaxdist.operators.data import Scenarios
from jaxdist.operators.point import operating_point
from jaxdist.operators.prediction import magnitude
from jaxdist.powerflow.solve import solve_magnitudes
from jaxdist.training import scenarios
from jaxdist.training.coordinates import parameters
from jaxdist.training.evaluate import evaluate
from jaxdist.training.fit import fit

if TYPE_CHECKING:
    import pandas

_LEVELS = np.linspace(-2, 2, 40)  # without 0, where several models are exact


@dataclass(frozen=True, repr=False)
class Comparison:
    """The outcome of `compare`, by model name.

    Attributes:
        rows: `mean` and `max` error (p.u.), `build_s` to build and fit with compilation, and
            `predict_s` for the whole test set once compiled.
        skipped: Why a model does not apply.
        level_errors: The mean error with all loads scaled by each of `levels`; NaN past collapse.
    """

    models: dict[str, Any]
    rows: dict[str, dict[str, float]]
    skipped: dict[str, str]
    levels: np.ndarray
    level_errors: dict[str, np.ndarray]

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(self.rows).T

    def __repr__(self) -> str:
        table = self.to_pandas().to_string(float_format="{:.3g}".format)
        return "\n".join([table, *self.skipped.values()])


def default_count(net: Network, most: int) -> int:
    """`most` scenarios, or fewer on a feeder so large that they would be slow."""
    return max(min(most, most * 1000 // len(net.nodes)), min(most, 100))


def compare(
    net: Network,
    models: Mapping[str, Any] | None = None,
    *,
    train: Scenarios | None = None,
    test: Scenarios | None = None,
    built_in: bool = True,
) -> Comparison:
    """Fit what needs fitting, and measure every model that applies.

    Models that need an operating point get the mean of the training set.

    Args:
        models: Your own, by name. An instance is used as it is. A class or a function is called
            with the network, and the result is fitted if it has parameters.
        train, test: By default 1,000 and 10,000 uniform scenarios; fewer above 1,000 nodes.
    """
    if train is None:
        train = scenarios.uniform(net, default_count(net, 1000), key=jax.random.key(0))
    if test is None:
        test = scenarios.uniform(net, default_count(net, 10_000), key=jax.random.key(1))
    mean = np.mean(train.p, axis=0), np.mean(train.q, axis=0)
    builders: dict[str, Callable[[Network], Any]] = {
        "LinDistFlow": LinDistFlow,
        "OptimizedLinDistFlow": OptimizedLinDistFlow,
        "ParameterizedLinearPowerFlow": ParameterizedLinearPowerFlow,
        "LossyDistFlow": LossyDistFlow,
        "DecoupledLinearPowerFlow": DecoupledLinearPowerFlow,
        "GeneralizedLinDistFlow": lambda net: GeneralizedLinDistFlow(net, *mean),
        "FixedPointLinearization": lambda net: FixedPointLinearization(net, *mean),
        "FirstOrderTaylor": lambda net: FirstOrderTaylor(net, *mean),
        "OnlineLinDistFlow": lambda net: OnlineLinDistFlow(net).update(operating_point(net, *mean)),
    }
    sweep = np.outer(_LEVELS, net.p), np.outer(_LEVELS, net.q)
    swept = np.asarray(solve_magnitudes(net, *sweep)[0])
    result = Comparison({}, {}, {}, _LEVELS, {})
    for name, model in ((builders if built_in else {}) | dict(models or {})).items():
        start = time.perf_counter()
        try:
            model = _ready(model, net, train)
        except UnsupportedError as error:
            result.skipped[name] = str(error)
            continue
        built = _elapsed(start, model)
        errors = jax.block_until_ready(evaluate(model, test))
        seconds = _elapsed(time.perf_counter(), model(test.p, test.q))
        result.models[name] = model
        result.rows[name] = {
            "mean": float(errors.mean),
            "max": float(errors.max),
            "build_s": built,
            "predict_s": seconds,
        }
        misses = np.abs(np.asarray(magnitude(model(*sweep))) - swept)
        result.level_errors[name] = misses[:, net.labels.scored].mean(axis=1)
    return result


def _ready(source: Any, net: Network, train: Scenarios) -> Any:
    if isinstance(source, eqx.Module):
        return source
    model = source(net)
    if type(model) is OptimizedLinDistFlow:
        return fit(model, train, "lstsq").model
    trainable = isinstance(model, ParameterizedLinearPowerFlow) or parameters(model)
    return fit(model, train).model if trainable else model


def _elapsed(start: float, result: Any) -> float:
    jax.block_until_ready(result)
    return time.perf_counter() - start
