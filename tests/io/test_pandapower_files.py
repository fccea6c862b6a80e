import json

import equinox as eqx
import pandapower as pp
import pandapower.networks as networks
import pandas
import pytest
from pandapower.io_utils import to_dict_of_dfs

import jaxdist as jd
from tests import pandapower_cases as cases


def write_workbook(sheets, path):
    """As `pandapower.to_excel` does, which needs a further package."""
    with pandas.ExcelWriter(path, engine="openpyxl") as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name)
    return path


def sheets_of(grid):
    return to_dict_of_dfs(grid, include_empty_tables=False)


@pytest.mark.parametrize("build", [cases.reactive_limits, networks.example_multivoltage])
def test_a_workbook_gives_the_same_network(build, tmp_path):
    grid = build()
    grid.f_hz = 60.0
    pp.control.ConstControl(grid, "load", "p_mw", 0)
    net = jd.load(write_workbook(sheets_of(grid), tmp_path / "grid.xlsx"))
    assert eqx.tree_equal(net, jd.load(grid), rtol=1e-12)


@pytest.mark.parametrize(
    "cell",
    ['{"_module": "mine", "_class": "Own"}', ' [{"\\u005fmodule": "mine", "_class": "Own"}]'],
)
def test_a_workbook_may_not_name_other_classes(cell, tmp_path):
    sheets = sheets_of(cases.feeder())
    sheets["bus"].loc[2, "geo"] = cell
    with pytest.raises(jd.UnsupportedError, match=r"sheet bus, column geo, index 2 .* mine\.Own"):
        jd.load(write_workbook(sheets, tmp_path / "grid.xlsx"))


def test_a_workbook_edited_by_hand(tmp_path):
    sheets = sheets_of(cases.two_loads())
    sheets["load"] = sheets["load"].astype(object).reindex([0, None, 1])
    assert len(jd.load(write_workbook(sheets, tmp_path / "grid.xlsx")).devices) == 2
    sheets["load"].loc[1, "p_mw"] = "0,4"
    with pytest.raises(jd.JaxdistError, match=r"sheet load, column p_mw, index 1.* '0,4'"):
        jd.load(write_workbook(sheets, tmp_path / "grid.xlsx"))
    sheets["bus"] = sheets["bus"].rename(columns=str.upper)
    with pytest.raises(jd.JaxdistError, match="sheet bus has no column in_service"):
        jd.load(write_workbook(sheets, tmp_path / "grid.xlsx"))


@pytest.mark.quick
def test_files_that_are_refused(tmp_path):
    write_workbook({"Sheet1": pandas.DataFrame({"kW": [1]})}, tmp_path / "table.xlsx")
    (tmp_path / "junk.xlsx").write_text("junk")
    (tmp_path / "grid.p").write_text("never opened")
    table = {"_module": "pandas", "_class": "DataFrame", "_object": str(tmp_path / "other.json")}
    (tmp_path / "link.json").write_text(json.dumps({"bus": table}))
    for name, message in [
        ("table.xlsx", "no sheet 'bus'"),
        ("junk.xlsx", "not a readable workbook"),
        ("grid.p", r"pandapower\.to_json\(pandapower\.from_pickle"),
        ("link.json", "names another file"),
    ]:
        with pytest.raises(jd.JaxdistError, match=f"{name}: .*{message}"):
            jd.load(tmp_path / name)
