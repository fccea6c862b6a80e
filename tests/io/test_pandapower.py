import json
import sys

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest

import jaxdist as jd


def assert_matches(grid, net):
    solution = jd.solve(net)
    pp.runpp(grid, numba=False, tolerance_mva=1e-9)
    result = grid.res_bus.dropna(subset="vm_pu")
    assert [node for node in net.nodes if node.isdigit()] == list(map(str, result.index))
    voltage = np.asarray(solution.vm * np.exp(1j * solution.va))[: len(result)]
    expected = result.vm_pu * np.exp(1j * np.radians(result.va_degree))
    np.testing.assert_allclose(voltage, expected, rtol=0, atol=1e-6)
    flows = solution.to_pandas("q_from").loc[0].filter(regex="^line ")
    expected = grid.res_line.q_from_mvar[[int(name[5:]) for name in flows.index]].fillna(0)
    np.testing.assert_allclose(flows * net.base_mva, expected, atol=1e-4)


@pytest.mark.quick
def test_scaling_shunts_taps_outages_and_json(tmp_path):
    grid = networks.create_cigre_network_mv(with_der="pv_wind")
    grid.load.scaling, grid.sgen.scaling = 0.8, 0.5
    pp.create_shunt(grid, 5, q_mvar=-0.4, p_mw=0.01)
    far = pp.create_bus(grid, 0.4, index=700)
    pp.create_transformer(grid, 9, far, "0.63 MVA 20/0.4 kV", tap_pos=2)
    pp.create_load(grid, far, 0.3)
    pp.create_switch(grid, far, pp.create_bus(grid, 0.4, index=50), "b", closed=False)
    grid.bus.loc[11, "in_service"] = False
    pp.to_json(grid, tmp_path / "grid.json")
    before = grid.switch.copy()
    net = jd.load(grid)
    assert grid.switch.equals(before) and "11, 50" in net.notes[0]
    assert_matches(grid, net)
    text = (tmp_path / "grid.json").read_text()
    (tmp_path / "grid.json").write_text(text, "utf-16")
    assert_matches(grid, jd.load(tmp_path / "grid.json"))


def test_closing_an_open_line_matches_runpp():
    grid = networks.create_cigre_network_mv()
    net = jd.load(grid)
    grid.switch.closed = True
    assert_matches(grid, net.switch(close=net.open_lines))


def test_refusals(tmp_path, monkeypatch):
    grid = networks.case33bw()
    pp.create_dcline(grid, 4, 9, 0.1, 0, 0, 1, 1)
    with pytest.raises(jd.UnsupportedError, match="dcline 0 affects"):
        jd.load(grid)
    foreign = {"_class": "pandapowerNet", "_object": {"x": {"_module": "mine", "_class": "Own"}}}
    for text, message in [
        ("{", "not valid JSON"),
        ("[]", "not a pandapower"),
        (json.dumps(foreign), "mine.Own"),
    ]:
        (tmp_path / "grid.json").write_text(text)
        with pytest.raises(jd.JaxdistError, match=f"grid.json: .*{message}"):
            jd.load(tmp_path / "grid.json")
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(jd.JaxdistError, match=r'pip install "\.\[pandapower\]"'):
        jd.load(grid)
