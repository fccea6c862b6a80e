"""Differentiable power flow, and linear models of it, for distribution feeders."""

import lazy_loader

# The public names are listed in __init__.pyi. Each is imported on first use, so that
# `jaxdist --help` does not wait for JAX.
__getattr__, _, _names = lazy_loader.attach_stub(__name__, __file__)
# `from jaxdist import *` and `help(jaxdist)` must neither need PyTorch nor hide it.
__all__ = [name for name in _names if name != "torch"]


def __dir__() -> list[str]:
    return list(__all__)
