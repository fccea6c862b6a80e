"""The tables of a case in a `.mat` file."""

import io
import struct
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxdist import limits
from jaxdist.errors import JaxdistError, UnsupportedError, listing
from jaxdist.io.files import read_bytes
from jaxdist.io.matpower.program import BRANCH_EXTRAS, TABLES

_UNSUPPORTED = ("svc", "tcsc", "ssc", "vsc", "branch_dc")  # in a case that pandapower exported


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
