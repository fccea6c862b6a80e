"""Where voltage limits apply."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdist.errors import JaxdistError
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.network import Network
from jaxdist.operators.data import NEUTRAL_VM
from jaxdist.powerflow.phasors import magnitude
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve_magnitudes


def limited_nodes(net: Network) -> Bool[np.ndarray, " nodes"]:
    """All nodes but those of the source, neutrals, and nodes that no source reaches."""
    if not net.is_multiphase:
        return net.labels.scored & ~net.grid.dead_nodes(net.labels)
    vm, _ = solve_magnitudes(net, 0.01 * net.p, 0.01 * net.q)
    return net.labels.scored & ~(np.asarray(vm) < NEUTRAL_VM)


@jax.jit
def judged_voltages(net: Network, solution: Solution) -> Float[Array, "*batch nodes"]:
    """What limits apply to: `vm`, but to the next phase where a section has no ground."""
    if not isinstance(net.grid, MultiphaseGrid):
        return solution.vm
    voltage, reference = solution.vm * jnp.exp(1j * solution.va), net.grid.reference
    across = magnitude(voltage - voltage.at[..., reference].get(mode="clip")) / 3**0.5
    return jnp.where(reference < len(net.nodes), across, solution.vm)


def judged_names(net: Network) -> list[str]:
    """The place of each of `judged_voltages`, such as "671.1", or "724.1-2" between phases."""
    if not isinstance(net.grid, MultiphaseGrid):
        return list(net.nodes)
    others = [*(f"-{node.rpartition('.')[2]}" for node in net.nodes), ""]
    pairs = zip(net.nodes, np.asarray(net.grid.reference), strict=True)
    return [node + others[reference] for node, reference in pairs]


def check_band(vmin: float, vmax: float) -> None:
    """Refuse limits that are in the wrong order or are not per unit."""
    if not 0 <= vmin < vmax <= 2:
        raise JaxdistError(
            f"The voltage limits are {vmin:g} and {vmax:g}; give them per unit, the lower first."
        )
