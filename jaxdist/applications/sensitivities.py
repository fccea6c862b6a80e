"""Derivatives of the exact voltages and losses, with labels."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdist import limits
from jaxdist.linear.operating_point import operating_point
from jaxdist.network.network import Network
from jaxdist.network.places import find_nodes
from jaxdist.powerflow.solve import solve

if TYPE_CHECKING:
    import pandas


class Sensitivities(NamedTuple):
    """Derivatives of the exact power flow with respect to the injections, with labels.

    All are per unit, with generation positive: a positive value means that more generation, or
    less load, raises the quantity.

    Attributes:
        vm_p: d|V|/dp, with a row per node and a column per port.
        vm_q: d|V|/dq, in the same layout.
        losses_p: The derivative of the total active losses with respect to each port's p.
        losses_q: The same with respect to each port's q.
    """

    vm_p: "pandas.DataFrame"
    vm_q: "pandas.DataFrame"
    losses_p: "pandas.Series"
    losses_q: "pandas.Series"


def sensitivities(
    net: Network,
    p: Float[ArrayLike, " ports"] | None = None,
    q: Float[ArrayLike, " ports"] | None = None,
    *,
    nodes: Iterable[object] | None = None,
) -> Sensitivities:
    """Differentiate the exact voltage magnitudes and losses at one operating point.

    Args:
        net: The network.
        p: Active injections `(ports,)`, per unit, generation positive. By default `net.p`.
        q: Reactive injections, likewise. By default `net.q`.
        nodes: The names of the nodes or buses whose voltages are wanted. Each node costs about
            one solve. By default all.

    Returns:
        The derivatives with respect to every port's p and q, per unit, as pandas tables.

    Raises:
        JaxdistError: The power flow has no solution at this point.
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
def _jacobian(
    net: Network, p: Float[Array, " ports"], q: Float[Array, " ports"], rows: Int[Array, " rows"]
) -> tuple[Float[Array, "rows+1 ports"], Float[Array, "rows+1 ports"]]:
    """The derivatives by p and by q of the magnitudes at `rows`, and last of the losses."""

    def outputs(p: Array, q: Array) -> Array:
        solution = solve(net, p, q)
        return jnp.append(solution.vm[rows], solution.losses)

    return (jax.jacrev if len(rows) < 2 * len(p) else jax.jacfwd)(outputs, (0, 1))(p, q)
