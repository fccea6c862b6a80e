"""The slopes of the exact power flow as a sparse linear map, on any kind of network."""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from jaxdist.linear.linear_form import StateName
from jaxdist.linear.parameters import Fixed
from jaxdist.linear.prediction import Chunk
from jaxdist.network.network import Network

BranchChanges = Float[Array, "branches 3 chunk"]  # p and q into the from end, and the loss


class TangentRows(NamedTuple):
    """A tangent as sparse matrices whose columns are [states; changes of p; changes of q]."""

    states: sparse.csr_array
    state_names: list[StateName]
    voltages: sparse.csr_array
    branches: sparse.csr_array  # all active flows, then all reactive flows, then all losses


class Tangent(Fixed):
    """From changes of the injections to changes of the results, in time and memory O(n)."""

    @abc.abstractmethod
    def voltages(self, changes: Chunk) -> Float[Array, "nodes chunk"]:
        """The changes of the squared magnitudes."""

    @abc.abstractmethod
    def branches(self, changes: Chunk) -> BranchChanges: ...

    @abc.abstractmethod
    def rows(self, net: Network) -> TangentRows: ...


def block_matrix(
    blocks: Float[np.ndarray, "entries i j"],
    rows: np.ndarray,
    columns: np.ndarray,
    height: int,
    width: int,
) -> sparse.csr_array:
    """Small blocks as one matrix, whose rows are all first parts, then all second parts, and so on.

    Its columns are laid out likewise. A block past `height` or `width` is left out.
    """
    entry, i, j = np.nonzero(blocks * ((rows < height) & (columns < width))[:, None, None])
    places = i * height + rows[entry], j * width + columns[entry]
    shape = blocks.shape[1] * height, blocks.shape[2] * width
    return sparse.csr_array((blocks[entry, i, j].astype(float), places), shape)
