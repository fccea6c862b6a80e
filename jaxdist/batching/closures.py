"""A user's function as an argument of compiled and differentiated code."""

from collections.abc import Callable
from dataclasses import dataclass, field

import equinox as eqx
import jax
from jax.extend.core import Jaxpr
from jaxtyping import Array

from jaxdist.batching.arrays import to_device


@dataclass(frozen=True)
class _Code:
    """Compared by its text, so that a function that is made anew needs no new compilation."""

    text: str
    jaxpr: Jaxpr = field(compare=False)


class Closure(eqx.Module):
    """A function with one result, whose captured arrays are leaves and so can be differentiated."""

    captured: list[Array]
    code: _Code = eqx.field(static=True)

    def __init__(self, function: Callable[..., Array], *examples: jax.ShapeDtypeStruct) -> None:
        # A new lambda, since JAX would remember what the same function captured the last time.
        traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
        self.captured = [to_device(value) for value in traced.consts]
        shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in self.captured]
        evaluate = jax.jit(
            lambda captured, *rest: jax.core.eval_jaxpr(traced.jaxpr, captured, *rest)
        )
        self.code = _Code(evaluate.lower(shapes, *examples).as_text(), traced.jaxpr)

    def __call__(self, *arguments: Array) -> Array:
        return jax.core.eval_jaxpr(self.code.jaxpr, self.captured, *arguments)[0]
