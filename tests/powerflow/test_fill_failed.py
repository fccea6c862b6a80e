import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdist as jd
from jaxdist.powerflow.solution import Results

FACTORS = np.array([[1.0], [300.0], [0.5], [np.nan]])  # the odd scenarios fail


@pytest.fixture(scope="module")
def mixed():
    """A batch of shape (2, 2), whose second column fails."""
    net = jd.random_feeder(6)
    solution = jax.jit(jd.solve)(net, (FACTORS * net.p).reshape(2, 2, -1))
    assert solution.converged.tolist() == [[True, False], [True, False]]
    return solution


@pytest.mark.parametrize("name", ["case33bw", "case14", "ieee13"])
def test_gradients_equal_those_without_the_failed_scenarios(name, feeder):
    net = feeder(name)
    if net.is_multiphase:  # its loads turn into impedances and never collapse
        net = net.add_port("sink", "675.1", p=-0.2)

    def loss(k, p, r):
        s = jd.solve(net.replace(r=r), p).fill_failed()
        flows = s.p_from * s.q_from + s.p_to * s.q_to + s.current**2
        cost = k * (s.losses + ((s.vm - 1) ** 2 + s.va**2).sum(-1) + flows.sum(-1))
        return cost.sum() / s.converged.sum(), s.converged

    gradient, p = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True)), FACTORS * net.p
    (by_k, by_p, by_r), converged = gradient(2.0, p, net.r)
    expected, _ = gradient(2.0, p[::2], net.r)
    assert converged.tolist() == [True, False, True, False]
    np.testing.assert_array_equal(by_p[1::2], 0)
    for found, wanted in zip((by_k, by_p[::2], by_r), expected, strict=True):
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-7)


def test_only_the_results_of_failed_scenarios_change(mixed):
    filled = mixed.fill_failed()
    assert filled.converged.tolist() == [[True, False], [True, False]]
    np.testing.assert_array_equal(filled.iterations, mixed.iterations)
    for name in Results._fields:
        np.testing.assert_array_equal(getattr(filled, name)[:, 0], getattr(mixed, name)[:, 0])
        np.testing.assert_array_equal(getattr(filled, name)[:, 1], float(name == "vm"))


def test_any_batch_shape_and_vmap_agree(mixed):
    whole = mixed.fill_failed()
    for mapped in (jax.vmap(jd.Solution.fill_failed), jax.vmap(jax.vmap(jd.Solution.fill_failed))):
        jax.tree.map(np.testing.assert_array_equal, jax.jit(mapped)(mixed), whole)


def test_other_values_can_be_given(mixed):
    values = {name: float(index + 2) for index, name in enumerate(Results._fields)}
    filled = mixed.fill_failed(**values)
    assert all((getattr(filled, name)[:, 1] == value).all() for name, value in values.items())
    profile = jnp.linspace(1, 0.5, 6)
    np.testing.assert_array_equal(mixed.fill_failed(vm=profile).vm[1, 1], profile)
    assert jax.grad(lambda penalty: mixed.fill_failed(losses=penalty).losses.sum())(1.0) == 2
    with pytest.raises(jd.JaxdistError, match=r"fill losses.*\(2, 2\)"):
        mixed.fill_failed(losses=profile)
