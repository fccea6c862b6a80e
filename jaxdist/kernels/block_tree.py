"""A tree whose vertices are small blocks of nodes."""

import equinox as eqx
from jaxtyping import Array, Int

from jaxdist.kernels.tree import Tree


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
