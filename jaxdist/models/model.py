"""The abstract classes behind every model."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxdist import limits
from jaxdist.network.network import Network
from jaxdist.operators.prediction import Injections, Voltages, magnitude
from jaxdist.operators.tree_map import TreeMap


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

    def tree_map(self) -> TreeMap | None:
        """The sparse branch form, if the model has one."""
        return None
