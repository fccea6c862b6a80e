"""The PyTorch bridge, against PyTorch's own finite differences."""

import os
from functools import partial

import jax
import numpy as np
import pytest

import jaxdist as jd
from tests.helpers import run_python

if os.environ.get("JAXDIST_REQUIRE_TORCH"):
    import torch
else:
    torch = pytest.importorskip("torch", reason="the extra `torch` is not installed")


def tensor(values, dtype=torch.float64):
    return torch.tensor(np.array(values), dtype=dtype, requires_grad=True)


def test_first_and_second_derivatives_in_every_input(feeder):
    net = feeder("ieee13")

    point = np.outer([0.6, 0.9], net.p), net.q, [1.02, 1.03], 0.7, [1, 0.99]

    def results(weight, joined):
        """With one input, the checks compile one program for each order."""
        parts = joined.split([np.size(x) for x in point])
        p, q, tap, on, source_vm = (
            x.reshape(np.shape(y)) for x, y in zip(parts, point, strict=True)
        )
        found = jd.torch.solve(net, p, q, {"reg1": tap}, {"cap1": on}, source_vm=source_vm)
        return found.vm + weight * found.losses[:, None]

    # Rounding across the switch puts 5e-10 on the losses' gradient, so they need a longer step.
    for weight, step in ((0, {}), (1, {"eps": 1e-4, "atol": 1e-3})):
        torch.manual_seed(0)
        check = partial(results, weight), tensor(np.concatenate([np.ravel(x) for x in point]))
        assert torch.autograd.gradcheck(*check, **step)
        assert torch.autograd.gradgradcheck(*check, **step)


def test_it_gives_what_solve_gives(feeder):
    net = feeder("ieee13")
    p = tensor(np.outer(net.p, [0.5, 1.0])).T  # not contiguous
    q = tensor(net.q).expand(2, -1)
    ours = jd.torch.solve(net, p, q, taps={"reg2": 1.01})
    theirs = jd.solve(net, p.detach().numpy(), net.q, taps={"reg2": 1.01})
    for name in ("vm", "va", "q_to", "loading", "port_vm", "line_to_line", "unbalance"):
        assert getattr(ours, name).requires_grad
        np.testing.assert_allclose(getattr(ours, name).detach(), getattr(theirs, name), atol=1e-8)
    assert ours.taps["reg2"].tolist() == [1.01, 1.01] and repr(ours) == repr(theirs)
    np.testing.assert_allclose(ours.to_pandas("current"), theirs.to_pandas("current"), atol=1e-8)
    with torch.no_grad():
        assert not jd.torch.solve(net, p, q, taps={"reg2": 1.01}).vm.requires_grad
    with pytest.raises(jd.JaxdistError, match="give it per unit"):
        jd.torch.solve(net, p, q, taps={"reg2": tensor(8)})


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_failed_scenario_spoils_no_other(feeder, dtype):
    net = feeder("case33bw")
    p, q = tensor(np.outer([1, 40], net.p), dtype), tensor(net.q, dtype)
    found = jd.torch.solve(net, p, q)
    assert found.converged.tolist() == [True, False] and found.vm.dtype == dtype
    (found.fill_failed().vm ** 2).sum().backward()
    expected = jax.grad(lambda q: (jd.solve(net, net.p, q).vm ** 2).sum())(net.q)
    np.testing.assert_allclose(q.grad, expected, rtol=1e-5)
    assert (p.grad[1] == 0).all()


def test_contiguous_tensors_cross_with_no_copy():
    from jaxdist.batching.torch_bridge import as_array

    values = torch.ones(64, 33)
    assert as_array(values).ctypes.data == values.data_ptr()


def test_a_fitted_model_with_settings(feeder):
    net = feeder("ieee13")
    taps = {"reg1": np.linspace(1, 1.05, 40)}
    data = jd.scenarios.from_injections(
        net, *np.linspace(0.5, 1, 40)[:, None] * np.array([[net.p], [net.q]]), taps=taps
    )
    model = jd.fit(jd.FittedTangent(net, settings=True), data).model
    layer, point = jd.torch.Model(model), [tensor(x) for x in (net.p, net.q, 1.02)]
    expected = model(net.p, net.q, taps={"reg1": 1.02})
    np.testing.assert_allclose(layer(*point[:2], taps={"reg1": point[2]}).detach(), expected)

    def vm(p, q, tap):
        return layer.vm(p, q, taps={"reg1": tap})

    assert torch.autograd.gradcheck(vm, point, fast_mode=True)
    assert torch.autograd.gradgradcheck(vm, point, fast_mode=True)


def test_with_the_defaults_of_both_libraries_and_on_all_cores():
    code = """
        import warnings, torch, jaxdist as jd
        from jaxdist import *
        jd.use_all_cores(2)
        net = jd.load("ieee13")
        p = torch.tensor(net.p.tolist()).repeat(4096, 1).requires_grad_()
        found = jd.torch.solve(net, p)
        found.losses.sum().backward()
        with warnings.catch_warnings(record=True) as seen:
            jd.torch.solve(net, p.double())
        print(found.vm.dtype, p.grad[-1, 0].item(), "float64" in str(seen[0].message))
    """
    dtype, slope, warned = run_python(code, JAX_ENABLE_X64="0").split()
    expected = jd.sensitivities(jd.load("ieee13")).losses_p
    assert (dtype, warned) == ("torch.float32", "True")
    np.testing.assert_allclose(float(slope), np.asarray(expected)[0], rtol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_large_batch_computes_its_flows_when_they_are_read(feeder, dtype):
    net = feeder("case33bw")
    loads = np.outer(np.r_[np.linspace(0, 1.5, 599), 40], net.p)
    p = tensor(loads, dtype)
    found = jd.torch.solve(net, p * 1)
    filled = found.fill_failed(losses=7)
    assert "tensor" not in vars(vars(found)["losses"])
    with torch.no_grad():
        losses = filled.losses
    (losses.sum() + filled.vm.sum()).backward()

    def total(p):
        exact = jd.solve(net, p).fill_failed(losses=7)
        return exact.losses.sum() + exact.vm.sum(), exact

    slopes, exact = jax.jit(jax.grad(total, has_aux=True))(loads)
    np.testing.assert_allclose(losses.detach(), exact.losses, rtol=1e-5)
    np.testing.assert_allclose(p.grad, slopes, rtol=1e-4, atol=1e-6)
    with torch.no_grad():
        stale = jd.torch.solve(net, p)
        p *= 0
    assert stale.p_from.dtype == dtype and stale.p_from[-1].isnan().all()
    np.testing.assert_allclose(stale.to_pandas("p_from")[:-1], exact.p_from[:-1], atol=1e-6)
