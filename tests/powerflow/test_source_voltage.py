"""A source voltage for each scenario and each phase."""

import jax
import numpy as np
import pytest

import jaxdist as jd
from tests.engine_controls import BANK, Engine, circuit
from tests.helpers import assert_gradient
from tests.pandapower_cases import tapped_grid
from tests.references import dense_power_flow, opendss, opendss_voltages, random_case

LEVELS = np.array([0.96, 1.0, 1.045])


@pytest.mark.parametrize("loops", [0, 2])
def test_each_source_of_a_random_feeder(loops):
    case = random_case(3, loops=loops)
    net = jd.from_arrays(**case)
    found = jd.solve(net, source_vm={net.sources[1]: LEVELS})
    for level, vm, p_from in zip(LEVELS, found.vm, found.p_from, strict=True):
        voltage, sent, _ = dense_power_flow(
            case | {"source_vm": np.r_[case["source_vm"][0], level]}
        )
        np.testing.assert_allclose(vm, abs(voltage), atol=1e-9)
        np.testing.assert_allclose(p_from, sent.real, atol=1e-8)


@pytest.mark.parametrize("name", ["case33bw", "coupled", "case14", "ieee13", "isource", "taps"])
def test_every_solver_gives_what_a_network_with_that_source_gives(name, feeder):
    net = jd.load(tapped_grid()) if name == "taps" else feeder(name)
    taps = {"taps": {"trafo 0": 0.98}, "ieee13": {"reg1": 1.02}}.get(name)
    found = jd.solve(net, taps=taps, source_vm=np.r_[LEVELS, np.nan])
    assert found.converged.tolist() == [True, True, True, False]
    for level, vm, losses in zip(LEVELS, found.vm, found.losses, strict=False):
        expected = jd.solve(net.replace(source_vm=level), taps=taps)
        np.testing.assert_allclose(
            np.r_[vm, losses], np.r_[expected.vm, expected.losses], atol=1e-8
        )


@pytest.mark.parametrize("name", ["case33bw", "looped", "street"])
def test_derivatives(name, feeder):
    net = feeder(name)

    def score(level):
        found = jd.solve(net, source_vm={net.sources[0]: level})
        return (found.vm**3).sum() + found.losses.sum()

    assert_gradient(score, LEVELS)


def test_each_phase_as_three_sources_in_opendss(tmp_path):
    rest = """New Line.a bus1=s bus2=b r1=0.3 x1=0.6 r0=0.7 x0=1.9 length=4 units=km
New Load.a bus1=b kv=12.47 kw=2400 kvar=900 conn=delta
Set VoltageBases=[12.47]
CalcVoltageBases"""
    impedance, levels = "z1=[0.2 1] z0=[0.5 2]", [1.03, 0.98, 1.0]
    (tmp_path / "one.dss").write_text(
        f"New Circuit.c bus1=s basekv=12.47 angle=10 {impedance}\n{rest}"
    )
    ideal = f"phases=1 basekv={12.47 / 3**0.5} z1=[0 1e-8] z0=[0 1e-8]"
    three = [
        f"New {kind} bus1=e.{k + 1} pu={levels[k]} angle={10 - 120 * k} {ideal}"
        for k, kind in enumerate(["Circuit.c", "Vsource.b", "Vsource.c"])
    ]
    behind = "New Line.z bus1=e bus2=s r1=0.2 x1=1 r0=0.5 x0=2 c1=0 c0=0"
    (tmp_path / "three.dss").write_text("\n".join([*three, behind, rest]))
    net = jd.load(tmp_path / "one.dss")
    found = jd.solve(net, source_vm={"s.1": 1.03, "S.2": 0.98})
    expected = opendss_voltages(opendss(tmp_path / "three.dss"), net)
    np.testing.assert_allclose(found.vm * np.exp(1j * found.va), expected, atol=1e-6)


def test_regulators_answer_a_source_that_moves_over_time(tmp_path):
    path, net = circuit(tmp_path, *(f"{line} vreg=123 band=2" for line in BANK))
    source, engine = net.sources[0].partition(".")[0], Engine(path, net)
    (tmp_path / "day.csv").write_text(f"time,{source} vm\n10:00,1.05\n11:00,0.97\n12:00,0.98\n")
    series = jd.solve_profiles(net, jd.read_profiles(tmp_path / "day.csv", net), controls=True)
    for level, vm in zip([1.05, 0.97, 0.98], series.vm, strict=True):
        engine.run(f"vsource.source.pu={level}")
        np.testing.assert_allclose(vm, engine.settle(reset=False).vm, atol=1e-6)
    assert np.ptp(series.taps["r1"]) > 0.05


def test_it_works_under_vmap(feeder):
    net = feeder("case33bw")
    mapped = jax.jit(jax.vmap(lambda level: jd.solve(net, source_vm=level).vm))(LEVELS)
    np.testing.assert_allclose(mapped, jd.solve(net, source_vm=LEVELS).vm, atol=1e-12)


@pytest.mark.parametrize(
    ("given", "words"),
    [(12660, "give it per unit"), ({"2": 1.0}, "Unknown source '2'"), (np.ones(4), "do not fit")],
)
def test_mistakes_are_named(given, words, feeder):
    net = feeder("case33bw")
    with pytest.raises(jd.JaxdistError, match=words):
        jd.solve(net, np.tile(net.p, (3, 1)), source_vm=given)
