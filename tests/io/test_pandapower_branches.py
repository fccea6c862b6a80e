"""Ratings, losses and switches, against `runpp`."""

import numpy as np
import pandapower as pp
import pytest

import jaxdist as jd
from tests import pandapower_cases as cases
from tests.pandapower_cases import assert_matches_runpp


def loading_percent(grid):
    net = jd.load(grid)
    shares = assert_matches_runpp(grid, net).loading
    return dict(zip(net.branches, 100 * np.asarray(shares), strict=True))


@pytest.mark.parametrize("trafo_loading", ["current", "power"])
def test_lines_and_transformers_are_loaded_as_in_runpp(trafo_loading):
    grid = cases.two_loads()
    grid.bus.vn_kv = [21, 0.41, 0.41, 0.4]
    grid.trafo[["parallel", "df", "tap_pos"]] = 2, 0.8, -2
    grid.line.parallel, grid.line.df = [3, 1], [0.9, 0.5]
    pp.set_user_pf_options(grid, trafo_loading=trafo_loading)
    found = loading_percent(grid)
    for name, percent in found.items():
        table, index = name.split()
        assert percent == pytest.approx(grid[f"res_{table}"].loading_percent[int(index)]), name


@pytest.mark.parametrize("loads", [(15, 10), (5, 30), (22, 35)])
def test_each_of_three_windings_can_be_the_limit(loads):
    grid = cases.three_windings()
    grid.load.p_mw = loads
    highest = np.max(list(loading_percent(grid).values()))
    assert highest == pytest.approx(grid.res_trafo3w.loading_percent[0])


def test_switches_and_impedances_keep_their_ratings():
    grid = cases.two_loads()
    pp.create_buses(grid, 3, 0.4)
    pp.create_switch(grid, 3, 4, "b", z_ohm=0.01, in_ka=0.1)
    pp.create_switch(grid, 4, 5, "b", in_ka=0.2)
    pp.create_switch(grid, 2, 1, "l", in_ka=0.05)
    pp.create_switch(grid, 1, 0, "t", in_ka=0.1)
    pp.create_switch(grid, 1, 0, "l", in_ka=5)
    pp.create_impedance(grid, 5, 6, 0.01, 0.01, sn_mva=0.05)
    pp.create_load(grid, 6, 0.02)
    found = loading_percent(grid)
    switches, impedance = grid.res_switch.loading_percent, grid.res_impedance.loc[0]
    assert found["switch 0"] == pytest.approx(switches[0])
    assert found["switch 1"] == pytest.approx(switches[0] / 2)
    assert [found["line 1"], found["trafo 0"]] == pytest.approx(switches[[2, 3]].tolist())
    assert found["line 0"] == pytest.approx(grid.res_line.loading_percent[0])
    mva = np.hypot(impedance.p_from_mw, impedance.q_from_mvar)
    assert found["impedance 0"] == pytest.approx(100 * mva / 0.05)


@pytest.mark.parametrize("far_bus_in_service", [True, False])
def test_open_ended_branches_count_in_the_losses(far_bus_in_service, tmp_path):
    grid = cases.spare_transformer()
    grid.trafo.tap_pos = 2
    far = pp.create_bus(grid, 20)
    pp.create_switch(
        grid, far, pp.create_transformer(grid, far, 2, "0.4 MVA 20/0.4 kV"), "t", closed=False
    )
    for ends in ((0, far), (far, 0)):
        line = pp.create_line(grid, *ends, 20, "NA2XS2Y 1x95 RM/25 12/20 kV")
        pp.create_switch(grid, far, line, "l", closed=False)
    pp.create_line_from_parameters(grid, 3, 3, 1, 0.1, 0.1, 300, 1, g_us_per_km=500)
    grid.bus.loc[[4, far], "in_service"] = far_bus_in_service
    jd.save(jd.load(grid), tmp_path / "net.npz")
    assert_matches_runpp(grid, jd.load(tmp_path / "net.npz"))


def test_an_open_winding():
    grid = cases.three_windings()
    pp.create_switch(grid, 2, 0, "t3", closed=False)
    assert_matches_runpp(grid)


def test_fused_buses_share_one_rated_voltage():
    grid = cases.switch_between_unlike_buses()
    assert_matches_runpp(grid)
    pp.create_shunt(grid, 4, -0.01)
    assert_matches_runpp(grid)
    pp.create_load(grid, 3, 0.01)
    grid.shunt.in_service = False
    assert_matches_runpp(grid)
    assert "Bus 4 takes the rated voltage" in jd.load(grid).notes[0]


def test_coupled_busbars_are_radial():
    grid = cases.coupled_busbars()
    assert jd.load(grid).is_radial
    assert_matches_runpp(grid)


@pytest.mark.quick
def test_an_element_at_a_missing_bus_is_named():
    grid = cases.two_loads()
    grid.load.loc[1, "bus"] = 9
    with pytest.raises(jd.JaxdistError, match="load 1 is at bus 9, which does not exist"):
        jd.load(grid)


def test_what_is_left_out_says_how_to_switch_it(tmp_path):
    grid = cases.faulted_feeder()
    pp.create_line(grid, 3, pp.create_bus(grid, 20, in_service=False), 1, "NAYY 4x50 SE")
    pp.to_json(grid, tmp_path / "grid.json")
    net, whole = jd.load(grid), jd.load(tmp_path / "grid.json", keep_unsupplied=True)
    assert net.nodes == ("0", "1", "3") and whole.dead_nodes == ("2",)
    assert whole.lost_load_kw == pytest.approx(2000)
    for name in ("line 3", "line 1", "switch 0"):
        with pytest.raises(jd.UnsupportedError, match=f"{name} .* keep_unsupplied=True"):
            net.switch(close=name)
    with pytest.raises(jd.UnsupportedError, match="switch 0 is at an end of line 3. Name that"):
        whole.switch(close="switch 0")
    with pytest.raises(jd.UnsupportedError, match="line 4 is left out, .* out of service"):
        whole.switch(close="line 4")


def test_a_switch_keeps_its_name_beside_that_of_a_winding():
    grid = cases.three_windings()
    pp.create_switch(grid, 2, 0, "t3")
    pp.create_switch(grid, 1, pp.create_bus(grid, 21), "b", z_ohm=0.1)
    assert "switch 1" in jd.load(grid).lines
