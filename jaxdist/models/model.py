"""The base classes of every model, and all that the rest of the package asks of one."""

import abc
import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self, TypeVar, Unpack

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from jaxdist import limits
from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ALWAYS, is_concrete, staged
from jaxdist.errors import JaxdistError, UnsupportedError
from jaxdist.fitting.data import TrainingRange
from jaxdist.fitting.task import FitResult, FitSpace, FitTask
from jaxdist.linear.linear_form import LinearForm, LinearRows
from jaxdist.linear.parameters import count_parameters, parameters, with_parameters
from jaxdist.linear.prediction import (
    AnyPredictor,
    Injections,
    Voltages,
    checked_network,
    magnitude,
    map_voltages,
)
from jaxdist.linear.setting_slopes import SettingSlopes
from jaxdist.models.arguments import check_predictions_of, predict_checked
from jaxdist.network.network import Network
from jaxdist.powerflow import inputs
from jaxdist.powerflow.settings import Settings, taken_by

Built = TypeVar("Built", bound="Model")
Option = bool | int | float | str | None | Sequence["Option"]


class SavedState(NamedTuple):
    """What a file keeps of a model, beside its network.

    Attributes:
        options: Values that JSON can hold, by name; usually the constructor's keywords.
        arrays: Arrays by name.
    """

    options: Mapping[str, Option]
    arrays: Mapping[str, Array]


class Model(eqx.Module):
    """An approximation of the power flow. To write one, subclass this and define `__call__`.

    `fit` trains every floating-point array of a subclass that is not part of a network or of a
    `Fixed`. The other methods let a model say how it is fitted, saved and put into a convex
    program; override only those that you need.

    Attributes:
        net: The network that the model is of.
        training_range: The injections that it was last fitted on. `fit` sets it.
    """

    net: Network
    training_range: TrainingRange = eqx.field(default=None, kw_only=True)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        check_predictions_of(cls)

    def __check_init__(self) -> None:
        # An empty range has the arrays of a real one, so that fitting keeps a model's structure.
        if self.training_range is None and isinstance(self.net, Network):
            object.__setattr__(self, "training_range", TrainingRange.empty(self.net))

    @abc.abstractmethod
    def __call__(self, p: Injections, q: Injections) -> Voltages:
        """Predict the squared voltage magnitudes.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.

        Returns:
            Squared magnitudes `(..., nodes)`, per unit.
        """

    def vm(self, p: Injections, q: Injections, **settings: Unpack[Settings]) -> Voltages:
        """Predict the voltage magnitudes.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.
            settings: `source_vm`, `taps` and `capacitors`, as for `solve`, if the model takes them.

        Returns:
            Magnitudes `(..., nodes)`, per unit; 0 where the squared one is negative.
        """
        return map_voltages(magnitude, (), to_device(predict_checked(self, p, q, settings)))

    def _inputs_for(self, given: Settings) -> Settings:
        """The keywords for a prediction at these settings, or else at the network's own."""
        return taken_by(self.__call__, given)

    def _setting_slopes(self) -> SettingSlopes | None:
        """Those of its `linear_form`, over the settings that are its inputs."""
        return None

    def in_training_range(
        self, p: Injections, q: Injections, margin: float = 0.1
    ) -> Bool[Array, "*batch"]:
        """Tell whether injections are like those that the model was fitted on, port by port.

        Outside that range the model extrapolates, and its measured errors no longer apply.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.
            margin: How far past the range a port may lie, as a share of the range's width. A
                finite training set never reaches the very ends of its distribution.

        Returns:
            For each scenario, whether p and q lie inside at every port.
        """
        ends = self.training_range.p
        if is_concrete(ends) and (np.asarray(ends)[0] > np.asarray(ends)[1]).any():
            raise JaxdistError(
                f"This {type(self).__name__} has no training range: jd.fit did not fit it, or it "
                "comes from a file of format version 1."
            )
        return self.training_range.contains(*inputs.injections(self.net, p, q), margin)

    def parameter_count(self) -> int:
        """Count the numbers that `fit` chooses.

        Returns:
            By default the size of all parameters together.
        """
        return count_parameters(self)

    @classmethod
    def built_near(cls, net: Network, p: Injections, q: Injections) -> Self:
        """Build the model for `compare`. One that is taken at an operating point overrides this.

        Args:
            net: The network.
            p, q: The mean injections of the training set, `(ports,)`, per unit.

        Returns:
            The model, not yet fitted.
        """
        return cls(net)

    def fits_directly(self, method: str) -> bool:
        """Tell `fit` whether to call `fit_directly`.

        Args:
            method: The method that the user chose, "tnc" or "lstsq".

        Returns:
            By default, whether the class defines `fit_directly`.
        """
        return type(self).fit_directly is not Model.fit_directly

    def fit_directly(self, task: FitTask) -> FitResult[Self]:
        """Fit the model in its own way, such as by a closed form, in place of an optimizer.

        If the user asked for another loss than the squared one, for bounds or for a conservative
        fit, then `fit` goes on from this result with TNC.

        Args:
            task: The data and the options.

        Returns:
            The fitted model, with its loss before and after.
        """
        raise UnsupportedError(f"{type(self).__name__} has no fit of its own. Use jd.fit.")

    def fit_space(self, task: FitTask) -> FitSpace | None:
        """Offer TNC and optax better variables, or a penalty. They are used under `jit`.

        Args:
            task: The data and the options.

        Returns:
            By default None: the optimizers move the parameters themselves.
        """
        return None

    def saved_state(self) -> SavedState:
        """Say what `save` writes. Leave out what the network determines.

        Returns:
            By default the parameters, and no options.
        """
        return SavedState({}, parameters(self))

    @classmethod
    def from_saved_state(cls, net: Network, state: SavedState) -> Self:
        """Build the model again from a file.

        Args:
            net: The saved network.
            state: What `saved_state` gave.

        Returns:
            By default `cls(net, **options)`, with the saved arrays in the attributes that they
            are named after.
        """
        build: Callable[..., Self] = cls
        return with_parameters(build(net, **state.options), state.arrays)

    def linear_form(self) -> LinearForm:
        """Give the model as linear equations, for `to_cvxpy`, `export` and hosting capacity.

        Returns:
            The equations. By default there are none, and the model is refused.
        """
        raise UnsupportedError(
            "A convex program needs a model that is affine in squared voltage, or whose limits "
            f"are linear, and {type(self).__name__} is not. Use a jd.AffineModel such as "
            "LinDistFlow."
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.net.name}, {len(self.net.nodes)} nodes)"


check_predictions_of(Model)


class AffineModel(Model):
    """A model whose squared voltages are affine in p and q, so that it fits in convex programs.

    Attributes:
        net: The network that the model is of.
        training_range: The injections that it was last fitted on. `fit` sets it.
    """

    def matrices(self) -> tuple[Array, Array, Array]:
        """Give the model as dense matrices.

        Returns:
            `R` and `X`, `(nodes, ports)`, and `offset`, `(nodes,)`, per unit, such that
            `model(p, q) == p @ R.T + q @ X.T + offset`.
        """
        ports, dtype = len(self.net.ports), self.net.p.dtype
        limits.check_dense(
            "matrices()", (2, len(self.net.nodes), ports), "Call the model, or use jd.to_cvxpy."
        )
        # Each unit injection in turn, and last none.
        p, q = (to_device(np.eye(2 * ports + 1, ports, -at), dtype) for at in (0, ports))
        return _slopes_and_offset(self(p, q))

    def linear_form(self) -> LinearForm:
        """Give the model as dense equations, with its flows if it has a `flows` method.

        Returns:
            The equations, with no states.
        """
        R, X, offset = map(np.asarray, self.matrices())
        flows = None
        if hasattr(self, "flows"):
            # Each unit injection in turn, and last none.
            points = np.split(np.eye(2 * R.shape[1] + 1, 2 * R.shape[1]), 2, axis=1)
            values = np.hstack(self.flows(*points))
            flows = LinearRows((values[:-1] - values[-1]).T, values[-1])
        return LinearForm(LinearRows(np.hstack([R, X]), offset), flows=flows)


@staged(ALWAYS)
def _slopes_and_offset(responses: Array) -> tuple[Array, Array, Array]:
    by_p, by_q = xp.split((responses[:-1] - responses[-1]).T, 2, axis=1)
    return by_p, by_q, responses[-1]


def predicts_as(model: Model, kind: type) -> bool:
    """Whether a subclass of `kind` has kept its prediction, so that its equations still hold."""
    return type(model).__call__ is kind.__call__


def linear_form_of(model: object) -> LinearForm:
    if not isinstance(model, Model):
        raise UnsupportedError(
            f"A convex program needs a jd.Model, such as LinDistFlow, and {type(model).__name__} "
            "is not one."
        )
    return model.linear_form()


def with_training_range(model: AnyPredictor, seen: TrainingRange) -> AnyPredictor:
    if not isinstance(model, Model) or model.training_range is None:
        return model
    like = model.training_range.p.dtype
    seen = TrainingRange(seen.p.astype(like), seen.q.astype(like))
    return eqx.tree_at(lambda model: model.training_range, model, seen)


def assembled(kind: type[Built], base: type[Model], net: Network, **fields: object) -> Built:
    """A model with these fields, without the work of `base`'s constructor, which they replace."""
    if inspect.getattr_static(kind, "__init__") is not inspect.getattr_static(base, "__init__"):
        model = kind(net)  # a subclass may have fields of its own
    else:
        model = object.__new__(kind)
        fields |= {"net": checked_network(net, model), "training_range": TrainingRange.empty(net)}
        fields = {x.name: None for x in dataclasses.fields(model) if x.default is None} | fields
    for name, value in fields.items():
        object.__setattr__(model, name, value)
    return model
