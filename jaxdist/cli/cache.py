"""Keeping the programs that JAX compiles from one command to the next."""

import hashlib
import os
import platform
import sys
from pathlib import Path

import platformdirs

_MOST_BYTES = 500 * 2**20


def keep_compilations() -> None:
    """Use the user's cache folder, unless that is turned off or JAX has a cache of its own."""
    import jax

    if os.environ.get("JAXDIST_NO_CACHE", "0") not in ("", "0"):
        return
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    folder = platformdirs.user_cache_path("jaxdist", appauthor=False) / _processor_key()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if _is_private(folder):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _processor_key() -> str:
    """Machines may share a home folder, but code for one processor can crash on another."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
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
