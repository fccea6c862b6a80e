"""The second-order Taylor model, from the exact solver's derivatives."""

from typing import Self

import equinox as eqx

from jaxdist.fitting.data import mean_injections
from jaxdist.fitting.task import FitResult, FitTask, direct_result, refuse_options
from jaxdist.linear.operating_point import (
    Measurement,
    expanded_flows,
    expanded_voltages,
    operating_point,
)
from jaxdist.linear.prediction import Flows, Injections, Voltages, checked_network
from jaxdist.models.bases import PointModel
from jaxdist.network.network import Network


class SecondOrderTaylor(PointModel):
    """The squared voltages to second order in the injections, around an operating point.

    No Hessian is stored: each prediction is a few linear solves. `fit` moves the point to the mean
    injection of the data.

    Args:
        net: The network, of any kind.
        p, q: The injections `(ports,)` at the operating point, per unit and generation positive.
            By default zero.
    """

    point: Measurement

    def __init__(
        self, net: Network, p: Injections | None = None, q: Injections | None = None
    ) -> None:
        self.net = net
        self.point = operating_point(checked_network(net, self), p, q)

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        return expanded_voltages(self.net, self.point, p, q, order=2)

    def flows(self, p: Injections, q: Injections) -> Flows:
        """Predict the flows.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.

        Returns:
            The active and the reactive power into the from end of each branch, `(..., branches)`,
            per unit.
        """
        return expanded_flows(self.net, self.point, p, q, order=2)

    def fit_directly(self, task: FitTask) -> FitResult[Self]:
        name, advice = type(self).__name__, "Its fit only moves its operating point."
        refuse_options(
            name, advice, regularization=task.regularization, slope_weight=task.slope_weight
        )
        data = task.scenarios
        point = operating_point(self.net, *mean_injections(data))
        return direct_result(self, eqx.tree_at(lambda model: model.point, self, point), task)
