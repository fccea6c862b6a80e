"""The first-order Taylor model, from the exact solver's derivative."""

from jaxdist.linear.operating_point import (
    Measurement,
    expanded_flows,
    expanded_voltages,
    operating_point,
)
from jaxdist.linear.prediction import Flows, Injections, Voltages, checked_network
from jaxdist.models.bases import PointModel
from jaxdist.models.model import AffineModel
from jaxdist.network.network import Network


class FirstOrderTaylor(PointModel, AffineModel):
    """The tangent of the exact squared voltages at an operating point.

    No Jacobian is stored: each prediction is one linear solve.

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
        return expanded_voltages(self.net, self.point, p, q, order=1)

    def flows(self, p: Injections, q: Injections) -> Flows:
        """Predict the flows.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.

        Returns:
            The active and the reactive power into the from end of each branch, `(..., branches)`,
            per unit.
        """
        return expanded_flows(self.net, self.point, p, q, order=1)
