import random

import numpy as np
import pytest
from scipy.io import savemat

import jaxdist as jd
from jaxdist import limits
from jaxdist.io.matpower.program import run_case
from tests.helpers import DATA

pytestmark = pytest.mark.quick

TEXT = (DATA / "small_case.m").read_text("utf-8")


def load_bytes(folder, contents):
    (folder / "case.m").write_bytes(contents)
    return jd.load(folder / "case.m")


def assert_is_the_small_case(net):
    assert net.nodes == ("7", "3", "12") and net.base_mva == 10
    np.testing.assert_allclose([net.r, net.x], [[0.1, 0.2], [0.2, 0.1]])
    np.testing.assert_allclose([net.p, net.q], [[0, -0.072, 0.016], [0, -0.054, 0.012]])
    assert net.source_vm.tolist() == [1.02]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_statements_after_the_tables_are_run(encoding, newline, tmp_path):
    assert_is_the_small_case(load_bytes(tmp_path, TEXT.replace("\n", newline).encode(encoding)))


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("[1 -2, 3 - 4, 5- 6, +7]", [[1, -2, -1, -1, 7]]),
        ("[-2^2 2^-1 2^3^2 (1 -2)]", [[-4, 0.5, 64, -1]]),
        ("[1 2; 3 4]'", [[1, 3], [2, 4]]),
        ("[1 2]./[4 8] .* 2", [[0.5, 0.5]]),
        ("[\n1 2 ...\n3\n% no\n4 5 6]", [[1, 2, 3], [4, 5, 6]]),
        ("[1 2; 3 4];\nmpc.bus(end, :) = [5; 6]", [[1, 2], [5, 6]]),
        ("1;\nif 0\n mpc.bus = f(2);\nelseif 1\n mpc.bus = 3;\nelse\n mpc.bus = 4;\nend", [[3]]),
        ("1;\n%{\nmpc.bus = 2;\n%}\nreturn\nmpc.bus = 3", [[1]]),
        ("1;\ndefine_constants\nmpc.bus = [BR_X ANGMIN PC1 5:-2:1]", [[4, 12, 11, 5, 3, 1]]),
    ],
)
def test_matlab_semantics(source, expected):
    assert run_case(f"mpc.bus = {source};")["bus"].tolist() == expected


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("mpc = scale_load(2, mpc);", "line 23: an assignment to the whole of mpc"),
        ("for k = 1:3\nend", "line 23: the statement 'for'"),
        ("eval('x');", "line 23: the statement 'eval'"),
        ("mpc.bus(:, PD) = rand(3, 1);", "line 23: rand is not defined"),
        ("mpc.branch(2, :) = [];", "line 23: deleting rows"),
        ("mpc.bus(4, 1) = 1;", "line 23: subscript 4"),
        ("x = [1 2\n3];", "line 24: this row has 1 cells"),
        ("x = 1:1e12;", "line 23: the file computes more than"),
        ("x = " + "(" * 99, "line 23: brackets nest deeper"),
        ("mpc.bus(2, PD) = sqrt(-1);", "p is not finite at bus 3"),
        ("mpc.branch(2, 11) = 0;", "bus 12 to a source"),
        ("mpc.bus(1, 2) = 1;", "no source: none of bus 7, 3, 12"),
        ("mpc.gen(1, 8) = 0;", "reference bus 7 has no generator"),
        ("mpc.branch(1, 2) = 99;", "Branch 1 names bus 99"),
        ("mpc.dcline = [3 12 1];", "dcline 1"),
    ],
)
def test_refusals_name_the_file_the_place_and_the_cause(extra, message, tmp_path):
    with pytest.raises(jd.JaxdistError, match=f"case.m: .*{message}"):
        load_bytes(tmp_path, (TEXT + extra).encode())


def test_fixed_generators_and_isolated_buses(tmp_path):
    extra = "mpc.gen = [mpc.gen; 3 1 2 0 0 1 1 1 0 0]; mpc.bus(3, 2) = 4;"
    net = load_bytes(tmp_path, (TEXT + extra).encode())
    np.testing.assert_allclose([net.p, net.q], [[0, 0.028], [0, 0.146]])
    assert "12" in net.notes[0]


@pytest.mark.parametrize("variable", ["mpc", "my_feeder", None])
def test_mat_files_under_any_name(variable, tmp_path):
    tables = run_case(TEXT)
    savemat(tmp_path / "case.MAT", {variable: tables} if variable else tables, appendmat=False)
    assert_is_the_small_case(jd.load(tmp_path / "case.MAT"))


def test_bad_paths_and_files(tmp_path, monkeypatch):
    (tmp_path / "junk.mat").write_bytes(b"MATLAB 5.0" + bytes(200))
    (tmp_path / "notes.doc").touch()
    for source, message in [
        ("case33", "Did you mean case33bw"),
        (tmp_path / "gone.m", "no file"),
        (tmp_path, "folder"),
        (tmp_path / "junk.mat", "junk.mat: not a readable"),
        (tmp_path / "notes.doc", "must end in"),
        (33, "not int"),
    ]:
        with pytest.raises(jd.JaxdistError, match=message):
            jd.load(source)
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    with pytest.raises(jd.JaxdistError, match="the limit is 100"):
        jd.load(DATA / "small_case.m")


def mutate(text, rng):
    pieces = [
        *"[](){};:,'\"=+-*/^.%\n ",
        "...",
        "end",
        "if ",
        "1e999",
        "NaN",
        "0",
        "-1",
        "mpc",
        "[]",
    ]
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(text)), rng.randrange(len(text))
        insert = rng.choice(["", rng.choice(pieces), text[other : other + rng.randint(1, 30)]])
        text = text[:at] + insert + text[at + rng.choice([0, 1, 1, 8]) :]
    return text


def test_any_input_gives_a_network_or_a_clear_error(tmp_path):
    rng, loaded = random.Random(0), 0
    for _ in range(1500):
        try:
            net = load_bytes(tmp_path, mutate(TEXT, rng).encode())
        except jd.JaxdistError as error:
            assert "case.m" in str(error)
        else:
            loaded += 1
            assert np.isfinite(net.r).all() and np.isfinite(net.p).all()
    assert 50 < loaded < 1450
