"""A mock of an accelerator that JAX cannot use, for machines that have only a CPU."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")  # the only other device on which a CPU's build differentiates


class _There(torch.Tensor):
    """It claims the device and hides its values, which only a copy to the CPU gives back."""

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "dtype": values.dtype, "device": DEVICE}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, **layout)
        tensor.hidden = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, *_):
        raise AssertionError("The mock works only inside OtherDevice.")


class OtherDevice(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        options = dict(options or {})
        tensors = [x for x in tree_leaves(arguments) if isinstance(x, torch.Tensor)]
        devices = {x.device for x in tensors if x.ndim or not x.is_cpu}
        assert len(devices) <= 1, f"{operation} got tensors on two devices"
        is_there = options["device"] == DEVICE if options.get("device") else DEVICE in devices
        if "device" in options:
            options["device"] = torch.device("cpu")
        result = operation(*tree_map_only(_There, lambda x: x.hidden, arguments), **options)
        return tree_map_only(torch.Tensor, _There, result) if is_there else result
