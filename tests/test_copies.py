"""What training loops copy: the copy must give the original's answer, bit for bit."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdist as jd
from jaxdist.models.catalogue import shipped_models
from tests.helpers import KEY, compilations, run_python


def pickled(original):
    return pickle.loads(pickle.dumps(original))


COPIERS = pytest.mark.parametrize("copied", [copy.deepcopy, pickled])


@pytest.fixture(scope="module")
def env(feeder):
    return jd.VoltVarEnv(feeder("case33bw"), inverters=["18", "33"], pv_kw=1500, steps=6)


@COPIERS
def test_a_prepared_solver_before_and_after_its_first_use(feeder, copied):
    net = feeder("case33bw")
    prepared = jd.prepare(net)
    early, expected = copied(prepared), prepared(net.p, net.q).vm
    with compilations() as compiled:
        for other in (early, copied(copied(prepared))):
            before = len(compiled)  # copying an array may compile, and solving may not
            np.testing.assert_array_equal(other(net.p, net.q).vm, expected)
            assert len(compiled) == before


@COPIERS
@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("controls", [False, True])
def test_a_multiphase_solver_keeps_its_arrays_and_its_structure(feeder, copied, float64, controls):
    """So it runs the original's program on the original's numbers."""
    with jax.enable_x64(float64):
        net = feeder("ieee13") if float64 else jd.load("ieee13")
        prepared = jd.prepare(net, taps=["reg1"], controls=controls)
        other = copied(prepared)
        assert jax.tree.structure(other) == jax.tree.structure(prepared)
        assert other.net.taps == net.taps
    for ours, theirs in zip(jax.tree.leaves(other), jax.tree.leaves(prepared), strict=True):
        assert ours.dtype == theirs.dtype and np.array(ours).tobytes() == np.array(theirs).tobytes()


def test_every_model(feeder):
    net = feeder("case33bw")
    for kind in shipped_models().values():
        model = kind(net)
        other = pickled(model)
        assert jax.tree.structure(other) == jax.tree.structure(model)
        np.testing.assert_array_equal(other(net.p, net.q), model(net.p, net.q))


@COPIERS
def test_a_stack_of_environments(env, copied):
    stack = jax.tree.map(lambda x: jnp.stack([x, x]), env)
    observations = jax.vmap(lambda each: each.reset(KEY, 3)[0])(copied(stack))
    np.testing.assert_allclose(observations[1], env.reset(KEY, 3)[0], atol=1e-12)


@COPIERS
@pytest.mark.parametrize("num_envs", [None, 3])
def test_a_gymnasium_adapter_goes_on_from_the_middle_of_an_episode(env, copied, num_envs):
    adapter = copied(env).to_gymnasium(num_envs)
    action = np.full(adapter.action_space.shape, 0.3, np.float32)
    fresh = copied(adapter)
    np.testing.assert_array_equal(fresh.reset(seed=1)[0], adapter.reset(seed=1)[0])
    adapter.step(action)
    other = copied(adapter)
    ours, theirs = ([each.step(action)[0] for _ in range(8)] for each in (other, adapter))
    np.testing.assert_array_equal(ours, theirs)


def test_another_process_warns_if_float64_is_off_there(feeder, env, tmp_path):
    net = feeder("case33bw")
    with jax.enable_x64(False):
        narrow = jd.load("case33bw")
    things = net, jd.LinDistFlow(net), jd.prepare(net), env, env.to_gymnasium(), narrow
    (tmp_path / "sent").write_bytes(pickle.dumps(list(map(pickle.dumps, things))))
    code = """
        import pathlib, pickle, sys, warnings, jax
        for float64 in (False, True):
            jax.config.update("jax_enable_x64", float64)
            arrived = []
            for raw in pickle.loads(pathlib.Path(sys.argv[1]).read_bytes()):
                with warnings.catch_warnings(record=True) as seen:
                    warnings.simplefilter("always")
                    arrived.append(pickle.loads(raw))
                print(int(any("JAX_ENABLE_X64=1" in str(x.message) for x in seen)), end="")
            print()
        print(arrived[2](arrived[0].p, arrived[0].q).vm.tolist()[17])
    """
    when_off, when_on, vm = run_python(code, tmp_path / "sent").split()
    assert (when_off, when_on) == ("111110", "000000")
    assert float(vm) == pytest.approx(float(jd.solve(net).vm[17]), abs=1e-12)


def test_a_float64_solver_still_solves_where_float64_is_off(feeder):
    net = feeder("ieee13")
    sent, expected = pickle.dumps(jd.prepare(net)), np.asarray(jd.solve(net).vm)
    with jax.enable_x64(False):
        with pytest.warns(jd.JaxdistWarning, match="arrived in float32"):
            arrived = pickle.loads(sent)
        np.testing.assert_allclose(arrived().vm, expected, atol=1e-6)
