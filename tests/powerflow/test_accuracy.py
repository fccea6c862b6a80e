import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdist as jd
from tests.helpers import DATA
from tests.references import dense_power_flow, random_case

MATPOWER = dict(list(pd.read_csv(DATA / "matpower_voltages.csv", comment="#").groupby("case")))


@pytest.mark.parametrize("case", MATPOWER)
def test_matpower_cases(case, feeder):
    net = feeder({"case906": "case906.mat", "case33bw_meshed": "case33bw"}.get(case, case))
    if case == "case33bw_meshed":
        net = net.switch(close=net.open_lines)
    solution, expected = jd.solve(net), MATPOWER[case]
    rows = [net.nodes.index(str(bus)) for bus in expected.bus]
    np.testing.assert_allclose(np.asarray(solution.vm)[rows], expected.vm_pu, rtol=0, atol=1e-8)
    np.testing.assert_allclose(np.degrees(solution.va)[rows], expected.va_deg, rtol=0, atol=1e-6)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10**6))
@pytest.mark.quick
def test_random_radial_feeders_match_a_dense_solver(seed):
    check_against_dense(random_case(seed), radial=True)


@pytest.mark.parametrize("seed", [5, 6, 7])
def test_random_meshed_feeders_match_a_dense_solver(seed):
    check_against_dense(random_case(seed, loops=2), radial=False)


def check_against_dense(case, radial):
    net = jd.from_arrays(**case)
    solution, (voltage, at_from, at_to) = jd.solve(net), dense_power_flow(case)
    assert net.is_radial == radial
    close = {"rtol": 0, "atol": 1e-8}
    np.testing.assert_allclose(solution.vm * np.exp(1j * solution.va), voltage, **close)
    np.testing.assert_allclose(solution.p_from + 1j * solution.q_from, at_from, **close)
    np.testing.assert_allclose(solution.p_to + 1j * solution.q_to, at_to, **close)
    np.testing.assert_allclose(solution.current, abs(at_from / voltage[case["from_bus"]]), **close)
    np.testing.assert_allclose(solution.losses, (at_from + at_to).real.sum(), **close)


def test_reversed_plain_lines_report_flows_at_their_own_ends():
    case = random_case(3) | {"shunt": np.zeros(14), "charging": 0, "tap": 1, "shift": 0}
    case |= {key: case[key][:12] for key in ("from_bus", "to_bus", "r", "x", "closed")}
    check_against_dense(case, radial=True)


@pytest.mark.parametrize(
    ("start", "end", "r"),
    [
        ([0, 1, 2], [1, 2, 3], [0.02, 0, 0.03]),
        ([0, 1, 1, 2], [1, 2, 2, 3], [0.02, 0, 0.5, 0.03]),
        ([0, 1, 2, 0], [1, 2, 3, 2], [0.04, 0, 0.03, 0.04]),
    ],
    ids=["in series", "in parallel", "in a loop"],
)
def test_zero_impedance_merges_two_buses(start, end, r):
    solution = jd.solve(jd.from_arrays(start, end, r, r, [0, -0.1, -0.2, -0.3]))
    merged = jd.solve(jd.from_arrays([0, 1], [1, 2], [0.02, 0.03], [0.02, 0.03], [0, -0.3, -0.3]))
    np.testing.assert_allclose(solution.vm, np.asarray(merged.vm)[[0, 1, 1, 2]], atol=1e-8)
    assert solution.losses == pytest.approx(float(merged.losses), abs=1e-7)


def test_converges_up_to_the_nose_and_not_past_it():
    r, x = 0.1, 0.2
    nose = 1 / (2 * (r + np.hypot(r, x)))
    loads = nose * np.array([0.9, 0.999, 0.99999, 1.001, 1.5, 50])
    solution = jd.solve(jd.from_arrays([0], [1], r, x), np.c_[0 * loads, -loads])
    assert solution.converged.tolist() == [True] * 3 + [False] * 3
    half = 0.5 - r * loads[:3]
    upper = np.sqrt(half + np.sqrt(half**2 - (r**2 + x**2) * loads[:3] ** 2))
    np.testing.assert_allclose(solution.vm[:3, 1], upper, atol=1e-8)


def test_radial_and_meshed_solvers_agree_on_where_a_solution_exists(feeder):
    net = feeder("case33bw")
    weak_tie = net.replace(r=net.r.at[32].set(1e9)).switch(close=33)
    factors = np.linspace(-25, 4, 59)[:, None]
    radial, meshed = (jd.solve(n, factors * net.p, factors * net.q) for n in (net, weak_tie))
    assert radial.converged[abs(factors[:, 0]) <= 3].all() and not radial.converged[-1]
    np.testing.assert_allclose(radial.vm, meshed.vm, atol=1e-6, equal_nan=True)
