"""The global minimum of the squared loss of optimized LinDistFlow, by conjugate gradients.

The biases ρ and ϱ only add a constant to each node, as γ does. So the fit is linear in D_r, D_x
and γ. No matrix is formed: each step is one pass down the tree and one up.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdist.kernels.conjugate_gradients import conjugate_gradients
from jaxdist.kernels.schedule import multiply
from jaxdist.operators.fitting import FitTask, entry_weights
from jaxdist.operators.slope_target import Pair, SlopeTarget
from jaxdist.operators.tree_map import TreeMap
from jaxdist.operators.whitening import Changes, Trained, Whitening, features, whiten


class LinearFit(NamedTuple):
    changes: Changes
    offset: Float[Array, " nodes"]  # for γ, beside what the changes add to it
    history: Float[Array, " 2"]  # the loss before and after
    converged: Bool[Array, ""]


class LinearProblem(eqx.Module):
    """The changes of each line's coefficients, against the data and the exact slopes.

    The probes of the slopes follow the scenarios as further columns. `pull` is their weight.
    """

    tree_map: TreeMap
    task: FitTask
    trained: Trained = eqx.field(static=True)
    target: SlopeTarget | None
    inputs: Float[Array, "blocks features columns"]
    missing: Float[Array, "nodes columns"]  # what the changes should add
    data_weights: Float[Array, "nodes scenarios"]

    def __init__(
        self, tree_map: TreeMap, task: FitTask, trained: Trained, target: SlopeTarget | None
    ) -> None:
        self.tree_map, self.task, self.trained, self.target = tree_map, task, trained, target
        data = task.scenarios
        self.data_weights = entry_weights(task.weights, data.vm).T
        inputs = features(tree_map, data)
        missing = jnp.nan_to_num(data.vm.T) ** 2 - tree_map.voltages((data.p.T, data.q.T))
        if target is not None:
            slopes = tree_map.of_changes()
            flows = 2 * slopes.subtree_flows(target.changes)
            probes = jnp.pad(flows, ((0, 0), (0, 1), (0, 0)))  # an offset has no part in a slope
            inputs = jnp.concatenate([inputs, probes], axis=2)
            missing = jnp.hstack([missing, target.response - slopes.voltages(target.changes)])
        self.inputs, self.missing = inputs, missing

    def whitening(self, pull: Pair) -> Whitening:
        count, probes = len(self.task.scenarios), None
        if self.target is not None:
            probes = self.inputs[..., count:] * jnp.sqrt(self.target.probe_weights(pull))
        return whiten(
            self.tree_map,
            self.inputs[..., :count],
            self.data_weights.sum(axis=1),
            self.trained,
            self.task.regularization,
            self.loss(self.missing) + jnp.finfo(self.missing.dtype).eps ** 2,
            probes,
        )

    def effect(self, changes: Changes) -> Float[Array, "nodes columns"]:
        return self.tree_map.spread(multiply(changes[..., None], self.inputs))

    def loss(self, errors: Float[Array, "nodes columns"]) -> Float[Array, ""]:
        """Of the data alone."""
        return (self.data_weights * errors[:, : len(self.task.scenarios)] ** 2).sum()

    def minimum(self, pull: Pair, start: Changes, tolerance: float) -> tuple[Changes, Array]:
        """The best changes, and an estimate of how much further the loss could fall."""
        whitening, weights = self.whitening(pull), self.data_weights
        if self.target is not None:
            probes = self.target.node_weights[:, None] * self.target.probe_weights(pull)
            weights = jnp.hstack([weights, probes])

        def pull_back(errors: Array) -> Changes:
            return jax.linear_transpose(self.effect, whitening.used)(weights * errors)[0]

        def normal(changes: Changes) -> Changes:
            changes = whitening.used * changes
            return whitening.used * (
                pull_back(self.effect(changes)) + whitening.ridge_weight * changes
            )

        def precondition(changes: Changes) -> Changes:
            return whitening.changes(jax.linear_transpose(whitening.changes, changes)(changes)[0])

        def solve(product: Callable[[Changes], Changes], right: Changes) -> tuple[Changes, Array]:
            return conjugate_gradients(product, precondition, right, self.task.steps, tolerance)

        right = whitening.used * pull_back(self.missing - self.effect(start))
        right -= whitening.used * whitening.ridge_weight * start
        step, left = lax.custom_linear_solve(normal, right, solve, symmetric=True, has_aux=True)
        return start + step, left

    def no_changes(self) -> Changes:
        return jnp.zeros(
            (len(self.inputs), self.tree_map.buses.k, self.inputs.shape[1]), self.inputs.dtype
        )

    def fit(self, pull: Pair, start: Changes) -> LinearFit:
        tolerance = 1e-14 if self.inputs.dtype == jnp.float64 else 1e-7
        changes, left = self.minimum(pull, start, tolerance)
        errors = self.missing - self.effect(changes)
        # Offsets along lines do not reach a neutral; its own mean error does.
        total, count = self.data_weights.sum(axis=1), len(self.task.scenarios)
        mean = (self.data_weights * errors[:, :count]).sum(axis=1) / jnp.where(total > 0, total, 1)
        offset = self.trained.gamma * mean
        history = jnp.stack([self.loss(self.missing), self.loss(errors - offset[:, None])])
        converged = (left <= 1e-4 * history[1] + tolerance * history[0]) & (history[1] >= 0)
        return LinearFit(changes, offset, history, converged)
