"""Each unstable part of JAX that jaxdist relies on still has its effect."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxdist.batching import jax_internals as internals
from jaxdist.batching.schedule import as_native_call
from tests.helpers import run_python

pytestmark = pytest.mark.quick


def test_xla_knows_every_option_of_quick_compiling():
    assert internals.quick_compiling() == internals.QUICK_COMPILING
    assert jax.jit(jnp.sin, compiler_options=internals.QUICK_COMPILING)(0.0) == 0


def test_a_transformation_is_noticed_even_with_no_tracer_in_sight():
    seen = []

    def look(x):
        seen.append(internals.outside_transformations())
        return x

    for function in (look, jax.jit(look), jax.grad(look)):
        function(1.0)
    jax.vmap(look)(jnp.ones(2))
    assert seen == [True, False, False, False]


def test_every_rule_of_a_primitive_is_called():
    def lowering(context, x):
        return internals.lower(lambda x: [2 * x], context, x)

    double = internals.define_primitive(
        "double",
        evaluate=lambda x: [2 * x],
        shapes=lambda x: [x],
        on_cpu=lowering,
        elsewhere=lowering,
        jvp=lambda xs, changes: (double(*xs), double(*changes)),
        transpose=lambda weights, x: double(*weights),
        batch=lambda xs, axes: (double(*xs), axes),
    )

    def square_of_double(x):
        return double(x)[0] ** 2

    x = jnp.arange(3.0)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(square_of_double)))(x), 8 * x)
    np.testing.assert_allclose(jax.vmap(lambda y: y + square_of_double(x[1]))(x), x + 4)


def test_a_native_call_survives_xlas_optimizations(optimized):
    def total(values):
        def loop(zero):
            return (lax.fori_loop(zero, 50, lambda row, sums: sums + values[row], values[0]),)

        return as_native_call(loop)[0]

    compiled = jax.jit(total).lower(jnp.ones((50, 4000))).compile()
    assert re.search(r" call\(.*xla_cpu_small_call", compiled.as_text())
    assert (compiled(jnp.ones((50, 4000))) == 51).all()


def test_a_draw_depends_on_its_place_alone():
    key = jax.random.key(0)
    assert internals.draws_by_place(key)
    assert not internals.draws_by_place(jax.random.key(0, impl="rbg"))
    few, many = jax.random.uniform(key, (2, 3)), jax.random.uniform(key, (20,))
    np.testing.assert_array_equal(few.ravel(), many[:6])


def test_lowering_sees_over_how_many_devices_a_program_is_split():
    run_python("""
        import jax, numpy as np, jaxdist as jd
        from jaxdist.batching import jax_internals as internals
        jax.config.update("jax_num_cpu_devices", 2)
        sizes = []

        def lowering(context, x):
            mesh = internals.partitioned_mesh(context)
            sizes.append(mesh and mesh.size)
            return [x]

        probe = internals.define_primitive(
            "probe", evaluate=None, shapes=lambda x: [x], on_cpu=lowering, elsewhere=lowering,
            jvp=None, transpose=None, batch=None,
        )
        run, spread = (lambda x: probe(x)[0]), jd.shard(np.ones(4))
        by_hand = jax.shard_map(
            run, mesh=spread.sharding.mesh, in_specs=jax.P("scenarios"),
            out_specs=jax.P("scenarios"), check_vma=False,
        )
        for function, x in ((run, np.ones(4)), (run, spread), (by_hand, spread)):
            jax.jit(function).lower(x)
        assert sizes == [None, 2, None], sizes
    """)


def test_every_part_passes_its_trial():
    assert internals.has_native_calls()
    assert internals._sees_transformations()
    assert internals._has_eval_jaxpr()
    assert internals._has_max_dim()


@pytest.mark.parametrize(
    "setting",
    ["jax_disable_most_optimizations", "jax_num_cpu_devices", "jax_traceback_in_locations_limit"],
)
def test_jax_has_each_setting_that_is_tuned(setting):
    assert setting in jax.config.values
