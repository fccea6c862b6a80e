"""All that jaxdist uses of JAX beyond its stable interface. The linter keeps such imports here.

A release of JAX may drop or change any of it. So each part is tried before its first use, and
has a slower stand-in that gives the same results. `tests/batching/test_jax_internals.py` checks
that each part still has its effect, and `test_fall_backs.py` that jaxdist works without it.
"""

import importlib
import logging
import operator
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial, wraps
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh
from jaxtyping import Array

Result = TypeVar("Result")
Function = Callable[..., Sequence[Array]]
Lowering = Callable[..., Sequence[object]]

_FLOAT = jax.ShapeDtypeStruct((), np.float32)

QUICK_COMPILING: dict[str, int | bool] = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}
if jax.__version_info__ < (0, 11):  # later versions have dropped XLA's older code generator
    QUICK_COMPILING |= {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
    }


def _find(module: str, name: str) -> Any:  # noqa: ANN401
    return getattr(importlib.import_module(f"jax.{module}"), name)


def _type_or_placeholder(module: str, name: str) -> type:
    with suppress(ImportError, AttributeError):
        if isinstance(found := _find(module, name), type):
            return found
    return type(name, (), {})


if TYPE_CHECKING:
    from jax.core import ShapedArray as ShapedArray
    from jax.extend.core import Jaxpr as Jaxpr
    from jax.interpreters.ad import UndefinedPrimal as UndefinedPrimal
    from jax.interpreters.ad import Zero as Zero
    from jax.interpreters.mlir import LoweringRuleContext as LoweringRuleContext
else:
    ShapedArray = type(jax.typeof(np.float32(0)))
    Jaxpr = _type_or_placeholder("extend.core", "Jaxpr")
    UndefinedPrimal = _type_or_placeholder("interpreters.ad", "UndefinedPrimal")
    Zero = _type_or_placeholder("interpreters.ad", "Zero")
    LoweringRuleContext = _type_or_placeholder("interpreters.mlir", "LoweringRuleContext")


def _in_a_new_thread(function: Callable[[], Result]) -> Result:
    """There, none of the caller's transformations and `with` blocks is in force."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


def _tried_once(part: str) -> Callable[[Callable[[], bool]], Callable[[], bool]]:
    """For a trial of one part. Its failure is logged, since a warning can be made an error."""

    def decorate(trial: Callable[[], bool]) -> Callable[[], bool]:
        @cache
        @wraps(trial)
        def works() -> bool:
            try:
                if _in_a_new_thread(trial):
                    return True
                cause = "it has lost its effect"
            except Exception as error:
                cause = repr(error)
            logging.getLogger("jaxdist").warning(
                "jaxdist may be slower: it cannot use %s in JAX %s (%s).",
                *(part, jax.__version__, cause),
            )
            return False

        return works

    return decorate


def is_set(setting: str) -> bool:
    """Whether JAX has this setting, and it is on."""
    return bool(jax.config.values.get(setting))


def tune(setting: str, value: int | bool) -> None:
    """Change a setting that only the speed depends on, if JAX has it."""
    if setting in jax.config.values:
        jax.config.update(setting, value)


@cache
def quick_compiling() -> dict[str, int | bool]:
    """Those options of `QUICK_COMPILING` that XLA accepts."""

    def compiles(options: dict[str, int | bool]) -> bool:
        return bool(jax.jit(lambda x: x, compiler_options=options).lower(_FLOAT).compile())

    with suppress(Exception):  # to ask about all at once takes one small compilation
        if _in_a_new_thread(partial(compiles, QUICK_COMPILING)):
            return QUICK_COMPILING
    return {
        name: value
        for name, value in QUICK_COMPILING.items()
        if _tried_once(f"the option {name}")(partial(compiles, {name: value}))()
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
) -> Function:
    """The `bind` of a new primitive with several results. Each rule also gets its keywords.

    Call it only if `has_primitives()`.
    """
    primitive = _find("extend.core", "Primitive")(name)
    primitive.multiple_results = True
    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(shapes)
    register_lowering = _find("interpreters.mlir", "register_lowering")
    register_lowering(primitive, elsewhere)
    register_lowering(primitive, on_cpu, platform="cpu")
    _find("interpreters.ad", "primitive_jvps")[primitive] = jvp
    _find("interpreters.ad", "primitive_transposes")[primitive] = transpose
    try:
        batchers = _find("interpreters.batching", "fancy_primitive_batchers")
        batchers[primitive] = partial(_batch_if_mapped, primitive.bind, batch)
    except (AttributeError, TypeError):
        _find("interpreters.batching", "primitive_batchers")[primitive] = batch
    return primitive.bind


def _batch_if_mapped(
    bind: Function,
    batch: Callable[..., object],
    _axis: object,
    inputs: Sequence[Array],
    axes: Sequence[int | None],
    **keywords: object,
) -> object:
    if any(axis is not None for axis in axes):
        return batch(inputs, axes, **keywords)
    results = bind(*inputs, **keywords)
    return results, [None] * len(results)


def lower(function: Function, context: LoweringRuleContext, *inputs: object) -> Sequence[object]:
    """Trace `function` in place of the primitive that is being lowered."""
    return _find("interpreters.mlir", "lower_fun")(function)(context, *inputs)


def zero_tangent(primal: Array) -> Zero:
    return Zero(jax.typeof(primal).to_tangent_aval())


@_tried_once("a primitive of its own")
def has_primitives() -> bool:
    """Whether the functions above work."""
    return bool(_lower_a_product())


@cache
def _lower_a_product() -> list[LoweringRuleContext]:
    """Take a small primitive through each kind of rule. Gives the contexts of its lowering."""
    contexts = []

    def lowering(context: LoweringRuleContext, *inputs: object) -> Sequence[object]:
        contexts.append(context)
        return lower(lambda x, y: [lax.mul(x, y)], context, *inputs)

    def jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> object:
        if not isinstance(tangents[1], type(zero_tangent(primals[1]))):
            raise TypeError("A factor that is held still has a tangent.")
        return product(*primals), product(tangents[0], primals[1])

    def transpose(cotangents: Sequence[Array], x: UndefinedPrimal, y: Array) -> object:
        if not isinstance(x, UndefinedPrimal) or x.aval.shape != y.shape:
            raise TypeError("The linear factor is not marked.")
        return *product(cotangents[0], y), None

    product = define_primitive(
        "product",
        evaluate=lambda x, y: [x * y],
        shapes=lambda _, y: [ShapedArray(y.shape, y.dtype)],
        on_cpu=lowering,
        elsewhere=lowering,
        jvp=jvp,
        transpose=transpose,
        batch=lambda inputs, axes: (product(*inputs), [0]),
    )
    pair = jax.ShapeDtypeStruct((2,), np.float32)
    jax.jit(jax.vmap(jax.grad(lambda x, y: product(x, y)[0]))).lower(pair, pair)
    return contexts


def partitioned_mesh(context: LoweringRuleContext) -> AbstractMesh | None:
    """The devices over which XLA may split the program.

    None for one, within a `shard_map`, or where that cannot be told.
    """
    axes = _axis_context(context) if _sees_devices() else None
    if axes is None or getattr(axes, "num_devices", 1) == 1:  # a `shard_map` has no such number
        return None
    return axes.abstract_mesh or AbstractMesh((axes.num_devices,), ("scenarios",))


def _axis_context(context: LoweringRuleContext) -> Any:  # noqa: ANN401
    return context.module_context.axis_context


@_tried_once("the devices of a program")
def _sees_devices() -> bool:
    axes = _axis_context(_lower_a_product()[0])
    return axes.num_devices >= 1 and hasattr(axes, "abstract_mesh")


def outside_transformations() -> bool:
    """Whether no `jit`, `vmap` or `grad` is tracing this call. False where that cannot be told."""
    return _sees_transformations() and _trace_state() == _state_of_a_new_thread()


def _trace_state() -> object:
    return _trace_state_reader()()


@cache
def _trace_state_reader() -> Callable[[], object]:
    return _find("extend.core", "get_opaque_trace_state")


@cache
def _state_of_a_new_thread() -> object:
    return _in_a_new_thread(_trace_state)


@_tried_once("the state of tracing")
def _sees_transformations() -> bool:
    states = [_trace_state()]
    jax.eval_shape(lambda: states.append(_trace_state()))
    return states[0] == _state_of_a_new_thread() != states[1]


def mark_as_native(result: Array) -> Array:
    """Ask XLA to compile the whole call that gave `result` into one function. Undocumented.

    Call it only if `has_native_calls()`.
    """
    mark = _find("experimental.xla_metadata", "set_xla_metadata")
    return mark(result, xla_cpu_small_call="true", inlineable="false")


def has_native_calls() -> bool:
    """Only the primitive's rules keep `vmap`, and exchanges between devices, out of such a call."""
    return has_primitives() and _sees_devices() and _has_metadata()


@_tried_once("XLA's metadata")
def _has_metadata() -> bool:
    return jax.eval_shape(mark_as_native, _FLOAT).shape == ()


def eval_jaxpr(jaxpr: Jaxpr, constants: Sequence[Array], *inputs: Array) -> list[Array]:
    """Run traced code, with other values for the arrays that it captured."""
    if _has_eval_jaxpr():
        return _find("core", "eval_jaxpr")(jaxpr, constants, *inputs)
    closed = _find("extend.core", "ClosedJaxpr")(jaxpr, constants)
    return _find("extend.core", "jaxpr_as_fun")(closed)(*inputs)


@_tried_once("jax.core.eval_jaxpr")
def _has_eval_jaxpr() -> bool:
    run = partial(_find("core", "eval_jaxpr"), jax.make_jaxpr(lax.neg)(_FLOAT).jaxpr, [])
    return len(jax.eval_shape(run, _FLOAT)) == 1


def max_dim(first: int, second: int) -> int:
    """The larger of two symbolic sizes, or else a size that is no less than either."""
    return (_find("core", "max_dim") if _has_max_dim() else operator.add)(first, second)


@_tried_once("jax.core.max_dim")
def _has_max_dim() -> bool:
    return _find("core", "max_dim")(2, 3) == 3


def draws_by_place(key: Array) -> bool:
    """Whether each random number depends only on the key and its place in the flattened array."""
    return is_set("jax_threefry_partitionable") and str(jax.random.key_impl(key)) == "threefry2x32"
