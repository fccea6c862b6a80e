"""What acts over time in the feeder's own tool is named if a time series leaves it out."""

import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import jaxdist as jd
from tests.helpers import CASES
from tests.pandapower_cases import faulted_feeder, two_feeders

pytestmark = pytest.mark.filterwarnings("error::jaxdist.errors.JaxdistWarning")

LEVELS = pd.DataFrame({"all": [0.5, 1.0]})
VALUES = pd.DataFrame({0: [0.5, 1.0]})


def test_a_frozen_controller_is_named_once_until_it_is_dropped():
    net = jd.load(path := CASES / "opendss/battery_peak_shaving.dss")
    table = jd.read_profiles(LEVELS, net)
    with pytest.raises(jd.JaxdistWarning, match="storagecontroller.sc may act over time"):
        jd.solve_profiles(net, table)
    with pytest.raises(jd.UnsupportedError, match="storagecontroller.sc is a kind"):
        jd.solve_profiles(net, table, controls=True)
    with pytest.warns(jd.JaxdistWarning, match="storagecontroller.sc") as caught:
        jd.read_load_shapes(path, net).check_network(net)
    assert len(caught) == 1
    table.check_network(net.without_controls("storagecontroller"))


def test_storage_that_dispatches_itself_needs_a_column():
    net = jd.load(CASES / "opendss/battery_with_triggers.dss")
    with pytest.raises(jd.JaxdistWarning, match="storage.b dispatches itself"):
        jd.read_profiles(LEVELS, net)
    jd.read_profiles(LEVELS.assign(**{"storage.b kW": [10, 20]}), net, columns="device")


@pytest.mark.parametrize(
    ("table", "column", "is_covered"),
    [
        ("load", "p_mw", True),
        ("load", "scaling", True),
        ("load", "q_mvar", False),
        ("ext_grid", "vm_pu", False),
        ("line", "in_service", False),
    ],
)
def test_a_const_control_is_named_unless_a_table_stands_in(table, column, is_covered):
    grid = two_feeders()
    ConstControl(grid, "load", "p_mw", 1)  # with no data source it does nothing
    ConstControl(grid, table, column, [0], [0], DFData(VALUES))
    net, tables = jd.load(grid), {("load", "p_mw"): VALUES}
    if is_covered:
        jd.read_profiles(tables, net)
        tables = {("load", "p_mw"): VALUES.rename(columns={0: 2})}
    with pytest.raises(jd.JaxdistWarning, match=f": controller 1 is a .* {table}.{column} over"):
        jd.read_profiles(tables, net)


def test_a_saved_network_keeps_its_schedules_and_what_it_left_out(tmp_path):
    grid = faulted_feeder()
    ConstControl(grid, "load", "p_mw", [0], [0], DFData(VALUES))
    jd.save(jd.load(grid), tmp_path / "net.npz")
    net = jd.load(tmp_path / "net.npz")
    with pytest.raises(jd.JaxdistWarning, match="controller 0 is a ConstControl"):
        jd.read_profiles({("load", "q_mvar"): VALUES}, net)
    with pytest.raises(jd.UnsupportedError, match="line 3 is left out"):
        net.switch(close="line 3")
