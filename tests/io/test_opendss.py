import os
import shutil

import numpy as np
import pytest

import jaxdist as jd
from tests.helpers import DATA
from tests.references import opendss, opendss_voltages

pytestmark = pytest.mark.filterwarnings("error::jaxdist.errors.JaxdistWarning")

FEATURES = DATA / "features.dss"
SMALL = """New Circuit.small basekv=12.47
New Line.a bus1=sourcebus bus2=end length=3
New Load.a bus1=end kv=12.47 kw=900
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def voltages(net, factor=1.0):
    scale = np.where([port.startswith("load.") for port in net.ports], factor, 1)
    solution = jd.solve(net, scale * net.p, scale * net.q)
    return np.asarray(solution.vm) * np.exp(1j * np.asarray(solution.va))


def assert_matches(net, engine, factors=(1, 0.3, 1.3), commands=()):
    for factor in factors:
        expected = opendss_voltages(engine, net, factor, commands)
        np.testing.assert_allclose(voltages(net, factor), expected, rtol=0, atol=1e-6)


def load_text(folder, text):
    (folder / "circuit.dss").write_text(text)
    return jd.load(folder / "circuit.dss")


@pytest.mark.parametrize(
    "path",
    [
        "13Bus/IEEE13Nodeckt.dss",
        "34Bus/ieee34Mod1.dss",
        "34Bus/ieee34Mod2.dss",
        "37Bus/ieee37.dss",
        "123Bus/IEEE123Master.dss",
        "123Bus/IEEE123Switches.dss",
        "4Bus-DY-Bal/4Bus-DY-Bal.DSS",
        "4Bus-GrdYD-Bal/4Bus-GrdYD-Bal.DSS",
        "4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss",
        "4Bus-YY-Bal/4Bus-YY-Bal.DSS",
        "LVTestCase/Master.dss",
        "8500-Node/Master.dss",
        "8500-Node/Master-unbal.dss",
    ],
)
def test_ieee_feeders_match_the_engine(path, feeders):
    assert_matches(jd.load(feeders / "opendss" / path), opendss(feeders / "opendss" / path))


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("ieee13", "13Bus/IEEE13Nodeckt.dss"),
        ("ieee34", "34Bus/ieee34Mod1.dss"),
        ("ieee123", "123Bus/IEEE123Master.dss"),
    ],
)
def test_built_in_feeders_are_the_ieee_ones(name, path, feeders, feeder):
    expected = opendss_voltages(opendss(feeders / "opendss" / path), feeder(name))
    # They are converted from another edition, whose regulators and line charging differ a little.
    np.testing.assert_allclose(voltages(feeder(name)), expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("script", ["34Bus/Run_IEEE34Mod1.dss", "123Bus/Run_IEEE123Bus.DSS"])
def test_run_scripts_load_with_their_own_taps(script, feeders):
    taps = jd.load(feeders / "opendss" / script).taps
    assert taps["reg1a"] == pytest.approx(1.075 if "34" in script else 1.04375)


@pytest.mark.quick
def test_every_kind_of_element_matches_the_engine(feeder):
    net, engine = feeder("features"), opendss(FEATURES)
    assert net.is_radial
    assert "dark.1" in " ".join(net.notes) and "frozen" in " ".join(net.notes)
    assert_matches(net, engine, (1, 0.3, 1.3, -1, 6))


def test_flows_and_losses_match_the_engine(feeder):
    net, circuit = feeder("features"), opendss(FEATURES).ActiveCircuit
    solution = jd.solve(net)
    for name in ("line.dc", "line.de", "transformer.sub", "reactor.series"):
        circuit.SetActiveElement(name)
        element = circuit.ActiveCktElement
        powers = element.Powers.view(complex).reshape(2, -1)[:, :3] / 1e3
        rows = np.array([net.branches.index(f"{name}.{phase}") for phase in (1, 2, 3)])
        np.testing.assert_allclose(
            (solution.p_from + 1j * solution.q_from)[rows], powers[0], atol=1e-6
        )
        np.testing.assert_allclose((solution.p_to + 1j * solution.q_to)[rows], powers[1], atol=1e-6)
        amps = (
            solution.current[rows]
            * 1e3
            / net.base_kv[net.nodes.index("sourcebus.1" if "sub" in name else "a.1")]
        )
        np.testing.assert_allclose(amps, element.CurrentsMagAng[:6:2], rtol=1e-6)
    assert solution.losses == pytest.approx(circuit.Losses[0] / 1e6, abs=1e-6)


def test_taps_capacitors_ports_and_switches_match_the_engine(feeder):
    net = feeder("features").with_taps({"reg1": 0.95, "Transformer.service": 1.04})
    net = net.with_capacitors({"bank#2": True, "delta": False})
    net = net.add_port("pv", "g.2", p=0.2).add_port("wind", "d.3", "d.1", p=0.1, q=-0.05)
    wide = "phases=1 vminpu=0.1 vmaxpu=3"
    changes = [
        "transformer.reg1.wdg=2 tap=0.95",
        "transformer.service.wdg=2 tap=1.04",
        "capacitor.bank.states=[1 1]",
        "capacitor.delta.states=[0]",
        f"new generator.pv bus1=g.2 kv=7.2 kw=200 kvar=0 {wide}",
        f"new generator.wind bus1=d.3.1 conn=delta kv=12.47 kw=100 kvar=-50 {wide}",
    ]
    engine = opendss(FEATURES)
    assert_matches(net, engine, [1], changes)
    meshed = net.switch(close=["tie", "spare", "cut"])
    assert not meshed.is_radial
    assert_matches(
        meshed, engine, [1], ["close line.tie 2", "close line.cut 1", "enable line.spare"]
    )


@pytest.mark.parametrize(
    "extra",
    [
        "Set LoadMult=0.7",
        "Set Year=5",
        "Edit Vsource.source pu=0.45",
        "New Vsource.far bus1=end basekv=12.47 pu=0.99 angle=-1 mvasc3=50 mvasc1=40",
        "Edit Vsource.source z1=[1 4] z2=[2 3] z0=[3 9]\n"
        "New Load.b bus1=end.2 phases=1 kv=7.2 kw=500",
        "New Load.star bus1=end.1.2.3.4 kv=12.47 kw=300 model=2\n"
        "New Load.b bus1=end.1.4 phases=1 kv=7.2 kw=30 model=2",
        "Open Line.a 2 2\nNew Capacitor.c bus1=end kv=12.47 kvar=100 conn=delta",
        "New Capacitor.c bus1=end bus2=on cuf=900\nNew Generator.g bus1=on kv=12.47 kw=500 model=7",
        "New Fault.f bus1=end.1 r=200\n"
        "New Load.two bus1=end.1.2.3 phases=2 conn=delta kv=12.47 kw=200",
    ],
)
def test_less_common_circuits_match_the_engine(extra, tmp_path):
    net = load_text(tmp_path, f"{SMALL}{extra}\nCalcVoltageBases\n")
    assert_matches(net, opendss(tmp_path / "circuit.dss"), [1])


def test_missing_voltage_bases_are_inferred(tmp_path, feeder):
    net = load_text(tmp_path, FEATURES.read_text().split("Set VoltageBases")[0])
    live = np.abs(voltages(net)) > 0.5
    assert live.mean() > 0.5
    np.testing.assert_allclose(net.base_kv[live], feeder("features").base_kv[live], rtol=2e-3)


def test_windows_scripts_load_and_touch_nothing(tmp_path):
    folder = tmp_path / "my feeder (v2)"
    (folder / "Sub Dir").mkdir(parents=True)
    (folder / "Sub Dir" / "MODEL.DSS").write_text(SMALL + "! é\n", "utf-16", newline="\r\n")
    (folder / "Sub Dir" / "Shape.CSV").write_text("0.5\n1\n")
    (folder / "Run_it.dss").write_text(
        '/* Redirect nothing.dss\n*/\nCompile "sub dir\\model.dss" ! the model\n'
        "New Loadshape.s npts=2 mult=(file=shape.csv) action=dblsave\n"
        "New Generator.g bus1=end kv=12.47 kw=0 kvar=0 debugtrace=yes\nNew Monitor.m line.a\n"
        "New EnergyMeter.m line.a\nSet Editor=false DemandInterval=yes Recorder=yes\n"
        f'Set DataPath="{folder}"\nBuscoords missing.csv\nSolve\nsh voltages\nPlot profile\n'
        f'Export voltages "{folder}/v.csv"\nSave circuit dir="{folder}/saved"\nDump\n'
    )
    before, directory = sorted(tmp_path.rglob("*")), os.getcwd()
    net = jd.load(folder / "Run_it.dss")
    assert (sorted(tmp_path.rglob("*")), os.getcwd()) == (before, directory)
    np.testing.assert_allclose(voltages(net), voltages(load_text(tmp_path, SMALL)), atol=1e-9)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("New IndMach012.m bus1=end kv=12.47 kw=50", "indmach012.m affects the power flow"),
        ("New Generator.g bus1=end model=6 UserModel=mine", "line 6: usermodel=mine"),
        ("DOScmd echo", "line 6: jaxdist does not run the command DOScmd"),
        ("New Line.b bus1=end bus2=far lenth=3", "circuit.dss, line 6: .*lenth"),
        ("Redirect gone.dss", "line 6: there is no file 'gone.dss'"),
        ("Redirect circuit.dss", "redirects to itself"),
        ("Frobnicate", "line 6: .*Frobnicate"),
        ("Set LoadModel=Admittance", "LoadModel=Admittance"),
        ("Clear", "defines no circuit"),
    ],
)
@pytest.mark.quick
def test_refusals_name_the_cause(extra, message, tmp_path):
    with pytest.raises(jd.JaxdistError, match=message):
        load_text(tmp_path, SMALL + extra)


def test_loading_leaves_the_users_own_engine_alone(tmp_path):
    from dss import DSS

    shutil.copy(FEATURES, tmp_path)
    DSS.Text.Command = "new circuit.mine"
    jd.load(tmp_path / "features.dss")
    assert DSS.ActiveCircuit.Name == "mine"
