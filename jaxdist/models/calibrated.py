"""A model with error bands."""

import warnings
from collections.abc import Callable
from typing import Unpack, overload

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxdist.errors import JaxdistError, JaxdistWarning, listing
from jaxdist.fitting.data import inputs_for
from jaxdist.linear.linear_form import LinearForm
from jaxdist.linear.parameters import FIXED
from jaxdist.linear.prediction import Injections, Predictor, Voltages, map_voltages
from jaxdist.linear.setting_slopes import SettingSlopes
from jaxdist.models.arguments import predict_checked
from jaxdist.models.model import Model, linear_form_of
from jaxdist.powerflow.settings import Settings
from jaxdist.powerflow.voltage_limits import check_band, limited_nodes


class Calibrated(Model):
    """Any model, with margins that hold at all nodes at once with `probability`.

    It predicts what `model` predicts and offers its methods. `calibrate` makes one.

    Attributes:
        net: The network.
        model: The model without its bands.
        lower, upper: The least and the most by which the true magnitude exceeds the predicted one,
            `(nodes,)`, per unit. `lower` is usually negative. Both are infinite at a node that had
            no meter.
        training_range: That of `model`.
        probability: The chance that a new scenario lies within the bands at every node.
    """

    model: Model
    lower: Float[Array, " nodes"] = eqx.field(metadata=FIXED)
    upper: Float[Array, " nodes"] = eqx.field(metadata=FIXED)
    probability: float = eqx.field(static=True)

    def __check_init__(self) -> None:
        if isinstance(self.model, Model):
            object.__setattr__(self, "training_range", self.model.training_range)

    @property
    def covered(self) -> tuple[str, ...]:
        """The names of the nodes that have a band."""
        return tuple(self.net.nodes[node] for node in np.flatnonzero(np.isfinite(self.lower)))

    def __call__(self, p: Injections, q: Injections, **settings: Unpack[Settings]) -> Voltages:
        return predict_checked(self.model, p, q, settings)

    def _inputs_for(self, given: Settings) -> Settings:
        return inputs_for(self.model, given)

    def _setting_slopes(self) -> SettingSlopes | None:
        return self.model._setting_slopes() if isinstance(self.model, Model) else None

    def bounds(
        self, p: Injections, q: Injections, **settings: Unpack[Settings]
    ) -> tuple[Voltages, Voltages]:
        """Bracket the true voltages.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.
            settings: Those that the model takes, such as `source_vm`.

        Returns:
            The lowest and the highest that each magnitude can be, `(..., nodes)`, per unit.
        """
        return map_voltages(_widened, (self.lower, self.upper), self.vm(p, q, **settings))

    def parameter_count(self) -> int:
        return (
            self.model.parameter_count()
            if isinstance(self.model, Model)
            else super().parameter_count()
        )

    def linear_form(self) -> LinearForm:
        return linear_form_of(self.model)

    def __getattr__(self, name: str) -> Callable[..., tuple[Array, ...]]:
        if name in ("matrices", "flows", "losses"):
            return getattr(self.model, name)
        raise AttributeError(f"Calibrated has no {name!r}; the model inside is at .model")

    def __repr__(self) -> str:
        return f"Calibrated({self.model!r}, {self.probability:.4g})"


def _widened(lower: Array, upper: Array, vm: Array) -> tuple[Array, Array]:
    return vm + lower, vm + upper


@overload
def without_bands(model: Model) -> Model: ...
@overload
def without_bands(model: Predictor) -> Predictor: ...
def without_bands(model: Predictor) -> Predictor:
    return model.model if isinstance(model, Calibrated) else model


def squared_limits(
    model: Model, vmin: float | None, vmax: float | None, bands: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest squared voltage that the model may predict at each node."""
    lower, upper = np.zeros((2, len(model.net.nodes)))
    if bands:
        if not isinstance(model, Calibrated):
            raise JaxdistError(
                "bands=True needs a model with error bands: call jd.calibrate first."
            )
        lower, upper = np.asarray(model.lower), np.asarray(model.upper)
        if (bare := np.flatnonzero(np.isinf(lower) & limited_nodes(model.net))).size:
            warnings.warn(
                f"Node {listing(model.net.nodes[node] for node in bare)} had no meter, so it has "
                "no band, and its limits are not tightened.",
                JaxdistWarning,
                stacklevel=3,
            )
        lower, upper = np.nan_to_num([lower, upper], neginf=0, posinf=0)
    vmin, vmax = vmin or 0.0, 2.0 if vmax is None else vmax
    check_band(vmin, vmax)
    return np.maximum(vmin - lower, 0) ** 2, np.maximum(vmax - upper, 0) ** 2
