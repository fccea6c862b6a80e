"""The loop behind `map_scenarios`: a kernel on one cache-sized chunk after another."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxdist.batching.jax_internals import ShapedArray, max_dim
from jaxdist.batching.promotion import usual_promotion
from jaxdist.batching.schedule import Schedule, schedule

Item = TypeVar("Item")
Other = TypeVar("Other")
Run = Callable[..., Sequence[Array]]

# On a CPU a chunk is sized to fit the cache, within limits. A loop over nodes that XLA schedules
# step by step needs many scenarios to pay for that.
FEWEST_IN_A_CHUNK = 112
# Wider chunks spread a loop's overhead further, until a chunk's arrays leave the CPU's cache.
_MOST_IN_A_CHUNK = 256
# An accelerator needs wide chunks to be busy.
_ACCELERATOR_CHUNK = 16384
# The numbers of a chunk's largest array that stay in a core's cache.
_CACHE_NUMBERS = 3 * 2**17
# On any device, a chunk's largest array stays under 512 MB.
_MOST_NUMBERS = 2**26

# A map within a kernel stays on that kernel's device.
within_a_kernel = ContextVar("within_a_kernel", default=False)


@dataclass(frozen=True, eq=False)
class Kernel:
    """`run(fresh, *inputs) -> outputs`, on one chunk.

    An input is per scenario or shared; an output is per scenario or a sum over them. The last
    chunk overlaps the one before it, and `fresh` marks the scenarios that a sum should count.
    """

    run: Run
    batched_in: tuple[bool, ...]
    batched_out: tuple[bool, ...]
    outputs: tuple[jax.ShapeDtypeStruct, ...]  # without the scenario axis
    schedule: Schedule | None
    footprint: int
    fewest: int
    float64: bool
    # `run`, where columns among the shared inputs and the sums are as wide as the chunk.
    run_wide: Run | None
    light: bool
    # Whether every device holds all scenarios, and should run only its share of the chunks.
    in_shares: bool = False


@contextmanager
def running(name: Schedule | None, float64: bool) -> Iterator[None]:
    """What holds while a kernel is traced."""
    outside = within_a_kernel.set(True)
    try:
        precision = jax.enable_x64(True) if float64 else nullcontext()
        with schedule(name or "auto"), precision, usual_promotion():
            yield
    finally:
        within_a_kernel.reset(outside)


def pick(items: Sequence[Item], keep: Sequence[bool]) -> tuple[Item, ...]:
    return tuple(item for item, kept in zip(items, keep, strict=True) if kept)


def merge(
    choice: Sequence[bool], chosen: Sequence[Item], others: Sequence[Other]
) -> list[Item | Other]:
    """`others`, with the next of `chosen` in each place where `choice` holds."""
    queue = iter(chosen)
    return [next(queue) if use else other for use, other in zip(choice, others, strict=True)]


def chunk_size(total: int, footprint: int, fewest: int, name: Schedule) -> int:
    footprint = max(footprint, 1)
    wanted = max(min(_CACHE_NUMBERS // footprint, _MOST_IN_A_CHUNK), fewest)
    wanted = wanted if name == "sequential" else _ACCELERATOR_CHUNK
    wanted = max(min(wanted, _MOST_NUMBERS // footprint), 8)
    if jax.export.is_symbolic_dim(total):
        return wanted
    total = max(total, 1)
    size = 8 * math.ceil(total / math.ceil(total / wanted) / 8)
    # Rows that lie a power of two apart evict each other from the cache, as a chunk is transposed.
    return min(total, size + 8 * (size == _MOST_IN_A_CHUNK))


def run_in_chunks(
    *inputs: Array, kernel: Kernel, default: Schedule, over: tuple[str, ...] = ()
) -> list[Array]:
    """The devices along the axes `over` share the chunks, and each one gets all the results."""
    name = kernel.schedule or default
    batches = pick(inputs, kernel.batched_in)
    total = asked = batches[0].shape[0]
    devices = lax.axis_size(over) if over else 1
    size = chunk_size(
        -(-total // devices) if over else total, kernel.footprint, kernel.fewest, name
    )
    symbolic = jax.export.is_symbolic_dim(total)
    if symbolic:  # there may be fewer scenarios than a chunk holds: repeat the last one
        total = max_dim(asked, size)
        batches = tuple(jnp.take(b, jnp.arange(total), axis=0, mode="clip") for b in batches)
    chunks = (total + size - 1) // size

    def run(start: int | Array, first_fresh: int | Array) -> list[Array]:
        chunk = [jnp.moveaxis(lax.dynamic_slice_in_dim(b, start, size), 0, -1) for b in batches]
        position = start + jnp.arange(size)
        fresh = (position >= first_fresh) & (position < asked)
        with running(name, kernel.float64):
            results = kernel.run(fresh, *merge(kernel.batched_in, chunk, inputs))
        own = pick(results, kernel.batched_out)
        if over:  # another device may have the scenarios that are not fresh
            own = tuple(jnp.where(fresh, result, jnp.zeros_like(result)) for result in own)
        moved = [jnp.moveaxis(result, -1, 0) for result in own]
        return merge(kernel.batched_out, moved, results)

    def step(index: Array, results: list[Array]) -> list[Array]:
        # Last chunk first, so that its stale rows are overwritten.
        first = (chunks - 1 - index) * size
        start = jnp.minimum(first, total - size)
        return [
            lax.dynamic_update_slice_in_dim(old, new, start, 0) if batched else old + new
            for old, new, batched in zip(
                results, run(start, first), kernel.batched_out, strict=True
            )
        ]

    if chunks == 1:
        return run(0, 0)
    shapes = result_shapes(*merge(kernel.batched_in, batches, inputs), kernel=kernel)
    empty = [jnp.zeros(aval.shape, aval.dtype) for aval in shapes]
    if over:
        first, end = ((lax.axis_index(over) + k) * chunks // devices for k in range(2))
        shares = lax.fori_loop(first, end, step, empty)
        return [_summed(share, over) for share in shares]
    results = empty if chunks == 0 else lax.fori_loop(0, chunks, step, empty)
    if not symbolic:
        return results
    trimmed = [result[:asked] for result in pick(results, kernel.batched_out)]
    return merge(kernel.batched_out, trimmed, results)


def _summed(values: Array, axes: tuple[str, ...]) -> Array:
    if jnp.iscomplexobj(values):  # XLA aborts on a sum over devices of complex zeros
        return lax.complex(_summed(values.real, axes), _summed(values.imag, axes))
    return lax.psum(values, axes).astype(values.dtype)


def result_shapes(
    *inputs: Array | ShapedArray | jax.ShapeDtypeStruct, kernel: Kernel
) -> list[ShapedArray]:
    total = pick(inputs, kernel.batched_in)[0].shape[0]
    return [
        ShapedArray((total, *output.shape) if batched else output.shape, output.dtype)
        for output, batched in zip(kernel.outputs, kernel.batched_out, strict=True)
    ]
