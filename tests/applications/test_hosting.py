"""Several sites together: losses are no capacity, and the limits hold at every step."""

import numpy as np
import pandas as pd
import pytest

import jaxdist as jd

BAND = {"vmin": 0.94, "vmax": 1.1}


@pytest.mark.parametrize("rating_kva", [60, 600])
def test_reactive_power_is_not_burnt_for_capacity(feeder, rating_kva):
    found = jd.hosting_capacity(feeder("street"), refine=True, rating_kva=rating_kva, **BAND)
    at_unity = jd.solve(found.net, found.injections[0], found.net.q)
    assert found.exact.losses < 1.25 * at_unity.losses
    # The transformer takes 100 kVA, and the houses 18 kW.
    assert found.total_kw - found.added_losses_kw == pytest.approx(119, abs=2)
    assert "the rating of transformer.tx" in found.binding


def test_a_site_that_no_limit_holds_back_gives_all(feeder):
    found = jd.hosting_capacity(feeder("street"), refine=True, rating_kva=10, **BAND)
    assert found.total_kw == pytest.approx(4 * 9.8, rel=1e-3) and not found.binding


def test_a_lighter_load_is_the_same_as_a_network_with_that_load(feeder):
    net = feeder("street")
    light = net.replace(p=0.2 * net.p, q=0.2 * net.q)
    one, other = jd.hosting_capacity(net, load=0.2, **BAND), jd.hosting_capacity(light, **BAND)
    assert one.total_kw == pytest.approx(other.total_kw)
    np.testing.assert_allclose(one.exact.vm, other.exact.vm, atol=1e-6)
    assert one.total_kw < jd.hosting_capacity(net, **BAND).total_kw - 10


def test_the_limits_hold_at_a_step_that_is_not_the_lightest(feeder):
    net = feeder("street")
    # At noon the far end exports on one phase, while the near end draws more than that.
    columns = {"load.house10 kW": [0, -8, 1], "load.house2 kW": [0, 12, 1], "all": [0.2, 0.2, 1]}
    profiles = jd.read_profiles(pd.DataFrame({"time": ["night", "noon", "eve"], **columns}), net)

    def highest(found):
        p, q = (np.pad(x, [(0, 0), (0, 12)]) for x in profiles.injections())
        added = np.array(found.injections) - np.array([found.net.p, found.net.q])
        return jd.solve(found.net, p + added[0], q + added[1]).vm.max(axis=1)

    found = jd.hosting_capacity(net, load=profiles, refine=True, **BAND)
    assert found.time == "night" and highest(found)[1] == pytest.approx(1.1, abs=1e-4)
    assert highest(found).max() < 1.1 + 1e-6
    linear = jd.hosting_capacity(net, load=profiles, **BAND)
    assert linear.time == "noon"
    assert linear.voltage_violation == pytest.approx(highest(linear)[1] - 1.1)
