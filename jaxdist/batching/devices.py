"""Spreading scenarios over CPU cores, devices and machines."""

import os
from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxdist.batching.jax_internals import tune
from jaxdist.errors import JaxdistError

Batch = TypeVar("Batch")

_NUMBERS_PER_CORE = 600_000  # less work than this is not worth sending to another core
# Every core gets all results of an odd batch. With more numbers, that outweighs a light kernel.
_MOST_COPIED = 2**20
_FEWEST_SPREAD = 2048  # scenarios; a later step on spread results compiles for each batch size
_cores: list[Mesh] = []


def use_all_cores(cores: int | None = None) -> None:
    """Split every large batch over the CPU's cores, by making one JAX device of each.

    Outside `jit` all cores are used anyway. Call it before JAX's first computation. It has no
    effect on the solver when the default device is an accelerator. The cores share the memory of
    a NumPy array, or of what `shard` returns; any other JAX array is copied at each call.

    Args:
        cores: How many cores to use. By default, all that this process may run on.

    Raises:
        JaxdistError: If JAX has already started with another number of devices.
    """
    try:
        tune("jax_num_cpu_devices", _own_cores() if cores is None else cores)
    except RuntimeError as error:
        raise JaxdistError(
            "use_all_cores() must come before JAX's first computation: "
            "call it right after the imports, before loading a network."
        ) from error
    devices = jax.local_devices()
    _cores[:] = [_mesh(devices)] if len(devices) > 1 and devices[0].platform == "cpu" else []


def _own_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def usable_cores() -> int:
    """As many as `use_all_cores` was given, or else all that this process may run on."""
    return max(jax.config.values.get("jax_num_cpu_devices", 0), 0) or _own_cores()


def shard(batch: Batch, devices: Sequence[jax.Device] | None = None) -> Batch:
    """Spread a batch of scenarios over devices.

    `solve`, models, `evaluate` and `fit` then work on each part where it lies. A batch that does
    not divide evenly is copied to every device; the work is split all the same.

    Args:
        batch: An array `(scenarios, ...)`, or a pytree of them such as `Scenarios`. With several
            processes, each passes the same whole batch.
        devices: The devices to use. By default, all of `jax.devices()`.

    Returns:
        The same structure and values, with every array split along its first axis.
    """
    mesh = _mesh(jax.devices() if devices is None else devices)

    def place(leaf: object) -> object:
        if not eqx.is_array(leaf):
            return leaf
        host = np.asarray(leaf)
        even = host.ndim > 0 and len(host) % mesh.size == 0
        sharding = NamedSharding(mesh, PartitionSpec("scenarios") if even else PartitionSpec())
        return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])

    return jax.tree.map(place, batch)


def mesh_for(batches: Sequence[Array], footprint: int, light: bool) -> Mesh | AbstractMesh | None:
    """The mesh to split these scenario arrays over, or None to stay on one device."""
    if jax.sharding.get_abstract_mesh().manual_axes or jax.export.is_symbolic_dim(
        batches[0].shape[0]
    ):
        return None
    for batch in batches:
        mesh = jax.typeof(batch).sharding.mesh
        if not mesh.empty and mesh.size > 1:
            return mesh
    if (
        not _cores
        or min(len(batches[0]) / 16, len(batches[0]) * footprint / _NUMBERS_PER_CORE)
        < _cores[0].size
    ):
        return None
    is_odd = len(batches[0]) % _cores[0].size > 0
    return None if is_odd and light and batches[0].size > _MOST_COPIED else _cores[0]


def over_cores(results: Batch, scenarios: int) -> Batch:
    """After `use_all_cores`, the results of a large batch lie on all cores, as under `jit`."""
    if not _cores or scenarios < _FEWEST_SPREAD or scenarios % _cores[0].size:
        return results
    return shard(results, list(_cores[0].devices.flat))


def _mesh(devices: Sequence[jax.Device]) -> Mesh:
    return Mesh(np.array(devices), ("scenarios",), axis_types=(AxisType.Auto,))
