"""How many programs are compiled. These are counts, and not timings."""

import jax
import numpy as np
import pytest

import jaxdist as jd
from jaxdist.batching.recent import Recent
from jaxdist.batching.scenario_map import map_scenarios
from tests.helpers import DATA, KEY, compilations, run_python

COUNTING = """
    import sys
    from jaxdist.cli.main import run
    from tests.helpers import compilations
    import jax
    jax.clear_caches()
    with compilations() as seen:
        try:
            run(sys.argv[1:])
        except SystemExit as ending:
            assert not ending.code
    print(len(seen))
"""


@pytest.mark.parametrize(
    ("arguments", "most"),
    [(["fit", "case33bw"], 6), (["fit", DATA / "four_wire.dss", "--model", "FittedTangent"], 5)],
)
def test_the_main_job_compiles_a_few_programs(arguments, most):
    assert 0 < int(run_python(COUNTING, *arguments).splitlines()[-1]) <= most


@pytest.mark.quick
@pytest.mark.parametrize("name", ["case33bw", "ieee13"])
def test_further_batch_sizes_compile_nothing(feeder, name):
    net = feeder(name)
    models = [kind(net) for kind in (jd.LinDistFlow, jd.SingleIndex, jd.DenseRegression)]

    def use(count):
        for build in (jd.scenarios.uniform, jd.scenarios.der):
            data = build(net, count, key=KEY)[1:]
        jd.scenarios.high_load(net, count)
        assert jd.solve(net, np.asarray(data.p)[:, None], net.q).unbalance.shape[:2] == (
            count - 1,
            1,
        )
        for model in models:
            assert model.vm(data.p, data.q).shape == data.vm.shape
            jd.evaluate(model, data)

    use(10)
    with compilations() as seen:
        for count in (2, 11, 100, 1025):
            use(count)
    assert not seen


def test_large_batches_share_one_program_too(feeder):
    net = feeder("case33bw")
    model, factors = jd.LinDistFlow(net), np.linspace(0, 1, 10_007)[:, None]
    p, q = factors * np.asarray(net.p), factors * np.asarray(net.q)
    model(p[:9500], q[:9500])
    with compilations() as seen:
        found = model(p, q)
    assert not seen
    np.testing.assert_allclose(found[::100], model(p[::100], q[::100]), 1e-14)


def test_blocks_give_what_one_program_gives(feeder):
    """With several threads, a padded last block, a failed scenario and taps that differ."""
    net, count = feeder("ieee13"), 4500
    factors = np.random.default_rng(0).uniform(0, 1.5, (count, 1))
    factors[-1] = np.nan
    p, taps = factors * np.asarray(net.p), {next(iter(net.taps)): np.linspace(0.95, 1.05, count)}
    with pytest.warns(jd.JaxdistWarning, match="NaN"):
        blocks = jd.solve(net, p, net.q, taps)
    whole = jax.jit(jd.solve)(net, p, net.q, taps)
    assert blocks.converged.sum() == count - 1
    for found, expected in zip(*map(jax.tree.leaves, (blocks, whole)), strict=True):
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    np.testing.assert_allclose(blocks.vm, whole.vm, atol=1e-9, equal_nan=True)
    np.testing.assert_array_equal(blocks.settings, whole.settings)


def test_a_changed_network_never_meets_old_factors(feeder):
    net = feeder("ieee13")
    p = np.outer([0.5, 1], net.p)
    before = jd.solve(net, p).vm
    for scale in (2, 3, 4):  # each is freed, so that the next may get its address
        assert (
            np.abs(jd.solve(net.replace(r=scale * np.asarray(net.r)), p).vm - before).max()
            > scale * 3e-3
        )
    np.testing.assert_array_equal(jd.solve(net, p).vm, before)


def test_results_do_not_share_memory_with_the_callers_arrays(feeder):
    net = feeder("case33bw")
    p = np.outer([0.5, 1], net.p)
    data = jd.scenarios.from_injections(net, p, p)
    p[:] = 0
    np.testing.assert_array_equal(data.p, np.outer([0.5, 1], net.p))


def test_a_kernel_is_traced_once():
    traces = []

    def kernel(factor, chunk):
        traces.append(chunk.shape)
        return factor * chunk

    doubled = jax.jit(lambda x: map_scenarios(kernel, jax.numpy.array(2.0), x, 1))(
        np.ones((500, 3))
    )
    assert len(traces) == 1 and (doubled == 2).all()


def test_only_what_cannot_change_is_remembered():
    recent, (first, second, third), changing = Recent(), jax.numpy.eye(3), np.ones(3)
    made = recent.get((first,), 0, object)
    assert recent.get((first,), 0, object) is made is not recent.get((first,), 1, object)
    assert recent.get((changing,), 0, object) is not recent.get((changing,), 0, object)
    for other in (second, third):
        recent.get((other,), 0, object)
    assert recent.get((first,), 0, object) is not made
