"""What stands for the functions of `jax.numpy` and `jax.lax` on the host."""

from collections.abc import Callable, Iterator
from functools import cache
from types import SimpleNamespace
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxdist.batching.host_array import HostArray, as_host_array

State = TypeVar("State")


def _carried(state: State) -> State:
    """JAX hands arrays to a loop's body. Python's `~True` is -2, and NumPy's `+=` is in place."""

    def as_array(leaf: object) -> object:
        return as_host_array(leaf) if type(leaf) in (bool, np.ndarray) else leaf  # type: ignore[arg-type]

    return jax.tree.map(as_array, state)


def _cond(
    holds: Array, if_true: Callable[..., State], if_false: Callable[..., State], *operands: PyTree
) -> State:
    return _carried((if_true if holds else if_false)(*_carried(operands)))


def _while_loop(
    goes_on: Callable[[State], bool], body: Callable[[State], State], state: State
) -> State:
    while goes_on(state := _carried(state)):
        state = body(state)
    return state


def _fori_loop(start: Array, stop: Array, body: Callable[..., State], state: State) -> State:
    return host_loop(start, stop, body, state)


def host_loop(
    start: int | Array, stop: int | Array, body: Callable[..., State], state: State, step: int = 1
) -> State:
    """A counted loop over a copy of `state`, which `schedule.put` writes to in place."""
    leaves, structure = jax.tree.flatten(_carried(state))
    leaves = [leaf.copy() if isinstance(leaf, HostArray) else leaf for leaf in leaves]
    copies = [leaf for leaf in leaves if isinstance(leaf, HostArray)]
    for copy in copies:
        copy.is_scratch = True
    state = jax.tree.unflatten(structure, leaves)
    for index in np.arange(int(start), int(stop), step):
        state = body(index, state)
    for copy in copies:
        copy.is_scratch = False
    return state


def _slices(tree: PyTree) -> Iterator[PyTree]:
    leaves, structure = jax.tree.flatten(_carried(tree))
    if not leaves or not len(leaves[0]):
        raise ValueError("The host cannot tell the results' shapes with no step to take.")
    return (jax.tree.unflatten(structure, step) for step in zip(*leaves, strict=True))


def _stacked(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *each: as_host_array(np.stack(each)), *trees)


def _scan(
    body: Callable[[State, PyTree], tuple[State, PyTree]], state: State, steps: PyTree
) -> tuple[State, PyTree]:
    results = []
    for step in _slices(steps):
        state, result = body(_carried(state), step)
        results.append(result)
    return _carried(state), _stacked(results)


def _map(function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
    return _stacked([function(item) for item in _slices(items)])


def _top_k(values: np.ndarray, count: int) -> tuple[HostArray, HostArray]:
    if not 0 <= count <= values.shape[-1] or values.dtype.kind == "c":
        raise ValueError(f"There are no {count} largest of {values.shape[-1]} {values.dtype}.")
    keys = np.asarray(values)
    if keys.dtype.kind == "f":  # XLA orders them by their bits, so NaN lies beyond infinity
        bits = keys.view(f"i{keys.itemsize}")
        keys = np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
    places = np.argsort(~keys, stable=True)[..., :count].astype(np.int32)
    return as_host_array(np.take_along_axis(values, places, -1)), as_host_array(places)


def _complex(real: np.ndarray, imaginary: np.ndarray) -> HostArray:
    """Not `real + 1j * imaginary`, whose real part is NaN where the other is not finite."""
    result = np.empty(np.broadcast(real, imaginary).shape, np.result_type(real, imaginary, 1j))
    np.copyto(result.real, real)
    np.copyto(result.imag, imaginary)
    return result.view(HostArray)


def _viewed(result: object) -> object:
    if type(result) in (list, tuple):
        return tuple(map(_viewed, result))  # type: ignore[call-overload]
    return result.view(HostArray) if type(result) is np.ndarray else result


def _giving_host_arrays(function: Callable[..., object]) -> Callable[..., object]:
    return lambda *arguments, **options: _viewed(function(*arguments, **options))


def _symmetrizing(function: Callable[[HostArray], object]) -> Callable[[np.ndarray], object]:
    """JAX takes the mean of the two triangles, where NumPy reads only the lower one."""
    return lambda matrix: function(as_host_array((matrix + matrix.mT.conj()) / 2))


# NumPy's functions of the same names often mean something else, such as `max`, so none is taken.
_LAX: dict[str, Callable[..., object]] = {
    "complex": _complex,
    "cond": _cond,
    "custom_linear_solve": lambda product, right, solve, *_, **__: solve(product, right),
    "fori_loop": _fori_loop,
    "map": _map,
    "scan": _scan,
    "stop_gradient": lambda tree: tree,
    "top_k": _top_k,
    "while_loop": _while_loop,
}

# Where NumPy's own function differs from JAX's.
_NUMPY: dict[str, object] = {
    "argsort": lambda values, axis=-1: as_host_array(values).argsort(axis),
    "empty": _giving_host_arrays(np.zeros),
    "empty_like": _giving_host_arrays(np.zeros_like),
    "linalg": SimpleNamespace(  # not `pinv` or `lstsq`, which cut off at other singular values
        cholesky=_symmetrizing(np.linalg.cholesky),
        eigh=_symmetrizing(np.linalg.eigh),
        norm=_giving_host_arrays(np.linalg.norm),
        solve=_giving_host_arrays(np.linalg.solve),
        svd=_giving_host_arrays(np.linalg.svd),
    ),
    "matmul": lambda left, right, precision=None: left @ right,
}


def from_lax(name: str) -> object:
    if name not in _LAX:
        raise AttributeError(f"The host has no stand-in for lax.{name}.")
    return _LAX[name]


@cache
def from_numpy(name: str) -> object:
    getattr(jax.numpy, name)  # what JAX lacks is an error on the host too
    if name in _NUMPY:
        return _NUMPY[name]
    found = getattr(np, name)
    return found if isinstance(found, type) or not callable(found) else _giving_host_arrays(found)
