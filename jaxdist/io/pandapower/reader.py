"""Balanced pandapower networks, through pandapower's own conversion to per unit."""

import copy
import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxdist.errors import JaxdistError, UnsupportedError, import_extra, listing
from jaxdist.io.files import read_text
from jaxdist.kernels.tree import reached
from jaxdist.network.arrays import from_arrays
from jaxdist.network.network import Network

_PURPOSE = "Reading a pandapower network"
_UNSUPPORTED = (
    "dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc",
    "line_dc", "load_dc", "source_dc",
)  # fmt: skip
_TRUSTED_MODULES = ("pandapower", "pandas", "numpy")
_PLAIN_TYPES = ("tuple", "set", "frozenset", "complex")


def read_pandapower_json(path: Path) -> Network:
    text = read_text(path)
    try:
        document = json.loads(text)
        if not isinstance(document, dict) or not (
            document.get("_class") == "pandapowerNet" or "bus" in document
        ):
            raise JaxdistError("it is JSON, but not a pandapower network.")
        _check_classes(document)
    except (ValueError, RecursionError) as error:
        raise JaxdistError(f"it is not valid JSON ({error}).") from error
    pandapower = import_extra("pandapower", _PURPOSE)
    try:
        net = pandapower.from_json_string(text, convert=True)
    except Exception as error:  # pandapower raises many kinds for a damaged file
        raise JaxdistError(f"pandapower cannot read it ({error!r}).") from error
    return from_pandapower(net, path.stem)


def _check_classes(value: Any) -> None:
    """pandapower imports the modules that a file names, so only its own may be named."""
    if isinstance(value, str) and value[:1] in ("{", "[") and "_module" in value:
        value = json.loads(value)
    if isinstance(value, dict):
        module, name = str(value.get("_module", "numpy")), value.get("_class")
        plain = module == "builtins" and name in _PLAIN_TYPES
        if not plain and module.partition(".")[0] not in _TRUSTED_MODULES:
            raise UnsupportedError(
                f"it names the Python class {module}.{name}. If you trust the file, open it with "
                "pandapower.from_json and pass the net to jd.load."
            )
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_classes(item)


def from_pandapower(original: Any, name: str = "") -> Network:
    import_extra("pandapower", _PURPOSE)
    from pandapower.auxiliary import _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc

    net = copy.deepcopy(original)
    _refuse_unsupported(net)
    switches, live_end, closed = _take_over_switches(net)
    try:
        _init_runpp_options(
            net, algorithm="nr", calculate_voltage_angles=True, init="flat", max_iteration="auto",
            tolerance_mva=1e-8, trafo_model="t", trafo_loading="current", enforce_q_lims=False,
            check_connectivity=False, voltage_depend_loads=False, numba=False,
            **({"enforce_p_lims": False} if _takes(_init_runpp_options, "enforce_p_lims") else {}),
        )  # fmt: skip
        ppc, _ = _pd2ppc(net)
    except Exception as error:  # as above
        raise JaxdistError(f"pandapower cannot convert the network ({error!r}).") from error
    with np.errstate(all="ignore"):  # from_arrays names what is not finite
        return _network(net, ppc, switches, live_end, closed, name or str(net.name or "pandapower"))


def _takes(function: Any, parameter: str) -> bool:
    return parameter in function.__code__.co_varnames


def _refuse_unsupported(net: Any) -> None:
    found = [
        f"{table} {index}"
        for table in _UNSUPPORTED
        if table in net and len(net[table])
        for index in net[table].index[net[table].in_service.astype(bool)]
    ]
    shares = net.load.filter(regex="^const_[zi]").fillna(0).ne(0).any(axis=1)
    found += [f"voltage-dependent load {i}" for i in net.load.index[shares & net.load.in_service]]
    if found:
        raise UnsupportedError(f"{listing(found)} affects the power flow and is not supported.")
    if not (net.ext_grid.in_service.any() or (net.gen.in_service & net.gen.slack).any()):
        raise JaxdistError("there is no source: no ext_grid or slack generator is in service.")


def _take_over_switches(net: Any) -> tuple[Any, dict[str, list[bool]], dict[str, bool]]:
    """Keep ideal switches and open lines out of the conversion, which would renumber buses."""
    switch = net.switch
    ideal = (switch.et == "b") & ~(switch.z_ohm > 0)
    buses_on = net.bus.in_service
    live_end, closed = {}, {}
    for table, kind, ends in (
        ("line", "l", ("from_bus", "to_bus")),
        ("trafo", "t", ("hv_bus", "lv_bus")),
    ):
        opened = switch[(switch.et == kind) & ~switch.closed.astype(bool)]
        cuts = set(zip(opened.element, opened.bus, strict=True))
        frame = net[table]
        for index, on, *buses in zip(
            frame.index, frame.in_service, *map(frame.get, ends), strict=True
        ):
            live = [bool(on and buses_on[bus] and (index, bus) not in cuts) for bus in buses]
            if table == "trafo" and not all(buses_on[bus] for bus in buses):
                live = [False, False]
            closed[f"{table} {index}"] = all(live)
            live_end[f"{table} {index}"] = [end and not all(live) for end in live]
        frame["in_service"] = True
    net.switch = switch[~ideal & ~switch.et.isin(["l", "t"])]
    ideal_switches = switch[ideal]
    net["_buses_on"], net.bus["in_service"] = buses_on.copy(), True
    return ideal_switches, live_end, closed


def _network(
    net: Any,
    ppc: dict[str, Any],
    switches: Any,
    live_ends: dict[str, list[bool]],
    states: dict[str, bool],
    name: str,
) -> Network:
    from pandapower.pypower import idx_brch as br
    from pandapower.pypower import idx_bus as bu
    from pandapower.pypower import idx_gen as ge

    bus, gen, branch, base = ppc["bus"].real, ppc["gen"].real, ppc["branch"].real, ppc["baseMVA"]
    row_of = net._pd2ppc_lookups["bus"]
    nodes = [f"internal {row}" for row in range(len(bus))]
    for index in net.bus.index:
        nodes[row_of[index]] = str(index)
    labels = [f"branch {row}" for row in range(len(branch))]
    for table, (start, stop) in net._pd2ppc_lookups["branch"].items():
        if len(net[table]) == stop - start:
            labels[start:stop] = [f"{table} {index}" for index in net[table].index]
    closed = np.array(
        [states.get(k, on > 0) for k, on in zip(labels, branch[:, br.BR_STATUS], strict=True)], bool
    )
    uneven = closed & branch[:, [br.BR_R_ASYM, br.BR_X_ASYM]].any(axis=1)
    if uneven.any():
        lopsided = listing(np.array(labels)[uneven])
        raise UnsupportedError(f"{lopsided} differs by direction, which is not supported.")
    y = branch[:, br.BR_G] + 1j * branch[:, br.BR_B]
    charging = np.c_[y, y + branch[:, br.BR_G_ASYM] + 1j * branch[:, br.BR_B_ASYM]] / 2
    rating = np.zeros(len(branch))
    amps = net.line.max_i_ka * net.line.df * net.line.parallel
    line_kv = net.bus.vn_kv[net.line.from_bus].to_numpy()
    rating[: len(amps)] = np.nan_to_num(3**0.5 * amps.to_numpy(float) * line_kv / base, posinf=0)
    columns: dict[str, Any] = {
        "r": (branch[:, br.BR_R], 0),
        "x": (branch[:, br.BR_X], 0),
        "charging": (charging, [0, 0]),
        "tap": (np.where(branch[:, br.TAP] == 0, 1, branch[:, br.TAP]), 1),
        "shift": (np.radians(branch[:, br.SHIFT]), 0),
        "rating": (rating, 0),
        "live_end": (np.reshape([live_ends.get(k, [0, 0]) for k in labels], (-1, 2)), [0, 0]),
    }
    columns = {
        key: np.concatenate([values, np.repeat([ideal], len(switches), axis=0)])
        for key, (values, ideal) in columns.items()
    }
    labels += [f"switch {index}" for index in switches.index]
    start = np.r_[branch[:, br.F_BUS], row_of[switches.bus.to_numpy(int)]].astype(int)
    end = np.r_[branch[:, br.T_BUS], row_of[switches.element.to_numpy(int)]].astype(int)
    on = np.ones(len(bus), bool)
    on[row_of[net.bus.index]] = net["_buses_on"]
    closed = np.r_[closed, switches.closed.to_numpy(bool)] & on[start] & on[end]

    p, q = -bus[:, bu.PD], -bus[:, bu.QD]
    set_points: dict[int, dict[int, float]] = {bu.PV: {}, bu.REF: {}}
    for unit in gen[gen[:, ge.GEN_STATUS] > 0]:
        row = int(unit[ge.GEN_BUS])
        kind = int(bus[row, bu.BUS_TYPE])
        p[row] += unit[ge.PG] * (kind != bu.REF)
        set_points.get(kind, {})[row] = unit[ge.VG]
    sources = [row for row in set_points[bu.REF] if on[row]]
    supplied = reached(len(bus), start[closed], end[closed], np.array(sources, int))

    # An open line whose far bus is left out still draws its charging current.
    shunt = (bus[:, bu.GS] + 1j * bus[:, bu.BS]) / base
    kept = supplied[start] & supplied[end] & (start != end)
    for row, side in zip(*np.nonzero(columns["live_end"] * ~kept[:, None]), strict=True):
        near, far = columns["charging"][row, [side, 1 - side]]
        seen = near + far / (1 + complex(columns["r"][row], columns["x"][row]) * far)
        shunt[(start, end)[side][row]] += seen / (1 if side else columns["tap"][row] ** 2)
    order = np.r_[row_of[net.bus.index], np.setdiff1d(np.arange(len(bus)), row_of[net.bus.index])]
    left_out = [nodes[row] for row in order[: len(net.bus)] if not supplied[row]]
    order, names = order[supplied[order]], np.array(nodes)
    notes = [f"Bus {listing(left_out)} is out of service or unsupplied, and is left out."] * bool(
        left_out
    )
    if len(net.get("controller", ())):
        notes.append("Controllers do not act, as in runpp without run_control.")
    return from_arrays(
        names[start[kept]],
        names[end[kept]],
        p=p[order] / base,
        q=q[order] / base,
        buses=names[order],
        source=names[sources],
        source_vm=[set_points[bu.REF][row] for row in sources],
        source_va=np.radians(bus[sources, bu.VA]),
        base_mva=base,
        base_kv=bus[order, bu.BASE_KV],
        shunt=shunt[order],
        closed=closed[kept],
        held_vm={nodes[row]: vm for row, vm in set_points[bu.PV].items() if supplied[row]},
        branches=np.array(labels)[kept],
        name=name,
        notes=notes,
        **{key: values[kept] for key, values in columns.items()},
    )
