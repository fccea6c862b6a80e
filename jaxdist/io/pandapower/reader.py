"""Balanced pandapower networks, through pandapower's own conversion to per unit."""

import copy
import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxdist.errors import JaxdistError, UnsupportedError, import_extra, listing
from jaxdist.io.pandapower.branches import dangling_admittance, not_switchable, read_branches
from jaxdist.io.pandapower.controllers import read_schedules, with_tap_changers
from jaxdist.io.pandapower.conversion import PpcTables, Switching, convert, take_over_switches
from jaxdist.io.pandapower.devices import (
    ZipShares,
    clip_set_points,
    generator_offsets,
    read_devices,
    read_set_points,
    read_zip_shares,
    source_rows,
)
from jaxdist.io.pandapower.options import Options, apply_options
from jaxdist.io.pandapower.ratings import read_ratings
from jaxdist.linalg.tree import reached
from jaxdist.network.arrays import from_arrays
from jaxdist.network.network import Network

if TYPE_CHECKING:
    from pandapower import pandapowerNet

PURPOSE = "Reading a pandapower network"
_UNSUPPORTED = (
    "dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc",
    "line_dc", "load_dc", "source_dc",
)  # fmt: skip
_AT_BUSES = (
    "line", "trafo", "trafo3w", "impedance", "switch", "ext_grid", "gen", "sgen", "load", "storage",
    "motor", "shunt", "ward", "xward", "asymmetric_load", "asymmetric_sgen",
)  # fmt: skip


def from_pandapower(
    original: "pandapowerNet",
    name: str = "",
    reactive_limits: bool | None = None,
    keep_unsupplied: bool = False,
) -> Network:
    """The balanced network of a pandapower net, which is left unchanged."""
    import_extra("pandapower", PURPOSE)
    net = copy.deepcopy(original)
    try:
        _refuse_unsupported(net)
        _check_buses(net)
        options = apply_options(net, reactive_limits)
        switching = take_over_switches(net, options)
        case = convert(net)
        clip_set_points(net, options)
    except JaxdistError:
        raise
    except Exception as error:  # pandapower raises many kinds for an inconsistent net
        raise JaxdistError(
            f"pandapower cannot convert the network ({error!r}). "
            "Correct it so that pandapower.runpp accepts it."
        ) from error
    with np.errstate(all="ignore"):  # from_arrays names what is not finite
        name = name or str(net.name or "pandapower")
        return _network(net, case, switching, options, name, keep_unsupplied)


def _refuse_unsupported(net: "pandapowerNet") -> None:
    found = [
        f"{table} {index}"
        for table in _UNSUPPORTED
        if table in net and len(net[table])
        for index in net[table].index[net[table].in_service.astype(bool)]
    ]
    if found:
        raise UnsupportedError(
            f"{listing(found)} affects the power flow and is not supported. Take it out of "
            "service, and put loads or sgens with its power in its place."
        )
    if not (net.ext_grid.in_service.any() or (net.gen.in_service & net.gen.slack).any()):
        raise JaxdistError(
            "there is no source: no ext_grid or slack generator is in service. Add one."
        )


def _check_buses(net: "pandapowerNet") -> None:
    """The conversion would put an element at another bus if its own is missing."""
    for table in _AT_BUSES:
        columns = [net[table].get(f"{end}bus") for end in ("", "from_", "to_", "hv_", "mv_", "lv_")]
        if table == "switch":
            columns.append(net.switch.element[net.switch.et == "b"])
        for buses in columns:
            if buses is not None and len(wrong := buses[~buses.isin(net.bus.index)]):
                raise JaxdistError(
                    f"{table} {listing(wrong.index)} is at bus {listing(wrong)}, which does not "
                    "exist. Correct or remove it."
                )


def _network(
    net: "pandapowerNet",
    case: PpcTables,
    switching: Switching,
    options: Options,
    name: str,
    keep_unsupplied: bool,
) -> Network:
    """The part of the converted net that a source supplies, or that switching could supply."""
    from pandapower.pypower.idx_bus import BASE_KV, BS, GS, VA

    size, user_rows, names = len(case.bus), case.row_of[net.bus.index], case.bus_names
    in_service, fused = np.ones(size, bool), size + np.arange(size)
    in_service[user_rows], fused[user_rows] = switching.bus_in_service, switching.fused
    branches = read_branches(net, case, switching)
    start, end = branches.start, branches.end
    usable = in_service[start] & in_service[end]
    closed = branches.closed & usable
    sources = source_rows(case, in_service)
    if not sources:
        raise JaxdistError("there is no source at a bus that is in service. Put one in service.")
    supplied, reachable = (
        reached(size, start[way], end[way], np.array(sources, int)) for way in (closed, usable)
    )
    present = reachable if keep_unsupplied else supplied
    kept = present[start] & present[end] & (start != end)
    has_outage = bool((present & ~supplied).any())

    set_points = read_set_points(case, present, fused, options.reactive_limits)
    ratings = read_ratings(net, case, branches, switching, options)
    shares = ZipShares(*np.zeros((2, size, 2)))
    if options.zip_loads:
        shares = read_zip_shares(net, case, fused)
    offsets = generator_offsets(case, shares, set_points)
    dangling = dangling_admittance(branches, ~kept, size)
    shunt = (case.bus[:, GS] + 1j * case.bus[:, BS]) / case.base_mva + dangling + offsets
    dangling[case.star_points] = shunt[case.star_points]  # their transformers' iron losses

    # The user's buses come first, then those that the conversion added.
    order = np.r_[user_rows, np.setdiff1d(np.arange(size), user_rows)]
    order, left_out = order[present[order]], user_rows[~present[user_rows]]
    network = from_arrays(
        names[start[kept]],
        names[end[kept]],
        r=branches.r[kept],
        x=branches.x[kept],
        buses=names[order],
        source=names[sources],
        source_vm=[set_points.source_vm[row] for row in sources],
        source_va=np.radians(case.bus[sources, VA]),
        base_mva=case.base_mva,
        base_kv=case.bus[order, BASE_KV],
        shunt=shunt[order],
        dangling=dangling[order],
        charging=branches.charging[kept],
        tap=branches.tap[kept],
        shift=branches.shift[kept],
        closed=closed[kept] | has_outage,  # it takes no islands, so they are opened below
        live_end=branches.live_end[kept],
        rating=ratings.power[kept],
        current_limit=ratings.current[kept],
        held_vm={str(names[row]): vm for row, vm in set_points.held_vm.items()},
        held_q={str(names[row]): limits for row, limits in set_points.held_q.items()},
        devices=read_devices(net, set(names[order]), set(names[sources])),
        constant_impedance=shares.impedance[order],
        constant_current=shares.current[order],
        branches=branches.names[kept],
        name=name,
        notes=_notes(net, switching, options, names[left_out], names[offsets != 0]),
    )
    if has_outage:
        network = network.switch(open=branches.names[kept & ~closed], deenergize=True)
    km = {f"line {index}": length for index, length in net.line.length_km.items()}
    labels = dataclasses.replace(
        network.labels,
        branch_km=np.array([km.get(name, 0.0) for name in network.branches]) if km else None,
        not_switchable=not_switchable(net, switching, branches, kept, reachable),
        schedules=read_schedules(net, network),
    )
    return with_tap_changers(dataclasses.replace(network, labels=labels), net, case, branches.names)


def _notes(
    net: "pandapowerNet",
    switching: Switching,
    options: Options,
    left_out: np.ndarray,
    with_offsets: np.ndarray,
) -> list[str]:
    notes = []
    if len(left_out):
        notes.append(f"Bus {listing(left_out)} is out of service or unsupplied, and is left out.")
    if len(net.get("controller", ())):
        notes.append("Controllers do not act unless you ask, as in runpp without run_control.")
    if switching.rebased:
        notes.append(
            f"Bus {listing(switching.rebased)} takes the rated voltage of the bus that a closed "
            "switch joins it to, as in runpp."
        )
    if len(with_offsets):
        notes.append(
            f"Bus {listing(with_offsets)} has a gen and a voltage-dependent load. A change of its "
            "p counts as a change of that load."
        )
    if options.ignored:
        notes.append(f"The option {listing(options.ignored)} has no effect, as in runpp.")
    return notes
