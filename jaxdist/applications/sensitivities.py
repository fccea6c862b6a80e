"""Derivatives of the exact voltages and losses, with labels."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdist import limits
from jaxdist.network.network import Network
from jaxdist.network.places import find_nodes
from jaxdist.operators.point import operating_point
from jaxdist.powerflow.solve import solve

if TYPE_CHECKING:
    import pandas


class Sensitivities(NamedTuple):
    """Per unit, for injections. Tables have a row per node and a column per port."""

    vm_p: "pandas.DataFrame"
    vm_q: "pandas.DataFrame"
    losses_p: "pandas.Series"
    losses_q: "pandas.Series"


def sensitivities(
    net: Network, p: Any = None, q: Any = None, *, nodes: Iterable[object] | None = None
) -> Sensitivities:
    """d|V|/dp, d|V|/dq and the same of the losses, by default at the feeder's own load.

    `nodes` names the nodes or buses wanted; each costs about one solve. By default all.
    """
    import pandas

    rows = np.arange(len(net.nodes)) if nodes is None else sum(find_nodes(net, nodes), [])
    widest = max(len(net.nodes), len(net.ports))
    shape = (3, min(len(rows), 2 * len(net.ports)), widest)
    limits.check_dense("The sensitivities", shape, "Pass a few `nodes`.")
    point = operating_point(net, net.p if p is None else p, net.q if q is None else q)
    slopes = _jacobian(net, point.p, point.q, np.asarray(rows, np.int32))
    ports = pandas.Index(net.ports, name="port")
    index = pandas.Index([net.nodes[row] for row in rows], name="node")
    by_p, by_q = map(np.asarray, slopes)
    return Sensitivities(
        pandas.DataFrame(by_p[:-1], index, ports),
        pandas.DataFrame(by_q[:-1], index, ports),
        pandas.Series(by_p[-1], ports),
        pandas.Series(by_q[-1], ports),
    )


@jax.jit
def _jacobian(net: Network, p: Array, q: Array, rows: Array) -> tuple[Array, Array]:
    def outputs(p: Array, q: Array) -> Array:
        solution = solve(net, p, q)
        return jnp.append(solution.vm[rows], solution.losses)

    return (jax.jacrev if len(rows) < 2 * len(p) else jax.jacfwd)(outputs, (0, 1))(p, q)
