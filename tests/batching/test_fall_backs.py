"""Without any unstable part of JAX, jaxdist gives the same results."""

import pytest

from tests.helpers import run_python

START = """
import importlib, logging, sys
import equinox, jax, numpy as np
jax.config.update("jax_enable_x64", True)
logging.getLogger("jaxdist").addHandler(logging.StreamHandler(sys.stdout))

def remove(module, *names):
    for name in names:
        delattr(importlib.import_module(f"jax.{module}"), name)

def refuse(*arguments, **keywords):
    raise TypeError("another signature")
"""

# Two buses have a closed form, which gives the right values and slopes.
CHECK = """
import jaxdist as jd
from jaxdist.batching.closures import Closure
from jaxdist.batching.random_numbers import draw

net = jd.from_arrays(["s"], ["a"], r=0.05, x=0.1, p=[0, -0.1], buses=["s", "a"])
p = np.linspace([0, -1], [0, 1], 600)

def exact(p):
    half = 0.5 + 0.05 * p[..., 1]
    return np.sqrt(half + np.sqrt(half**2 - 0.0125 * p[..., 1] ** 2))

def close(ours, right):
    np.testing.assert_allclose(ours, right, rtol=1e-8, equal_nan=False)

def vm(p):
    return jd.solve(net, p).vm[..., 1]

close(vm(p), exact(p))
slope = exact(p + [0, 1e-20j]).imag / 1e-20
close(jax.jit(jax.vmap(jax.grad(vm)))(jd.shard(p))[:, 1], slope)
"""


def without(damage, more=""):
    """What jaxdist logs while it passes the checks."""
    return run_python(START + damage + CHECK + more)


def test_names_settings_and_options_that_are_gone():
    log = without(
        """
sys.modules["jax.experimental.xla_metadata"] = None
remove("core", "eval_jaxpr", "max_dim")
remove("extend.core", "Jaxpr")
remove("interpreters.batching", "fancy_primitive_batchers")
remove("interpreters.mlir", "LoweringRuleContext", "ShardingContext", "SPMDAxisContext")
for setting in (
    "threefry_partitionable", "num_cpu_devices", "disable_most_optimizations",
    "traceback_in_locations_limit",
):
    del jax.config._value_holders[f"jax_{setting}"]
import jaxdist
from jaxdist.batching.jax_internals import QUICK_COMPILING, quick_compiling
jaxdist.use_all_cores(2)
QUICK_COMPILING["xla_is_gone"] = True
""",
        """
assert quick_compiling().keys() == QUICK_COMPILING.keys() - {"xla_is_gone"}
any_number = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), float)
close(jax.export.export(jax.jit(vm))(any_number).call(p[:3]), exact(p[:3]))
weights, key = jax.numpy.arange(1.0, 3), jax.random.key(0)
cost = Closure(lambda x: weights @ x, jax.ShapeDtypeStruct((2,), float))
close(equinox.filter_grad(lambda cost: cost(p[0]))(cost).captured[0], p[0])
close(draw(jax.random.uniform, key, (2, 3), float), jax.random.uniform(key, (2, 3)))
from jaxdist.cli.main import main
sys.argv[1:] = ["solve", "case33bw"]
main()
""",
    )
    for part in ("xla_is_gone", "XLA's metadata", "max_dim", "eval_jaxpr"):
        assert log.count(f"{part} in JAX") == 1, log
    assert "primitive" not in log and "0.913" in log


@pytest.mark.parametrize(
    "damage, parts",
    [
        (
            """
remove("extend.core", "Primitive", "get_opaque_trace_state")
remove("interpreters.ad", "Zero", "UndefinedPrimal")
""",
            ["a primitive of its own", "the state of tracing"],
        ),
        (
            """
jax.extend.core.get_opaque_trace_state = lambda: "always the same"
from jaxdist.batching import jax_internals
jax_internals._axis_context = refuse
""",
            ["the devices of a program", "the state of tracing"],
        ),
    ],
    ids=["gone", "changed"],
)
def test_two_devices_without_a_view_into_tracing_and_lowering(damage, parts):
    log = without(
        'jax.config.update("jax_num_cpu_devices", 2)' + damage,
        """
close(jax.jit(vm)(jd.shard(p[1:])), exact(p[1:]))
close(jax.jit(lambda: vm(p[0]))(), exact(p[0]))
spread = jax.jit(vm, out_shardings=jd.shard(p[:, 0]).sharding)
close(spread(p[:8]), exact(p[:8]))
""",
    )
    assert [log.count(part) for part in parts] == [1, 1], log
