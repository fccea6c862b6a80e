"""The order in which a sweep visits its steps: one by one on a CPU, by levels elsewhere."""

import math
import operator
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import reduce
from typing import Generic, Literal, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxdist.batching.arrays import lax, on_host, xp
from jaxdist.batching.host_functions import host_loop
from jaxdist.batching.jax_internals import eval_jaxpr, has_native_calls, mark_as_native
from jaxdist.errors import unknown

State = TypeVar("State")
Schedule = Literal["sequential", "levels"]

ALL = cast(Array, slice(None))  # for `take`: every row

# Part of the key of JAX's caches, so a function is traced again under another schedule.
_chosen = jax.make_user_context(default_value=None)


class _Loop(NamedTuple, Generic[State]):
    counter: Int[Array, ""]
    state: State


def schedule(name: Literal["auto", "sequential", "levels"]) -> AbstractContextManager[None]:
    """Choose how solvers and models traverse a feeder, inside a `with` block.

    Args:
        name: "sequential" takes one node a step, which is fastest on a CPU. "levels" takes all
            nodes of one depth a step, which suits accelerators. "auto" goes by the platform, as
            jaxdist does outside any block.

    Returns:
        A context manager. A jitted function is compiled again under another schedule.
    """
    if name not in ("auto", "sequential", "levels"):
        raise unknown("schedule", name, ["auto", "sequential", "levels"])
    return _chosen(None if name == "auto" else name)


def chosen_schedule() -> Schedule | None:
    """The schedule of the enclosing `with` block; None leaves the choice to the platform."""
    return _chosen.value


def expected_schedule() -> Schedule:
    """The chosen schedule, or else that of JAX's default platform."""
    return _chosen.value or ("sequential" if jax.default_backend() == "cpu" else "levels")


def by_schedule(sequential: Callable[[], State], levels: Callable[[], State]) -> State:
    """Run the alternative that the chosen schedule, or else the platform, asks for."""
    if on_host():
        return sequential()
    if _chosen.value is None:
        return lax.platform_dependent(cpu=sequential, default=levels)
    return sequential() if _chosen.value == "sequential" else levels()


def count(
    start: int | Array,
    stop: int | Array,
    step: int,
    body: Callable[[Array, State], State],
    state: State,
) -> State:
    """A counted loop whose index needs no arithmetic: each operation in a body costs a call."""
    if on_host():
        return host_loop(start, stop, body, state, step)
    return lax.while_loop(
        lambda loop: loop.counter != stop,
        lambda loop: _Loop(loop.counter + step, body(loop.counter, loop.state)),
        _Loop(xp.int32(start), state),
    ).state


def as_native_call(loop: Callable[[Int[Array, ""]], State]) -> State:
    """Ask XLA to compile all of `loop` into one native function on a CPU.

    Otherwise each operation in a loop's body is scheduled by itself, at every step. The
    attributes that ask for this are not documented, and only the speed depends on them.

    XLA aborts the process if its optimizations leave an operand of such a call unused. So a
    barrier hides constant operands from it, and `loop` gets a zero that seems to depend on every
    operand, which it must add to its counter. Keep reductions out of `loop`: they do not compile.
    """
    if on_host() or not has_native_calls():
        return loop(xp.int32(0))
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)(xp.int32(0))

    @jax.jit
    def native(*operands: Array) -> list[Array]:
        probe = reduce(lax.add, map(_first_number, operands))
        zero = xp.int32((probe > 1) & (probe < 0))
        return eval_jaxpr(traced.jaxpr, operands, zero)

    results = native(*lax.optimization_barrier(traced.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), map(mark_as_native, results))


def _first_number(array: Array) -> Array:
    """In `lax`, which traces several times faster than `jnp`."""
    corner = lax.slice(array, (0,) * array.ndim, (1,) * array.ndim)
    return lax.convert_element_type(lax.reshape(corner, ()), np.float32)


def waves(
    level: Int[Array, " steps"],
    body: Callable[[Int[Array, " width"], State], State],
    state: State,
    *,
    reverse: bool = False,
    skip: Bool[Array, ""] | bool = False,
) -> State:
    """Run `body` on groups of steps of one level; unused places hold the number of steps.

    The width depends on the number of steps alone, so that a new topology needs no compilation.
    That gives at most (levels + 4 log2 steps) groups. `skip` is a traced condition, since under
    `vmap` a `lax.cond` would run both of its branches.
    """
    size = len(level)
    if on_host():
        groups = xp.split(xp.arange(size), np.flatnonzero(np.diff(level)) + 1)
        groups = [] if skip else groups[::-1] if reverse else groups
        return host_loop(0, len(groups), lambda group, state: body(groups[group], state), state)
    width = math.ceil(size / (4 * math.log2(size + 1)))

    def advance(loop: _Loop[State]) -> _Loop[State]:
        done, state = loop
        ahead = done + xp.arange(width, dtype=xp.int32)
        step = size - 1 - ahead if reverse else ahead
        taken = (ahead < size) & (level.at[step].get(mode="clip") == level[step[0]])
        return _Loop(done + taken.sum(dtype=xp.int32), body(xp.where(taken, step, size), state))

    start = _Loop(xp.int32(skip) * size, state)
    return lax.while_loop(lambda loop: loop.counter < size, advance, start).state


def take(array: Array, index: Array, *part: int) -> Array:
    """`array[index, *part]` for one index or a vector of them; too large an index is clipped."""
    if index is ALL:
        return array[(slice(None), *part)]
    if on_host():
        last = len(array) - 1
        if index.ndim:
            return array[(np.minimum(index, last), *part)]
        at = operator.index(index)
        at = last if at > last else 0 if at < 0 else at
        row = array[(at, *part)] if part else array[at]
        # A view would change with the next `put`.
        return row.copy() if getattr(array, "is_scratch", False) else row
    if index.ndim:
        return array.at[(index, *part)].get(mode="clip")
    # A slice of its own for each part: XLA does not vectorize a loop that shares a dynamic slice.
    rest = array.shape[1 + len(part) :]
    corner: list[Array | np.int32] = [
        index,
        *(np.int32(place) for place in (*part, *[0] * len(rest))),
    ]
    sizes = (1,) * (1 + len(part)) + rest
    return lax.reshape(lax.dynamic_slice(array, corner, sizes, allow_negative_indices=False), rest)


def put(array: Array, index: Array, value: Array) -> Array:
    """Set row `index` to `value`. In a vector of indices, those too large are skipped.

    On the host every index must be in range. There it overwrites the state of an enclosing counted
    loop, so afterwards use only the result, and what `take` gave.
    """
    if on_host():
        array = _writable(array, index)
        array[index] = value
        return array
    if index.ndim:
        return array.at[index].set(value, mode="drop")
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def add(array: Array, index: Array, value: Array) -> Array:
    """Like `put`, but `value` is added to the row."""
    if on_host():
        array = _writable(array, index)
        plain, values = np.asarray(array), np.asarray(value)
        if not index.ndim:
            plain[index] += values
            return array
        if values.ndim != plain.ndim or len(values) != len(index):
            values = np.broadcast_to(values, (len(index), *plain.shape[1:]))
        for row, each in zip(index.tolist(), values, strict=True):
            plain[row] += each
        return array
    if index.ndim:
        return array.at[index].add(value, mode="drop")
    return put(array, index, take(array, index) + value)


def _writable(array: Array, index: Array) -> Array:
    if (index.ndim > 1 or index.dtype == bool) if index.ndim else operator.index(index) < 0:
        raise IndexError(f"{index} is neither a row's number nor a vector of them.")
    return array if getattr(array, "is_scratch", False) else array.copy()


def rows(*values: Array) -> Array:
    """Stack on the last axis but one, by selection: XLA vectorizes that, but no concatenation."""
    if on_host():
        return xp.stack(xp.broadcast_arrays(*values), axis=-2)
    *earlier, result = (value[..., None, :] for value in xp.broadcast_arrays(*values))
    which = lax.broadcasted_iota(xp.int32, (len(values), 1), 0)
    for place, value in enumerate(earlier):
        result = xp.where(which == place, value, result)
    return result


def multiply(matrix: Array, vector: Array) -> Array:
    """Blocks `(..., i, j, scenarios or 1)` times vectors `(..., j, scenarios)`."""
    columns = matrix.shape[-2]
    if (columns > 2 or on_host()) and matrix.shape[-1] == 1:
        return xp.matmul(matrix[..., 0], vector, precision="highest")
    terms = [matrix[..., j, :] * vector[..., j : j + 1, :] for j in range(columns)]
    return sum(terms[1:], terms[0])
