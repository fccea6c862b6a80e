"""Hosting results, checked in pandapower and OpenDSS themselves."""

import dataclasses

import jax
import numpy as np
import pandapower as pp
import pytest

import jaxdist as jd
from tests import pandapower_cases
from tests.helpers import DATA
from tests.references import opendss


def largest_loading(grid, sites, kw, kvar=0.0):
    for site, active, reactive in np.broadcast(sites, kw, kvar):
        pp.create_sgen(grid, int(site), active / 1e3, reactive / 1e3)
    pp.runpp(grid, numba=False)
    return max(grid.res_trafo.loading_percent.max(), grid.res_line.loading_percent.max())


@pytest.mark.parametrize(("refine", "least"), [(False, 95), (True, 99.99)])
def test_hosting_stops_at_a_small_transformer(refine, least):
    grid = pandapower_cases.small_transformer()
    result = jd.hosting_capacity(jd.load(grid), refine=refine)
    table = result.to_pandas()
    assert least < largest_loading(grid, table.index, table.kw, table.kvar) <= 100.001
    assert result.flow_violation < 1e-6


def test_a_cables_limit_is_a_current():
    grid = pandapower_cases.two_loads()
    table = jd.node_hosting_capacity(jd.load(grid), ["2"], vmax=1.1)
    assert table.limit["2"] == "line rating"
    assert largest_loading(grid, 2, table.kw["2"]) == pytest.approx(100, abs=1e-3)


def test_an_overload_in_the_exact_power_flow_is_reported():
    class HalfFlows(jd.LinDistFlow):
        def linear_form(self):
            form = super().linear_form()
            return dataclasses.replace(
                form, flows=jd.LinearRows(form.flows.matrix / 2, form.flows.constant)
            )

    grid = pandapower_cases.small_transformer()
    result = jd.hosting_capacity(HalfFlows(jd.load(grid)))
    table = result.to_pandas()
    overload = largest_loading(grid, table.index, table.kw, table.kvar) / 100 - 1
    assert overload > 0.5 and result.flow_violation == pytest.approx(0.25 * overload, rel=1e-4)


def test_a_house_that_exports_is_still_a_site():
    grid = pandapower_cases.prosumer()
    grid.sgen.p_mw = 0.02
    assert jd.hosting_capacity(jd.load(grid), rating_kva=5).sites == ("3",)


def test_networks_with_other_devices_still_stack():
    nets = [jd.load(build()) for build in (pandapower_cases.prosumer, pandapower_cases.two_loads)]
    np.testing.assert_allclose(jax.vmap(jd.solve)(jd.stack(nets)).vm[1], jd.solve(nets[1]).vm)


def test_node_capacity_stops_at_an_opendss_transformer():
    path = DATA / "small_transformer.dss"
    net, engine = jd.load(path), opendss(path)
    bus = net.nodes[-1].rpartition(".")[0]
    kw, kv = jd.node_hosting_capacity(net, [bus]).kw[bus], 3**0.5 * float(net.base_kv[-1])
    engine.Text.Commands([f"new generator.pv bus1={bus} kv={kv} kw={kw} kvar=0", "solve"])
    circuit = engine.ActiveCircuit
    circuit.SetActiveElement(f"transformer.{circuit.Transformers.AllNames[0]}")
    element = circuit.ActiveCktElement
    assert element.CurrentsMagAng[:6:2].max() == pytest.approx(100 / 12.47 / 3**0.5, rel=2e-3)
    assert kw == pytest.approx(130, abs=1)
