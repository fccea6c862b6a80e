"""The ladder method against dense algebra, and the solvers that work by it."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxdist as jd
from jaxdist.linalg.elimination import plan_elimination
from jaxdist.linalg.ladder import PortResponse, plan_ladders
from jaxdist.linalg.sparse_lu import SparseLU, as_blocks, as_complex, as_pairs
from tests.references import dense_power_flow, opendss, opendss_voltages, random_case


def looped_case(seed, size=150):
    case = random_case(seed, size, loops=4 + 5 * seed)
    return case | {key: case[key] * 8 / size for key in ("p", "q", "shunt", "charging")}


def without_ladder(net):
    topology = dataclasses.replace(net.grid.topology, ladder=None)
    return dataclasses.replace(net, grid=dataclasses.replace(net.grid, topology=topology))


def phasors(solution):
    return solution.vm * np.exp(1j * solution.va)


@pytest.mark.parametrize("schedule", ["sequential", "levels"])
@pytest.mark.parametrize(("size", "loops", "driven"), [(12, 0, 12), (40, 6, 9), (25, 10, 40)])
def test_the_response_is_the_inverse_between_the_ports(size, loops, driven, schedule):
    """The matrix is not symmetric. Ports repeat, lie between nodes, and leave some nodes out."""
    rng = np.random.default_rng(size)
    child = np.arange(1, size)
    ends = np.c_[[rng.integers(0, child), child], rng.integers(0, size, (2, loops))]
    matrix = np.diag(8 + 3j * rng.random(size))
    for start, end in (ends, ends[::-1]):
        matrix[start, end] -= rng.random(len(start)) + 1j * rng.random(len(start))
    grounded = [rng.integers(0, size, driven), np.full(driven, size)]
    ports = np.c_[grounded, ends[:, :3], ends[::-1, :1]]
    entries = np.nonzero(matrix)
    own = plan_elimination(size, *entries)
    ladders = plan_ladders(own, size, entries, ports)
    plan = ladders.plan or own
    slots = np.zeros(len(plan.row), complex)
    slots[np.asarray(plan.entry_slot)] = matrix[entries]
    incidence = (np.eye(size + 1)[ports[0]] - np.eye(size + 1)[ports[1]])[:, :size]

    @jax.jit
    def both(plan, ladder, current):
        response = PortResponse.of(ladder, SparseLU(plan, as_blocks(slots), size))
        return [as_complex(r(as_pairs(current))) for r in (response, response.transposed)]

    for ladder, reading in ((ladders.ports, incidence), (ladders.nodes, np.eye(size))):
        current = rng.normal(size=(len(reading), 5, 2)) @ [1, 1j]
        dense = reading @ np.linalg.solve(matrix, reading.T)
        with jd.schedule(schedule):
            found = both(plan, ladder, current)
        np.testing.assert_allclose(found, [dense @ current, dense.T.conj() @ current], atol=1e-13)


@pytest.mark.parametrize("seed", range(2))
def test_looped_feeders_agree_with_a_dense_solver(seed):
    case = looped_case(seed)
    net = jd.from_arrays(**case)
    assert net.grid.topology.ladder is not None
    for r in (case["r"], 1.5 * case["r"]):  # nothing prepared for the first may be used again
        solution = jd.solve(net.replace(r=r))
        voltage, at_from, _ = dense_power_flow(case | {"r": r})
        np.testing.assert_allclose(phasors(solution), voltage, atol=1e-9)
        np.testing.assert_allclose(solution.p_from, at_from.real, atol=1e-8)


def test_newton_takes_over_near_collapse_in_values_and_gradients():
    net = jd.from_arrays(**looped_case(0, size=90))
    scales = np.geomspace(1, 120, 200)[:, None]

    @jax.jit
    def run(net):
        def total(p):
            solution = jd.solve(net, p, scales * net.q)
            return solution.fill_failed().vm.sum(), solution

        return jax.grad(total, has_aux=True)(scales * net.p)

    (slopes, ours), (exact_slopes, newton) = run(net), run(without_ladder(net))
    solved = np.asarray(newton.converged)
    assert 50 < solved.sum() < 200
    np.testing.assert_array_equal(ours.converged, solved)
    # The fixed point solves the light loads. Alone, it would give up before the last of them.
    assert (ours.iterations > newton.iterations)[:50].any()
    np.testing.assert_allclose(ours.vm[solved], newton.vm[solved], atol=1e-9)
    np.testing.assert_allclose(slopes, exact_slopes, rtol=1e-6, atol=1e-7)


def test_networks_with_different_ladders_still_stack():
    case = looped_case(0, size=90)
    net = jd.from_arrays(**case)
    stacked = jd.stack([net, without_ladder(net)])
    np.testing.assert_allclose(
        jax.vmap(jd.solve)(stacked).vm[0], abs(dense_power_flow(case)[0]), atol=1e-9
    )


def test_a_looped_three_phase_feeder_with_wye_and_delta_loads(tmp_path):
    rng, buses = np.random.default_rng(0), 45
    ends = [(rng.integers(max(bus - 6, 0), bus), bus) for bus in range(1, buses)]
    script = ["new circuit.c basekv=12.47 bus1=b0"]
    for index, (start, end) in enumerate([*ends, (3, 30), (12, 41)]):
        script.append(f"new line.l{index} bus1=b{start} bus2=b{end} r1=.2 x1=.3 r0=.5 x0=.9")
    for bus in range(1, buses):
        for nodes in ("1", "2", "3", "1.2"):
            rating = "kv=12.47 conn=delta" if "." in nodes else "kv=7.2"
            script.append(
                f"new load.d{len(script)} bus1=b{bus}.{nodes} phases=1 {rating} "
                f"kw={rng.uniform(5, 40)} pf=.9 model={rng.choice([1, 2, 5])}"
            )
    path = tmp_path / "loaded.dss"
    path.write_text("\n".join([*script, "set voltagebases=[12.47]", "calcv"]))
    net, engine, factors = jd.load(path), opendss(path), np.array([[0.3], [1.0], [2.5]])
    assert len(net.ports) > 128 and net.grid.ladders is not None
    solution = jd.solve(net, factors * net.p, factors * net.q)
    expected = [opendss_voltages(engine, net, factor) for (factor,) in factors]
    np.testing.assert_allclose(phasors(solution), expected, atol=1e-7)

    def total(scales):
        return jd.solve(net.replace(r=scales[0] * net.r), scales[1] * net.p).vm.sum()

    both = jax.jit(jax.value_and_grad(total))
    central = [(both(1 + step)[0] - both(1 - step)[0]) / 2e-3 for step in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(both(np.ones(2))[1], central, rtol=1e-4)
