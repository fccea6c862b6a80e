"""Taylor polynomials of the exact power flow, from the solver's own derivatives."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdist.network.network import Network
from jaxdist.operators.point import Measurement
from jaxdist.operators.prediction import Flows, Injections, Result, Voltages
from jaxdist.powerflow import inputs
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve

Order = Literal[1, 2]


def expanded_voltages(
    net: Network, point: Measurement, p: Injections, q: Injections, order: Order
) -> Voltages:
    return _expand(_squared_voltages, order, net, point, *inputs.injections(net, p, q))


def expanded_flows(
    net: Network, point: Measurement, p: Injections, q: Injections, order: Order
) -> Flows:
    return _expand(_flows, order, net, point, *inputs.injections(net, p, q))


def _squared_voltages(solution: Solution) -> Voltages:
    return solution.vm**2


def _flows(solution: Solution) -> Flows:
    return solution.p_from, solution.q_from


@eqx.filter_jit
def _expand(
    quantity: Callable[[Solution], Result],
    order: Order,
    net: Network,
    point: Measurement,
    p: Array,
    q: Array,
) -> Result:
    def exact(p: Array, q: Array) -> Result:
        return quantity(solve(net, p, q))

    def one(p: Array, q: Array) -> Result:
        at, step = (point.p, point.q), (p - point.p, q - point.q)
        if order == 1:
            return jax.tree.map(jnp.add, *jax.jvp(exact, at, step))
        (value, slope), (_, curvature) = jax.jvp(lambda *at: jax.jvp(exact, at, step), at, step)
        return jax.tree.map(lambda a, b, c: a + b + c / 2, value, slope, curvature)

    p, q, batch = inputs.flatten(p, q, point.p.dtype)
    return jax.tree.map(lambda value: value.reshape(*batch, value.shape[-1]), jax.vmap(one)(p, q))
