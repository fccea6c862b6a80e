"""Controls against OpenDSS in its static mode, from the same starting state."""

import numpy as np
import pytest

import jaxdist as jd
from tests.engine_controls import BANK, Engine, agreement, circuit, scaled_loads

LEVELS = np.linspace(0.1, 1.3, 40)
TIGHT = "VoltageChangeTolerance=1e-9 VarChangeTolerance=1e-9 ActivePChangeTolerance=1e-9"
STEPS = "deltaq_factor=0.3 deltap_factor=0.3"
INVERTERS = f"New InvControl.smart vvc_curve1=var voltwatt_curve=watt {TIGHT} {STEPS}"


def compare(path, net, tolerance=1e-6, levels=LEVELS):
    solution, engine = jd.solve(net, *scaled_loads(net, levels), controls=True), Engine(path, net)
    return solution, agreement(solution, [engine.settle(level) for level in levels], tolerance)


def moved(solution):
    return {name for name, v in (solution.taps | solution.capacitors).items() if np.ptp(v) > 0}


@pytest.mark.parametrize(
    ("master", "pv_bus", "kv", "kw"),
    [
        ("13Bus/IEEE13Nodeckt.dss", "675", 4.16, 2400),
        ("34Bus/ieee34Mod1.dss", "840", 24.9, 1200),
        ("37Bus/ieee37.dss", "738 conn=delta", 4.8, 1700),
        ("123Bus/IEEE123Master.dss", "76", 4.16, 2400),
    ],
)
def test_the_ieee_feeders_with_and_without_sun(master, pv_bus, kv, kw, feeders, tmp_path):
    pv = f"New Generator.pv bus1={pv_bus} kv={kv} kw={kw} kvar=0"
    path, net = circuit(tmp_path, pv, base=feeders / "opendss" / master)
    engine, (p, q) = Engine(path, net), scaled_loads(net, LEVELS)
    for sun in (1, 0):
        engine.run(f"generator.pv.kw={sun * kw + 1e-9} kvar=0")
        solution = jd.solve(net, np.where(p > 0, sun * p, p), q, controls=True)
        assert agreement(solution, [engine.settle(level) for level in LEVELS]).mean() >= 0.95
        assert moved(solution)


def test_the_8500_node_feeder(feeders):
    path = feeders / "opendss/8500-Node/Master.dss"
    solution, same = compare(path, jd.load(path), levels=np.linspace(0.1, 1.3, 6))
    assert same.mean() >= 0.8 and any(name.startswith("capbank") for name in moved(solution))


def test_inverters_regulators_and_a_generator_that_holds_its_voltage(tmp_path):
    path, net = circuit(
        tmp_path,
        *(f"{line} vreg=123 band=2" for line in BANK),
        f"{INVERTERS} combimode=vv_vw refreactivepower=varmax",
        "New Generator.hydro bus1=a kv=12.47 kw=500 model=3 vpu=1.015 maxkvar=900 minkvar=-700",
        "~ pvfactor=0.0002",
    )
    solution, same = compare(path, net, 1e-5, LEVELS[::3])
    assert same.all() and moved(solution) == {"r1", "r2", "r3"}
    kvar = 3e3 * solution.q[:, net.ports.index("generator.hydro.1")]
    assert (kvar.min(), kvar.max()) == pytest.approx((-700, 900)) and (abs(kvar) < 600).any()


def test_hunting_is_flagged_and_spoils_no_other_scenario(tmp_path):
    path, net = circuit(
        tmp_path,
        "New CapControl.steps capacitor=steps element=line.b type=kvar on=2000 off=-2000",
        "New CapControl.delta capacitor=delta element=line.c type=kvar on=100 off=0",
    )
    solution, same = compare(path, net, levels=np.array([0.05, 0.5, 1.0] * 4 + [1.1, 1.2]))
    assert solution.hunting[:3].tolist() == [False, True, False] and same[0] and same[2]
    assert not solution.converged[1] and np.isnan(solution.vm[1]).all()


def test_a_day_of_ieee_123_has_the_engines_tap_changes(feeders, tmp_path):
    minutes = np.arange(1440)
    rng = np.random.default_rng(0)
    shape = 0.7 - 0.4 * np.cos(2 * np.pi * minutes / 1440) + 0.03 * rng.normal(size=1440)
    np.savetxt(tmp_path / "day.txt", shape)
    path, net = circuit(
        tmp_path,
        "New LoadShape.day npts=1440 minterval=1 mult=(file=day.txt)",
        "BatchEdit Load..* daily=day",
        base=feeders / "opendss/123Bus/IEEE123Master.dss",
    )
    series = jd.solve_profiles(net, jd.read_load_shapes(path, net), controls=True)
    engine = Engine(path, net)
    engine.run("set mode=daily stepsize=1m number=1 controlmode=static")
    steps = [engine.circuit.Solution.Solve() or engine.read() for _ in minutes]
    np.testing.assert_allclose(series.vm, [step.vm for step in steps], atol=1e-6)
    for name, count in series.operations.items():
        taps = [engine.own_taps[name], *(step.taps[name] for step in steps)]
        np.testing.assert_allclose(series.taps[name], taps[1:], atol=1e-9)
        assert count == round(np.abs(np.diff(taps)).sum() / 0.00625) > 0
    assert len(series.operations) == 7 and series.times[-1] == "24:00"


def test_the_european_feeder_runs_on_its_own_shapes(feeders):
    path = feeders / "opendss/LVTestCase/Master.dss"
    net = jd.load(path)
    with pytest.raises(
        jd.JaxdistError, match="no load or generator has a daily shape. It has yearly"
    ):
        jd.read_load_shapes(path, net)
    profiles, engine = jd.read_load_shapes(path, net, "yearly"), Engine(path, net)
    engine.run("set mode=yearly stepsize=1m number=1 hour=9 sec=1500", "solve")
    assert len(profiles) == 1440 and profiles.times[565] == "09:26"
    np.testing.assert_allclose(
        jd.solve(net, *profiles.injections([565])).vm[0], engine.read().vm, atol=1e-6
    )
