"""The weights of the penalty on a fit's slopes, by a variant of the discrepancy principle.

The fit minimizes  loss + w_p e_p + w_q e_q,  where e is the mean squared error of dv/dp or dv/dq
against the exact solver's. One weight does not suit every feeder: on some, better slopes are free,
and on others they cost accuracy on the data. As in Morozov's "On the solution of functional
equations by the method of regularization", each weight grows until an error meets its target. Here
the target is LinDistFlow's own error: by a clear margin if that is cheap, and barely if it is not.
"""

from functools import partial
from typing import NamedTuple

import jax
from jaxtyping import Array

from jaxdist.batching.arrays import lax, xp
from jaxdist.fitting.least_squares import LinearProblem
from jaxdist.fitting.slope_probes import Pair
from jaxdist.fitting.whitening import Changes
from jaxdist.linear.tree_map import TreeMap

# In these weights, 1 makes LinDistFlow's error of a slope cost as much as the data's least loss.
_FIRST_WEIGHTS = 0.015, 0.04
# Errors of the slopes, as shares of LinDistFlow's: the target while that is cheap, and the largest
# that still counts as an improvement. Lower ones buy truer slopes with a higher loss on the data.
_TARGET_ERROR_RATIO, _MAX_ERROR_RATIO = 0.8, 0.98
# Losses, as multiples of the least one. Below the first, the weights aim for the target. Below the
# second, any improvement is kept. Past the third, the data contradicts the network's slopes.
_FREE_LOSS_RATIO, _ACCEPTED_LOSS_RATIO, _MAX_LOSS_RATIO = 1.08, 1.12, 1.8
# Each round is a whole fit. They only compare losses, so a loose tolerance saves steps.
_MAX_ROUNDS, _TOLERANCE = 12, 1e-6


class SlopePenalty(NamedTuple):
    weights: Pair  # on the mean squared error of the probes
    changes: Changes  # near the minimum with these weights


class _PenaltySearch(NamedTuple):
    round: Array
    weights: Pair  # the next to try
    accepted: SlopePenalty
    is_physical: Array  # the accepted slopes are closer than LinDistFlow's
    least_loss: Array
    done: Array


def choose_slope_penalty(problem: LinearProblem, physical: TreeMap) -> SlopePenalty:
    """The weights have no derivative: they lie on a grid, so small changes leave them alone."""
    problem, physical = lax.stop_gradient((problem, physical))
    target, given, dtype = problem.target, problem.task.slope_weight, problem.inputs.dtype
    none = SlopePenalty(xp.zeros(2, dtype), problem.no_changes())
    if target is None:
        return none
    count, features = len(problem.task.scenarios), problem.inputs.shape[1]
    lindistflow = target.mismatch(physical.of_changes().voltages(target.changes))
    lindistflow += 1e-8 * target.mismatch(0 * target.response) + xp.finfo(dtype).tiny
    opening = xp.array(_FIRST_WEIGHTS if given is None else (given, given), dtype)
    overfit = 1 + 3 * features / count  # few scenarios can be fitted too well

    def attempt(search: _PenaltySearch) -> _PenaltySearch:
        """The first round has no penalty, and finds the least loss."""
        changes, errors, _ = problem.minimum(search.weights, search.accepted.changes, _TOLERANCE)
        first = search.round == 0
        loss = problem.loss(errors)
        least = xp.where(first, loss + 1e-5 * problem.loss(problem.missing), search.least_loss)
        error_ratio = xp.sqrt(target.mismatch(target.response - errors[:, count:]) / lindistflow)
        loss_ratio, closer = loss / least, ~first & (error_ratio <= _MAX_ERROR_RATIO).all()
        affordable = first | (loss_ratio <= _MAX_LOSS_RATIO * overfit) | (given is not None)
        factor, settled = _adjustment(error_ratio, loss_ratio)
        following = xp.where(affordable, search.weights * factor, search.weights / 8)
        better = affordable & (closer | ~search.is_physical)
        return _PenaltySearch(
            round=search.round + 1,
            weights=_on_grid(xp.where(first, opening * least / lindistflow, following)),
            accepted=jax.tree.map(
                partial(xp.where, better), SlopePenalty(search.weights, changes), search.accepted
            ),
            is_physical=search.is_physical | (better & closer),
            least_loss=least,
            done=~first
            & xp.where(affordable, settled | (given is not None), search.accepted.weights.any()),
        )

    no = xp.array(False)
    start = _PenaltySearch(xp.array(0), none.weights, none, no, xp.zeros((), dtype), no)
    return lax.while_loop(lambda s: ~s.done & (s.round < _MAX_ROUNDS), attempt, start).accepted


def _adjustment(error_ratio: Pair, loss_ratio: Array) -> tuple[Pair, Array]:
    """The factors on the weights for the next round, and whether they can stay as they are."""
    toward_target = xp.where(
        error_ratio > _TARGET_ERROR_RATIO, xp.exp(0.25 + 4 * (error_ratio - _TARGET_ERROR_RATIO)), 1
    )
    toward_max = xp.exp(5 * (error_ratio - _MAX_ERROR_RATIO + 0.01))
    factor = xp.clip(xp.where(loss_ratio < _FREE_LOSS_RATIO, toward_target, toward_max), 0.7, 5)
    barely = (error_ratio.max() > _MAX_ERROR_RATIO - 0.02) | (loss_ratio < _ACCEPTED_LOSS_RATIO)
    settled = xp.where(
        loss_ratio < _FREE_LOSS_RATIO,
        error_ratio.max() <= _TARGET_ERROR_RATIO,
        (error_ratio.max() <= _MAX_ERROR_RATIO) & barely,
    )
    return factor, settled


def _on_grid(weights: Pair) -> Pair:
    return xp.where(weights > 0, 2 ** (xp.round(8 * xp.log2(weights)) / 8), 0)
