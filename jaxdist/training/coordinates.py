"""The variables that an optimizer moves, and the model that they stand for."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdist.errors import JaxdistError, unknown
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.network.network import Network
from jaxdist.operators.data import Scenarios
from jaxdist.operators.fixed import Fixed
from jaxdist.training.evaluate import squared_voltages
from jaxdist.training.losses import Loss, entry_weights
from jaxdist.training.whitening import Whitening, features, whiten, with_changes

LINEAR = ("d_r", "d_x", "gamma")
Bounds = Mapping[str, tuple[Any, Any]]
Variables = tuple[dict[str, Any], Any]  # by parameter name, and the whitened ones

_PROBES = 4


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _is_frozen(node: Any) -> bool:
    return isinstance(node, Network | Fixed)


def parameters(model: Any, names: Sequence[str] | None = None) -> dict[str, Array]:
    """The trainable arrays by dotted path: all, or those at or under `names`."""
    leaves = jax.tree.leaves_with_path(model, is_leaf=_is_frozen)
    found = {_name(path): leaf for path, leaf in leaves if eqx.is_inexact_array(leaf)}
    if names is None:
        return found
    chosen: dict[str, Array] = {}
    for name in names:
        under = {path: leaf for path, leaf in found.items() if f"{path}.".startswith(f"{name}.")}
        if not under:
            raise unknown("parameter", name, list(found))
        chosen |= under
    return chosen


def with_parameters(model: Any, values: Mapping[str, Array]) -> Any:
    return jax.tree.map_with_path(
        lambda path, leaf: values.get(_name(path), leaf), model, is_leaf=_is_frozen
    )


def parameter_bounds(model: Any, trained: Mapping[str, Array], bounds: Bounds) -> tuple[Any, Any]:
    sides = tuple({k: np.full(v.shape, s * np.inf) for k, v in trained.items()} for s in (-1, 1))
    for name, limits in bounds.items():
        for path in parameters(model, [name]).keys() & trained.keys():
            try:
                for side, limit in zip(sides, limits, strict=True):
                    side[path][...] = side[path] if limit is None else limit
            except (TypeError, ValueError) as error:
                raise JaxdistError(
                    f"The bounds of {name} must be (lower, upper), each None, a number or an "
                    f"array of shape {trained[path].shape}."
                ) from error
            if not (sides[0][path] <= sides[1][path]).all():
                raise JaxdistError(f"The lower bound of {name} is above its upper bound.")
    return sides  # type: ignore[return-value]


class Coordinates(eqx.Module):
    """parameter = origin + scale * variable; whitened variables add to D_r, D_x and γ besides."""

    model: Any
    origin: dict[str, Array]
    scale: dict[str, Array]
    whitening: Whitening | None
    error_size: Array  # the root mean square error of v at the start
    loss_size: Array

    def start(self) -> Variables:
        white = None if self.whitening is None else np.zeros_like(self.whitening.used)
        return {name: np.zeros_like(value) for name, value in self.origin.items()}, white

    def of(self, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """The variables that give these parameter values."""
        return {
            name: np.asarray(values[name] - np.asarray(origin)) / np.asarray(self.scale[name])
            for name, origin in self.origin.items()
        }

    def to_model(self, variables: Variables) -> Any:
        plain, white = variables
        values = {name: self.origin[name] + self.scale[name] * plain[name] for name in plain}
        model = with_parameters(self.model, values)
        if self.whitening is None or white is None:
            return model
        return with_changes(model, self.error_size * self.whitening.changes(white))


def objective(
    variables: Variables, coordinates: Coordinates, loss: Loss, scenarios: Scenarios
) -> tuple[Array, Array]:
    """What the optimizer minimizes, and the plain loss."""
    value, whitening = loss(coordinates.to_model(variables), scenarios), coordinates.whitening
    if whitening is None or variables[1] is None:
        return value / coordinates.loss_size, value
    return value / coordinates.loss_size + whitening.penalty(whitening.changes(variables[1])), value


@eqx.filter_jit
def scaled_coordinates(
    model: Any,
    trained: dict[str, Array],
    scenarios: Scenarios,
    loss: Loss,
    regularization: float | None,
    *,
    bounded: bool,
) -> Coordinates:
    """Coordinates in which the loss starts at 1 and a unit step can about remove it."""
    weights = entry_weights(loss.node_weights, scenarios.vm)
    predicted = squared_voltages(model, scenarios)
    error = jnp.where(weights > 0, predicted - scenarios.vm**2, 0)
    error_size = jnp.sqrt((weights * error**2).sum()) + jnp.finfo(error.dtype).eps
    loss_size = jnp.abs(loss.of(predicted, scenarios)) + jnp.finfo(error.dtype).eps ** 2
    whitening = None
    if type(model) is OptimizedLinDistFlow and not bounded and trained.keys() & set(LINEAR):
        tree_map = model.tree_map()
        linear: Any = tuple(name in trained for name in LINEAR)
        inputs = features(tree_map, scenarios)
        whitening = whiten(
            tree_map, inputs, weights.sum(axis=0), linear, regularization, error_size**2
        )
        trained = {name: value for name, value in trained.items() if name not in LINEAR}
    if whitening is not None and linear[2]:
        # γ can do all that ρ and ϱ can, so they need only small steps.
        reach = 1e-3 * jnp.abs(jnp.stack([scenarios.p, scenarios.q])).mean()
        scale = {name: jnp.full_like(value, reach) for name, value in trained.items()}
    else:
        scale = _by_curvature(model, trained, scenarios, weights, error_size)
    return Coordinates(model, trained, scale, whitening, error_size, loss_size)


def raw_coordinates(model: Any, trained: dict[str, Array]) -> Coordinates:
    """The parameters themselves, and the loss as it is."""
    origin, scale = jax.tree.map(jnp.zeros_like, trained), jax.tree.map(jnp.ones_like, trained)
    return Coordinates(model, origin, scale, None, jnp.ones(()), jnp.ones(()))


def _by_curvature(
    model: Any, trained: dict[str, Array], scenarios: Scenarios, weights: Array, error_size: Array
) -> dict[str, Array]:
    """Steps from the diagonal of the Gauss-Newton matrix, estimated with random probes."""
    if not trained:
        return {}
    _, pull_back = jax.vjp(
        lambda values: squared_voltages(with_parameters(model, values), scenarios), trained
    )

    def probe(key: Array) -> dict[str, Array]:
        return pull_back(
            jnp.sqrt(weights) * jax.random.rademacher(key, weights.shape, weights.dtype)
        )[0]

    probes = jax.lax.map(probe, jax.random.split(jax.random.key(0), _PROBES))
    scale = {}
    for name, values in probes.items():
        slope = jnp.sqrt((values**2).mean(axis=0))
        typical = jnp.sqrt((slope**2).mean())
        typical = jnp.where(typical > 0, typical, 1)
        scale[name] = error_size / jnp.where(
            slope > 1e-6 * typical, jnp.maximum(slope, 1e-3 * typical), typical
        )
    return scale
