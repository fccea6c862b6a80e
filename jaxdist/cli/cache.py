"""Keeping the programs that JAX compiles from one command to the next."""

import hashlib
import os
import platform
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import platformdirs

# Disk space, against compiling a feeder's programs again. The oldest entries go first.
_MOST_BYTES = 500 * 2**20
_ENTRY_SUFFIX = "-cache"
_FAILURE = r"Error (reading|writing) persistent compilation cache entry for '([\w.-]+)'"


def keep_compilations() -> None:
    """Use the user's cache folder, unless that is turned off or JAX has a cache of its own."""
    import jax

    if os.environ.get("JAXDIST_NO_CACHE", "0") not in ("", "0"):
        return
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    folder = _folder()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if _is_private(folder):
        _trim(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        warnings.filterwarnings("always", _FAILURE)


def mended(warning: object) -> bool:
    """Whether this is JAX's warning of a broken entry in our folder, which is then deleted.

    JAX goes on to compile the program, and writes it anew. The warning names only the function,
    so that function's entries for other feeders go too.
    """
    if not (failure := re.match(_FAILURE, str(warning))):
        return False
    import jax

    if jax.config.values["jax_compilation_cache_dir"] != str(folder := _folder()):
        return False
    for entry in folder.glob(f"{failure[2]}-*{_ENTRY_SUFFIX}"):
        _delete(entry)
    return True


def _folder() -> Path:
    return platformdirs.user_cache_path("jaxdist", appauthor=False) / _processor_key()


def _trim(folder: Path) -> None:
    """Keep the entries that were used last, up to the limit.

    JAX's own limit keeps a second file for each entry, and stops writing when one is missing.
    """
    entries = []
    for path in folder.iterdir():
        with suppress(OSError):  # another command may have just deleted it
            status = path.stat()
            if path.name.endswith("-atime"):
                _delete(path)
            elif path.name.endswith(_ENTRY_SUFFIX):
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > _MOST_BYTES:
            _delete(path)


def _delete(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _processor_key() -> str:
    """Machines may share a home folder, but code for one processor can crash on another."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text("utf-8", "replace").splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    description = f"{platform.machine()} {features or platform.processor()}"
    return hashlib.sha256(description.encode()).hexdigest()[:16]


def _is_private(folder: Path) -> bool:
    """The cache holds code that will be run, so only its owner may be able to write there."""
    if sys.platform == "win32":
        return os.access(folder, os.W_OK)
    status = folder.stat()
    return (
        status.st_uid == os.getuid() and not status.st_mode & 0o022 and os.access(folder, os.W_OK)
    )
