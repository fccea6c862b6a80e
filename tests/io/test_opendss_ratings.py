import numpy as np
import pytest

import jaxdist as jd
from tests.helpers import DATA
from tests.io.test_opendss import voltages
from tests.references import opendss

RATINGS = DATA / "ratings.dss"


@pytest.fixture(scope="module")
def net():
    return jd.load(RATINGS)


@pytest.fixture(scope="module")
def pin_loading(net):
    data = net.grid.data
    flows = np.asarray(data.admittances()) * voltages(net)[np.asarray(data.entry_node)]
    current = np.zeros(len(data.pin_node), complex)
    np.add.at(current, np.asarray(data.entry_pin), flows)
    return np.abs(current) / np.where(data.pin_limit > 0, data.pin_limit, np.inf)


def terminal_loading(net, pin_loading, name):
    data = net.grid.data
    own = np.asarray(data.pin_element) == net.labels.elements.index(name)
    terminal = np.asarray(data.pin_terminal)[own]
    return np.array([pin_loading[own][terminal == t].max() for t in np.unique(terminal)])


def engine_element(name):
    circuit = opendss(RATINGS).ActiveCircuit
    circuit.SetActiveElement(name)
    element = circuit.ActiveCktElement
    return element, element.CurrentsMagAng[::2].reshape(element.NumTerminals, -1).max(axis=1)


@pytest.mark.parametrize(
    "name",
    ["line.own", "line.coded", "line.switch", "reactor.rated", "transformer.two", "autotrans.auto"],
)
def test_loading_is_the_engines_at_both_ends(name, net, pin_loading):
    element, amps = engine_element(name)
    loading = terminal_loading(net, pin_loading, name)
    rated_amps = element.NormalAmps / (1.1 if "trans" in name else 1)  # the nameplate
    assert loading[0] == pytest.approx(amps[0] / rated_amps, rel=1e-5)
    assert loading[1] == pytest.approx(loading[0], rel=1e-2)


@pytest.mark.parametrize(
    ("name", "rated_amps"),
    [
        ("transformer.three", np.array([1000 / 12.47, 600 / 4.16, 300 / 0.48]) / 3**0.5),
        ("transformer.service", np.array([50 / 7.2, 25 / 0.12, 25 / 0.12])),
        ("transformer.across", 80 / np.array([12.47, 0.48])),
    ],
)
def test_each_winding_has_its_own_limit(name, rated_amps, net, pin_loading):
    element, amps = engine_element(name)
    assert element.NormalAmps == pytest.approx(rated_amps[0] * (1 if "across" in name else 1.1))
    np.testing.assert_allclose(terminal_loading(net, pin_loading, name), amps / rated_amps, 1e-5)


def test_rating_is_the_power_at_the_from_end(net):
    kva = dict(zip(net.branches, 1e3 * np.asarray(net.rating), strict=True))
    assert kva["transformer.two.1"] == pytest.approx(100 / 3)
    assert kva["line.switch.2"] == pytest.approx(400 * 12.47 / 3**0.5)
    assert kva["reactor.unrated.1"] == kva["line.bare.1"] == 0


def test_default_ratings_are_marked(net):
    marked = np.array(net.labels.elements)[np.asarray(net.grid.data.default_rating)]
    assert set(marked) == {"line.switch", "line.plain", "transformer.plain", "line.tie"}
    assert any("line.switch" in note and "only OpenDSS's default" in note for note in net.notes)


@pytest.mark.parametrize("season", [0, 1])
def test_seasonal_ratings_are_the_engines(season, tmp_path):
    (path := tmp_path / "seasons.dss").write_text(f"""Redirect "{DATA / "two_sections.dss"}"
Edit Line.a ratings=[10]
Edit Line.b seasons=2 ratings=[40 60]
New LineCode.s seasons=3 ratings=[10 20 30]
New Line.c bus1=b2 bus2=b3 linecode=s
New XfmrCode.x kvs=[12.47 0.48] kvas=[500 500] seasons=2 ratings=[300 350]
New Transformer.t xfmrcode=x buses=[b3 low]
New Transformer.u buses=[low lower] kvs=[0.48 0.208] normhkva=90 seasons=2 ratings=[70 80]
New Load.low bus1=lower kv=0.208 kw=50
New XYCurve.season npts=2 xarray=[0 8760] yarray=[{season} {season}]
Set SeasonRating=yes SeasonSignal=season VoltageBases=[12.47 0.48 0.208]
CalcVoltageBases""")
    net, theirs = jd.load(path), opendss(path).ActiveCircuit.PDElements
    assert f"is that of season {season}" in " ".join(net.notes)
    amps = 1e3 * net.base_mva * net.rating / net.base_kv[net.edges[0]]
    limits = 100 * theirs.AllMaxCurrents() / theirs.AllPctNorm()
    for name, limit in zip(theirs.AllNames, limits, strict=True):
        margin = 1.1 if name.startswith("Transformer") else 1  # the engine's own
        assert margin * amps[net.branches.index(f"{name.lower()}.1")] == pytest.approx(limit)
