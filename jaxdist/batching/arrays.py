"""One array code with two evaluators: JAX, or NumPy on the host.

Compiling costs about 10 ms for each operation, and NumPy runs one on a small array in microseconds.
So code that mostly runs once, such as a model's set-up, is written against `xp` and `lax` from
here. They are `jax.numpy` and `jax.lax`, except inside `evaluating_on_host`. `programs.staged`
decides which evaluator a call gets.

The host gives what JAX gives, or raises: it has no differentiation and only some of `lax`, and an
index with no mode must be in range. Mixed types are the exception; NumPy promotes them its own way.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
import numpy.typing as npt
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxdist.batching.host_array import HostArray
from jaxdist.batching.host_functions import from_lax, from_numpy

_on_host = ContextVar("on_host", default=False)
on_host = _on_host.get

_COMPLEX_STEP = 1e-100  # nothing is subtracted, so any tiny step gives the slope to rounding

Tree = TypeVar("Tree")


@contextmanager
def evaluating_on_host(active: bool = True) -> Iterator[None]:
    """Within this block `xp` and `lax` are NumPy's, which like JAX is silent on NaN."""
    outside = _on_host.set(active)
    try:
        with np.errstate(all="ignore" if active else None):
            yield
    finally:
        _on_host.reset(outside)


def to_device(values: npt.ArrayLike, dtype: DTypeLike | None = None) -> Array:
    """`jnp.asarray`, which would compile a program for each new shape, without that."""
    if on_host():
        own = isinstance(values, HostArray) and (dtype is None or values.dtype == dtype)
        return cast(Array, values) if own else xp.asarray(values, dtype)
    if isinstance(values, jax.Array) and (dtype is None or values.dtype == dtype):
        return values
    if values is None:
        raise TypeError("None is not a number")
    leaves = jax.tree.leaves(values)
    if isinstance(values, jax.Array) or any(isinstance(x, jax.core.Tracer) for x in leaves):
        return jax.numpy.asarray(values, dtype)
    return jax.device_put(np.array(values, dtype))


def value_and_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """For a real function that acts on each number alone.

    The host takes a complex step, so the function must not use `abs`, `real` or `stop_gradient`.
    """
    if not on_host():
        return jax.jvp(function, (x,), (jax.numpy.ones_like(x),))
    stepped = function(x + 1j * _COMPLEX_STEP)
    return stepped.real, stepped.imag / _COMPLEX_STEP


def _namespace(module: ModuleType, stand_in: Callable[[str], object]) -> object:
    class Namespace:
        # `__getattr__` would run only after a failed look-up, which takes as long as a small sum.
        def __getattribute__(self, name: str) -> object:
            return stand_in(name) if on_host() else getattr(module, name)

    return Namespace()


if TYPE_CHECKING:
    from jax import lax
    from jax import numpy as xp
else:
    xp, lax = _namespace(jax.numpy, from_numpy), _namespace(jax.lax, from_lax)


def as_float64(tree: Tree) -> Tree:
    return _cast(tree, np.float64, np.complex128)


def as_float32(tree: Tree) -> Tree:
    return _cast(tree, np.float32, np.complex64)


def _cast(tree: Tree, real: type, imaginary: type) -> Tree:
    def cast(leaf: Array) -> Array:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return leaf.astype(imaginary if leaf.dtype.kind == "c" else real)

    return jax.tree.map(cast, tree)
