"""Optimized LinDistFlow (Taheri, Gupta and Molzahn), equations (4) and (8)."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdist.models.tree_model import TreeModel
from jaxdist.network.network import Network
from jaxdist.operators.radial_circuit import radial_circuit
from jaxdist.operators.tree_map import TreeMap, linearize

PARAMETERS = ("d_r", "d_x", "gamma", "rho", "varrho")


class OptimizedLinDistFlow(TreeModel):
    """v = v0 + 2 A⁻¹ D_r A⁻ᵀ (p + ρ) + 2 A⁻¹ D_x A⁻ᵀ (q + ϱ) + γ. It starts as LinDistFlow.

    The parameters correct voltages only: `flows` stays LinDistFlow's.

    Attributes:
        d_r, d_x: Per node, the coefficient of the line that feeds it; unused at a source.
            Multiphase: `(nodes, k)`, the node's row of ℍ^P / 2 and ℍ^Q / 2 for injections.
        gamma: Bias of each squared voltage.
        rho, varrho: Bias of each port's active and reactive injection.
    """

    physical: TreeMap
    d_r: Float[Array, " nodes *k"]
    d_x: Float[Array, " nodes *k"]
    gamma: Float[Array, " nodes"]
    rho: Float[Array, " ports"]
    varrho: Float[Array, " ports"]

    def __init__(self, net: Network) -> None:
        self.net = net
        self.physical = linearize(radial_circuit(net, self))
        self.d_r, self.d_x, self.gamma, self.rho, self.varrho = initial_parameters(self.physical)

    def tree_map(self) -> TreeMap:
        return _fitted(self.physical, *(getattr(self, name) for name in PARAMETERS))

    def blocks(self) -> dict[tuple[str, ...], tuple[np.ndarray, np.ndarray]]:
        """ℍ^P and ℍ^Q of each line, signed for injections, keyed by the nodes that it feeds."""
        buses, size = self.physical.buses, len(self.net.nodes)
        active, reactive = (2 * np.asarray(d).reshape(size, -1) for d in (self.d_r, self.d_x))
        members = (row[row < size] for row in np.asarray(buses.node)[buses.tree.depth > 0])
        return {
            tuple(self.net.nodes[node] for node in nodes): (
                active[nodes, : len(nodes)],
                reactive[nodes, : len(nodes)],
            )
            for nodes in members
        }


@eqx.filter_jit
def initial_parameters(physical: TreeMap) -> tuple[Array, ...]:
    buses = physical.buses
    d_r, d_x = jnp.split(buses.to_nodes(physical.drop[:, : buses.k]) / 2, 2, axis=1)
    if physical.inject is None:
        d_r, d_x = d_r[:, 0], d_x[:, 0]
    return d_r, d_x, jnp.zeros_like(physical.v0), *jnp.zeros_like(physical.s0)


@eqx.filter_jit
def _fitted(
    physical: TreeMap, d_r: Array, d_x: Array, gamma: Array, rho: Array, varrho: Array
) -> TreeMap:
    buses = physical.buses
    rows = buses.to_blocks(2 * jnp.column_stack([d_r, d_x]))
    rows = jnp.where(buses.tree.depth[:, None, None] > 0, rows, physical.drop[:, : buses.k])
    bias = jnp.stack([rho, varrho])
    # Flows leave the biases out, so their offset takes back what the shifted origin adds.
    flow0 = jnp.concatenate(physical.branch_flows((-rho[:, None], -varrho[:, None])), axis=1)
    return dataclasses.replace(
        physical,
        drop=physical.drop.at[:, : buses.k].set(rows),
        s0=-bias,
        v0=physical.v0 + gamma,
        branch_flow0=flow0,
    )
