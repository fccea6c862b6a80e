"""The container of saved files: a NumPy `.npz` with a JSON header, and no pickle."""

import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
from jaxtyping import Array

from jaxdist import limits
from jaxdist.errors import JaxdistError
from jaxdist.io.files import PathLike, naming, read_bytes, replacing
from jaxdist.io.outputs import Format

FORMAT_VERSION = 6

Header = dict[str, Any]  # JSON from a file; `open_archive` reports a wrong type as damage
Arrays = Mapping[str, np.ndarray | Array]


def write_archive(path: PathLike, header: Header, arrays: Arrays) -> None:
    text = json.dumps({"format": "jaxdist", "version": FORMAT_VERSION, **header})
    contents = {name: np.asarray(values) for name, values in arrays.items()}
    with naming(path):
        _refuse_nan(header, contents, "would hold")
    contents["header"] = np.frombuffer(text.encode(), np.uint8)
    with replacing(path, Format.NPZ) as file:
        np.savez_compressed(file, allow_pickle=False, **contents)


@contextmanager
def open_archive(path: PathLike) -> Iterator[tuple[Header, dict[str, np.ndarray]]]:
    """The header and the arrays. A part that the block finds missing counts as damage."""
    with naming(path):
        raw = read_bytes(path)
        try:
            arrays = _unpack(raw)
            header = json.loads(arrays.pop("header").tobytes())
            if header["format"] != "jaxdist":
                raise ValueError("another program's header")
            version = header["version"]
            newer = version > FORMAT_VERSION
        except JaxdistError:
            raise
        except Exception as error:  # zipfile, zlib and NumPy each have their own kinds
            raise JaxdistError(
                "it is not a file that jaxdist saved, or it is cut short."
            ) from error
        if newer:
            raise JaxdistError(
                f"it has format version {version}, and this jaxdist reads up to "
                f"{FORMAT_VERSION}. Upgrade jaxdist."
            )
        try:
            _refuse_nan(header, arrays, "holds")
            yield header, arrays
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            raise JaxdistError(f"it is damaged ({error!r}).") from error


def _refuse_nan(header: Header, arrays: Mapping[str, np.ndarray], verb: str) -> None:
    """A bus may lack coordinates. A user's own arrays are judged against `like`, when read."""
    own = "model/" if (header["model"] or {}).get("own") else "\0"
    for name, values in arrays.items():
        if not (name.endswith("/coordinates") or name.startswith(own)) and np.isnan(values).any():
            raise JaxdistError(f"it {verb} NaN in {name}.")


def _unpack(raw: bytes) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        total = sum(member.file_size for member in archive.infolist())
        if total > limits.UNPACKED_BYTES:
            raise JaxdistError(
                f"it unpacks to {total:,} bytes; the limit is {limits.UNPACKED_BYTES:,}."
            )
    with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
        return {name: _widened(archive[name]) for name in archive.files}


def _widened(values: np.ndarray) -> np.ndarray:
    """What was saved in float32 opens in whatever precision JAX has now."""
    return values.astype(np.result_type(values, float)) if values.dtype.kind in "fc" else values


def section(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, Array]:
    """The arrays directly under `prefix/`, typed as the JAX arrays that they will become."""
    parts = ((name.rpartition("/"), values) for name, values in arrays.items())
    return {name: cast(Array, values) for (folder, _, name), values in parts if folder == prefix}


def filed_under(prefix: str, arrays: Arrays) -> dict[str, np.ndarray | Array]:
    return {f"{prefix}/{name}": values for name, values in arrays.items()}
