"""A user's class can do all that a shipped model does."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdist as jd
from jaxdist.models.catalogue import shipped_models
from tests.helpers import KEY
from tests.own_models import Curved, Renamed


@pytest.fixture(scope="module")
def net():
    return jd.random_feeder(6)


@pytest.fixture(scope="module")
def data(net):
    return jd.scenarios.uniform(net, 40, key=KEY)


class ExpOfTotal(jd.Model):
    """v = exp(slope * total injection): not affine, but with linear limits."""

    slope: jax.Array
    reactive_share: float = eqx.field(static=True)

    def __init__(self, net, reactive_share=1.0):
        self.net, self.slope, self.reactive_share = net, jnp.zeros(len(net.nodes)), reactive_share

    def total(self, p, q):
        return jnp.sum(p + self.reactive_share * q, axis=-1, keepdims=True)

    def __call__(self, p, q):
        return jnp.exp(self.slope * self.total(p, q))

    def fit_directly(self, task):
        data = task.scenarios
        slope = jnp.linalg.lstsq(self.total(data.p, data.q), 2 * jnp.log(data.vm))[0][0]
        return jd.FitResult(eqx.tree_at(lambda m: m.slope, self, slope), jnp.zeros(2), True)

    def saved_state(self):
        return jd.SavedState({"reactive_share": self.reactive_share}, {"slope": self.slope})

    def linear_form(self):
        by_input = np.repeat([1, self.reactive_share], len(self.net.ports))
        rows = jd.LinearRows(np.outer(self.slope, by_input), np.zeros(len(self.slope)))
        return jd.LinearForm(rows, index_at=lambda v: np.log(np.maximum(v, 1e-9)))


@pytest.mark.quick
def test_a_model_says_how_it_is_fitted_saved_and_optimized(net, data, tmp_path):
    model = jd.fit(ExpOfTotal(net, 0.5), data).model
    total = np.asarray(data.p + 0.5 * data.q).sum(axis=1)
    np.testing.assert_allclose(
        model.slope, total @ np.log(data.vm**2) / (total @ total), atol=1e-12
    )
    worst = jd.fit(ExpOfTotal(net, 0.5), data, loss="worst").model
    assert jd.evaluate(worst, data).max < jd.evaluate(model, data).max

    jd.save(model, tmp_path / "model.npz")
    again = jd.load_model(tmp_path / "model.npz", like=ExpOfTotal)
    np.testing.assert_array_equal(again(data.p, data.q), model(data.p, data.q))

    scale = cp.Variable()
    form = jd.to_cvxpy(model, scale * np.asarray(net.p), net.q, vmin=0.94)
    cp.Problem(cp.Maximize(scale), form.constraints).solve(cp.CLARABEL)
    assert form.v is None
    assert model.vm(scale.value * net.p, net.q).min() == pytest.approx(0.94, abs=1e-7)
    ranked = jd.compare(net, {"mine": ExpOfTotal}, train=data, test=data, built_in=False)
    assert np.abs(ranked.models["mine"].slope).max() > 0


def test_a_subclass_of_a_shipped_model_inherits_all_of_it(net, data, tmp_path):
    mine, shipped = (
        jd.fit(k(net), data, "lstsq").model for k in (Renamed, jd.OptimizedLinDistFlow)
    )
    assert type(mine) is Renamed
    np.testing.assert_array_equal(mine.d_r, shipped.d_r)
    jd.save(mine, tmp_path / "mine.npz")
    again = jd.load_model(tmp_path / "mine.npz", like=Renamed)
    np.testing.assert_array_equal(again.lowest(data.p, data.q), mine.lowest(data.p, data.q))
    assert len(jd.to_cvxpy(mine).constraints) == len(jd.to_cvxpy(shipped).constraints) > 0


def test_a_subclass_with_another_prediction_does_not_get_its_parents_equations(net, data):
    class Doubled(jd.LinDistFlow):
        def __call__(self, p, q):
            return super().__call__(2 * p, 2 * q)

    form = jd.to_cvxpy(Doubled(net), net.p, net.q)
    np.testing.assert_allclose(form.v.value, Doubled(net)(net.p, net.q), atol=1e-12)
    with pytest.raises(jd.UnsupportedError, match="Curved has none"):
        jd.fit(Curved(net), data, "lstsq")
    assert (abs(jd.fit(Curved(net), data).model.curvature[1:]) > 0).all()


def test_a_model_can_offer_its_own_variables_and_penalty(net, data):
    class Pull(jd.FitSpace):
        def penalty(self, model, variables):
            return 1e6 * ((model.slope - 0.01) ** 2).sum()

    class Pulled(ExpOfTotal):
        def fits_directly(self, method):
            return False

        def fit_space(self, task):
            return Pull()

    np.testing.assert_allclose(jd.fit(Pulled(net), data).model.slope, 0.01, atol=1e-4)


@pytest.mark.quick
def test_the_shipped_models_are_the_public_ones():
    public = {name: getattr(jd, name) for name in jd.__all__}
    models = {n for n, k in public.items() if isinstance(k, type) and issubclass(k, jd.Model)}
    assert set(shipped_models()) == models - {"Model", "AffineModel", "Calibrated"}
