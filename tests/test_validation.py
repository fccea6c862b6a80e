"""Every case in `tests/validation/`, against OpenDSS or pandapower. Its README gives the form."""

import copy
import re
import runpy

import numpy as np
import pytest
from pandapower import runpp
from pandapower.control import run_control

import jaxdist as jd
from tests.engine_controls import Engine, agreement, scaled_loads
from tests.helpers import CASES
from tests.io.test_opendss import assert_matches
from tests.pandapower_cases import assert_matches_runpp
from tests.references import opendss

pytestmark = pytest.mark.filterwarnings("error::jaxdist.errors.JaxdistWarning")


def opendss_state(path, *levels):
    assert_matches(jd.load(path), opendss(path), list(map(float, levels)) or [1])


def opendss_switched(path, open="", close="", lost=None):
    opened, closed = (re.findall(r"[^,\s]+", text) for text in (open, close))
    net = jd.load(path, keep_unsupplied=True).switch(open=opened, close=closed, deenergize=True)
    commands = [f"enable line.{name}" for name in closed] + [
        f"{verb} line.{name} {terminal}"
        for verb, lines in (("open", opened), ("close", closed))
        for name in lines
        for terminal in (1, 2)
    ]
    engine = opendss(path, commands + ["calcvoltagebases"] * bool(closed))
    assert_matches(net, engine, [1])
    circuit = engine.ActiveCircuit
    bases = {bus.Name: bus.kVBase for bus in circuit.Buses}
    np.testing.assert_allclose(net.base_kv, [bases[net.buses[bus]] for bus in net.node_bus])
    assert net.lost_load_kw == pytest.approx(float(lost))


def test_a_disabled_tie_adds_no_node_unless_that_is_asked_for():
    path = CASES / "opendss/restored_chain.dss"
    net = jd.load(path)
    assert list(net.nodes) == opendss(path).ActiveCircuit.AllNodeNames
    with pytest.raises(jd.UnsupportedError, match="keep_unsupplied=True"):
        net.switch(close="c")


def opendss_controls(path, *levels, tolerance=1e-6, moves="", settles=0.99):
    net, levels = jd.load(path), list(map(float, levels))
    solution = jd.solve(net, *scaled_loads(net, levels), controls=True)
    # The engine cannot be reset to a regulator's direction, so each level gets its own.
    references = [Engine(path, net).settle(level) for level in levels]
    assert agreement(solution, references, float(tolerance)).all()
    np.testing.assert_array_equal(solution.hunting, [np.isnan(one.vm[0]) for one in references])
    assert solution.converged.mean() > float(settles)
    settings = solution.taps | solution.capacitors
    assert all(np.ptp(settings[name]) > 0 for name in moves.split())
    if len(levels) > 1:
        frozen = jd.solve(net, *scaled_loads(net, levels))
        assert np.nanmax(np.abs(solution.vm - frozen.vm)) > 1e-3, "the controls do nothing"


def opendss_shapes(path, mode, steps, minutes, controls=None, tolerance=1e-6):
    net = jd.load(path)
    profiles = jd.read_load_shapes(path, net, mode, minutes=float(minutes), steps=int(steps))
    engine = Engine(path, net)
    engine.run(f"set mode={mode} stepsize={minutes}m number=1")
    engine.run(f"set controlmode={'static' if controls else 'off'}")
    expected = [engine.circuit.Solution.Solve() or engine.read().vm for _ in range(int(steps))]
    series = jd.solve_profiles(net, profiles, controls=bool(controls))
    np.testing.assert_allclose(series.vm, expected, rtol=0, atol=float(tolerance))


def opendss_rating(path, element, kva):
    net = jd.load(path)
    ours = [x for name, x in zip(net.branches, net.rating, strict=True) if name.startswith(element)]
    assert 1e3 * net.base_mva * sum(ours) == pytest.approx(float(kva))


def pandapower_state(path):
    grid = runpy.run_path(path)["grid"]
    net = jd.load(grid)
    solution = assert_matches_runpp(grid, net, tolerance=1e-6)
    flows = solution.to_pandas("q_from").loc[0].filter(regex="^line ")
    expected = grid.res_line.q_from_mvar[[int(name[5:]) for name in flows.index]].fillna(0)
    np.testing.assert_allclose(flows * net.base_mva, expected, atol=1e-4)


def pandapower_switched(path, open="", close=""):
    grid = runpy.run_path(path)["grid"]
    opened, closed = (re.findall(r"\w+ \d+", text) for text in (open, close))
    net = jd.load(grid, keep_unsupplied=True).switch(open=opened, close=closed, deenergize=True)
    for name in opened + closed:
        (table, index), state = name.split(), name in closed
        grid[table].loc[int(index), "closed" if table == "switch" else "in_service"] = state
        at_its_ends = (grid.switch.et == table[0]) & (grid.switch.element == int(index))
        grid.switch.loc[at_its_ends, "closed"] = state
    runpp(grid, numba=False, tolerance_mva=1e-10)
    solution, buses = jd.solve(net), [int(node) for node in net.nodes if node.isdigit()]
    assert set(grid.res_bus.vm_pu.dropna().index) <= set(buses)
    expected = grid.res_bus.vm_pu[buses].fillna(0)
    np.testing.assert_allclose(solution.vm[: len(buses)], expected, rtol=0, atol=1e-8)
    assert solution.losses * net.base_mva == pytest.approx(-grid.res_bus.p_mw.sum(), rel=1e-6)


def pandapower_controls(path, *levels, moves=""):
    grid, levels = runpy.run_path(path)["grid"], np.array(levels, float)[:, None]
    net = jd.load(grid)
    solution = jd.solve(net, levels * net.p, levels * net.q, controls=True)
    for row, level in enumerate(levels[:, 0]):
        own = copy.deepcopy(grid)
        own.load.scaling = own.sgen.scaling = level
        run_control(own, max_iter=200, tolerance_mva=1e-10)
        expected = own.res_bus.vm_pu.dropna()
        np.testing.assert_allclose(solution.vm[row, : len(expected)], expected, atol=1e-6)
        taps = {name: solution.taps[name][row] for name in net.taps}
        assert taps == pytest.approx(jd.load(own).taps, abs=1e-6)
    assert all(np.ptp(solution.taps[name]) > 0.01 for name in re.findall(r"\w+ \d+", moves))


@pytest.mark.parametrize(
    "path",
    sorted([*CASES.glob("opendss/*.dss"), *CASES.glob("pandapower/*.py")]),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_case(path):
    header = re.match(r"(?:[!#] \w+: .*\n)+", path.read_text())
    assert header, f"{path.name} must begin with a line that says how it is run"
    options = dict(re.findall(r"(\w+): (.*)", header[0]))
    kind, *arguments = options.pop("check").split()
    check = globals()[f"{path.parent.name}_{kind}"]
    if words := options.pop("refused", None):
        with pytest.raises(jd.UnsupportedError, match=words):
            check(path, *arguments, **options)
    elif words := options.pop("warns", None):
        with pytest.raises(jd.JaxdistWarning, match=words):  # warnings are errors here
            check(path, *arguments, **options)
    else:
        check(path, *arguments, **options)
