"""Rewriting linear expressions so that their coefficients are of moderate size."""

import heapq
from graphlib import TopologicalSorter

import numpy as np
from scipy import sparse

# A coefficient above this is replaced. A lower threshold is more accurate, and fills the rows.
_LARGE = 1e3
# Replacements in one row, which bounds its fill.
_MOST_STEPS = 60


def without_large_entries(rows: sparse.csr_array, states: sparse.csr_array) -> sparse.csr_array:
    """The same expressions, with states that have large coefficients replaced by their definitions.

    A huge factor on the difference of two nearly equal states magnifies a solver's tolerance.
    Once one of them is written in terms of the other, the huge parts cancel.

    Args:
        rows: The expressions, over the columns of `states`.
        states: What each state equals. The first columns are the states, and form no cycle.
    """
    count = states.shape[0]
    wanting = np.unique(sparse.coo_array(abs(rows) > _LARGE).row)
    if not len(wanting):
        return rows
    definitions = [_entries(states, state) for state in range(count)]
    uses = {state: [c for c in entries if c < count] for state, entries in enumerate(definitions)}
    # A state must be replaced before those that it is defined by.
    rank = {state: -place for place, state in enumerate(TopologicalSorter(uses).static_order())}
    result = sparse.lil_array(rows)
    for row in wanting.tolist():
        entries = _entries(rows, row)
        queue = sorted((rank[column], column) for column in entries if column < count)
        steps = 0
        while queue and steps < _MOST_STEPS:
            _, state = heapq.heappop(queue)
            if abs(entries[state]) <= _LARGE:
                continue
            factor, steps = entries.pop(state), steps + 1
            for column, value in definitions[state].items():
                if column < count and column not in entries:
                    heapq.heappush(queue, (rank[column], column))
                entries[column] = entries.get(column, 0.0) + factor * value
        result.rows[row] = sorted(entries)
        result.data[row] = [entries[column] for column in result.rows[row]]
    return sparse.csr_array(result)


def _entries(matrix: sparse.csr_array, row: int) -> dict[int, float]:
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))
