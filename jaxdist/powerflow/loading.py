"""How near each branch is to its rating."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdist.network.network import Network
from jaxdist.powerflow.solution import Solution


@jax.jit
def loading(net: Network, solution: Solution) -> Float[Array, "*batch branches"]:
    """The share of each rating in use; 0 where there is none.

    A current limit holds at every end and winding. A limit on apparent power holds at the from end.
    """
    at_from, at_to = (
        jnp.hypot(solution.p_from, solution.q_from),
        jnp.hypot(solution.p_to, solution.q_to),
    )
    by_power = at_from / jnp.where(net.rating > 0, net.rating, jnp.inf)
    by_current = net.grid.current_loading(solution.vm, solution.va, at_from, at_to)
    return (
        by_power
        if by_current is None
        else jnp.where(net.grid.current_limited(), by_current, by_power)
    )
