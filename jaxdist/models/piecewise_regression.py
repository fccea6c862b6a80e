"""A regression for each cluster of the training set."""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.cluster.vq import kmeans, vq

from jaxdist.batching.arrays import to_device, xp
from jaxdist.errors import JaxdistError
from jaxdist.fitting.ridge import Centre, blank_slopes, product, regression_data, ridge_fit
from jaxdist.fitting.task import FitResult, FitTask, direct_result
from jaxdist.linear.parameters import Fixed
from jaxdist.linear.prediction import Injections, Voltages, checked_network, map_injections
from jaxdist.models.bases import RegressionModel
from jaxdist.models.model import SavedState
from jaxdist.network.network import Network
from jaxdist.powerflow.settings import SourceVm


class _Clusters(Fixed):
    centres: Float[Array, "clusters 2*ports"]  # as offsets from the mean injection


class PiecewiseRegression(RegressionModel):
    """v = offsets[k] + slopes[k] (s - s0), with k the cluster whose centre is nearest to s.

    Here s = [p; q], and s0 is its mean. The clusters come from k-means. Each one's ridge shrinks it
    toward the regression on all the data. The prediction jumps between clusters, so it has no
    convex form. Until it is fitted, it gives 1 p.u.

    Args:
        net: The network, of any kind.
        clusters: The number of pieces.

    Attributes:
        slopes: `(clusters, nodes, 2 ports)`, per unit: by p at every port, and then by q.
        offsets: Each piece's squared voltages at s0, `(clusters, nodes)`, per unit.
    """

    centre: Centre
    pieces: _Clusters
    slopes: Float[Array, "clusters nodes 2*ports"]
    offsets: Float[Array, "clusters nodes"]

    def __init__(self, net: Network, clusters: int = 4) -> None:
        if not isinstance(clusters, int | np.integer) or clusters < 1:
            raise JaxdistError(f"clusters is {clusters!r}; give a whole number from 1.")
        self.net, self.centre = checked_network(net, self), Centre(net.p, net.q)
        slopes = blank_slopes(type(self).__name__, net, clusters)
        self.slopes, self.pieces = to_device(slopes), _Clusters(to_device(slopes[:, 0]))
        self.offsets = to_device(np.ones(slopes.shape[:2], slopes.dtype))

    def __call__(
        self, p: Injections, q: Injections, *, source_vm: SourceVm | None = None
    ) -> Voltages:
        pieces = self.centre, self.pieces.centres, self.slopes, self.offsets
        v = map_injections(self.net, _predict, pieces, p, q)
        return self._at_source(v, source_vm)

    def fit_directly(self, task: FitTask) -> FitResult[Self]:
        data, count = regression_data(type(self).__name__, self.net, task), len(self.slopes)
        found = kmeans(data.offsets, min(count, len(data.offsets)), iter=5, rng=0)[0]
        member = vq(data.offsets, found)[0]
        common_slopes, common_offset = ridge_fit(data.offsets, data.v, task.regularization)
        residual = data.v - data.offsets @ common_slopes.T - common_offset
        own = [
            ridge_fit(data.offsets[member == piece], residual[member == piece], task.regularization)
            for piece in range(len(found))
        ]
        # Too few distinct scenarios give fewer clusters; the spare pieces repeat the others.
        pieces = np.arange(count) % len(found)
        slopes, offsets = (np.array(part)[pieces] for part in zip(*own, strict=True))
        model = self._fitted(
            data.centre, slopes=slopes + common_slopes, offsets=offsets + common_offset
        )
        return direct_result(self, model._with_centres(found[pieces]), task)

    def saved_state(self) -> SavedState:
        options, arrays = super().saved_state()
        return SavedState(
            {**options, "clusters": len(self.slopes)}, {**arrays, "centres": self.pieces.centres}
        )

    @classmethod
    def from_saved_state(cls, net: Network, state: SavedState) -> Self:
        return super().from_saved_state(net, state)._with_centres(state.arrays["centres"])

    def _with_centres(self, centres: ArrayLike) -> Self:
        return eqx.tree_at(
            lambda model: model.pieces.centres, self, to_device(centres, self.net.p.dtype)
        )


def _predict(
    centre: Centre, centres: Array, slopes: Array, offsets: Array, p: Array, q: Array
) -> Voltages:
    x = centre.offsets(p, q)
    nearest = ((centres**2).sum(axis=1) - 2 * product(x, centres)).argmin(axis=-1)[..., None]
    v = offsets[0] + product(x, slopes[0])
    for piece in range(1, len(centres)):
        v = xp.where(nearest == piece, offsets[piece] + product(x, slopes[piece]), v)
    return v
