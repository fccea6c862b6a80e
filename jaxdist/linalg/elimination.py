"""Symbolic factorization: every step of a sparse LU, fixed on the host.

See Tinney and Walker, "Direct Solutions of Sparse Network Equations by Optimally Ordered Triangular
Factorization". Eliminating node k joins all its remaining neighbours i and j, which is the fill.
Each such (i, k, j) is one step of `sparse_lu`. The order is SuperLU's minimum degree.
"""

import contextlib
from collections import deque
from itertools import pairwise

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxdist import limits
from jaxdist.batching.schedule import expected_schedule
from jaxdist.errors import UnsupportedError
from jaxdist.linalg.tree import graph, indices

_MOST_REDUCED_NEIGHBOURS = 12  # as at a four-wire bus in a chain


class LevelledSteps(eqx.Module):
    """Rows of indices, one row a step. Steps of equal `level` do not depend on each other."""

    operands: tuple[Int[Array, " steps"], ...]
    level: Int[Array, " steps"]


class Elimination(eqx.Module):
    """A matrix's entries live in slots: slot i < n is the diagonal, the rest include the fill."""

    row: Int[Array, " slots"]
    column: Int[Array, " slots"]
    mirror: Int[Array, " slots"]
    entry_slot: Int[Array, " entries"]
    factor: LevelledSteps  # (target, left, pivot, right) slots
    forward: LevelledSteps  # (row, slot, column)
    backward: LevelledSteps


def plan_elimination(
    size: int, rows: np.ndarray, columns: np.ndarray, early: np.ndarray | None = None
) -> Elimination:
    """Plan the factorization of a matrix with these entries, in minimum-degree order.

    That order takes a long chain one node at a time. An accelerator gets a shallow one instead.
    The nodes that are marked `early` go first, as far as that leaves the rest no denser.
    """
    pattern = graph(size, rows, columns)
    pattern = sparse.csr_array(pattern + pattern.T)
    rank = _minimum_degree(pattern) if early is None else _reducing_order(pattern, early)
    later, height = _eliminate(pattern, rank)
    if expected_schedule() == "levels" and height.max() > 16 * np.log2(size + 1):
        with contextlib.suppress(UnsupportedError):  # it has more fill, which may be too much
            later, height = _eliminate(pattern, _shallow_order(pattern))
    return _tabulate(later, height, rows, columns)


def _minimum_degree(pattern: sparse.csr_array) -> list[int]:
    """Each node's rank."""
    dominant = sparse.csc_array(sparse.diags_array(2 * pattern.sum(axis=1) + 1) - pattern)
    return splu(dominant, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).perm_c.tolist()


def _neighbours(pattern: sparse.csr_array) -> dict[int, set[int]]:
    columns, ends = pattern.indices.tolist(), pairwise(pattern.indptr.tolist())
    return {node: set(columns[start:stop]) - {node} for node, (start, stop) in enumerate(ends)}


def _remove(left: dict[int, set[int]], node: int) -> set[int]:
    """Eliminate a node from the graph, and give its neighbours."""
    neighbours = left.pop(node)
    for other in neighbours:
        left[other] |= neighbours
        left[other] -= {node, other}
    return neighbours


def _reducing_order(pattern: sparse.csr_array, early: np.ndarray) -> list[int]:
    """Each node's rank. The first of a bus's three nodes in a chain adds one edge in all."""
    left, order = _neighbours(pattern), list[int]()
    waiting = deque(node for node in np.argsort(_minimum_degree(pattern)).tolist() if early[node])
    while waiting:
        around = left.get(node := waiting.popleft())
        if around is None or len(around) > _MOST_REDUCED_NEIGHBOURS:
            continue
        if sum(len(around - left[other]) - 1 for other in around) // 2 <= len(around) + 1:
            order.append(node)
            waiting.extend(other for other in sorted(_remove(left, node)) if early[other])
    rest = np.array(list(left), int)
    edges = np.array([(node, other) for node in left for other in (node, *left[node])], int)
    if len(rest):
        reduced = graph(len(rest), *np.searchsorted(rest, edges.T))
        order += rest[np.argsort(_minimum_degree(reduced))].tolist()
    return np.argsort(order).tolist()


def _shallow_order(pattern: sparse.csr_array) -> list[int]:
    """Each node's rank. Every round takes nodes of low degree that are not neighbours."""
    size, rank, left = len(pattern.indptr) - 1, dict[int, int](), _neighbours(pattern)
    while left:
        by_degree, touched = sorted(left, key=lambda node: len(left[node])), set[int]()
        for node in by_degree[: len(left) // 2 + 1]:
            if node not in touched:
                rank[node] = len(rank)
                touched |= _remove(left, node)
    return [rank[node] for node in range(size)]


def _eliminate(pattern: sparse.csr_array, rank: list[int]) -> tuple[list[set[int]], np.ndarray]:
    """Each node's neighbours when its turn comes, and how many levels must precede it."""
    size = len(rank)
    later = [
        {j for j in pattern.indices[start:stop].tolist() if rank[j] > rank[i]}
        for i, (start, stop) in enumerate(zip(pattern.indptr, pattern.indptr[1:], strict=False))
    ]
    height, steps = [0] * size, 0
    for pivot in np.argsort(rank).tolist():
        steps += len(later[pivot]) ** 2
        if steps > limits.ELIMINATION_STEPS:
            raise UnsupportedError(
                f"The network is too densely meshed: factoring it takes more than "
                f"{limits.ELIMINATION_STEPS:,} steps."
            )
        if later[pivot]:
            parent = min(later[pivot], key=rank.__getitem__)
            later[parent] |= later[pivot] - {parent}
            height[parent] = max(height[parent], height[pivot] + 1)
    return later, np.array(height)


def _tabulate(
    later: list[set[int]], height: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> Elimination:
    size = len(later)
    count = np.array([len(neighbours) for neighbours in later])
    pivot = np.repeat(np.arange(size), count)
    other = np.array([j for neighbours in later for j in sorted(neighbours)], int)
    row, column = np.r_[np.arange(size), other, pivot], np.r_[np.arange(size), pivot, other]
    lower = size + np.arange(len(pivot))
    upper = lower + len(pivot)
    key = row * size + column
    by_key = np.argsort(key)

    def slot(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return by_key[np.searchsorted(key, i.astype(int) * size + j, sorter=by_key)]

    def steps(level: np.ndarray, *operands: np.ndarray) -> LevelledSteps:
        order = np.argsort(level, kind="stable")
        return LevelledSteps(
            tuple(indices(operand[order]) for operand in operands), indices(level[order])
        )

    # Every ordered pair of a pivot's neighbours is one update.
    repeats = count[pivot]
    left = np.repeat(np.arange(len(pivot)), repeats)
    within = np.arange(len(left)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    right = (np.cumsum(count) - count)[pivot[left]] + within
    target = slot(other[left], other[right])
    return Elimination(
        row=indices(row),
        column=indices(column),
        mirror=indices(np.r_[np.arange(size), upper, lower]),
        entry_slot=indices(slot(rows, columns)),
        factor=steps(height[pivot[left]], target, lower[left], pivot[left], upper[right]),
        forward=steps(height[pivot], other, lower, pivot),
        backward=steps(-height[other], pivot, upper, other),
    )
