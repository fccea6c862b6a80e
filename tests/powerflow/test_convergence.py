"""`converged` means the operable solution, and a failure says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdist as jd
from jaxdist.powerflow.solvers import distflow_newton
from tests import continuation
from tests.continuation import SHARES, Circuit

R, X = 0.05, 0.1
COUNT = 400  # one block of scenarios
GIVEN = [
    17.02046966884723 - 13.261156461430447j,
    9.244136550218531 + 1.0920278313849736j,
    -4.17440735 + 3.13329032j,
    1.17228170 - 2.28285029j,
]


def two_buses(kind, folder=None):
    """The same impedance, from a source of 1 p.u., for each of the solvers."""
    if kind == "radial":
        return jd.from_arrays(["s"], ["a"], r=R, x=X, p=[0, -0.1], buses=["s", "a"])
    if kind == "multiphase":
        (folder / "two.dss").write_text(
            f"new circuit.c basekv={3**0.5} bus1=a r1={R} x1={X} r0={R} x0={X}\n"
            + "".join(
                f"new load.d{phase} bus1=a.{phase} phases=1 kv=1 kw=100 vminpu=0 vlowpu=0 "
                "vmaxpu=1000\n"
                for phase in (2, 1)
            )
            + f"set voltagebases=[{3**0.5}]\ncalcv\n"
        )
        return jd.load(folder / "two.dss")
    if kind == "held":  # the generator hangs on the source, and so changes nothing
        return jd.from_arrays([0, 0], [1, 2], R, X, held_vm={2: 1.0})
    shares = np.array([2, 1, 1])
    return jd.from_arrays([0, 0, 2], [1, 2, 1], shares * R, shares * X)


def at_second_port(net, power):
    table = np.zeros((len(power), len(net.ports)), complex)
    table[:, 1] = power
    return table.real, table.imag


def upper_root(power):
    """The closed form, and how far its discriminant is from zero."""
    half = 0.5 + R * power.real + X * power.imag
    discriminant = half**2 - (R**2 + X**2) * abs(power) ** 2
    with np.errstate(invalid="ignore"):
        return np.sqrt(half + np.sqrt(discriminant)), abs(discriminant) / half**2


def shuffled(solution):
    solved = np.flatnonzero(solution.converged)
    rows = np.random.default_rng(0).choice(solved, solution.converged.size)
    return jax.tree.map(lambda values: np.asarray(values)[rows], solution)


@pytest.mark.parametrize(
    ("kind", "x64"),
    [("radial", True), ("radial", False), ("looped", True), ("held", True), ("multiphase", False)],
)
def test_two_buses_have_the_closed_form_in_all_quadrants(kind, x64, tmp_path):
    rng = np.random.default_rng(0)
    drawn = 10 ** rng.uniform(-0.3, 1.5, COUNT) * np.exp(1j * rng.uniform(-np.pi, np.pi, COUNT))
    power = np.r_[GIVEN, drawn[len(GIVEN) :]]
    right, margin = upper_root(power)
    # A fixed point takes too many steps right at the nose.
    clear = margin > (1e-2 if kind == "multiphase" else 1e-4)
    assert 0.3 < np.isnan(right).mean() < 0.7 and clear.mean() > 0.97
    with jax.enable_x64(x64):
        net = two_buses(kind, tmp_path)
        solver, given = jd.prepare(net), at_second_port(net, power)
        cold = solver(*given)
        start = jax.tree.map(lambda x, y: np.r_[x[:2], x[3:4], y[3:]], cold, shuffled(cold))
        warm = solver(*given, start=start)
    for solution in (cold, warm):
        vm = np.asarray(solution.port_vm)[:, 1]
        assert np.isnan(vm[np.isnan(right)]).all()
        np.testing.assert_allclose(vm[clear], right[clear], 1e-8 if x64 else 1e-4, equal_nan=True)
        np.testing.assert_allclose(vm[1:3], [1.1515, 0.8734], atol=1e-4)
        collapsed = np.asarray(solution.reason == jd.Reason.collapse)
        np.testing.assert_array_equal(collapsed[margin > 0.1], np.isnan(right[margin > 0.1]))


@pytest.mark.parametrize(
    ("kind", "seed", "x64"),
    [
        ("radial", 0, True),
        ("radial", 1, True),
        ("radial", 2, False),
        ("looped", 0, True),
        ("held", 0, True),
        ("multiphase", 2, True),
    ],
)
def test_random_feeders_agree_with_continuation_around_the_nose(kind, seed, x64, tmp_path):
    with jax.enable_x64(x64):
        if kind == "multiphase":
            circuit, free = continuation.three_phase(seed, tmp_path / "three.dss"), slice(None)
            net = jd.load(tmp_path / "three.dss")
        else:
            case = continuation.harsh_case(seed, kind)
            (circuit, free), net = Circuit.of(case), jd.from_arrays(**case)
        power, right = continuation.trials(circuit, seed, 12)
        table = np.zeros((len(power), len(net.ports)), complex)
        table[:, free] = power
        solver = jd.prepare(net)
        cold = solver(table.real, table.imag)
        warm = solver(table.real, table.imag, start=shuffled(cold))
    share = np.resize(SHARES, len(power))
    for solution in (cold, warm):
        solved = np.asarray(solution.converged)
        np.testing.assert_array_equal(solved, cold.converged)
        assert not solved[share > 1].any()
        assert solved[share <= (0.7 if kind == "multiphase" else 1)].all()
        vm, va = (np.asarray(x, float)[solved][:, free] for x in (solution.vm, solution.va))
        np.testing.assert_allclose(vm * np.exp(1j * va), right[solved], 1e-7 if x64 else 2e-3)
        # The documented tolerance: the mismatch, as the voltage that its current would cause.
        mismatch = circuit.mismatch(vm * np.exp(1j * va), power[solved])
        mismatch[:, list(circuit.held)] = mismatch[:, list(circuit.held)].real
        as_voltage = np.linalg.solve(circuit.matrix, (mismatch / right[solved]).conj().T).T
        assert abs(as_voltage / vm).max() < (1e-8 if x64 else 1e-3)


def test_float32_ends_at_the_nose_of_case33bw():
    factors = np.r_[3.6, 3.621, 3.623, 3.673, np.linspace(3.63, 60, COUNT)][:, None]
    with jax.enable_x64(False):
        net = jd.load("case33bw")
        solution = jd.solve(net, factors * np.asarray(net.p), factors * np.asarray(net.q))
    assert solution.reason.counts() == {jd.Reason.converged: 2, jd.Reason.collapse: COUNT + 2}
    assert np.isfinite(solution.vm[:2]).all()


def test_steps_that_only_look_converged_are_caught_by_the_balance(monkeypatch):
    monkeypatch.setattr(distflow_newton, "_error_left", lambda size, _: 0 * size)
    net, power = two_buses("radial"), np.array([-1 - 0.5j, 3 + 1j])
    solution = jd.solve(net, *at_second_port(net, power), max_iterations=39)  # compiled afresh
    np.testing.assert_allclose(solution.vm[:, 1], upper_root(power)[0], 1e-9)


def test_a_grid_with_no_solution_at_no_load_is_solved():
    """The shunt takes 3 p.u., and the line from the source can carry about 1."""
    net = jd.from_arrays(
        [0, 1], [1, 2], 0.0, [1.0, 0.3], p=[0, 3.5, 0], shunt=[0, 0, 3], held_vm={1: 1.0, 2: 1.0}
    )
    solution = jd.solve(net, np.array([[0, 3.5, 0], [0, 0, 0]]))
    assert solution.converged.tolist() == [True, False]
    np.testing.assert_allclose(-np.diff(solution.va[0]), np.arcsin([-0.5, 0.9]), 1e-9)


def test_a_start_does_not_choose_the_side_of_a_jump_in_a_load(tmp_path):
    """A CVR load draws less just above `vmaxpu` than just below, so both sides can hold."""
    (tmp_path / "jump.dss").write_text(
        f"new circuit.c basekv={3**0.5} pu=1.1 bus1=a r1={R} x1={X} r0={R} x0={X}\n"
        "new load.d bus1=a.1 phases=1 kv=1 kw=500 kvar=200 model=4 cvrwatts=1 cvrvars=2\n"
        f"set voltagebases=[{3**0.5}]\ncalcv\n"
    )
    net = jd.load(tmp_path / "jump.dss")
    solver, factors = jd.prepare(net), np.linspace(0.9, 1.3, 100)[:, None]
    given = factors * np.asarray(net.p), factors * np.asarray(net.q)
    cold = solver(*given)
    assert cold.vm[0, 0] > 1.05 > cold.vm[-1, 0]
    for row in (0, -1):
        start = jax.tree.map(lambda x, row=row: np.asarray(x)[[row] * 100], cold)
        np.testing.assert_allclose(solver(*given, start=start).vm, cold.vm, atol=1e-9)


def test_each_failure_has_its_reason(feeder):
    net = feeder("case33bw")
    p = np.array([[1], [np.nan], [10], [np.inf], [1]]) * (np.asarray(net.p) - 1e-9)
    with pytest.warns(jd.JaxdistWarning, match="NaN"):
        reason = jd.solve(net, p, source_vm=np.array([1, 1, 1, 1, np.nan])).reason
    names = "converged invalid_injection collapse invalid_injection invalid_setting"
    assert [one.item().name for one in reason] == names.split()
    assert str(reason[2]) == f"{jd.Reason.collapse}" and "voltage collapse" in str(reason[2])
    assert f"2 of 5: {jd.Reason.invalid_injection}" in str(reason)
    assert (reason != jd.Reason.converged).tolist() == [False] + [True] * 4
    assert jd.solve(net, max_iterations=1).reason == jd.Reason.max_iterations
    with pytest.raises(jd.JaxdistError, match="member of jd.Reason"):
        _ = reason == "collapse"


@pytest.mark.parametrize("controls", [False, True])
def test_a_setting_that_is_refused_outside_jit_fails_its_scenario_inside(controls, feeder):
    net = feeder("ieee13")
    tap, capacitor = list(net.taps)[-1], next(iter(net.capacitors))
    table = np.ones((7, 3))
    table[[1, 2, 3, 4, 5, 6], [0, 0, 1, 1, 2, 2]] = -1, 8, -5, 2, -1, 12.47

    def solved(table):
        named = {tap: table[:, 0]}, {capacitor: table[:, 1]}
        return jd.solve(net, None, None, *named, controls, source_vm=table[:, 2])

    for row in table[1:]:
        with pytest.raises(jd.JaxdistError, match="per unit|from 0"):
            solved(row[None])
    solution = jax.jit(solved)(table)
    assert (solution.reason == jd.Reason.invalid_setting).tolist() == [False] + [True] * 6
    assert solution.converged.tolist() == [True] + [False] * 6
    assert np.isnan(solution.vm[1:]).all()


def test_a_network_that_is_refused_outside_jit_fails_inside():
    net = two_buses("radial")

    def solved(source_vm, rating, bend, most):
        curve = jd.VoltVar(jnp.array([0.9, bend, 1.1]), jnp.array([most, 0, -0.4]))
        own = net.replace(source_vm=source_vm).with_inverters("a", rating, volt_var=curve)
        return jd.solve(own, controls=True).reason

    right, jitted = [1.0, 100.0, 1.0, 0.4], jax.jit(solved)
    assert jitted(*right) == jd.Reason.converged
    for place, wrong in enumerate([-1.0, -100.0, 0.8, 44.0]):
        given = [*right[:place], wrong, *right[place + 1 :]]
        with pytest.raises(jd.JaxdistError, match="per unit|positive|shares"):
            solved(*given)
        assert jitted(*given) == (jd.Reason.invalid_setting if place else jd.Reason.invalid_network)


def test_a_time_series_says_why_a_step_failed(feeder):
    net = feeder("case33bw")
    series = jd.solve_profiles(net, jd.read_profiles(pd.DataFrame({"all": [1, 5, 2]}), net))
    assert (series.reason == jd.Reason.collapse).tolist() == [False, True, False]
    assert series.reason[0].item() is jd.Reason.converged
