"""Differentiable power flow, and linear models of it, for distribution feeders."""

import lazy_loader

# The public names are listed in __init__.pyi. Each is imported on first use, so that
# `jaxdist --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
