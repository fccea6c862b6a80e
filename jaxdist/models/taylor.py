"""The first-order Taylor model, from the exact solver's derivative."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdist.models.model import AffineModel
from jaxdist.network.network import Network
from jaxdist.operators.point import Measurement, operating_point
from jaxdist.operators.prediction import Flows, Injections, Voltages, checked_network
from jaxdist.powerflow import inputs
from jaxdist.powerflow.solve import solve


class FirstOrderTaylor(AffineModel):
    """The tangent of the squared voltages at an operating point, for any network.

    `p` and `q` give the point, zero by default. No Jacobian is stored: each prediction is one
    linear solve.
    """

    point: Measurement

    def __init__(
        self, net: Network, p: Injections | None = None, q: Injections | None = None
    ) -> None:
        self.net = net
        self.point = operating_point(checked_network(net, self), p, q)

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        return _tangent(self.net, self.point, *inputs.injections(self.net, p, q), flows=False)

    def flows(self, p: Injections, q: Injections) -> Flows:
        """Active and reactive power into the from end of `net.branches`, per unit."""
        return _tangent(self.net, self.point, *inputs.injections(self.net, p, q), flows=True)


@eqx.filter_jit
def _tangent(net: Network, point: Measurement, p: Array, q: Array, *, flows: bool) -> Any:
    def exact(p: Array, q: Array) -> Any:
        solution = solve(net, p, q)
        return (solution.p_from, solution.q_from) if flows else solution.vm**2

    def one(p: Array, q: Array) -> Any:
        return jax.tree.map(
            jnp.add, *jax.jvp(exact, (point.p, point.q), (p - point.p, q - point.q))
        )

    p, q, batch = inputs.flatten(p, q, point.p.dtype)
    return jax.tree.map(lambda value: value.reshape(*batch, value.shape[-1]), jax.vmap(one)(p, q))
