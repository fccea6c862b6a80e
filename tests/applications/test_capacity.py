"""Hosting capacity on regulated and delta feeders, checked in OpenDSS and pandapower."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.networks import case33bw

import jaxdist as jd
from jaxdist.applications.hosting import per_bus
from jaxdist.applications.hosting.per_bus import NO_LIMIT, NO_SOLUTION, find_capacity
from tests.engine_controls import BANK, Engine, circuit
from tests.helpers import KEY


def add_generator(engine, site, connection, kw, kvar=0.0):
    net = engine.net
    kv = float(
        net.base_kv[next(i for i, node in enumerate(net.nodes) if node.startswith(f"{site}."))]
    )
    phases = connection.partition(" ")[2].replace("-", ", ").split(", ")
    wiring = f"bus1={site} kv={3**0.5 * kv} conn={phases[0]}"
    if not connection.startswith("three"):
        wiring = (
            f"bus1={'.'.join([site, *phases])} phases={len(phases)} kv={kv * len(phases) ** 0.5}"
        )
    engine.run(f"new generator.at{site} {wiring} kw={kw} kvar={kvar} vminpu=0.1 vmaxpu=3")


def voltages(engine):
    """By the names that results use: each node, and each pair of phases."""
    net, circuit = engine.net, engine.circuit
    volts = dict(zip(circuit.AllNodeNames, circuit.AllBusVolts.view(complex), strict=True))
    volts = {
        node: volts[node] / (1e3 * kv)
        for node, kv in zip(net.nodes, net.base_kv.tolist(), strict=True)
    }
    pairs = {
        pair: abs(volts[pair[:-2]] - volts[pair[:-3] + pair[-1]]) / 3**0.5
        for pair in net.phase_pairs
    }
    return {node: abs(value) for node, value in volts.items()} | pairs


def test_a_delta_feeder_gets_three_phase_inverters_and_is_judged_line_to_line(feeders, feeder):
    net, path = feeder("ieee37"), feeders / "opendss/37Bus/ieee37.dss"
    table, engine = jd.node_hosting_capacity(net, ["724"]), Engine(path, net)
    row = table.loc["724"]
    engine.run("set controlmode=off", "solve")
    before = voltages(engine)
    add_generator(engine, "724", row.connection, row.kw)
    engine.run("solve")
    after = voltages(engine)
    assert row.connection == "three-phase delta" and row["at"] == "724.2-3" and row.kw > 1000
    assert after[row["at"]] == pytest.approx(1.05, abs=1e-6)
    assert all(min(0.95, before[x] - 5e-5) <= after[x] <= 1.05 + 1e-6 for x in net.phase_pairs)
    assert any("0.9232" in text and "799.3-1" in text for text in table.attrs["already_broken"])


def test_capacity_with_the_controls_acting_is_where_the_engine_reaches_the_limit(tmp_path):
    lines = ["PVSystem.farm.irradiance=0", *(f"{line} vreg=123 band=2" for line in BANK)]
    path, net = circuit(tmp_path, *lines)
    row = jd.node_hosting_capacity(net, ["d"], load=0.4, controls=True, ratings=False).loc["d"]
    highest = []
    for kw in (row.kw, 1.001 * row.kw):
        engine = Engine(path, net)
        add_generator(engine, "d", row.connection, kw)
        highest.append(engine.settle(0.4).vm.max())
    assert highest[0] <= 1.05 + 1e-7 < highest[1] and row["at"].startswith("d.")


def test_sites_together_make_no_broken_limit_worse_in_the_engine(feeders):
    path = feeders / "opendss/13Bus/IEEE13Nodeckt.dss"
    net = jd.load(path)
    result, engine = jd.hosting_capacity(net, refine=True, allowance=5e-5), Engine(path, net)
    engine.run("set controlmode=off", "solve")
    before, table = voltages(engine), result.to_pandas()
    for (site, row), connection in zip(table.iterrows(), result.connections, strict=True):
        add_generator(engine, site, connection, row.kw, row.kvar)
    engine.run("solve")
    after = voltages(engine)
    margins = {x: max(1.05, before[x] + 5e-5) - after[x] for x in net.nodes}
    assert all(margins[x] > -1e-6 and after[x] > 0.95 - 1e-6 for x in net.nodes)
    named = [limit.removeprefix("vmax at ") for limit in result.binding if "vmax" in limit]
    assert named and all(margins[node] < 1e-5 for node in named) and result.total_kw > 4000
    assert any("rg60" in text for text in result.already_broken)


def test_capacity_over_a_profile_holds_at_every_step_in_pandapower(feeder):
    net, grid = feeder("case33bw"), case33bw()
    # The lightest step is not the one that binds at bus 18: there, another generator runs.
    steps = pd.DataFrame(
        {"time": list("abc"), "all": [0.1, 0.6, 1], "17 kW": [6, -900, 60], "17 kvar": 0}
    )
    table = jd.node_hosting_capacity(net, ["18", "25"], load=jd.read_profiles(steps, net))
    assert table.time.tolist() == ["b", "a"]
    grid.load.scaling = 0.6
    grid.load.loc[grid.load.bus == 16, ["p_mw", "q_mvar", "scaling"]] = -0.9, 0, 1
    pp.create_sgen(grid, 17, table.kw["18"] / 1e3)
    pp.runpp(grid, numba=False)
    assert grid.res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-6)


def test_a_fitted_model_outside_its_range_warns(feeder):
    net = feeder("case33bw")
    model = jd.fit(jd.FittedTangent(net), jd.scenarios.uniform(net, 200, key=KEY)).model
    with pytest.warns(jd.JaxdistWarning, match="outside the range that this FittedTangent"):
        jd.hosting_capacity(model)


@pytest.mark.quick
def test_the_search_finds_the_first_limit_of_any_shape():
    def excess(x):
        smooth, jump = x**2 / 49 - 1, np.where(x > 3.3, 1, -1)
        never, collapse = -np.ones_like(x), np.where(x > 5, np.nan, -1)
        return np.c_[never, np.choose(range(4), [smooth, jump, never, collapse])]

    power, limit = find_capacity(excess, np.full(4, 0.01), 3, 1e-7)
    np.testing.assert_allclose(power, [7, 3.3, np.inf, 5], rtol=2e-7)
    assert limit.tolist() == [1, 1, NO_LIMIT, NO_SOLUTION]


def test_a_large_feeder_gets_the_ports_of_one_batch_at_a_time(feeder, monkeypatch):
    net, sites = feeder("ieee13"), ["634", "675", "611"]
    monkeypatch.setattr(per_bus, "_BATCH", 2)
    together = jd.node_hosting_capacity(net, sites, load=0.8)
    monkeypatch.setattr(per_bus, "_MOST_IDLE_PORTS", 0)
    apart = jd.node_hosting_capacity(net, sites, load=0.8)
    assert (together.kw > 0).all()
    pd.testing.assert_frame_equal(apart, together, rtol=1e-5)
