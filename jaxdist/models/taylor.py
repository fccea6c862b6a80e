"""The first-order Taylor model, from the exact solver's derivative."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdist.models.model import AffineModel
from jaxdist.models.point_model import PointModel
from jaxdist.network.network import Network
from jaxdist.operators.point import Measurement, operating_point
from jaxdist.operators.prediction import Flows, Injections, Result, Voltages, checked_network
from jaxdist.powerflow import inputs
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve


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
        return _tangent(_squared, self.net, self.point, *inputs.injections(self.net, p, q))

    def flows(self, p: Injections, q: Injections) -> Flows:
        """Predict the flows.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.

        Returns:
            The active and the reactive power into the from end of each branch, `(..., branches)`,
            per unit.
        """
        return _tangent(_flows, self.net, self.point, *inputs.injections(self.net, p, q))


def _squared(solution: Solution) -> Voltages:
    return solution.vm**2


def _flows(solution: Solution) -> Flows:
    return solution.p_from, solution.q_from


@eqx.filter_jit
def _tangent(
    quantity: Callable[[Solution], Result], net: Network, point: Measurement, p: Array, q: Array
) -> Result:
    def exact(p: Array, q: Array) -> Result:
        return quantity(solve(net, p, q))

    def one(p: Array, q: Array) -> Result:
        return jax.tree.map(
            jnp.add, *jax.jvp(exact, (point.p, point.q), (p - point.p, q - point.q))
        )

    p, q, batch = inputs.flatten(p, q, point.p.dtype)
    return jax.tree.map(lambda value: value.reshape(*batch, value.shape[-1]), jax.vmap(one)(p, q))
