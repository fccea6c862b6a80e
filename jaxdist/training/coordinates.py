"""The variables that an optimizer moves, and the model that they stand for."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ALWAYS, ANY_SIZE, NEVER, staged
from jaxdist.errors import JaxdistError
from jaxdist.fitting.data import Scenarios
from jaxdist.fitting.task import FitSpace, FitTask, entry_weights
from jaxdist.linear.parameters import parameters, with_parameters
from jaxdist.linear.prediction import Predictor
from jaxdist.models.model import Model
from jaxdist.training.evaluate import squared_voltages
from jaxdist.training.losses import Loss

Bounds = Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]
Values = Mapping[str, Array | np.ndarray]  # by parameter name

# Random probes of each parameter's scale. Only its order of magnitude matters.
_PROBES = 4


class Variables(NamedTuple):
    plain: Values  # one for each number of a parameter
    own: Array | None  # those of the model's `FitSpace`


class Box(NamedTuple):
    lower: Values
    upper: Values


def parameter_bounds(model: Predictor, trained: Values, bounds: Bounds) -> Box:
    lower, upper = ({k: np.full(v.shape, s * np.inf) for k, v in trained.items()} for s in (-1, 1))
    for name, limits in bounds.items():
        for path in parameters(model, [name]).keys() & trained.keys():
            try:
                for side, limit in zip((lower, upper), limits, strict=True):
                    side[path][...] = side[path] if limit is None else limit
            except (TypeError, ValueError) as error:
                raise JaxdistError(
                    f"The bounds of {name} must be (lower, upper), each None, a number or an "
                    f"array of shape {trained[path].shape}."
                ) from error
            if not (lower[path] <= upper[path]).all():
                raise JaxdistError(f"The lower bound of {name} is above its upper bound.")
    return Box(lower, upper)


class Coordinates(eqx.Module):
    """parameter = origin + scale * variable; the model's own variables then move it further."""

    model: Predictor
    origin: dict[str, Array]
    scale: dict[str, Array]
    space: FitSpace
    loss_size: Array

    def of(self, values: Values) -> dict[str, np.ndarray]:
        """The plain variables that give these parameter values."""
        return {
            name: (np.asarray(values[name]) - np.asarray(origin)) / np.asarray(self.scale[name])
            for name, origin in self.origin.items()
        }

    def to_model(self, variables: Variables) -> Predictor:
        model = with_parameters(self.model, _values(self.origin, self.scale, variables.plain))
        return model if variables.own is None else self.space.moved(model, variables.own)


@staged(ANY_SIZE)
def _values(origin: dict[str, Array], scale: dict[str, Array], plain: Values) -> dict[str, Array]:
    return {name: origin[name] + scale[name] * variable for name, variable in plain.items()}


def objective(
    variables: Variables, coordinates: Coordinates, loss: Loss, scenarios: Scenarios
) -> tuple[Array, Array]:
    """What the optimizer minimizes, and the plain loss."""
    model = coordinates.to_model(variables)
    value = loss(model, scenarios)
    return value / coordinates.loss_size + coordinates.space.penalty(model, variables.own), value


def choose_coordinates(
    model: Predictor, trained: dict[str, Array], task: FitTask, loss: Loss, *, always_scaled: bool
) -> Coordinates:
    """Coordinates in which the loss starts at 1 and a unit step can about remove it.

    Unless `always_scaled`, a model that offers no `FitSpace` keeps its parameters and its loss as
    they are, so that a learning rate means what its user expects.
    """
    space = model.fit_space(task) if isinstance(model, Model) else None
    if space is None and not always_scaled:
        zeros, ones = (_filled(trained, dict.fromkeys(trained, value)) for value in (0, 1))
        return Coordinates(model, zeros, ones, FitSpace(), to_device(1.0))
    space, scenarios = space or FitSpace(), task.scenarios
    predicted = squared_voltages(model, scenarios)
    # A user's loss is JAX code, which NumPy cannot evaluate.
    sizes = _compiled_sizes if callable(loss.kind) else _staged_sizes
    error_size, loss_size = sizes(predicted, scenarios, loss)
    steps = space.step_sizes(trained)
    scale = _filled(trained, {name: step for name, step in steps.items() if step is not None})
    if unsized := {name: trained[name] for name, step in steps.items() if step is None}:
        scale |= _by_curvature(model, unsized, scenarios, loss.node_weights, error_size)
    return Coordinates(model, {name: trained[name] for name in steps}, scale, space, loss_size)


@staged(ALWAYS)
def _filled(like: Values, values: Mapping[str, ArrayLike]) -> dict[str, Array]:
    return {name: xp.full_like(like[name], value) for name, value in values.items()}


def _sizes(predicted: Array, scenarios: Scenarios, loss: Loss) -> tuple[Array, Array]:
    """The root mean square error of v, and the loss."""
    weights = entry_weights(loss.node_weights, scenarios.vm)
    error = xp.where(weights > 0, predicted - scenarios.vm**2, 0)
    eps = xp.finfo(error.dtype).eps
    return xp.sqrt((weights * error**2).sum()) + eps, xp.abs(loss.of(predicted, scenarios)) + eps**2


_staged_sizes, _compiled_sizes = staged(ANY_SIZE)(_sizes), staged(NEVER)(_sizes)


@staged(NEVER)
def _by_curvature(
    model: Predictor,
    trained: dict[str, Array],
    scenarios: Scenarios,
    node_weights: Array,
    error_size: Array,
) -> dict[str, Array]:
    """Steps from the diagonal of the Gauss-Newton matrix, estimated with random probes."""
    weights = entry_weights(node_weights, scenarios.vm)
    _, pull_back = jax.vjp(
        lambda values: squared_voltages(with_parameters(model, values), scenarios), trained
    )

    def probe(key: Array) -> dict[str, Array]:
        return pull_back(
            xp.sqrt(weights) * jax.random.rademacher(key, weights.shape, weights.dtype)
        )[0]

    probes = jax.lax.map(probe, jax.random.split(jax.random.key(0), _PROBES))
    scale = {}
    for name, values in probes.items():
        slope = xp.sqrt((values**2).mean(axis=0))
        typical = xp.sqrt((slope**2).mean())
        typical = xp.where(typical > 0, typical, 1)
        scale[name] = error_size / xp.where(
            slope > 1e-6 * typical, xp.maximum(slope, 1e-3 * typical), typical
        )
    return scale
