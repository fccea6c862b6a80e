"""SciPy's truncated Newton method for any pytree, with jaxopt's protocol.

See Nash, "Newton-Type Minimization via the Lanczos Method". Each step solves H d = -g roughly, by
conjugate gradients on differences of the gradient g, and then searches along d within the bounds.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdist.batching.arrays import to_device
from jaxdist.batching.programs import MOST_FOR_QUICK_LOOPS, NEVER, staged
from jaxdist.errors import JaxdistError

Params = TypeVar("Params")
_ITERATION_LIMIT, _NO_PROGRESS = 3, 6  # SciPy's statuses


class TNCState(NamedTuple):
    """How a run of `TNC` ended.

    Attributes:
        fun_val: The value of the function at the returned parameters.
        success: Whether SciPy reports convergence.
        status: SciPy's return code; 3 if the iterations or the evaluations ran out.
        iter_num: The number of iterations.
        num_fun_eval: The number of evaluations of the function and its gradient.
        message: The reason for stopping, in words.
        history: The value at the start and after each iteration, `(iter_num + 1,)`.
        aux_history: The auxiliary output for each entry of `history`; each is None without
            `has_aux`.
    """

    fun_val: float
    success: bool
    status: int
    iter_num: int
    num_fun_eval: int
    message: str
    history: np.ndarray
    aux_history: list[PyTree]


class TNCStep(NamedTuple, Generic[Params]):
    """The result of `TNC.run`.

    Attributes:
        params: The parameters that the run ended at, in the structure of the initial ones.
        state: How the run ended, and its history.
    """

    params: Params
    state: TNCState


class _Evaluation(NamedTuple):
    value: float
    gradient: Float[np.ndarray, " parameters"]
    aux: PyTree


class _OutOfIterations(Exception):
    pass


@dataclass(frozen=True)
class TNC:
    """Minimize a function over the floating-point arrays of a pytree, by SciPy's TNC.

    The value and gradient are jitted together. SciPy's stopping tests are absolute, so scale
    `fun` and the parameters to be near 1, as `fit` does.

    Args:
        fun: The JAX function `fun(params, *args, **kwargs)`, which returns a scalar.
        maxiter: The most iterations. (SciPy itself limits only the evaluations.)
        tol: SciPy's tolerance on the value, the step and the gradient. By default, SciPy's own.
        bounds: `(lower, upper)`, each a number, None, or a pytree shaped like the parameters.
        options: Further options for `scipy.optimize.minimize(method="TNC")`.
        callback: A function that is called with the parameters after each iteration.
        has_aux: Whether `fun` returns `(value, aux)`. Each `aux` is kept in `state.aux_history`.
    """

    fun: Callable[..., ArrayLike | tuple[ArrayLike, PyTree]]
    maxiter: int = 500
    tol: float | None = None
    bounds: tuple[PyTree, PyTree] | None = None
    options: Mapping[str, object] | None = None
    callback: Callable[[PyTree], None] | None = None
    has_aux: bool = False

    def run(self, init_params: Params, *args: PyTree, **kwargs: PyTree) -> TNCStep[Params]:
        """Minimize `fun` from a starting point. It runs on the host, so not under `jit`.

        Args:
            init_params: The starting point, which is clipped to the bounds. It may be any pytree;
                leaves that are not floating-point stay fixed.
            *args: Further positional arguments of `fun`.
            **kwargs: Keyword arguments of `fun`, except that `bounds` overrides the attribute.

        Returns:
            The pair `(params, state)`: the parameters found, and how the run ended.
        """
        from scipy.optimize import Bounds, minimize

        if self.maxiter < 1:
            raise JaxdistError(f"maxiter is {self.maxiter}; it must be 1 or more.")
        free, fixed = eqx.partition(init_params, eqx.is_inexact_array_like)
        free = jax.tree.map(to_device, free)
        if not jax.tree.leaves(free) or any(map(jnp.iscomplexobj, jax.tree.leaves(free))):
            raise JaxdistError("TNC needs real floating-point parameters: write 1.0, not 1.")
        lower, upper = kwargs.pop("bounds", self.bounds) or (None, None)
        lower, upper = _bound(lower, free, -np.inf), _bound(upper, free, np.inf)
        if (lower > upper).any():
            raise JaxdistError("A lower bound is above its upper bound.")
        point, history, aux_history = np.clip(_flatten(free), lower, upper), [], []

        @lru_cache(maxsize=1)  # SciPy reports the point that it has just evaluated
        def evaluate(x: bytes) -> _Evaluation:
            at = _unflatten(free, np.frombuffer(x))
            (value, aux), gradient = _value_and_gradient(
                self.fun, self.has_aux, at, fixed, args, kwargs
            )
            return _Evaluation(float(value), _flatten(gradient), aux)

        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, _ = evaluate(x.tobytes())
            return value, gradient

        def add_to_history(x: np.ndarray) -> None:
            value, _, aux = evaluate(x.tobytes())
            history.append(value)
            aux_history.append(aux)

        def after_iteration(x: np.ndarray) -> None:
            nonlocal point
            point = x.copy()
            add_to_history(x)
            if self.callback:
                self.callback(eqx.combine(_unflatten(free, x), fixed))
            if len(history) > self.maxiter:
                raise _OutOfIterations

        add_to_history(point)
        if not np.isfinite(history[0]):
            raise JaxdistError(f"The function to minimize is {history[0]} at the start.")
        try:
            result = minimize(
                value_and_gradient, point, jac=True, method="TNC", tol=self.tol,
                callback=after_iteration, bounds=Bounds(lower, upper),
                options={"maxfun": 2**30, **(self.options or {})},
            )  # fmt: skip
            point, value = result.x, result.fun
            # SciPy gives no status and no gradient if the bounds leave nothing free.
            success, status, message = result.success, result.get("status", 0), result.message
            if success and np.isnan(np.append(result.get("jac", 0), value)).any():
                success, status, message = False, _NO_PROGRESS, "The value or the gradient is NaN"
        except _OutOfIterations:
            value = history[-1]
            success, status, message = False, _ITERATION_LIMIT, "Iteration limit reached"
        state = TNCState(
            fun_val=float(value),
            success=bool(success),
            status=int(status),
            iter_num=len(history) - 1,
            num_fun_eval=evaluate.cache_info().misses,
            message=message,
            history=np.array(history),
            aux_history=aux_history,
        )
        return TNCStep(eqx.combine(jax.tree.map(to_device, _unflatten(free, point)), fixed), state)


@staged(NEVER, MOST_FOR_QUICK_LOOPS)
def _value_and_gradient(
    fun: Callable[..., PyTree],
    has_aux: bool,
    free: Params,
    fixed: Params,
    args: Sequence[PyTree],
    kwargs: Mapping[str, PyTree],
) -> tuple[tuple[Float[Array, ""], PyTree], Params]:
    def value(free: Params) -> tuple[Float[Array, ""], PyTree]:
        result = fun(eqx.combine(free, fixed), *args, **kwargs)
        return result if has_aux else (result, None)

    return jax.value_and_grad(value, has_aux=True)(free)


def _flatten(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])


def _unflatten(like: Params, flat: np.ndarray) -> Params:
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = (p.reshape(x.shape).astype(x.dtype) for p, x in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(structure, shaped)


def _bound(bound: PyTree, free: PyTree, default: float) -> np.ndarray:
    def fill(value: ArrayLike | None, part: PyTree) -> PyTree:
        value = default if value is None else value
        return jax.tree.map(lambda leaf: np.broadcast_to(value, leaf.shape), part)

    try:
        return _flatten(jax.tree.map(fill, bound, free, is_leaf=lambda value: value is None))
    except ValueError as error:
        raise JaxdistError(f"The bounds are not shaped like the parameters: {error}") from error
