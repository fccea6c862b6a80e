"""Scripts that are easy to misread, each against the engine."""

import dataclasses
import os

import jax
import numpy as np
import pytest

import jaxdist as jd
from jaxdist.io.opendss import cross_check, elements, load_shapes, ports
from tests.helpers import CASES, DATA
from tests.io.test_opendss import assert_matches, load_text, voltages
from tests.references import opendss, opendss_voltages

pytestmark = pytest.mark.filterwarnings("error::jaxdist.errors.JaxdistWarning")

FEEDER = """New Circuit.t basekv=12.47 bus1=s mvasc3=200 mvasc1=210
New Line.a bus1=s bus2=b r1=0.3 x1=0.6 r0=0.7 x0=1.9 length=4 units=km
New Load.big bus1=b kv=12.47 kw=2400 kvar=900 vminpu=0.7
"""
BASES = "\nSet VoltageBases=[12.47]\nCalcVoltageBases\n"
GENERATION = [
    *(f"Generator.{{}} kw=30 kvar=10 model={model}" for model in (1, 2, 4, 5, 7)),
    *(f"PVSystem.{{}} pmpp=30 kva=50 pf=0.9 model={model}" for model in (1, 2)),
    "Storage.{} kwrated=30 kva=50 kvar=5 state=discharging",
    "Storage.{} kwrated=30 kva=50 %stored=50 state=charging",
    "Storage.{} kwrated=30 state=idling model=2",
]
CONNECTIONS = [
    "bus1=c kv=12.47",
    "bus1=c kv=12.47 conn=delta",
    "bus1=c.2 phases=1 kv=7.2",
    "bus1=c.1.2 phases=1 kv=12.47",
    "bus1=c.3.1 phases=1 kv=12.47 conn=delta",
    "bus1=c.1.2.3 phases=2 kv=12.47 conn=delta",
]


def engine_of(folder, text):
    (folder / "reference.dss").write_text(text)
    return opendss(folder / "reference.dss")


def assert_same_circuit(net, other):
    for own, expected in zip(jax.tree.leaves(net), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-6, atol=1e-9)


def test_pv_behind_an_open_switch_injects_once_it_closes(feeder):
    net, engine = feeder("dead_pv_lost").switch(close="sw"), opendss(DATA / "dead_pv_lost.dss")
    assert_matches(net, engine, (1, 0.5), ["close line.sw 1"])


@pytest.mark.parametrize(
    "state", ["Open Line.sw 1", "Vsource.source.pu=0.8", "Vsource.source.pu=1.2"]
)
def test_generation_is_right_whatever_its_voltage_at_import(state, tmp_path):
    units = [
        f"New {unit.format(f'u{i}_{j}')} {connection}"
        for i, unit in enumerate(GENERATION)
        for j, connection in enumerate(CONNECTIONS)
    ]
    text = FEEDER + "New Line.sw bus1=b bus2=c switch=y\nNew Load.c bus1=c kv=12.47 kw=90\n"
    text += "\n".join(units) + BASES + "Set Year=4 GenMult=0.8\n"
    net, engine = load_text(tmp_path, text + state).switch(close="sw"), engine_of(tmp_path, text)
    for pu in (1.0, 1.2, 0.8):
        assert_matches(net.replace(source_vm=pu), engine, [1], [f"vsource.source.pu={pu}"])


@pytest.mark.parametrize(
    "unit", ["PVSystem.u pmpp=400 conn=delta", "Generator.u kw=400 model=7", "Storage.u model=2"]
)
def test_generation_that_the_engine_cannot_solve_while_dead_is_kept(unit, tmp_path):
    text = f"{FEEDER}New Line.sw bus1=b bus2=c switch=y\nNew {unit} bus1=c{BASES}"
    net = load_text(tmp_path, text + "Disable Line.sw\nSolve").switch(close="sw")
    assert_matches(net, engine_of(tmp_path, text), (1, 0.5))


def test_duplicate_names_are_all_kept(tmp_path, feeder):
    net = feeder("duplicate_names")
    assert [device.name for device in net.devices] == ["load.x", "load.x(2)"]
    renamed = (DATA / "duplicate_names.dss").read_text().replace("Load.x", "Load.y", 1)
    assert_matches(net, engine_of(tmp_path, renamed), (1, 0.5))


def test_every_kind_of_element_may_repeat_a_name(tmp_path):
    twice = """New Line.{0} bus1=b bus2=c{1} length={1} normamps={1}00
New Line.tie{0} bus1=s bus2=c{1} length={1} enabled=no
New Transformer.{0} buses=[c{1} d{1}] kvas=[{1}00 {1}00] taps=[1 1.0{1}]
New Capacitor.{0} bus1=d{1} numsteps=2 kvar=[{1}0 50] states=[0 1]
New PVSystem.{0} bus1=d{1} pmpp={1}00 kva={1}00
New Vsource.{0} bus1=c{1} basekv=12.47 pu=1.0{1} mvasc3=20 mvasc1=20
"""
    start = FEEDER + "Set AllowDuplicates=yes\n"
    distinct = start + twice.format("x", 1) + twice.format("y", 2) + BASES
    net = load_text(tmp_path, start + twice.format("x", 1) + twice.format("x", 2) + BASES)
    assert net.taps == pytest.approx({"x": 1.01, "x(2)": 1.02})
    assert_same_circuit(net, load_text(tmp_path, distinct))
    net = net.with_capacitors({"x": True, "x(2)#2": False})
    states = ["capacitor.x.states=[1 1]", "capacitor.y.states=[0 0]"]
    assert_matches(net, engine_of(tmp_path, distinct), [0.5], states)


@pytest.mark.parametrize(
    "mode", ["faultstudy", "harmonic", "dynamic", "direct", "daily", "duty", "m1", "m2", "m3", "mf"]
)
def test_a_script_that_ends_in_another_mode_is_a_snapshot(mode, tmp_path):
    text = (DATA / "ends_in_faultstudy.dss").read_text().replace("mode=faultstudy", "")
    net = load_text(tmp_path, f"{text}Solve mode={mode} number=2")
    assert "this is a snapshot" in net.notes[0]
    assert_matches(net, engine_of(tmp_path, text), (1, 0.5))


def test_controls_still_act_after_a_harmonic_study(tmp_path):
    text = FEEDER + "New Transformer.r buses=[b r] xhl=0.1\nNew Load.r bus1=r kw=100" + BASES
    text += "Solve\nNew RegControl.r transformer=r winding=2 vreg=124 ptratio=60\n"
    harmonic = "_SolveNoControl\nSolve mode=harmonic"
    assert load_text(tmp_path, text + harmonic).taps == load_text(tmp_path, text).taps != {"r": 1}


@pytest.mark.parametrize(
    ("command", "written"),
    [
        ("Distribute kW=1000 how=uniform pf=1 file=made_here.dss", "made_here.dss"),
        ("Distribute 500 proportional 1 0.9 'Made Here.dss'", "'Made Here.dss'"),
        ("Distribute mw=0.4", "DistGenerators.dss"),
        ("Distribute kw=300 pf=0.9 what=load", "DistLoads.dss"),
    ],
)
def test_distributed_generation_is_read_back(command, written, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net = load_text(tmp_path, f"{FEEDER}{BASES}{command}\nRedirect {written}")
    assert os.listdir(tmp_path) == ["circuit.dss"] and len(net.devices) == 2
    assert_matches(net, opendss(tmp_path / "circuit.dss"), (1, 0.5))


def test_stray_nul_bytes_are_dropped(tmp_path, feeder):
    clean = (DATA / "nul_byte.dss").read_text().replace("\0", "")
    assert_matches(feeder("nul_byte"), engine_of(tmp_path, clean), [1])
    for text in (clean + 4000 * "\0", "\0" + clean.replace("\n", "\0\n"), clean + "\x1a\0"):
        assert_same_circuit(load_text(tmp_path, text), feeder("nul_byte"))


@pytest.mark.parametrize(
    "source",
    [
        "bus1=b.2 phases=1 amps=15 angle=-100",
        "bus1=b bus2=s amps=30 angle=20 sequence=negative",
        "bus1=b amps=30 frequency=300",
    ],
)
def test_current_sources_do_not_follow_the_source_voltage(source, tmp_path):
    net = load_text(tmp_path, f"{FEEDER}New Isource.i {source}{BASES}")
    assert net.is_radial and net.sources == ("s.1", "s.2", "s.3") and net.source_vm.shape == (1,)
    jd.save(net.replace(source_vm=1.04), tmp_path / "saved.npz")
    engine = opendss(tmp_path / "circuit.dss")
    assert_matches(jd.load(tmp_path / "saved.npz"), engine, (1, 0.5), ["vsource.source.pu=1.04"])


def test_linear_models_see_a_current_source(feeder):
    net = feeder("isource")
    squared = jd.LinDistFlow(net)(0 * net.p, 0 * net.q)
    np.testing.assert_allclose(squared, np.abs(voltages(net, 0)) ** 2, atol=1e-7)


def test_balanced_inverters_are_named(tmp_path):
    with pytest.raises(jd.UnsupportedError, match="pv_balanced.dss: pvsystem.pv has Balanced=yes"):
        jd.load(DATA / "pv_balanced.dss")
    net = load_text(tmp_path, f"{FEEDER}New Storage.s bus1=b balanced=yes{BASES}")
    assert "Balanced=yes of storage.s" in " ".join(net.notes)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("Vsource.source.frequency=50", "`Set DefaultBaseFrequency=50` before `New Circuit`"),
        ("New Load.c bus1=far\nNew Isource.i bus1=far amps=1", "isource.i drives current into"),
        ("New Load.big kw=1", "line 4: .*Duplicate.*Rename one"),
        ('New object="LOAD.Big" kw=1', "line 4: .*Duplicate"),
        ("New [Load.a] bus1=b\nNew Load.a bus1=b", "line 5: .*Duplicate"),
        ("var @n=Load.a\nNew @n bus1=b\nNew Load.a bus1=b", "line 6: .*Duplicate"),
        ("New Load.c bus1=b kw=1\x000", "line 4: a NUL byte splits a number"),
        ("\0\1\2\3\4\5\6", "not a text file"),
        ("Save circuit\nRedirect master.dss", "line 5: .*If `Save` writes it"),
    ],
)
def test_refusals_say_what_to_do(extra, message, tmp_path):
    with pytest.raises(jd.JaxdistError, match=f"circuit.dss.*{message}"):
        load_text(tmp_path, FEEDER + extra)


def test_the_advice_on_frequency_works(tmp_path):
    text = "Set DefaultBaseFrequency=50\n" + FEEDER + "Vsource.source.frequency=50" + BASES
    assert_matches(load_text(tmp_path, text), opendss(tmp_path / "circuit.dss"), [1])


def test_a_star_point_with_two_solutions_is_reported():
    path = DATA / "load_rneut.dss"
    with pytest.warns(jd.JaxdistWarning, match="node b.4: .* several solutions around load.n"):
        net = jd.load(path)
    # The engine finds one when it comes from full load, and jaxdist's when it has no Rneut.
    assert abs(opendss_voltages(opendss(path), net, 0.5) - voltages(net, 0.5))[-1] > 0.02
    assert_matches(net, opendss(path, ["load.n.rneut=-1"]), (1, 0.5))


@pytest.mark.parametrize("float64", [True, False])
def test_a_misread_device_is_found_at_the_lighter_load(float64, monkeypatch):
    path, curve = CASES / "opendss/pv_1ph_delta_overvoltage.dss", ports._generator_curve
    with jax.enable_x64(float64):
        assert not any("differs" in note for note in jd.load(path).notes)
        monkeypatch.setattr(
            ports, "_generator_curve", lambda *args, **_: curve(*args, one_phase_delta=False)
        )
        with pytest.warns(jd.JaxdistWarning, match=r"At 50% .* by 0\.0\d+ p.u.* is pvsystem.pv"):
            net = jd.load(path)
    assert "differs from OpenDSS" in net.notes[-1]


def test_a_misread_branch_is_found(tmp_path, monkeypatch):
    read = elements._read_element

    def misread(circuit, entry, rating):
        element = read(circuit, entry, rating)
        scale = 2 if entry.kind == "reactor" else 1
        return dataclasses.replace(element, y_closed=scale * element.y_closed)

    monkeypatch.setattr(elements, "_read_element", misread)
    with pytest.warns(jd.JaxdistWarning, match="The cause is in .*reactor.r"):
        load_text(tmp_path, f"{FEEDER}New Reactor.r bus1=b kvar=300{BASES}")


@pytest.mark.parametrize(
    "extra",
    [
        "New Generator.g bus1=b kw=500 model=3 vpu=0.98 maxkvar=2000 minkvar=-2000",
        "New Load.f bus1=b kw=300 status=fixed\nNew Load.e bus1=b kw=90 status=exempt model=6",
        "New Load.q bus1=b kw=0 kvar=200\nNew Load.x bus1=b xfkva=400\nSet LoadMult=0.7 Year=3",
        "Disable Load.big",
    ],
)
def test_the_comparison_raises_no_false_alarm(extra, tmp_path):
    notes = load_text(tmp_path, FEEDER + extra + BASES).notes
    assert not any("of the file's load" in note for note in notes)


SHAPED = FEEDER + "New LoadShape.s npts=4 interval=6 mult=[0.4 0.7 1 0.5]\nLoad.big.daily=s\n"


def test_a_master_file_may_end_in_txt(tmp_path):
    (path := tmp_path / "Master.txt").write_text(SHAPED + BASES)
    p, _ = jd.read_load_shapes(path, net := jd.load(path)).injections()
    np.testing.assert_allclose(-1e3 * net.base_mva * p.sum(axis=1), [960, 1680, 2400, 1200], 1e-6)


def test_devices_that_repeat_a_name_follow_their_own_shapes(tmp_path):
    twin = "Set AllowDuplicates=yes\nNew LoadShape.t npts=2 interval=12 mult=[2 3]\n"
    net = load_text(tmp_path, f"{SHAPED}{twin}New Load.big bus1=b kw=10 daily=t{BASES}")
    p, _ = jd.read_load_shapes(tmp_path / "circuit.dss", net, minutes=720).injections()
    np.testing.assert_allclose(-3e3 * net.base_mva * p[:, ::3], [[1680, 20], [1200, 30]], 1e-5)


@pytest.mark.parametrize("steps", [4, 200_000])
def test_a_wrong_power_over_time_is_found(steps, tmp_path, monkeypatch):
    def too_high_at_the_peak(*arguments):
        return [r._replace(kva=r.kva * (1 + (r.kva.real < -0.9))) for r in record(*arguments)]

    net, record = load_text(tmp_path, SHAPED + BASES), load_shapes.record
    monkeypatch.setattr(load_shapes, "record", too_high_at_the_peak)
    with pytest.warns(jd.JaxdistWarning, match=r":00, load.big injects -4800 kW, .* and -2400 kW"):
        jd.read_load_shapes(tmp_path / "circuit.dss", net, steps=steps)


def test_an_unknown_cause_is_not_blamed_on_a_star_point(tmp_path, monkeypatch):
    solve = cross_check.HostSolver.solve
    monkeypatch.setattr(cross_check.HostSolver, "solve", lambda *given: 1.001 * solve(*given))
    with pytest.warns(jd.JaxdistWarning, match="the cause is not known"):
        load_text(tmp_path, FEEDER + BASES)


def test_the_control_of_a_disabled_capacitor_can_still_be_named():
    net = jd.load(CASES / "opendss/disabled_capacitor.dss")
    assert list(net.without_controls("capcontrol.k").controls) == ["regcontrol.r"]
