"""Choosing the tangent that suits a grid, at one operating point or over many."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from jaxtyping import Array, Float

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import ALWAYS, ANY_SIZE, staged
from jaxdist.linear.circuit_tangent import (
    PortSlopes,
    meshed_tangent,
    multiphase_tangent,
    port_slopes,
)
from jaxdist.linear.operating_point import Measurement
from jaxdist.linear.parameters import Fixed, fields_of
from jaxdist.linear.prediction import Chunk
from jaxdist.linear.radial_tangent import radial_tangent
from jaxdist.linear.tangent import Tangent
from jaxdist.network.adjustable import Varied
from jaxdist.network.balanced import RadialTopology
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.network import Grid, Network
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve, solve_at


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


def linearization_over(
    net: Network,
    p: Float[Array, "scenarios ports"],
    q: Float[Array, "scenarios ports"],
    settings: tuple[Varied, Array] | None = None,
) -> Linearization:
    """The power flow linearized around the mean of some scenarios; NaN if that has no solution.

    A balanced grid is linearized at the mean injection. A multiphase one is linear but for its
    ports, whose slopes are averaged over the scenarios. `settings` has a table of each scenario's.
    """
    point, solved_at = _mean_and_scenarios(p, q, net.p.dtype, net.is_multiphase)
    if settings is None:
        return _averaged(net.grid, point, p, q, solve(net, *solved_at))
    varied, table = settings
    _, (table, _) = _mean_and_scenarios(table, table, net.p.dtype, net.is_multiphase)
    return _averaged(net.grid, point, p, q, solve_at(net, *solved_at, varied, table))


@staged(ALWAYS)
def _mean_and_scenarios(
    p: Array, q: Array, dtype: np.dtype, multiphase: bool
) -> tuple[Chunk, Chunk]:
    """The mean injections, and what to solve. On a balanced grid that ends with the mean."""
    mean_p, mean_q = p.mean(axis=0).astype(dtype), q.mean(axis=0).astype(dtype)
    if len(p) > 1 and not multiphase:
        p, q = xp.vstack([p, mean_p]), xp.vstack([q, mean_q])
    return (mean_p, mean_q), (p, q)


@staged(ANY_SIZE)
def _averaged(grid: Grid, means: Chunk, p: Array, q: Array, exact: Solution) -> Linearization:
    (mean_p, mean_q), count, dtype = means, len(p), exact.vm.dtype
    solved = exact.converged[:count]
    # A failed scenario is replaced by one that solved, so that it cannot bring NaN into a mean.
    rows = xp.where(solved, xp.arange(count), xp.argmax(solved))
    share = solved / solved.sum(dtype=dtype)
    ends = exact.p_from, exact.q_from, exact.p_from + exact.p_to
    branches = xp.stack([share @ values[rows] for values in ends], axis=1)
    # Losses that belong to no branch of the network go with the first.
    branches = branches.at[0, 2].add(share @ exact.losses[rows] - branches[:, 2].sum())
    if not isinstance(grid, MultiphaseGrid):
        return Linearization(
            Measurement(mean_p, mean_q, exact.vm[-1], exact.va[-1]), branches, None
        )
    voltage = (exact.vm * xp.exp(1j * exact.va))[rows]
    mean = share @ voltage
    ports = port_slopes(grid.data, p[rows].T, q[rows].T, voltage.T, share)
    return Linearization(Measurement(mean_p, mean_q, xp.abs(mean), xp.angle(mean)), branches, ports)


@staged()
def tangent_of(grid: Grid, at: Linearization, with_branches: bool = True) -> Tangent:
    """Without `with_branches` it may give only voltages, which saves compiling."""
    if isinstance(grid, MultiphaseGrid):
        assert at.ports is not None
        return multiphase_tangent(grid, at.point, at.ports)
    if isinstance(grid.topology, RadialTopology):
        return radial_tangent(grid.data, grid.topology, at.point, with_branches)
    return meshed_tangent(grid.data, grid.topology, at.point)


def exact_changes(net: Network, p: Array, q: Array, changes: Chunk) -> Float[Array, "nodes chunk"]:
    """What the exact slopes at one scenario make of some changes of its injections."""
    return _response(tangent_of(net.grid, linearization_at(net, p, q), False), changes)


def linearization_at(net: Network, p: Array, q: Array, level: float = 1) -> Linearization:
    """The power flow linearized at one scenario, times `level`."""
    return linearization_over(net, *_as_batch(p, q, level))


@staged(ALWAYS)
def _as_batch(p: Array, q: Array, level: float) -> Chunk:
    return level * p[None], level * q[None]


@staged()
def _response(tangent: Tangent, changes: Chunk) -> Float[Array, "nodes chunk"]:
    return tangent.voltages(changes)
