import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxdist as jd
from tests.helpers import KEY, run_python

START = """
        import sys, jax, numpy as np, jaxdist as jd
        jax.config.update("jax_enable_x64", True)
"""


def test_sharded_scenarios_give_the_same_results():
    run_python(
        START
        + """
        jax.config.update("jax_num_cpu_devices", 4)
        net = jd.load("case33bw")
        data = jd.scenarios.uniform(net, 64, key=jax.random.key(0))
        spread = jd.shard(data)
        vm = jd.solve(net, spread.p, spread.q).vm
        assert [part.data.shape for part in vm.addressable_shards] == [(16, 33)] * 4
        np.testing.assert_allclose(vm, data.vm, atol=1e-14)
        solver = jax.jit(lambda p: jd.solve(net, p).vm)
        assert "all-gather" not in solver.lower(spread.p).compile().as_text()
        odd = jd.shard(data[:63])
        np.testing.assert_allclose(jd.solve(net, odd.p, odd.q).vm, data.vm[:63], atol=1e-14)
        slope = jax.jit(jax.grad(lambda r, p: jd.solve(net.replace(r=r), p).losses.sum()))
        np.testing.assert_allclose(slope(net.r, odd.p), slope(net.r, data.p[:63]), rtol=1e-10)
        for method in ("tnc", "lstsq"):
            one, many = (
                jd.evaluate(jd.fit(jd.OptimizedLinDistFlow(net), d, method).model, d).mean
                for d in (data, spread)
            )
            np.testing.assert_allclose(many, one, rtol=1e-4)
        own = jax.shard_map(
            lambda p: jd.solve(net, p).vm, mesh=spread.p.sharding.mesh,
            in_specs=jax.P("scenarios"), out_specs=jax.P("scenarios"), check_vma=False,
        )
        np.testing.assert_allclose(jax.jit(own)(spread.p), solver(data.p), atol=1e-14)
    """
    )


def test_use_all_cores_splits_large_batches_and_vmaps():
    run_python(
        START
        + """
        jd.use_all_cores(2)
        net = jd.load("case33bw")
        p = net.p * np.linspace(0, 1, 4000)[:, None]
        batched, mapped = jd.solve(net, p).vm, jax.vmap(lambda p: jd.solve(net, p).vm)(p)
        assert len(batched.devices()) == len(mapped.devices()) == 2
        small = jd.solve(net, np.asarray(p)[-8:]).vm
        assert len(small.devices()) == 1
        np.testing.assert_allclose(batched[-8:], small, atol=1e-14)
        np.testing.assert_allclose(mapped, batched, atol=1e-14)
        total = jax.jit(jax.value_and_grad(lambda r, p: jd.solve(net.replace(r=r), p).vm.sum(), 1))
        in_r = jax.jit(jax.grad(lambda r, p: jd.solve(net.replace(r=r), p).vm.sum()))
        odd = jax.jit(jd.solve)(net, p[1:])
        assert len(odd.vm.devices()) == 2 and odd.converged.all()
        np.testing.assert_allclose(odd.vm, np.asarray(batched)[1:], atol=1e-14)
        np.testing.assert_allclose(total(net.r, p[1:])[1], total(net.r, p)[1][1:], atol=1e-13)
        np.testing.assert_allclose(in_r(net.r, p[1:]), in_r(net.r, p) - in_r(net.r, p[:1]))
        large = jax.jit(lambda p: jd.solve(net, p).vm)(np.tile(p, (9, 1))[1:])
        assert len(large.devices()) == 1  # two copies of so many results would take longer
        np.testing.assert_allclose(large[:3999], odd.vm, atol=1e-14)
        # XLA would spread this small batch by itself, through the loops that it compiles natively.
        asked = jax.jit(lambda p: jd.solve(net, p).vm, out_shardings=batched.sharding)
        np.testing.assert_allclose(asked(np.asarray(p)[-8:]), small, atol=1e-14)
    """
    )


@pytest.mark.quick
def test_shard_shares_an_arrays_memory_and_jax_is_left_as_it_was():
    run_python("""
        import jax, jax.numpy as jnp, numpy as np, jaxdist as jd
        from jax._src.interpreters.pxla import shard_arg_handlers
        before = dict(shard_arg_handlers)
        jd.use_all_cores(2)
        assert all(shard_arg_handlers[kind] is handler for kind, handler in before.items())
        whole = jnp.arange(4096.0)
        kept, parts = jd.shard(whole), jd.shard(whole).addressable_shards
        offsets = [x.data.unsafe_buffer_pointer() - whole.unsafe_buffer_pointer() for x in parts]
        assert offsets == [0, whole.nbytes // 2], offsets
        doubled = jax.jit(lambda x: 2 * x, donate_argnums=0)
        np.testing.assert_array_equal(doubled(jd.shard(whole)), 2 * np.arange(4096))
        np.testing.assert_array_equal(doubled(whole), 2 * np.arange(4096))
        np.testing.assert_array_equal(kept, np.arange(4096))
    """)


def test_use_all_cores_must_come_first():
    jax.devices()
    with pytest.raises(jd.JaxdistError, match="before JAX's first computation"):
        jd.use_all_cores(3)


def test_two_processes_fit_what_one_does(feeder, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    worker = (
        START
        + """
        address, rank, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
        net = jd.load("case33bw")
        data = jd.shard(jd.scenarios.uniform(net, 64, key=jax.random.key(0)))
        assert data.p.addressable_shards[0].data.shape == (32, 33)
        data = jd.scenarios.from_injections(net, data.p, data.q)
        for method in ("tnc", "lstsq"):
            model = jd.fit(jd.OptimizedLinDistFlow(net), data, method).model
            print("mean", float(jd.evaluate(model, data).mean))
            jd.save(model, f"{folder}/{method}{rank}.npz")
    """
    )
    with ThreadPoolExecutor(2) as pool:
        outputs = list(pool.map(lambda rank: run_python(worker, address, rank, tmp_path), (0, 1)))
    net = feeder("case33bw")
    data = jd.scenarios.uniform(net, 64, key=KEY)
    alone = jd.fit(jd.OptimizedLinDistFlow(net), data, "lstsq").model
    means = [float(line[5:]) for text in outputs for line in text.split("\n") if line[:4] == "mean"]
    assert means == pytest.approx([float(jd.evaluate(alone, data).mean)] * 4, rel=1e-4)
    for path in ("tnc0", "tnc1", "lstsq0", "lstsq1"):
        together = jd.load_model(tmp_path / f"{path}.npz")
        np.testing.assert_allclose(together(data.p, data.q), alone(data.p, data.q), atol=1e-7)


def test_dispatch_and_its_gradient_do_not_deadlock_on_two_devices():
    run_python(
        START
        + """
        import equinox as eqx
        jd.use_all_cores(2)
        net = jd.load("case33bw")
        model, task = jd.LinDistFlow(net), jd.sunny_task(net, 1024, key=jax.random.key(0))

        @jax.jit
        @jax.value_and_grad
        def cost(p):
            return eqx.tree_at(lambda task: task.p, task, p).solve(model).cost.sum()

        for _ in range(3):
            value, slope = cost(task.p)
            assert len(slope.devices()) == 2 and value > 0 and 0 < abs(slope).sum() < np.inf
    """
    )
