"""What is compiled, and when.

Under a JAX transformation everything is traced into the caller's program. An ordinary call on a
CPU has more choice, and compiles as little as it can:

- `staged` runs a function of small arrays in NumPy, with no program at all.
- `in_blocks` serves any number of scenarios from one program, a block at a time.
- A program with little work to do is compiled without XLA's slower optimizations.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, wraps
from threading import Event
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jaxdist.batching.arrays import evaluating_on_host, on_host, to_device, xp
from jaxdist.batching.chunks import FEWEST_IN_A_CHUNK, running
from jaxdist.batching.devices import usable_cores
from jaxdist.batching.host_array import HostArray, as_host_array
from jaxdist.batching.jax_internals import is_set, outside_transformations, quick_compiling
from jaxdist.batching.packed import Packed
from jaxdist.batching.promotion import promoting
from jaxdist.batching.schedule import chosen_schedule, expected_schedule, schedule

Arguments = ParamSpec("Arguments")
Shared = TypeVar("Shared")
Batch = TypeVar("Batch")
Result = TypeVar("Result")

# Limits for `staged`, on the numbers in a call's arguments. A loop over the nodes takes NumPy a
# second at about SET_UP, which is what compiling it would take.
NEVER, SET_UP, ANY_SIZE, ALWAYS = -1, 2**21, 2**62, math.inf

# Unoptimized code compiles in half the time and runs two or three times as long. With fewer numbers
# than this, that is lost in the cost of the call itself.
MOST_FOR_QUICK_CALLS = 10_000
MOST_FOR_QUICK_LOOPS = 100_000  # up to this, some hundred calls lose less than compiling gains

# A block of this many voltages takes a few milliseconds. That pays for its call, and is all that
# a smaller batch wastes on padding.
_VOLTAGES_IN_A_BLOCK = 2**14
# Larger blocks make fewer calls, and waste more on padding a small batch.
_MOST_IN_A_BLOCK = 1024
# From this many voltages on, a batch may have a second program that suits it better.
VOLTAGES_WORTH_A_PROGRAM = 2**21
_BLOCKS_IN_A_LARGE_BLOCK = 8  # a prediction is so quick that the calls would take a third of it
# Up to these sizes NumPy predicts within about 20 ms.
_MOST_NODES_ON_HOST, _MOST_VOLTAGES_ON_HOST = 1000, 300_000
# With less work than this, a thread costs more to start than it saves.
_BLOCKS_PER_THREAD = 2
_ALIGNMENT = 64  # bytes; XLA takes over an array that is aligned so, with no copy


def is_concrete(tree: PyTree) -> bool:
    """Whether the values can be read here: not traced, and not spread over other processes."""
    return not any(
        isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(tree)
    )


def is_eager(tree: PyTree) -> bool:
    """Whether this is an ordinary call on a CPU: outside any transformation, and not sharded."""
    return on_host() or (
        is_top_level(tree)
        and jax.default_backend() == "cpu"
        and all(x.sharding.num_devices == 1 for x in jax.tree.leaves(tree) if isinstance(x, Array))
    )


def is_top_level(tree: PyTree) -> bool:
    """Whether this is an ordinary call, on any device."""
    return outside_transformations() and is_concrete(tree)


def count_numbers(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf))


def staged(
    most_on_host: float = SET_UP, most_for_quick: float = MOST_FOR_QUICK_CALLS
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Like `eqx.filter_jit`, but an eager call with few numbers in its arguments runs in NumPy.

    The function must be written with `arrays.xp`, unless `most_on_host` is NEVER. Only ALWAYS
    includes float32, and a chosen schedule: NumPy promotes types by other rules, and has one order.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @cache
        def program(quick: bool) -> Callable[..., Result]:
            options = quick_compiling() if quick else None  # equinox hands them on to `jax.jit`
            return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

        @wraps(function)
        @promoting
        def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
            given = arguments, options
            if not is_eager(given):
                return program(False)(*arguments, **options)
            numbers = count_numbers(given)
            if most_on_host == ALWAYS or (numbers <= most_on_host and suits_the_host(given)):
                return run_on_host(function, *arguments, **options)
            quick = _compiles_quickly(numbers <= most_for_quick)
            with schedule(expected_schedule()):  # the platform is known, so trace no other's order
                return _off_the_host(program(quick), *arguments, **options)

        return call

    return decorate


def suits_the_host(tree: PyTree) -> bool:
    kinds = {leaf.dtype for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)}
    single = kinds & {np.dtype(np.float32), np.dtype(np.complex64)}
    return jax.config.values["jax_enable_x64"] and not single and chosen_schedule() is None


def run_on_host(function: Callable[..., Result], *arguments: PyTree, **options: PyTree) -> Result:
    """Call a function of `arrays.xp` in NumPy, from and to JAX's arrays."""
    if on_host():
        return function(*arguments, **options)
    arguments, options = _to_host((arguments, options))
    with evaluating_on_host():
        result = function(*arguments, **options)
    return jax.tree.map(_to_device, result)


def _to_host(tree: Result) -> Result:
    return jax.tree.map(lambda x: as_host_array(x) if eqx.is_array(x) else x, tree)


def _to_device(leaf: object) -> object:
    if isinstance(leaf, HostArray) and leaf.viewed is not None:
        return leaf.viewed
    if not isinstance(leaf, np.ndarray | np.generic):
        return leaf
    own = _aligned_empty(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
    own[...] = leaf
    return jax.device_put(own, may_alias=True)


def _as_arguments(tree: Result) -> Result:
    """With no `HostArray`, which a program would take by its slow path."""

    def plain(leaf: object) -> object:
        if not isinstance(leaf, HostArray):
            return leaf
        return leaf.view(np.ndarray) if leaf.viewed is None else leaf.viewed

    return jax.tree.map(plain, tree) if on_host() else tree


def _off_the_host(call: Callable[..., Result], *arguments: PyTree, **options: PyTree) -> Result:
    """Run compiled code, and hand its result to the caller's evaluator."""
    if not on_host():
        return call(*arguments, **options)
    arguments, options = _as_arguments((arguments, options))
    with evaluating_on_host(False):
        result = call(*arguments, **options)
    return _to_host(result)


def _compiles_quickly(small: bool) -> bool:
    return small or is_set("jax_disable_most_optimizations")


def block_size(nodes: int) -> int:
    """The scenarios in a block: a power of two, and no less than a kernel's smallest chunk."""
    wanted = max(min(_VOLTAGES_IN_A_BLOCK / nodes, _MOST_IN_A_BLOCK), FEWEST_IN_A_CHUNK)
    return 2 ** math.ceil(math.log2(wanted))


@cache
def _plain_program(function: Callable[..., Result], quick: bool) -> Callable[..., Result]:
    def run(shared: Packed[Shared], batch: PyTree) -> Result:
        with running(expected_schedule(), float64=False):  # on one device: threads share the blocks
            return function(shared.value, batch)

    run.__name__ = function.__name__
    return jax.jit(run, compiler_options=quick_compiling() if quick else None)


def bound_program(
    function: Callable[[Shared, Batch], Result], shared: Shared, most_for_quick: float = NEVER
) -> Callable[[Batch], Result]:
    """`function(shared, ...)`, compiled for eager calls, which cost less than those of `staged`."""
    packed = _as_arguments(Packed.of(shared))
    program = _plain_program(function, _compiles_quickly(count_numbers(packed) <= most_for_quick))
    return partial(_off_the_host, partial(program, packed))


def in_jax(
    function: Callable[[Shared, Batch], Result], shared: Shared
) -> Callable[[Batch], Result]:
    """`function(shared, ...)` for a loop of `xp`. It is JAX code, which the host must compile."""
    if on_host():
        return bound_program(function, shared, MOST_FOR_QUICK_LOOPS)
    return jax.jit(partial(function, shared))  # so that it is traced once


def as_rows(values: Array, shape: tuple[int, ...], dtype: DTypeLike, own_axes: int = 1) -> Array:
    """An array `(..., *own)` as `(scenarios, *own)`, for scenarios of this shape."""
    own = values.shape[values.ndim - own_axes :]
    return xp.broadcast_to(xp.asarray(values, dtype), shape + own).reshape(math.prod(shape), *own)


def take_rows(arrays: list[Array], rows: object) -> list[Array]:
    """`array[rows]` of each, which JAX would compile for every number of rows."""
    if not is_eager((arrays, rows)):
        return [array[rows] for array in arrays]  # type: ignore[index]
    rows = np.asarray(rows) if isinstance(rows, Array) else rows
    return [to_device(np.asarray(array)[rows]) for array in arrays]  # type: ignore[call-overload]


@promoting
def per_scenario(
    function: Callable[[Shared, tuple[Array, ...]], Result],
    shared: Shared,
    batch: tuple[Array, ...],
    dtype: DTypeLike,
    nodes: int,
    *,
    cost: float = 1,
) -> Result:
    """`function(shared, rows)` over arrays `(..., k)`; it sees and gives them as `(scenarios, k)`.

    An eager call runs in NumPy if it is small, and else in blocks, whatever the scenarios' shape.
    `cost` is the work for each voltage, with LinDistFlow's as 1; it is infinite for JAX code.
    """
    shape = jax.numpy.broadcast_shapes(*(values.shape[:-1] for values in batch))
    if not is_eager((shared, batch)) or 0 in shape:
        return _off_the_host(_whole_program, function, shared, batch, dtype)
    voltages = cost * nodes * math.prod(shape)
    small = nodes <= _MOST_NODES_ON_HOST and voltages <= _MOST_VOLTAGES_ON_HOST
    if small and dtype == np.float64 and suits_the_host(shared):
        return run_on_host(_whole, function, shared, batch, dtype)
    with evaluating_on_host():
        rows = tuple(as_rows(values, shape, dtype) for values in batch)
    size = block_size(nodes) if shape else 1
    large = _BLOCKS_IN_A_LARGE_BLOCK * size
    if math.prod(shape) >= max(VOLTAGES_WORTH_A_PROGRAM / nodes, 4 * large):
        size = large
    return in_blocks(bound_program(function, shared), rows, shape, size)


def _whole(
    function: Callable[..., Result], shared: PyTree, batch: tuple[Array, ...], dtype: DTypeLike
) -> Result:
    shape = xp.broadcast_shapes(*(values.shape[:-1] for values in batch))
    results = function(shared, tuple(as_rows(values, shape, dtype) for values in batch))
    return jax.tree.map(lambda result: result.reshape(shape + result.shape[1:]), results)


_whole_program = eqx.filter_jit(_whole)


def in_blocks(
    program: Callable[[Batch], Result], rows: Batch, shape: tuple[int, ...], size: int
) -> Result:
    """`program(rows)` for an eager call, with `size` scenarios in every call of the program.

    `rows` holds NumPy arrays with one scenario or more as their first axis. In the results that
    axis becomes `shape`.
    """
    total = math.prod(shape)

    def block_at(start: int) -> Result:
        # The last scenario fills the last block, since it takes no more steps than a real one.
        padded = np.minimum(np.arange(start, start + size), total - 1)
        taken = slice(start, start + size) if start + size <= total else padded
        return program(jax.tree.map(lambda values: np.asarray(values)[taken], rows))

    return _off_the_host(_joined, block_at, shape, size)


def _joined(block_at: Callable[[int], Result], shape: tuple[int, ...], size: int) -> Result:
    total, (first, structure) = math.prod(shape), jax.tree.flatten(block_at(0))
    results = [_aligned_empty((total, *x.shape[1:]), x.dtype) for x in first]
    settings = jax.config.values["jax_enable_x64"], chosen_schedule()
    stop = Event()

    def fill(starts: range) -> None:
        with jax.enable_x64(settings[0]), running(settings[1], float64=False):  # each thread's own
            for start in starts:
                if stop.is_set():
                    return
                block = jax.tree.leaves(block_at(start)) if start else first
                for result, values in zip(results, block, strict=True):
                    result[start : start + size] = np.asarray(values)[: total - start]

    starts = range(0, total, size)
    threads = min(usable_cores(), len(starts) // _BLOCKS_PER_THREAD)
    if threads > 1:
        with ThreadPoolExecutor(threads - 1) as pool:
            try:
                others = [pool.submit(fill, starts[first::threads]) for first in range(1, threads)]
                fill(starts[::threads])  # this thread sees Ctrl-C between its blocks
                for other in others:
                    other.result()
            finally:
                stop.set()
    else:
        fill(starts)
    shaped = [result.reshape(shape + result.shape[1:]) for result in results]
    return jax.tree.unflatten(structure, jax.device_put(shaped, may_alias=True))


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + size].view(dtype).reshape(shape)
