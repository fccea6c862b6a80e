import jax
import numpy as np
import pytest

import jaxdist as jd
from tests.helpers import compilations


def loads(net, *shape):
    return net.p * np.random.default_rng(0).uniform(0, 1.5, (*shape, len(net.ports)))


@pytest.mark.quick
def test_batch_shapes_and_vmap(feeder):
    net = feeder("case33bw")
    p = loads(net, 3, 177)
    whole = jd.solve(net, p)
    assert whole.vm.shape == (3, 177, 33) and whole.losses.shape == (3, 177)
    for row in (0, 176):
        np.testing.assert_allclose(whole.vm[2, row], jd.solve(net, p[2, row]).vm, atol=1e-14)
    mapped = jax.jit(jax.vmap(jax.vmap(lambda p: jd.solve(net, p)), 1, 1))(p)
    np.testing.assert_allclose(mapped.vm, whole.vm, atol=1e-14)
    np.testing.assert_array_equal(mapped.iterations, whole.iterations)
    assert jd.solve(net, p[0, :0]).vm.shape == (0, 33)


def test_overlapping_chunks_count_each_scenario_once():
    net = jd.random_feeder(8)
    p = loads(net, 531)
    gradient = jax.grad(lambda r, p: jd.solve(net.replace(r=r), p).losses.sum(), (0, 1))
    by_r, by_p = jax.jit(gradient)(net.r, p)
    each_r, each_p = jax.jit(jax.vmap(gradient, (None, 0)))(net.r, p)
    assert (by_r > 0).all()  # a failed scenario has a gradient of 0
    np.testing.assert_allclose(by_r, each_r.sum(axis=0), rtol=1e-12)
    np.testing.assert_allclose(by_p, each_p, rtol=1e-12)


def test_vmap_over_networks():
    nets = [jd.random_feeder(9, seed=seed) for seed in range(3)]
    stacked = jax.vmap(jd.solve)(jd.stack(nets))
    np.testing.assert_allclose(stacked.vm, [jd.solve(net).vm for net in nets], atol=1e-14)
    with pytest.raises(jd.JaxdistError, match="vmap"):
        jd.solve(jd.stack(nets))


def test_a_new_network_of_the_same_size_does_not_compile():
    first, other = jd.random_feeder(11), jd.random_feeder(11, seed=1, reach=1)
    renamed = jd.from_arrays(list("abcdefghij"), list("bcdefghijk"), 0.01, 0.01, -0.01)
    jitted = jax.jit(lambda net: jd.solve(net).vm)
    with compilations() as cold:
        jd.solve(first), jitted(first), jd.LinDistFlow(first)(first.p, first.q)
    with compilations() as warm:
        jd.solve(first), jd.solve(other), jd.solve(renamed), jitted(other)
        jd.LinDistFlow(renamed)(renamed.p, renamed.q)
    assert cold and not warm


def test_gradient_memory_does_not_depend_on_the_iteration_limit(feeder):
    net = feeder("case33bw")

    def memory(limit):
        gradient = jax.grad(lambda p: jd.solve(net, p, max_iterations=limit).vm.sum())
        return (
            jax.jit(gradient).lower(loads(net, 64)).compile().memory_analysis().temp_size_in_bytes
        )

    assert memory(3) == memory(300) > 0


def test_no_loop_copies_its_whole_table():
    """XLA copies a table that a loop body reads too early, which makes a sweep quadratic."""
    net = jd.random_feeder(301)
    gradient = jax.grad(lambda p: jd.solve(net, p).vm.sum() + jd.LinDistFlow(net)(p, p).sum())
    text = jax.jit(gradient).lower(loads(net, 64)).compile().as_text()
    # A loop over nodes carries a 32-bit counter first.
    loops = [part for part in text.split("\n\n") if ": (s32[], " in part.partition("\n")[0]]
    innermost = [body for body in loops if "dynamic-update-slice" in body]
    assert len(innermost) > 5
    copies = [line for body in innermost for line in body.splitlines() if " copy(" in line]
    assert not [line for line in copies if "[301," in line or "[302," in line]


def test_mistakes_say_what_to_do(feeder):
    net = feeder("case33bw")
    with pytest.raises(jd.JaxdistError, match=r"\(\.\.\., 33\).*Transpose"):
        jd.solve(net, np.zeros((33, 5)))
    with pytest.raises(jd.JaxdistError, match="do not fit"):
        jd.solve(net, np.zeros((4, 33)), np.zeros((5, 33)))
    with pytest.raises(jd.JaxdistError, match="complex"):
        jd.solve(net, net.p + 1j * net.q)
    with pytest.raises(jd.JaxdistError, match="jd.load"):
        jd.solve("case33bw")
    with pytest.warns(jd.JaxdistWarning, match="divide kW and kvar by 10000"):
        jd.solve(net, net.p * 1e4, net.q * 1e4)
    with pytest.warns(jd.JaxdistWarning, match="divide kW"):
        jd.LinDistFlow(net)(net.p * 1e4, net.q * 1e4)
    with pytest.warns(jd.JaxdistWarning, match="NaN or infinite at port 18"):
        jd.solve(net, net.p.at[17].set(np.nan))


def test_solutions_summarize_and_convert(feeder):
    solution = jd.solve(feeder("case33bw"))
    assert "0.9131" in repr(solution) and "202.68 kW" in repr(solution)
    assert solution.to_pandas().loc[0].idxmin() == "18"
    assert solution.to_pandas("p_from").loc[0, "1"] == pytest.approx(0.3917677, abs=1e-6)


@pytest.mark.parametrize("name", ["case33bw", "looped", "ieee13"])
def test_export_takes_a_symbolic_batch_size(name, feeder):
    net = feeder(name)
    tangent = jd.FittedTangent(net)

    def program(p):
        by_r = jax.grad(lambda r: jd.solve(net.replace(r=r), p).losses.sum())
        extra = (by_r(net.r), tangent(p, p)) if name == "case33bw" else ()
        return jd.solve(net, p).vm, *extra

    shape = jax.export.symbolic_shape(f"scenarios, {len(net.ports)}")
    exported = jax.export.export(jax.jit(program))(jax.ShapeDtypeStruct(shape, float))
    for count in (3, 300) if name == "case33bw" else (3,):  # less than a chunk, and more
        p = loads(net, count)
        for ours, plain in zip(exported.call(p), jax.jit(program)(p), strict=True):
            np.testing.assert_allclose(ours, plain, rtol=1e-10)


def test_sweeps_do_not_depend_on_xla_heeding_their_attributes(monkeypatch):
    net = jd.random_feeder(40)

    def run():
        jax.clear_caches()
        both = jax.jit(jax.value_and_grad(lambda p: jd.solve(net, p).losses.sum()))
        lowered = both.lower(loads(net, 5))
        return "xla_cpu_small_call" in lowered.as_text(), *lowered.compile()(loads(net, 5))

    marked, *native = run()
    monkeypatch.setattr("jaxdist.batching.schedule.mark_as_native", lambda value: value)
    still_marked, *plain = run()
    assert marked and not still_marked
    for ours, theirs in zip(native, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


@pytest.mark.parametrize("buses", [2, 301])
def test_native_sweeps_compile_when_everything_is_a_constant(buses):
    """XLA folds constants into a native call, and aborts on the operands that this leaves idle."""
    net = jd.random_feeder(buses)

    def losses(scale):
        return jd.solve(net, scale * net.p).losses

    value, (_, slope) = jax.jit(lambda: (losses(1.0), jax.jvp(losses, (1.0,), (1.0,))))()
    assert value == pytest.approx(float(jd.solve(net).losses), rel=1e-12)
    assert slope == pytest.approx(float(losses(1.001) - losses(0.999)) / 0.002, rel=1e-5)


@pytest.mark.parametrize("schedule", ["sequential", "levels"])
def test_vmap_over_impedances_runs_side_by_side(schedule, feeder):
    net = feeder("tangled")
    p, scales = net.p * np.array([[0.5], [1.0]]), np.array([[0.5], [1.0], [1e4], [1.5]])

    def total(r):
        solution = jd.solve(net.replace(r=r, source_vm=1 + r[0] / 1e3), p).fill_failed()
        return solution.vm.sum() + solution.va.sum() + solution.q_to.sum()

    one = jax.jit(jax.value_and_grad(total))
    expected = [np.array(part) for part in zip(*map(one, scales * net.r), strict=True)]
    assert (np.abs(expected[1]).max(axis=1) > 0).tolist() == [True, True, False, True]
    with jd.schedule(schedule):
        program = jax.jit(jax.vmap(one)).lower(scales * net.r)
        for ours, theirs in zip(program.compile()(scales * net.r), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)
        loops = one.lower(net.r).as_text().count("stablehlo.while")
    assert program.as_text().count("stablehlo.while") <= loops  # none over the networks


def test_vmap_maps_impedances_or_their_directions_alone():
    net = jd.random_feeder(5)
    points = net.r * np.array([[0.5], [1.0], [1.5]])

    def losses(r):
        return jd.solve(net.replace(r=r), 2 * net.p).losses

    def along(r, direction):
        return jax.jvp(losses, (r,), (direction,))[1]

    gradient = jax.jit(jax.grad(losses))
    by_point = jax.jit(jax.vmap(along, (0, None)))(points, net.r)
    np.testing.assert_allclose(by_point, [gradient(r) @ net.r for r in points], rtol=1e-10)
    assert (by_point > 0).all()  # a failed scenario has a gradient of 0
    by_direction = jax.jit(jax.vmap(along, (None, 0)))(net.r, points)
    np.testing.assert_allclose(by_direction, points @ gradient(net.r), rtol=1e-10)
    differences = [(gradient(net.r + h) - gradient(net.r - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.hessian(losses))(net.r), differences, rtol=1e-5)
