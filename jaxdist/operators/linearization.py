"""Choosing the tangent that suits a grid, at one operating point or over many."""

from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdist.network.balanced import BalancedGrid, RadialTopology
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.network import Network
from jaxdist.operators.circuit_tangent import (
    PortSlopes,
    meshed_tangent,
    multiphase_tangent,
    port_slopes,
)
from jaxdist.operators.fixed import Fixed, fields_of
from jaxdist.operators.point import Measurement
from jaxdist.operators.prediction import Chunk
from jaxdist.operators.radial_tangent import radial_tangent
from jaxdist.operators.tangent import Tangent
from jaxdist.powerflow.solve import solve


class Linearization(Fixed):
    """All that a tangent needs beside its network. Its fields are part of the saved format."""

    point: Measurement
    branches: Float[Array, "branches 3"]  # p and q into the from end, and the loss
    ports: PortSlopes | None  # on multiphase networks

    def arrays(self) -> dict[str, Array]:
        ports = {} if self.ports is None else fields_of(self.ports)
        return fields_of(self.point) | ports | {"branches": self.branches}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        point = Measurement(*(arrays[name] for name in ("p", "q", "vm", "va")))
        if "by_power" not in arrays:
            return cls(point, arrays["branches"], None)
        return cls(point, arrays["branches"], PortSlopes(arrays["by_voltage"], arrays["by_power"]))


@eqx.filter_jit
def linearization_over(
    net: Network, p: Float[Array, "scenarios ports"], q: Float[Array, "scenarios ports"]
) -> Linearization:
    """The power flow linearized around the mean of some scenarios; NaN if that has no solution.

    A balanced grid is linearized at the mean injection. A multiphase one is linear but for its
    ports, whose slopes are averaged over the scenarios.
    """
    count, dtype = len(p), net.p.dtype
    mean_p, mean_q = p.mean(axis=0).astype(dtype), q.mean(axis=0).astype(dtype)
    if count > 1 and not net.is_multiphase:
        p, q = jnp.vstack([p, mean_p]), jnp.vstack([q, mean_q])
    exact = solve(net, p, q)
    solved = exact.converged[:count]
    # A failed scenario is replaced by one that solved, so that it cannot bring NaN into a mean.
    rows = jnp.where(solved, jnp.arange(count), jnp.argmax(solved))
    share = solved / solved.sum(dtype=dtype)
    ends = exact.p_from, exact.q_from, exact.p_from + exact.p_to
    branches = jnp.stack([share @ values[rows] for values in ends], axis=1)
    # Losses that belong to no branch of the network go with the first.
    branches = branches.at[0, 2].add(share @ exact.losses[rows] - branches[:, 2].sum())
    if not isinstance(net.grid, MultiphaseGrid):
        return Linearization(
            Measurement(mean_p, mean_q, exact.vm[-1], exact.va[-1]), branches, None
        )
    voltage = (exact.vm * jnp.exp(1j * exact.va))[rows]
    mean = share @ voltage
    ports = port_slopes(net.grid.data, p[rows].T, q[rows].T, voltage.T, share)
    return Linearization(
        Measurement(mean_p, mean_q, jnp.abs(mean), jnp.angle(mean)), branches, ports
    )


@eqx.filter_jit
def tangent_of(grid: BalancedGrid | MultiphaseGrid, at: Linearization) -> Tangent:
    if isinstance(grid, MultiphaseGrid):
        assert at.ports is not None
        return multiphase_tangent(grid, at.point, at.ports)
    if isinstance(grid.topology, RadialTopology):
        return radial_tangent(grid.data, grid.topology, at.point)
    return meshed_tangent(grid.data, grid.topology, at.point)


@eqx.filter_jit
def exact_changes(net: Network, p: Array, q: Array, changes: Chunk) -> Float[Array, "nodes chunk"]:
    """What the exact slopes at one scenario make of some changes of its injections."""
    return tangent_of(net.grid, linearization_over(net, p[None], q[None])).voltages(changes)
