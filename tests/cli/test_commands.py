import io
import json
import os
import re
import subprocess
import sys
from typing import get_args

import jax
import numpy as np
import pytest

import jaxdist as jd
from jaxdist.cli import common, tables
from jaxdist.cli.main import run
from jaxdist.io.outputs import Format, check_replaceable, format_by_suffix
from jaxdist.io.tables.gaps import Gaps
from tests.helpers import DATA, run_python


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(common, "expect_work", lambda *_: None)  # it would outlast the test
    jax.devices()  # so that the commands cannot change the number of devices

    def call(*arguments, status=0):
        before = set(tmp_path.iterdir())
        with pytest.raises(SystemExit) as ending:
            run(list(map(str, arguments)))
        out, err = capsys.readouterr()
        assert ending.value.code == status, err
        for path in set(tmp_path.iterdir()) - before:  # the command can be run again
            check_replaceable(path, format_by_suffix(path, list(Format)))
        return json.loads(out) if "--json" in arguments and not status else out + err

    return call


@pytest.mark.quick
def test_help_does_not_import_jax():
    text = run_python("""
        import atexit, sys
        atexit.register(lambda: print("jax" in sys.modules))
        sys.argv = ["jaxdist", "--help"]
        from jaxdist.cli.main import main
        main()
    """)
    assert "volt-var" in text and text.endswith("False\n")


@pytest.mark.quick
def test_cases_and_info(command):
    assert [case["name"] for case in command("cases", "--json")] == list(jd.cases())
    assert "3,715" in command("cases")
    text = command("info", "ieee13")
    assert "frozen" in text and "Tap of reg1: 1.05625" in text and "3,466.0 kW" in text


@pytest.mark.quick
def test_solve(command, tmp_path):
    result = command("solve", "case33bw", "--json", "--out", "v.csv", "--plot")
    assert result["losses_kw"] == pytest.approx(202.677, abs=1e-3)
    assert "18,0.91309048" in (tmp_path / "v.csv").read_text()
    assert (tmp_path / "solve.png").read_bytes().startswith(b"\x89PNG")
    assert "0.913090 p.u. at 18" in command("solve", "case33bw")
    (tmp_path / "loads.csv").write_text("time,all\nnoon,1\nfault,8\nnight,0.2\n")
    text = command("solve", "case33bw", "--profiles", "loads.csv", "--out", "v.csv")
    assert "3 steps, 1 failed: fault" in text and "worst 0.91309 at 18, noon" in text


@pytest.mark.quick
def test_info_lists_loads_and_generators_apart(command):
    devices = [
        jd.Device("load 0", "load", ("b",), -0.01, -0.003),
        jd.Device("sgen 0", "generator", ("b",), 0.004),
    ]
    net = jd.from_arrays(["a"], ["b"], 0.1, 0.1, buses=["a", "b"], base_mva=1, devices=devices)
    jd.save(net, "net.npz")
    facts = command("info", "net.npz", "--json")
    assert facts["loads"] == pytest.approx({"count": 1, "kw": 10, "kvar": 3})
    assert [facts["generators"]["kw"], facts["load_kw"]] == pytest.approx([4, 6])
    assert "Generators: 1, with 4.0 kW and 0.0 kvar" in command("info", "net.npz")


def test_controls_act_on_request_and_are_missed_aloud(command, monkeypatch):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    text = command("solve", "ieee34", "--scale", 0.3)
    assert text.count("Add --controls") == 1 and "80 (0 low, 80 high)" in text.splitlines()[1]
    assert (
        "most loaded" in text
        and "angle" not in text
        and "angle" in command("solve", "ieee34", "--table")
    )
    assert "--controls" not in command("solve", "ieee34")
    result = command("solve", "ieee34", "--scale", 0.3, "--controls", "--json")
    assert max(result["vm_pu"]) == pytest.approx(1.05, abs=1e-3) and result["taps"]["reg1a"] < 1
    assert "1,075.0 kW of load" in command("solve", "case33bw", "--outage", 6)


def test_capacity_and_dispatch(command, tmp_path):
    table = command("capacity", "case33bw", "--load", 0.5, "--json", "--plot", "--out", "kw.csv")
    assert table["at"][table["sites"].index("18")] == "18" and len(table["kw"]) == 32
    assert (tmp_path / "kw.csv").read_text().startswith("site,kw,limit,at")
    (tmp_path / "day.csv").write_text("time,all,18 kW,18 kvar\nnoon,0.3,-2500,0\npeak,2,90,40\n")
    text = command("dispatch", "case33bw", "--profiles", "day.csv", "--plot", "--out", "set.csv")
    assert "At peak, these conflict: vmin at" in text and "1.0500" in text
    assert "18 curtailed kW" in (tmp_path / "set.csv").read_text()
    command("solve", "case33bw", "--profiles", "day.csv", "--plot", "day.png")
    assert all((tmp_path / f"{name}.png").exists() for name in ("capacity", "dispatch", "day"))


def test_flags_say_what_a_table_holds(command, tmp_path):
    (tmp_path / "loads.csv").write_text("step,18\n0,22.5\n")
    options = "--profiles loads.csv --unit kWh --interval 15min --columns bus --json"
    result = command("solve", "case33bw", *options.split())
    assert result["mean_losses_kw"] == pytest.approx(202.677, abs=1e-3)
    for name in ("solve", "fit", "compare"):
        text = command(name, "case33bw", "--profiles", "loads.csv", "--sheet", "May", status=1)
        assert "no sheet 'May'" in text


@pytest.mark.parametrize("name", ["info", "solve", "fit", "compare", "topologies"])
def test_reactive_limits_reach_the_reader(name, command):
    assert "reactive_limits=True" in command(name, "ieee13", "--reactive-limits", status=1)


def test_fit_and_export(command, tmp_path):
    errors = command(
        "fit", "case33bw", "--json", "--out", "m.npz", "--plot", "m.svg", "--bands", 0.9
    )["errors"]
    assert errors["OptimizedLinDistFlow"]["mean"] < 1e-4 < 1e-3 < errors["LinDistFlow"]["mean"]
    assert jd.load_model("m.npz").probability == 0.9 and (tmp_path / "m.svg").exists()
    command("export", "m.npz", "--out", "m.csv")
    assert "upper_margin,18," in (tmp_path / "m.csv").read_text()
    (tmp_path / "loads.csv").write_text("all\n" + "\n".join(str(k / 40) for k in range(40)))
    assert "30 training and 10 other" in command("fit", "case33bw", "--profiles", "loads.csv")


def test_compare_and_reproduce(command, monkeypatch):
    text = command("compare", DATA / "small_case.m", "--train", 40, "--test", 40, "--plot")
    assert text.count("LinDistFlow") == 4 and "ParameterizedLinearPowerFlow" in text
    assert (
        text.index("SecondOrderTaylor") < text.index("FittedTangent") < text.index("\nLinDistFlow")
    )
    assert "affine floor" in text and "dv/dq" in text
    monkeypatch.delenv("JAXDIST_FEEDERS", raising=False)
    assert "give its file, ieee37.dss" in command("reproduce", "ieee37")


def test_fit_chooses_models_and_kinds(command, tmp_path):
    text = command("fit", DATA / "small_loop.dss", "--test", 50)
    assert "Fitting FittedTangent" in text and len(re.findall(r"  der  ", text)) == 2
    options = "--model single-index --scenarios der --sites 18,33 --rating-kva 900 --test 50 --json"
    errors = command("fit", "case33bw", *options.split(), "--out", "m.npz")["errors"]
    assert (
        errors["SingleIndex"]["mean"]
        == errors["SingleIndex"]["der_mean"]
        < errors["LinDistFlow"]["mean"] / 3
    )
    assert jd.load_model("m.npz").training_range.p[1, 17] == pytest.approx(0.08, abs=0.01)
    command("export", "m.npz", "--out", "m.csv")
    assert "\nover,18," in (tmp_path / "m.csv").read_text()


def test_compare_ranks_a_users_models(command, monkeypatch, tmp_path):
    monkeypatch.setattr("jaxdist.studies.comparison.shipped_models", dict)
    jd.save(jd.LinDistFlow(jd.load(DATA / "small_case.m")), "plain.npz")
    own = f"{DATA.parent / 'own_models.py'}:Renamed"
    options = (
        "--train 40 --test 40 --json --rank-by parameters --decisions --model plain.npz --model"
    )
    result = command("compare", DATA / "small_case.m", *options.split(), own)
    assert (
        list(result["models"]) == ["plain.npz", own] and result["models"][own]["parameters"] == 15
    )
    assert {"extra_cost", "worst_violation"} < result["models"]["plain.npz"].keys()
    assert result["floor"]["uniform"] < result["models"]["plain.npz"]["uniform_mean"]


@pytest.mark.usefixtures("optimized")
def test_topologies(command):
    study = command("topologies", "case33bw", "--test", 500, "--json", "--plot")
    assert len(study["cross"]) == 35 and study["configurations"][1] == {
        "opened": ["4"],
        "closed": ["33"],
    }
    for own, joint, lindistflow in zip(
        study["own"], study["joint"], study["lindistflow"], strict=True
    ):
        assert own < joint < lindistflow


def test_hosting_and_volt_var(command):
    results = command("hosting", "case33bw", "--json", "--plot")["results"]
    assert results["refined"]["exact_max_vm"] == pytest.approx(1.05, abs=1e-5)
    assert results["LinDistFlow"]["exact_max_vm"] < results["OptimizedLinDistFlow"]["exact_max_vm"]
    assert "synthetic" in command("volt-var", "case33bw", "--step-seconds", 600, "--plot")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit case33", "Did you mean case33bw"),
        ("solve case33bw --scale 9 --json", f"did not converge. {jd.Reason.collapse}"),
        ("solve case33bw --scale 1000", "They must be per unit"),
        ("solve case33bw --vmin 95", "per unit"),
        ("fit case33bw --out nowhere/m.npz", "no folder nowhere"),
        ("solve case33bw --plot a.xyz", "must end in"),
        ("hosting case33bw --sites 99", "Unknown bus '99'"),
        ("fit case33bw --model tangent", "FittedTangent"),
        ("fit case33bw --model gone.py:Mine", "Cannot import gone.py"),
        ("compare case33bw --rank-by dermax", "Did you mean der_max"),
        ("solve case33bw --unit kW", "--profiles"),
        ("fit case33bw --gaps refuse", "--gaps describes a table"),
        ("topologies case69", "--switches"),
        ("solve case33bw --profiles loads.csv --out loads.csv", "also an input"),
    ],
)
@pytest.mark.quick
def test_mistakes_give_one_message(arguments, message, command, tmp_path):
    (tmp_path / "loads.csv").write_text("all\n1\n")
    text = command(*arguments.split(), status=1)
    assert text.startswith("Error: ") and message in text and text.count("\n") == 1


@pytest.mark.parametrize(
    ("load", "cause"), [(9, f"At 12:00: {jd.Reason.collapse}"), (1000, "They must be per unit")]
)
def test_a_series_with_no_solution_says_why(load, cause, command, tmp_path):
    (tmp_path / "day.csv").write_text(f"time,all multiplier\n12:00,{load}\n18:00,{load}\n")
    assert cause in command("solve", "case33bw", "--profiles", "day.csv", status=1)


@pytest.mark.quick
def test_the_table_flags_are_the_readers_keywords():
    for reader in (jd.read_profiles, jd.read_measurements):
        assert list(tables.TableOptions.__annotations__) == list(reader.__kwdefaults__)
    assert tuple(tables.Gaps) == get_args(Gaps)


def test_an_overload_over_time_is_told_everywhere(command, tmp_path):
    (tmp_path / "day.csv").write_text("time,all\n12:00,0.5\n18:00,6\n")
    job = "solve", DATA / "street.dss", "--profiles", "day.csv", "--vmin", 0.85, "--vmax", 1.1
    assert re.search(
        r"transformer.tx +12[01].\d% +18:00", command(*job, "--out", "v.csv", "--plot")
    )
    header, _, evening = (tmp_path / "v.csv").read_text().splitlines()
    found = command(*job, "--json")["overloads"]["transformer.tx"]
    net = jd.load(DATA / "street.dss")
    expected = jd.solve(net, 6 * net.p, 6 * net.q).loading.max()
    assert found["loading"] == pytest.approx(expected) and found["steps"] == 1
    cells = dict(zip(header.split(","), evening.split(","), strict=True))
    assert float(cells["transformer.tx loading"]) == pytest.approx(expected)


def test_dispatch_names_a_rating_that_binds(command, tmp_path):
    houses = ",".join(f"load.house{k} kW" for k in (1, 2, 3))
    (tmp_path / "day.csv").write_text(f"time,{houses}\n08:00,-1,-1,-1\n12:00,-50,-50,-50\n")
    text = command(
        "dispatch", DATA / "street.dss", "--profiles", "day.csv", "--vmax", 1.2, "--plot"
    )
    assert re.search(r"12:00 .* 100.0% +the rating of transformer.tx", text)


def test_hosting_takes_a_load_and_writes_its_sites(command, tmp_path):
    job = "hosting", DATA / "street.dss", "--vmax", 1.1, "--load", 0.2, "--out", "h.csv", "--json"
    found = command(*job)
    rows = [line.split(",") for line in (tmp_path / "h.csv").read_text().splitlines()[1:]]
    assert [float(row[2]) for row in rows] == found["results"]["refined"]["kw"]
    hosted = found["results"]["refined"]["total_kw"] - found["added_losses_kw"]
    assert hosted == pytest.approx(100 + 0.2 * 18, abs=3)


@pytest.mark.parametrize("out", [".", "x" * 300 + ".csv"], ids=["a folder", "too long"])
def test_an_output_that_cannot_be_written_is_refused_first(command, out, tmp_path):
    assert "Cannot write" in command("capacity", "no such feeder", "--out", out, status=1)
    assert not list(tmp_path.iterdir())


@pytest.mark.quick
@pytest.mark.parametrize(
    "arguments",
    [
        *(f"{name} --out mine.csv" for name in ("solve", "capacity", "hosting", "export")),
        *(f"{name} --plot mine.png" for name in ("solve", "capacity", "hosting", "fit")),
        *(f"{name} --plot mine.svg" for name in ("compare", "topologies", "volt-var")),
        *(f"dispatch --profiles a.csv {x}" for x in ("--out mine.dss", "--plot mine.pdf")),
        *(f"estimate --measurements a.csv {x}" for x in ("--out mine.npz", "--changes mine.csv")),
        "estimate --measurements a.csv --plot mine.png",
        "fit --out mine.m",
        "export --out mine.json",
        "export --out mine.mat",
    ],
)
def test_a_users_file_is_refused_before_the_feeder_is_read(arguments, command, tmp_path):
    name, *options = arguments.split()
    (path := tmp_path / options[-1]).write_bytes(b"a year's work")
    assert "that file exists" in command(name, "no such feeder", *options, status=1)
    assert path.read_bytes() == b"a year's work"


@pytest.mark.parametrize("out", ["net.npz", "sub/../net.npz", "soft.npz", "hard.npz"])
def test_an_input_of_the_outputs_own_format_is_kept(out, command, tmp_path, feeder, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    jd.save(feeder("case33bw"), path := tmp_path / "net.npz")
    (tmp_path / "sub").mkdir()
    (tmp_path / "soft.npz").symlink_to(path)
    (tmp_path / "hard.npz").hardlink_to(path)
    for spelling in (path, "~/net.npz", "soft.npz"):
        assert "also an input" in command("fit", spelling, "--out", out, status=1)


@pytest.mark.parametrize("line", ["Redirect PART.csv", "Buscoords part.csv"])
def test_a_file_that_the_script_reads_is_an_input(line, command, tmp_path):
    """It is empty, so its contents do not protect it."""
    (tmp_path / "master.dss").write_text(f"{(DATA / 'street.dss').read_text()}\n{line}\n")
    (tmp_path / "part.csv").touch()
    assert "also an input" in command("solve", "master.dss", "--out", "part.csv", status=1)
    assert not (tmp_path / "part.csv").read_bytes()


def test_two_outputs_cannot_share_a_file(command, tmp_path):
    (tmp_path / "link.csv").symlink_to("a.png")
    for out in ("a.png", tmp_path / "a.png", "link.csv"):
        assert "Two outputs" in command("solve", "none", "--out", out, "--plot", "a.png", status=1)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "utf-8"])
def test_names_outside_the_code_page_are_escaped(encoding, command, tmp_path, monkeypatch):
    text = (DATA / "street.dss").read_text().replace("p4", "шина")
    (tmp_path / "улица.dss").write_text(text, "utf-8")
    streams = [io.TextIOWrapper(io.BytesIO(), encoding, write_through=True) for _ in range(2)]
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", streams[0])
        patch.setattr("sys.stderr", streams[1])
        command("solve", "улица.dss", "--out", "v.csv")
        command("info", "шина.dss", status=1)
    out, err = (stream.buffer.getvalue().decode(encoding) for stream in streams)
    name = "шина" if encoding == "utf-8" else r"\u0448\u0438\u043d\u0430"
    assert f"p.u. at {name}." in out and f"no file {name}.dss" in err
    rows = [line for line in out.splitlines() if line.startswith((f"{name}.1", "p3.1"))]
    assert len(rows) == 2 and len(rows[0]) == len(rows[1])
    assert "шина.1," in (tmp_path / "v.csv").read_text("utf-8")


def test_ctrl_c_ends_at_once_and_leaves_nothing_behind(tmp_path):
    code = """
import os, signal, sys
from jaxdist.cli.main import main
from jaxdist.io.opendss import reader
reader.list_elements = lambda _: os.kill(os.getpid(), signal.SIGINT) or signal.pause()
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""
    job = [sys.executable, "-c", code, "capacity", DATA / "street.dss", "--out", tmp_path / "c.csv"]
    own = os.environ | {"TMPDIR": str(tmp_path), "JAXDIST_NO_CACHE": "1"}
    done = subprocess.run(job, env=own, capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stderr.split()[-1]) == (130, "Interrupted.")
    assert not list(tmp_path.iterdir())


def test_every_command_follows_the_source_and_dispatch_the_regulators(command, tmp_path):
    (tmp_path / "day.csv").write_text(
        "time,all,18 kW,1 vm\n10:00,0.5,-900,1.04\n11:00,0.5,-900,0.97\n"
    )
    job, net = ("case33bw", "--profiles", "day.csv", "--json"), jd.load("case33bw")
    p, q = jd.read_profiles(tmp_path / "day.csv", net).injections()
    low = jd.solve(net.replace(source_vm=0.97), p[1], q[1]).vm.min()
    assert command("solve", *job)["under"]["worst"]["vm_pu"] == pytest.approx(low)
    assert command("dispatch", *job, "--vmin", 0.9)["binding"] == ["vmax at 18", ""]
    kw = command("capacity", *job, "--sites", 25, "--vmin", 0.9, "--vmax", 1.1)["kw"][0]
    p[0, 24] += kw / 1e4
    assert jd.solve(net.replace(source_vm=1.04), p[0], q[0]).vm.max() == pytest.approx(1.1)

    kw = ",".join(f"load.675{phase} kW" for phase in "abc")
    rows = "10:00,0.5,-200,-200,-200\n12:00,0.4,-500,-500,-500\n19:00,0.7,300,50,200\n"
    (tmp_path / "day.csv").write_text(f"time,all,{kw}\n{rows}")
    plan = command("dispatch", "ieee13", "--profiles", "day.csv", "--controls", "--json")
    assert all(plan["converged"]) and plan["binding"][::2] == ["", ""]


def test_from_an_export_to_a_corrected_feeder(command, tmp_path, feeder):
    net, rng = feeder("street"), np.random.default_rng(0)
    kwh = rng.exponential(0.7, (100, 12))
    p = -2e-3 * kwh / net.base_mva
    volts = jd.solve(net.replace(r=1.4 * net.r, x=1.4 * net.x), p, p / 4).port_vm * 400 / 3**0.5
    lines = ["Meter,Time,kWh,kvarh,Voltage (V)"] + [
        f"M{k},2025-06-{1 + t // 48:02} {t % 48 // 2:02}:{t % 2 * 30:02},{x},{x / 4},{v:.1f}"
        for t, row in enumerate(zip(kwh, np.asarray(volts), strict=True))
        for k, (x, v) in enumerate(zip(*row, strict=True))
    ]
    (tmp_path / "export.csv").write_text("\n".join(lines[:50] + lines[51:]))
    (tmp_path / "ids.csv").write_text("".join(f"M{k},house{k + 1}\n" for k in range(12)))
    given = DATA / "street.dss", "--measurements", "export.csv"
    assert "(--meters)" in (text := command("estimate", *given, status=1)) and "(--gaps)" in text
    given += "--meters", "ids.csv", "--gaps", "drop"
    text = command("estimate", *given, "--out", "net.npz", "--changes", "changes.csv", "--plot")
    assert "dropped 1 of 100 steps" in text and "0 of 12 customers" in text
    np.testing.assert_allclose(jd.load("net.npz").r, 1.4 * net.r, rtol=0.02)
    assert (tmp_path / "estimate.png").exists()
    assert (tmp_path / "changes.csv").read_text().count("impedance factor") == 4
    assert "solved as it is" in text
    found = command("estimate", *given, "--json")
    assert found["improved"] and found["error_as_returned"] < found["error_as_filed"] / 5
    assert "the 12 of 18 nodes that have meters" in command("fit", *given, "--bands", 0.8)


def test_a_delta_feeder_is_judged_alike_once_and_over_time(command, feeders, tmp_path):
    path = feeders / "opendss/37Bus/ieee37.dss"
    (tmp_path / "own.csv").write_text("time,all\nnoon,1\n")
    once = command("solve", path, "--json")
    under = command("solve", path, "--profiles", "own.csv", "--json")["under"]
    broken = once["voltage_violations"]
    assert len(once["outside_limits"]) == len(broken) == under["nodes"] == 12
    assert under["worst"]["place"] == min(broken, key=broken.get)
    assert under["worst"]["vm_pu"] == pytest.approx(0.923, abs=5e-4)


def test_solve_tells_of_load_that_is_lost_on_an_open_phase(command, tmp_path):
    (tmp_path / "open.dss").write_text(
        "new circuit.c basekv=12.47 bus1=a\nnew line.l bus1=a bus2=b\nnew line.m bus1=b bus2=c\n"
        "new load.on bus1=c.1 phases=1 kv=7.2 kw=10\nnew load.off bus1=c.2 phases=1 kv=7.2 kw=70\n"
        "set voltagebases=[12.47]\ncalcv\nopen line.l 1 2\n"
    )
    assert "Cut off: 70.0 kW of load, on open phases" in command("solve", "open.dss")
