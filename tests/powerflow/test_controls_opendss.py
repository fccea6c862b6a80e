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


# Each variant has the same controls, so that one compilation serves all.
@pytest.mark.parametrize(
    ("bank", "sub", "mill"),
    [
        ("vreg=123 band=2 r=3 x=6", "vreg=124 band=2", "vreg=120 band=2"),
        (
            "vreg=123 band=1 delay=5 maxtapchange=2",
            "vreg=122 ptphase=max delay=30 r=1 x=4",
            "ptphase=2",
        ),
        (
            "vreg=122 band=2 ldc_z=6",
            "vreg=122 ptphase=min inversetime=yes band=1",
            "r=2 x=3 band=1.5",
        ),
        ("vreg=126 r=8 x=9 vlimit=127", "bus=a.2 vreg=121 band=1.5", "tapwinding=1 band=1.5"),
        ("vreg=123 reversible=yes revvreg=122 revr=1 revx=2", "vreg=124", "bus=mill.2.3 band=1"),
        ("vreg=125 reversible=yes revneutral=yes", "vreg=121 band=1", "maxtapchange=0"),
        ("vreg=125 band=2 cogen=yes revvreg=119 revband=1 revx=3", "vreg=121 band=1", "vreg=135"),
    ],
)
def test_regulators(bank, sub, mill, tmp_path):
    path, net = circuit(
        tmp_path,
        *(f"{line} {bank}" for line in BANK),
        f"New RegControl.sub transformer=sub winding=2 ptratio=60 ctprim=500 {sub}",
        f"New RegControl.mill transformer=mill winding=2 ptratio=34.67 ctprim=200 {mill}",
    )
    # The engine cannot be reset to a direction, so each level gets its own.
    levels = LEVELS[::5]
    solution = jd.solve(net, *scaled_loads(net, levels), controls=True)
    assert agreement(solution, [Engine(path, net).settle(level) for level in levels]).all()
    assert "r1" in moved(solution) and solution.converged.mean() > 0.8


@pytest.mark.parametrize(
    ("steps", "delta"),
    [
        ("type=kvar on=250 off=-150", "type=voltage ptratio=104 on=118 off=123"),
        (
            "type=pf on=0.97 off=-0.97 element=line.a",
            "type=current ctratio=1 on=60 off=40 ctphase=avg element=line.a",
        ),
        (
            "type=voltage ptphase=min on=118 off=123",
            "type=kvar on=200 off=-700 voltoverride=yes ptratio=104 vmin=110 vmax=123",
        ),
        (
            "type=current ctratio=1 on=150 off=100 ctphase=max element=line.a",
            "type=kvar on=2000 off=-900 voltoverride=yes ptphase=avg vmin=110 vmax=123 delay=5",
        ),
    ],
)
def test_capacitors(steps, delta, tmp_path):
    path, net = circuit(
        tmp_path,
        "PVSystem.farm.irradiance=0.25",
        f"New CapControl.steps capacitor=steps element=line.b terminal=1 {steps}",
        f"New CapControl.delta capacitor=delta element=line.c terminal=2 {delta}",
    )
    levels = LEVELS[::3]
    solution = jd.solve(net, *scaled_loads(net, levels), controls=True)
    references = [Engine(path, net).settle(level) for level in levels]
    hunts = np.array([np.isnan(reference.vm[0]) for reference in references])
    np.testing.assert_array_equal(solution.hunting, hunts)
    assert agreement(solution, references).all() and hunts.mean() < 0.5
    assert moved(solution) >= {"steps#3", "delta"}


@pytest.mark.parametrize(
    ("control", "farm"),
    [
        ("mode=voltvar", ""),
        ("mode=voltvar refreactivepower=varmax monvoltagecalc=max", "kvarmaxabs=2000"),
        ("mode=voltvar refreactivepower=varmax", "wattpriority=yes"),
        ("mode=voltvar refreactivepower=varmax", "conn=delta"),
        ("mode=voltwatt", ""),
        ("mode=voltwatt voltwattyaxis=pavailablepu", "irradiance=0.9 kvar=300"),
        ("combimode=vv_vw refreactivepower=varmax voltwattyaxis=kvaratingpu", ""),
    ],
)
def test_smart_inverters(control, farm, tmp_path):
    path, net = circuit(tmp_path, f"Edit PVSystem.farm {farm}", f"{INVERTERS} {control}")
    levels = LEVELS[::5]
    solution, same = compare(path, net, 1e-5, levels)
    assert same.all()
    assert np.abs(solution.vm - jd.solve(net, *scaled_loads(net, levels)).vm).max() > 1e-3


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


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (
            "New CapControl.clock capacitor=delta element=line.c type=time on=8 off=20",
            "capcontrol.clock has Type=time",
        ),
        ("New InvControl.drc mode=dynamicreaccurr", "invcontrol.drc has the mode dynamicreaccurr"),
        (
            "New InvControl.slow mode=voltvar vvc_curve1=var hysteresis_offset=-0.01",
            "invcontrol.slow has hysteresis_offset",
        ),
        ("New ExpControl.adaptive", "expcontrol.adaptive is a kind"),
        (f"{BANK[0]}\n{BANK[0].replace('.r1', '.twin')}", "regcontrol.twin shares transformer.r1"),
    ],
)
def test_what_cannot_act_is_refused_by_name(line, words, tmp_path):
    _, net = circuit(tmp_path, line)
    with pytest.raises(jd.UnsupportedError, match=words):
        jd.solve(net, controls=True)
    assert words.split()[0] in net.controls and not net.without_controls().controls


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


@pytest.mark.parametrize("mode", ["daily", "yearly"])
def test_load_shapes_are_applied_as_the_engine_does(mode, tmp_path):
    path, net = circuit(
        tmp_path,
        "New LoadShape.homes npts=6 interval=4 mult=[0.4 0.6 0.9 0.7 1.1 0.5]",
        "~ qmult=[0.3 0.3 1 1 0.8 0.2]",
        "New LoadShape.metered npts=4 interval=2 mult=[300 500 650 200] useactual=yes",
        "New LoadShape.uneven npts=4 interval=0 hour=[0 5 13 24] mult=[0.2 1 0.6 0.2]",
        "New LoadShape.sun npts=8 interval=3 mult=[0 0.15 0.6 1.1 0.8 0.15 0.05 0]",
        "New TShape.warmth npts=4 interval=6 temp=[10 45 30 5]",
        "New XYCurve.cooling npts=2 xarray=[25 75] yarray=[1 0.8]",
        "New XYCurve.efficiency npts=3 xarray=[0.1 0.4 1] yarray=[0.86 0.93 0.97]",
        "Edit Load.a daily=homes yearly=uneven",
        "Edit Load.c1 pf=0.9 daily=metered",
        "Edit Load.c2 daily=homes status=fixed",
        "Edit Load.c3 daily=metered",
        "Edit Load.d daily=uneven model=6",
        "Edit Load.mill daily=homes status=exempt",
        "New Generator.wind bus1=a kv=12.47 kw=400 kvar=100 daily=uneven",
        "Edit PVSystem.farm daily=sun tdaily=warmth p-tcurve=cooling",
        "~ effcurve=efficiency %cutout=10",
        "Edit PVSystem.roof daily=sun",
        "Set LoadMult=0.9",
    )
    profiles, engine = jd.read_load_shapes(path, net, mode, minutes=60, steps=30), Engine(path, net)
    engine.run(f"set mode={mode} stepsize=1h number=1")
    expected = [engine.circuit.Solution.Solve() or engine.read().vm for _ in range(30)]
    np.testing.assert_allclose(jd.solve_profiles(net, profiles).vm, expected, atol=1e-6)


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
