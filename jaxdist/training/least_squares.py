"""The global minimum of the squared loss of optimized LinDistFlow, by conjugate gradients.

The biases ρ and ϱ only add a constant to each node, as γ does. So the fit is linear in D_r, D_x
and γ. No matrix is formed: each step is one pass down the tree and one up.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdist.kernels.schedule import multiply
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.operators.data import Scenarios
from jaxdist.training.losses import entry_weights
from jaxdist.training.whitening import Changes, features, whiten, with_changes


@eqx.filter_jit
def least_squares(
    model: OptimizedLinDistFlow,
    scenarios: Scenarios,
    node_weights: Float[Array, " nodes"],
    trained: tuple[bool, bool, bool],
    regularization: float | None,
    steps: int,
) -> tuple[tuple[Array, Array, Array], Array, Array]:
    """The new (d_r, d_x, gamma), the loss before and after, and whether it converged."""
    tree_map = model.tree_map()
    inputs = features(tree_map, scenarios)
    weights = entry_weights(node_weights, scenarios.vm).T
    missing = jnp.nan_to_num(scenarios.vm.T) ** 2 - tree_map.voltages(
        (scenarios.p.T, scenarios.q.T)
    )
    whitening = whiten(
        tree_map, inputs, weights.sum(axis=1), trained, regularization, (weights * missing**2).sum()
    )

    def effect(changes: Changes) -> Array:
        return tree_map.spread(multiply(changes[..., None], inputs))

    def pull_back(errors: Array) -> Changes:
        return jax.linear_transpose(effect, whitening.used)(weights * errors)[0]

    def normal(changes: Changes) -> Changes:
        changes = whitening.used * changes
        return whitening.used * (pull_back(effect(changes)) + whitening.price * changes)

    def precondition(changes: Changes) -> Changes:
        return whitening.changes(jax.linear_transpose(whitening.changes, changes)(changes)[0])

    def solve(product: Any, right: Changes) -> tuple[Changes, Array]:
        return _conjugate_gradients(product, precondition, right, steps)

    right = whitening.used * pull_back(missing)
    changes, left = lax.custom_linear_solve(normal, right, solve, symmetric=True, has_aux=True)
    fitted, errors = with_changes(model, changes), missing - effect(changes)
    # Offsets along lines do not reach a neutral; its own mean error does.
    total = weights.sum(axis=1)
    mean = trained[2] * (weights * errors).sum(axis=1) / jnp.where(total > 0, total, 1)
    history = jnp.stack([(weights * e**2).sum() for e in (missing, errors - mean[:, None])])
    converged = (left <= 1e-4 * history[1] + _tolerance(right) * history[0]) & (history[1] >= 0)
    return (fitted.d_r, fitted.d_x, fitted.gamma + mean), history, converged


def _tolerance(like: Array) -> float:
    return 1e-14 if like.dtype == jnp.float64 else 1e-7


def _conjugate_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    steps: int,
) -> tuple[Array, Array]:
    """The solution, and an estimate of how much further the quadratic could fall."""

    def step(carry: Any) -> Any:
        index, x, residual, direction, energy = carry
        pushed = product(direction)
        length = energy / jnp.vdot(direction, pushed)
        residual = residual - length * pushed
        preferred = precondition(residual)
        new = jnp.vdot(residual, preferred)
        return (
            index + 1,
            x + length * direction,
            residual,
            preferred + new / energy * direction,
            new,
        )

    direction = precondition(right)
    energy = jnp.vdot(right, direction)
    _, x, _, _, left = lax.while_loop(
        lambda carry: (carry[0] < steps) & (carry[4] > _tolerance(right) * energy),
        step,
        (jnp.array(0), jnp.zeros_like(right), right, direction, energy),
    )
    return x, left
