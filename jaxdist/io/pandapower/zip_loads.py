"""Voltage-dependent loads, as `runpp` treats them.

It averages the percentages of a bus's loads, whatever their sizes, and applies them to all that the
bus draws or feeds in, except through a `gen`. Fused buses all take those of one of them.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdist.errors import JaxdistError, UnsupportedError, listing
from jaxdist.io.pandapower.conversion import Case
from jaxdist.io.pandapower.set_points import SetPoints

if TYPE_CHECKING:
    from pandapower import pandapowerNet


class ZipShares(NamedTuple):
    """For p and for q."""

    impedance: Float[np.ndarray, "buses 2"]
    current: Float[np.ndarray, "buses 2"]


def read_zip_shares(
    net: "pandapowerNet", case: Case, fused: Int[np.ndarray, " buses"]
) -> ZipShares:
    loads = net.load[net.load.in_service]
    # Older versions of pandapower have one percentage for both p and q.
    parts = ("_p", "_q") if "const_z_p_percent" in loads else ("", "")
    shares = loads[[f"const_{kind}{part}_percent" for kind in "zi" for part in parts]] / 100
    totals = shares.to_numpy(float).reshape(-1, 2, 2).sum(axis=1)
    if len(wrong := loads.index[~(totals <= 1 + 1e-12).all(axis=1)]):
        raise JaxdistError(
            f"the const_z and const_i percentages of load {listing(wrong)} are missing, or add up "
            "to more than 100. Correct them."
        )
    means = shares.groupby(loads.bus).mean()
    mean_at = dict(zip(means.index, means.to_numpy(float), strict=True))
    by_group = np.zeros((fused.max() + 1, 4))
    for bus in set(net.load.bus):  # runpp's own order, in which the last bus wins
        if bus in mean_at:
            by_group[fused[case.row_of[bus]]] = mean_at[bus]
    return ZipShares(by_group[fused, :2], by_group[fused, 2:])


def generator_offsets(
    case: Case, shares: ZipShares, set_points: SetPoints
) -> Float[np.ndarray, " buses"]:
    """Conductances that undo the voltage dependence that a bus's shares give its `gen`.

    A constant is enough, since the generator holds the voltage.
    """
    from pandapower.pypower.idx_gen import GEN_BUS, PG

    if limited := [row for row in set_points.held_q if any(part[row].any() for part in shares)]:
        raise UnsupportedError(
            f"bus {listing(case.bus_names[limited])} has a voltage-dependent load and a gen with "
            "reactive limits, which is not supported. Set that load's const_z and const_i "
            "percentages to 0, or load with reactive_limits=False."
        )
    power = np.bincount(case.gen[:, GEN_BUS].astype(int), case.gen[:, PG], len(case.bus))
    offsets = np.zeros(len(case.bus))
    for row, vm in set_points.held_vm.items():
        growth = shares.impedance[row, 0] * (vm**2 - 1) + shares.current[row, 0] * (vm - 1)
        offsets[row] = power[row] / case.base_mva * growth / vm**2
    return offsets
