"""What `fit` minimizes."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Float

from jaxdist.batching.arrays import lax, xp
from jaxdist.errors import JaxdistError, unknown
from jaxdist.fitting.data import Scenarios
from jaxdist.fitting.task import entry_weights
from jaxdist.linear.prediction import Predictor, magnitude
from jaxdist.training.evaluate import squared_voltages

LossFunction = Callable[[Array, Array], Array]

NAMES = ("squared", "absolute", "worst")
# The norm that stands for the maximum. A higher one is closer to it, and harder to minimize.
_WORST_POWER = 64
# The weight of an error on the wrong side. More leaves less to shift afterwards, and slows the fit.
_WRONG_SIDE = 1e3


class Loss(eqx.Module):
    """A loss of `kind`, with errors on the wrong `side` weighted up for a conservative fit."""

    node_weights: Float[Array, " nodes"]
    kind: str | LossFunction = eqx.field(static=True)
    side: int = eqx.field(static=True)  # 1 to stay above the truth, -1 below, 0 neither

    def __check_init__(self) -> None:
        if not callable(self.kind) and self.kind not in NAMES:
            raise unknown("loss", self.kind, NAMES)

    def __call__(self, model: Predictor, scenarios: Scenarios) -> Float[Array, ""]:
        return self.of(squared_voltages(model, scenarios), scenarios)

    def of(self, predicted: Float[Array, "scenarios nodes"], scenarios: Scenarios) -> Array:
        weights, vm = entry_weights(self.node_weights, scenarios.vm), xp.nan_to_num(scenarios.vm)
        if callable(self.kind):
            estimate = xp.where(weights > 0, magnitude(predicted), vm)
            value = self.kind(estimate, vm)
            if xp.ndim(value):
                raise JaxdistError(f"The loss must return one number, not shape {value.shape}.")
            return value
        error = predicted - vm**2 if self.kind == "squared" else magnitude(predicted) - vm
        error = xp.where(weights > 0, error, 0)
        if self.side:
            power = 0.5 if self.kind == "squared" else 1
            error = error * xp.where(self.side * error < 0, _WRONG_SIDE**power, 1)
        if self.kind == "squared":
            return (weights * error**2).sum()
        tiny = xp.finfo(error.dtype).eps
        if self.kind == "absolute":
            # Rounded off near zero, where a Newton method needs curvature.
            rounding = 1e-3 * (weights * error**2).sum() + tiny**2
            return (weights * xp.sqrt(error**2 + rounding)).sum()
        error = error * weights / weights.max()
        largest = lax.stop_gradient(xp.abs(error).max()) + tiny
        return largest * (((error / largest) ** _WORST_POWER).sum() + 1e-30) ** (1 / _WORST_POWER)
