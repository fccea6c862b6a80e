"""The sparse LU and the tree sweeps on random patterns, in every way that they can be run."""

import jax
import numpy as np
import pytest

import jaxdist as jd
from jaxdist.batching.arrays import evaluating_on_host
from jaxdist.batching.host_array import as_host_array
from jaxdist.batching.schedule import take
from jaxdist.linalg.elimination import plan_elimination
from jaxdist.linalg.sparse_lu import SparseLU
from jaxdist.linalg.sweeps import accumulate, add_down, empty_tables, propagate, sweep_up
from jaxdist.linalg.tree import build_tree, plan_walk, search

SCENARIOS = 3


@pytest.fixture(params=["host", "sequential", "levels"])
def run(request):
    def on_host(function, *arguments):
        with evaluating_on_host():
            return function(*jax.tree.map(as_host_array, arguments))

    def compiled(function, *arguments):
        with jd.schedule(request.param):
            return jax.jit(lambda *arguments: function(*arguments))(*arguments)

    return on_host if request.param == "host" else compiled


def dense_solve(size, rows, columns, blocks, right):
    matrix = np.zeros((size, size, 2, 2, SCENARIOS))
    np.add.at(matrix, (rows, columns), blocks)
    matrix = matrix.transpose(4, 0, 2, 1, 3).reshape(SCENARIOS, 2 * size, 2 * size)
    found = np.linalg.solve(matrix, right.reshape(2 * size, SCENARIOS).T[..., None])
    return found[..., 0].T.reshape(right.shape)


@pytest.mark.parametrize(("seed", "size", "edges"), [(0, 2, 1), (1, 25, 20), (2, 30, 90)])
def test_the_sparse_lu(seed, size, edges, run):
    rng, diagonal = np.random.default_rng(seed), np.arange(size)
    rows, columns = (np.r_[diagonal, rng.integers(size, size=edges)] for _ in range(2))
    blocks = rng.normal(size=(len(rows), 2, 2, SCENARIOS))
    blocks[:size] += 12 * np.array([[0, -1], [1, 0]])[..., None]  # like a reactance: no real pivot
    plan, right = plan_elimination(size, rows, columns), rng.normal(size=(size, 2, SCENARIOS))
    matrix = np.zeros((len(plan.row), 2, 2, SCENARIOS))
    np.add.at(matrix, np.asarray(plan.entry_slot), blocks)

    def solve(plan, matrix, right):
        factors = SparseLU(plan, matrix, size)
        return factors.solve(right), factors.solve_transposed(right)

    plain, transposed = run(solve, plan, matrix, right)
    np.testing.assert_allclose(plain, dense_solve(size, rows, columns, blocks, right), atol=1e-12)
    expected = dense_solve(size, columns, rows, blocks.swapaxes(1, 2), right)
    np.testing.assert_allclose(transposed, expected, atol=1e-12)


# A parent is one of the last `span` nodes, so a small span makes a deep tree.
@pytest.mark.parametrize(("size", "roots", "span"), [(2, 1, 1), (40, 3, 40), (300, 1, 2)])
def test_the_sweeps(size, roots, span, run):
    rng, child = np.random.default_rng(size), np.arange(roots, size)
    parent, name = rng.integers(np.maximum(child - span, 0), child), rng.permutation(size)
    tree = build_tree(*search(size, name[parent], name[child], name[:roots]))
    gain = np.eye(2)[..., None] + 0.05 * rng.normal(size=(size, 2, 2, SCENARIOS))
    values = rng.normal(size=(size, 2, SCENARIOS))
    up, down = run(lambda *given: (accumulate(*given), propagate(*given)), tree, gain, values)

    place = np.argsort(np.asarray(tree.order))[name]
    above, below = (np.r_[np.arange(size), place[nodes]] for nodes in (parent, child))
    identity = np.broadcast_to(np.eye(2)[..., None], gain.shape)
    blocks = np.concatenate([identity, -gain[place[child]]])
    np.testing.assert_allclose(up, dense_solve(size, above, below, blocks, values), atol=1e-9)
    np.testing.assert_allclose(down, dense_solve(size, below, above, blocks, values), atol=1e-9)


# Each node has `fan` children, which needs the tallest stack, or else a random parent.
@pytest.mark.parametrize(("size", "roots", "fan"), [(1, 1, 0), (60, 3, 0), (127, 1, 2), (70, 1, 1)])
def test_the_sweeps_that_keep_a_stack(size, roots, fan, run):
    rng, child = np.random.default_rng(size), np.arange(roots, size)
    parent = (child - 1) // fan if fan else rng.integers(child)
    tree = build_tree(*search(size, parent, child, np.arange(roots)))
    walk = plan_walk(tree)
    assert walk.own.max() < walk.rows
    gain, values, total = rng.uniform(0.9, 1.1, (3, size, SCENARIOS))
    wanted = np.array([True, False, True])

    def sweeps(tree, walk, gain, values, total, wanted):
        def up(node, below):
            own = take(values, node) + below[0]
            return take(gain, node) * own, own

        (sums,) = sweep_up(tree, walk, up, empty_tables(1, values), passed=1)
        return sums, *add_down(tree, walk, values, gain, total, wanted)

    sums, moved, largest = run(sweeps, tree, walk, gain, values, total, wanted)
    matrix = np.eye(size) - gain.T[..., None] * (tree.parent[:, None] == np.arange(size))
    up, down = (np.linalg.solve(x, values.T[..., None])[..., 0].T for x in (matrix.mT, matrix))
    np.testing.assert_allclose(sums, up, rtol=1e-9)
    np.testing.assert_allclose(moved, total + wanted * down, rtol=1e-9)
    np.testing.assert_allclose(largest, down.max(axis=0), rtol=1e-9)
