"""Ctrl-C, memory, accelerators and JAX's strict modes."""

import signal

import jax
import numpy as np
import pytest

import jaxdist as jd
from jaxdist import limits
from jaxdist.batching import programs
from tests.helpers import compilations


def test_ctrl_c_stops_every_thread_after_its_block(monkeypatch, request):
    # A process that was started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setattr(programs, "usable_cores", lambda: 2)
    begun = []

    def program(block):
        begun.append(block[0])
        if block[0] == 4 * len(block):
            signal.raise_signal(signal.SIGINT)
        return np.sort(np.resize(block, 10**5))[: len(block)]

    with pytest.raises(KeyboardInterrupt):
        programs.in_blocks(program, np.arange(40_000.0), (40_000,), 4)
    assert len(begun) < 1000  # of 10,000


@pytest.mark.parametrize("door", ["solve", "jit", "prepared"])
def test_a_batch_that_a_column_has_squared_is_refused_with_its_shapes(door, feeder):
    net = feeder("case33bw")
    p, column = np.tile(net.p, (200_000, 1)), np.ones((200_000, 1))
    solve = {
        "solve": lambda p, source_vm: jd.solve(net, p, source_vm=source_vm),
        "prepared": jd.prepare(net, source_vm=True),
    }
    solve["jit"] = jax.jit(solve["solve"])
    shapes = r"\(200000, 200000\).*GiB.*p has \(200000, 33\).*source_vm has \(200000, 1\)"
    with pytest.raises(jd.UnsupportedError, match=shapes):
        solve[door](p, source_vm=column)


def test_a_model_refuses_a_squared_batch_too(feeder):
    net = feeder("case33bw")
    p, column = np.tile(net.p, (200_000, 1)), np.ones((200_000, 1))
    with pytest.raises(jd.UnsupportedError, match=r"q has \(200000, 1, 33\)"):
        jd.LinDistFlow(net)(p, p[:, None])
    with pytest.raises(jd.UnsupportedError, match=r"settings has \(200000, 1, 1\)"):
        jd.LinDistFlow(net)(p, p, source_vm=column)


def test_all_results_must_fit_outside_jit_and_only_the_voltages_inside(feeder, monkeypatch):
    monkeypatch.setattr(limits, "host_memory", lambda: 2**30)
    net = feeder("case33bw")

    def solve(p):
        return jd.solve(net, p, source_vm=np.ones((1000, 1))).vm

    p = np.tile(net.p, (1000, 1))
    with pytest.raises(jd.UnsupportedError, match="2.4 GiB"):
        solve(p)
    assert jax.eval_shape(solve, p).shape == (1000, 1000, 33)


@pytest.mark.parametrize("x64", [True, False])
def test_prepare_keeps_its_factors_on_an_accelerator(x64, monkeypatch):
    with jax.enable_x64(x64):
        net = jd.load("ieee13")
        right = jd.solve(net).vm
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        with compilations() as programs:
            solver = jd.prepare(net)
        assert len(programs) < 5 and solver.packed.value.solver is not None
        np.testing.assert_allclose(solver(net.p, net.q).vm, right, 1e-6)


@pytest.mark.parametrize(
    ("name", "controls", "x64"),
    [
        ("tangled", False, True),
        ("case33bw", False, False),
        ("looped", False, True),
        ("case14", False, True),
        ("ieee13", False, False),
        ("volt_var", True, True),
    ],
)
def test_solve_and_its_gradient_under_strict_promotion(name, controls, x64, feeder):
    def total(p, net):
        solution = jd.solve(net, p, controls=controls, source_vm=1.01).fill_failed()
        parts = solution.vm, solution.line_to_line, solution.loading, solution.unbalance
        return sum(part.sum() for part in parts) + solution.losses.sum()

    with jax.enable_x64(x64):
        net = feeder(name) if x64 else jd.load(name)
        p = np.array([[0.5], [1]], net.p.dtype) * np.asarray(net.p)
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            # The rules act while JAX traces and lowers, so only the quickest program is compiled.
            lowered = jax.jit(jax.value_and_grad(total)).lower(p, net)
            if name == "case33bw":
                value, slope = lowered.compile()(p, net)
                assert value == pytest.approx(float(total(p, net)), 1e-5) and np.any(slope)
    assert [x.dtype for x in lowered.out_info] == [p.dtype] * 2
