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
from jaxdist.io.matpower.program import INDEX_FUNCTIONS, TABLES, run_case
from jaxdist.network.arrays import from_arrays
from jaxdist.network.devices import Device
from jaxdist.network.network import Network


class _Layout(NamedTuple):
    index_function: str  # MATPOWER's function that names the table's columns
    last_needed_column: str


_LAYOUT = {
    "bus": _Layout("idx_bus", "BASE_KV"),
    "gen": _Layout("idx_gen", "GEN_STATUS"),
    "branch": _Layout("idx_brch", "BR_STATUS"),
}
_PV, _REFERENCE, _ISOLATED = 2, 3, 4
_Columns = dict[str, np.ndarray]  # one table, by MATPOWER's column names


def read_matpower(path: Path, reactive_limits: bool | None = None) -> Network:
    """The balanced network in a `.m` or `.mat` case file."""
    tables = _read_mat(path) if path.suffix.lower() == ".mat" else run_case(read_text(path))
    with np.errstate(all="ignore"):
        return _network(tables, path.stem)


def _read_mat(path: Path) -> Mapping[str, np.ndarray]:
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
        raise JaxdistError(f"not a readable .mat file ({error}).") from error
    cases = {
        name: value
        for name, value in {"": variables, **variables}.items()
        if isinstance(value, dict) and {"bus", "branch"} <= value.keys()
    }
    if len(cases) != 1 and "mpc" not in cases:
        found = f"several cases ({listing(cases)})" if cases else "no struct with bus and branch"
        raise JaxdistError(f"it holds {found}; save one MATPOWER case in a file.")
    case = cases.get("mpc") or next(iter(cases.values()))
    tables = {name: np.atleast_2d(case[name]) for name in TABLES if name in case}
    if wrong := [name for name, table in tables.items() if table.dtype.kind not in "fiub"]:
        raise JaxdistError(f"{listing(wrong)} does not hold real numbers.")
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
        raise JaxdistError(f"it unpacks to {total:,} bytes; the limit is {limits.FILE_BYTES:,}.")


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
                f"{key} is not a whole number in row {listing(wrong + 1)} of {name}."
            )
    return columns


def _check_codes(bus: _Columns, gen: _Columns, branch: _Columns) -> None:
    """Check the bus types, the generators' buses and the branch statuses."""
    if len(wrong := bus["BUS_I"][~np.isin(bus["BUS_TYPE"], [1, 2, 3, 4])].astype(int)):
        raise JaxdistError(f"the type of bus {listing(wrong)} is not 1, 2, 3 or 4.")
    if len(wrong := np.flatnonzero(~np.isin(gen["GEN_BUS"], bus["BUS_I"]))):
        absent = listing(gen["GEN_BUS"][wrong].astype(int))
        raise JaxdistError(f"generator {listing(wrong + 1)} is at bus {absent}, which is missing.")
    if len(wrong := np.flatnonzero(~np.isin(branch["BR_STATUS"], [0, 1]))):
        raise JaxdistError(f"the status of branch {listing(wrong + 1)} is neither 0 nor 1.")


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
        on = bool(gen["GEN_STATUS"][row] > 0)
        p = gen["PG"][row] / base if on else 0.0
        q = gen["QG"][row] / base if on and kinds[number] != _PV else 0.0
        devices.append(Device(f"gen {row + 1}", "generator", (str(number),), p, q, "", float(on)))
    return devices


def _network(tables: Mapping[str, np.ndarray], name: str) -> Network:
    if missing := [table for table in TABLES[:4] if table not in tables]:
        raise JaxdistError(f"it defines no {listing(missing)}, so it is not a MATPOWER case.")
    dc_lines = tables.get("dcline", np.zeros((0, 3)))[:, 2:3]
    if dc_lines.any():
        raise UnsupportedError(f"dcline {listing(np.flatnonzero(dc_lines) + 1)} is not supported.")
    if tables["baseMVA"].size != 1:
        raise JaxdistError("baseMVA must be one number.")
    base = tables["baseMVA"].item()
    bus, gen, branch = (_columns(tables, table) for table in _LAYOUT)
    _check_codes(bus, gen, branch)

    isolated = bus["BUS_I"][bus["BUS_TYPE"] == _ISOLATED].astype(int)
    bus = {key: values[bus["BUS_TYPE"] != _ISOLATED] for key, values in bus.items()}
    kept = ~np.isin(branch["F_BUS"], isolated) & ~np.isin(branch["T_BUS"], isolated)
    branch = {key: values[kept] for key, values in branch.items()}
    numbers = bus["BUS_I"].astype(int).tolist()
    row_of = {number: row for row, number in enumerate(numbers)}

    set_points: dict[int, dict[int, float]] = {_PV: {}, _REFERENCE: {}}
    for unit in np.flatnonzero((gen["GEN_STATUS"] > 0) & ~np.isin(gen["GEN_BUS"], isolated)):
        row = row_of[int(gen["GEN_BUS"][unit])]
        kind = int(bus["BUS_TYPE"][row])
        if kind in set_points:
            set_points[kind][numbers[row]] = gen["VG"][unit]
    sources = set_points[_REFERENCE]
    if not sources:
        idle = bus["BUS_I"][bus["BUS_TYPE"] == _REFERENCE].astype(int)
        cause = f"reference bus {listing(idle)} has no generator in service"
        if not len(idle):
            cause = f"none of bus {listing(numbers)} is a reference bus (type 3)"
        raise JaxdistError(f"there is no source: {cause}.")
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
        charging=1j * branch["BR_B"],
        tap=np.where(branch["TAP"] == 0, 1, branch["TAP"]),
        shift=np.radians(branch["SHIFT"]),
        closed=branch["BR_STATUS"] == 1,
        rating=np.where(np.isfinite(branch["RATE_A"]), branch["RATE_A"] / base, 0),
        held_vm=set_points[_PV],
        branches=np.flatnonzero(kept) + 1,
        devices=_devices(bus, gen, base),
        name=name,
        notes=[f"Isolated (type 4) bus {listing(isolated)} is left out."] * (len(isolated) > 0),
    )
