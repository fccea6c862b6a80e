"""Run a kernel over scenarios in chunks, under any JAX transformation.

Kernels see the scenarios on the last axis, where XLA vectorizes, a cache-sized chunk at a time.
The map is a JAX primitive so that `vmap` can fold its axis into the scenarios, and so that
derivatives are chunked too and keep nothing but the kernel's inputs.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, get_abstract_mesh, use_abstract_mesh
from jaxtyping import Array

from jaxdist.batching.arrays import on_host, xp
from jaxdist.batching.chunks import (
    FEWEST_IN_A_CHUNK,
    Kernel,
    Run,
    chunk_size,
    merge,
    pick,
    result_shapes,
    run_in_chunks,
    running,
    within_a_kernel,
)
from jaxdist.batching.devices import mesh_for
from jaxdist.batching.jax_internals import (
    Lowering,
    LoweringRuleContext,
    UndefinedPrimal,
    Zero,
    define_primitive,
    has_primitives,
    lower,
    partitioned_mesh,
    zero_tangent,
)
from jaxdist.batching.schedule import Schedule, chosen_schedule, expected_schedule
from jaxdist.batching.vmap_members import are_columns, over_members

Shared = TypeVar("Shared")
Batch = TypeVar("Batch")
Result = TypeVar("Result")


class _ComplexParts(NamedTuple):
    real: Array
    imaginary: Array


def map_scenarios(
    kernel: Callable[[Shared, Batch], Result],
    shared: Shared,
    batch: Batch,
    footprint: int,
    fewest: int = FEWEST_IN_A_CHUNK,
    *,
    float64: bool = False,
    by_columns: bool = False,
    light: bool = False,
) -> Result:
    """`kernel(shared, chunk)` over arrays `(scenarios, ...)`; it sees them as `(..., chunk)`.

    The kernel must get every array through its arguments, and treat scenarios independently.
    `footprint` is about how many numbers its largest array holds per scenario, and `fewest`
    the smallest chunk that is worth its overhead on a CPU. With `float64`, the kernel and its
    derivatives may compute in that precision even where JAX has it turned off. With
    `by_columns`, it also works if a shared array `(rows, ..., 1)` has a column for each scenario.
    A `light` kernel takes only a few times as long as copying its results.
    """
    if on_host():
        found = kernel(shared, jax.tree.map(lambda x: xp.moveaxis(x, 0, -1), batch))
        return jax.tree.map(lambda x: xp.moveaxis(x, -1, 0), found)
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
    expected = expected_schedule()
    size = chunk_size(leaves[-1].shape[0], footprint, fewest, expected)
    chunk = [
        jax.ShapeDtypeStruct((*leaf.shape[1:], size), leaf.dtype) if split else leaf
        for leaf, split in zip(leaves, batched, strict=True)
    ]
    # Lowering sets an empty mesh where there is none, which alone would trace the kernel again.
    with running(expected, float64), use_abstract_mesh(get_abstract_mesh()):
        results, result_structure = jax.tree.flatten(jax.eval_shape(run, *chunk))

    def run_flat(_: Array, *leaves: Array) -> list[Array]:
        return jax.tree.leaves(run(*leaves))

    flat = Kernel(
        run_flat,
        batched,
        (True,) * len(results),
        tuple(jax.ShapeDtypeStruct(result.shape[:-1], result.dtype) for result in results),
        chosen,
        footprint,
        fewest,
        float64,
        run_flat if by_columns else None,
        light,
    )
    return jax.tree.unflatten(result_structure, _spread(flat, leaves))


def _spread(kernel: Kernel, inputs: Sequence[Array]) -> Sequence[Array]:
    """Bind the primitive, with each device taking its share of the scenarios."""
    batches = pick(inputs, kernel.batched_in)
    divisible = all(kernel.batched_out) and not within_a_kernel.get()
    mesh = mesh_for(batches, kernel.footprint, kernel.light) if divisible else None
    total = batches[0].shape[0]
    kernel = replace(kernel, in_shares=mesh is not None and total % mesh.size > 0)
    bound = partial(_map, kernel=kernel)
    if mesh is None or total == 0:
        return bound(*inputs)
    if kernel.in_shares:  # JAX splits only evenly, and padding would copy every array twice
        if isinstance(mesh, Mesh):
            whole = lax.with_sharding_constraint(batches, NamedSharding(mesh, PartitionSpec()))
            inputs = merge(kernel.batched_in, whole, inputs)
        return jax.jit(bound)(*inputs)
    split = PartitionSpec(mesh.axis_names)
    return jax.shard_map(
        bound,
        mesh=mesh,
        in_specs=tuple(split if batched else PartitionSpec() for batched in kernel.batched_in),
        out_specs=split,
        check_vma=False,
    )(*inputs)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array | Zero], *, kernel: Kernel
) -> tuple[Sequence[Array], list[Array | Zero]]:
    perturbed = [not isinstance(tangent, Zero) for tangent in tangents]
    differentiable = [jnp.issubdtype(output.dtype, jnp.inexact) for output in kernel.outputs]

    def run(primal: Run, fresh: Array, *inputs: Array) -> Sequence[Array]:
        fixed, directions = inputs[: len(primals)], inputs[len(primals) :]
        # In a wide run, a column may be shared while its direction is each scenario's own.
        pairs = map(jnp.broadcast_arrays, pick(fixed, perturbed), directions)
        points, directions = zip(*pairs, strict=True)
        return jax.jvp(
            lambda *varied: pick(primal(fresh, *merge(perturbed, varied, fixed)), differentiable),
            points,
            directions,
        )[1]

    derivative = replace(
        kernel,
        run=partial(run, kernel.run),
        run_wide=kernel.run_wide and partial(run, kernel.run_wide),
        batched_in=kernel.batched_in + pick(kernel.batched_in, perturbed),
        batched_out=pick(kernel.batched_out, differentiable),
        outputs=pick(kernel.outputs, differentiable),
    )
    results = _map(*primals, kernel=kernel)
    changes = _map(*primals, *pick(tangents, perturbed), kernel=derivative)
    zeros = [zero_tangent(result) for result in results]
    return results, merge(differentiable, changes, zeros)


def _transpose(
    cotangents: Sequence[Array | Zero], *inputs: Array | UndefinedPrimal, kernel: Kernel
) -> list[Array | None]:
    linear = [isinstance(value, UndefinedPrimal) for value in inputs]
    known = [not unknown for unknown in linear]
    used = [not isinstance(cotangent, Zero) for cotangent in cotangents]
    if not any(used):
        return [None] * len(inputs)
    batched = pick(kernel.batched_in, linear)
    outputs = tuple(
        jax.ShapeDtypeStruct(value.aval.shape[split:], value.aval.dtype)
        for value, split in zip(pick(inputs, linear), batched, strict=True)
    )

    def run(fresh: Array, *given: Array, wide: bool = False) -> Sequence[Array]:
        fixed = merge(known, given[: sum(known)], [None] * len(known))
        output_cotangents = tuple(
            jnp.where(fresh, cotangent, 0) if split and not all(batched) else cotangent
            for cotangent, split in zip(
                given[sum(known) :], pick(kernel.batched_out, used), strict=True
            )
        )
        linear_inputs = [
            jax.ShapeDtypeStruct(
                output.shape[: -1 if wide and not split else None] + fresh.shape * (split or wide),
                output.dtype,
            )
            for output, split in zip(outputs, batched, strict=True)
        ]
        forward = kernel.run_wide if wide and kernel.run_wide else kernel.run
        return jax.linear_transpose(
            lambda *varied: pick(forward(fresh, *merge(linear, varied, fixed)), used),
            *linear_inputs,
        )(output_cotangents)

    batched_in = pick(kernel.batched_in, known) + pick(kernel.batched_out, used)
    sums = pick(outputs, [not split for split in batched])
    widens = kernel.run_wide is not None and all(kernel.batched_out) and are_columns(sums)
    transposed = replace(
        kernel,
        run=run,
        run_wide=partial(run, wide=True) if widens else None,
        batched_in=batched_in,
        batched_out=batched,
        outputs=outputs,
    )
    results = _map(*pick(inputs, known), *pick(cotangents, used), kernel=transposed)
    return merge(linear, results, [None] * len(inputs))


def _batch(
    inputs: Sequence[Array], axes: Sequence[int | None], *, kernel: Kernel
) -> tuple[Sequence[Array], list[int]]:
    mapped = [axis is not None for axis in axes]
    leading = [
        value if axis is None else jnp.moveaxis(value, axis, 0)
        for value, axis in zip(inputs, axes, strict=True)
    ]
    size = pick(leading, mapped)[0].shape[0]
    if all(kernel.batched_out) and all(pick(kernel.batched_in, mapped)):
        whole = [
            value if own else jnp.broadcast_to(value, (size, *value.shape))
            for value, own in pick(list(zip(leading, mapped, strict=True)), kernel.batched_in)
        ]
        inner = whole[0].shape[1]
        folded = [value.reshape(size * inner, *value.shape[2:]) for value in whole]
        results = _spread(kernel, merge(kernel.batched_in, folded, leading))
        results = [result.reshape(size, inner, *result.shape[1:]) for result in results]
    else:
        results = _spread(over_members(kernel, leading, mapped, _map), leading)
    return results, [0] * len(results)


def _lowering(default: Schedule) -> Lowering:
    def rule(context: LoweringRuleContext, *inputs: object, kernel: Kernel) -> Sequence:
        whole: Run = partial(run_in_chunks, kernel=kernel, default=default)
        if (default == "sequential" or kernel.in_shares) and (mesh := partitioned_mesh(context)):
            # Every device holds it all. XLA would put its exchanges between devices inside native
            # loops, which then fail to compile.
            whole = partial(whole, over=mesh.axis_names if kernel.in_shares else ())
            same = PartitionSpec()
            whole = jax.shard_map(whole, mesh=mesh, in_specs=same, out_specs=same, check_vma=False)
        # Some operations are traced again as they are lowered, so the precision must hold here too.
        with running(kernel.schedule or default, kernel.float64):
            return lower(whole, context, *inputs)

    return rule


def _plain_map(*inputs: Array, kernel: Kernel) -> Sequence[Array]:
    return run_in_chunks(*inputs, kernel=kernel, default=expected_schedule())


@cache
def _primitive() -> Run:
    return define_primitive(
        "map_scenarios",
        evaluate=_plain_map,
        shapes=result_shapes,
        on_cpu=_lowering("sequential"),
        elsewhere=_lowering("levels"),
        jvp=_jvp,
        transpose=_transpose,
        batch=_batch,
    )


def _map(*inputs: Array | Zero | UndefinedPrimal, kernel: Kernel) -> Sequence[Array]:
    """Without a primitive, JAX transforms the loop over the chunks by its own rules."""
    run: Run = _primitive() if has_primitives() else _plain_map
    return run(*inputs, kernel=kernel)
