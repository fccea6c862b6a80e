"""Run a kernel over scenarios in chunks, under any JAX transformation.

Kernels see the scenarios on the last axis, where XLA vectorizes, a cache-sized chunk at a time.
The map is a JAX primitive so that `vmap` can fold its axis into the scenarios, and so that
derivatives are chunked too and keep nothing but the kernel's inputs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array

from jaxdist.kernels.devices import mesh_for
from jaxdist.kernels.schedule import Schedule, chosen_schedule, schedule

Shared = TypeVar("Shared")
Batch = TypeVar("Batch")
Result = TypeVar("Result")
Item = TypeVar("Item")
Other = TypeVar("Other")

# On a CPU a chunk is sized to fit the cache, within limits. A loop over nodes that XLA schedules
# step by step needs many scenarios to pay for that.
FEWEST_IN_A_CHUNK = 112
_MOST_IN_A_CHUNK = 256
_ACCELERATOR_CHUNK = 16384
_CACHE_NUMBERS = 3 * 2**17
_MOST_NUMBERS = 2**26


@dataclass(frozen=True, eq=False)
class _Kernel:
    """`run(fresh, *inputs) -> outputs`, on one chunk.

    An input is per scenario or shared; an output is per scenario or a sum over them. The last
    chunk overlaps the one before it, and `fresh` marks the scenarios that a sum should count.
    """

    run: Callable[..., Sequence[Array]]
    batched_in: tuple[bool, ...]
    batched_out: tuple[bool, ...]
    outputs: tuple[jax.ShapeDtypeStruct, ...]  # without the scenario axis
    schedule: Schedule | None
    footprint: int
    fewest: int


class _ComplexParts(NamedTuple):
    real: Array
    imaginary: Array


def map_scenarios(
    kernel: Callable[[Shared, Batch], Result],
    shared: Shared,
    batch: Batch,
    footprint: int,
    fewest: int = FEWEST_IN_A_CHUNK,
) -> Result:
    """`kernel(shared, chunk)` over arrays `(scenarios, ...)`; it sees them as `(..., chunk)`.

    The kernel must get every array through its arguments, and treat scenarios independently.
    `footprint` is about how many numbers its largest array holds per scenario, and `fewest`
    the smallest chunk that is worth its overhead on a CPU.
    """
    arrays, static = eqx.partition(shared, eqx.is_array)
    # XLA aborts on a sum over devices of complex zeros, so complex arrays cross as real pairs.
    arrays = jax.tree.map(
        lambda x: _ComplexParts(x.real, x.imag) if jnp.iscomplexobj(x) else x, arrays
    )
    leaves, structure = jax.tree.flatten((arrays, batch))
    shared_count = len(jax.tree.leaves(arrays))
    batched = tuple(index >= shared_count for index in range(len(leaves)))

    @jax.jit
    def run(*leaves: Array) -> Result:
        arrays, chunk = jax.tree.unflatten(structure, leaves)
        arrays = jax.tree.map(
            lambda x: lax.complex(*x) if isinstance(x, _ComplexParts) else x,
            arrays,
            is_leaf=lambda x: isinstance(x, _ComplexParts),
        )
        return kernel(eqx.combine(arrays, static), chunk)

    chosen = chosen_schedule()
    # The platform is known only at lowering. If it is the expected one, this trace is reused.
    expected = chosen or _backend_schedule()
    size = _chunk_size(leaves[-1].shape[0], footprint, fewest, expected)
    chunk = [
        jax.ShapeDtypeStruct((*leaf.shape[1:], size) if split else leaf.shape, leaf.dtype)
        for leaf, split in zip(leaves, batched, strict=True)
    ]
    with schedule(expected):
        results, result_structure = jax.tree.flatten(jax.eval_shape(run, *chunk))
    flat = _Kernel(
        lambda _, *leaves: jax.tree.leaves(run(*leaves)),
        batched,
        (True,) * len(results),
        tuple(jax.ShapeDtypeStruct(result.shape[:-1], result.dtype) for result in results),
        chosen,
        footprint,
        fewest,
    )
    return jax.tree.unflatten(result_structure, _spread(flat, leaves))


def _pick(items: Sequence[Item], keep: Sequence[bool]) -> tuple[Item, ...]:
    return tuple(item for item, kept in zip(items, keep, strict=True) if kept)


def _merge(
    choice: Sequence[bool], chosen: Sequence[Item], others: Sequence[Other]
) -> list[Item | Other]:
    """`others`, with the next of `chosen` in each place where `choice` holds."""
    queue = iter(chosen)
    return [next(queue) if use else other for use, other in zip(choice, others, strict=True)]


def _spread(kernel: _Kernel, inputs: Sequence[Array]) -> Sequence[Array]:
    """Bind the primitive, with each device taking its share of the scenarios."""
    batches = _pick(inputs, kernel.batched_in)
    mesh = mesh_for(batches, kernel.footprint) if all(kernel.batched_out) else None
    total = batches[0].shape[0]
    if mesh is None or total == 0:
        return _map.bind(*inputs, kernel=kernel)
    split = PartitionSpec(mesh.axis_names)
    padding = -total % mesh.size
    if padding:
        padded = [jnp.concatenate([b, jnp.repeat(b[-1:], padding, axis=0)]) for b in batches]
        inputs = _merge(kernel.batched_in, padded, inputs)
    results = jax.shard_map(
        partial(_map.bind, kernel=kernel),
        mesh=mesh,
        in_specs=tuple(split if batched else PartitionSpec() for batched in kernel.batched_in),
        out_specs=split,
        check_vma=False,
    )(*inputs)
    return [result[:total] for result in results] if padding else results


def _chunk_size(total: int, footprint: int, fewest: int, name: Schedule) -> int:
    footprint = max(footprint, 1)
    wanted = min(max(_CACHE_NUMBERS // footprint, fewest), _MOST_IN_A_CHUNK)
    wanted = wanted if name == "sequential" else _ACCELERATOR_CHUNK
    wanted = max(min(wanted, _MOST_NUMBERS // footprint), 8)
    if jax.export.is_symbolic_dim(total):
        return wanted
    total = max(total, 1)
    return min(total, 8 * math.ceil(total / math.ceil(total / wanted) / 8))


def _loop(*inputs: Array, kernel: _Kernel, default: Schedule) -> list[Array]:
    name = kernel.schedule or default
    batches = _pick(inputs, kernel.batched_in)
    total = asked = batches[0].shape[0]
    size = _chunk_size(total, kernel.footprint, kernel.fewest, name)
    symbolic = jax.export.is_symbolic_dim(total)
    if symbolic:  # there may be fewer scenarios than a chunk holds: repeat the last one
        total = jax.core.max_dim(asked, size)
        batches = tuple(jnp.take(b, jnp.arange(total), axis=0, mode="clip") for b in batches)
    chunks = (total + size - 1) // size

    def run(start: int | Array, first_fresh: int | Array) -> list[Array]:
        chunk = [jnp.moveaxis(lax.dynamic_slice_in_dim(b, start, size), 0, -1) for b in batches]
        position = start + jnp.arange(size)
        fresh = (position >= first_fresh) & (position < asked)
        with schedule(name):
            results = kernel.run(fresh, *_merge(kernel.batched_in, chunk, inputs))
        moved = [jnp.moveaxis(result, -1, 0) for result in _pick(results, kernel.batched_out)]
        return _merge(kernel.batched_out, moved, results)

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
    shapes = _shapes(*_merge(kernel.batched_in, batches, inputs), kernel=kernel)
    empty = [jnp.zeros(aval.shape, aval.dtype) for aval in shapes]
    results = empty if chunks == 0 else lax.fori_loop(0, chunks, step, empty)
    if not symbolic:
        return results
    trimmed = [result[:asked] for result in _pick(results, kernel.batched_out)]
    return _merge(kernel.batched_out, trimmed, results)


def _shapes(*inputs: Array | jax.core.ShapedArray, kernel: _Kernel) -> list[jax.core.ShapedArray]:
    total = _pick(inputs, kernel.batched_in)[0].shape[0]
    return [
        jax.core.ShapedArray((total, *output.shape) if batched else output.shape, output.dtype)
        for output, batched in zip(kernel.outputs, kernel.batched_out, strict=True)
    ]


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, kernel: _Kernel
) -> tuple[Sequence[Array], list[Array | ad.Zero]]:
    perturbed = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    differentiable = [jnp.issubdtype(output.dtype, jnp.inexact) for output in kernel.outputs]

    def run(fresh: Array, *inputs: Array) -> Sequence[Array]:
        fixed, directions = inputs[: len(primals)], inputs[len(primals) :]
        return jax.jvp(
            lambda *varied: _pick(
                kernel.run(fresh, *_merge(perturbed, varied, fixed)), differentiable
            ),
            _pick(fixed, perturbed),
            directions,
        )[1]

    derivative = replace(
        kernel,
        run=run,
        batched_in=kernel.batched_in + _pick(kernel.batched_in, perturbed),
        batched_out=_pick(kernel.batched_out, differentiable),
        outputs=_pick(kernel.outputs, differentiable),
    )
    results = _map.bind(*primals, kernel=kernel)
    changes = _map.bind(*primals, *_pick(tangents, perturbed), kernel=derivative)
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, _merge(differentiable, changes, zeros)


def _transpose(
    cotangents: Sequence[Array | ad.Zero], *inputs: Array | ad.UndefinedPrimal, kernel: _Kernel
) -> list[Array | None]:
    linear = [ad.is_undefined_primal(value) for value in inputs]
    known = [not unknown for unknown in linear]
    used = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    if not any(used):
        return [None] * len(inputs)
    batched = _pick(kernel.batched_in, linear)
    outputs = tuple(
        jax.ShapeDtypeStruct(value.aval.shape[split:], value.aval.dtype)
        for value, split in zip(_pick(inputs, linear), batched, strict=True)
    )

    def run(fresh: Array, *given: Array) -> Sequence[Array]:
        fixed = _merge(known, given[: sum(known)], [None] * len(known))
        output_cotangents = tuple(
            jnp.where(fresh, cotangent, 0) if split and not all(batched) else cotangent
            for cotangent, split in zip(
                given[sum(known) :], _pick(kernel.batched_out, used), strict=True
            )
        )
        linear_inputs = [
            jax.ShapeDtypeStruct(output.shape + fresh.shape * split, output.dtype)
            for output, split in zip(outputs, batched, strict=True)
        ]
        return jax.linear_transpose(
            lambda *varied: _pick(kernel.run(fresh, *_merge(linear, varied, fixed)), used),
            *linear_inputs,
        )(output_cotangents)

    batched_in = _pick(kernel.batched_in, known) + _pick(kernel.batched_out, used)
    transposed = replace(
        kernel, run=run, batched_in=batched_in, batched_out=batched, outputs=outputs
    )
    results = _map.bind(*_pick(inputs, known), *_pick(cotangents, used), kernel=transposed)
    return _merge(linear, results, [None] * len(inputs))


def _batch(
    inputs: Sequence[Array], axes: Sequence[int | None], *, kernel: _Kernel
) -> tuple[Sequence[Array], list[int]]:
    mapped = [axis is not None for axis in axes]
    leading = [
        value if axis is None else jnp.moveaxis(value, axis, 0)
        for value, axis in zip(inputs, axes, strict=True)
    ]
    size = _pick(leading, mapped)[0].shape[0]
    if all(kernel.batched_out) and all(_pick(kernel.batched_in, mapped)):
        whole = [
            value if own else jnp.broadcast_to(value, (size, *value.shape))
            for value, own in _pick(list(zip(leading, mapped, strict=True)), kernel.batched_in)
        ]
        inner = whole[0].shape[1]
        folded = [value.reshape(size * inner, *value.shape[2:]) for value in whole]
        results = _spread(kernel, _merge(kernel.batched_in, folded, leading))
        results = [result.reshape(size, inner, *result.shape[1:]) for result in results]
    else:
        # Each member of the batch has its own network, or its own sums: take them in turn.
        results = lax.map(
            lambda varied: _map.bind(*_merge(mapped, varied, leading), kernel=kernel),
            _pick(leading, mapped),
        )
    return results, [0] * len(results)


def _backend_schedule() -> Schedule:
    return "sequential" if jax.default_backend() == "cpu" else "levels"


_map = Primitive("map_scenarios")
_map.multiple_results = True
_map.def_impl(lambda *inputs, kernel: _loop(*inputs, kernel=kernel, default=_backend_schedule()))
_map.def_abstract_eval(_shapes)
mlir.register_lowering(_map, mlir.lower_fun(partial(_loop, default="levels")))
mlir.register_lowering(_map, mlir.lower_fun(partial(_loop, default="sequential")), platform="cpu")
ad.primitive_jvps[_map] = _jvp
ad.primitive_transposes[_map] = _transpose
batching.primitive_batchers[_map] = _batch
