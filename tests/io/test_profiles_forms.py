"""The containers, layouts and units that profiles come in, and those that could mean two things."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxdist as jd

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::jaxdist.errors.JaxdistWarning")]

TIMES = pd.date_range("2026-01-01", periods=2, freq="15min")
FRAME = pd.DataFrame({"18 kW": [90.0, 92], "25 kW": [400, 404]}, TIMES)
T0, T1 = "2026-01-01 00:00", "2026-01-01 00:15"
LONG = f"meter_id,timestamp,kWh\n18,{T0},22.5\n25,{T0},100\n18,{T1},23\n25,{T1},101\n"


@pytest.fixture
def read(feeder):
    def call(source, **stated):
        source = io.StringIO(source) if isinstance(source, str) else source
        return jd.read_profiles(source, feeder("case33bw"), **stated)

    return call


def check(profiles):
    p, q = profiles.injections()
    np.testing.assert_allclose(-1e4 * p[:, [17, 24]], FRAME)
    np.testing.assert_allclose(q[:, 17] / p[:, 17], 40 / 90)


@pytest.mark.parametrize(
    "suffix", ["csv", "csv.gz", "csv.bz2", "csv.xz", "csv.zip", "xlsx", "parquet"]
)
def test_files_by_path_and_open(suffix, tmp_path, read):
    path = tmp_path / f"loads.{suffix}"
    engine, writer = {"xlsx": ("openpyxl", "excel"), "parquet": ("pyarrow", "parquet")}.get(
        suffix, ("pandas", "csv")
    )
    pytest.importorskip(engine)
    getattr(FRAME, f"to_{writer}")(path)
    check(read(path))
    with open(path, "rb") as file:
        assert read(file).times == ("2026-01-01 00:00:00", "2026-01-01 00:15:00")
    path.write_bytes(path.read_bytes()[:25])
    with pytest.raises(jd.JaxdistError, match=f"loads.{suffix}: "):
        read(path)


def test_frames(read):
    by_bus = FRAME.set_axis([18, 25], axis=1)
    for frame in (FRAME, FRAME.reset_index(drop=True), FRAME.reset_index(), FRAME.astype(str)):
        check(read(frame))
    check(read(FRAME.set_axis(pd.MultiIndex.from_product([[18, 25], ["kW"]]), axis=1)))
    check(read(by_bus / 4, unit="kWh"))
    check(read(by_bus.stack().rename("kW")))
    check(read(FRAME.reset_index(names="time").melt("time")))
    long = pd.read_csv(io.StringIO(LONG), parse_dates=["timestamp"])
    check(read(long[::-1]))
    check(read(long.set_index(["meter_id", "timestamp"])))
    with pytest.raises(jd.JaxdistError, match="DataFrame: step '2026-01-01 00:00:00', column '18"):
        read(FRAME.where(FRAME > 90))


def test_workbooks(tmp_path, read, monkeypatch):
    pytest.importorskip("openpyxl")
    path = tmp_path / "loads.xlsx"
    with pd.ExcelWriter(path) as book:
        (2 * FRAME).to_excel(book, sheet_name="April")
        FRAME.to_excel(book, sheet_name="May", startrow=3, startcol=2)
        book.sheets["May"]["A1"] = "Readings"
    check(read(path, sheet="May"))
    with pytest.raises(jd.JaxdistError, match="sheets April, May. Choose one"):
        read(path)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(jd.JaxdistError, match=r'openpyxl.*pip install "\.\[tables\]"'):
        read(path)


def test_unpacked_sizes_are_limited(read, monkeypatch):
    monkeypatch.setattr("jaxdist.limits.FILE_BYTES", 1000)
    text, archive = b"all\n" + b"1\n" * 1000, io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("loads.csv", text)
    for packed in (gzip.compress(text), archive.getvalue()):
        with pytest.raises(jd.JaxdistError, match="more than 1,000 bytes"):
            read(io.BytesIO(packed))


@pytest.mark.parametrize(
    ("text", "stated"),
    [
        (LONG, {}),
        (LONG.replace("\n18,", "\n18.0,"), {}),
        ("Export\n\n" + LONG.replace(",", ";").replace(".", ","), {}),
        (LONG.replace("meter_id,timestamp,kWh", "Anschluss,when,Energy (kWh)"), {}),
        (LONG.replace("kWh", "value"), {"unit": "kWh"}),
        ("bus,step,p_mw\n18,0,.09\n18,1,.092\n25,0,.4\n25,1,.404\n", {}),
        ("t,bus,value,unit\n0,18,90,kW\n0,25,.4,MW\n1,18,92,kW\n1,25,.404,MW\n", {}),
        ("time,18 kWh,25 Wh\n23:45,22.5,1e5\n00:00,23,101000\n", {}),
        ("date,time,18 kWh,25 kWh\n01/02/2026,23:45,22.5,100\n01/02/2026,24:00,23,101\n", {}),
        ("t,18 kWh,25 kWh\n2026-03-29T01:30+01:00,45,200\n2026-03-29T03:00+02:00,46,202\n", {}),
        ("18 kWh,25 kW\n45,400\n46,404\n", {"interval": "30min"}),
        ("time,P_18,25_P\n0,0.09,0.4\n1,0.092,0.404\n", {"unit": "MW"}),
        ("time,P18 [kW],p_mw_25\n0,90,0.4\n1,92,0.404\n", {}),
        ("Active power in MW\ntime,18,25\n0,0.09,0.4\n1,0.092,0.404\n", {"unit": "MW"}),
        ("time,18,25\n,kW,MW\n0,90,0.4\n1,92,0.404\n", {}),
        (f"utc_timestamp,cet_cest,18 kW,25 kW\n{T0},{T0},90,400\n{T1},{T1},92,404\n", {}),
        (f"18 kW,Ablesung,25 kW\n90,{T0},400\n92,{T1},404\n", {}),
        ("k,18 kW,25 kW\n1,90,400\n2,92,404\n", {}),
        ("year,month,hour_of_day,18 kW,25 kW\n2026,1,23,90,400\n2026,1,0,92,404\n", {}),
        ("season,18 kW,25 kW\nwinter,90,400\nsummer,92,404\n", {}),
        ("18 kW,25 kW\r\r\n90,400\r\r\n92,404\r\r\n,\n", {}),
    ],
)
def test_layouts_and_units(text, stated, read):
    check(read(text, **stated))


def test_reactive_columns_and_percent(read):
    (p,), (q,) = read("time,P_18,Q_18,all %\n00:00,0.08,0.03,60\n", unit="MW").injections()
    assert [p[17], q[17], p[24]] == pytest.approx([-0.008, -0.003, -0.6 * 0.042])


@pytest.mark.parametrize(
    ("text", "stated", "message"),
    [
        ("Active power in MW\ntime,18,25\n00:00,0.5,0.9\n", {}, 'mentions MW. State unit="MW"'),
        ("time,18,25\n00:00,0.09,0.42\n", {}, "near the network's own in MW"),
        ("time,1\n00:00,0.5\n", {}, "no load there"),
        (",1,2,3,4\n18,0.5,0.6,0.7,0.8\n25,0.4,0.5,0.6,0.7\n", {}, "Transpose"),
        (",2,3\n18,50,60\n19,40,50\n", {"unit": "kW", "columns": "bus"}, "Transpose"),
        ("bus,1,2,3\n18,0.5,0.6,0.7\n", {}, "Transpose"),
        ("meter,00:00,00:15\n18,0.5,0.6\n", {}, "Transpose"),
        ("1\n0.9\n0.8\n", {}, "could be values"),
        ("20,30\n22,31\n", {"unit": "kW"}, "could be values"),
        ("00:00,2\n00:15,0.9\n", {}, "no header"),
        ("18 kW,25 kW\n80,300\n,\n70,310\n", {}, "line 3 is empty"),
        ("all\n1\n\n0.8\n", {}, "line 3 is empty"),
        ("time,P_18\n0,0.08\n", {}, "no unit; state the unit"),
        ("time,P_18 kvar\n0,8\n", {}, "does not fit its unit"),
        ("time,18 kVA\n0,8\n", {}, "'kVA' is not a unit"),
        ("time,feeder18\n0,0.08\n", {}, "as in '18 kW'"),
        ("time,PV 18 kW\n0,8\n", {}, "generation there is negative"),
        ("time,all\n00:00,60\n", {}, "Name it 'all %' or 'all multiplier'"),
        ("time,all kW\n00:00,60\n", {}, "cannot be a power"),
        ("time,18 kW\n0,8\n", {"unit": "MW"}, "fits no column"),
        ("time,18 kW,hourly_load\n0,8,3\n", {}, "column 'hourly_load'"),
        ("step,18 kWh\n0,8\n1,7\n", {}, "interval="),
        ("time,18 kWh\n00:00,8\n00:15,7\n00:30,7\n01:00,7\n", {}, "not even: at line 5"),
        ("time,18 kWh\n01/02/2026,8\n01/03/2026,7\n", {}, "day or its month first"),
        ("18 kWh\n8\n", {"interval": "15"}, "not a length of time"),
        ("18 kW\n8\n", {"interval": "15min"}, "no column holds energy"),
        (LONG.replace("kWh", "value"), {}, "no unit"),
        (LONG.replace("kWh", "export kWh"), {}, "'export kWh'"),
        (LONG + f"18,{T1},5\n", {}, "line 6 is a second reading of meter '18'"),
        (LONG.replace(f"25,{T1},101\n", ""), {}, f"step '{T1}', column '25 kWh' has no value"),
        ("time,18\n0,1\n", {"columns": "sgen"}, "Choose from bus"),
    ],
)
def test_tables_that_could_be_misread(text, stated, message, read):
    with pytest.raises(jd.JaxdistError, match=f"The open file: .*{message}"):
        read(text, **stated)


@pytest.mark.parametrize(
    ("text", "stated", "message"),
    [
        ("time,25\n0,0.42\n", {}, "near the network's own in MW"),
        ("time,18 kWh\n00:00,51200\n00:15,51222\n", {}, "running total"),
        (LONG, {"interval": "1h"}, "15 minutes apart"),
    ],
)
def test_weaker_doubts_are_warnings(text, stated, message, read):
    with pytest.warns(jd.JaxdistWarning, match=message):
        read(text, **stated)


@pytest.mark.parametrize(
    "text", ["18,25\n0.8,1.1\n", ",18,25\n0,0.8,1.1\n", "Factors on kW\ntime,18,25\n0,0.8,1.1\n"]
)
def test_bare_multipliers_stay_multipliers(text, read):
    assert read(text).injections()[0][0, [17, 24]] == pytest.approx([-0.0072, -0.0462])


def test_long_measurements(feeder):
    text = "time,node,kW,vm_pu\n0,18,90,0.91\n0,25,400,\n0,33,,0.92\n1,18,92,\n1,25,404,\n"
    data = jd.read_measurements(io.StringIO(text), feeder("case33bw"))
    np.testing.assert_allclose(-1e4 * np.asarray(data.p)[:, [17, 24]], FRAME)
    assert np.asarray(data.vm)[0, [17, 32]].tolist() == [0.91, 0.92]


def kw_at_18(net, text, **options):
    return -1e4 * jd.read_profiles(io.StringIO(text), net, **options).injections()[0][:, 17]


@pytest.mark.parametrize(
    "text",
    [
        "time,18 kW,Remarks\n10:00,90,checked\n10:15,91,2nd visit\n",
        "time,Note,18 kW\n10:00,,90\n10:15,,91\n",
        "meter,time,kW,quality\n18,10:00,90,A\n18,10:15,91,E\n",
        "time,18 kW,25\n,kW,kW\n10:00,90,2\n10:15,91,2\n",
    ],
)
def test_text_and_repeated_units_are_passed_over(text, feeder):
    np.testing.assert_allclose(kw_at_18(feeder("case33bw"), text), [90, 91])


@pytest.mark.parametrize("code", ["-9999", "99999", "-999.9", "65535"])
def test_a_code_for_missing_is_pointed_out(code, feeder):
    with pytest.warns(jd.JaxdistWarning, match=f"line 3, column '18 kW': {code} looks like a code"):
        kw_at_18(feeder("case33bw"), f"time,18 kW\n10:00,90\n10:15,{code}\n10:30,91\n")
    kw_at_18(feeder("case33bw"), "time,18 kW\n10:00,900\n10:15,999\n")


def test_running_totals_are_pointed_out_and_read_on_request(feeder):
    net = feeder("case33bw")
    text = "meter,time,kWh\n" + "".join(f"18,{h:02}:00,{152 + h * h}\n" for h in range(9))
    with pytest.warns(jd.JaxdistWarning, match="running total.*totals=True"):
        kw_at_18(net, text)
    np.testing.assert_allclose(kw_at_18(net, text, totals=True), np.arange(1, 17, 2))
    with pytest.raises(jd.JaxdistError, match="'09:00'.*the total starts again"):
        kw_at_18(net, text + "18,09:00,3\n", totals=True)
