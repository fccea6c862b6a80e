"""Balanced pandapower networks, through pandapower's own conversion to per unit."""

import copy
import json
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int, Shaped

from jaxdist.errors import JaxdistError, UnsupportedError, import_extra, listing
from jaxdist.io.files import read_text
from jaxdist.io.pandapower.devices import read_devices
from jaxdist.kernels.tree import reached
from jaxdist.network.arrays import from_arrays
from jaxdist.network.network import Network

if TYPE_CHECKING:
    import pandas
    from pandapower import pandapowerNet

_PURPOSE = "Reading a pandapower network"
_UNSUPPORTED = (
    "dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc",
    "line_dc", "load_dc", "source_dc",
)  # fmt: skip
_TRUSTED_MODULES = ("pandapower", "pandas", "numpy")
_PLAIN_TYPES = ("tuple", "set", "frozenset", "complex")


class _Switching(NamedTuple):
    """What is switched on in the user's net. The keys are branch names, such as "line 3"."""

    ideal_switches: "pandas.DataFrame"  # the rows of `net.switch` that join buses with no impedance
    closed: dict[str, bool]
    live_ends: dict[str, list[bool]]  # whether an open branch stays connected at (from, to)
    bus_in_service: "pandas.Series"


class _Case(NamedTuple):
    """pandapower's conversion of the net: MATPOWER's tables, with some more columns."""

    bus: Float[np.ndarray, "buses bus_columns"]
    gen: Float[np.ndarray, "generators gen_columns"]
    branch: Float[np.ndarray, "branches branch_columns"]
    base_mva: float
    row_of: Int[np.ndarray, " indices"]  # the row of `bus` for each index of `net.bus`


class _Branches(NamedTuple):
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
    rating: Float[np.ndarray, " branches"]


class _Injections(NamedTuple):
    """Generation is positive. The voltage set-points are per unit, by the row of their bus."""

    source_vm: dict[int, float]
    held_vm: dict[int, float]


def read_pandapower_json(path: Path, reactive_limits: bool | None = None) -> Network:
    """The balanced network in a file that `pandapower.to_json` wrote."""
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
    return from_pandapower(net, path.stem, reactive_limits)


def _check_classes(value: object) -> None:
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


def from_pandapower(
    original: "pandapowerNet", name: str = "", reactive_limits: bool | None = None
) -> Network:
    """The balanced network of a pandapower net, which is left unchanged."""
    import_extra("pandapower", _PURPOSE)
    net = copy.deepcopy(original)
    _refuse_unsupported(net)
    switching = _take_over_switches(net)
    case = _convert(net)
    with np.errstate(all="ignore"):  # from_arrays names what is not finite
        return _network(net, case, switching, name or str(net.name or "pandapower"))


def _refuse_unsupported(net: "pandapowerNet") -> None:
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


def _take_over_switches(net: "pandapowerNet") -> _Switching:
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
    switching = _Switching(switch[ideal], closed, live_end, buses_on.copy())
    net.bus["in_service"] = True
    return switching


def _convert(net: "pandapowerNet") -> _Case:
    """Run the conversion that `runpp` starts with."""
    from pandapower.auxiliary import _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc

    try:
        # Only some versions of pandapower have this option.
        has_p_limits = "enforce_p_lims" in _init_runpp_options.__code__.co_varnames
        _init_runpp_options(
            net, algorithm="nr", calculate_voltage_angles=True, init="flat", max_iteration="auto",
            tolerance_mva=1e-8, trafo_model="t", trafo_loading="current", enforce_q_lims=False,
            check_connectivity=False, voltage_depend_loads=False, numba=False,
            **({"enforce_p_lims": False} if has_p_limits else {}),
        )  # fmt: skip
        ppc, _ = _pd2ppc(net)
    except Exception as error:  # pandapower raises many kinds for an inconsistent net
        raise JaxdistError(f"pandapower cannot convert the network ({error!r}).") from error
    bus, gen, branch = (ppc[table].real for table in ("bus", "gen", "branch"))
    return _Case(bus, gen, branch, ppc["baseMVA"], net._pd2ppc_lookups["bus"])


def _network(net: "pandapowerNet", case: _Case, switching: _Switching, name: str) -> Network:
    """The part of the converted net that a source supplies."""
    from pandapower.pypower.idx_bus import BASE_KV, BS, GS, VA

    size, user_rows = len(case.bus), case.row_of[net.bus.index]
    in_service = np.ones(size, bool)
    in_service[user_rows] = switching.bus_in_service
    parts = _converted_branches(net, case, switching), _switch_branches(case, switching)
    branches = _Branches(*map(np.concatenate, zip(*parts, strict=True)))
    start, end = branches.start, branches.end
    closed = branches.closed & in_service[start] & in_service[end]

    injections = _injections(case)
    sources = [row for row in injections.source_vm if in_service[row]]
    supplied = reached(size, start[closed], end[closed], np.array(sources, int))
    kept = supplied[start] & supplied[end] & (start != end)
    shunt = (case.bus[:, GS] + 1j * case.bus[:, BS]) / case.base_mva
    shunt = _with_dangling_branches(shunt, branches, ~kept)

    # The user's buses come first, then those that the conversion added.
    order = np.r_[user_rows, np.setdiff1d(np.arange(size), user_rows)]
    order, names = order[supplied[order]], np.array(_bus_names(net, case))
    return from_arrays(
        names[start[kept]],
        names[end[kept]],
        r=branches.r[kept],
        x=branches.x[kept],
        devices=read_devices(net, set(names[order]), set(names[sources])),
        buses=names[order],
        source=names[sources],
        source_vm=[injections.source_vm[row] for row in sources],
        source_va=np.radians(case.bus[sources, VA]),
        base_mva=case.base_mva,
        base_kv=case.bus[order, BASE_KV],
        shunt=shunt[order],
        charging=branches.charging[kept],
        tap=branches.tap[kept],
        shift=branches.shift[kept],
        closed=closed[kept],
        live_end=branches.live_end[kept],
        rating=branches.rating[kept],
        held_vm={str(names[row]): vm for row, vm in injections.held_vm.items() if supplied[row]},
        branches=branches.names[kept],
        name=name,
        notes=_notes(net, left_out=[names[row] for row in user_rows if not supplied[row]]),
    )


def _bus_names(net: "pandapowerNet", case: _Case) -> list[str]:
    names = [f"internal {row}" for row in range(len(case.bus))]
    for index in net.bus.index:
        names[case.row_of[index]] = str(index)
    return names


def _branch_names(net: "pandapowerNet", case: _Case) -> list[str]:
    """The table and index of each branch, unless its element became several branches."""
    names = [f"branch {row}" for row in range(len(case.branch))]
    for table, (start, stop) in net._pd2ppc_lookups["branch"].items():
        if len(net[table]) == stop - start:
            names[start:stop] = [f"{table} {index}" for index in net[table].index]
    return names


def _converted_branches(net: "pandapowerNet", case: _Case, switching: _Switching) -> _Branches:
    """The branches that pandapower converted, switched as in the user's net."""
    from pandapower.pypower import idx_brch as column

    branch, names = case.branch, np.array(_branch_names(net, case), str)
    statuses = zip(names, branch[:, column.BR_STATUS], strict=True)
    closed = np.array([switching.closed.get(name, status > 0) for name, status in statuses], bool)
    asymmetric = closed & branch[:, [column.BR_R_ASYM, column.BR_X_ASYM]].any(axis=1)
    if asymmetric.any():
        raise UnsupportedError(
            f"{listing(names[asymmetric])} differs by direction, which is not supported."
        )
    y_from = branch[:, column.BR_G] + 1j * branch[:, column.BR_B]
    y_to = y_from + branch[:, column.BR_G_ASYM] + 1j * branch[:, column.BR_B_ASYM]
    live_ends = [switching.live_ends.get(name, [False, False]) for name in names]
    return _Branches(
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
        rating=_ratings(net, case),
    )


def _ratings(net: "pandapowerNet", case: _Case) -> Float[np.ndarray, " branches"]:
    """The power limits of the lines, which are the first branches; 0 for the other branches."""
    kiloamps = (net.line.max_i_ka * net.line.df * net.line.parallel).to_numpy(float)
    kv = net.bus.vn_kv[net.line.from_bus].to_numpy()
    rating = np.zeros(len(case.branch))
    rating[: len(kiloamps)] = np.nan_to_num(3**0.5 * kiloamps * kv / case.base_mva, posinf=0)
    return rating


def _switch_branches(case: _Case, switching: _Switching) -> _Branches:
    """The ideal switches, as branches with no impedance."""
    switches, count = switching.ideal_switches, len(switching.ideal_switches)
    return _Branches(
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
        rating=np.zeros(count),
    )


def _injections(case: _Case) -> _Injections:
    from pandapower.pypower.idx_bus import BUS_TYPE, PV, REF
    from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, VG

    set_points: dict[int, dict[int, float]] = {PV: {}, REF: {}}
    for unit in case.gen[case.gen[:, GEN_STATUS] > 0]:
        row = int(unit[GEN_BUS])
        kind = int(case.bus[row, BUS_TYPE])
        set_points.get(kind, {})[row] = unit[VG]
    return _Injections(source_vm=set_points[REF], held_vm=set_points[PV])


def _with_dangling_branches(
    shunt: Complex[np.ndarray, " buses"],
    branches: _Branches,
    left_out: Bool[np.ndarray, " branches"],
) -> Complex[np.ndarray, " buses"]:
    """An open branch whose far bus is left out still draws its charging current at the near one."""
    shunt = shunt.copy()
    for row, at_to_end in np.argwhere(branches.live_end & left_out[:, None]):
        near, far = branches.charging[row, [at_to_end, 1 - at_to_end]]
        admittance = near + far / (1 + complex(branches.r[row], branches.x[row]) * far)
        bus = (branches.end if at_to_end else branches.start)[row]
        shunt[bus] += admittance / (1 if at_to_end else branches.tap[row] ** 2)
    return shunt


def _notes(net: "pandapowerNet", left_out: list[str]) -> list[str]:
    notes = []
    if left_out:
        notes.append(f"Bus {listing(left_out)} is out of service or unsupplied, and is left out.")
    if len(net.get("controller", ())):
        notes.append("Controllers do not act, as in runpp without run_control.")
    return notes
