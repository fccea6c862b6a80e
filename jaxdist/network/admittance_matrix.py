"""The nodal admittance matrix of a grid, for use outside the solvers."""

import jax
import numpy as np
from scipy import sparse

from jaxdist.batching.arrays import as_float64, evaluating_on_host
from jaxdist.batching.host_array import as_host_array
from jaxdist.errors import UnsupportedError, listing
from jaxdist.network.balanced_data import BalancedData
from jaxdist.network.labels import Labels
from jaxdist.network.multiphase_data import MultiphaseData

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns and values


def admittance_matrix(data: BalancedData | MultiphaseData, labels: Labels) -> sparse.csr_array:
    """In float64, whatever the network's precision."""
    data, size = jax.tree.map(as_host_array, data), len(labels.nodes)
    with evaluating_on_host():
        if isinstance(data, MultiphaseData):
            entries = data.entry_row, data.entry_node, data.in_float64().admittances()
            rows, columns, values = map(np.asarray, entries)
        else:
            rows, columns, values = _balanced(as_float64(data), labels)
    matrix = sparse.csr_array((values, (rows, columns)), shape=(size, size))
    matrix.eliminate_zeros()
    return matrix


def _balanced(data: BalancedData, labels: Labels) -> Entries:
    closed, z = np.asarray(data.closed), np.asarray(data.r + 1j * data.x)
    if (ideal := closed & (z == 0)).any():
        raise UnsupportedError(
            f"Branch {listing(labels.branches[at] for at in np.flatnonzero(ideal))} has no "
            f"impedance, so {labels.name} has no admittance matrix. Give it one with net.replace."
        )
    y = closed / np.where(closed, z, 1)
    turns = np.ones_like(y) if data.ratio is None else 1 / np.asarray(data.ratio)
    charging = np.zeros((2, 1)) if data.charging is None else np.asarray(data.charging).T
    hanging = np.asarray(data.hanging_admittance()).T
    start, end, nodes = data.from_node, data.to_node, np.arange(len(labels.nodes))
    values = (
        (y + closed * charging[0]) * np.abs(turns) ** 2 + hanging[0],
        -y * turns.conj(),
        -y * turns,
        y + closed * charging[1] + hanging[1],
        0 * nodes if data.shunt is None else data.shunt,
    )
    rows, columns = np.r_[start, start, end, end, nodes], np.r_[start, end, start, end, nodes]
    return rows, columns, np.concatenate(values)
