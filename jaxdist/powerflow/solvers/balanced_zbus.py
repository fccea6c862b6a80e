"""The Z-bus method: a fixed point on the impedance matrix, for balanced grids with loops.

See Chen et al., "Distribution System Power Flow Analysis: A Rigid Approach".
The voltages satisfy u = u0 + Z conj(s / u). All scenarios share Z, so a step is one pass of
the ladder method, where Newton's method factors a Jacobian for each scenario. The iteration slows
near voltage collapse, and the scenarios that it leaves go to Newton's method.
"""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.schedule import rows, take
from jaxdist.linalg.ladder import Parts, PortResponse
from jaxdist.linalg.sparse_lu import Pairs, SparseLU, as_blocks, as_complex, as_pairs, block
from jaxdist.network.balanced import MeshedTopology
from jaxdist.network.balanced_data import BalancedData, zip_factor
from jaxdist.powerflow.phasors import pair_magnitudes
from jaxdist.powerflow.solution import Results
from jaxdist.powerflow.solvers.base import (
    Attempt,
    Injection,
    LinearSolver,
    LinearSolvers,
    Outcome,
    Solver,
    Stage,
    Stopping,
)
from jaxdist.powerflow.solvers.fixed_point import (
    MOST_STEPS,
    Local,
    LocalSlopes,
    Response,
    are_near,
    everywhere,
    find,
    find_linear,
    local_slopes,
    or_else,
    transpose,
)
from jaxdist.powerflow.solvers.polar_newton import MeshedSolver, polar, rectangular

Map = Callable[[Pairs], Pairs]

_DERIVATIVE_STOPPING = Stopping(tolerance=1e-11, max_iterations=MOST_STEPS)


class ImpedanceSolver(Solver):
    """The unknowns are the voltages, as (real, imaginary) pairs."""

    newton: MeshedSolver
    free: Bool[Array, "nodes 1 1"]  # all but the sources
    source_voltage: Float[Array, "nodes 2 1"]  # zero at the other nodes
    slots: Complex[Array, " slots"]  # the admittance matrix, with the identity's rows at sources
    impedance: PortResponse
    no_load: Float[Array, "nodes 2 1"]

    def __init__(self, data: BalancedData, topology: MeshedTopology) -> None:
        assert topology.ladder is not None and data.held is None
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
        factors = SparseLU(plan, as_blocks(self.slots), size)
        self.impedance = PortResponse.of(topology.ladder, factors)
        self.no_load = lax.stop_gradient(factors.solve(self.source_voltage))

    @property
    def footprint(self) -> int:
        return 16 * len(self.free)

    def adjusted(self, changes: Array) -> "ImpedanceSolver":
        newton = self.newton.adjusted(changes)
        voltage = xp.where(self.free, 0, rectangular(newton.with_sources(newton.given)))
        new = newton, voltage, self.impedance(lax.stop_gradient(voltage))
        return eqx.tree_at(lambda x: (x.newton, x.source_voltage, x.no_load), self, new)

    def start(self, p: Injection) -> Pairs:
        return xp.broadcast_to(self.no_load, (len(p), 2, p.shape[1]))

    def _currents(self, p: Injection, q: Injection, share: ArrayLike = 1.0) -> Local:
        free, shares = self.free[:, 0].astype(p.dtype), self.newton.admittance.data.zip_shares

        def currents(node: Array, real: Array, imaginary: Array) -> Parts:
            v, g, b = real**2 + imaginary**2, take(p, node), take(q, node)
            if shares is not None:
                of_p, of_q = (
                    zip_factor(take(impedance, node), take(current, node), v).value
                    for impedance, current in shares.swapaxes(0, 1)[..., None]
                )
                g, b = g * of_p, b * of_q
            per_v = take(free, node) * share / v
            return (g * real + b * imaginary) * per_v, (g * imaginary - b * real) * per_v

        return currents

    def state_at(self, vm: Array, va: Array) -> Pairs:
        return rows(vm * xp.cos(va), vm * xp.sin(va))

    def attempt(self, p: Injection, q: Injection, stage: Stage, max_iterations: int) -> Attempt:
        currents, stopping = self._currents(p, q, stage.share), stage.stopping(max_iterations)
        quick = find(
            currents, Response(self.impedance), self.no_load, stage.guess, stopping, "fail"
        )

        def with_newton() -> Outcome:
            start = xp.where(self.free, polar(stage.guess), self.newton.start(p))
            slow = self.newton.iterate(stage.share * p, stage.share * q, start, stopping)
            return slow._replace(state=rectangular(slow.state))

        found = or_else(quick, with_newton)
        return Attempt(found, are_near(found.state, stage))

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
        mismatch = as_pairs(drawn) - everywhere(self._currents(p, q), unknowns)
        return xp.where(self.free, mismatch, unknowns - self.source_voltage)

    def linear_solvers(
        self, p: Injection, q: Injection, unknowns: Pairs, reused: tuple[Array, ...]
    ) -> LinearSolvers:
        """The Jacobian is Y less the currents' slopes, so the same iteration inverts it."""
        constant_power = self.newton.admittance.data.zip_shares is None
        slopes = local_slopes(self._currents(p, q), unknowns, of_conjugate=constant_power)

        def factored(right: Pairs) -> Pairs:
            matrix = xp.broadcast_to(as_blocks(self.slots), (len(self.slots), 2, 2, p.shape[1]))
            matrix = matrix.at[: len(p)].add(-block(*slopes.entries()))
            return SparseLU(self.newton.admittance.plan, matrix, len(p)).solve(right)

        def solver(response: Response, slopes: LocalSlopes, factored: Map) -> LinearSolver:
            def solve(_: object, right: Pairs) -> Pairs:
                found = find_linear(slopes, response, response(right), _DERIVATIVE_STOPPING, "fail")
                return or_else(found, lambda: found._replace(state=factored(right))).state

            return solve

        response = Response(self.impedance)
        return LinearSolvers(
            solver(response, slopes, factored),
            solver(response.transposed, slopes.transposed, transpose(factored)),
        )

    def results(self, p: Injection, q: Injection, unknowns: Pairs) -> Results:
        vm, va = pair_magnitudes(unknowns), xp.arctan2(unknowns[:, 1], unknowns[:, 0])
        return self.newton.admittance.results(as_complex(unknowns), vm, va)
