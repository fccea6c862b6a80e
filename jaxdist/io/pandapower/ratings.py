"""The limits behind pandapower's `loading_percent`."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdist.io.pandapower.branches import BranchTable
from jaxdist.io.pandapower.conversion import BRANCH_ENDS, SWITCHED_TABLES, PpcTables, Switching
from jaxdist.io.pandapower.options import Options

if TYPE_CHECKING:
    import pandas
    from pandapower import pandapowerNet

# The end of each of a three-winding transformer's branches that is not at its star point.
_OUTER_ENDS = {"hv": 0, "mv": 1, "lv": 1}


class Ratings(NamedTuple):
    """Per unit; 0 for none."""

    power: Float[np.ndarray, " branches"]
    current: Float[np.ndarray, "branches 2"]


def read_ratings(
    net: "pandapowerNet",
    case: PpcTables,
    branches: BranchTable,
    switching: Switching,
    options: Options,
) -> Ratings:
    """A switch at a branch's end lowers the limit there, if its own is lower."""
    from pandapower.pypower.idx_bus import BASE_KV

    mva, kiloamps = _own_limits(net, case, len(branches.names), options)
    base_kv = case.bus[np.c_[branches.start, branches.end], BASE_KV]
    switch_kiloamps = _switch_limits(net, case, switching, len(branches.names))
    power = _positive(mva / case.base_mva)
    current = _positive(3**0.5 * base_kv * np.fmin(kiloamps, switch_kiloamps) / case.base_mva)
    # A branch has one kind of limit, so the tighter one at 1 p.u. stays.
    current[power <= current.min(axis=1)] = np.inf
    return Ratings(np.nan_to_num(power, posinf=0), np.nan_to_num(current, posinf=0))


def _positive(limits: np.ndarray) -> np.ndarray:
    return np.where(limits > 0, limits, np.inf)


def _product(frame: "pandas.DataFrame", *columns: str) -> np.ndarray:
    return frame[list(columns)].to_numpy(float).prod(axis=1)


def _own_limits(
    net: "pandapowerNet", case: PpcTables, count: int, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """MVA by branch, and kA by branch and end. NaN stands for none."""
    mva, kiloamps = np.full(count, np.nan), np.full((count, 2), np.nan)

    def rows(table: str) -> np.ndarray:
        return np.arange(count)[case.branch_rows.get(table, slice(0))]

    def rate_winding(at: np.ndarray, end: int, rated_mva: np.ndarray, kv: "pandas.Series") -> None:
        if options.rated_by_power:
            mva[at] = rated_mva
        else:
            kiloamps[at, end] = rated_mva / (3**0.5 * kv.to_numpy(float))

    kiloamps[rows("line")] = _positive(_product(net.line, "max_i_ka", "df", "parallel"))[:, None]
    mva[rows("impedance")] = _product(net.impedance, "sn_mva")
    for end, kv in enumerate((net.trafo.vn_hv_kv, net.trafo.vn_lv_kv)):
        rate_winding(rows("trafo"), end, _product(net.trafo, "sn_mva", "df", "parallel"), kv)
    for at, (side, end) in zip(np.split(rows("trafo3w"), 3), _OUTER_ENDS.items(), strict=True):
        rate_winding(at, end, _product(net.trafo3w, f"sn_{side}_mva"), net.trafo3w[f"vn_{side}_kv"])
    return mva, kiloamps


def _switch_limits(
    net: "pandapowerNet", case: PpcTables, switching: Switching, count: int
) -> Float[np.ndarray, "branches 2"]:
    """The lowest `in_ka` at each end; NaN for none."""
    kiloamps = np.full((count, 2), np.nan)
    if "in_ka" not in switching.switches:
        return kiloamps
    kiloamps[len(case.branch) :] = switching.ideal_switches[["in_ka"]].to_numpy(float)
    if "switch" in case.branch_rows:
        converted = net.switch[net._impedance_bb_switches]
        kiloamps[case.branch_rows["switch"]] = converted[["in_ka"]].to_numpy(float)
    for switch in switching.switches[switching.switches.in_ka > 0].itertuples():
        table = SWITCHED_TABLES.get(switch.et)
        if table is None or switch.element not in net[table].index:
            continue
        frame = net[table]
        first = case.branch_rows[table].start + frame.index.get_loc(switch.element)
        if table == "trafo3w":
            places = {
                f"{side}_bus": (first + winding * len(frame), end)
                for winding, (side, end) in enumerate(_OUTER_ENDS.items())
            }
        else:
            places = {column: (first, end) for end, column in enumerate(BRANCH_ENDS[table])}
        for column, place in places.items():
            if frame.at[switch.element, column] == switch.bus:
                kiloamps[place] = np.fmin(kiloamps[place], switch.in_ka)
    return np.where(kiloamps > 0, kiloamps, np.nan)
