"""A forest in breadth-first order, as the sweeps need it, of nodes or of small blocks of them."""

from typing import cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int
from scipy import sparse
from scipy.sparse import csgraph


class Tree(eqx.Module):
    """All fields but `position` are indexed by position; the value n means "none"."""

    order: Int[Array, " n"]
    position: Int[Array, " n"]
    parent: Int[Array, " n"]
    first_child: Int[Array, " n"]
    next_sibling: Int[Array, " n"]
    depth: Int[Array, " n"]

    @property
    def size(self) -> int:
        return self.order.shape[-1]


def graph(size: int, first: np.ndarray, second: np.ndarray) -> sparse.csr_array:
    ends = (np.asarray(first, np.int32), np.asarray(second, np.int32))
    return sparse.csr_array((np.ones(len(first)), ends), shape=(size, size))


def components(size: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number per vertex, equal where the edges join two."""
    return csgraph.connected_components(graph(size, first, second), directed=False)[1]


def reached(size: int, first: np.ndarray, second: np.ndarray, roots: np.ndarray) -> np.ndarray:
    component = components(size, first, second)
    return np.isin(component, component[roots])


def search(
    size: int, first: np.ndarray, second: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Breadth-first order from the roots, and each vertex's parent (`size` for a root)."""
    joined = graph(size + 1, np.r_[first, np.full(len(roots), size)], np.r_[second, roots])
    order, parent = csgraph.breadth_first_order(joined, size, directed=False)
    return order[1:], parent[:size]


def build_tree(order: np.ndarray, parent: np.ndarray) -> Tree:
    """The tree that `search` found, in NumPy arrays. It must have reached every vertex."""
    size = len(order)
    position = np.full(size + 1, size)
    position[order] = np.arange(size)
    above = position[parent[order]]
    first_child, next_sibling = [size] * (size + 1), [size] * size
    depth = [0] * size + [-1]
    for child, its_parent in enumerate(above.tolist()):
        depth[child] = depth[its_parent] + 1
    for child, its_parent in reversed(list(enumerate(above.tolist()))):
        next_sibling[child], first_child[its_parent] = first_child[its_parent], child
    fields = (order, position[:size], above, first_child[:size], next_sibling, depth[:size])
    return Tree(*map(indices, fields))


class Walk(eqx.Module):
    """A tree depth first, for a sweep that keeps what neighbours pass on in a short stack.

    A node shares its row of the stack with its largest child, and its other children have the next
    row. So about log2 n rows suffice, which stay in a CPU's nearest cache. Row 0 holds zeros.
    """

    node: Int[Array, " steps"]  # by position: children before their parent, and the largest first
    own: Int[Array, " steps"]
    parents: Int[Array, " steps"]  # 0 at a root
    children: Int[Array, " steps"]  # its own row, which has their sum; 0 at a leaf
    siblings: Int[Array, " steps"]  # the row with the sum of those before it; 0 for the first
    total: Int[Array, " steps"]  # the row that takes that sum with its own part

    @property
    def rows(self) -> int:
        return self.node.shape[-1].bit_length() + 2


def plan_walk(tree: Tree) -> Walk:
    """On the host."""
    size, parent = tree.size, np.asarray(tree.parent)
    first_child, next_sibling = tree.first_child.tolist(), tree.next_sibling.tolist()
    nodes_below = [1] * (size + 1)
    for child, its_parent in reversed(list(enumerate(parent.tolist()))):
        nodes_below[its_parent] += nodes_below[child]
    row, waiting, downward = [1] * (size + 1), np.flatnonzero(parent == size).tolist(), []
    while waiting:
        downward.append(node := waiting.pop())
        children, child = [], first_child[node]
        while child < size:
            children.append(child)
            child = next_sibling[child]
        for rank, child in enumerate(sorted(children, key=nodes_below.__getitem__, reverse=True)):
            row[child] = row[node] + (rank > 0)
            waiting.append(child)
    order = np.array(downward[::-1], int)
    own, total = np.array(row)[order], np.array(row)[parent[order]]
    is_root, is_leaf = parent[order] == size, np.array(nodes_below)[order] == 1
    fields = order, own, total * ~is_root, own * ~is_leaf, total * (own != total), total
    return Walk(*map(indices, fields))


def host_array(values: np.ndarray) -> Array:
    """A NumPy array, typed as the JAX array that it becomes when its network moves to the device.

    Converting it here would round it to float32 before the topology is analysed, unless float64
    is on, and would cost one transfer per array.
    """
    return cast(Array, values)


def indices(values: object) -> Array:
    """Index data as the kernels take it. It moves to the device with its network."""
    return host_array(np.asarray(values, np.int32))


class BusTree(eqx.Module):
    """A block is a bus, or a few that one element feeds, such as a transformer's secondaries."""

    tree: Tree
    slot: Int[Array, " nodes"]  # position * k + place in the block
    node: Int[Array, "blocks k"]  # the number of nodes where a block has fewer than k

    @property
    def k(self) -> int:
        return self.node.shape[-1]

    @property
    def fed(self) -> Array:
        """For each node, whether a line feeds it."""
        return self.tree.depth[self.slot // self.k] > 0

    def to_blocks(self, values: Array) -> Array:
        """`(nodes, ...)` as `(blocks, k, ...)`, zero where a block has fewer than k nodes."""
        return values.at[self.node].get(mode="fill", fill_value=False)

    def to_nodes(self, values: Array) -> Array:
        return values.reshape(self.node.size, *values.shape[2:])[self.slot]
