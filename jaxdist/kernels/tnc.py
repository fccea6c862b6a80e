"""SciPy's truncated Newton method for any pytree, with jaxopt's protocol."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdist.errors import JaxdistError


class TNCState(NamedTuple):
    """`history` holds the value at the start and after each iteration; with `has_aux`,
    `aux_history` holds what came with it."""

    fun_val: float
    success: bool
    status: int
    iter_num: int
    num_fun_eval: int
    message: str
    history: np.ndarray
    aux_history: list[Any]


class TNCStep(NamedTuple):
    params: Any
    state: TNCState


class _OutOfIterations(Exception):
    pass


@dataclass(frozen=True)
class TNC:
    """Minimize `fun(params, *args, **kwargs)` over the floating-point arrays of a pytree.

    The value and gradient are jitted together. SciPy's stopping tests are absolute, so scale
    `fun` and the parameters to be near 1, as `fit` does.

    Attributes:
        maxiter: The most iterations. (SciPy itself limits only the evaluations.)
        tol: SciPy's tolerance on the value, the step and the gradient.
        bounds: `(lower, upper)`, each a number, None, or a pytree shaped like the parameters.
        options: Further options for `scipy.optimize.minimize(method="TNC")`.
        callback: Called with the parameters after each iteration.
    """

    fun: Callable[..., Any]
    maxiter: int = 500
    tol: float | None = None
    bounds: tuple[Any, Any] | None = None
    options: dict[str, Any] | None = None
    callback: Callable[[Any], None] | None = None
    has_aux: bool = False

    def run(self, init_params: Any, *args: Any, **kwargs: Any) -> TNCStep:
        """A `bounds` keyword overrides the attribute; the other arguments go to `fun`."""
        from scipy.optimize import Bounds, minimize

        if self.maxiter < 1:
            raise JaxdistError(f"maxiter is {self.maxiter}; it must be 1 or more.")
        free, fixed = eqx.partition(init_params, eqx.is_inexact_array_like)
        free = jax.tree.map(jnp.asarray, free)
        if not jax.tree.leaves(free) or any(map(jnp.iscomplexobj, jax.tree.leaves(free))):
            raise JaxdistError("TNC needs real floating-point parameters: write 1.0, not 1.")
        bounds = kwargs.pop("bounds", self.bounds) or (None, None)
        lower, upper = _bound(bounds[0], free, -np.inf), _bound(bounds[1], free, np.inf)
        if (lower > upper).any():
            raise JaxdistError("A lower bound is above its upper bound.")
        point, history, aux_history = np.clip(_flatten(free), lower, upper), [], []

        @lru_cache(maxsize=1)  # SciPy reports the point that it has just evaluated
        def evaluate(x: bytes) -> tuple[float, np.ndarray, Any]:
            at = _unflatten(free, np.frombuffer(x))
            (value, aux), gradient = _value_and_gradient(
                self.fun, self.has_aux, at, fixed, args, kwargs
            )
            return float(value), _flatten(gradient), aux

        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            return evaluate(x.tobytes())[:2]

        def note(x: np.ndarray) -> None:
            value, _, aux = evaluate(x.tobytes())
            history.append(value)
            aux_history.append(aux)

        def record(x: np.ndarray) -> None:
            nonlocal point
            point = x.copy()
            note(x)
            if self.callback:
                self.callback(eqx.combine(_unflatten(free, x), fixed))
            if len(history) > self.maxiter:
                raise _OutOfIterations

        note(point)
        if not np.isfinite(history[0]):
            raise JaxdistError(f"The function to minimize is {history[0]} at the start.")
        try:
            result = minimize(
                value_and_gradient, point, jac=True, method="TNC", tol=self.tol, callback=record,
                bounds=Bounds(lower, upper), options={"maxfun": 2**30, **(self.options or {})},
            )  # fmt: skip
            point, value, ending = result.x, result.fun, (result.success, result.status)
            message = result.message
        except _OutOfIterations:
            value, ending, message = history[-1], (False, 3), "Iteration limit reached"
        counts = len(history) - 1, evaluate.cache_info().misses
        state = TNCState(
            float(value),
            bool(ending[0]),
            int(ending[1]),
            *counts,
            message,
            np.array(history),
            aux_history,
        )
        return TNCStep(
            eqx.combine(jax.tree.map(jnp.asarray, _unflatten(free, point)), fixed), state
        )


@eqx.filter_jit
def _value_and_gradient(
    fun: Any, has_aux: bool, free: Any, fixed: Any, args: Any, kwargs: Any
) -> Any:
    def value(free: Any) -> Any:
        result = fun(eqx.combine(free, fixed), *args, **kwargs)
        return result if has_aux else (result, None)

    return jax.value_and_grad(value, has_aux=True)(free)


def _flatten(tree: Any) -> np.ndarray:
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])


def _unflatten(like: Any, flat: np.ndarray) -> Any:
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = (p.reshape(x.shape).astype(x.dtype) for p, x in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(structure, shaped)


def _bound(bound: Any, free: Any, default: float) -> np.ndarray:
    def fill(value: Any, part: Any) -> Any:
        value = default if value is None else value
        return jax.tree.map(lambda leaf: np.broadcast_to(value, leaf.shape), part)

    try:
        return _flatten(jax.tree.map(fill, bound, free, is_leaf=lambda value: value is None))
    except ValueError as error:
        raise JaxdistError(f"The bounds are not shaped like the parameters: {error}") from error
