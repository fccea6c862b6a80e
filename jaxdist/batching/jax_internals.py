"""All that jaxdist uses of JAX beyond its stable interface. The linter keeps such imports here.

A release of JAX may change any of it. Nothing here has a silent fall-back, and
`tests/batching/test_jax_internals.py` checks that each part still has its effect.
"""

import operator
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import jax
import numpy as np
from jax.core import ShapedArray, eval_jaxpr, max_dim
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, Primitive, get_opaque_trace_state
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir
from jax.interpreters.ad import UndefinedPrimal, Zero
from jax.interpreters.mlir import LoweringRuleContext
from jax.sharding import AbstractMesh, Sharding
from jaxtyping import Array

__all__ = ["Jaxpr", "LoweringRuleContext", "ShapedArray", "UndefinedPrimal", "Zero"]
__all__ += ["eval_jaxpr", "max_dim"]

Function = Callable[..., Sequence[Array]]
Lowering = Callable[..., Sequence[ir.Value]]

QUICK_COMPILING: dict[str, int | bool] = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}
if jax.__version_info__ < (0, 11):  # later versions have dropped XLA's older code generator
    QUICK_COMPILING |= {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
    }


def define_primitive(
    name: str,
    *,
    evaluate: Function,
    shapes: Callable[..., Sequence[ShapedArray]],
    on_cpu: Lowering,
    elsewhere: Lowering,
    jvp: Callable[..., object],
    transpose: Callable[..., object],
    batch: Callable[..., object],
) -> Primitive:
    """A primitive with several results. Each rule also gets the keywords that `bind` was given."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, elsewhere)
    mlir.register_lowering(primitive, on_cpu, platform="cpu")
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose
    batching.fancy_primitive_batchers[primitive] = partial(_batch_if_mapped, primitive, batch)
    return primitive


def _batch_if_mapped(
    primitive: Primitive,
    batch: Callable[..., object],
    _axis: object,
    inputs: Sequence[Array],
    axes: Sequence[int | None],
    **keywords: object,
) -> object:
    if any(axis is not None for axis in axes):
        return batch(inputs, axes, **keywords)
    results = primitive.bind(*inputs, **keywords)
    return results, [None] * len(results)


def lower(function: Function, context: LoweringRuleContext, *inputs: object) -> Sequence[ir.Value]:
    """Trace `function` in place of the primitive that is being lowered."""
    return mlir.lower_fun(function)(context, *inputs)


def partitioned_mesh(context: LoweringRuleContext) -> AbstractMesh | None:
    """The devices over which XLA may split the program. None for one, or within a `shard_map`."""
    axes = context.module_context.axis_context
    if not isinstance(axes, mlir.ShardingContext):
        assert isinstance(axes, mlir.SPMDAxisContext), f"JAX lowers in an unknown context: {axes}"
        return None
    if axes.num_devices == 1:
        return None
    return axes.abstract_mesh or AbstractMesh((axes.num_devices,), ("scenarios",))


def outside_transformations() -> bool:
    """Whether no `jit`, `vmap` or `grad` is tracing this call."""
    return get_opaque_trace_state() == _state_of_a_new_thread()


@cache
def _state_of_a_new_thread() -> object:
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(get_opaque_trace_state).result()


def mark_as_native(result: Array) -> Array:
    """Ask XLA to compile the whole call that gave `result` into one function. Undocumented."""
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def draws_by_place(key: Array) -> bool:
    """Whether each random number depends only on the key and its place in the flattened array."""
    partitionable = jax.config.values.get("jax_threefry_partitionable", True)  # on by default
    return partitionable and str(jax.random.key_impl(key)) == "threefry2x32"


@cache
def split_without_copying() -> None:
    """Let the CPU's devices share the memory of an array that a call splits over them.

    JAX does so for NumPy's arrays. Its own it copies twice, which takes half as long as a solve.
    """
    from jax._src.array import ArrayImpl
    from jax._src.interpreters.pxla import shard_arg_handlers, shard_args
    from jax._src.lib import xla_client

    original, may_share = shard_arg_handlers[ArrayImpl], xla_client.ArrayCopySemantics.REUSE_INPUT
    cpus = set(jax.local_devices(backend="cpu"))

    def as_view(array: Array, target: Sharding, layout: object, copying: object) -> object:
        splits = array.sharding.num_devices == 1 < target.num_devices
        plain = layout is None and copying == may_share and not array.weak_type
        here = target.is_fully_addressable and (array.devices() | target.device_set) <= cpus
        return np.asarray(array) if splits and plain and here else array

    def handler(arrays: Sequence[Array], *how: Sequence) -> Sequence[Array]:
        views = list(map(as_view, arrays, *how))
        if all(map(operator.is_, views, arrays)):
            return original(arrays, *how)
        return shard_args(*how, views, canonicalize=False)

    shard_arg_handlers[ArrayImpl] = handler
