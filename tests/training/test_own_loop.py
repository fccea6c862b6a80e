"""Models in a plain equinox loop."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdist as jd
from jaxdist.models.catalogue import shipped_models
from tests.helpers import KEY
from tests.own_models import BLANKS


@pytest.fixture(scope="module")
def net():
    return jd.random_feeder(6)


@pytest.fixture(scope="module")
def data(net):
    return jd.scenarios.uniform(net, 40, key=KEY)


def train(model, chosen, optimizer, data, steps=30):
    parameters, rest = eqx.partition(model, chosen)

    @eqx.filter_jit
    def step(parameters, state):
        def loss(parameters):
            return ((eqx.combine(parameters, rest)(data.p, data.q) - data.vm**2) ** 2).mean()

        updates, state = optimizer.update(eqx.filter_grad(loss)(parameters), state, parameters)
        return eqx.apply_updates(parameters, updates), state

    state = optimizer.init(parameters)
    for _ in range(steps):
        parameters, state = step(parameters, state)
    return eqx.combine(parameters, rest)


def nudged(model):
    """What weight decay does to every floating-point array."""
    return jax.tree.map(lambda x: 0.999 * x if eqx.is_inexact_array(x) else x, model)


@pytest.mark.quick
def test_training_the_parameters_alone_survives_saving(net, data, tmp_path):
    plain = jd.OptimizedLinDistFlow(net)
    model = train(plain, jd.trainable(plain), optax.adamw(2e-5), data)
    assert jd.evaluate(model, data).mean < jd.evaluate(plain, data).mean / 2
    assert eqx.tree_equal((model.net, model.physical), (plain.net, plain.physical))
    jd.save(model, tmp_path / "model.npz")
    np.testing.assert_array_equal(
        jd.load_model(tmp_path / "model.npz")(data.p, data.q), model(data.p, data.q)
    )


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_model_trained_whole_is_refused_and_the_old_file_stays(wrapped, net, data, tmp_path):
    plain = BLANKS["Wrapping"](net) if wrapped else jd.OptimizedLinDistFlow(net)
    jd.save(plain, tmp_path / "model.npz")
    before = (tmp_path / "model.npz").read_bytes()
    with pytest.raises(jd.JaxdistError, match=r"jd\.trainable"):
        jd.save(train(plain, eqx.is_inexact_array, optax.adam(2e-5), data), tmp_path / "model.npz")
    assert (tmp_path / "model.npz").read_bytes() == before


@pytest.mark.parametrize("name", [*shipped_models(), "Renamed", "Curved"])
def test_a_file_gives_the_same_predictions_or_is_refused(name, net, data, tmp_path):
    blank = (
        BLANKS[name](net)
        if name in BLANKS
        else shipped_models()[name].built_near(net, net.p, net.q)
    )
    model = nudged(blank)
    try:
        jd.save(model, tmp_path / "model.npz")
    except jd.JaxdistError as error:
        assert "jd.trainable" in str(error) and name not in BLANKS
    else:
        again = jd.load_model(tmp_path / "model.npz", like=blank)
        np.testing.assert_allclose(again(data.p, data.q), model(data.p, data.q), rtol=0, atol=1e-7)


def test_networks_inside_a_users_model_come_from_the_file(net, tmp_path):
    class TwoFeeders(jd.Model):
        other: jd.Network

        def __call__(self, p, q):
            return jd.solve(self.net, p, q).vm * jd.solve(self.other, p, q).vm

    model = TwoFeeders(net.replace(r=1.2 * net.r), net.replace(x=0.5 * net.x))
    jd.save(model, tmp_path / "model.npz")
    again = jd.load_model(tmp_path / "model.npz", like=TwoFeeders(net, net))
    np.testing.assert_array_equal(again(net.p, net.q), model(net.p, net.q))


def test_only_parameters_are_trainable(net):
    class Table(jd.Fixed):
        values: jax.Array

    plain, margin = jd.OptimizedLinDistFlow(net), jnp.ones(6)
    tree = {
        "banded": jd.Calibrated(net, plain, -margin, margin, 0.9),
        "own": (Table(margin), margin, 3),
    }
    paths = [
        jax.tree_util.keystr(path)
        for path, on in jax.tree.leaves_with_path(jd.trainable(tree))
        if on
    ]
    names = ("d_r", "d_x", "gamma", "rho", "varrho")
    assert paths == [*(f"['banded'].model.{name}" for name in names), "['own'][1]"]


def test_gradients_pass_through_a_constructor(net):
    slope = jax.grad(lambda r: jd.LinDistFlow(net.replace(r=r))(net.p, net.q).sum())(net.r)
    # The model is linear in r.
    whole, lossless = (jd.LinDistFlow(net.replace(r=r))(net.p, net.q).sum() for r in (net.r, 0.0))
    assert slope @ net.r == pytest.approx(float(whole - lossless))
