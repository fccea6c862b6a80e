"""Ridge regression of every node's squared voltage on all injections, in NumPy.

See Hoerl and Kennard, "Ridge Regression: Biased Estimation for Nonorthogonal Problems". With the
centred inputs X = U Σ Vᵀ, the slopes are V Σ (Σ² + λ)⁻¹ Uᵀ y. The ridge λ is the one with the least
leave-one-out error Σ (e_i / (1 - h_i))², where e is a residual and h its leverage.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxdist import limits
from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import is_concrete
from jaxdist.errors import JaxdistError, UnsupportedError
from jaxdist.fitting.data import with_unmetered_solved
from jaxdist.fitting.task import FitTask, refuse_options
from jaxdist.linear.parameters import Fixed
from jaxdist.network.network import Network
from jaxdist.powerflow import inputs

Matrix = Float[np.ndarray, "rows columns"]

_RIDGES = 10.0 ** np.arange(-12, 3)  # relative to the mean variance along the data's directions


class Centre(Fixed):
    """The mean injection of the training set, from which a regression counts."""

    p: Float[Array, " ports"]
    q: Float[Array, " ports"]

    def offsets(self, p: Array, q: Array) -> Float[Array, "scenarios 2*ports"]:
        return xp.concatenate([p - self.p, q - self.q], axis=-1)


class RegressionData(NamedTuple):
    centre: Centre
    offsets: Float[np.ndarray, "scenarios 2*ports"]
    v: Float[np.ndarray, "scenarios nodes"]  # NaN in a gap


def regression_data(name: str, net: Network, task: FitTask) -> RegressionData:
    """Nodes that were never measured get the exact power flow's voltages."""
    refuse_options(
        name,
        "It is fitted to the data alone, and whole.",
        train=task.train,
        slope_weight=task.slope_weight,
    )
    data = task.scenarios
    if not is_concrete((data, net)):
        raise UnsupportedError(f"{name} is fitted in NumPy, so not under jit, vmap or grad.")
    injections = np.hstack([data.p, data.q]).astype(float)
    mean, v = injections.mean(axis=0), np.asarray(with_unmetered_solved(net, data), float)
    if np.isnan(v).all(axis=0).any():
        cause = inputs.why_failed(net, data.p, data.q)
        raise JaxdistError(
            f"The nodes with no meter need the exact power flow, which failed. {cause}"
        )
    centre = Centre(*(to_device(half, net.p.dtype) for half in np.split(mean, 2)))
    return RegressionData(centre, injections - mean, v)


def product(offsets: Array, slopes: Array) -> Array:
    """`offsets @ slopes.T`. A GPU's default, TF32, would move a prediction by 2e-5 p.u."""
    return xp.matmul(offsets, slopes.T, precision="highest")


def blank_slopes(name: str, net: Network, *copies: int) -> np.ndarray:
    shape = (*copies, len(net.nodes), 2 * len(net.ports))
    limits.check_dense(name, shape, "Use FittedTangent, which is sparse.")
    return np.zeros(shape, net.p.dtype)


def gap_patterns(v: Matrix) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The scenarios and the nodes of each group of nodes that have the same gaps."""
    groups: dict[bytes, list[int]] = {}
    known = ~np.isnan(v.T)
    for node, rows in enumerate(known):
        groups.setdefault(rows.tobytes(), []).append(node)
    for nodes in groups.values():
        if known[nodes[0]].any():
            yield np.flatnonzero(known[nodes[0]]), np.array(nodes)


class Ridge:
    """A regression with a free intercept, whose inputs are decomposed once for many targets."""

    def __init__(self, x: Matrix, y: Matrix, regularization: float | None) -> None:
        """None chooses the ridge with the least leave-one-out error on the targets `y`."""
        self.mean, moving = x.mean(axis=0), np.ptp(x, axis=0) > 0
        scores, sizes, directions = np.linalg.svd((x - self.mean)[:, moving], full_matrices=False)
        kept = sizes > 1e-6 * sizes.max(initial=0)
        self.scores, self.sizes = scores[:, kept], sizes[kept]
        self.directions = np.zeros((kept.sum(), x.shape[1]))
        self.directions[:, moving] = directions[kept]
        if regularization is None:
            centred = y - y.mean(axis=0)
            along = self.scores.T @ centred
            regularization = min(
                _RIDGES, key=lambda ridge: self._left_out_error(ridge, centred, along)
            )
        self.shrinkage = self._shrinkage(regularization)

    def fit(self, y: Matrix) -> tuple[Matrix, np.ndarray]:
        """The slopes `(targets, inputs)`, and the value at zero input."""
        slopes = ((self.scores.T @ y).T * (self.shrinkage / self.sizes)) @ self.directions
        return slopes, y.mean(axis=0) - slopes @ self.mean

    def residuals(self, y: Matrix) -> Matrix:
        centred = y - y.mean(axis=0)
        return centred - (self.scores * self.shrinkage) @ (self.scores.T @ centred)

    def _shrinkage(self, ridge: float) -> np.ndarray:
        variance = self.sizes**2
        return variance / (variance + ridge * variance.sum() / max(len(variance), 1))

    def _left_out_error(self, ridge: float, centred: Matrix, along: Matrix) -> float:
        shrunk = self.scores * self._shrinkage(ridge)
        freedom = 1 - 1 / len(centred) - (shrunk * self.scores).sum(axis=1)
        if freedom.min() < 1e-9:  # rounding would decide the estimate
            return np.inf
        return float((((centred - shrunk @ along) / freedom[:, None]) ** 2).sum())


def ridge_fit(x: Matrix, y: Matrix, regularization: float | None) -> tuple[Matrix, np.ndarray]:
    """Slopes `(targets, inputs)` and intercepts, for targets with gaps; 0 for one with no data."""
    slopes, intercepts = np.zeros((y.shape[1], x.shape[1])), np.zeros(y.shape[1])
    for rows, nodes in gap_patterns(y):
        targets = y[np.ix_(rows, nodes)]
        slopes[nodes], intercepts[nodes] = Ridge(x[rows], targets, regularization).fit(targets)
    return slopes, intercepts
