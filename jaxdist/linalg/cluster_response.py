"""The response of a sparse matrix between its ports, as a few products of dense blocks.

This is the Schur complement on the separators that `clusters` chose.
With I the inner nodes, B the separators and A the ports' incidence, the response to x is

    Aᵀ Y⁻¹ A x = D x + E Z F x
    D = A_Iᵀ Y_II⁻¹ A_I       F = A_B - Y_BI Y_II⁻¹ A_I       E = A_Bᵀ - A_Iᵀ Y_II⁻¹ Y_IB

D, E and F have one block for each cluster, and Z = (Y⁻¹)_BB is small and dense. There is no step
for each node, so this suits accelerators as well as a CPU's vector units.
"""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Complex, Float, Int

from jaxdist.batching.arrays import lax, xp
from jaxdist.linalg.clusters import Clusters
from jaxdist.linalg.elimination import Elimination
from jaxdist.linalg.small_matrices import inverse
from jaxdist.linalg.sparse_lu import Pairs, SparseLU, as_blocks, as_complex, as_pairs


class _Blocks(NamedTuple):
    """The response within each cluster, to its own ports and to the separators around it."""

    to_ports: Float[Array, "blocks rows 2*width"]
    to_separators: Float[Array, "blocks rows 2*sides"]

    def __call__(self, placed: Array, around: Array) -> Array:
        own = _times(self.to_ports, placed)
        return own + _times(self.to_separators, around) if around.shape[1] else own


class ClusterResponse(eqx.Module):
    """For a complex matrix, on (real, imaginary) pairs. It has no derivative in the matrix."""

    clusters: Clusters
    own: _Blocks  # D and E
    outward: Float[Array, "clusters 2*sides 2*width"]  # F
    between: Float[Array, "2*separators 2*separators"]  # Z
    tiles: _Blocks  # the same for the inner nodes

    def __init__(
        self,
        clusters: Clusters,
        plan: Elimination,
        slots: Complex[Array, " slots"],
        size: int,
        port_nodes: Int[Array, "ends ports"],
    ) -> None:
        slots, self.clusters = lax.stop_gradient(slots), clusters
        (count, width), sides = clusters.port_at.shape, clusters.boundary.shape[1]
        separators, places = len(clusters.separators), count * sides
        index = xp.full(size + 1, separators).at[clusters.separators].set(xp.arange(separators))
        row, column, inner = index[plan.row], index[plan.column], index[:size] == separators

        # With the separators grounded the clusters do not interact, so all can share each column:
        # first a unit at each place of a port, and then at each side.
        signs = xp.array([1, -1], slots.dtype)[: len(port_nodes), None]
        drive = xp.zeros((size, width + sides), slots.dtype)
        drive = drive.at[port_nodes, clusters.port_place % width].add(signs, mode="drop")
        if sides:
            crossing = clusters.slot_side < places
            drive = drive.at[plan.row, width + clusters.slot_side % sides].add(-slots * crossing)
        grounded = xp.where(inner[plan.row], slots, plan.row == plan.column)
        driven = as_pairs(xp.where(inner[:, None], drive, 0))
        inside = as_complex(SparseLU(plan, as_blocks(grounded), size).solve(driven))

        at_ends = inside.at[port_nodes].get(mode="fill", fill_value=0)
        own = (signs[..., None] * at_ends).sum(axis=0)
        outward = xp.zeros((places, width + sides), slots.dtype)
        schur = (
            xp.zeros((separators, separators), slots.dtype).at[row, column].add(slots, mode="drop")
        )
        if sides:
            side = xp.where(
                clusters.port_side < places, width + clusters.port_side % sides, own.shape[1]
            )
            own = own.at[xp.arange(len(own)), side].add(signs, mode="drop")
            place = xp.where(inner[plan.row], places, clusters.slot_side)
            outward = outward.at[place].add(-slots[:, None] * inside[plan.column], mode="drop")
            outward = outward.at[clusters.port_side, clusters.port_place % width].add(
                signs, mode="drop"
            )
        outward, boundary = outward.reshape(count, sides, width + sides), clusters.boundary
        schur = schur.at[boundary[:, :, None], boundary[:, None]].add(
            -outward[..., width:], mode="drop"
        )

        def blocks(response: Array, places: Array) -> _Blocks:
            placed = response.at[places].get(mode="fill", fill_value=0)
            return _Blocks(real_matrices(placed[..., :width]), real_matrices(placed[..., width:]))

        self.own, self.tiles = blocks(own, clusters.port_at), blocks(inside, clusters.tiles)
        self.outward = real_matrices(outward[..., :width])
        self.between = real_matrices(inverse(schur) if sides else schur)

    def __call__(self, at_ports: Pairs) -> Pairs:
        """The response across the ports."""
        chunk = at_ports.shape[-1]
        if self.clusters.boundary.shape == (1, 0):
            return _times(self.own.to_ports[0], at_ports.reshape(-1, chunk)).reshape(at_ports.shape)
        placed, _, around = self._drive(at_ports)
        response = self.own(placed, around).reshape(-1, 2, chunk)
        return response.at[self.clusters.port_place].get(
            mode="promise_in_bounds", unique_indices=True
        )

    def at_nodes(self, at_ports: Pairs) -> Pairs:
        """The response at every node, Y⁻¹ A x."""
        placed, shared, around = self._drive(at_ports)
        owner = self.clusters.tile_cluster
        inner = self.tiles(placed[owner], around[owner]).reshape(-1, *shared.shape[1:])
        return xp.concatenate([inner, shared])[self.clusters.node_place]

    def _drive(self, at_ports: Pairs) -> tuple[Array, Pairs, Array]:
        """The input by cluster, the response at the separators, and that again by cluster."""
        clusters, chunk = self.clusters, at_ports.shape[-1]
        count, sides = clusters.boundary.shape
        # An empty place takes any value, since its columns are zero.
        placed = at_ports.at[clusters.port_at].get(mode="clip").reshape(count, -1, chunk)
        total = xp.zeros((len(clusters.separators), 2, chunk), at_ports.dtype)
        if not sides:
            return placed, total, placed[:, :0]
        sent = _times(self.outward, placed).reshape(count, sides, 2, chunk)
        total = total.at[clusters.boundary].add(sent, mode="drop")
        shared = _times(self.between, total.reshape(-1, chunk)).reshape(total.shape)
        around = shared.at[clusters.boundary].get(mode="clip").reshape(count, -1, chunk)
        return placed, shared, around


def real_matrices(matrices: Complex[Array, "*batch rows columns"]) -> Array:
    """The real matrices that act on interleaved (real, imaginary) pairs."""
    *batch, rows, columns = matrices.shape
    return as_blocks(matrices)[..., 0].swapaxes(-3, -2).reshape(*batch, 2 * rows, 2 * columns)


def _times(matrices: Array, vectors: Array) -> Array:
    return xp.matmul(matrices, vectors, precision="highest")
