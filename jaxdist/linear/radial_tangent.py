"""The exact tangent of DistFlow, as one pass up the tree and one down."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from jaxdist.batching.arrays import lax, on_host, xp
from jaxdist.batching.programs import ANY_SIZE, NEVER, staged
from jaxdist.batching.scenario_map import map_scenarios
from jaxdist.batching.schedule import multiply
from jaxdist.linalg import sweeps
from jaxdist.linalg.tree import BusTree
from jaxdist.linear.operating_point import Measurement
from jaxdist.linear.prediction import Chunk
from jaxdist.linear.sparse_form import tree_form
from jaxdist.linear.tangent import BranchChanges, Tangent, TangentRows, block_matrix
from jaxdist.linear.tree_map import TreeMap
from jaxdist.network.balanced import RadialTopology
from jaxdist.network.balanced_data import BalancedData, zip_factor
from jaxdist.network.network import Network
from jaxdist.powerflow.solvers.base import Completed
from jaxdist.powerflow.solvers.distflow_newton import RadialSolver


class RadialTangent(Tangent):
    """A `TreeMap` of changes. Each branch's flows and loss follow from (F, dv) at one node."""

    tree_map: TreeMap
    gain: Float[Array, "branches 3 3"]  # with the detours of coupled buses as further rows

    def voltages(self, changes: Chunk) -> Float[Array, "nodes chunk"]:
        return self.tree_map.voltages(changes)

    def branches(self, changes: Chunk) -> BranchChanges:
        tree_map = self.tree_map
        flows = tree_map.subtree_flows(changes)
        dv = tree_map.buses.to_blocks(tree_map.spread(multiply(tree_map.drop[..., None], flows)))
        states = xp.concatenate([flows, dv], axis=1)[tree_map.branch_block]
        rows = multiply(self.gain[..., None], states)
        return rows if tree_map.couplings is None else tree_map.couplings.folded(rows)

    def rows(self, net: Network) -> TangentRows:
        form, couplings, size = (
            tree_form(net, self.tree_map),
            self.tree_map.couplings,
            len(net.nodes),
        )
        assert form.states is not None
        node = np.asarray(self.tree_map.buses.node)[self.tree_map.branch_block, 0]
        branches = block_matrix(np.asarray(self.gain), np.arange(len(node)), node, len(node), size)
        if couplings is not None:
            branches = sparse.block_diag([couplings.folding_matrix()] * 3, format="csr") @ branches
        branches.resize(branches.shape[0], form.index.matrix.shape[1])
        return TangentRows(form.states.matrix, list(form.state_names), form.index.matrix, branches)


def radial_tangent(
    data: BalancedData, topology: RadialTopology, point: Measurement, with_branches: bool
) -> RadialTangent:
    solver, tree, couplings = RadialSolver(data, topology), topology.tree, topology.couplings
    v = point.vm[tree.order, None] ** 2
    unknowns, reused = _completed(solver, point.p[:, None], point.q[:, None], v)
    r, x, wP, wQ, sP, sQ, slope = solver.slopes(unknowns, reused)
    z, w, s = xp.hstack([r, x]), xp.hstack([wP, wQ]), xp.hstack([sP, sQ])
    drop = (2 * z + (r * r + x * x) * w) / slope
    up = xp.eye(2, dtype=v.dtype) + z[..., None] * w[:, None] - s[..., None] * drop[:, None]

    zero, one = xp.zeros_like(v), xp.ones_like(v)
    rows = len(data.r) + (0 if couplings is None else len(couplings.switch))
    gain = (
        _branch_gain(solver, unknowns, reused) if with_branches else xp.zeros((rows, 3, 3), v.dtype)
    )
    # An open branch draws power only at an end that stays connected.
    hangs_on_to = False if data.live_end is None else data.live_end[:, 1]
    live_node = tree.position[xp.where(hangs_on_to, data.to_node, data.from_node)]
    block = xp.where(topology.line < tree.size, topology.line, live_node)
    block = block if couplings is None else couplings.with_detours(block, block)
    inject = None
    if data.zip_shares is not None:
        factor = zip_factor(data.zip_shares[0], data.zip_shares[1], point.vm**2).value
        inject = (factor.T[..., None] * xp.eye(2, dtype=v.dtype))[None]
    tree_map = TreeMap(
        buses=BusTree(tree, tree.position, tree.order[:, None]),
        port_nodes=xp.arange(tree.size)[None],
        inject=inject,
        up=up,
        drop=drop[:, None],
        down=(solver.a / slope)[:, None],
        readout=one,
        s0=xp.zeros((2, tree.size), v.dtype),
        v0=zero[:, 0],
        branch_block=block,
        branch_gain=gain[:, :2, :2],
        branch_flow0=xp.zeros_like(gain[:, 0, :2]),
        couplings=couplings,
    )
    return RadialTangent(tree_map, gain)


@staged(NEVER, most_for_quick=ANY_SIZE)
def _branch_gain(
    solver: RadialSolver, unknowns: Array, reused: tuple[Array, ...]
) -> Float[Array, "branches 3 3"]:
    couplings = solver.topology.couplings

    def branch_results(unknowns: Array) -> Array:
        at_from = solver.end_power(unknowns, 0)
        at_to = solver.end_power(unknowns, 1)
        flows = xp.stack(at_from, axis=1)
        flows = (
            flows if couplings is None else couplings.with_detours(flows, xp.stack(at_to, axis=1))
        )
        loss = xp.zeros_like(flows[:, 0]).at[: len(solver.data.r)].set(at_from[0] + at_to[0])
        return xp.concatenate([flows, loss[:, None]], axis=1)

    # A branch depends on one node alone, so one direction for all nodes gives each its own slope.
    # The directions are F_P, F_Q and dv; the power that arrives is -F + (dP, dQ) dv.
    zero, one = xp.zeros_like(reused[0]), xp.ones_like(reused[0])
    by_part = ([zero, zero, one], [-one, zero, reused[0]], [zero, -one, reused[1]])
    directions = xp.stack([xp.hstack(part) for part in by_part])
    return jax.jvp(branch_results, (xp.broadcast_to(unknowns, directions.shape),), (directions,))[1]


def _completed(solver: RadialSolver, p: Array, q: Array, v: Array) -> Completed:
    """`solver.complete` for one scenario, with derivatives, which its sweep lacks."""
    if on_host():
        return solver.complete(p, q, v)
    tree = solver.topology.tree

    def flows(below: Array) -> Array:
        nodes, parts = xp.arange(tree.size), tuple(below.swapaxes(0, 1))
        return xp.stack(solver.flows_of(nodes, parts, p[tree.order], q[tree.order], v), axis=1)

    unknowns, (dP, dQ) = map_scenarios(
        lambda solver, chunk: solver.complete(*chunk),
        *lax.stop_gradient((solver, (p.T, q.T, v.T))),
        solver.footprint,
    )
    arriving = xp.stack([unknowns[0, 1], unknowns[0, 2], dP[0], dQ[0]], axis=1)[..., None]
    below = lax.stop_gradient(arriving - flows(0 * arriving)[:, 4:])
    each_way = xp.broadcast_to(xp.eye(4, dtype=v.dtype), (tree.size, 4, 4))
    _, gain = jax.jvp(flows, (xp.broadcast_to(below, each_way.shape),), (each_way,))
    gain = lax.stop_gradient(gain[:, :4, :, None])

    def solve_linear(product: Callable[[Array], Array], right: Array) -> Array:
        return lax.custom_linear_solve(
            product,
            right,
            lambda _, values: sweeps.accumulate(tree, gain, values),
            lambda _, values: sweeps.propagate(tree, gain.swapaxes(1, 2), values),
        )

    below = lax.custom_root(
        lambda below: below - sweeps.sum_of_children(tree, flows(below)[:, :4]),
        below,
        lambda _, solved: solved,
        solve_linear,
    )
    P, Q, dP, dQ = flows(below)[:, 4:].swapaxes(0, 1)
    return Completed(xp.stack([v, P, Q]), (dP, dQ))
