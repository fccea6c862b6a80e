"""Sizes past which jaxdist refuses, before it takes the memory."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import jax

from jaxdist.errors import UnsupportedError, listing

# Each is far above any real feeder's need, and low enough to fail in seconds on a laptop.
FILE_BYTES = 2**30  # for a compressed table, once it is unpacked
UNPACKED_BYTES = 2**32  # of a saved model
EXPRESSION_DEPTH = 50
MATPOWER_CELLS = 10**8
DENSE_ENTRIES = 5 * 10**8
ELIMINATION_STEPS = 3 * 10**7
DISPATCH_INVERTERS = 200
DISPATCH_SLOPES = 2 * 10**7  # set-points times limits
SWITCH_COMBINATIONS = 10**6
_SURELY_FITS = 2**29  # bytes; for less, nobody asks how much memory there is

# Where Linux states a container's memory, in the second and the first version of cgroups.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def host_memory() -> int:
    """The bytes that this process could have at most, with the swap space."""
    import psutil

    most = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            most = min(most, int(Path(path).read_bytes()))
    return most + psutil.swap_memory().total


def check_batch(
    scenarios: tuple[int, ...], bytes_each: int, arguments: Callable[[], Mapping[str, jax.Array]]
) -> None:
    """Refuse a batch whose results cannot fit in memory, with the shapes of the `arguments`."""
    needed = math.prod(scenarios) * bytes_each
    if jax.export.is_symbolic_dim(needed) or needed < _SURELY_FITS:
        return
    of_devices = sum((x.memory_stats() or {}).get("bytes_limit", 0) for x in jax.local_devices())
    memory = jax.process_count() * max(host_memory(), of_devices)
    if needed > memory:
        given = listing(f"{name} has {x.shape}" for name, x in arguments().items() if x.shape)
        raise UnsupportedError(
            f"Scenarios of shape {scenarios} need at least {needed / 2**30:,.1f} GiB, and there "
            f"are {memory / 2**30:,.1f} GiB: {given}. The scenarios' axes broadcast, so a column "
            "(n, 1) beside n scenarios makes n x n: give a setting as (n,). If the shape is meant, "
            "take the scenarios in parts."
        )


def check_dense(what: str, shape: tuple[int, ...], advice: str) -> None:
    """Refuse a dense array that would hold more than `DENSE_ENTRIES` numbers.

    Args:
        what: The array's name, which starts the error message.
        shape: The shape that it would have.
        advice: A sentence that tells the user how to ask for less.
    """
    entries = math.prod(shape)
    if entries > DENSE_ENTRIES:
        size = " x ".join(f"{extent:,}" for extent in shape)
        raise UnsupportedError(
            f"{what} would hold {size} numbers ({entries * 8 / 1e9:.1f} GB); "
            f"the limit is {DENSE_ENTRIES:,}. {advice}"
        )
