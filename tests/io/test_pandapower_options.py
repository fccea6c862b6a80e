"""`user_pf_options`, ZIP loads and reactive limits, against `runpp`."""

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest

import jaxdist as jd
from tests import pandapower_cases as cases
from tests.pandapower_cases import assert_matches_runpp


@pytest.mark.parametrize(
    "options",
    [
        {"trafo_model": "pi"},
        {"calculate_voltage_angles": False},
        {"consider_line_temperature": True},
        {"switch_rx_ratio": 0.5},
        {"neglect_open_switch_branches": True},
        {"voltage_depend_loads": False},
        {"enforce_p_lims": True},
        {"enforce_q_lims": True},
    ],
    ids=str,
)
def test_options_change_the_result_as_in_runpp(options):
    grid = cases.spare_transformer()
    grid.line["temperature_degree_celsius"], grid.line["alpha"] = 70.0, 0.004
    far = pp.create_bus(grid, 0.4)
    pp.create_switch(grid, 3, far, "b", z_ohm=0.02)
    pp.create_load(grid, far, 0.03, const_i_p_percent=50)
    pp.create_sgen(grid, 2, 0.02, 0.01, scaling=0.5, max_p_mw=0.01, max_q_mvar=0.002)
    before = jd.solve(jd.load(grid))
    assert before.converged
    pp.set_user_pf_options(grid, **options)
    after = assert_matches_runpp(grid)
    assert not np.allclose([before.losses, before.va[3]], [after.losses, after.va[3]], 1e-7, 0)


@pytest.mark.parametrize("side", ["hv", "lv", "star"])
def test_the_place_of_three_winding_losses(side):
    grid = cases.three_windings()
    grid.trafo3w = grid.trafo3w.drop(columns="loss_side", errors="ignore")
    pp.set_user_pf_options(grid, trafo3w_losses=side)
    assert_matches_runpp(grid)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("distributed_slack", True),
        ("tdpf", True),
        ("ac", False),
        ("enforce_q_lims", 2),
        ("run_control", True),
        ("algorithm", "gs"),
        ("q_lim_default", 1),
    ],
)
def test_other_options_are_refused_by_name(name, value):
    grid = cases.zip_load()
    pp.create_gen(grid, 2, 0.01, slack_weight=1)
    pp.control.ContinuousTapControl(grid, 0, 1.0)
    pp.set_user_pf_options(grid, **{name: value})
    with pytest.raises(jd.UnsupportedError, match=f"user_pf_options has {name}={value}"):
        jd.load(grid)


def test_options_with_no_effect():
    grid = cases.two_loads()
    pp.set_user_pf_options(grid, init="dc", run_control=True, distributed_slack=True, mine=1)
    net = jd.load(grid)
    assert net.notes == ("The option mine has no effect, as in runpp.",)
    assert_matches_runpp(grid, net)


def test_zip_loads():
    grid = cases.zip_load()
    assert_matches_runpp(grid)
    pp.create_load(grid, 3, 0.01, 0.02, const_i_p_percent=70, const_z_q_percent=100)
    pp.create_load(grid, 3, 0.01, const_z_p_percent=100, in_service=False)
    pp.create_sgen(grid, 3, 0.02, 0.004)
    assert_matches_runpp(grid)
    for index, share in ((16, 90), (9, 10)):
        pp.create_switch(grid, 3, pp.create_bus(grid, 0.4, index=index), "b")
        pp.create_load(grid, index, 0.02, 0.01, const_z_p_percent=share, const_i_q_percent=share)
    assert_matches_runpp(grid)
    grid.load.loc[0, "const_i_p_percent"] = 61
    with pytest.raises(jd.JaxdistError, match=r"load 0 .* more than 100"):
        jd.load(grid)


def test_zip_loads_beside_generators_that_hold_the_voltage():
    grid = networks.case14()
    grid.load[["const_z_p_percent", "const_i_p_percent", "const_z_q_percent"]] = 40.0
    assert_matches_runpp(grid)
    with pytest.raises(jd.UnsupportedError, match="bus 1, 2, 5 has a voltage-dependent load"):
        jd.load(grid, reactive_limits=True)


def test_reactive_limits_follow_the_net_or_the_caller():
    grid = cases.reactive_limits()
    assert assert_matches_runpp(grid).vm[3] < 1
    assert jd.solve(jd.load(grid, reactive_limits=False)).vm[3] == pytest.approx(1.02)
    grid.user_pf_options = {}
    assert_matches_runpp(grid, jd.load(grid, reactive_limits=True), enforce_q_lims=True)


def test_generators_at_one_bus_or_at_fused_buses_share_their_limits():
    grid = cases.reactive_limits()
    pp.create_load(grid, 3, 0.005, 0.004)
    pp.create_gen(grid, 3, 0.002, vm_pu=1.02, min_q_mvar=0, max_q_mvar=0.02)
    far = pp.create_bus(grid, 0.4)
    pp.create_switch(grid, 3, far, "b")
    pp.create_gen(grid, far, 0.002, vm_pu=1.02, min_q_mvar=-0.01, max_q_mvar=0.01)
    assert assert_matches_runpp(grid).vm[3] < 1.02
    grid.gen.loc[2, "max_q_mvar"] = np.nan
    assert assert_matches_runpp(grid).vm[3] == pytest.approx(1.02)
    grid.gen.loc[2, "vm_pu"] = 1.0
    with pytest.raises(jd.JaxdistError, match=r"bus 3, 4, .* different voltages"):
        jd.load(grid)


def test_a_generator_fused_with_the_source_is_not_limited():
    grid = cases.two_loads()
    pp.create_switch(grid, 0, pp.create_bus(grid, 20), "b")
    pp.create_gen(grid, 4, 0.01, min_q_mvar=0, max_q_mvar=0)
    assert_matches_runpp(grid, jd.load(grid, reactive_limits=True), enforce_q_lims=True)


def test_many_generators_reach_their_limits():
    grid = networks.case118()
    assert_matches_runpp(grid, jd.load(grid, reactive_limits=True), enforce_q_lims=True)


@pytest.mark.quick
def test_reactive_limits_is_refused_where_it_cannot_act(tmp_path):
    jd.save(jd.load(cases.reactive_limits(), reactive_limits=False), tmp_path / "net.npz")
    assert jd.load("case33bw", reactive_limits=True).is_radial
    for source in (tmp_path / "net.npz", "ieee13"):
        with pytest.raises(jd.UnsupportedError, match="reactive_limits=True cannot change"):
            jd.load(source, reactive_limits=True)
