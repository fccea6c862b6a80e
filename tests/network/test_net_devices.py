import jax
import numpy as np
import pandapower as pp
import pytest

import jaxdist as jd
from tests.helpers import DATA
from tests.pandapower_cases import feeder, prosumer

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def grid():
    grid = feeder()
    pp.create_sgen(grid, 3, 0.009, 0.001, name="roof", scaling=0.5)
    pp.create_load(grid, 3, 0.01, 0.003, name="House", index=7, scaling=0.8)
    pp.create_load(grid, 2, 0.02, name="twin", in_service=False)
    pp.create_load(grid, 2, 0.004, name="twin")
    pp.create_storage(grid, 2, 0.002, 1, q_mvar=0.001)
    pp.create_motor(grid, 1, 0.01, 0.8, efficiency_percent=90, loading_percent=70, scaling=0.9)
    pp.create_ward(grid, 1, 0.001, 0.002, 0.003, 0.004)
    pp.create_asymmetric_load(grid, 1, 0.001, 0.002, q_c_mvar=0.001, scaling=2)
    pp.create_asymmetric_sgen(grid, 2, 0.001, 0.002)
    pp.create_gen(grid, 2, 0.004, scaling=0.5)
    pp.create_load(grid, pp.create_bus(grid, 0.4), 1.0, name="unsupplied")
    return grid


def assert_adds_up(net):
    for field in "pq":
        total = np.zeros(len(net.ports))
        for device in net.devices:
            total[net.ports.index(*device.ports)] += getattr(device, field)
        np.testing.assert_allclose(total, getattr(net, field), atol=1e-15)


def test_devices_have_pandapowers_powers(grid):
    net = jd.load(grid)
    pp.runpp(grid, numba=False)
    assert len(net.devices) == 10 and "unsupplied" not in net.devices
    for device in net.devices:
        table, index = device.name.split()
        result, sign = grid[f"res_{table}"].loc[int(index)], 1 if table.endswith("gen") else -1
        if table != "ward":  # whose result includes its impedance
            assert device.p * net.base_mva == pytest.approx(sign * result.p_mw), device
        if table not in ("ward", "gen"):
            assert device.q * net.base_mva == pytest.approx(sign * result.q_mvar), device
    assert_adds_up(net)


def test_addressing(grid):
    devices = jd.load(grid).devices
    assert devices["house"] == devices["Load 7"] and devices["house"].scaling == 0.8
    assert (devices["load 8"].p, devices["load 8"].scaling) == (0, 0)
    assert devices["storage 0"].kind == "generator" and devices["motor 0"].alias == ""
    assert devices.to_pandas().kw["sgen 0"] == pytest.approx(4.5)
    with pytest.raises(jd.JaxdistError, match="load 8, load 9"):
        devices["twin"]
    with pytest.raises(jd.JaxdistError, match="Unknown device"):
        devices["load 99"]


def test_replace_keeps_the_devices_adding_up():
    net = jd.load(prosumer())
    doubled, more_load = net.replace(p=2 * net.p), net.replace(p=net.p - 0.005)
    assert [device.p for device in doubled.devices] == pytest.approx([-0.02, 0.0198])
    assert more_load.devices["sgen 0"].p == pytest.approx(0.0099)
    assert more_load.devices["load 0"].p == pytest.approx(-0.015)
    assert_adds_up(more_load)


def test_saving_keeps_the_devices(grid, tmp_path):
    net = jd.load(grid)
    jd.save(net, tmp_path / "net.npz")
    assert list(jd.load(tmp_path / "net.npz").devices) == list(net.devices)


def test_nets_that_differ_in_scaling_share_a_structure():
    grid = prosumer()
    before = jd.load(grid)
    grid.load.scaling, grid.sgen.in_service = 0.5, False
    assert jax.tree.structure(jd.load(grid)) == jax.tree.structure(before)


def test_older_files_have_a_device_for_each_injection():
    paths = sorted(DATA.glob("format[12]/*.npz"))
    balanced = [net for net in map(jd.load, paths) if not net.is_multiphase]
    assert balanced
    for net in balanced:
        assert {device.scaling for device in net.devices} == {1}
        assert_adds_up(net)


def test_matpower_devices(tmp_path):
    extra = "mpc.gen = [mpc.gen; 3 1 2 0 0 1 1 1 0 0; 3 5 5 0 0 1 1 0 0 0];"
    (tmp_path / "case.m").write_text((DATA / "small_case.m").read_text("utf-8") + extra, "utf-8")
    net = jd.load(tmp_path / "case.m")
    assert {device.name: device.p for device in net.devices} == pytest.approx(
        {"load 3": -0.072, "load 12": 0.016, "gen 2": 0.1, "gen 3": 0}
    )
    assert_adds_up(net)
