"""Scripts as people write them, and cases that pandapower can check."""

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest
from pandapower.converter.matpower import to_mpc
from pandapower.converter.pypower import from_ppc
from scipy.io import savemat

import jaxdist as jd
from jaxdist.io.matpower.program import run_case
from tests import pandapower_cases as cases
from tests.helpers import DATA


@pytest.mark.parametrize("name", ["clear_all", "own_field", "size_call", "reference_gen_off"])
def test_scripts_match_pandapower(name):
    path = DATA / "matpower" / f"{name}.m"
    net, tables = jd.load(path), run_case(path.read_text())
    np.testing.assert_allclose(net.r, 0.05 / 12.1 if name == "own_field" else 0.05)
    if name == "reference_gen_off":
        assert net.sources == ("3",) and "first PV bus, 3" in net.notes[0]
        tables["bus"][:, 1], tables["gen"] = [1, 1, 3], tables["gen"][1:]
    cases.assert_matches_runpp(from_ppc(tables | {"baseMVA": 10.0}), net)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("clear\nclc, close all; format long g\nwarning off; tic\nmpc.bus = 1; toc", [[1]]),
        ("a = 1; ab = 2; c = 3; clear a*; clear('d'); mpc.bus = c", [[3]]),
        ("a = 1; mpc.bus = 2; clearvars -except mpc\nmpc\nmpc.bus", [[2]]),
        ("mpc.base.kv = [1 2]; mpc.base.kv(2) = 5; mpc.bus = mpc.base.kv", [[1, 5]]),
        ("mpc.a = f(1); mpc.b = {'x'}; mpc.b{2} = 'y'; mpc.c(3).d = 1; mpc.bus = 1", [[1]]),
        ("a = ones(2, 3); mpc.bus = [size(a) size(a, 2) length(a) numel(a)]", [[2, 3, 3, 3, 6]]),
        ("[m, n] = size(zeros([4 5])); [~, k] = size(1:7); mpc.bus = [m n k]", [[4, 5, 7]]),
        ("a = [1 2; 3 4]; mpc.bus = [sum(a) sum(a, 2)' max(a(:, 1))]", [[4, 6, 3, 7, 3]]),
        ("mpc.bus = [min([3 1], 2) round([2.5 -0.5]) isempty([])]", [[2, 1, 3, -1, 1]]),
        ("mpc.bus = [1; 2]; mpc.bus(1:size(mpc.bus, 1), 1) = zeros(2, 1)", [[0], [0]]),
    ],
)
def test_statements(source, expected):
    assert run_case(source)["bus"].tolist() == expected


@pytest.mark.quick
@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("a = 1; clear all; mpc.bus = a", "a is not defined"),
        ("mpc.k = 1;\nmpc.k = f(2);\nmpc.bus = mpc.k", "line 3: mpc.k is needed.*line 2: f is"),
        ("mpc.k = [1 2]; mpc.k(1) = 3 > 2; mpc.bus = mpc.k", "mpc.k is needed"),
        ("x = zeros(1e6)", "computes more than"),
        ("x = zeros(1e300, 0)", "computes more than"),
        ("x = sqrt(4, 2)", "sqrt is not supported with 2 arguments"),
        ("x = size(1, 1.5)", "in size, .* whole number"),
        ("clear -regexp a", "this form of clear"),
    ],
)
def test_what_is_not_known_is_never_guessed(source, message):
    with pytest.raises(jd.JaxdistError, match=f"{message}.*savecase"):
        run_case(source)


def test_a_mat_file_from_pandapower_keeps_its_iron_losses(tmp_path):
    grid = cases.two_loads()
    pp.create_line(grid, 1, 3, 0.1, "NAYY 4x150 SE", in_service=False)
    grid.trafo["leakage_reactance_ratio_hv"] = 0.2
    pp.runpp(grid, numba=False)
    case = to_mpc(grid, str(tmp_path / "case.mat"))["mpc"]
    solution = jd.solve(jd.load(tmp_path / "case.mat"))
    np.testing.assert_allclose(solution.vm, grid.res_bus.vm_pu, rtol=0, atol=1e-8)
    losses = grid.res_line.pl_mw.sum() + grid.res_trafo.pl_mw.sum()
    assert solution.losses == pytest.approx(losses, rel=1e-5)
    tables = {name: case[name] for name in ("baseMVA", "bus", "gen", "branch")}
    for extra, message in [
        ({"branch_g": np.ones(4)}, "branch_g has 4 values for 3 branches"),
        ({"branch_x_asym": [0, 1, 0]}, "branch 2 differs by direction"),
        ({"svc": np.ones((1, 9))}, "table svc"),
    ]:
        savemat(tmp_path / "case.mat", {"mpc": tables | extra})
        with pytest.raises(jd.JaxdistError, match=message):
            jd.load(tmp_path / "case.mat")


def test_reactive_limits_match_pandapower(tmp_path):
    grid = networks.case14()
    grid.load.scaling = 1.4
    pp.create_gen(grid, 1, 5, grid.gen.vm_pu[0], min_q_mvar=-2, max_q_mvar=3)
    to_mpc(grid, str(tmp_path / "case.mat"), init="flat", mode="pf")
    results = []
    for limited in (False, True):
        pp.runpp(grid, numba=False, enforce_q_lims=limited)
        results.append(jd.solve(jd.load(tmp_path / "case.mat", reactive_limits=limited)).vm)
        np.testing.assert_allclose(results[-1], grid.res_bus.vm_pu, rtol=0, atol=1e-7)
    assert np.abs(results[0] - results[1]).max() > 0.01
