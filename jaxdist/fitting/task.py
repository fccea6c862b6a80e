"""The types that `fit` passes to a model, and gets back."""

from typing import Generic, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import ALWAYS, is_concrete, staged
from jaxdist.errors import UnsupportedError, listing
from jaxdist.fitting.data import Scenarios, predicted
from jaxdist.linear.prediction import AnyPredictor, Predictor
from jaxdist.optimize.tnc import TNCState

Fitted = TypeVar("Fitted", bound=Predictor, covariant=True)


class FitTask(eqx.Module):
    """What `fit` asks of a model, with its arguments checked.

    Attributes:
        scenarios: The training data. Its `vm` is NaN where nothing was measured.
        weights: The importance of each node, `(nodes,)`; 0 at the source.
        train: The parameters that the user chose to train, by dotted path; None for all.
        regularization: The user's value, or None for the model's own default.
        steps: The most iterations.
        bounded: Whether the user gave bounds, which hold only for parameters moved one by one.
        weighted: Whether the user gave weights.
        slope_weight: The user's weight on the exact solver's slopes, or None for the default.
    """

    scenarios: Scenarios
    weights: Float[Array, " nodes"]
    train: tuple[str, ...] | None = eqx.field(static=True, default=None)
    regularization: float | None = None
    steps: int = eqx.field(static=True, default=1000)
    bounded: bool = eqx.field(static=True, default=False)
    weighted: bool = eqx.field(static=True, default=False)
    slope_weight: float | None = None

    def trains(self, name: str) -> bool:
        """Tell whether a parameter may change.

        Args:
            name: The parameter's dotted path.

        Returns:
            False if the user chose to train only others.
        """
        return self.train is None or name in self.train


class FitResult(eqx.Module, Generic[Fitted]):
    """A fitted model, and how it got there.

    Attributes:
        model: The fitted model.
        history: The training loss at the start and after each iteration.
        converged: Whether the method reached its own stopping test. For optax, that means that
            it stopped early or that its loss had levelled off.
        validation_history: The loss on the validation set at each check, if there was one.
    """

    model: Fitted
    history: Float[Array, " iterations"]
    converged: bool | Bool[Array, ""]
    validation_history: Float[Array, " checks"] | None = None

    def __repr__(self) -> str:
        if not is_concrete(self.history) or np.ndim(self.history) != 1:
            return f"FitResult({self.model!r})"
        history = np.asarray(self.history)
        losses = f"loss {history[0]:.3g} to {history[-1]:.3g}"
        return f"FitResult({self.model!r}, {losses}, {'' if self.converged else 'not '}converged)"


class FitSpace(eqx.Module):
    """A model's help to TNC and optax: better variables than its parameters, and a penalty.

    The optimizer moves the variables from zero, and should find a step of about 1 in them
    enough to remove the loss. This base class has no variables and no penalty.
    """

    def start(self) -> Array | None:
        """Give the variables at the start.

        Returns:
            An array of zeros, or None if there are no variables.
        """
        return None

    def step_sizes(self, trained: dict[str, Array]) -> dict[str, Array | None]:
        """Say which parameters the optimizer also moves one by one.

        Args:
            trained: The parameters to train, by dotted path.

        Returns:
            A typical step for each parameter that the variables do not stand for, or None to
            let `fit` estimate it. By default that is every parameter.
        """
        return dict.fromkeys(trained)

    def moved(self, model: AnyPredictor, variables: Array) -> AnyPredictor:
        """Apply the variables.

        Args:
            model: The model at zero variables.
            variables: An array shaped like `start()`.

        Returns:
            The model that they stand for.
        """
        return model

    def penalty(self, model: Predictor, variables: Array | None) -> Array | float:
        """Give what is added to the loss.

        Args:
            model: The model, with the variables applied.
            variables: Those variables.

        Returns:
            One number, relative to the loss at the start of the fit.
        """
        return 0.0


def refuse_options(what: str, advice: str, **options: object) -> None:
    """Raise an error that names the options that are not None."""
    if given := [name for name, value in options.items() if value is not None]:
        raise UnsupportedError(f"{what} takes no {listing(given)}. {advice}")


def entry_weights(
    node_weights: Float[Array, " nodes"], vm: Array
) -> Float[Array, "scenarios nodes"]:
    """Weights that sum to 1, with none on a gap."""
    weights = xp.where(xp.isnan(vm), 0, node_weights)
    return weights / xp.maximum(weights.sum(), xp.finfo(weights.dtype).tiny)


def squared_error(prediction: Float[Array, "scenarios nodes"], task: FitTask) -> Float[Array, ""]:
    """The weighted mean squared error of the squared voltages, which is the default loss."""
    weights = entry_weights(task.weights, task.scenarios.vm)
    error = xp.where(weights > 0, prediction - xp.nan_to_num(task.scenarios.vm) ** 2, 0)
    return (weights * error**2).sum()


def reached_minimum(state: TNCState) -> bool:
    """SciPy's line search fails (status 4 or 6) when rounding hides all further gain."""
    return state.status in (0, 1, 2, 4, 6)


def direct_result(before: Predictor, after: AnyPredictor, task: FitTask) -> FitResult[AnyPredictor]:
    """The result of a closed-form fit."""
    data = task.scenarios
    return FitResult(
        after, _squared_errors(task, predicted(before, data), predicted(after, data)), True
    )


@staged(ALWAYS)
def _squared_errors(task: FitTask, *predictions: Array) -> Array:
    return xp.stack([squared_error(values, task) for values in predictions])


def beyond_noise(estimate: Array, variance: Array, count: Array) -> Array:
    """A regression coefficient, shrunk to zero where it is within two standard errors of that.

    `variance` is that of the residuals over that of the feature, and `count` the observations.
    """
    threshold = 4 * variance / xp.maximum(count - 2, 1)
    significant = (estimate**2 > threshold) & (count >= 10)
    return xp.where(significant, estimate - threshold / xp.where(significant, estimate, 1), 0)
