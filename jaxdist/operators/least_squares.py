"""The global minimum of the squared loss of optimized LinDistFlow, by conjugate gradients.

The biases ρ and ϱ only add a constant to each node, as γ does. So the fit is linear in D_r, D_x
and γ. No matrix is formed: each step is one pass down the tree and one up.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdist.kernels.schedule import multiply
from jaxdist.operators.fitting import FitTask, entry_weights
from jaxdist.operators.tree_map import TreeMap
from jaxdist.operators.whitening import Changes, Trained, features, whiten


class LinearFit(NamedTuple):
    changes: Changes
    offset: Float[Array, " nodes"]  # for γ, beside what the changes add to it
    history: Float[Array, " 2"]  # the loss before and after
    converged: Bool[Array, ""]


class _Search(NamedTuple):
    step: Array
    x: Array
    residual: Array
    direction: Array
    energy: Array  # the residual's squared size, as the preconditioner measures it


def least_squares(tree_map: TreeMap, task: FitTask, trained: Trained) -> LinearFit:
    scenarios = task.scenarios
    inputs = features(tree_map, scenarios)
    weights = entry_weights(task.weights, scenarios.vm).T
    missing = jnp.nan_to_num(scenarios.vm.T) ** 2 - tree_map.voltages(
        (scenarios.p.T, scenarios.q.T)
    )
    whitening = whiten(
        tree_map,
        inputs,
        weights.sum(axis=1),
        trained,
        task.regularization,
        (weights * missing**2).sum(),
    )

    def effect(changes: Changes) -> Array:
        return tree_map.spread(multiply(changes[..., None], inputs))

    def pull_back(errors: Array) -> Changes:
        return jax.linear_transpose(effect, whitening.used)(weights * errors)[0]

    def normal(changes: Changes) -> Changes:
        changes = whitening.used * changes
        return whitening.used * (pull_back(effect(changes)) + whitening.ridge_weight * changes)

    def precondition(changes: Changes) -> Changes:
        return whitening.changes(jax.linear_transpose(whitening.changes, changes)(changes)[0])

    def solve(product: Callable[[Changes], Changes], right: Changes) -> tuple[Changes, Array]:
        return _conjugate_gradients(product, precondition, right, task.steps)

    right = whitening.used * pull_back(missing)
    changes, left = lax.custom_linear_solve(normal, right, solve, symmetric=True, has_aux=True)
    errors = missing - effect(changes)
    # Offsets along lines do not reach a neutral; its own mean error does.
    total = weights.sum(axis=1)
    mean = trained.gamma * (weights * errors).sum(axis=1) / jnp.where(total > 0, total, 1)
    history = jnp.stack([(weights * e**2).sum() for e in (missing, errors - mean[:, None])])
    converged = (left <= 1e-4 * history[1] + _tolerance(right) * history[0]) & (history[1] >= 0)
    return LinearFit(changes, mean, history, converged)


def _tolerance(like: Array) -> float:
    return 1e-14 if like.dtype == jnp.float64 else 1e-7


def _conjugate_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    steps: int,
) -> tuple[Array, Array]:
    """The solution, and an estimate of how much further the quadratic could fall."""

    def step(search: _Search) -> _Search:
        index, x, residual, direction, energy = search
        pushed = product(direction)
        length = energy / jnp.vdot(direction, pushed)
        residual = residual - length * pushed
        preferred = precondition(residual)
        new = jnp.vdot(residual, preferred)
        return _Search(
            index + 1,
            x + length * direction,
            residual,
            preferred + new / energy * direction,
            new,
        )

    direction = precondition(right)
    energy = jnp.vdot(right, direction)
    found = lax.while_loop(
        lambda search: (search.step < steps) & (search.energy > _tolerance(right) * energy),
        step,
        _Search(jnp.array(0), jnp.zeros_like(right), right, direction, energy),
    )
    return found.x, found.energy
