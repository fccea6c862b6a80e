"""A model refuses by name what it does not take."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdist as jd
from jaxdist.models.catalogue import shipped_models

pytestmark = pytest.mark.quick


class Flat(jd.Model):
    def __call__(self, p, q):
        return jnp.ones(len(p))


@pytest.mark.parametrize("kind", [*shipped_models().values(), Flat])
def test_every_prediction_of_every_model(feeder, kind):
    net = feeder("case33bw")
    model = kind(net)
    banded = jd.Calibrated(net, model, -jnp.ones(33), jnp.ones(33), 0.9)
    others = [getattr(model, x) for x in ("flows", "losses", "interval") if hasattr(model, x)]
    for predict in (model, model.vm, banded, banded.bounds, *others):
        with pytest.raises(jd.JaxdistError, match="does not take taps|Unknown transformer"):
            predict(net.p, net.q, taps={"reg1": 1.0})
        with pytest.raises(jd.JaxdistError, match="does not take source. It takes"):
            predict(net.p, net.q, source=1.0)
        with pytest.raises(jd.JaxdistError, match="missing a required argument: 'q'"):
            predict(net.p)
    unset = dict.fromkeys(["taps", "capacitors", "source_vm"])
    np.testing.assert_array_equal(model.vm(net.p, net.q, **unset), model.vm(net.p, net.q))


def test_the_advice_names_a_model_that_takes_the_setting(feeder):
    net = feeder("case33bw")
    with pytest.raises(jd.JaxdistError, match=r"LinDistFlow .*FittedTangent\(net, settings=True"):
        jd.LinDistFlow(net).vm(net.p, net.q, taps={})
    with pytest.raises(jd.JaxdistError, match=r"net.replace\(source_vm"):
        jd.LossyDistFlow(net)(net.p, net.q, source_vm=1.02)


def test_a_mistake_inside_a_model_stays_its_own(feeder):
    class Broken(jd.Model):
        def __call__(self, p, q, scale=1):
            return len(scale)

    net = feeder("case33bw")
    with pytest.raises(TypeError, match="has no len") as caught:
        Broken(net).vm(net.p, net.q, scale=2)
    assert not isinstance(caught.value, jd.JaxdistError)
