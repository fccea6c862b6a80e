"""JAX's usual promotion of ranks and types, whatever rules the caller has chosen for its code."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextmanager
def usual_promotion() -> Iterator[None]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def promoting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For an entry point, and for a derivative's rule, which JAX calls after that has returned."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        rules = jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value
        if rules == ("allow", "standard"):
            return function(*arguments, **options)
        with usual_promotion():
            return function(*arguments, **options)

    return call
