"""Columns that address devices, and pandapower's tables against its own results."""

import copy
import io

import numpy as np
import pandas as pd
import pytest

import jaxdist as jd

pp = pytest.importorskip("pandapower")
pandapower_cases = pytest.importorskip("tests.pandapower_cases")


def kilo(net, text, **stated):
    """The first step's kW and kvar at each bus, generation positive."""
    profiles = jd.read_profiles(io.StringIO(text), net, **stated)
    return 1e3 * net.base_mva * np.array(profiles.injections())[:, 0].T


@pytest.fixture(scope="module")
def prosumer():
    original = pandapower_cases.prosumer()
    original.sgen["name"] = "Roof"
    return jd.load(original)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("all\n0.2\n", [7.9, -0.6]),
        ("3 kW,3 kvar\n5,1.5\n", [-5, -1.5]),
        ("load 0 kW\n5\n", [4.9, -1.5]),
        ("all,roof kW\n0.5,2\n", [-3, -1.5]),
        ("load_0 multiplier,sgen.0 MW\n2,0.001\n", [-19, -6]),
        ("3 multiplier\n2\n", [-0.2, -6]),
    ],
)
def test_a_load_beside_a_generator(text, expected, prosumer):
    assert kilo(prosumer, text)[3] == pytest.approx(expected)


def test_a_bus_column_must_leave_nothing_unclear(prosumer):
    with pytest.raises(jd.JaxdistError, match="'3 kvar'.*'load 0 kW', 'sgen 0 kW'"):
        kilo(prosumer, "3 kW\n5\n")
    with pytest.raises(jd.JaxdistError, match="set the same thing"):
        kilo(prosumer, "3 kW,3 kvar,roof kW\n5,1,2\n")


def test_indices_are_not_taken_for_buses():
    net, text = jd.load(pandapower_cases.two_loads()), ",0,1\n0,0.03,0.05\n"
    for stated in ({}, {"unit": "MW"}):
        with pytest.raises(jd.JaxdistError, match='indices of load, or buses.*columns="load"'):
            kilo(net, text, **stated)
    with pytest.raises(jd.JaxdistError, match="no unit"):
        kilo(net, text, columns="load")
    assert kilo(net, text, unit="MW", columns="load")[:, 0] == pytest.approx([0, 0, -30, -50])


def test_a_name_that_is_another_devices_alias():
    original = pandapower_cases.two_loads()
    original.load["name"] = ["Load 1", "Load 2"]
    net = jd.load(original)
    with pytest.raises(jd.JaxdistError, match="could be load 1 or load 0"):
        kilo(net, "Load 1 kW\n7\n")
    assert kilo(net, "Load 1 kW\n7\n", columns="alias")[2, 0] == pytest.approx(-7)
    assert kilo(net, "Load 1 kW\n7\n", columns="device")[3, 0] == pytest.approx(-7)


@pytest.fixture(scope="module")
def mixed():
    net = pandapower_cases.feeder()
    pp.create_load(net, 3, 0.01, 0.003, scaling=0.5, index=7)
    pp.create_load(net, 2, 0.02, 0.004, index=2)
    pp.create_load(net, 2, 0.02, 0.004, in_service=False, index=4)
    pp.create_sgen(net, 3, 0.0, 0.001, scaling=0.8)
    pp.create_storage(net, 2, 0.005, 0.1, q_mvar=0.001, scaling=2)
    pp.create_gen(net, 1, 0.01, vm_pu=0.995, scaling=0.9)
    return net


def random_tables(original, keys):
    random = np.random.default_rng(0)
    tables = {}
    for table, column in keys:
        frame = original[table]
        index = frame.index[frame.in_service] if column == "scaling" else frame.index
        low, high = (0.2, 1.5) if column == "scaling" else (-0.005, 0.02)
        tables[table, column] = pd.DataFrame(
            random.uniform(low, high, (3, len(index))), columns=index
        )
    return tables


def time_series(original, tables, folder=None):
    from pandapower.control import ConstControl
    from pandapower.timeseries import DFData, OutputWriter, run_timeseries

    net = copy.deepcopy(original)
    for (table, column), frame in tables.items():
        index = list(frame.columns)
        ConstControl(net, table, column, index, index, DFData(frame))
    writer = OutputWriter(net, output_path=folder and str(folder), output_file_type=".csv")
    for table in ("load", "sgen", "gen", "storage"):
        for column in ("p_mw", "q_mvar"):
            writer.log_variable(f"res_{table}", column)
    run_timeseries(net, range(3), verbose=False, numba=False, tolerance_mva=1e-11)
    return writer.output


POWERS = [(table, "p_mw") for table in ("load", "sgen", "gen", "storage")]


@pytest.mark.parametrize(
    "keys",
    [
        POWERS,
        [*POWERS, ("load", "q_mvar"), ("sgen", "q_mvar"), ("storage", "q_mvar")],
        [("load", "scaling"), ("load", "p_mw"), ("storage", "scaling")],
    ],
)
def test_time_series_equal_pandapowers(keys, mixed, tmp_path):
    net, tables = jd.load(mixed), random_tables(mixed, keys)
    output = time_series(mixed, tables, tmp_path)
    for source in (tables, output, tmp_path):
        series = jd.solve_profiles(net, jd.read_profiles(source, net))
        np.testing.assert_allclose(series.vm, output["res_bus.vm_pu"], atol=1e-8)
    np.testing.assert_allclose(jd.read_measurements(output, net).vm, output["res_bus.vm_pu"])


@pytest.mark.parametrize("key", POWERS)
def test_one_table_is_read_as_among_several(key, mixed):
    net, tables = jd.load(mixed), random_tables(mixed, [key])
    alone = jd.read_profiles(tables[key], net, unit="MW", columns=key[0])
    np.testing.assert_array_equal(alone.injections(), jd.read_profiles(tables, net).injections())


def test_what_cannot_be_followed_is_named(mixed):
    net, frame = jd.load(mixed), pd.DataFrame({0: [0.01, 0.02]})
    for tables, message in (
        ({("ext_grid", "vm_pu"): frame}, "ext_grid.vm_pu cannot be part"),
        ({("load", "p_mw"): frame}, "table load.p_mw: column '0': Unknown load"),
        ({("sgen", "p_mw"): frame, ("gen", "p_mw"): frame[:1]}, "same rows"),
    ):
        with pytest.raises(jd.JaxdistError, match=message):
            jd.read_profiles(tables, net)
    with pytest.warns(jd.JaxdistWarning, match="load 4 is out of service"):
        assert kilo(net, "load 4 kW\n50\n")[2, 0] == pytest.approx(-30)
    with pytest.warns(jd.JaxdistWarning, match="charging as positive"):
        assert kilo(net, "storage 0 kW\n5\n")[2, 0] == pytest.approx(-15)


def test_elements_at_a_bus_that_is_left_out():
    original = pandapower_cases.two_loads()
    original.bus.loc[3, "in_service"] = False
    with pytest.warns(jd.JaxdistWarning, match="load 1 is not in the network"):
        powers = kilo(jd.load(original), ",0,1\n0,30,50\n", unit="kW", columns="load")
    assert powers[:, 0] == pytest.approx([0, 0, -30])


def test_a_simbench_year():
    simbench = pytest.importorskip("simbench")
    original = simbench.get_simbench_net("1-LV-rural1--2-sw")
    year = simbench.get_absolute_values(original, profiles_instead_of_study_cases=True)
    net = jd.load(original)
    series = jd.solve_profiles(net, jd.read_profiles(year, net))
    assert len(series.times) == 35136 and series.converged.all()
    for step in (0, 17_000, 20_016):
        for (table, column), frame in year.items():
            original[table][column] = frame.loc[step]
        pp.runpp(original, numba=False, tolerance_mva=1e-11)
        expected = original.res_bus.vm_pu[list(map(int, net.nodes))]
        np.testing.assert_allclose(series.vm[step], expected, atol=1e-8)
