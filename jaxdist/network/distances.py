"""How far each node is from a source, along the closed branches."""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxdist.network.network import Network
from jaxdist.network.places import branch_ends, node_buses


def node_distances(net: Network) -> tuple[Float[np.ndarray, " nodes"], str]:
    """The distances and their unit: "km" if the file gives lengths, and otherwise "branches"."""
    bus = np.unique(node_buses(net), return_inverse=True)[1]
    (ends, closed), lengths = branch_ends(net), net.labels.branch_km
    used = closed & (ends < len(bus)).all(axis=0)
    pairs, first = np.unique(np.sort(bus[ends[:, used]], axis=0), axis=1, return_index=True)
    # A weight of zero would count as no branch at all.
    weights = np.ones(len(first)) if lengths is None else lengths[used][first] + 1e-12
    graph = sparse.csr_array((weights, pairs.astype(np.int32)), shape=(bus.max() + 1,) * 2)
    found = dijkstra(graph, directed=False, indices=bus[list(net.labels.sources)], min_only=True)
    return found[bus], "branches" if lengths is None else "km"
