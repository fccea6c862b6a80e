"""Taylor polynomials of the exact power flow, from the solver's own derivatives."""

import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdist.kernels.programs import per_scenario
from jaxdist.network.network import Network
from jaxdist.operators.point import Measurement
from jaxdist.operators.prediction import Flows, Injections, Result, Voltages
from jaxdist.powerflow import inputs
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import prepare_solver

Order = Literal[1, 2]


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
    shared, batch = (quantity, order, prepare_solver(net), point), inputs.injections(net, p, q)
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
