"""The PyTorch bridge, against PyTorch's own finite differences."""

import copy
import io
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
    assert (found.reason == jd.Reason.collapse).tolist() == [False, True]
    (found.fill_failed().vm ** 2).sum().backward()
    expected = jax.grad(lambda q: (jd.solve(net, net.p, q).vm ** 2).sum())(net.q)
    np.testing.assert_allclose(q.grad, expected, rtol=1e-5)
    assert (p.grad[1] == 0).all()


def test_contiguous_tensors_cross_with_no_copy():
    from jaxdist.batching.torch_tensors import as_array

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


@pytest.fixture(scope="module")
def line():
    """One line, whose voltage has a closed form."""
    return jd.from_arrays(["s"], ["a"], r=0.05, x=0.1, p=[0, -0.4], q=[0, -0.2], buses=["s", "a"])


def closed_form(p):
    """The far voltage plus the losses of `line`, in PyTorch alone."""
    half, load = 0.5 + 0.05 * p[..., 1] + 0.1 * -0.2, p[..., 1] ** 2 + 0.2**2
    squared = half + torch.sqrt(half**2 - (0.05**2 + 0.1**2) * load)
    return squared.sqrt() + 0.05 * load / squared


def solved(line, p):
    found = jd.torch.solve(line, p).fill_failed()
    return found.vm[..., 1] + found.losses


def loads(rows):
    return tensor(np.outer(np.linspace(-1, 1, rows), [0, 1]))


LARGE = 2**13  # rows of `line` from which the losses are computed when they are read


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_the_transformations_of_torch_func_compose(line):
    func, p = torch.func, loads(3).detach()
    for transformed, at in [
        (func.grad, p[0]),
        (lambda f: func.vmap(func.grad(f), in_dims=1), p.T),
        (lambda f: func.jacrev(func.vmap(f)), p),
        (lambda f: lambda p: func.jvp(f, (p,), (p,)), p[0]),
        (func.hessian, p[0]),
        (lambda f: func.jacfwd(func.jacfwd(f)), p[0]),
    ]:
        ours, exact = transformed(partial(solved, line))(at), transformed(closed_form)(at)
        torch.testing.assert_close(ours, exact)
    assert func.vmap(partial(jd.torch.solve, line))(p).converged.tolist() == [True] * 3
    with pytest.raises(jd.JaxdistError, match="give it per unit"):
        func.grad(lambda vm: jd.torch.solve(line, source_vm=vm).losses)(tensor(8))
    with pytest.raises(jd.UnsupportedError, match="for constants"):
        func.linearize(partial(solved, line), p[0])
    with pytest.raises(jd.UnsupportedError, match="torch.func.jacrev"):
        torch.autograd.functional.jacobian(partial(solved, line), p[0], vectorize=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("filled", [False, True])
def test_the_mode_of_the_first_reading_changes_no_gradient(line, dtype, filled):
    def in_grad(read):
        return lambda: torch.func.grad(lambda weight: weight * read().sum())(torch.ones(()))

    for mode in (torch.no_grad(), torch.inference_mode(), in_grad):
        p = loads(LARGE)
        found = jd.torch.solve(line, p.to(dtype))
        found = found.fill_failed() if filled else found
        mode(partial(getattr, found, "losses"))()
        slopes = torch.autograd.grad((found.vm[:, 1] + found.losses).sum(), p)
        exact = torch.autograd.grad(closed_form(p).sum(), p)
        torch.testing.assert_close(slopes, exact, atol=1e-6, rtol=0)
    with torch.inference_mode():
        found = jd.torch.solve(line, p.to(dtype))
    found = copy.deepcopy(found)
    torch.testing.assert_close(found.vm[:, 1] + found.losses, closed_form(p).to(dtype))


def test_it_breaks_the_graph_of_torch_compile(line):
    layer = jd.torch.Model(jd.LinDistFlow(line))

    def step(p):
        loss = solved(line, 2 * p).sum() + layer(p, 0 * p).sum()
        loss.backward()

    p = loads(LARGE)
    torch.compile(step, backend="eager")(p)
    exact = closed_form(2 * p).sum() + 2 * 0.05 * p[:, 1].sum()
    torch.testing.assert_close(p.grad, torch.autograd.grad(exact, p)[0])


@pytest.mark.parametrize("rows", [3, LARGE])
def test_results_and_gradients_return_to_the_device_of_the_inputs(line, rows):
    from tests.other_device import DEVICE, OtherDevice

    p, source_vm = loads(rows), tensor(1.0)  # one number may stay on the CPU
    with OtherDevice():
        there = p.detach().to(DEVICE).requires_grad_()
        found = jd.torch.solve(line, there, source_vm=source_vm).fill_failed()
        predicted = jd.torch.Model(jd.LinDistFlow(line))(there, there)
        (found.vm[:, 1] + found.losses).sum().backward()
        results = found.vm, found.losses, found.converged, predicted, there.grad
        assert {x.device for x in results} == {DEVICE} and source_vm.grad.is_cpu
        slopes = there.grad.cpu()
    torch.testing.assert_close(slopes, torch.autograd.grad(closed_form(p).sum(), p)[0])


def test_a_module_is_copied_saved_and_given_another_model(line):
    def saved(module):
        torch.save(module, file := io.BytesIO())
        return torch.load(io.BytesIO(file.getvalue()), weights_only=False)

    first, second = jd.LinDistFlow(line), jd.LinDistFlow(line.replace(r=2 * line.r))
    layer, p = jd.torch.Model(first), loads(3).detach()
    for copied in (copy.deepcopy, saved, copy.copy, copy.deepcopy):
        other = copied(layer)
        torch.testing.assert_close(other(p, 0 * p)[:, 1], 1 + 2 * 0.05 * p[:, 1])
        other.model = second
        torch.testing.assert_close(copied(other)(p, 0 * p)[:, 1], 1 + 2 * 0.1 * p[:, 1])
        torch.testing.assert_close(other(p, 0 * p)[:, 1], 1 + 2 * 0.1 * p[:, 1])
        torch.testing.assert_close(layer(p, 0 * p)[:, 1], 1 + 2 * 0.05 * p[:, 1])
    for wrong in (None, other, jd.LinDistFlow):
        with pytest.raises(jd.JaxdistError, match="takes a model"):
            layer.model = wrong
    with pytest.raises(jd.JaxdistError, match="does not take source_vm"):
        jd.torch.Model(lambda p, q: p)(p, p, source_vm=1.0)
