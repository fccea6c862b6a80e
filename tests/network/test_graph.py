"""The graph and the admittance matrix, against Kirchhoff's laws and other tools."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdist as jd
from jaxdist.network.network import with_constant_power


@pytest.mark.parametrize("name", ["case33bw", "tangled", "looped", "ieee13", "ieee123", "controls"])
def test_the_currents_of_a_solution_balance(feeder, name):
    net = feeder(name)
    if not net.is_multiphase:
        net = net.replace(x=np.where(np.hypot(net.r, net.x) == 0, 1e-3, net.x))
    net = with_constant_power(net)
    found = jd.solve(net)
    voltage = np.append(found.vm * np.exp(1j * np.asarray(found.va)), 0)  # the ground is -1
    first, second = np.asarray(net.port_nodes)
    current = np.conj((net.p + 1j * net.q) / (voltage[first] - voltage[second]))
    injected = np.zeros_like(voltage)
    np.add.at(injected, first, current)
    np.add.at(injected, second, -current)
    free = ~np.isin(net.nodes, net.sources)
    np.testing.assert_allclose(
        (net.admittance() @ voltage[:-1])[free], injected[:-1][free], atol=2e-6
    )


def test_the_admittance_matrix_is_pandapowers():
    import pandapower
    from pandapower.networks import case9

    grid = case9()
    pandapower.runpp(grid, numba=False)
    theirs = grid._ppc["internal"]["Ybus"].toarray()
    np.testing.assert_allclose(jd.load(case9()).admittance().toarray(), theirs, atol=1e-9)


def test_a_branch_with_no_impedance_has_no_admittance():
    net = jd.from_arrays([0, 1], [1, 2], [0.01, 0], [0.01, 0], branches=["line", "switch"])
    with pytest.raises(jd.UnsupportedError, match="switch has no impedance"):
        net.admittance()


@pytest.mark.quick
def test_edges_and_ports_name_the_right_nodes(feeder):
    net = feeder("ieee13")
    nodes = np.array([*net.nodes, "ground"])
    assert list(nodes[net.edges[:, net.branches.get("line.632645.1")]]) == ["632.3", "645.3"]
    ends = dict(zip(net.ports, map(list, nodes[net.port_nodes].T), strict=True))
    assert ends["load.646.1"] == ["646.2", "646.3"] and ends["load.611.1"] == ["611.3", "ground"]
    pairs = zip(net.node_bus, net.node_phase, strict=True)
    assert tuple(f"{net.buses[bus]}.{phase}" for bus, phase in pairs) == net.nodes
    np.testing.assert_array_equal(jax.jit(lambda net: net.edges)(net), net.edges)
    radial = feeder("case33bw")
    assert np.array(radial.branches)[~np.asarray(radial.closed)].tolist() == list(radial.open_lines)
    assert radial.buses == radial.nodes and (radial.port_nodes[1] == -1).all()


def two_sources():
    ends = ["a", "x", "b"], ["x", "y", "z"]
    given = {"buses": list("xaybz"), "source": ["a", "b"], "source_vm": [1.02, 0.99]}
    return jd.from_arrays(*ends, 0.02, 0.03, -0.2, -0.1, **given, constant_current=0.4)


@pytest.mark.parametrize("others", [["case69"], ["tangled", "case18", None]])
def test_a_padded_stack_solves_as_each_feeder_does(feeder, others):
    nets = [feeder("case33bw"), jd.random_feeder(2), jd.random_feeder(50, seed=3)]
    nets += [feeder(name) if name else two_sources() for name in others]
    padded, mask = jd.stack(nets, pad=True)
    found = jax.jit(jax.vmap(jd.solve))(padded)
    linear = jax.jit(jax.vmap(lambda net: jd.LinDistFlow(net)(net.p, net.q)))(padded)
    for at, net in enumerate(nets):
        own, branches = jd.solve(net), len(net.branches)
        np.testing.assert_allclose(found.vm[at][mask[at]], own.vm, atol=1e-9)
        np.testing.assert_allclose(found.p_from[at, :branches], own.p_from, atol=1e-8)
        np.testing.assert_allclose(found.losses[at], own.losses, atol=1e-9)
        np.testing.assert_allclose(linear[at][mask[at]], jd.LinDistFlow(net)(net.p, net.q))
        np.testing.assert_array_equal(padded.edges[at, :, :branches], net.edges)
    slopes = jax.vmap(lambda net: jax.grad(lambda r: jd.solve(net.replace(r=r)).losses)(net.r))
    assert jnp.isfinite(jax.jit(slopes)(padded)).all()


def test_what_cannot_be_padded_is_refused_by_name(feeder):
    for net, words in [("ieee13", "is multiphase"), ("case33bw, meshed", "has a loop")]:
        with pytest.raises(jd.UnsupportedError, match=words):
            jd.stack([feeder("case69"), feeder(net)], pad=True)
    with pytest.raises(jd.UnsupportedError, match="without_controls"):
        jd.stack([feeder("case69").with_inverters(["5"], 10)], pad=True)
    with pytest.raises(jd.JaxdistError, match="pad=True"):
        jd.stack([feeder("case69"), feeder("case33bw")])
