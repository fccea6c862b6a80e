"""The abstract classes behind every model."""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxdist import limits
from jaxdist.errors import JaxdistError
from jaxdist.network.network import Network
from jaxdist.powerflow import inputs
from jaxdist.powerflow.batching import map_scenarios

if TYPE_CHECKING:
    from jaxdist.models.tree_map import TreeMap

Injections = Float[ArrayLike, "*batch ports"]
Voltages = Float[Array, "*batch nodes"]
Flows = tuple[Float[Array, "*batch branches"], Float[Array, "*batch branches"]]


class Fixed(eqx.Module):
    """Data that a model derives from its network. `fit` leaves it alone."""


class Model(eqx.Module):
    """An approximation of the power flow. To write one, subclass this and define `__call__`.

    `fit` trains every floating-point array of a subclass that is not part of a network.
    """

    net: Network

    @abc.abstractmethod
    def __call__(self, p: Injections, q: Injections) -> Voltages:
        """Squared voltage magnitudes, for injections per unit with generation positive."""

    def vm(self, p: Injections, q: Injections) -> Voltages:
        """Voltage magnitudes, per unit; 0 where the squared one is negative."""
        return magnitude(self(p, q))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.net.name}, {len(self.net.nodes)} nodes)"


class AffineModel(Model):
    """A model whose squared voltages are affine in p and q, so that it fits in convex programs."""

    def matrices(self) -> tuple[Array, Array, Array]:
        """Dense `(R, X, offset)` with `model(p, q) == p @ R.T + q @ X.T + offset`."""
        ports, dtype = len(self.net.ports), self.net.p.dtype
        limits.check_dense(
            "matrices()", (2, len(self.net.nodes), ports), "Call the model, or use jd.to_cvxpy."
        )
        unit, zero = jnp.eye(ports, dtype=dtype), jnp.zeros((ports, ports), dtype)
        offset = self(jnp.zeros(ports, dtype), jnp.zeros(ports, dtype))
        return (self(unit, zero) - offset).T, (self(zero, unit) - offset).T, offset

    def tree_map(self) -> "TreeMap | None":
        """The sparse branch form, if the model has one."""
        return None


def magnitude(squared: Array) -> Array:
    negative = squared <= 0
    return jnp.where(negative, 0, jnp.sqrt(jnp.where(negative, 1, squared)))


def checked_network(net: Any, model: Model) -> Network:
    if not isinstance(net, Network):
        raise JaxdistError(
            f"{type(model).__name__} takes a network, not {type(net).__name__}: use jd.load first."
        )
    return net


def predict(net: Network, kernel: Any, operator: Any, p: Any, q: Any, footprint: int = 0) -> Any:
    """`kernel(operator, (p, q))` over any batch shape; it sees the scenarios on the last axis."""
    p, q = inputs.injections(net, p, q)
    if p.size + q.size < 2**16:  # a look at a large batch would hold up the device
        inputs.warn_of_mistakes(net, p, q)
    return _predict(kernel, operator, p, q, net.p.dtype, footprint or 6 * len(net.nodes))


@eqx.filter_jit
def _predict(kernel: Any, operator: Any, p: Array, q: Array, dtype: Any, footprint: int) -> Any:
    p, q, batch = inputs.flatten(p, q, dtype)
    results = map_scenarios(kernel, operator, (p, q), footprint)
    return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)
