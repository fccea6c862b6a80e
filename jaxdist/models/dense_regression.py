"""Ridge regression: the plainest data-driven model."""

from typing import Self

import numpy as np
from jaxtyping import Array, Float

from jaxdist.batching.arrays import to_device
from jaxdist.fitting.ridge import Centre, blank_slopes, product, regression_data, ridge_fit
from jaxdist.fitting.task import FitResult, FitTask, direct_result
from jaxdist.linear.prediction import Injections, Voltages, checked_network, map_injections
from jaxdist.models.bases import RegressionModel
from jaxdist.models.model import AffineModel
from jaxdist.network.network import Network
from jaxdist.powerflow.settings import SourceVm


class DenseRegression(RegressionModel, AffineModel):
    """v = gamma + slopes (s - s0), with s = [p; q] and s0 its mean, fitted by ridge regression.

    It knows nothing of the feeder, so its slopes are zero in directions in which the data never
    moved, and it needs more scenarios than there are ports. Until it is fitted, it gives 1 p.u.

    Args:
        net: The network, of any kind.

    Attributes:
        slopes: `(nodes, 2 ports)`, per unit: by p at every port, and then by q.
        gamma: The squared voltages at s0, `(nodes,)`, per unit.
    """

    centre: Centre
    slopes: Float[Array, "nodes 2*ports"]
    gamma: Float[Array, " nodes"]

    def __init__(self, net: Network) -> None:
        self.net, self.centre = checked_network(net, self), Centre(net.p, net.q)
        self.slopes = to_device(blank_slopes(type(self).__name__, net))
        self.gamma = to_device(np.ones(len(net.nodes), net.p.dtype))

    def __call__(
        self, p: Injections, q: Injections, *, source_vm: SourceVm | None = None
    ) -> Voltages:
        v = map_injections(self.net, _predict, (self.centre, self.slopes, self.gamma), p, q)
        return self._at_source(v, source_vm)

    def fit_directly(self, task: FitTask) -> FitResult[Self]:
        data = regression_data(type(self).__name__, self.net, task)
        slopes, gamma = ridge_fit(data.offsets, data.v, task.regularization)
        return direct_result(self, self._fitted(data.centre, slopes=slopes, gamma=gamma), task)


def _predict(centre: Centre, slopes: Array, gamma: Array, p: Array, q: Array) -> Voltages:
    return gamma + product(centre.offsets(p, q), slopes)
