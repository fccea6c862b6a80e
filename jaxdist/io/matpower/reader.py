"""MATPOWER cases, from `.m` and `.mat` files."""

import io
import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdist import limits
from jaxdist.errors import JaxdistError, UnsupportedError, listing
from jaxdist.io.files import read_bytes, read_text
from jaxdist.io.matpower.program import (
    BRANCH_EXTRAS,
    INDEX_FUNCTIONS,
    REQUIRED_TABLES,
    TABLES,
    run_case,
)
from jaxdist.network.arrays import from_arrays
from jaxdist.network.devices import Device
from jaxdist.network.network import Network

_UNSUPPORTED = ("svc", "tcsc", "ssc", "vsc", "branch_dc")  # in a case that pandapower exported


class _TableFormat(NamedTuple):
    index_function: str  # MATPOWER's function that names the table's columns
    last_needed_column: str


_LAYOUT = {
    "bus": _TableFormat("idx_bus", "BASE_KV"),
    "gen": _TableFormat("idx_gen", "GEN_STATUS"),
    "branch": _TableFormat("idx_brch", "BR_STATUS"),
}
_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
_Columns = dict[str, np.ndarray]  # one table, by MATPOWER's column names


def read_matpower(path: Path, reactive_limits: bool | None = None) -> Network:
    """The balanced network in a `.m` or `.mat` case file."""
    tables = read_mat(path) if path.suffix.lower() == ".mat" else run_case(read_text(path))
    with np.errstate(all="ignore"):
        return _network(tables, path.stem, bool(reactive_limits))


def _columns(tables: Mapping[str, np.ndarray], name: str) -> _Columns:
    function, last = _LAYOUT[name]
    index, table = INDEX_FUNCTIONS[function], tables[name]
    if table.size == 0:
        table = np.zeros((0, index[last]))
    if table.ndim != 2 or table.shape[1] < index[last]:
        raise JaxdistError(f"{name} has {table.shape[-1]} columns; it needs {index[last]} or more.")
    columns = {key: table[:, at - 1] for key, at in index.items() if at <= index[last]}
    for key in ("BUS_I", "BUS_TYPE", "GEN_BUS", "GEN_STATUS", "F_BUS", "T_BUS", "BR_STATUS"):
        values = columns.get(key, np.zeros(0))
        wrong = np.flatnonzero(~(np.abs(values) < 2**53) | (values != np.floor(values)))
        if len(wrong):
            raise JaxdistError(
                f"{key} is not a whole number in row {listing(wrong + 1)} of {name}. Correct it."
            )
    return columns


def _check_codes(bus: _Columns, gen: _Columns, branch: _Columns) -> None:
    """Check the bus types, the generators' buses and the branch statuses."""
    if len(wrong := bus["BUS_I"][~np.isin(bus["BUS_TYPE"], [1, 2, 3, 4])].astype(int)):
        raise JaxdistError(
            f"the type of bus {listing(wrong)} is not 1, 2, 3 or 4. Correct BUS_TYPE."
        )
    if len(wrong := np.flatnonzero(~np.isin(gen["GEN_BUS"], bus["BUS_I"]))):
        absent = listing(gen["GEN_BUS"][wrong].astype(int))
        raise JaxdistError(
            f"generator {listing(wrong + 1)} is at bus {absent}, which is missing. Correct GEN_BUS."
        )
    if len(wrong := np.flatnonzero(~np.isin(branch["BR_STATUS"], [0, 1]))):
        raise JaxdistError(
            f"the status of branch {listing(wrong + 1)} is neither 0 nor 1. Correct BR_STATUS."
        )


def _branch_extras(tables: Mapping[str, np.ndarray], count: int) -> _Columns:
    extras = {name: np.ravel(tables.get(name, np.zeros(count))) for name in BRANCH_EXTRAS}
    for name, values in extras.items():
        if len(values) != count:
            raise JaxdistError(
                f"{name} has {len(values)} values for {count} branches. Give one for each row of "
                "branch, or load the pandapower net that the case was exported from."
            )
    if len(wrong := np.flatnonzero(np.hypot(extras["branch_r_asym"], extras["branch_x_asym"]))):
        raise UnsupportedError(
            f"branch {listing(wrong + 1)} differs by direction, which is not supported. "
            "Set its branch_r_asym and branch_x_asym to 0."
        )
    return extras


def _ensure_reference(bus: _Columns, gen: _Columns) -> list[str]:
    """Change the bus types as MATPOWER's `bustypes` does, and return notes on it."""
    kinds, generating = bus["BUS_TYPE"], np.isin(bus["BUS_I"], gen["GEN_BUS"][gen["on"]])
    idle = (kinds == _REFERENCE) & ~generating
    kinds[idle] = _PQ
    if (kinds == _REFERENCE).any():
        return []
    numbers = bus["BUS_I"].astype(int)
    cause = f"reference bus {listing(numbers[idle])} has no generator in service"
    if not idle.any():
        cause = f"none of bus {listing(numbers)} is a reference bus (type 3)"
    candidates = np.flatnonzero((kinds == _PV) & generating)
    if not len(candidates):
        raise JaxdistError(
            f"there is no source: {cause}. Give one bus type 3 and a generator in service."
        )
    kinds[candidates[0]] = _REFERENCE
    return [f"The first PV bus, {numbers[candidates[0]]}, is the source, as in MATPOWER: {cause}."]


def _reactive_range(gen: _Columns, number: int, base: float) -> tuple[float, float]:
    """A bus's generators share its reactive power so that they reach their limits together."""
    units = np.flatnonzero(gen["on"] & (gen["GEN_BUS"] == number))
    lowest, highest = gen["QMIN"][units], gen["QMAX"][units]
    if len(wrong := units[~(lowest <= highest)]):
        raise JaxdistError(
            f"QMIN of generator {listing(wrong + 1)} is not at or below its QMAX. Correct them, "
            "or load without reactive_limits."
        )
    return lowest.sum() / base, highest.sum() / base


def _devices(bus: _Columns, gen: _Columns, base: float) -> list[Device]:
    """The loads, and the generators other than those of the source."""
    numbers = bus["BUS_I"].astype(int).tolist()
    devices = [
        Device(f"load {number}", "load", (str(number),), -mw / base, -mvar / base)
        for number, mw, mvar in zip(numbers, bus["PD"], bus["QD"], strict=True)
        if mw or mvar
    ]
    kinds = dict(zip(numbers, bus["BUS_TYPE"], strict=True))
    for row, number in enumerate(gen["GEN_BUS"].astype(int).tolist()):
        if kinds.get(number, _ISOLATED) in (_ISOLATED, _REFERENCE):
            continue
        on = bool(gen["on"][row])
        p = gen["PG"][row] / base if on else 0.0
        q = gen["QG"][row] / base if on and kinds[number] != _PV else 0.0
        devices.append(Device(f"gen {row + 1}", "generator", (str(number),), p, q, "", float(on)))
    return devices


def _network(tables: Mapping[str, np.ndarray], name: str, reactive_limits: bool) -> Network:
    if missing := [table for table in REQUIRED_TABLES if table not in tables]:
        raise JaxdistError(
            f"it defines no {listing(missing)}, so it is not a MATPOWER case. "
            "Assign each as a field, such as mpc.bus."
        )
    dc_lines = tables.get("dcline", np.zeros((0, 3)))[:, 2:3]
    if dc_lines.any():
        raise UnsupportedError(
            f"dcline {listing(np.flatnonzero(dc_lines) + 1)} is not supported. "
            "Set its status to 0, and put loads with its power at its ends."
        )
    if tables["baseMVA"].size != 1:
        raise JaxdistError("baseMVA must be one number.")
    base = tables["baseMVA"].item()
    bus, gen, branch = (_columns(tables, table) for table in _LAYOUT)
    branch |= _branch_extras(tables, len(branch["F_BUS"]))
    _check_codes(bus, gen, branch)

    isolated = bus["BUS_I"][bus["BUS_TYPE"] == _ISOLATED].astype(int)
    bus = {key: values[bus["BUS_TYPE"] != _ISOLATED] for key, values in bus.items()}
    kept = ~np.isin(branch["F_BUS"], isolated) & ~np.isin(branch["T_BUS"], isolated)
    branch = {key: values[kept] for key, values in branch.items()}
    numbers = bus["BUS_I"].astype(int).tolist()
    row_of = {number: row for row, number in enumerate(numbers)}

    gen["on"] = (gen["GEN_STATUS"] > 0) & ~np.isin(gen["GEN_BUS"], isolated)
    notes = [f"Isolated (type 4) bus {listing(isolated)} is left out."] * (len(isolated) > 0)
    notes += _ensure_reference(bus, gen)

    set_points: dict[int, dict[int, float]] = {_PV: {}, _REFERENCE: {}}
    for unit in np.flatnonzero(gen["on"]):
        row = row_of[int(gen["GEN_BUS"][unit])]
        set_points.get(int(bus["BUS_TYPE"][row]), {})[numbers[row]] = gen["VG"][unit]
    sources, held = set_points[_REFERENCE], set_points[_PV]
    charging_from = branch["branch_g"] + 1j * branch["BR_B"]
    charging_to = charging_from + branch["branch_g_asym"] + 1j * branch["branch_b_asym"]
    return from_arrays(
        branch["F_BUS"],
        branch["T_BUS"],
        branch["BR_R"],
        branch["BR_X"],
        buses=numbers,
        source=list(sources),
        source_vm=list(sources.values()),
        source_va=np.radians(bus["VA"][[row_of[number] for number in sources]]),
        base_mva=base,
        base_kv=bus["BASE_KV"],
        shunt=(bus["GS"] + 1j * bus["BS"]) / base,
        charging=np.c_[charging_from, charging_to] / 2,
        tap=np.where(branch["TAP"] == 0, 1, branch["TAP"]),
        shift=np.radians(branch["SHIFT"]),
        closed=branch["BR_STATUS"] == 1,
        rating=np.where(np.isfinite(branch["RATE_A"]), branch["RATE_A"] / base, 0),
        held_vm=held,
        held_q={bus: _reactive_range(gen, bus, base) for bus in held if reactive_limits},
        branches=np.flatnonzero(kept) + 1,
        devices=_devices(bus, gen, base),
        name=name,
        notes=notes,
    )


def read_mat(path: Path) -> Mapping[str, np.ndarray]:
    from scipy.io import loadmat

    raw = read_bytes(path)
    if raw.startswith(b"MATLAB 7.3"):
        raise UnsupportedError("MATLAB's 7.3 format is not supported; save the case with -v7.")
    try:
        _check_unpacked_size(raw)
        variables = loadmat(io.BytesIO(raw), simplify_cells=True)
    except JaxdistError:
        raise
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise JaxdistError(
            f"not a readable .mat file ({error}). Save it again with -v7."
        ) from error
    cases = {
        name: value
        for name, value in {"": variables, **variables}.items()
        if isinstance(value, dict) and {"bus", "branch"} <= value.keys()
    }
    if len(cases) != 1 and "mpc" not in cases:
        found = f"several cases ({listing(cases)})" if cases else "no struct with bus and branch"
        raise JaxdistError(f"it holds {found}; save one MATPOWER case in a file.")
    case = cases.get("mpc") or next(iter(cases.values()))
    if found_tables := [name for name in _UNSUPPORTED if np.size(case.get(name, ()))]:
        raise UnsupportedError(
            f"its table {listing(found_tables)} affects the power flow and is not supported. "
            "Export the net without those elements."
        )
    tables = {name: np.atleast_2d(case[name]) for name in TABLES if name in case}
    if wrong := [name for name, table in tables.items() if table.dtype.kind not in "fiub"]:
        raise JaxdistError(f"{listing(wrong)} does not hold real numbers. Save it as a matrix.")
    # pandapower exports only the branches in service, but its extra columns for all of them.
    internal = case.get("internal")
    exported = np.ravel(internal.get("branch_is", ())) if isinstance(internal, dict) else ()
    for name in BRANCH_EXTRAS:
        if name in tables and tables[name].size == len(exported):
            tables[name] = tables[name].ravel()[np.flatnonzero(exported)]
    return {name: table.astype(float) for name, table in tables.items()}


def _check_unpacked_size(raw: bytes) -> None:
    at, total, compressed = 128, 0, 15
    order = "<" if raw[126:128] == b"IM" else ">"
    while raw.startswith(b"MATLAB 5") and at + 8 <= len(raw):
        kind, length = struct.unpack_from(f"{order}II", raw, at)
        if kind == compressed:
            head = zlib.decompressobj().decompress(raw[at + 8 : at + 8 + length], 8)
            total += struct.unpack(f"{order}II", head)[1]
        at += 8 + length
    if total > limits.FILE_BYTES:
        raise JaxdistError(
            f"it unpacks to {total:,} bytes; the limit is {limits.FILE_BYTES:,}. "
            "Save the case without other variables."
        )
