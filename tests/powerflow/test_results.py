"""What a solution gives beside voltages and flows, and outages."""

import jax
import numpy as np
import pandapower as pp
import pytest

import jaxdist as jd
from tests import pandapower_cases
from tests.helpers import DATA
from tests.references import opendss, opendss_voltages


def test_line_to_line_voltages_and_unbalance_are_the_engines(feeder):
    net, circuit = feeder("controls"), (engine := opendss(DATA / "controls.dss")).ActiveCircuit
    solution = jd.solve(net)
    between, unbalance = (solution.to_pandas(name).loc[0] for name in ("line_to_line", "unbalance"))
    for bus in circuit.Buses:
        pairs = [f"{bus.Name}.{pair}" for pair in ("1-2", "2-3", "3-1")]
        np.testing.assert_allclose(between[pairs], abs(bus.puVLL.view(complex)), atol=1e-7)
        assert unbalance[bus.Name] == pytest.approx(
            bus.SeqVoltages[2] / bus.SeqVoltages[1], abs=1e-7
        )
    assert unbalance.max() > 1e-3 and engine.NumCircuits == 1


def test_squared_currents_have_their_curvature_at_zero_flow():
    net = jd.from_arrays([0], [1], 0.01, 0.02, [0.0, 0.0], rating=2.0)

    def results(p):
        solution = jd.solve(net, p * np.array([0, 1]))
        return solution.current_squared[0] + solution.line_to_line[0] + solution.unbalance.sum()

    assert jax.jit(jax.jacfwd(jax.jacfwd(results)))(0.0) == pytest.approx(2)


@pytest.mark.parametrize("looped", [False, True])
def test_an_outage_is_pandapowers(looped):
    grid = pandapower_cases.tapped_grid(looped)
    pp.create_shunt(grid, 2, -1.0)
    pp.create_gen(grid, 3, 0.1, vm_pu=1.0) if looped else pp.create_sgen(grid, 3, 0.1)
    net = jd.load(grid)
    lines = [f"line {index}" for index in grid.line.index]
    with pytest.raises(jd.JaxdistError, match="deenergize=True"):
        net.switch(open=lines)
    out = net.switch(open=lines, deenergize=True)
    grid.line.in_service = False
    pp.runpp(grid, numba=False)
    solution = jd.solve(out)
    np.testing.assert_allclose(solution.vm[:6], grid.res_bus.vm_pu.fillna(0), atol=1e-7)
    assert solution.losses * net.base_mva == pytest.approx(-grid.res_bus.p_mw.sum(), rel=1e-6)
    assert out.dead_nodes == ("2", "3") and out.lost_load_kw == pytest.approx(5500)
    assert {"load 1", "load 2"} < {device.name for device in out.lost_devices}
    assert jax.tree.structure(out.switch(close=lines)) == jax.tree.structure(net)
    with pytest.raises(jd.UnsupportedError, match="de-energized"):
        jd.FittedTangent(out)


def test_an_outage_is_the_engines_and_is_saved(feeder, tmp_path):
    net = feeder("controls").switch(open="c", deenergize=True)
    commands = ["open line.c 1", "open line.c 2", "disable pvsystem.farm"]
    expected = opendss_voltages(opendss(DATA / "controls.dss"), net, commands=commands)
    np.testing.assert_allclose(jd.solve(net).vm, abs(expected), atol=1e-7)
    assert net.lost_load_kw == pytest.approx(900) and net.dead_nodes == ("d.1", "d.2", "d.3")
    jd.save(feeder("case33bw").switch(open=6, deenergize=True), tmp_path / "out.npz")
    assert jd.load(tmp_path / "out.npz").lost_load_kw == pytest.approx(1075)
