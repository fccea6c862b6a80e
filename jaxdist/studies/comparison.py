"""All linearizations on one feeder, side by side."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdist.errors import UnsupportedError
from jaxdist.models.catalogue import shipped_models
from jaxdist.models.model import Model
from jaxdist.network.network import Network
from jaxdist.operators.data import Scenarios
from jaxdist.operators.prediction import Predictor, magnitude
from jaxdist.powerflow.solve import solve_magnitudes
from jaxdist.training import scenarios
from jaxdist.training.evaluate import evaluate
from jaxdist.training.fit import can_be_fitted, fit

if TYPE_CHECKING:
    import pandas

Entrant = Predictor | Callable[[Network], Predictor]

_LEVELS = np.linspace(-2, 2, 40)  # without 0, where several models are exact


@dataclass(frozen=True, repr=False)
class Comparison:
    """The outcome of `compare`, by model name.

    Attributes:
        models: The models, fitted where they needed it.
        rows: `mean` and `max` error (p.u.), `build_s` to build and fit with compilation, and
            `predict_s` for the whole test set once compiled.
        skipped: Why a model does not apply.
        levels: Factors by which all loads are scaled together.
        level_errors: The mean error at each of `levels`, per unit; NaN past collapse.
    """

    models: dict[str, Predictor]
    rows: dict[str, dict[str, float]]
    skipped: dict[str, str]
    levels: np.ndarray
    level_errors: dict[str, np.ndarray]

    def to_pandas(self) -> "pandas.DataFrame":
        """Tabulate the results.

        Returns:
            `rows` as a table, with a row for each model.
        """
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
    models: Mapping[str, Entrant] | None = None,
    *,
    train: Scenarios | None = None,
    test: Scenarios | None = None,
    built_in: bool = True,
) -> Comparison:
    """Fit what needs fitting, and measure every model that applies.

    Models that need an operating point get the mean of the training set.

    Args:
        net: The network.
        models: Your own, by name. An instance is used as it is. A class or a function is called
            with the network, and the result is fitted if it can be.
        train, test: By default 1,000 and 10,000 uniform scenarios; fewer above 1,000 nodes.
        built_in: Whether to include jaxdist's own models.

    Returns:
        The models and their errors.
    """
    if train is None:
        train = scenarios.uniform(net, default_count(net, 1000), key=jax.random.key(0))
    if test is None:
        test = scenarios.uniform(net, default_count(net, 10_000), key=jax.random.key(1))
    mean = np.mean(train.p, axis=0), np.mean(train.q, axis=0)
    builders = {
        name: partial(kind.built_near, p=mean[0], q=mean[1])
        for name, kind in shipped_models().items()
    }
    sweep = jnp.outer(_LEVELS, net.p), jnp.outer(_LEVELS, net.q)
    swept = np.asarray(solve_magnitudes(net, *sweep)[0])
    result = Comparison({}, {}, {}, _LEVELS, {})
    for name, entrant in {**(builders if built_in else {}), **(models or {})}.items():
        start = time.perf_counter()
        try:
            model = _ready(entrant, net, train)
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
