"""JAX functions as PyTorch operations, with derivatives of every order in both modes.

A backward pass is such an operation itself, whose function is the vector-Jacobian product of the
forward one. It keeps only the inputs, and runs the forward function again. Forward derivatives and
`torch.func.vmap` are such operations too, so all three compose.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jaxdist.batching.chunks import merge, pick
from jaxdist.batching.packed import Packed
from jaxdist.batching.torch_tensors import (
    as_array,
    as_tensor,
    home_of,
    is_plain,
    require_values,
    shared_with_jax,
    torch,
    uncompiled,
)

if TYPE_CHECKING:
    from torch import Tensor
    from torch.autograd.function import FunctionCtx

Shared = TypeVar("Shared")
Result = TypeVar("Result")
Hints = Sequence[Array]  # what lets a function find its results again sooner
# function(shared, inputs, hints) gives results and hints. Its first call gets no hints.
Function = Callable[[Shared, PyTree, Hints], tuple[Result, Hints]]
Axes = tuple[int | None, ...]


@dataclass(frozen=True)
class _Forward:
    """Its inputs are the leaves of `structure`, and then any hints."""

    function: Function
    structure: PyTreeDef
    left_out: tuple[str, ...] = ()  # these results get a first axis of length 0

    def __call__(self, shared: PyTree, inputs: Sequence[Array]) -> tuple[PyTree, Hints]:
        count = self.structure.num_leaves
        given, hints = jax.tree.unflatten(self.structure, inputs[:count]), inputs[count:]
        results, hints = self.function(shared, given, hints)
        if self.left_out:
            results |= {name: results[name][None][:0] for name in self.left_out}
        return results, hints


@dataclass(frozen=True)
class _Backward:
    """Its inputs are those of `forward`, and then the cotangents of the results that are `used`."""

    forward: "_Step"
    wanted: tuple[bool, ...]
    used: tuple[bool, ...]

    def __call__(self, shared: PyTree, inputs: Sequence[Array]) -> tuple[PyTree, Hints]:
        fixed, cotangents = inputs[: len(self.wanted)], inputs[len(self.wanted) :]
        results = _restricted(self.forward, shared, fixed, self.wanted, self.used)
        values, pull_back = jax.vjp(results, *pick(fixed, self.wanted))
        return pull_back(_typed_like(values, cotangents)), ()


@dataclass(frozen=True)
class _Pushforward:
    """Its inputs are those of `forward`, and then the tangents of those that are `moved`."""

    forward: "_Step"
    moved: tuple[bool, ...]
    used: tuple[bool, ...]

    def __call__(self, shared: PyTree, inputs: Sequence[Array]) -> tuple[PyTree, Hints]:
        fixed, tangents = inputs[: len(self.moved)], inputs[len(self.moved) :]
        results = _restricted(self.forward, shared, fixed, self.moved, self.used)
        point = pick(fixed, self.moved)
        return jax.jvp(results, point, _typed_like(point, tangents))[1], ()


@dataclass(frozen=True)
class _Mapped:
    """`forward` over an axis of some inputs. It is the first axis of all results and hints."""

    forward: "_Step"
    axes: Axes

    def __call__(self, shared: PyTree, inputs: Sequence[Array]) -> tuple[PyTree, Hints]:
        axes = [*self.axes, *[0] * (len(inputs) - len(self.axes))]
        return jax.vmap(partial(self.forward, shared), (axes,))(list(inputs))


_Step = _Forward | _Backward | _Pushforward | _Mapped


def _restricted(
    step: _Step, shared: PyTree, inputs: Sequence[Array], free: Sequence[bool], used: Sequence[bool]
) -> Callable[..., tuple[Array, ...]]:
    """Some results of a step, as a function of some of its inputs."""
    return lambda *varied: pick(jax.tree.leaves(step(shared, merge(free, varied, inputs))), used)


def _typed_like(models: Sequence[Array], values: Sequence[Array]) -> tuple[Array, ...]:
    return tuple(x.astype(model.dtype) for x, model in zip(values, models, strict=True))


@partial(jax.jit, static_argnums=0)
def _run(step: _Step, shared: Packed, inputs: list[Array]) -> tuple[PyTree, Hints]:
    return step(shared.value, inputs)


@dataclass
class _Call:
    """No tuple, which `torch.func` would take apart. Running it fills in the last two fields."""

    step: _Step
    shared: Packed
    structure: PyTreeDef | None = None  # of the results and the hints
    hints: int = 0  # they are the last outputs

    @property
    def whole_step(self) -> _Step:
        return replace(self.step, left_out=()) if isinstance(self.step, _Forward) else self.step


class _Operation(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *inputs: "Tensor") -> tuple["Tensor", ...]:
        require_values(inputs)
        found = _run(call.step, call.shared, list(map(as_array, inputs)))
        device, given = home_of(inputs), {tensor.data_ptr() for tensor in inputs}

        def own_tensor(array: Array) -> "Tensor":
            tensor = as_tensor(array, device)
            return tensor.clone() if tensor.data_ptr() in given else tensor

        results, hints = jax.tree.map(own_tensor, found)
        for name in call.step.left_out if isinstance(call.step, _Forward) else ():
            shape, nan = results[name].shape[1:], results[name].new_full([1], np.nan)
            results[name] = nan.set_(nan.untyped_storage(), 0, shape, [0] * len(shape))
        (outputs, call.structure), call.hints = jax.tree.flatten((results, hints)), len(hints)
        return tuple(outputs)

    @staticmethod
    def setup_context(ctx: "FunctionCtx", inputs: tuple, output: tuple["Tensor", ...]) -> None:
        call, results = inputs[0], len(output) - inputs[0].hints
        real = tuple(at < results and x.is_floating_point() for at, x in enumerate(output))
        ctx.call, ctx.real = call, real  # type: ignore[attr-defined]
        ctx.save_for_backward(*inputs[1:], *output[results:])
        ctx.save_for_forward(*inputs[1:], *output[results:])
        ctx.set_materialize_grads(False)  # results that the loss does not use then cost nothing
        ctx.mark_non_differentiable(*pick(output, [not x for x in real]))

    @staticmethod
    @uncompiled
    def backward(ctx: "FunctionCtx", *cotangents: "Tensor | None") -> tuple:
        call, real, saved = ctx.call, ctx.real, ctx.saved_tensors  # type: ignore[attr-defined]
        wanted = ctx.needs_input_grad[1:]  # type: ignore[attr-defined]
        used = tuple(is_real and x is not None for x, is_real in zip(cotangents, real, strict=True))
        if not any(used):
            return (None,) * (1 + len(wanted))
        step = _Backward(call.whole_step, wanted + (False,) * call.hints, used)
        slopes = _Operation.apply(_Call(step, call.shared), *saved, *pick(cotangents, used))
        return None, *merge(wanted, slopes, [None] * len(wanted))

    @staticmethod
    def jvp(ctx: "FunctionCtx", _: None, *tangents: "Tensor | None") -> tuple:
        call, real, saved = ctx.call, ctx.real, ctx.saved_tensors  # type: ignore[attr-defined]
        moved = tuple(x is not None and x.is_floating_point() for x in tangents)
        step = _Pushforward(call.whole_step, moved + (False,) * call.hints, real)
        changes = _Operation.apply(_Call(step, call.shared), *saved, *pick(tangents, moved))
        return tuple(merge(real, changes, [None] * len(real)))

    @staticmethod
    def vmap(_: object, axes: Axes, call: _Call, *inputs: "Tensor") -> tuple[tuple, int]:
        mapped = _Call(_Mapped(call.step, tuple(axes[1:])), call.shared)
        outputs = _Operation.apply(mapped, *inputs)
        call.structure, call.hints = mapped.structure, mapped.hints
        return outputs, 0


class _Look(torch.autograd.Function):
    """Hands a function the values inside the wrappers of `torch.func`, unless they are mapped."""

    @staticmethod
    def forward(look: Callable[["Tensor"], None], tensor: "Tensor") -> "Tensor":
        look(tensor)
        return tensor.new_empty(0)

    @staticmethod
    def setup_context(*_: object) -> None:
        """It is given detached tensors."""

    @staticmethod
    def jvp(*_: object) -> None:
        """Likewise."""

    @staticmethod
    def vmap(_: object, axes: Axes, look: object, tensor: "Tensor") -> tuple["Tensor", None]:
        return torch.empty(0), None


def values_of(tensor: "Tensor") -> np.ndarray | Array:
    """For checks. A tensor that `vmap` maps over has no values, so it reads as ones."""
    tensor, seen = tensor.detach().to(shared_with_jax(tensor.device)), list[np.ndarray | Array]()
    if is_plain(tensor):
        return as_array(tensor)
    _Look.apply(lambda inner: seen.append(as_array(inner)), tensor)
    return seen[0] if seen else np.ones(tensor.shape, np.float32)


def _is_transformed(tensor: "Tensor") -> bool:
    """Whether `torch.func` or a forward derivative is at work, which need all results at once."""
    if not is_plain(tensor.detach()):
        return True
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


class Later:
    """A tensor that is computed when it is first read, in the modes in which it was made."""

    def __init__(self, compute: Callable[[], "Tensor"]) -> None:
        self.compute, self.in_float64 = compute, jax.config.values["jax_enable_x64"]
        self.inference, self.gradient = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    @cached_property
    @uncompiled
    def tensor(self) -> "Tensor":
        with (
            torch.inference_mode(self.inference),
            torch.set_grad_enabled(self.gradient),
            jax.enable_x64(self.in_float64),
        ):
            return self.compute()

    def __reduce__(self) -> tuple[Callable[..., "Tensor"], tuple["Tensor"]]:
        return _read, (self.tensor,)


def _read(value: "Tensor | Later") -> "Tensor":
    return value.tensor if isinstance(value, Later) else value


def register_container(kind: type) -> None:
    """Let the functions of `torch.func` take and give this pytree of JAX's."""

    def flatten(tree: PyTree) -> tuple[list["Tensor"], PyTreeDef]:
        leaves, structure = jax.tree.flatten(tree)
        return list(map(_read, leaves)), structure

    with contextlib.suppress(ImportError):  # PyTorch has no public name for it
        from torch.utils._pytree import register_pytree_node

        register_pytree_node(kind, flatten, lambda leaves, structure: structure.unflatten(leaves))


def through_jax(
    function: Function, shared: Packed, inputs: PyTree, later: tuple[str, ...] = ()
) -> PyTree:
    """The results of `function(shared.value, inputs, ())`, from and to pytrees of tensors.

    They have the inputs' device, and their floating-point type unless JAX has computed in a
    narrower one. In a dict of results, those named in `later` may come as `Later`. They share one
    backward pass.
    """
    leaves, structure = jax.tree.flatten(inputs)
    given = [x for x in leaves if isinstance(x, torch.Tensor)]
    home, kinds = home_of(given), {x.dtype for x in given if x.is_floating_point()}
    device, narrow = shared_with_jax(home), bool(kinds) and torch.float64 not in kinds
    tensors = [
        x.to(device) if isinstance(x, torch.Tensor) else torch.tensor(np.asarray(x), device=device)
        for x in leaves
    ]
    later = () if later and any(map(_is_transformed, tensors)) else later
    call = _Call(_Forward(function, structure, later), shared)
    outputs = _Operation.apply(call, *tensors)
    assert call.structure is not None
    results, hints = call.structure.unflatten(outputs)

    def as_given(x: "Tensor") -> "Tensor":
        return (x.float() if narrow and x.is_floating_point() else x).to(home)

    if not later:
        return jax.tree.map(as_given, results)
    copies = [as_array(x).copy() for x in tensors]  # the caller may change its own meanwhile
    rest = cache(partial(_run, call.whole_step, shared, [*copies, *map(as_array, hints)]))

    def with_values(name: str, stand_in: "Tensor") -> "Tensor":
        stand_in.data = as_tensor(rest()[0][name], device)
        return as_given(stand_in)

    waiting = {name: Later(partial(with_values, name, results.pop(name))) for name in later}
    return jax.tree.map(as_given, results) | waiting
