"""A model with error bands."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxdist.errors import UnsupportedError
from jaxdist.models.model import AffineModel, Model
from jaxdist.operators.prediction import Injections, Voltages


class Calibrated(Model):
    """Any model, with margins that hold at all nodes at once with `probability`.

    It predicts what `model` predicts and offers its methods. `calibrate` makes one.

    Attributes:
        lower, upper: Per node, the least and the most by which the true magnitude exceeds the
            predicted one, per unit. `lower` is usually negative.
    """

    model: Any
    lower: Float[Array, " nodes"]
    upper: Float[Array, " nodes"]
    probability: float = eqx.field(static=True)

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        return self.model(p, q)

    def bounds(self, p: Injections, q: Injections) -> tuple[Voltages, Voltages]:
        """The lowest and the highest that each true magnitude can be."""
        vm = self.vm(p, q)
        return vm + self.lower, vm + self.upper

    def __getattr__(self, name: str) -> Any:
        if name in ("matrices", "flows"):
            return getattr(self.model, name)
        raise AttributeError(f"Calibrated has no {name!r}; the model inside is at .model")

    def __repr__(self) -> str:
        return f"Calibrated({self.model!r}, {self.probability:.4g})"


def without_bands(model: Any) -> Any:
    return model.model if isinstance(model, Calibrated) else model


def affine_model(model: Any, purpose: str) -> AffineModel:
    """The model without its bands, if it is affine."""
    inner = without_bands(model)
    if not isinstance(inner, AffineModel):
        frozen = "Call its freeze(), or use" if hasattr(inner, "freeze") else "Use"
        raise UnsupportedError(
            f"{purpose} needs a model that is affine in squared voltage, and "
            f"{type(inner).__name__} is not. {frozen} a jd.AffineModel such as LinDistFlow."
        )
    return inner
