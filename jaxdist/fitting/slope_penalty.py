"""How hard to pull a fit toward the exact slopes.

One weight does not suit every feeder: on some, better slopes are free, and on others they cost
accuracy on the data. So the pull starts light, and grows until the slopes are closer to the exact
ones than LinDistFlow's are: by a clear margin if that is cheap, and barely if it is not.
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
# Errors of the slopes, as shares of LinDistFlow's: the aim while that is cheap, and the most.
_AIM, _MOST = 0.8, 0.98
# Losses, as multiples of the least one. Past the last, the data contradicts the network's slopes.
_CHEAP, _MODERATE, _TOO_DEAR = 1.08, 1.12, 1.8
_ROUNDS = 12
_TOLERANCE = 1e-6


class Pull(NamedTuple):
    weights: Pair  # on the mean squared error of the probes
    changes: Changes  # near the minimum with these weights


class _Search(NamedTuple):
    round: Array
    weights: Pair  # the next to try
    accepted: Pull
    is_physical: Array  # the accepted slopes are closer than LinDistFlow's
    least_loss: Array
    done: Array


def choose_pull(problem: LinearProblem, physical: TreeMap) -> Pull:
    """The weights have no derivative: they lie on a ladder, so small changes leave them alone."""
    problem, physical = lax.stop_gradient((problem, physical))
    target, given, dtype = problem.target, problem.task.slope_weight, problem.inputs.dtype
    none = Pull(xp.zeros(2, dtype), problem.no_changes())
    if target is None:
        return none
    count, features = len(problem.task.scenarios), problem.inputs.shape[1]
    lindistflow = target.mismatch(physical.of_changes().voltages(target.changes))
    lindistflow += 1e-8 * target.mismatch(0 * target.response) + xp.finfo(dtype).tiny
    opening = xp.array(_FIRST_WEIGHTS if given is None else (given, given), dtype)
    overfit = 1 + 3 * features / count  # few scenarios can be fitted too well

    def attempt(search: _Search) -> _Search:
        """The first round has no pull, and finds the least loss."""
        changes, errors, _ = problem.minimum(search.weights, search.accepted.changes, _TOLERANCE)
        first = search.round == 0
        loss = problem.loss(errors)
        least = xp.where(first, loss + 1e-5 * problem.loss(problem.missing), search.least_loss)
        share = xp.sqrt(target.mismatch(target.response - errors[:, count:]) / lindistflow)
        cost, closer = loss / least, ~first & (share <= _MOST).all()
        affordable = first | (cost <= _TOO_DEAR * overfit) | (given is not None)
        factor, settled = _adjustment(share, cost)
        following = xp.where(affordable, search.weights * factor, search.weights / 8)
        better = affordable & (closer | ~search.is_physical)
        return _Search(
            round=search.round + 1,
            weights=_on_ladder(xp.where(first, opening * least / lindistflow, following)),
            accepted=jax.tree.map(
                partial(xp.where, better), Pull(search.weights, changes), search.accepted
            ),
            is_physical=search.is_physical | (better & closer),
            least_loss=least,
            done=~first
            & xp.where(affordable, settled | (given is not None), search.accepted.weights.any()),
        )

    no = xp.array(False)
    start = _Search(xp.array(0), none.weights, none, no, xp.zeros((), dtype), no)
    return lax.while_loop(lambda s: ~s.done & (s.round < _ROUNDS), attempt, start).accepted


def _adjustment(share: Pair, cost: Array) -> tuple[Pair, Array]:
    """The factors on the weights for the next round, and whether they can stay as they are."""
    toward_aim = xp.where(share > _AIM, xp.exp(0.25 + 4 * (share - _AIM)), 1)
    toward_most = xp.exp(5 * (share - _MOST + 0.01))
    factor = xp.clip(xp.where(cost < _CHEAP, toward_aim, toward_most), 0.7, 5)
    barely = (share.max() > _MOST - 0.02) | (cost < _MODERATE)
    settled = xp.where(cost < _CHEAP, share.max() <= _AIM, (share.max() <= _MOST) & barely)
    return factor, settled


def _on_ladder(weights: Pair) -> Pair:
    return xp.where(weights > 0, 2 ** (xp.round(8 * xp.log2(weights)) / 8), 0)
