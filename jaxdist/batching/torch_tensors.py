"""Between PyTorch's tensors and JAX's arrays: memory, devices, and PyTorch's modes."""

import sys
from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from jaxdist.errors import UnsupportedError, import_extra

if TYPE_CHECKING:
    import torch
else:
    torch = import_extra("torch", "jd.torch")

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

CPU = torch.device("cpu")


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`torch.compiler.disable`, once the compiler is loaded, which takes longer than PyTorch."""
    disabled: list[Callable[Arguments, Result]] = []

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **options)
        if not disabled:
            disabled.append(torch.compiler.disable(function))
        return disabled[0](*arguments, **options)

    return call


def home_of(tensors: Sequence["torch.Tensor"]) -> "torch.device":
    """The device for the results. As in PyTorch, a CPU's tensor may join those of another."""
    return next((x.device for x in tensors if x.device != CPU), CPU)


def shared_with_jax(device: "torch.device") -> "torch.device":
    """That device, if JAX computes there too, and else the CPU."""
    shares = device.type == "cuda" and jax.default_backend() == "gpu"
    return device if shares and device.index == jax.local_devices()[0].local_hardware_id else CPU


def is_plain(tensor: "torch.Tensor") -> bool:
    """Whether it has memory of its own, which the wrappers of `torch.func` do not."""
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return True


def require_values(tensors: Sequence["torch.Tensor"]) -> None:
    """Refuse the transformations that pass by an operation's own rules."""
    recorder = sys.modules.get("torch.fx.experimental.proxy_tensor")
    if getattr(recorder, "get_proxy_mode", lambda: None)() is not None:
        raise UnsupportedError(
            "jd.torch cannot be recorded by make_fx, torch.export or torch.func.linearize, which "
            "would take its results for constants. Use torch.compile, or torch.func.jvp."
        )
    if not all(map(is_plain, tensors)):
        raise UnsupportedError(
            "jd.torch needs tensors that hold values. In place of vectorize=True or "
            "is_grads_batched=True, use torch.func.jacrev or torch.func.vmap."
        )


def as_array(tensor: "torch.Tensor") -> np.ndarray | Array:
    """With no copy if it is contiguous. NumPy's array leaves JAX the choice of the CPU device."""
    tensor = tensor.detach().resolve_neg().contiguous()
    if tensor.dtype in (torch.float16, torch.bfloat16):
        tensor = tensor.float()
    return np.from_dlpack(tensor) if tensor.is_cpu else jax.dlpack.from_dlpack(tensor)


def as_tensor(array: Array, device: "torch.device") -> "torch.Tensor":
    (first, *others), wanted = array.devices(), "cpu" if device == CPU else "gpu"
    if others or first.platform != wanted:
        return torch.from_numpy(np.array(array)).to(device)
    return torch.from_dlpack(array)
