"""The rational approximation of Buason, Misra, Watson and Molzahn.

See their "Adaptive Power Flow Approximations with Second-Order Sensitivity Insights".
"""

import math
from typing import Self

import numpy as np
from jaxtyping import Array, Float

from jaxdist.batching.arrays import to_device, xp
from jaxdist.fitting.ridge import (
    Centre,
    Matrix,
    Ridge,
    blank_slopes,
    gap_patterns,
    product,
    regression_data,
)
from jaxdist.fitting.task import FitResult, FitTask, direct_result
from jaxdist.linear.linear_form import LinearForm
from jaxdist.linear.prediction import Injections, Voltages, checked_network, map_injections
from jaxdist.models.bases import RegressionModel
from jaxdist.models.model import predicts_as
from jaxdist.network.network import Network
from jaxdist.powerflow.settings import SourceVm

_DIRECTIONS = 64  # the denominator varies along this many principal directions of the data
# Refits, each at the last one's prediction. Each costs as much as the first, and gains less.
_ROUNDS = 3
# The candidates, relative to the features' typical variance.
_RIDGES = 10.0 ** np.arange(-6, 5)
# Memory, against the number of passes over the nodes.
_NUMBERS_AT_ONCE = 2**22


class RationalRegression(RegressionModel):
    """v = (numerator (s - s0) + offset) / (denominator (s - s0) + 1) at each node.

    Here s = [p; q], and s0 is its mean. Multiplied by the denominator, a voltage limit is linear.
    Far outside the training range a denominator can reach zero; the prediction is NaN there. Until
    it is fitted, it gives 1 p.u.

    Args:
        net: The network, of any kind.

    Attributes:
        numerator, denominator: `(nodes, 2 ports)`, per unit: by p at every port, and then by q.
        offset: The squared voltages at s0, `(nodes,)`, per unit.
    """

    centre: Centre
    numerator: Float[Array, "nodes 2*ports"]
    denominator: Float[Array, "nodes 2*ports"]
    offset: Float[Array, " nodes"]

    def __init__(self, net: Network) -> None:
        self.net, self.centre = checked_network(net, self), Centre(net.p, net.q)
        self.numerator, self.denominator = map(to_device, blank_slopes(type(self).__name__, net, 2))
        self.offset = to_device(np.ones(len(net.nodes), net.p.dtype))

    def __call__(
        self, p: Injections, q: Injections, *, source_vm: SourceVm | None = None
    ) -> Voltages:
        parts = self.centre, self.numerator, self.denominator, self.offset
        v = map_injections(self.net, _predict, parts, p, q)
        return self._at_source(v, source_vm)

    def fit_directly(self, task: FitTask) -> FitResult[Self]:
        data = regression_data(type(self).__name__, self.net, task)
        numerator, denominator = np.zeros((2, *self.numerator.shape))
        offset = np.zeros(len(numerator))
        for rows, group in gap_patterns(data.v):
            x = data.offsets[rows]
            ridge = Ridge(x, data.v[np.ix_(rows, group)], task.regularization)
            parts = math.ceil(len(group) * len(rows) * _DIRECTIONS / _NUMBERS_AT_ONCE)
            for nodes in np.array_split(group, min(parts, len(group))):
                found = _fit(ridge, x, data.v[np.ix_(rows, nodes)])
                numerator[nodes], denominator[nodes], offset[nodes] = found
        fitted = self._fitted(
            data.centre, numerator=numerator, denominator=denominator, offset=offset
        )
        return direct_result(self, fitted, task)

    def _setting_slopes(self) -> None:
        """The source shifts the ratio, and not its numerator."""

    def linear_form(self) -> LinearForm:
        if not predicts_as(self, RationalRegression):
            return super().linear_form()
        return LinearForm(self._rows(self.numerator, self.offset), self._rows(self.denominator, 1))


def _predict(
    centre: Centre, numerator: Array, denominator: Array, offset: Array, p: Array, q: Array
) -> Voltages:
    x = centre.offsets(p, q)
    above, below = offset + product(x, numerator), 1 + product(x, denominator)
    return xp.where(below > 0, above / xp.where(below > 0, below, 1), xp.nan)


def _fit(ridge: Ridge, x: Matrix, v: Matrix) -> tuple[Matrix, Matrix, np.ndarray]:
    """The numerator, the denominator and the offset of some nodes.

    With u the deviation from the mean, u = a x + c - u (b x) is linear in a, b and c. Each round
    takes the u on the right from the last one, since the data's own would bring its noise along.
    """
    mean, count = v.mean(axis=0), len(x)
    slopes, intercept = ridge.fit(v - mean)
    deviation, residual = x @ slopes.T + intercept, ridge.residuals(v)
    # Losses bend a voltage mostly along its own slope, so that direction is nearly free.
    own = 30 * slopes / np.maximum(deviation.std(axis=0), 1e-12)[:, None]
    shared = (ridge.directions * (math.sqrt(count) / ridge.sizes[:, None]))[:_DIRECTIONS]
    along_shared = np.broadcast_to((x @ shared.T)[:, None], (*v.shape, len(shared)))
    along = np.concatenate([(x @ own.T)[..., None], along_shared], axis=2)
    for _ in range(_ROUNDS):
        features = -deviation[..., None] * along
        left = ridge.residuals(features.reshape(count, -1)).reshape(features.shape)
        weights = _ridge_by_node(left.swapaxes(0, 1), residual.T, count - 1 - ridge.shrinkage.sum())
        bend = weights[:, :1] * own + weights[:, 1:] @ shared
        bend *= 0.5 / np.maximum(np.abs(x @ bend.T).max(axis=0), 0.5)[:, None]  # far from a pole
        slopes, intercept = ridge.fit(v - mean + deviation * (x @ bend.T))
        deviation = (x @ slopes.T + intercept) / (1 + x @ bend.T)
    return slopes + mean[:, None] * bend, bend, mean + intercept


def _ridge_by_node(
    features: Float[np.ndarray, "nodes scenarios features"], target: Matrix, freedom: float
) -> Matrix:
    """Each node's own regression, with the ridge that generalized cross-validation prefers."""
    sizes, modes = np.linalg.eigh(features.mT @ features)
    sizes = np.maximum(sizes, 0)
    along = (target[:, None] @ features @ modes)[:, 0]
    typical = np.median(sizes, axis=1, keepdims=True) + 1e-12 * sizes[:, -1:] + 1e-200
    inverse = 1 / (sizes + _RIDGES[:, None, None] * typical)
    left = (target**2).sum(axis=1) - (along**2 * inverse * (2 - sizes * inverse)).sum(axis=2)
    spare = freedom - 1.4 * (sizes * inverse).sum(axis=2)  # counted high, against overfitting
    score = np.where(spare > 1, np.maximum(left, 0) / np.maximum(spare, 1) ** 2, np.inf)
    best = (
        inverse[score.argmin(axis=0), np.arange(len(sizes))]
        * np.isfinite(score.min(axis=0))[:, None]
    )
    return (modes @ (best * along)[..., None])[..., 0]
