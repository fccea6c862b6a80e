import io
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxdist as jd
from jaxdist.io.tables import blocks, rows
from jaxdist.network.places import port_ends

METERS = {"A1": "house1", "B2": "house5"}
ZONE = "Europe/London"


def read(text, net, reader=jd.read_measurements, **options):
    """The result, and all that it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = reader(io.StringIO(text) if isinstance(text, str) else text, net, **options)
    return found, " ".join(str(x.message) for x in caught)


def kw(net, p, port):
    return -1e3 * net.base_mva * np.asarray(p)[:, net.ports.index(f"load.{port}.1")]


def export(start="2025-10-25 22:00", steps=12):
    """A1 takes k kWh in step k. B2 exports 1 kWh."""
    times = pd.date_range(start, periods=steps, freq="30min", tz=ZONE)
    records = [
        (meter, time.strftime("%Y-%m-%d %H:%M"), taken, given, 0.25, 230 + k, "A")
        for k, time in enumerate(times)
        for meter, taken, given in (("A1", k, 0), ("B2", 0.5, 1.5))
    ]
    names = ["Meter", "Timestamp", "Import kWh", "Export kWh", "kvarh", "Voltage (V)", "Quality"]
    return times, pd.DataFrame(records, columns=names)


@pytest.mark.parametrize("start", ["2025-10-25 22:00", "2025-03-29 22:00"])
@pytest.mark.parametrize("order", ["as written", "by meter", "by text", "newest first"])
def test_an_export_as_it_comes(start, order, feeder):
    net, (times, table) = feeder("street"), export(start)
    table = pd.concat([table.drop(4), table.loc[[1]]]).sort_index(kind="stable")
    table.loc[2, "Voltage (V)"], table.loc[9, "Quality"] = 0, "E"
    if order == "newest first":
        table = table[::-1]
    elif order != "as written":
        table = table.sort_values("Meter" if order == "by meter" else "Timestamp", kind="stable")
    source = pd.DataFrame({"Timestamp": times.tz_convert("UTC"), "kV": 11 + np.arange(12) / 100})
    options = {"meters": METERS, "gaps": "interpolate", "timezone": ZONE, "source_vm": source}
    data, said = read(table.to_csv(index=False), net, **options)
    np.testing.assert_allclose(kw(net, data.p, "house1"), 2 * np.arange(12), atol=1e-9)
    np.testing.assert_allclose(kw(net, data.p, "house5"), -2)
    np.testing.assert_allclose(kw(net, data.q, "house5"), 0.5)
    volts = np.where(np.isin(np.arange(12), (1, 2)), np.nan, 230 + np.arange(12))
    np.testing.assert_allclose(data.port_vm[:, 0] * 400 / 3**0.5, volts, equal_nan=True)
    np.testing.assert_array_equal(
        data.vm[:, port_ends(net)[0, 0]], data.port_vm[:, 0], equal_nan=True
    )
    np.testing.assert_allclose(data.source_vm["mv.2"], source["kV"] / 11)
    for words in (
        "dropped 1 repeated row",
        "interpolated 3 values",
        "1 voltage of 0 V",
        "'Quality'",
    ):
        assert words in said
    assert data[2:5].port_vm.shape == (3, 12)


def test_all_problems_are_told_at_once(feeder):
    table = export()[1].drop(4).assign(Temperature=3)
    with pytest.raises(jd.JaxdistError, match="4 problems") as error:
        read(table, feeder("street"))
    for words in ("timezone=", "meters=", "gaps=", "'Temperature'", "'A1', 'B2'"):
        assert words in str(error.value)


@pytest.mark.parametrize(("gaps", "wanted"), [("drop", [2, 8]), ("interpolate", [2, 5, 5, 8])])
def test_running_totals_with_a_missing_row(gaps, wanted, feeder):
    net, text = feeder("street"), "time,house1 kWh\n00:00,10\n00:30,11\n01:30,16\n02:00,20\n"
    profiles, said = read(text, net, jd.read_profiles, totals=True, gaps=gaps)
    np.testing.assert_allclose(kw(net, profiles.injections()[0], "house1"), wanted)
    assert "1 step with no row" in said and ("01:00" in profiles.times) == (gaps != "drop")


def test_a_row_that_could_be_of_either_hour_is_a_gap(feeder):
    table = export()[1]
    table = table.drop(table.index[(table.Meter == "A1") & (table["Import kWh"] > 7)][:2])
    data, said = read(table, feeder("street"), meters=METERS, timezone=ZONE, gaps="drop")
    assert len(data) == 8 and "dropped 2 rows that could be" in said


def test_a_house_that_exports_gives_no_reactive_power(feeder):
    net = feeder("street")
    p, q = read("time,house1 kW\n0,2\n1,-3\n", net, jd.read_profiles)[0].injections()
    np.testing.assert_allclose(kw(net, p, "house1"), [2, -3])
    np.testing.assert_allclose(kw(net, q, "house1"), [2 * np.tan(np.arccos(0.97)), 0])


@pytest.mark.parametrize(("unit", "nominal"), [("V", 12_660 / 3**0.5), ("kV", 12.66)])
def test_meters_at_one_balanced_bus_add_up(unit, nominal, feeder, tmp_path):
    net, meters = feeder("case33bw"), tmp_path / "meters.csv"
    meters.write_text("Our meters\nbus;;id\n18;;007\n18;;M25\n")
    text = f"meter,time,kW,{unit}\n007,10:00,30,{0.95 * nominal}\nM25,10:00,12,{0.97 * nominal}\n"
    data, _ = read(text, net, meters=meters)
    assert [data.p[0, 17], data.vm[0, 17]] == pytest.approx([-0.042 / net.base_mva, 0.96])
    assert read(text.replace("M25", "25"), net, meters={"007": 18, 25: 18})[0].p[0, 24] == net.p[24]
    with pytest.raises(jd.JaxdistError, match="meter '26' is not among the meters"):
        read(text.replace("M25", "26"), net, meters=meters)


def test_ports_between_phases_and_meters_of_several(feeder):
    net = feeder("ieee13")
    text = "time,646 kV,671 L2 kV,671 kV\n0,4.2,4.1,4.15\n"
    data, said = read(text, net)
    read_at = np.flatnonzero(np.isfinite(data.port_vm[0]))
    found = {net.ports[k]: float(data.port_vm[0, k]) * 4.16 / 3**0.5 for k in read_at}
    assert found == pytest.approx({"load.646.1": 4.2, "load.671.2": 4.1})
    assert np.isnan(data.vm).all() and "several ports" in said


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"meters": {"A1": "house1", "B2": "house99"}}, "'B2' is at 'house99', which street lacks"),
        ({"timezone": "Europe/Londn"}, "Europe/London"),
        ({"gaps": "fill"}, "Choose from 'refuse'"),
        ({"source_vm": pd.DataFrame({"time": ["2020-01-01 00:00"], "kV": [11]})}, "has no reading"),
        ({"source_vm": pd.DataFrame({"time": export()[0], "V": 11})}, "about 11 V, but"),
    ],
)
def test_wrong_options_are_named(change, message, feeder):
    with pytest.raises(jd.JaxdistError, match=message):
        read(export()[1], feeder("street"), **{"meters": METERS, "timezone": ZONE} | change)


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}])
def test_blocks_read_as_rows_do(style, feeder, monkeypatch):
    net, table = feeder("street"), export(steps=600)[1].astype({"Voltage (V)": float})
    table["Voltage (V)"] = np.where(table.index == 900, np.nan, 230 + table.index / 100)
    lines = table.to_csv(index=False, **style).splitlines(keepends=True)
    text = "".join([*lines[:700], "\n", lines[0], *lines[700:]])
    monkeypatch.setattr(blocks, "_CHARACTERS", 2000)
    taken, original = [], rows._Body.add_at_once
    monkeypatch.setattr(
        rows._Body, "add_at_once", lambda *x: taken.append(original(*x)) or taken[-1]
    )
    quick, _ = read(text, net, meters=METERS, timezone=ZONE)
    assert sum(taken) > 10 and not all(taken)
    with pytest.raises(jd.JaxdistError, match="line 1103, column 'kvarh': 'x'"):
        spoilt = lines[1100].replace(f"0{style.get('decimal', '.')}25", "x")
        read(text.replace(lines[1100], spoilt), net, meters=METERS, timezone=ZONE)
    slow, _ = read(table, net, meters=METERS, timezone=ZONE)
    np.testing.assert_allclose([quick.p, quick.q], [slow.p, slow.q], rtol=1e-13)
    assert np.isfinite(quick.port_vm).sum() == len(table) - 1
    np.testing.assert_allclose(quick.port_vm, slow.port_vm, rtol=1e-13, equal_nan=True)
