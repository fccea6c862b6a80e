"""What a writer may replace: an earlier output of its own format that the command does not read.

A file is known by its contents, since a suffix says nothing of whose table or archive it is.
"""

import csv
import itertools
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum
from pathlib import Path
from typing import NamedTuple

from jaxdist.errors import JaxdistError

PathLike = str | os.PathLike[str]


class Format(Enum):
    """Each is named after its suffix."""

    NPZ = "a network or a model that jaxdist saved"
    CSV = "a table that jaxdist wrote"
    JSON = "a model that jaxdist exported as JSON"
    MAT = "a model that jaxdist exported for MATLAB"
    PNG = "a plot in PNG"
    PDF = "a plot in PDF"
    SVG = "a plot in SVG"


EXPORTS = Format.CSV, Format.JSON, Format.MAT
PLOTS = Format.PNG, Format.PDF, Format.SVG
_HEAD_BYTES = 2048
# How the files of every release begin. The plots' marks are matplotlib's.
_BEGINNINGS = {
    Format.CSV: rb"site,kw,limit,at,|site,connection,kw,kvar,kw_alone,limit_alone\r?\n"
    rb"|kind,name,file,found,uncertainty,confidence,note\r?\n"
    rb"|variable,at,term,of,coefficient,unit,line\r?\n",
    Format.JSON: rb'\{\s*"format": "jaxdist-export"',
    Format.MAT: rb"MATLAB 5\.0.{118,200}format.{2,16}jaxdist-export",
    Format.PNG: rb"\x89PNG.*tEXtSoftware\x00Matplotlib",
    Format.PDF: rb"%PDF-1\.\d\n%\xac\xdc \xab\xba\n",
    Format.SVG: rb"<\?xml[^>]*>\s*<!DOCTYPE svg.*<dc:title>Matplotlib v",
}
_EIGHT_DECIMALS = re.compile(r"-?(\d+\.\d{8}|inf)")
_PROFILE_HEADING = re.compile(r"all|.* (kW|kvar|MW|Mvar|kWh|kvarh|vm)", re.I)
_ROWS_JUDGED = 20


class _Command(NamedTuple):
    inputs: list[PathLike]
    outputs: list[PathLike]


_command: ContextVar[_Command | None] = ContextVar("command", default=None)


def format_by_suffix(path: PathLike, choices: Sequence[Format]) -> Format:
    by_suffix = {f".{kind.name.lower()}": kind for kind in choices}
    if (suffix := Path(path).suffix.lower()) not in by_suffix:
        endings = " or ".join(", ".join(by_suffix).rsplit(", ", 1))
        raise JaxdistError(f"{path} must end in {endings}.")
    return by_suffix[suffix]


@contextmanager
def one_command() -> Iterator[None]:
    """Within the block, no file may be both read and written, or be claimed twice."""
    token = _command.set(_Command([], []))
    try:
        yield
    finally:
        _command.reset(token)


def note_input(path: PathLike) -> None:
    """Every reader comes here, so the files that a script redirects to count too."""
    if command := _command.get():
        command.inputs.append(path)
        for output in command.outputs:
            _refuse_input(output, [path])


def claim_output(path: PathLike) -> None:
    if command := _command.get():
        if os.path.realpath(path) in map(os.path.realpath, command.outputs):
            raise JaxdistError(f"Two outputs would go to {path}; give each a name of its own.")
        command.outputs.append(path)


def check_replaceable(path: PathLike, kind: Format) -> None:
    """Refuse unless `path` is new, empty, or an earlier output of this kind that is no input."""
    if command := _command.get():
        _refuse_input(path, command.inputs)
    target = os.path.realpath(path)  # "missing/../name" does not exist, but is written to "name"
    if os.path.exists(target) and os.path.getsize(target) and not _has_format(target, kind):
        raise JaxdistError(
            f"Cannot write {path}: that file exists, and is not {kind.value}. "
            "Choose another name, or move that file away."
        )


def _refuse_input(output: PathLike, inputs: list[PathLike]) -> None:
    target = os.path.realpath(output)
    if os.path.exists(target) and any(
        os.path.exists(path) and os.path.samefile(target, path) for path in inputs
    ):
        raise JaxdistError(f"{output} is also an input; choose another name for the output.")


def _has_format(path: PathLike, kind: Format) -> bool:
    if kind is Format.NPZ:
        return _is_archive(path)
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    if kind is Format.CSV and head.startswith((b"time,", b"node,vm_pu,va_deg")):
        return _is_numeric_table(path)
    return re.match(_BEGINNINGS[kind], head, re.DOTALL) is not None


def _is_archive(path: PathLike) -> bool:
    try:
        with zipfile.ZipFile(path) as archive, archive.open("header.npy") as header:
            return b'{"format": "jaxdist",' in header.read(_HEAD_BYTES)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, ValueError):
        return False


def _is_numeric_table(path: PathLike) -> bool:
    """Voltages or set-points. A user's profile begins alike, so the numbers' layout decides."""
    with open(path, encoding="utf-8", errors="replace", newline="") as file:
        rows = csv.reader(file)
        try:
            header, first = next(rows), next(rows)
            solved = itertools.islice((row for row in rows if any(row[1:])), _ROWS_JUDGED)
            numbers = [cell for row in (first, *solved) for cell in row[1:] if cell]
        except (csv.Error, StopIteration):
            return False
    is_profile = all(map(_PROFILE_HEADING.fullmatch, header[1:]))
    return (
        not is_profile
        and len(first) == len(header)
        and all(map(_EIGHT_DECIMALS.fullmatch, numbers))
    )
