"""JAX's `array.at[index]` for NumPy's arrays. It gives what JAX gives, or raises.

A negative index counts from the end, once. What is then still outside the array is clipped, filled
in or dropped, as the mode says. With no mode it is an `IndexError`.
"""

import math
from collections.abc import Callable
from types import EllipsisType
from typing import Generic, TypeVar

import numpy as np
import numpy.typing as npt
from scipy import sparse

Result = TypeVar("Result", bound=np.ndarray)
Index = tuple[np.ndarray | int | slice | EllipsisType | None, ...]

# `np.add.at` takes about 50 ns a number, and a sparse product about 100 µs to set up.
_MOST_ADDED_ONE_BY_ONE = 2000
_GENERALITY = {"b": 0, "u": 1, "i": 1, "f": 2, "c": 3}  # of each kind of number


class IndexedArray(Generic[Result]):
    def __init__(self, array: Result, index: object) -> None:
        self._kind, self._array = type(array), array.view(np.ndarray)
        self._index: Index = index if isinstance(index, tuple) else (index,)  # type: ignore[assignment]

    def get(self, *, mode: str | None = None, fill_value: complex | None = None) -> Result:
        index, shape = _within(self._array.shape, self._index, mode)
        fill = _default_fill(self._array.dtype) if fill_value is None else fill_value
        source = self._array if shape == self._array.shape else self._grown(shape, fill)
        found = np.asarray(source[index])
        return (found if found.base is None else found.copy()).view(self._kind)

    def set(self, values: npt.ArrayLike, *, mode: str | None = None) -> Result:
        return self._updated(np.ndarray.__setitem__, values, mode)

    def add(self, values: npt.ArrayLike, *, mode: str | None = None) -> Result:
        return self._updated(_add_at, values, mode)

    def subtract(self, values: npt.ArrayLike, *, mode: str | None = None) -> Result:
        return self.add(np.negative(self._cast(values)), mode=mode)

    def multiply(self, values: npt.ArrayLike, *, mode: str | None = None) -> Result:
        return self._updated(np.multiply.at, values, mode)

    def divide(self, values: npt.ArrayLike, *, mode: str | None = None) -> Result:
        if self._array.dtype.kind not in "fc":
            raise TypeError(f"The host does not divide entries of {self._array.dtype}.")
        return self._updated(np.divide.at, values, mode)

    def min(self, values: npt.ArrayLike, *, mode: str | None = None) -> Result:
        return self._updated(np.minimum.at, values, mode)

    def max(self, values: npt.ArrayLike, *, mode: str | None = None) -> Result:
        return self._updated(np.maximum.at, values, mode)

    def _updated(
        self, update: Callable[..., object], values: npt.ArrayLike, mode: str | None
    ) -> Result:
        index, shape = _within(self._array.shape, self._index, mode)
        result = self._grown(shape, 0)
        update(result, index, self._cast(values))
        original: Index = (*map(slice, self._array.shape), ...)
        return result[original].view(self._kind)

    def _cast(self, values: npt.ArrayLike) -> np.ndarray:
        given, dtype = np.asarray(values), self._array.dtype
        if _GENERALITY[given.dtype.kind] > _GENERALITY[dtype.kind]:
            raise TypeError(f"An array of {dtype} cannot take values of {given.dtype}.")
        return given.astype(dtype, copy=False)

    def _grown(self, shape: tuple[int, ...], fill: complex) -> np.ndarray:
        if shape == self._array.shape:
            return self._array.copy()
        result = np.full(shape, fill, self._array.dtype)
        result[tuple(map(slice, self._array.shape))] = self._array
        return result


class Indexer(Generic[Result]):
    """What `array.at` is."""

    def __init__(self, array: Result) -> None:
        self._array = array

    def __getitem__(self, index: object) -> IndexedArray[Result]:
        return IndexedArray(self._array, index)


def _default_fill(dtype: np.dtype) -> complex:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min if dtype.kind == "i" else np.iinfo(dtype).max
    return True if dtype.kind == "b" else math.nan


def _within(
    shape: tuple[int, ...], index: Index, mode: str | None
) -> tuple[Index, tuple[int, ...]]:
    """An index that stays inside an array of the returned shape.

    To fill or drop, that shape has a spare last place on each axis whose index leaves the array.
    """
    if mode is None or mode == "promise_in_bounds":
        return index, shape
    if mode not in ("clip", "drop", "fill"):
        raise ValueError(f"The host has no indexing mode {mode!r}.")
    parts = [x if x is None or x is ... or type(x) is slice else np.asarray(x) for x in index]
    spans = [_axes_spanned(part) for part in parts]
    axis, grown = 0, list(shape)
    for place, (part, span) in enumerate(zip(parts, spans, strict=True)):
        if isinstance(part, np.ndarray) and part.dtype.kind in "iu":
            length, numbers = shape[axis], part.astype(np.intp)
            if numbers.size and numbers.min() < 0:
                outside = -length if mode == "clip" else length
                numbers = np.where(numbers < -length, outside, numbers)
                numbers = np.where(numbers < 0, numbers + length, numbers)
            if numbers.size and numbers.max() >= length:
                grown[axis] += mode != "clip"
                numbers = np.minimum(numbers, grown[axis] - 1)
            parts[place] = numbers
        axis += len(shape) - sum(spans) if part is ... else span
    return tuple(parts), tuple(grown)


def _axes_spanned(part: object) -> int:
    if part is None or part is ...:
        return 0
    return part.ndim if isinstance(part, np.ndarray) and part.dtype == bool else 1


def _add_at(total: np.ndarray, index: tuple[np.ndarray, ...], values: np.ndarray) -> None:
    rows = index[0] if len(index) == 1 else None
    by_rows = isinstance(rows, np.ndarray) and rows.ndim == 1 and rows.dtype.kind in "iu"
    if rows is None or not by_rows or values.size < _MOST_ADDED_ONE_BY_ONE:
        return np.add.at(total, index, values)
    count, rest = len(rows), total.shape[1:]
    places = np.arange(len(total))[rows]  # raises for a row that is not there
    adding = sparse.csc_array(
        (np.ones(count, total.dtype), places, np.arange(count + 1)), (len(total), count)
    )
    flat = np.broadcast_to(values, (count, *rest)).reshape(count, math.prod(rest))
    total += (adding @ flat).reshape(total.shape)
