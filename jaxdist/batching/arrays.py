"""One array code with two evaluators: JAX, or NumPy on the host.

Compiling costs about 10 ms for each operation, and NumPy runs one on a small array in microseconds.
So code that mostly runs once, such as a model's set-up, is written against `xp` and `lax` from
here. They are `jax.numpy` and `jax.lax`, except inside `evaluating_on_host`. `programs.staged`
decides which evaluator a call gets.

On the host there is no differentiation, and a plain index must be in range.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Self, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
import numpy.typing as npt
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree
from scipy import sparse

State = TypeVar("State")

_on_host = ContextVar("on_host", default=False)
on_host = _on_host.get

# `np.add.at` takes about 50 ns a number, and a sparse product about 100 µs to set up.
_MOST_ADDED_ONE_BY_ONE = 2000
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


class HostArray(np.ndarray):
    """A NumPy array with JAX's habits: it has `.at[]`, and `x += y` makes a new array."""

    viewed: Array | None = None  # the JAX array that it shows whole, if any

    @property
    def at(self) -> "_At":
        return _At(self.view(np.ndarray), ())

    def _out_of_place(self, _: object) -> Self:
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = _out_of_place  # type: ignore[assignment]
    __iand__ = __ior__ = _out_of_place  # type: ignore[assignment]


def as_host_array(values: npt.ArrayLike) -> HostArray:
    array = np.asarray(values).view(HostArray)
    if isinstance(values, jax.Array):
        array.viewed = values
    return array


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


class _At:
    """JAX's indexed updates. With a `mode`, the index arrays may hold values past the end."""

    def __init__(self, array: np.ndarray, index: object) -> None:
        self.array, self.index = array, index if isinstance(index, tuple) else (index,)

    def __getitem__(self, index: object) -> "_At":
        return _At(self.array, index)

    def get(self, mode: str | None = None, fill_value: float = 0, **_: bool) -> HostArray:
        if mode == "clip":
            last = {axis: end - 1 for axis, end in self._ends().items()}
            return as_host_array(self.array[self._clipped(last)])
        return as_host_array(self._with_spare_rows(fill_value, mode == "fill")[self.index])

    def set(self, values: npt.ArrayLike, mode: str | None = None) -> HostArray:
        return self._updated(np.ndarray.__setitem__, values, mode)

    def add(self, values: npt.ArrayLike, mode: str | None = None) -> HostArray:
        return self._updated(_add_at, values, mode)

    def subtract(self, values: npt.ArrayLike, mode: str | None = None) -> HostArray:
        return self.add(np.negative(values), mode)

    def multiply(self, values: npt.ArrayLike, mode: str | None = None) -> HostArray:
        return self._updated(np.multiply.at, values, mode)

    def divide(self, values: npt.ArrayLike, mode: str | None = None) -> HostArray:
        return self._updated(np.divide.at, values, mode)

    def min(self, values: npt.ArrayLike, mode: str | None = None) -> HostArray:
        return self._updated(np.minimum.at, values, mode)

    def max(self, values: npt.ArrayLike, mode: str | None = None) -> HostArray:
        return self._updated(np.maximum.at, values, mode)

    def _updated(
        self, update: Callable[..., object], values: npt.ArrayLike, mode: str | None
    ) -> HostArray:
        result = self._with_spare_rows(0, mode == "drop")
        update(result, self.index, np.asarray(values, result.dtype))
        return as_host_array(result[tuple(map(slice, self.array.shape))])

    def _by_axis(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each part of the index with its axis; an ellipsis may stand only at the start."""
        skipped = self.array.ndim - len(self.index) if self.index[0] is ... else 0
        return enumerate(self.index, skipped)

    def _clipped(self, most: dict[int, int]) -> tuple[np.ndarray, ...]:
        return tuple(np.minimum(i, most[a]) if a in most else i for a, i in self._by_axis())

    def _ends(self) -> dict[int, int]:
        """The length of each axis that numbers index."""
        numbered = (a for a, i in self._by_axis() if isinstance(i, np.ndarray | np.integer))
        return {axis: self.array.shape[axis] for axis in numbered}

    def _with_spare_rows(self, fill_value: float, needed: bool) -> np.ndarray:
        """A copy that is one longer where an index may pass the end. The index then stops there."""
        ends = self._ends() if needed else {}
        self.index = self._clipped(ends)
        shape = [length + (axis in ends) for axis, length in enumerate(self.array.shape)]
        result = np.full(shape, fill_value, self.array.dtype)
        result[tuple(map(slice, self.array.shape))] = self.array
        return result


def _add_at(total: np.ndarray, index: tuple[np.ndarray, ...], values: np.ndarray) -> None:
    rows, *others = index
    if others or np.ndim(rows) != 1 or values.size < _MOST_ADDED_ONE_BY_ONE:
        return np.add.at(total, index, values)
    count, rest = len(rows), total.shape[1:]
    adding = sparse.csc_array(
        (np.ones(count, total.dtype), rows % len(total), np.arange(count + 1)), (len(total), count)
    )
    flat = np.broadcast_to(values, (count, *rest)).reshape(count, math.prod(rest))
    total += (adding @ flat).reshape(total.shape)


def _while_loop(
    goes_on: Callable[[State], bool], body: Callable[[State], State], state: State
) -> State:
    while goes_on(state):
        state = body(state)
    return state


def host_loop(
    start: int | Array, stop: int | Array, body: Callable[..., State], state: State, step: int = 1
) -> State:
    state = jax.tree.map(lambda array: array.copy(), state)  # `schedule.put` writes in place
    for index in np.arange(int(start), int(stop), step):
        state = body(index, state)
    return state


def _scan(
    body: Callable[[State, Array], tuple[State, Array]], state: State, steps: Array
) -> tuple[State, HostArray]:
    results = []
    for step in steps:
        state, result = body(state, step)
        results.append(result)
    return state, as_host_array(np.stack(results))


def _map(function: Callable[[Array], PyTree], items: Array) -> PyTree:
    return jax.tree.map(lambda *each: as_host_array(np.stack(each)), *map(function, items))


def _top_k(values: Array, count: int) -> tuple[Array, Array]:
    places = (-values).argsort(stable=True)[:count]
    return values[places], places


# Where the host has no function of that name, or not with those arguments.
_HOST_FUNCTIONS: dict[str, Callable[..., object]] = {
    "complex": lambda real, imaginary: real + 1j * imaginary,
    "custom_linear_solve": lambda product, right, solve, *_, **__: solve(product, right),
    "fori_loop": host_loop,
    "map": _map,
    "matmul": lambda left, right, precision=None: left @ right,
    "scan": _scan,
    "stop_gradient": lambda tree: tree,
    "top_k": _top_k,
    "while_loop": _while_loop,
}


def _viewed(result: object) -> object:
    if type(result) in (list, tuple):
        return tuple(map(_viewed, result))  # type: ignore[call-overload]
    return result.view(HostArray) if type(result) is np.ndarray else result


@cache
def _host_attribute(name: str) -> object:
    if name in _HOST_FUNCTIONS:
        return _HOST_FUNCTIONS[name]
    found = getattr(np, name)
    if isinstance(found, type) or not callable(found):
        return found
    return lambda *arguments, **options: _viewed(found(*arguments, **options))


def value_and_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """For a real function that acts on each number alone. The host takes a complex step."""
    if not on_host():
        return jax.jvp(function, (x,), (jax.numpy.ones_like(x),))
    stepped = function(x + 1j * _COMPLEX_STEP)
    return stepped.real, stepped.imag / _COMPLEX_STEP


class _Namespace:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> object:
        return _host_attribute(name) if on_host() else getattr(self._module, name)


if TYPE_CHECKING:
    from jax import lax
    from jax import numpy as xp
else:
    xp, lax = _Namespace(jax.numpy), _Namespace(jax.lax)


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
