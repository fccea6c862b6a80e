"""A `TreeMap` as SciPy sparse matrices in the file's node order, for solvers outside JAX."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from jaxdist.linear.linear_form import POWER, SQUARED_VOLTAGE, LinearForm, LinearRows, StateName
from jaxdist.linear.tree_map import TreeMap
from jaxdist.network.network import Network
from jaxdist.network.places import branch_elements, branch_ends


class SparseForm(NamedTuple):
    """With s = [p; q], F = [P; Q] per node, and y the changes of squared voltage (then angle):

    up F = inject (s - s0)      down y = drop F      v = v0 + readout y
    [p_from; q_from] = flow0 + flow F
    """

    inject: sparse.csr_array
    up: sparse.csr_array
    drop: sparse.csr_array
    down: sparse.csr_array
    readout: sparse.csr_array
    flow: sparse.csr_array
    s0: np.ndarray
    v0: np.ndarray
    flow0: np.ndarray


def sparse_form(tree_map: TreeMap) -> SparseForm:
    host = jax.tree.map(np.asarray, tree_map)
    nodes, ports, branches = len(host.v0), host.s0.shape[1], len(host.branch_block)
    parts = host.readout.shape[1]

    def stacked(index: np.ndarray, size: int, copies: int) -> np.ndarray:
        """Indices into `copies` vectors of `size` laid end to end; -1 for none."""
        return np.hstack([np.where(index < size, index + c * size, -1) for c in range(copies)])

    def matrix(
        values: np.ndarray, rows: np.ndarray, columns: np.ndarray, *shape: int
    ) -> sparse.csr_array:
        rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
        kept = (rows >= 0) & (columns >= 0) & (values != 0)
        return sparse.csr_array((values[kept].astype(float), (rows[kept], columns[kept])), shape)

    own = host.buses.node
    parent = np.vstack([own, np.full(own.shape[1], nodes)])[host.buses.tree.parent]
    flows, changes = stacked(own, nodes, 2), stacked(own, nodes, parts)
    up = np.broadcast_to(np.eye(2), (nodes, 2, 2)) if host.up is None else host.up
    up = matrix(up, stacked(parent, nodes, 2), flows, 2 * nodes, 2 * nodes)
    down = matrix(host.down, changes, stacked(parent, nodes, parts), parts * nodes, parts * nodes)
    inject = sparse.eye_array(2 * nodes, format="csr")
    if host.inject is not None:
        columns = stacked(np.tile(np.arange(ports), len(host.port_nodes))[:, None], ports, 2)
        rows = stacked(host.port_nodes.reshape(-1, 1), nodes, 2)
        inject = matrix(host.inject.reshape(-1, 2, 2), rows, columns, 2 * nodes, 2 * ports)
    each = np.arange(nodes)[:, None]
    ends = stacked(np.arange(branches)[:, None], branches, 2)
    folding = (
        sparse.eye_array(branches) if host.couplings is None else host.couplings.folding_matrix()
    )
    folding = sparse.block_diag([folding] * 2, format="csr")
    return SparseForm(
        inject=inject,
        up=sparse.eye_array(2 * nodes, format="csr") - up,
        drop=matrix(host.drop, changes, flows, parts * nodes, 2 * nodes),
        down=sparse.eye_array(parts * nodes, format="csr") - down,
        readout=matrix(
            host.readout[:, None], each, stacked(each, nodes, parts), nodes, parts * nodes
        ),
        flow=folding
        @ matrix(host.branch_gain, ends, flows[host.branch_block], 2 * branches, 2 * nodes),
        s0=host.s0.ravel().astype(float),
        v0=host.v0.astype(float),
        flow0=folding @ host.branch_flow0.T.ravel().astype(float),
    )


def tree_form(net: Network, tree_map: TreeMap) -> LinearForm:
    """The map with a few states at each node: P, Q, dv and, where angles matter, da."""
    form = sparse_form(tree_map)
    flow_count, change_count = form.up.shape[0], form.down.shape[0]
    flows = spsolve(form.up.tocsc(), form.inject @ -form.s0)  # at zero injection
    changes = spsolve(form.down.tocsc(), form.drop @ flows)
    up, down = (sparse.eye_array(m.shape[0]) - m for m in (form.up, form.down))
    rows = sparse.block_array(
        [
            [up, None, form.inject],
            [form.drop, down, None],
            [None, form.readout, None],
            [form.flow, None, None],
        ],
        format="csr",
    )
    states, nodes = flow_count + change_count, len(net.nodes)
    kinds = [("P", POWER), ("Q", POWER), ("dv", SQUARED_VOLTAGE), ("da", SQUARED_VOLTAGE)]
    lines = [" ".join(names) for names in feeding_lines(net, tree_map)]
    return LinearForm(
        index=LinearRows(rows[states : states + nodes], form.v0 + form.readout @ changes),
        flows=LinearRows(rows[states + nodes :], form.flow0 + form.flow @ flows),
        states=LinearRows(rows[:states], np.zeros(states)),
        state_names=[
            StateName(kind, node, unit, line)
            for kind, unit in kinds[: states // nodes]
            for node, line in zip(net.nodes, lines, strict=True)
        ],
    )


def feeding_lines(net: Network, tree_map: TreeMap) -> list[tuple[str, ...]]:
    """For each node, the closed lines and transformers between its bus and the one above."""
    feeding: list[set[str]] = [set() for _ in range(tree_map.buses.tree.size)]
    blocks, closed = np.asarray(tree_map.branch_block), branch_ends(net)[1]
    for name, block, on in zip(branch_elements(net), blocks[: len(closed)], closed, strict=True):
        feeding[block] |= {name} if on else set()
    return [tuple(sorted(feeding[b])) for b in np.asarray(tree_map.buses.slot) // tree_map.buses.k]
