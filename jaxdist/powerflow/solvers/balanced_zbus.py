"""The Z-bus method: a fixed point on the impedance matrix, for balanced grids with loops.

See Chen et al., "Distribution System Power Flow Analysis: A Rigid Approach".
The voltages satisfy u = u0 + Z conj(s / u). All scenarios share Z, so a step is a few dense
products, where Newton's method factors a Jacobian for each scenario. The iteration slows near
voltage collapse, and the scenarios that it leaves go to Newton's method.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Complex, Float

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.schedule import rows
from jaxdist.linalg.cluster_response import ClusterResponse
from jaxdist.linalg.sparse_lu import Pairs, SparseLU, as_blocks, as_complex, as_pairs
from jaxdist.network.balanced import MeshedTopology
from jaxdist.network.balanced_data import BalancedData, zip_factor
from jaxdist.powerflow.solution import Results
from jaxdist.powerflow.solvers.base import (
    Injection,
    LinearSolvers,
    Outcome,
    Solver,
    Stopping,
    largest,
)
from jaxdist.powerflow.solvers.fixed_point import MOST_STEPS, contract, local_slopes, or_else
from jaxdist.powerflow.solvers.polar_newton import MeshedSolver, rectangular

_DERIVATIVE_STOPPING = Stopping(tolerance=1e-11, max_iterations=MOST_STEPS)


class ImpedanceSolver(Solver):
    """The unknowns are the voltages, as (real, imaginary) pairs."""

    newton: MeshedSolver
    free: Bool[Array, "nodes 1 1"]  # all but the sources
    source_voltage: Float[Array, "nodes 2 1"]  # zero at the other nodes
    slots: Complex[Array, " slots"]  # the admittance matrix, with the identity's rows at sources
    impedance: ClusterResponse
    no_load: Float[Array, "nodes 2 1"]

    def __init__(self, data: BalancedData, topology: MeshedTopology) -> None:
        assert topology.clusters is not None and data.held is None
        self.newton = MeshedSolver(data, topology)
        plan, size = topology.elimination, len(topology.start)
        self.free = ~self.newton.fixed[:, :1, None]
        source = xp.zeros(size, self.newton.matrix.dtype).at[data.source]
        self.source_voltage = as_pairs(
            source.set(data.source_vm * xp.exp(1j * data.source_va))[:, None]
        )
        self.slots = xp.where(
            self.free[plan.row, 0, 0], self.newton.matrix, plan.row == plan.column
        )
        self.impedance = ClusterResponse(
            topology.clusters, plan, self.slots, size, xp.arange(size)[None]
        )
        self.no_load = lax.stop_gradient(self.impedance(self.source_voltage))

    @property
    def footprint(self) -> int:
        return 16 * len(self.free)

    @property
    def fewest_in_a_chunk(self) -> int:
        return 32

    def adjusted(self, changes: Array) -> "ImpedanceSolver":
        newton = self.newton.adjusted(changes)
        voltage = xp.where(self.free, 0, rectangular(newton.with_sources(newton.given)))
        new = newton, voltage, lax.stop_gradient(self.impedance(voltage))
        return eqx.tree_at(lambda x: (x.newton, x.source_voltage, x.no_load), self, new)

    def start(self, p: Injection) -> Pairs:
        return xp.broadcast_to(self.no_load, (len(p), 2, p.shape[1]))

    def _currents(self, p: Injection, q: Injection, u: Pairs) -> Pairs:
        real, imaginary = u[:, 0], u[:, 1]
        v, shares = real**2 + imaginary**2, self.newton.admittance.data.zip_shares
        if shares is not None:
            of_p, of_q = zip_factor(shares[0, ..., None], shares[1, ..., None], v).value
            p, q = p * of_p, q * of_q
        per_v = self.free[:, 0] / v
        return rows(p * real + q * imaginary, p * imaginary - q * real) * per_v[:, None]

    def state_at(self, vm: Array, va: Array) -> Pairs:
        return rows(vm * xp.cos(va), vm * xp.sin(va))

    def iterate(self, p: Injection, q: Injection, state: Array, stopping: Stopping) -> Outcome:
        quick = contract(
            lambda u: self.no_load + self.impedance(self._currents(p, q, u)), state, stopping
        )

        def with_newton() -> Outcome:
            slow = self.newton.iterate(p, q, self.newton.start(p), stopping)
            return slow._replace(state=rectangular(slow.state))

        return or_else(quick, with_newton)

    def residual(self, p: Injection, q: Injection, unknowns: Pairs) -> Pairs:
        """Currents, branch by branch: rounding across a tiny impedance cancels at its two ends."""
        admittance, voltage = self.newton.admittance, as_complex(unknowns)
        (at_from, at_to), data = admittance.end_currents(voltage), admittance.data
        drawn = (
            (admittance.shunt[:, None] * voltage)
            .at[data.from_node]
            .add(at_from)
            .at[data.to_node]
            .add(at_to)
        )
        mismatch = as_pairs(drawn) - self._currents(p, q, unknowns)
        return xp.where(self.free, mismatch, unknowns - self.source_voltage)

    def linear_solvers(
        self, p: Injection, q: Injection, unknowns: Pairs, reused: tuple[Array, ...]
    ) -> LinearSolvers:
        """The Jacobian is Y less the currents' slopes, so the same iteration inverts it."""
        slopes = local_slopes(partial(self._currents, p, q), unknowns)

        def factored(right: Pairs) -> Pairs:
            matrix = xp.broadcast_to(as_blocks(self.slots), (len(self.slots), 2, 2, p.shape[1]))
            matrix = matrix.at[: len(p)].add(-xp.stack(slopes, axis=2))
            return SparseLU(self.newton.admittance.plan, matrix, len(p)).solve(right)

        return LinearSolvers(
            lambda _, right: _invert(self.impedance, slopes.times, factored, right),
            lambda _, right: _invert(
                _transposed(self.impedance), slopes.transposed_times, _transposed(factored), right
            ),
        )

    def results(self, p: Injection, q: Injection, unknowns: Pairs) -> Results:
        real, imaginary = unknowns[:, 0], unknowns[:, 1]
        vm = xp.sqrt(real**2 + imaginary**2)
        return self.newton.admittance.results(as_complex(unknowns), vm, xp.arctan2(imaginary, real))


Map = Callable[[Pairs], Pairs]


def _transposed(linear: Map) -> Map:
    return lambda values: jax.linear_transpose(linear, values)(values)[0]


def _invert(impedance: Map, slopes: Map, factored: Map, right: Pairs) -> Pairs:
    """Solve x = impedance(right + slopes(x)), to a tolerance relative to impedance(right)."""
    first = impedance(right)
    scale = largest(first)
    scale = xp.where(scale > 0, scale, 1)
    first /= scale
    quick = contract(lambda x: first + impedance(slopes(x)), first, _DERIVATIVE_STOPPING)
    found = quick.state * scale
    return lax.cond(
        quick.converged.all(),
        lambda: found,
        lambda: xp.where(quick.converged, found, factored(right)),
    )
