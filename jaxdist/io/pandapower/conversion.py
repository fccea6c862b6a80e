"""pandapower's own conversion of a net to per unit, and what is switched on in it.

pandapower's conversion fuses and adds buses for switches. The reader takes them out first, so that
every bus keeps its name and every line can be switched later.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxdist.io.pandapower.options import Options
from jaxdist.linalg.tree import components

if TYPE_CHECKING:
    import pandas
    from pandapower import pandapowerNet

BRANCH_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}
SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}


class PpcTables(NamedTuple):
    """MATPOWER's tables, with some more columns."""

    bus: Float[np.ndarray, "buses bus_columns"]
    gen: Float[np.ndarray, "generators gen_columns"]
    branch: Float[np.ndarray, "branches branch_columns"]
    base_mva: float
    row_of: Int[np.ndarray, " indices"]  # the row of `bus` for each index of `net.bus`
    bus_names: Shaped[np.ndarray, " buses"]
    branch_rows: dict[str, slice]  # the rows of `branch` that each of the net's tables became
    star_points: Int[np.ndarray, " trafo3w"]  # rows of `bus`


def convert(net: "pandapowerNet") -> PpcTables:
    """Run the conversion that `runpp` starts with, on a net whose options are set."""
    from pandapower.pd2ppc import _pd2ppc

    ppc, _ = _pd2ppc(net)
    bus, gen, branch = (ppc[table].real for table in ("bus", "gen", "branch"))
    lookups = net._pd2ppc_lookups
    row_of = lookups["bus"]
    names = [f"internal {row}" for row in range(len(bus))]
    for index in net.bus.index:
        names[row_of[index]] = str(index)
    branch_rows = {table: slice(*rows) for table, rows in lookups["branch"].items()}
    star_points = row_of[lookups["aux"].get("trafo3w", [])]
    return PpcTables(
        bus, gen, branch, ppc["baseMVA"], row_of, np.array(names), branch_rows, star_points
    )


class Switching(NamedTuple):
    """The keys of `closed` and `live_ends` are branch names, such as "line 3"."""

    switches: "pandas.DataFrame"  # all of the user's
    ideal_switches: "pandas.DataFrame"  # those that join buses with no impedance
    closed: dict[str, bool]
    live_ends: dict[str, list[bool]]  # whether an open branch stays connected at (from, to)
    bus_in_service: "pandas.Series"
    fused: "pandas.Series"  # by bus: a number that buses share if closed ideal switches join them
    rebased: list[int]  # the buses that took the rated voltage of a bus that they are fused with


def take_over_switches(net: "pandapowerNet", options: Options) -> Switching:
    """Note the net's switching, and change the net so that the conversion sees none."""
    switch, buses_on = net.switch, net.bus.in_service.astype(bool)
    ideal = (switch.et == "b") & ~(switch.z_ohm > 0)
    fused = _fused_buses(net, switch[ideal])
    rebased = _share_rated_voltages(net, fused, options)
    live_ends, closed = {}, {}
    for kind in ("l", "t"):
        table = SWITCHED_TABLES[kind]
        opened = switch[(switch.et == kind) & ~switch.closed.astype(bool)]
        cuts = set(zip(opened.element, opened.bus, strict=True))
        frame = net[table]
        ends = map(frame.get, BRANCH_ENDS[table])
        for index, on, *buses in zip(frame.index, frame.in_service, *ends, strict=True):
            uncut = [bus for bus in buses if (index, bus) not in cuts]
            dropped = (options.drop_open_branches and len(uncut) < 2) or (
                table == "trafo" and not all(buses_on[bus] for bus in uncut)
            )
            live = [bool(on and not dropped and bus in uncut and buses_on[bus]) for bus in buses]
            closed[f"{table} {index}"] = all(live)
            live_ends[f"{table} {index}"] = [end and not all(live) for end in live]
        frame["in_service"] = True
    resistive = (switch.et == "b") & ~ideal
    closed |= {f"switch {index}": bool(on) for index, on in switch.closed[resistive].items()}
    converted = switch.assign(closed=switch.closed.astype(bool) | resistive)
    net.switch = converted[~ideal & ~switch.et.isin(["l", "t"])]
    net.bus["in_service"] = True
    return Switching(switch, switch[ideal], closed, live_ends, buses_on, fused, rebased)


def _fused_buses(net: "pandapowerNet", ideal: "pandas.DataFrame") -> "pandas.Series":
    import pandas

    ends = np.array([net.bus.index.get_indexer(ideal[end]) for end in ("bus", "element")])
    joining = ideal.closed.to_numpy(bool) & net.bus.in_service.to_numpy(bool)[ends].all(axis=0)
    return pandas.Series(components(len(net.bus), *ends[:, joining]), net.bus.index)


def _share_rated_voltages(
    net: "pandapowerNet", fused: "pandas.Series", options: Options
) -> list[int]:
    """runpp gives fused buses the rated voltage of one of them, which it chooses."""
    from pandapower.auxiliary import _select_is_elements_numba
    from pandapower.build_bus import create_bus_lookup

    own_kv, buses = net.bus.vn_kv.copy(), net.bus.index.to_numpy()
    if own_kv.groupby(fused).nunique().max() <= 1:
        return []
    net._is_elements = _select_is_elements_numba(net)
    row_of, _ = create_bus_lookup(net, buses, net._is_elements["bus_is_idx"], options.numba)
    net.shunt["vn_kv"] = net.shunt.vn_kv.fillna(net.shunt.bus.map(own_kv))
    net.bus["vn_kv"] = own_kv.to_numpy()[row_of[buses]]
    return buses[net.bus.vn_kv != own_kv].tolist()
