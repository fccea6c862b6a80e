"""Running a model's kernel over any batch of injections."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdist.errors import JaxdistError
from jaxdist.kernels.batching import map_scenarios
from jaxdist.kernels.tracing import is_concrete
from jaxdist.network.network import Network
from jaxdist.powerflow import inputs

Injections = Float[ArrayLike, "*batch ports"]
Voltages = Float[Array, "*batch nodes"]
Flows = tuple[Float[Array, "*batch branches"], Float[Array, "*batch branches"]]
Chunk = tuple[Float[Array, "ports chunk"], Float[Array, "ports chunk"]]  # p and q
# Anything that maps p and q to squared voltages: a `Model`, or a user's plain module or function.
Predictor = Callable[[Array, Array], Array]

AnyPredictor = TypeVar("AnyPredictor", bound=Predictor)
Operator = TypeVar("Operator")
Result = TypeVar("Result")


def magnitude(squared: Array) -> Array:
    negative = squared <= 0
    return jnp.where(negative, 0, jnp.sqrt(jnp.where(negative, 1, squared)))


def checked_network(net: object, model: object) -> Network:
    if not isinstance(net, Network):
        raise JaxdistError(
            f"{type(model).__name__} takes a network, not {type(net).__name__}: use jd.load first."
        )
    inputs.require_no_outage(net, f"{type(model).__name__} cannot be built")
    return net


def predict(
    net: Network,
    kernel: Callable[[Operator, Chunk], Result],
    operator: Operator,
    p: Injections | None,
    q: Injections | None,
    footprint: int = 0,
) -> Result:
    """`kernel(operator, (p, q))` over any batch shape; it sees the scenarios on the last axis."""
    p, q = inputs.injections(net, p, q)
    # A look at a large batch would hold up the device.
    if is_concrete((p, q)) and p.size + q.size < 2**16:
        inputs.warn_of_mistakes(net, p, q)
    return _predict(kernel, operator, p, q, net.p.dtype, footprint or 6 * len(net.nodes))


@eqx.filter_jit
def _predict(
    kernel: Callable[[Operator, Chunk], Result],
    operator: Operator,
    p: Array,
    q: Array,
    dtype: np.dtype,
    footprint: int,
) -> Result:
    p, q, batch = inputs.flatten(p, q, dtype)
    results = map_scenarios(kernel, operator, (p, q), footprint)
    return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)
