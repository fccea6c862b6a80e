import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import jaxdist as jd
from jaxdist.kernels.schedule import waves
from tests.helpers import run_python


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
        meshed = net.switch(close=33)
        for call, given in ((jd.solve, early), (jd.LinDistFlow, early), (jd.solve, meshed)):
            with pytest.raises(jd.JaxdistError, match="jax_enable_x64"):
                call(given)
        jax.config.update("jax_enable_x64", True)
        with pytest.raises(jd.JaxdistError, match="before you load"):
            jd.solve(early)
        for name, vm in single.items():
            assert abs(jd.solve(jd.load(name)).vm - vm).max() < 1e-5, name
    """)
