"""The entry point of the exact power flow."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from jaxdist.errors import JaxdistError
from jaxdist.kernels.tracing import is_concrete
from jaxdist.network.balanced import BalancedGrid, RadialTopology
from jaxdist.network.network import Grid, Network
from jaxdist.powerflow import inputs
from jaxdist.powerflow.impedance_iteration import ImpedanceSolver
from jaxdist.powerflow.implicit import Problem, Solver, Stopping, solve_batch
from jaxdist.powerflow.meshed import MeshedSolver
from jaxdist.powerflow.multiphase import MultiphaseSolver
from jaxdist.powerflow.radial import RadialSolver
from jaxdist.powerflow.solution import Results, Solution

_ALL_FIELDS = (*Results._fields, "converged", "iterations")


def solve(
    net: Network,
    p: Float[ArrayLike, "*batch ports"] | None = None,
    q: Float[ArrayLike, "*batch ports"] | None = None,
    *,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Solution:
    """Solve the exact power flow for every scenario.

    Derivatives are implicit, of any order, with respect to `p`, `q` and the network's arrays.

    Args:
        net: The network. A multiphase or meshed one needs float64.
        p: The active injections `(..., ports)`, per unit, generation positive. Leading axes are
            scenarios. By default the network's own.
        q: The reactive injections, in the same unit and sign. They broadcast against `p`. By
            default the network's own.
        tolerance: The voltage error to stop at, per unit. By default 1e-10; 1e-5 in float32.
        max_iterations: The most steps that a scenario may take. By default 40 Newton steps, 100
            with reactive limits, or 500 fixed-point steps if the network is multiphase. A balanced
            network with loops first tries up to 40 fixed-point steps, which are cheaper.

    Returns:
        The voltages, flows and losses, with the leading axes of `p` and `q`. A scenario that
        fails gets `converged=False` and NaN, and has no effect on the others. Call
        `Solution.fill_failed` before such results enter a loss.
    """
    p, q, stopping = _checked_problem(net, p, q, tolerance, max_iterations)
    solution = Solution(
        **_solve(net.grid, net.p, net.q, p, q, stopping, _ALL_FIELDS), labels=net.labels
    )
    if is_concrete(solution.converged) and not np.asarray(solution.converged).all():
        inputs.warn_of_mistakes(net, p, q)  # voltage collapse is a result, and gets no warning
    return solution


def solve_magnitudes(
    net: Network, p: npt.ArrayLike | None, q: npt.ArrayLike | None
) -> tuple[Array, Array]:
    """`vm` and `converged` alone, which outside `jit` saves the time and memory of the rest."""
    p, q, stopping = _checked_problem(net, p, q, None, None)
    fields = _solve(net.grid, net.p, net.q, p, q, stopping, ("vm", "converged"))
    return fields["vm"], fields["converged"]


def prepare_solver(net: Network) -> Callable[[Array, Array], Solution]:
    """Do once what `solve` does before it iterates, such as factoring the admittance matrix.

    Call it inside `jit`, ahead of a `lax.scan` that solves the same network at every step.

    Args:
        net: The network to solve.

    Returns:
        A function of `p` and `q` that gives `solve(net, p, q)`, without its warnings.
    """
    _, _, stopping = _checked_problem(net, None, None, None, None)
    solver = _make_solver(net.grid, net.p, net.q)

    def solve_prepared(p: Array, q: Array) -> Solution:
        p, q, batch = inputs.flatten(*inputs.injections(net, p, q), net.r.dtype)
        fields = _solve_fields(Problem(solver, p, q), batch, stopping, _ALL_FIELDS)
        return Solution(**fields, labels=net.labels)

    return solve_prepared


def _checked_problem(
    net: Network,
    p: npt.ArrayLike | None,
    q: npt.ArrayLike | None,
    tolerance: float | None,
    max_iterations: int | None,
) -> tuple[Array, Array, Stopping]:
    if not isinstance(net, Network):
        raise JaxdistError(f"solve takes a network, not {type(net).__name__}: use jd.load first.")
    p, q = inputs.injections(net, p, q)
    if net.is_multiphase or not net.is_radial:
        inputs.require_float64(net, "Solving a multiphase or meshed network")
    if tolerance is None:
        tolerance = 1e-10 if net.r.dtype == jnp.float64 else 1e-5
    if max_iterations is None:
        max_iterations = 500 if net.is_multiphase else 100 if net.grid.has_reactive_limits else 40
    if not (tolerance > 0 and max_iterations > 0):
        raise JaxdistError("tolerance and max_iterations must be positive.")
    return p, q, Stopping(tolerance, max_iterations)


@partial(jax.jit, static_argnames=("stopping", "wanted"))
def _solve(
    grid: Grid,
    nominal_p: Array,
    nominal_q: Array,
    p: Array,
    q: Array,
    stopping: Stopping,
    wanted: tuple[str, ...],
) -> dict[str, Array]:
    """Compiled without the labels, so that another network of the same size reuses it."""
    p, q, batch = inputs.flatten(p, q, grid.data.r.dtype)
    solver = _make_solver(grid, nominal_p, nominal_q)
    return _solve_fields(Problem(solver, p, q), batch, stopping, wanted)


def _solve_fields(
    problem: Problem, batch: tuple[int, ...], stopping: Stopping, wanted: tuple[str, ...]
) -> dict[str, Array]:
    """The `wanted` fields of a `Solution`, with the scenarios back in the shape `batch`."""
    results, outcome = solve_batch(problem, stopping=stopping)
    fields = results._asdict() | outcome._asdict()
    return {name: fields[name].reshape(batch + fields[name].shape[1:]) for name in wanted}


def _make_solver(grid: Grid, nominal_p: Array, nominal_q: Array) -> Solver:
    if not isinstance(grid, BalancedGrid):
        return MultiphaseSolver(grid, nominal_p, nominal_q)
    if isinstance(grid.topology, RadialTopology):
        return RadialSolver(grid.data, grid.topology)
    if grid.topology.clusters is not None and not grid.holds_voltage:
        return ImpedanceSolver(grid.data, grid.topology)
    return MeshedSolver(grid.data, grid.topology)
