"""A model with error bands."""

from collections.abc import Callable
from typing import overload

import equinox as eqx
from jaxtyping import Array, Float

from jaxdist.models.model import Model, linear_form_of
from jaxdist.operators.fixed import FIXED
from jaxdist.operators.linear_form import LinearForm
from jaxdist.operators.prediction import Injections, Predictor, Voltages


class Calibrated(Model):
    """Any model, with margins that hold at all nodes at once with `probability`.

    It predicts what `model` predicts and offers its methods. `calibrate` makes one.

    Attributes:
        net: The network.
        model: The model without its bands.
        lower, upper: The least and the most by which the true magnitude exceeds the predicted one,
            `(nodes,)`, per unit. `lower` is usually negative.
        probability: The chance that a new scenario lies within the bands at every node.
    """

    model: Model
    lower: Float[Array, " nodes"] = eqx.field(metadata=FIXED)
    upper: Float[Array, " nodes"] = eqx.field(metadata=FIXED)
    probability: float = eqx.field(static=True)

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        return self.model(p, q)

    def bounds(self, p: Injections, q: Injections) -> tuple[Voltages, Voltages]:
        """Bracket the true voltages.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.

        Returns:
            The lowest and the highest that each magnitude can be, `(..., nodes)`, per unit.
        """
        vm = self.vm(p, q)
        return vm + self.lower, vm + self.upper

    def linear_form(self) -> LinearForm:
        return linear_form_of(self.model)

    def __getattr__(self, name: str) -> Callable[..., tuple[Array, ...]]:
        if name in ("matrices", "flows"):
            return getattr(self.model, name)
        raise AttributeError(f"Calibrated has no {name!r}; the model inside is at .model")

    def __repr__(self) -> str:
        return f"Calibrated({self.model!r}, {self.probability:.4g})"


@overload
def without_bands(model: Model) -> Model: ...
@overload
def without_bands(model: Predictor) -> Predictor: ...
def without_bands(model: Predictor) -> Predictor:
    return model.model if isinstance(model, Calibrated) else model
