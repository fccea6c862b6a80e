"""The global minimum of the squared loss of optimized LinDistFlow, by conjugate gradients.

The biases ρ and ϱ only add a constant to each node, as γ does. So the fit is linear in D_r, D_x
and γ. No matrix is formed: each step is one pass down the tree and one up.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.programs import staged
from jaxdist.batching.schedule import multiply
from jaxdist.fitting.slope_probes import Pair, SlopeTarget
from jaxdist.fitting.task import FitTask, entry_weights
from jaxdist.fitting.whitening import Changes, Trained, Whitening, features, whiten
from jaxdist.linalg.conjugate_gradients import EarlyStop, conjugate_gradients
from jaxdist.linalg.small_matrices import inner_products
from jaxdist.linear.tree_map import TreeMap

# Hundreds of steps follow, so NumPy is quicker than compiling only for a small problem.
_MOST_ON_HOST = 400_000
# A well-conditioned problem meets any tolerance within 25 steps. Where a step takes a tenth of a
# second, the loss is wanted only to the digits that a test set could confirm.
_LARGE_PROBLEM = 2**23
_EARLY_STOP, _EARLY_STOP_IF_LARGE = EarlyStop(25, 1e-6), EarlyStop(0, 5e-5)


class LinearFit(NamedTuple):
    changes: Changes
    offset: Float[Array, " nodes"]  # for γ, beside what the changes add to it
    history: Float[Array, " 2"]  # the loss before and after
    converged: Bool[Array, ""]


class Minimum(NamedTuple):
    changes: Changes
    errors: Float[Array, "nodes columns"]
    left: Float[Array, ""]  # an estimate of how much further the loss could fall


class LinearProblem(eqx.Module):
    """The changes of each line's coefficients, against the data and the exact slopes.

    The probes of the slopes follow the scenarios as further columns. `slope_weights` weighs them.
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
        missing = xp.nan_to_num(data.vm.T) ** 2 - tree_map.voltages((data.p.T, data.q.T))
        if target is not None:
            slopes = tree_map.of_changes()
            flows = 2 * slopes.subtree_flows(target.changes)
            probes = xp.pad(flows, ((0, 0), (0, 1), (0, 0)))  # an offset has no part in a slope
            inputs = xp.concatenate([inputs, probes], axis=2)
            missing = xp.hstack([missing, target.response - slopes.voltages(target.changes)])
        self.inputs, self.missing = inputs, missing

    @staged()
    def whitening(self, slope_weights: Pair) -> Whitening:
        count, probes = len(self.task.scenarios), None
        if self.target is not None:
            probes = self.inputs[..., count:] * xp.sqrt(self.target.probe_weights(slope_weights))
        return whiten(
            self.tree_map,
            self.inputs[..., :count],
            self.data_weights.sum(axis=1),
            self.trained,
            self.task.regularization,
            self.loss(self.missing) + xp.finfo(self.missing.dtype).eps ** 2,
            probes,
        )

    def effect(self, changes: Changes) -> Float[Array, "nodes columns"]:
        return self.tree_map.spread(multiply(changes[..., None], self.inputs))

    def loss(self, errors: Float[Array, "nodes columns"]) -> Float[Array, ""]:
        """Of the data alone."""
        return (self.data_weights * errors[:, : len(self.task.scenarios)] ** 2).sum()

    def minimum(self, slope_weights: Pair, start: Changes, tolerance: float) -> Minimum:
        whitening = self.whitening(slope_weights)
        return _minimum(self, whitening, slope_weights, start, xp.asarray(tolerance, start.dtype))

    def no_changes(self) -> Changes:
        return xp.zeros(
            (len(self.inputs), self.tree_map.buses.k, self.inputs.shape[1]), self.inputs.dtype
        )

    def fit(self, slope_weights: Pair, start: Changes) -> LinearFit:
        tolerance = 1e-14 if self.inputs.dtype == xp.float64 else 1e-7
        changes, errors, left = self.minimum(slope_weights, start, tolerance)
        # Offsets along lines do not reach a neutral; its own mean error does.
        total, count = self.data_weights.sum(axis=1), len(self.task.scenarios)
        mean = (self.data_weights * errors[:, :count]).sum(axis=1) / xp.where(total > 0, total, 1)
        offset = self.trained.gamma * mean
        history = xp.stack([self.loss(self.missing), self.loss(errors - offset[:, None])])
        converged = (left <= 1e-4 * history[1] + tolerance * history[0]) & (history[1] >= 0)
        return LinearFit(changes, offset, history, converged)


@staged(_MOST_ON_HOST)
def _minimum(
    problem: LinearProblem,
    whitening: Whitening,
    slope_weights: Pair,
    start: Changes,
    tolerance: Array,
) -> Minimum:
    weights, used = problem.data_weights, whitening.used
    if problem.target is not None:
        probes = problem.target.node_weights[:, None] * problem.target.probe_weights(slope_weights)
        weights = xp.hstack([weights, probes])

    def gradient(changes: Changes, errors: Array) -> Changes:
        of_loss = inner_products(
            problem.tree_map.spread_transposed(weights * errors), problem.inputs
        )
        return used * (of_loss + whitening.ridge_weight * changes)

    def normal(changes: Changes) -> Changes:
        return gradient(used * changes, problem.effect(used * changes))

    def precondition(changes: Changes) -> Changes:
        return whitening.changes(whitening.changes_transposed(changes))

    errors = problem.effect(start) - problem.missing
    right = -gradient(start, errors)
    loss = (weights * errors**2).sum() + whitening.penalty(start)
    own_right, loss = lax.stop_gradient((right, loss))

    def solve(product: Callable[[Changes], Changes], right: Changes) -> tuple[Changes, Array]:
        # A derivative's system has no loss to judge by, so it is solved to the full tolerance.
        constant = xp.where((right == own_right).all(), loss, 0)
        early = _EARLY_STOP if problem.inputs.size < _LARGE_PROBLEM else _EARLY_STOP_IF_LARGE
        return conjugate_gradients(
            product, precondition, right, problem.task.steps, tolerance, constant, early
        )

    step, left = lax.custom_linear_solve(normal, right, solve, symmetric=True, has_aux=True)
    return Minimum(start + step, problem.missing - problem.effect(start + step), left)
