"""JAX functions as PyTorch operations, with derivatives of every order.

A backward pass is such an operation itself, whose function is the vector-Jacobian product of the
forward one. It keeps only the inputs, and runs the forward function again.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jaxdist.batching.chunks import merge, pick
from jaxdist.batching.packed import Packed
from jaxdist.errors import import_extra

if TYPE_CHECKING:
    import torch
    from torch.autograd.function import FunctionCtx
else:
    torch = import_extra("torch", "jd.torch")

Shared = TypeVar("Shared")
Result = TypeVar("Result")
# function(shared, inputs, earlier). In a backward pass, `earlier` holds the forward pass's results.
Function = Callable[[Shared, PyTree, Result | None], Result]


def as_array(tensor: "torch.Tensor") -> np.ndarray | Array:
    """With no copy if it is contiguous. NumPy's array leaves JAX the choice of the CPU device."""
    tensor = tensor.detach().resolve_neg().contiguous()
    if tensor.dtype in (torch.float16, torch.bfloat16):
        tensor = tensor.float()
    return np.from_dlpack(tensor) if tensor.device.type == "cpu" else jax.dlpack.from_dlpack(tensor)


def _as_tensor(array: Array) -> "torch.Tensor":
    return torch.from_dlpack(array if array.sharding.num_devices == 1 else np.array(array))


def _as_tensors(results: PyTree, inputs: Sequence["torch.Tensor"]) -> PyTree:
    given = {tensor.data_ptr() for tensor in inputs}
    outputs = jax.tree.map(_as_tensor, results)
    return jax.tree.map(lambda x: x.clone() if x.data_ptr() in given else x, outputs)


@dataclass(frozen=True)
class _Forward:
    function: Function
    structure: PyTreeDef
    left_out: tuple[str, ...] = ()  # these results get a first axis of length 0

    def __call__(self, shared: PyTree, inputs: Sequence[Array], earlier: PyTree) -> PyTree:
        results = self.function(shared, jax.tree.unflatten(self.structure, inputs), earlier)
        if not self.left_out:
            return results
        return {name: x[None][:0] if name in self.left_out else x for name, x in results.items()}


class Later:
    """A tensor that is computed when it is first called for."""

    def __init__(self, compute: Callable[[], "torch.Tensor"]) -> None:
        self.compute, self.with_gradient = compute, torch.is_grad_enabled()

    @cached_property
    def tensor(self) -> "torch.Tensor":
        with torch.set_grad_enabled(self.with_gradient):
            return self.compute()


@dataclass(frozen=True)
class _Backward:
    """Its inputs are those of `forward`, and then the cotangents of the outputs that are `used`."""

    forward: "_Forward | _Backward"
    wanted: tuple[bool, ...]
    used: tuple[bool, ...]

    def __call__(self, shared: PyTree, inputs: Sequence[Array], earlier: PyTree) -> PyTree:
        fixed, cotangents = inputs[: len(self.wanted)], inputs[len(self.wanted) :]

        def outputs(*varied: Array) -> tuple[Array, ...]:
            results = self.forward(shared, merge(self.wanted, varied, fixed), earlier)
            return pick(jax.tree.leaves(results), self.used)

        values, pull_back = jax.vjp(outputs, *pick(fixed, self.wanted))
        pairs = zip(cotangents, values, strict=True)
        return pull_back(tuple(cotangent.astype(value.dtype) for cotangent, value in pairs))


@partial(jax.jit, static_argnums=0)
def _run(step: Hashable, shared: Packed, inputs: list[Array], earlier: PyTree) -> PyTree:
    assert callable(step)
    return step(shared.value, inputs, earlier)


class _Call(NamedTuple):
    step: _Forward | _Backward
    shared: Packed
    earlier: list[PyTree]  # the forward pass puts its results here


class _Operation(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *inputs: "torch.Tensor") -> tuple["torch.Tensor", ...]:
        earlier = call.earlier[0] if call.earlier else None
        results = _run(call.step, call.shared, list(map(as_array, inputs)), earlier)
        if not call.earlier:
            call.earlier.append(results)
        outputs = _as_tensors(results, inputs)
        for name in call.step.left_out if isinstance(call.step, _Forward) else ():
            shape, nan = outputs[name].shape[1:], outputs[name].new_full([1], np.nan)
            outputs[name] = nan.set_(nan.untyped_storage(), 0, shape, [0] * len(shape))
        return tuple(jax.tree.leaves(outputs))

    @staticmethod
    def setup_context(
        ctx: "FunctionCtx", inputs: tuple, output: tuple["torch.Tensor", ...]
    ) -> None:
        ctx.call = inputs[0]  # type: ignore[attr-defined]
        ctx.save_for_backward(*inputs[1:])
        ctx.set_materialize_grads(False)  # results that the loss does not use then cost nothing
        ctx.mark_non_differentiable(*(x for x in output if not x.is_floating_point()))

    @staticmethod
    def backward(ctx: "FunctionCtx", *cotangents: "torch.Tensor | None") -> tuple:
        call, inputs = ctx.call, ctx.saved_tensors  # type: ignore[attr-defined]
        wanted = ctx.needs_input_grad[1:]  # type: ignore[attr-defined]
        used = tuple(cotangent is not None for cotangent in cotangents)
        if not any(used):
            return (None,) * (1 + len(inputs))
        step = replace(call.step, left_out=()) if isinstance(call.step, _Forward) else call.step
        call = call._replace(step=_Backward(step, wanted, used))
        slopes = _Operation.apply(call, *inputs, *pick(cotangents, used))
        return None, *merge(wanted, slopes, [None] * len(inputs))


def through_jax(
    function: Function, shared: Packed, inputs: PyTree, later: tuple[str, ...] = ()
) -> PyTree:
    """`function(shared.value, inputs, None)`, where inputs and results are pytrees of tensors.

    Results have the inputs' floating-point type, unless JAX has computed in a narrower one. In
    a dict of results, those named in `later` come as `Later`. They share one backward pass.
    """
    leaves, structure = jax.tree.flatten(inputs)
    given = [x for x in leaves if isinstance(x, torch.Tensor)]
    device = given[0].device if given else None
    tensors = [
        x if isinstance(x, torch.Tensor) else torch.tensor(np.asarray(x), device=device)
        for x in leaves
    ]
    call = _Call(_Forward(function, structure, later), shared, [])
    outputs = _Operation.apply(call, *tensors)
    kinds = {x.dtype for x in given if x.is_floating_point()}
    if kinds and torch.float64 not in kinds:
        outputs = [x.float() if x.is_floating_point() else x for x in outputs]
    results = jax.tree.unflatten(jax.tree.structure(call.earlier[0]), outputs)
    if not later:
        return results
    copies = [as_array(x).copy() for x in tensors]  # the caller may change its own meanwhile
    rest = cache(lambda: _run(_Forward(function, structure), shared, copies, call.earlier[0]))

    def with_values(name: str, stand_in: "torch.Tensor") -> "torch.Tensor":
        stand_in.data = _as_tensor(rest()[name]).to(stand_in.dtype)
        return stand_in

    return results | {name: Later(partial(with_values, name, results[name])) for name in later}
