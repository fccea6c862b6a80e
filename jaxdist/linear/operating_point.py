"""Operating points, and Taylor polynomials of the exact power flow around them."""

import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import is_concrete, per_scenario
from jaxdist.errors import JaxdistError
from jaxdist.linear.parameters import Fixed
from jaxdist.linear.prediction import Flows, Injections, Result, Voltages
from jaxdist.network.network import Network
from jaxdist.powerflow import inputs
from jaxdist.powerflow.prepared import Factored
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve_in_batch

Order = Literal[1, 2]


class Measurement(Fixed):
    """The injection at every port and the voltage at every node, at one moment.

    Attributes:
        p, q: Injections `(ports,)`, per unit and generation positive.
        vm, va: Voltage magnitudes per unit, and angles in radians, `(nodes,)`.
    """

    p: Float[Array, " ports"]
    q: Float[Array, " ports"]
    vm: Float[Array, " nodes"]
    va: Float[Array, " nodes"]

    @property
    def voltage(self) -> Complex[Array, " nodes"]:
        """The complex voltages `(nodes,)`, per unit."""
        return self.vm * xp.exp(1j * self.va)


def operating_point(net: Network, p: Injections | None, q: Injections | None) -> Measurement:
    """The exact power flow at these injections; None is zero."""
    p, q = (np.zeros(len(net.ports), net.p.dtype) if x is None else x for x in (p, q))
    p, q = inputs.injections(net, p, q)
    if p.ndim != 1 or q.ndim != 1:
        raise JaxdistError("An operating point is one scenario. Use jax.vmap for several.")
    solution = solve_in_batch(net, p, q)
    if is_concrete(solution) and not np.asarray(solution.converged):
        raise JaxdistError(
            f"The power flow has no solution at the operating point. {inputs.why_failed(net, p, q)}"
        )
    return Measurement(p.astype(net.p.dtype), q.astype(net.p.dtype), solution.vm, solution.va)


def expanded_voltages(
    net: Network, point: Measurement, p: Injections, q: Injections, order: Order
) -> Voltages:
    return _expand(_squared_voltages, order, net, point, p, q)


def expanded_flows(
    net: Network, point: Measurement, p: Injections, q: Injections, order: Order
) -> Flows:
    return _expand(_flows, order, net, point, p, q)


def _squared_voltages(solution: Solution) -> Voltages:
    return solution.vm**2


def _flows(solution: Solution) -> Flows:
    return solution.p_from, solution.q_from


def _expand(
    quantity: Callable[[Solution], Result],
    order: Order,
    net: Network,
    point: Measurement,
    p: Injections,
    q: Injections,
) -> Result:
    # The multiphase solver's default tolerance would outweigh the polynomial's own error.
    tight = net.is_multiphase and net.p.dtype == jnp.float64
    flow = Factored.of(net, tolerance=1e-12 if tight else None)
    shared, batch = (quantity, order, flow, point), inputs.injections(net, p, q)
    return per_scenario(_polynomial, shared, batch, net.p.dtype, len(net.nodes), cost=math.inf)


def _polynomial(
    shared: tuple[Callable[[Solution], Result], Order, Callable[..., Solution], Measurement],
    rows: tuple[Array, ...],
) -> Result:
    quantity, order, solve, point = shared

    def exact(p: Array, q: Array) -> Result:
        return quantity(solve(p, q))

    def one(p: Array, q: Array) -> Result:
        at, step = (point.p, point.q), (p - point.p, q - point.q)
        if order == 1:
            return jax.tree.map(jnp.add, *jax.jvp(exact, at, step))
        (value, slope), (_, curvature) = jax.jvp(lambda *at: jax.jvp(exact, at, step), at, step)
        return jax.tree.map(lambda a, b, c: a + b + c / 2, value, slope, curvature)

    return jax.vmap(one)(*rows)
