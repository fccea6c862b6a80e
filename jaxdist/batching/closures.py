"""A user's function as an argument of compiled and differentiated code."""

import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jaxdist.batching.arrays import to_device
from jaxdist.batching.jax_internals import Jaxpr, eval_jaxpr

# Operations whose derivative does not follow from the code that computes their value.
_OWN_DERIVATIVES = re.compile(r"custom_|stop_gradient|linear_call")
# An optimum takes two derivatives of its cost. So does its slope, and its curvature takes three.
_ORDERS_COMPARED = 3


@dataclass(frozen=True)
class _Code:
    """Compared by its text, so that a function that is made anew needs no new compilation."""

    text: str
    jaxpr: Jaxpr = field(compare=False)


class Closure(eqx.Module):
    """A scalar function whose captured arrays are leaves, and so can be differentiated."""

    captured: list[Array]
    code: _Code = eqx.field(static=True)

    def __init__(self, function: Callable[..., Array], *examples: jax.ShapeDtypeStruct) -> None:
        # A new lambda, since JAX would remember what the same function captured the last time.
        traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
        self.captured = [to_device(value) for value in traced.consts]
        shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in self.captured]
        self.code = _Code(_fingerprint(traced.jaxpr, (shapes, examples)), traced.jaxpr)

    def __call__(self, *arguments: Array) -> Array:
        return eval_jaxpr(self.code.jaxpr, self.captured, *arguments)[0]


def _fingerprint(jaxpr: Jaxpr, shapes: PyTree) -> str:
    """A text that two functions share only if their values and their derivatives agree."""

    def value(inputs: PyTree) -> Array:
        return eval_jaxpr(jaxpr, inputs[0], *inputs[1])[0]

    def with_derivatives(inputs: PyTree) -> PyTree:
        floats, others = eqx.partition(inputs, eqx.is_inexact_array)
        function = jax.grad(lambda floats: value(eqx.combine(floats, others)))
        for _ in range(_ORDERS_COMPARED - 1):
            function = _with_slope(function)
        return value(inputs), function(floats)

    operations = str(jaxpr)
    if "callback" in operations:  # no text shows what Python code it calls
        return uuid.uuid4().hex
    compared = with_derivatives if _OWN_DERIVATIVES.search(operations) else value
    return jax.jit(compared, keep_unused=True).lower(shapes).as_text()


def _with_slope(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    return lambda point: jax.jvp(function, (point,), (point,))
