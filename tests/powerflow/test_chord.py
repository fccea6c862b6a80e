import jax
import numpy as np

import jaxdist as jd
from jaxdist.powerflow.program import run_with
from jaxdist.powerflow.solve import checked_call
from jaxdist.powerflow.solvers.polar_newton import MeshedSolver


def test_the_chord_method_finds_what_newton_finds_up_to_collapse(feeder):
    net, rng = feeder("case118"), np.random.default_rng(0)
    scales = np.linspace(0, 4, 64)[:, None] * rng.uniform(0.7, 1.3, (64, 118))
    circuit, batch, request = checked_call(net, scales * net.p, scales * net.q)

    @jax.jit
    def by_newton(circuit, batch):
        solver = MeshedSolver(circuit.grid.data, circuit.grid.topology)
        return run_with(solver, circuit, batch, request)

    ours, newton = jd.solve(net, batch.p, batch.q), by_newton(circuit, batch)
    solved = np.asarray(newton["converged"])
    np.testing.assert_array_equal(ours.converged, solved)
    left_to_newton = (ours.iterations == newton["iterations"])[solved]
    assert left_to_newton[32:].any() and not left_to_newton[:16].any() and not solved.all()
    for name in ("vm", "va"):
        np.testing.assert_allclose(getattr(ours, name)[solved], newton[name][solved], atol=1e-9)
