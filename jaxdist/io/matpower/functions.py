"""The MATLAB functions that case files call. Every value is a 2-D array."""

from collections.abc import Callable
from functools import partial

import numpy as np


def scalar(value: float) -> np.ndarray:
    """A number as MATLAB holds it: a 1 x 1 matrix."""
    return np.full((1, 1), value, float)


def filled_shape(*sizes: np.ndarray) -> tuple[int, int]:
    """The shape that `zeros(n)`, `zeros(m, n)` or `zeros([m n])` asks for."""
    extents = [max(_whole(size), 0) for part in sizes for size in part.ravel()] or [1]
    if not 1 <= len(extents) <= 2:
        raise ValueError("only rows and columns are supported")
    return extents[0], extents[-1]


def _whole(value: np.ndarray) -> int:
    if value.size != 1 or not float(value.item()).is_integer():
        raise ValueError("a size or a dimension must be one whole number")
    return int(value.item())


def _axis(dimension: np.ndarray) -> int:
    if _whole(dimension) not in (1, 2):
        raise ValueError("the dimension must be 1 or 2")
    return _whole(dimension) - 1


def _size(matrix: np.ndarray, dimension: np.ndarray | None = None) -> np.ndarray:
    if dimension is None:
        return np.array([matrix.shape], float)
    return scalar(matrix.shape[_axis(dimension)])


def _sum(matrix: np.ndarray, dimension: np.ndarray | None = None) -> np.ndarray:
    if dimension is not None:
        return matrix.sum(_axis(dimension), keepdims=True)
    whole = len(matrix) == 1 or matrix.shape == (0, 0)
    return matrix.sum(None if whole else 0, keepdims=True)


def _extreme(pick: np.ufunc, matrix: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
    if other is None:
        return pick.reduce(matrix, axis=int(len(matrix) == 1), keepdims=True)
    if matrix.shape != other.shape and 1 not in (matrix.size, other.size):
        raise ValueError(f"sizes {matrix.shape} and {other.shape} do not match")
    return pick(matrix, other)


def _of_each_cell(function: np.ufunc) -> Callable[[np.ndarray], np.ndarray]:
    return lambda matrix: function(matrix)  # a ufunc would write into a second argument


_OF_EACH_CELL: dict[str, np.ufunc] = {
    "sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log, "log10": np.log10,
    "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "floor": np.floor, "ceil": np.ceil, "fix": np.trunc, "sign": np.sign,
    "deg2rad": np.deg2rad, "rad2deg": np.rad2deg,
}  # fmt: skip

FILLS = {"zeros": 0.0, "ones": 1.0}
# Each raises TypeError or ValueError for arguments that it does not take.
FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    **{name: _of_each_cell(function) for name, function in _OF_EACH_CELL.items()},
    "round": lambda matrix: np.trunc(matrix + np.copysign(0.5, matrix)),  # halves away from zero
    "size": _size,
    "rows": lambda matrix: scalar(matrix.shape[0]),
    "columns": lambda matrix: scalar(matrix.shape[1]),
    "height": lambda matrix: scalar(matrix.shape[0]),
    "width": lambda matrix: scalar(matrix.shape[1]),
    "length": lambda matrix: scalar(max(matrix.shape) if matrix.size else 0),
    "numel": lambda matrix: scalar(matrix.size),
    "ndims": lambda matrix: scalar(2),
    "isempty": lambda matrix: scalar(matrix.size == 0),
    "sum": _sum,
    "max": partial(_extreme, np.fmax),
    "min": partial(_extreme, np.fmin),
}
