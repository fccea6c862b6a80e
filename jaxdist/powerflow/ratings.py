"""The share of a current limit that each end of a branch uses."""

import numpy as np
from jaxtyping import Array

from jaxdist.batching.arrays import xp
from jaxdist.network.multiphase_data import MultiphaseData
from jaxdist.network.network import Network
from jaxdist.powerflow.phasors import safe_sqrt
from jaxdist.powerflow.voltage_limits import NEUTRAL_VM


def loading_at_both_ends(
    net: Network,
    rows: np.ndarray,
    vm: Array,
    loading: Array,
    current: Array,
    p_to: Array,
    q_to: Array,
) -> tuple[Array, Array]:
    """A delta and a wye winding carry different currents. The larger one alone would have a kink.

    Where the far end's current does not follow from its power, the first holds `loading`.
    """
    data = net.grid.data
    if not isinstance(data, MultiphaseData) or data.pin_limit is None:
        return loading[rows], 0 * loading[rows]

    def of_pins(values: Array, far: bool) -> Array:
        own = xp.where((data.pin_terminal > 0) == far, values, 0)
        return xp.zeros(len(loading), own.dtype).at[data.pin_branch].add(own, mode="drop")[rows]

    per_amp = 1 / xp.where(data.pin_limit > 0, data.pin_limit, xp.inf)
    far_vm = of_pins(vm.at[data.pin_node].get(mode="fill", fill_value=0), True)
    known = (of_pins(xp.ones_like(per_amp), True) == 1) & (far_vm > NEUTRAL_VM)
    far_current = safe_sqrt(p_to[rows] ** 2 + q_to[rows] ** 2) / xp.where(known, far_vm, 1)
    near = xp.where(known, current[rows] * of_pins(per_amp, False), loading[rows])
    return near, xp.where(known, far_current * of_pins(per_amp, True), 0)
