"""Where voltage limits apply."""

import numpy as np
from jaxtyping import Bool

from jaxdist.errors import JaxdistError
from jaxdist.network.network import Network
from jaxdist.operators.data import NEUTRAL_VM
from jaxdist.powerflow.solve import solve_magnitudes


def limited_nodes(net: Network) -> Bool[np.ndarray, " nodes"]:
    """All nodes but those of the source, neutrals, and nodes that no source reaches."""
    if not net.is_multiphase:
        return net.labels.scored
    vm, _ = solve_magnitudes(net, 0.01 * net.p, 0.01 * net.q)
    return net.labels.scored & ~(np.asarray(vm) < NEUTRAL_VM)


def check_band(vmin: float, vmax: float) -> None:
    """Refuse limits that are in the wrong order or are not per unit."""
    if not 0 <= vmin < vmax <= 2:
        raise JaxdistError(
            f"The voltage limits are {vmin:g} and {vmax:g}; give them per unit, the lower first."
        )
