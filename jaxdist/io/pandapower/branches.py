"""The branches of a converted pandapower net."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int, Shaped

from jaxdist.errors import UnsupportedError, listing
from jaxdist.io.pandapower.conversion import SWITCHED_TABLES, PpcTables, Switching

if TYPE_CHECKING:
    from pandapower import pandapowerNet


class BranchTable(NamedTuple):
    """Per unit and radians, as `from_arrays` takes them. `start` and `end` are rows of buses."""

    names: Shaped[np.ndarray, " branches"]
    start: Int[np.ndarray, " branches"]
    end: Int[np.ndarray, " branches"]
    closed: Bool[np.ndarray, " branches"]
    live_end: Bool[np.ndarray, "branches 2"]
    r: Float[np.ndarray, " branches"]
    x: Float[np.ndarray, " branches"]
    charging: Complex[np.ndarray, "branches 2"]
    tap: Float[np.ndarray, " branches"]
    shift: Float[np.ndarray, " branches"]
    asymmetric: Bool[np.ndarray, " branches"]  # its impedance differs by direction


def read_branches(net: "pandapowerNet", case: PpcTables, switching: Switching) -> BranchTable:
    """The rows of `case.branch`, and then the ideal switches."""
    parts = _converted_branches(net, case, switching), _switch_branches(case, switching)
    return BranchTable(*map(np.concatenate, zip(*parts, strict=True)))


def dangling_admittance(
    branches: BranchTable, left_out: Bool[np.ndarray, " branches"], buses: int
) -> Complex[np.ndarray, " buses"]:
    """What branches that are left out still draw at the one bus that they hang on."""
    total = np.zeros(buses, complex)
    impedance = branches.r + 1j * branches.x
    for row, at_to_end in np.argwhere(branches.live_end & left_out[:, None]):
        near, far = branches.charging[row, [at_to_end, 1 - at_to_end]]
        admittance = near + far / (1 + impedance[row] * far)
        bus = (branches.end if at_to_end else branches.start)[row]
        total[bus] += admittance / (1 if at_to_end else branches.tap[row] ** 2)
    for row in np.flatnonzero(branches.closed & (branches.start == branches.end)):
        inverse_ratio = np.exp(-1j * branches.shift[row]) / branches.tap[row]
        circulating = abs(inverse_ratio - 1) ** 2 / impedance[row] if inverse_ratio != 1 else 0
        charging = branches.charging[row] @ [abs(inverse_ratio) ** 2, 1]
        total[branches.start[row]] += circulating + charging
    return total


def not_switchable(
    net: "pandapowerNet",
    switching: Switching,
    branches: BranchTable,
    kept: Bool[np.ndarray, " branches"],
    reachable: Bool[np.ndarray, " buses"],
) -> dict[str, str]:
    """Why some branches and switches cannot be closed. Switching can supply `reachable`."""
    reload = "in pandapower, and load the net again"
    restorable = reachable[branches.start] & reachable[branches.end]
    left_out = ~kept & (branches.start != branches.end)
    causes = {
        "is left out, with an unsupplied bus at its end. To restore that section, load the net "
        "with keep_unsupplied=True": left_out & restorable,
        "is left out, with a bus that is out of service or that no branch can supply. "
        f"Change that {reload}": left_out & ~restorable,
        "differs by direction, which is not supported": branches.asymmetric,
    }
    reasons = {str(name): text for text, rows in causes.items() for name in branches.names[rows]}
    kv, ideal = net.bus.vn_kv, switching.ideal_switches
    unlike = kv[ideal.bus].to_numpy() != kv[ideal.element].to_numpy()
    for index in ideal.index[unlike]:
        reasons[f"switch {index}"] = f"joins buses of unlike rated voltages. Close it {reload}"
    switches = switching.switches
    for index, kind, element in zip(switches.index, switches.et, switches.element, strict=True):
        if kind in SWITCHED_TABLES:
            branch = f"{SWITCHED_TABLES[kind]} {element}"
            advice = f"Set it {reload}" if kind == "t3" else "Name that in its place"
            if branch in reasons:
                advice = f"That {reasons[branch]}"
            reasons[f"switch {index}"] = f"is at an end of {branch}. {advice}"
    return reasons


def _branch_names(net: "pandapowerNet", case: PpcTables) -> list[str]:
    """The table and index of each branch, unless its element became several branches."""
    names = [f"branch {row}" for row in range(len(case.branch))]
    for table, rows in case.branch_rows.items():
        frame = net.switch[net.switch.et == "b"] if table == "switch" else net[table]
        if len(frame) == rows.stop - rows.start:
            names[rows] = [f"{table} {index}" for index in frame.index]
    return names


def _converted_branches(net: "pandapowerNet", case: PpcTables, switching: Switching) -> BranchTable:
    """The branches that pandapower converted, switched as in the user's net."""
    from pandapower.pypower import idx_brch as column

    branch, names = case.branch, np.array(_branch_names(net, case), str)
    statuses = zip(names, branch[:, column.BR_STATUS], strict=True)
    closed = np.array([switching.closed.get(name, status > 0) for name, status in statuses], bool)
    asymmetric = (branch[:, column.BR_R_ASYM] != 0) | (branch[:, column.BR_X_ASYM] != 0)
    if (closed & asymmetric).any():
        raise UnsupportedError(
            f"{listing(names[closed & asymmetric])} differs by direction, which is not supported. "
            "Give it the same impedance both ways, or take it out of service."
        )
    y_from = branch[:, column.BR_G] + 1j * branch[:, column.BR_B]
    y_to = y_from + branch[:, column.BR_G_ASYM] + 1j * branch[:, column.BR_B_ASYM]
    live_ends = [switching.live_ends.get(name, [False, False]) for name in names]
    return BranchTable(
        names,
        start=branch[:, column.F_BUS].astype(int),
        end=branch[:, column.T_BUS].astype(int),
        closed=closed,
        live_end=np.array(live_ends, bool).reshape(-1, 2),
        r=branch[:, column.BR_R],
        x=branch[:, column.BR_X],
        charging=np.c_[y_from, y_to] / 2,
        tap=np.where(branch[:, column.TAP] == 0, 1, branch[:, column.TAP]),
        shift=np.radians(branch[:, column.SHIFT]),
        asymmetric=asymmetric,
    )


def _switch_branches(case: PpcTables, switching: Switching) -> BranchTable:
    """The ideal switches, as branches with no impedance."""
    switches, count = switching.ideal_switches, len(switching.ideal_switches)
    return BranchTable(
        np.array([f"switch {index}" for index in switches.index], str),
        start=case.row_of[switches.bus.to_numpy(int)],
        end=case.row_of[switches.element.to_numpy(int)],
        closed=switches.closed.to_numpy(bool),
        live_end=np.zeros((count, 2), bool),
        r=np.zeros(count),
        x=np.zeros(count),
        charging=np.zeros((count, 2), complex),
        tap=np.ones(count),
        shift=np.zeros(count),
        asymmetric=np.zeros(count, bool),
    )
