"""Coordinates in which the squared loss of optimized LinDistFlow is nearly a sphere.

A change of D_r, D_x and γ adds θ·f to each line's drop, with f = (P, Q, 1) its features. The raw
problem is badly conditioned twice over: P and Q move together, and so do the flows of lines in
series. So each line's features are whitened, and its variable is the total change of voltage
at its end, less what the line above already explains. That is an incomplete Cholesky factor of
the normal equations, and it costs O(n).
"""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jaxdist.batching.arrays import lax, xp
from jaxdist.fitting.data import Scenarios
from jaxdist.linalg import sweeps
from jaxdist.linalg.small_matrices import inner_products, inverse_root
from jaxdist.linalg.tree import BusTree
from jaxdist.linear.tree_map import TreeMap

Changes = Float[Array, "blocks k features"]

# The offset is cheap beside the slopes, so that the slopes stay physical when either would do.
_OFFSET_RIDGE = 1e-2
# The price of doubling a line's coefficient. More keeps the coefficients nearer to the physical
# ones, and fits the data less closely.
_RELATIVE_RIDGE = 0.2


class Trained(NamedTuple):
    """Which of the parameters that enter linearly may change."""

    d_r: bool
    d_x: bool
    gamma: bool


class Whitening(eqx.Module):
    buses: BusTree
    from_white: Float[Array, "blocks features features"]
    from_sphere: Float[Array, "blocks k features features"]
    overlap: Float[Array, "blocks features features"]
    transfer: Float[Array, "blocks k k"]
    used: Float[Array, "blocks k features"]
    ridge_weight: Float[Array, "blocks k features"]

    def changes(self, z: Changes) -> Changes:
        total = xp.einsum("bkij,bkj->bki", self.from_sphere, z)
        above = xp.einsum("bkl,blj->bkj", self.transfer, sweeps.of_parent(self.buses.tree, total))
        own = total - xp.einsum("bij,bkj->bki", self.overlap, above)
        return self.used * xp.einsum("bij,bkj->bki", self.from_white, own)

    def changes_transposed(self, changes: Changes) -> Changes:
        own = xp.einsum("bij,bki->bkj", self.from_white, self.used * changes)
        above = xp.einsum(
            "bkl,bkj->blj", self.transfer, xp.einsum("bij,bki->bkj", self.overlap, own)
        )
        total = own - sweeps.sum_of_children(self.buses.tree, above)
        return xp.einsum("bkij,bki->bkj", self.from_sphere, total)

    def penalty(self, changes: Changes) -> Float[Array, ""]:
        """The ridge that holds the parameters near their starting values."""
        return (self.ridge_weight * changes**2).sum()


def features(tree_map: TreeMap, scenarios: Scenarios) -> Float[Array, "blocks features scenarios"]:
    flows = 2 * tree_map.subtree_flows((scenarios.p.T, scenarios.q.T))
    return xp.concatenate([flows, xp.ones_like(flows[:, :1])], axis=1)


def whiten(
    tree_map: TreeMap,
    features: Float[Array, "blocks features scenarios"],
    weights: Float[Array, " nodes"],
    trained: Trained,
    regularization: float | None,
    first_loss: Float[Array, ""],
    probes: Float[Array, "blocks features probes"] | None,
) -> Whitening:
    """For the loss Σ_nodes weights mean(error²), plus the squared errors of weighted `probes`."""
    buses, tree, k = tree_map.buses, tree_map.buses.tree, tree_map.buses.k
    dtype, count = features.dtype, features.shape[-1]
    identity = xp.eye(2 * k + 1, dtype=dtype)
    chosen = xp.array([trained.d_r] * k + [trained.d_x] * k + [trained.gamma], dtype)
    transfer = tree_map.down[:, :k, :k]
    own = buses.to_blocks(weights * tree_map.readout[:, 0] ** 2)
    gain = (transfer**2).swapaxes(1, 2)
    below = sweeps.accumulate(tree, gain[..., None], own[..., None])[..., 0]
    active = buses.to_blocks(buses.fed) & (below > 1e-9 * own.max())

    # Unmetered nodes are not in the loss, so only the ridge constrains their lines.
    usual = xp.where((buses.fed & (weights == 0)).any(), 5e-5, 5e-6)
    ridge_size = usual if regularization is None else regularization
    size = (features[:, :-1] ** 2).mean(axis=(1, 2))
    size = xp.where(size > 0, size, 1)[:, None].repeat(2 * k + 1, axis=1)
    ridge = xp.maximum(ridge_size, 200 * xp.finfo(dtype).eps) * size.at[:, -1].set(1)
    ridge = ridge.at[:, -1].multiply(_OFFSET_RIDGE)
    # Nearly collinear flows can buy a sliver of loss with slopes many times a line's impedance,
    # which ruins the model off the training set. So a change also costs relative to that.
    impedance = (tree_map.drop[:, :k] ** 2).sum(axis=2).max(axis=1) / 4
    impedance = xp.maximum(impedance, xp.median(impedance))
    effect_of_doubling = impedance * below.max(axis=1)
    relative = (
        _RELATIVE_RIDGE
        * ridge_size
        * first_loss
        / xp.where(effect_of_doubling > 0, effect_of_doubling, xp.inf)
    )
    ridge = ridge.at[:, :-1].add(relative[:, None])
    ridge_weight = below[..., None] * ridge[:, None]

    if probes is not None:
        features = xp.concatenate([features, count**0.5 * probes], axis=2)
    features, ridge, below, own = lax.stop_gradient((features * chosen[:, None], ridge, below, own))
    gram = inner_products(features, features) / count
    gram += (ridge + (1 - chosen) * size)[:, None] * identity
    to_white = inverse_root(gram)
    white = to_white @ features
    overlap = inner_products(white, sweeps.of_parent(tree, white)) / count
    # What a child cannot undo of a change at its parent still costs at all nodes below it.
    unexplained = identity - overlap.swapaxes(1, 2) @ overlap
    passed = xp.einsum("bkl,bl->bk", lax.stop_gradient(gain), below)
    cost = sweeps.sum_of_children(tree, passed[..., None, None] * unexplained[:, None])
    cost += (own + 200 * xp.finfo(dtype).eps * below + ~active)[..., None, None] * identity
    from_sphere = inverse_root(cost).swapaxes(-1, -2) * active[..., None, None]
    used = active[..., None] * chosen
    return Whitening(
        buses,
        to_white.swapaxes(1, 2),
        from_sphere,
        overlap,
        lax.stop_gradient(transfer),
        used,
        ridge_weight,
    )
