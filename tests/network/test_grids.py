import numpy as np
import pytest

import jaxdist as jd
from jaxdist.network.network import with_constant_power


@pytest.mark.parametrize(
    ("name", "reason", "held"),
    [
        ("case33bw", "", False),
        ("looped", "a loop", False),
        ("case14", "a voltage-controlled", True),
        ("ieee13", "", False),
    ],
)
def test_a_grid_says_why_it_is_not_radial(name, reason, held, feeder):
    net = feeder(name)
    assert net.why_not_radial.startswith(reason) and net.is_radial == (not reason)
    assert net.grid.holds_voltage == held


@pytest.mark.parametrize("name", ["ieee13", "features"])
def test_constant_power_does_not_depend_on_the_voltage(name, feeder):
    load = with_constant_power(feeder(name)).grid.data.load
    squared = (load.rated[:, None] * np.array([0.1, 0.7, 1.0, 1.3])) ** 2
    np.testing.assert_allclose(load.admittance(squared) * squared, 1)


def test_a_balanced_network_is_at_constant_power_already():
    net = jd.random_feeder(3)
    assert with_constant_power(net) is net
