import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxdist as jd
from jaxdist.applications.limits import Limits, limit_names


def test_a_time_series_and_its_figures_judge_a_delta_feeder_line_to_line(feeder):
    net = feeder("ieee37")
    series = jd.solve_profiles(net, jd.read_profiles(pd.DataFrame({"all": [1.0]}), net))
    exact = jd.solve(net)
    phasors = dict(zip(net.nodes, np.asarray(exact.vm * np.exp(1j * exact.va)), strict=True))
    for node in np.flatnonzero(series.under[0]):
        bus, phase = net.nodes[node].split(".")
        across = phasors[f"{bus}.{phase}"] - phasors[f"{bus}.{int(phase) % 3 + 1}"]
        assert series.judged_vm[0, node] == pytest.approx(abs(across) / 3**0.5)
    assert series.under.sum() == 12 and series.vm.min() == pytest.approx(0.871, abs=5e-4)

    voltages, counts, *_ = jd.plot.time_series(series).axes
    assert voltages.lines[1].get_ydata() == pytest.approx([0.923], abs=5e-4)
    assert counts.lines[1].get_ydata() == [12]
    assert len(jd.plot.profile(net).axes[0].collections[0].get_offsets()) == 12
    pyplot.close("all")


def test_limits_measure_and_name_only_what_they_apply_to():
    limits = Limits(np.array([False, True, True]), 0.95, 1.05, np.array([True, False]))
    vm, loading = np.array([0.1, 0.93, 1.06]), np.array([1.1, 3.0])
    excess = limits.excess(vm, loading).as_voltages()
    names = limit_names(["n", "a", "b"], ["line", "unrated"])
    assert {names[row]: excess[row] for row in np.flatnonzero(excess > 0)} == pytest.approx(
        {"vmin at a": 0.02, "vmax at b": 0.01, "the rating of line": 0.005}
    )
    below, above, overload = limits.tolerating(vm, loading, 1e-3).excess(vm, loading)
    assert (below[1], above[2], overload[0]) == pytest.approx((-1e-3, -1e-3, -1e-2))
    assert np.isnan(limits.excess(vm * np.nan).below[1:]).all()
