import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import jaxdist as jd
from jaxdist.batching.schedule import waves
from jaxdist.linalg import doubling, sweeps
from jaxdist.powerflow.solve import solve_magnitudes
from tests.helpers import run_python
from tests.references import random_case


def everything(net, p):
    solution = jd.solve(net, p)
    total = solution.vm.sum() + solution.va.sum() + solution.losses.sum()
    return total + (jd.LinDistFlow(net)(p, p).sum() if net.is_radial else 0)


@pytest.mark.parametrize("name", ["tangled", "case14", "ieee13"])
def test_schedules_give_the_same_values_and_gradients(name, feeder):
    net = feeder(name)
    p = net.p * np.array([[0.5], [1.0]])
    both = jax.jit(jax.value_and_grad(lambda p, r: everything(net.replace(r=r), p), (0, 1)))
    sequential = both(p, net.r)
    with jd.schedule("levels"):
        levels = both(p, net.r)
        program = both.lower(p, net.r).as_text()
    assert program != both.lower(p, net.r).as_text()
    assert levels[0] == pytest.approx(float(sequential[0]), rel=1e-8)
    for ours, theirs in zip(levels[1], sequential[1], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6 * np.abs(theirs).max())


def test_level_steps_grow_with_the_depth():
    depth = jd.random_feeder(20_000).grid.topology.tree.depth
    steps = waves(depth, lambda _, count: count + 1, 0)
    assert depth.max() < steps <= depth.max() + 1 + 4 * np.log2(20_001)


def test_a_long_chain_is_swept_by_doubling(monkeypatch):
    net = jd.random_feeder(400, reach=2)
    p = net.p * np.array([[0.5], [5.0], [np.nan], [50.0]])

    def total(p, r):
        solution = jd.solve(net.replace(r=r), p).fill_failed()
        return solution.vm.sum() + solution.va.sum() + solution.losses.sum(), solution.converged

    both = jax.jit(jax.value_and_grad(total, (0, 1), has_aux=True))
    expected, skipped = both(p, net.r), []

    def watched(*arguments, skip, **options):
        jax.debug.callback(skipped.append, skip)
        return waves(*arguments, skip=skip, **options)

    monkeypatch.setattr(sweeps, "waves", watched)
    with jd.schedule("levels"):
        found = both(p, net.r)
        assert found[0][1].tolist() == [True, True, False, False]
        for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-7)
        jax.effects_barrier()
        skipped.clear()
        jax.block_until_ready(both(p.at[3].set(p[0]), net.r))
        jax.effects_barrier()
    assert len(skipped) > 5 and all(skipped)


@pytest.mark.parametrize("upward", [True, False])
def test_doubling_solves_a_tree_of_blocks(upward):
    tree, rng = jd.random_feeder(300, reach=2).grid.topology.tree, np.random.default_rng(0)
    gain = np.eye(2)[..., None] + rng.normal(0, 0.05, (300, 2, 2, 1))
    values, matrix = rng.normal(size=(300, 2, 1)), np.eye(600).reshape(300, 2, 300, 2)
    for child, parent in list(enumerate(tree.parent.tolist()))[1:]:
        row, column = (parent, child) if upward else (child, parent)
        matrix[row, :, column] = -gain[child, ..., 0]
    found = jax.jit(doubling.linear_pass, static_argnames="upward")(
        tree, gain, values, upward=upward
    )
    np.testing.assert_allclose(matrix.reshape(600, 600) @ found.ravel(), values.ravel(), atol=1e-9)


def test_an_accelerator_factors_a_long_meshed_chain_in_few_levels():
    bus = np.arange(400)
    case = {"r": 1e-4, "x": 2e-4, "p": np.full(400, -0.001), "buses": bus}
    ends = bus, np.r_[bus[1:], 397]
    deep = jd.from_arrays(*ends, **case)
    with jd.schedule("levels"):
        shallow = jd.from_arrays(*ends, **case)
    heights = [net.grid.topology.elimination.forward.level.max() for net in (deep, shallow)]
    assert heights[0] > 150 and heights[1] < 30
    np.testing.assert_allclose(
        solve_magnitudes(shallow, None, None)[0], solve_magnitudes(deep, None, None)[0], atol=1e-9
    )


@pytest.mark.parametrize("name", ["case33bw", "case14", "ieee13"])
def test_solve_gradient_and_training_lower_for_cuda(name, feeder):
    net = feeder(name)
    model = jd.OptimizedLinDistFlow(net) if net.is_radial else jd.FirstOrderTaylor(net)
    optimizer = optax.adam(1e-3)

    def step(p):
        vm, slope = jd.solve(net, p).vm, jax.grad(lambda p: jd.solve(net, p).losses.sum())(p)
        gradient = eqx.filter_grad(lambda m: ((m.vm(p, p) - vm) ** 2).mean())(model)
        return slope, jax.tree.leaves(optimizer.update(gradient, optimizer.init(gradient))[0])

    p = np.tile(net.p, (8, 1))
    cuda = jax.export.export(jax.jit(step), platforms=["cuda"])(p).mlir_module()
    assert "callback" not in cuda and "lapack" not in cuda
    with jd.schedule("sequential"):
        by_hand = jax.export.export(jax.jit(step), platforms=["cuda"])(p).mlir_module()
    assert cuda.count("stablehlo.scatter") > by_hand.count("stablehlo.scatter")


def test_float32():
    run_python("""
        import jax, numpy as np, pytest, jaxdist as jd
        balanced = [name for name in jd.cases() if name.startswith("case")]
        single = {name: jd.solve(jd.load(name)).vm for name in balanced}
        assert not jax.config.jax_enable_x64 and single["case22"].dtype == np.float32
        net = jd.load("case33bw")
        data = jd.scenarios.uniform(net, 200, key=jax.random.key(0))
        for method in ("tnc", "lstsq"):
            model = jd.fit(jd.OptimizedLinDistFlow(net), data, method).model
            assert jd.evaluate(model, data).mean < 1e-4
        early = jd.load("ieee13")
        jax.config.update("jax_enable_x64", True)
        with pytest.raises(jd.JaxdistError, match="before you load"):
            jd.LinDistFlow(early)
        for name, vm in single.items():
            assert abs(jd.solve(jd.load(name)).vm - vm).max() < 1e-5, name
    """)


@pytest.mark.parametrize("name", ["ieee34", "looped"])
def test_float32_with_an_admittance_matrix(name, feeder):
    def total(net, p):
        solution = jd.solve(net, p).fill_failed()
        return solution.vm.sum(), (solution.converged, solution.vm, solution.p_from)

    both, exact = jax.jit(jax.grad(total, 1, has_aux=True)), feeder(name)
    p = np.array([[0.5], [1.0], [np.nan]]) * np.asarray(exact.p)
    with jax.enable_x64(False):
        net = jd.load(name) if name in jd.cases() else jd.from_arrays(**random_case(0, loops=2))
        slopes, (converged, *found) = both(net, p)
        with pytest.raises(jd.JaxdistError, match="jax_enable_x64"):
            jd.FittedTangent(net)
    exact_slopes, (_, *expected) = both(exact, p)
    assert converged.tolist() == [True, True, False]
    for ours, theirs in zip((slopes, *found), (exact_slopes, *expected), strict=True):
        assert ours.dtype == np.float32
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)
