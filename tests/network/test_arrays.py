import numpy as np
import pytest

import jaxdist as jd

pytestmark = pytest.mark.quick

CHAIN = {"from_bus": [1, 2], "to_bus": [2, 3], "r": 0.01, "x": 0.02, "p": [0, -0.1, -0.2]}


def test_two_buses_match_the_closed_form():
    r, x, p, q = 0.1, 0.2, 0.6, 0.3
    net = jd.from_arrays(["sub"], ["end"], r, x, [0, -p], [0, -q], buses=["sub", "end"])
    half = 0.5 - (r * p + x * q)
    v = half + np.sqrt(half**2 - (r**2 + x**2) * (p**2 + q**2))
    solution = jd.solve(net)
    assert solution.vm[1] == pytest.approx(np.sqrt(v), abs=1e-10)
    assert solution.losses == pytest.approx(r * (p**2 + q**2) / v, abs=1e-10)
    assert solution.current[0] == pytest.approx(np.sqrt((p**2 + q**2) / v), abs=1e-9)


def test_buses_sort_by_number():
    net = jd.from_arrays(np.array([2.0, 10.0]), [10, 9], 0.01, 0.01)
    assert net.nodes == ("2", "9", "10") == net.ports
    assert net.sources == ("2",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"closed": [True, False]}, "connects bus 3 to a source"),
        ({"p": [0, np.nan, 0]}, "p is not finite at bus 2"),
        ({"x": [0.1, np.inf]}, "x is not finite at branch 2"),
        ({"source": []}, "no source among bus 1, 2, 3"),
        ({"source": 7}, "bus 7, which does not exist"),
        ({"buses": [1, 2, 2]}, "bus name 2 appears more than once"),
        ({"to_bus": [2, 2], "buses": [1, 2, 3]}, "Branch 2 joins a bus to itself"),
        ({"r": [1, 2, 3]}, r"r has shape \(3,\)"),
        ({"source_vm": 0}, "not positive at bus 1"),
        ({"tap": [1, -1]}, "tap is not positive at branch 2"),
    ],
)
def test_bad_arrays_are_named(change, message):
    with pytest.raises(jd.JaxdistError, match=message):
        jd.from_arrays(**CHAIN | change)


def test_replace_checks_shapes_and_leaves_the_original():
    net = jd.from_arrays(**CHAIN)
    assert net.replace(r=0.5).r.tolist() == [0.5, 0.5]
    assert net.r.tolist() == [0.01, 0.01]
    with pytest.raises(jd.JaxdistError, match="vmap"):
        net.replace(r=np.ones((4, 2)))
