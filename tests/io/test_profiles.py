import csv

import numpy as np
import pytest

import jaxdist as jd

pytestmark = pytest.mark.quick

CLEAN = "time,18 kW,18 kvar,25,33 kW\n"
CLEAN += "2026-01-01 00:00,90.5,40,0.5,120\n2026-01-01 00:15,-30,0,1.25,30\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, net, text, encoding="utf-8", reader=jd.read_profiles):
    (folder / "loads.csv").write_bytes(text.encode(encoding))
    return reader(folder / "loads.csv", net)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (SEMICOLONS, "utf-8"),
        ("sep=;\nMesswerte Süd;;;;\n;;;;\n" + SEMICOLONS + ";;;;\n", "cp1252"),
        ("Loads, 2026\n\n" + CLEAN.upper().replace("\n", ",\n\n"), "utf-8"),
        (CLEAN.replace("2026-01-01 ", "01/02/2026,").replace("time", "Date,Time"), "utf-8"),
        (
            CLEAN.replace("2026-01-01 00:00", '"Jan 1, 2026"').replace("18 kW", " Bus 18 (kW)"),
            "utf-8",
        ),
        (
            CLEAN.replace("time", "")
            .replace("33 kW", "33_MW")
            .replace("120", "0.12")
            .replace(",30\n", ",0.03"),
            "utf-8",
        ),
    ],
)
def test_files_as_people_save_them(text, encoding, tmp_path, feeder):
    net = feeder("case33bw")
    expected = np.tile(np.array([net.p, net.q])[:, None], (1, 2, 1))
    expected[:, :, 17] = np.array([[-90.5, 30], [-40, 0]]) / 1e4
    expected[:, :, 24] *= [0.5, 1.25]
    expected[:, :, 32] *= [2, 0.5]  # 60 kW as it stands, and its power factor stays
    np.testing.assert_allclose(read(tmp_path, net, text, encoding).injections(), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("18 kvar", "81 kvar"), "column '81 kvar': Unknown bus or load"),
        (CLEAN.replace("90.5", "ninety"), "line 2, column '18 kW': 'ninety'"),
        (CLEAN.replace("90.5", ""), "line 2, column '18 kW' has no value"),
        (CLEAN.replace("90.5", "90,5"), "line 2 has 6 cells"),
        (CLEAN.replace("120", '"1,200"'), "one decimal mark"),
        ("time;18 kW\n0;1.200\n", "decimals or thousands"),
        (CLEAN.replace("33 kW", "33"), "column '33' has no unit"),
        (CLEAN.replace("33 kW", "25 kW"), "set the same thing"),
        (CLEAN + "Total,1,1,1,1\n", "line 4 is a 'Total' row"),
        ("time,a,b\n0,1,2\n1,3,4\n", "column 'a'"),
        ("time,18 kW,hourly kW\n0,1,2\n", "column 'hourly kW'"),
        ("18 kW,25 kW\n1,2\n#N/A,3\n", "line 3, column '18 kW' has no value"),
        ('18 kW\n"1,200"\n', "decimals or thousands"),
        ("time,18 kW\n", "no row of numbers"),
        ("", "empty"),
    ],
)
def test_wrong_files_get_the_place_and_an_example(text, message, tmp_path, feeder):
    with pytest.raises(jd.JaxdistError, match=f"(?s)loads.csv: .*{message}.*looks like this"):
        read(tmp_path, feeder("case33bw"), text)


def test_multiphase_columns(tmp_path, feeder):
    net = feeder("features")
    text = "all,Load.Power kW,load.house,pvsystem.roof kW,bus e kvar\n0.5,300,2,10,16\n"
    (p,), (q,) = read(tmp_path, net, text).injections()
    at = net.ports.index
    with pytest.raises(jd.JaxdistError, match="could be"):
        read(tmp_path, net, text.replace("load.house", "house"))
    assert p[at("load.power.2")] == pytest.approx(-0.1)
    assert p[at("pvsystem.roof.1")] == pytest.approx(0.01)
    assert p[at("load.house.1")] == pytest.approx(-0.04)
    assert p[at("load.cvr.1")] == pytest.approx(-0.15)
    assert p[at("generator.engine.1")] == net.p[at("generator.engine.1")]
    assert [q[at("load.impedance.1")], q[at("load.motor.1")]] == pytest.approx([-0.009, -0.007])


def test_measurements_keep_their_gaps(tmp_path, feeder):
    net, text = feeder("case33bw"), "step,all,18 vm,33 vm\n0,1,0.913,\n1,0.5,N/A,0.96\n"
    data = read(tmp_path, net, text, reader=jd.read_measurements)
    np.testing.assert_array_equal(
        data.vm[:, np.array([17, 32])], [[0.913, np.nan], [np.nan, 0.96]], equal_nan=True
    )
    assert np.isnan(data.vm).sum() == 64
    with pytest.raises(jd.JaxdistError, match="line 2, column '18 vm': 11560 is not a voltage"):
        read(tmp_path, net, text.replace("0.913", "11560"), reader=jd.read_measurements)


def test_a_time_series_in_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxdist.applications.time_series._CHUNK_ENTRIES", 6)
    net = jd.from_arrays(["=1+1", "a,b"], ["a,b", "c"], 0.1, 0.1, -0.1, buses=["=1+1", "a,b", "c"])
    profiles, done = read(tmp_path, net, "time,all\n@a,1\nb,9\nc,2\nd,-2\ne,0\n"), []
    series = jd.solve_profiles(net, profiles, progress=done.append)
    assert done == [2, 4, 5] and series.converged.tolist() == [True, False, True, True, True]
    assert series.under.any(1).tolist() == [False, False, True, False, False] and series.over[3, 2]
    np.testing.assert_allclose(series.to_pandas().loc["c"], jd.solve(net, 2 * net.p).vm)
    series.to_csv(tmp_path / "out.csv")
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert rows[0] == ["time", "'=1+1", "a,b", "c"] and rows[1][0] == "'@a"
    assert rows[2] == ["b", "", "", ""] and float(rows[3][3]) == pytest.approx(series.vm[2, 2])
