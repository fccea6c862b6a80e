"""Parameterized linear power flow (Marković and Hodge), equations (13) and (27)."""

from statistics import NormalDist
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxdist.errors import JaxdistError
from jaxdist.kernels.schedule import multiply
from jaxdist.models.model import Model
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.network.network import Network
from jaxdist.operators.gaussian_process import GaussianProcesses
from jaxdist.operators.prediction import Injections, Voltages, magnitude, predict
from jaxdist.operators.radial_circuit import radial_circuit
from jaxdist.operators.tree_map import Chunk, TreeMap, linearize


class ParameterizedLinearPowerFlow(Model):
    """Each line's drop is (2 - α)(rP + xQ), with α from a Gaussian process that `fit` trains.

    By default every line has its own process, on its flow (P, Q). With `pooled`, as in the paper,
    all lines share one, on the injection at their far end. Unfitted, it is LinDistFlow. On
    multiphase feeders α scales each phase's whole drop, mutual terms included.
    """

    physical: TreeMap
    process: GaussianProcesses | None
    pooled: bool = eqx.field(static=True)

    def __init__(self, net: Network, *, pooled: bool = False) -> None:
        self.net, self.process, self.pooled = net, None, pooled
        self.physical = linearize(radial_circuit(net, self))

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        return self._predict(_voltages, p, q)

    def interval(
        self, p: Injections, q: Injections, probability: float = 0.95
    ) -> tuple[Voltages, Voltages]:
        """A confidence interval on each magnitude. The lines' deviations add along each path."""
        if self.process is None or not 0 < probability < 1:
            raise JaxdistError("interval needs a fitted model and a probability between 0 and 1.")
        margin = NormalDist().inv_cdf((1 + probability) / 2) * self._predict(_deviation, p, q)
        mean = self(p, q)
        return magnitude(mean - margin), magnitude(mean + margin)

    def freeze(
        self, p: Injections | None = None, q: Injections | None = None
    ) -> OptimizedLinDistFlow:
        """The affine model with α held at one scenario, by default the feeder's own load."""
        alpha = self._predict(_alpha, p, q)
        if alpha.ndim != 1:
            raise JaxdistError("freeze takes one scenario. Use jax.vmap for several.")
        model = OptimizedLinDistFlow(self.net)
        scaled = tuple((d.T * (1 - alpha / 2)).T for d in (model.d_r, model.d_x))
        return eqx.tree_at(lambda model: (model.d_r, model.d_x), model, scaled)

    def _predict(self, kernel: Any, p: Any, q: Any) -> Array:
        points = 1 if self.process is None else self.process.inputs.shape[1]
        operator = _Parts(self.physical, self.process, self.pooled)
        return predict(self.net, kernel, operator, p, q, (6 + points) * len(self.net.nodes))


class _Parts(NamedTuple):
    physical: TreeMap
    process: GaussianProcesses | None
    pooled: bool


def line_inputs(physical: TreeMap, pooled: bool, chunk: Chunk) -> tuple[Array, Array]:
    """Per node: what its process sees, `(nodes, 2, chunk)`, and its line's rP + xQ."""
    buses, flows = physical.buses, physical.subtree_flows(chunk)
    seen = physical.injected(chunk) if pooled else flows
    seen = buses.to_nodes(seen.reshape(len(seen), 2, buses.k, -1).swapaxes(1, 2))
    half_drop = buses.to_nodes(multiply(physical.drop[:, : buses.k, :, None], flows)) / 2
    return seen, half_drop * buses.fed[:, None]


def _ask(parts: _Parts, method: Any, chunk: Chunk) -> tuple[Array, Array]:
    seen, half_drop = line_inputs(parts.physical, parts.pooled, chunk)
    if parts.process is None:
        return jnp.zeros_like(half_drop), half_drop
    queries = seen.swapaxes(0, 1).reshape(1, 2, -1) if parts.pooled else seen
    return method(parts.process, queries).reshape(half_drop.shape), half_drop


def _alpha(parts: _Parts, chunk: Chunk) -> Array:
    return _ask(parts, GaussianProcesses.mean, chunk)[0]


def _voltages(parts: _Parts, chunk: Chunk) -> Array:
    alpha, half_drop = _ask(parts, GaussianProcesses.mean, chunk)
    physical = parts.physical
    return physical.voltages(chunk) - physical.spread(physical.buses.to_blocks(alpha * half_drop))


def _deviation(parts: _Parts, chunk: Chunk) -> Array:
    variance, half_drop = _ask(parts, GaussianProcesses.variance, chunk)
    per_line = jnp.sqrt(variance) * jnp.abs(half_drop)
    return jnp.abs(parts.physical.spread(parts.physical.buses.to_blocks(per_line)))
