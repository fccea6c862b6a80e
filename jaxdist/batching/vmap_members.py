"""What `vmap` does to a kernel where its axis is not the scenarios, as over networks."""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxdist.batching.chunks import Kernel, Run, merge, pick, result_shapes, run_in_chunks
from jaxdist.batching.schedule import chosen_schedule


def are_columns(arrays: Sequence[jax.ShapeDtypeStruct]) -> bool:
    return all(array.ndim > 1 and array.shape[-1] == 1 for array in arrays)


def over_members(
    kernel: Kernel, inputs: Sequence[Array], mapped: Sequence[bool], bind: Run
) -> Kernel:
    """For a batch whose members each have their own network or sums: they become the scenarios.

    `mapped` marks the inputs whose first axis is the members. `bind` runs `kernel` for one member.
    """
    member = [
        jax.ShapeDtypeStruct(value.shape[own:], value.dtype)
        for value, own in zip(inputs, mapped, strict=True)
    ]

    scenarios = pick(member, kernel.batched_in)[0].shape[0]
    few = not jax.export.is_symbolic_dim(scenarios) and 0 < scenarios < kernel.fewest
    own_arrays = pick(member, [m and not b for m, b in zip(mapped, kernel.batched_in, strict=True)])

    def as_one_chunk(fresh: Array, *inputs: Array) -> list[Array]:
        """Lay the scenarios of all members side by side, each with its member's columns."""
        shape = (scenarios, len(fresh))

        def laid_out(value: Array, own: bool, batched: bool) -> Array:
            if batched:
                value = jnp.moveaxis(value if own else value[..., None], 0, -2)
            elif not own:
                return value
            rest = value.shape[:-2]
            return jnp.broadcast_to(value, rest + shape).reshape(*rest, math.prod(shape))

        chunk = map(laid_out, inputs, mapped, kernel.batched_in)
        assert kernel.run_wide is not None
        results = kernel.run_wide(jnp.ones(math.prod(shape), bool), *chunk)
        results = [result.reshape(result.shape[:-1] + shape) for result in results]
        return [
            jnp.moveaxis(result, -2, 0) if batched else result.sum(axis=-2, keepdims=True)
            for result, batched in zip(results, kernel.batched_out, strict=True)
        ]

    def as_separate_maps(_: Array, *inputs: Array) -> list[Array]:
        def whole(*varied: Array) -> list[Array]:
            return run_in_chunks(*merge(mapped, varied, inputs), kernel=kernel, default="levels")

        if chosen_schedule() == "levels":
            return jax.vmap(whole, in_axes=-1, out_axes=-1)(*pick(inputs, mapped))
        # A CPU's loop over the nodes is native already, and side by side it would have to gather.
        results = lax.map(
            lambda varied: bind(*merge(mapped, varied, inputs), kernel=kernel),
            [jnp.moveaxis(value, -1, 0) for value in pick(inputs, mapped)],
        )
        return [jnp.moveaxis(result, 0, -1) for result in results]

    folds = kernel.run_wide is not None and few and are_columns(own_arrays)
    outputs = [
        jax.ShapeDtypeStruct(each.shape, each.dtype)
        for each in result_shapes(*member, kernel=kernel)
    ]
    return replace(
        kernel,
        run=as_one_chunk if folds else as_separate_maps,
        batched_in=tuple(mapped),
        batched_out=(True,) * len(outputs),
        outputs=tuple(outputs),
        footprint=kernel.footprint * (1 if jax.export.is_symbolic_dim(scenarios) else scenarios),
        fewest=math.ceil(kernel.fewest / scenarios) if folds else 1,
        run_wide=None,
    )
