"""The Z-bus method: a fixed point on port voltages, for multiphase grids of any topology.

See Bazrafshan and Gatsis, "Convergence of the Z-Bus Method for Three-Phase Distribution Load-Flow
with ZIP Loads".

The admittance matrix is factored once, with a share of each port's nominal admittance y0 in it.
The port voltages then satisfy u = u0 + Z (i(u) + y0 u), with i the currents that the ports inject.
"""

from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Complex, Float, UInt32

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.schedule import ALL, expected_schedule, rows, take
from jaxdist.linalg.elimination import Elimination
from jaxdist.linalg.ladder import Parts, PortResponse, across_ports, into_nodes
from jaxdist.linalg.sparse_lu import (
    Pairs,
    SparseLU,
    as_blocks,
    as_complex,
    as_pairs,
    real_matrices,
    times_pairs,
)
from jaxdist.network.adjustable import Varied
from jaxdist.network.load_model import Column, PortLoads
from jaxdist.network.multiphase import WIDE_BAND, MultiphaseGrid
from jaxdist.powerflow.solution import Results
from jaxdist.powerflow.solvers.base import (
    Attempt,
    Completed,
    Injection,
    LinearSolvers,
    Outcome,
    Solver,
    Stage,
    Stopping,
)
from jaxdist.powerflow.solvers.compensation import Compensation, Sources, at_source_voltage
from jaxdist.powerflow.solvers.fixed_point import (
    Local,
    Response,
    are_near,
    everywhere,
    find,
    find_linear,
    local_slopes,
)
from jaxdist.powerflow.solvers.multiphase_flows import (
    Elements,
    Pins,
    SeriesChange,
    other_admittances,
    results_at,
)

# The share of a port's nominal admittance in the matrix. 1 would suit the nominal load best, and 0
# no load; a batch holds both.
_NOMINAL_SHARE = 0.5
_COLLAPSED = 0.6  # a load that sags only below this has solutions there, which y0 helps to reach
# On an accelerator, up to here one dense table of the ports' response stands in for the sweeps.
_TABULATED_PORTS = 128
_NEAR_ZERO, _OUT_OF_REACH = 1e-6, 25  # squared voltages
_DERIVATIVE_STOPPING = Stopping(tolerance=1e-10, max_iterations=2000)


def factor_admittance(grid: MultiphaseGrid, port_y: Complex[Array, " ports"]) -> SparseLU:
    """The admittance matrix with `port_y` across the ports. Dead nodes are tied to the ground."""
    return _factor(
        grid, grid.elimination, other_admittances(grid.data), SeriesChange(grid.data), port_y
    )


def _factor(
    grid: MultiphaseGrid,
    plan: Elimination,
    element_y: Complex[Array, " entries"],
    series: SeriesChange,
    port_y: Complex[Array, " ports"],
) -> SparseLU:
    size = len(grid.dead)
    far = xp.where(grid.data.port_nodes[1] < size, port_y, 0)
    entries = xp.concatenate([element_y, port_y, -far, -far, far])
    slots = xp.zeros(len(plan.row), entries.dtype).at[plan.entry_slot].add(entries)
    return SparseLU(plan, as_blocks(slots.at[:size].add(grid.dead)), size, series)


def _at_an_end(grid: MultiphaseGrid, marked: Bool[Array, " nodes"]) -> Bool[Array, " ports"]:
    return marked.at[grid.data.port_nodes].get(mode="fill", fill_value=False).any(axis=0)


def _admittance_in_matrix(grid: MultiphaseGrid, p: Array, q: Array) -> Complex[Array, " ports"]:
    """y0. The solution does not depend on it, but the number of steps does."""
    load, size, at_an_end = grid.data.load, len(grid.dead), partial(_at_an_end, grid)
    # The current of a constant power follows the voltage's conjugate, which no admittance does.
    constant = (load.zip[:2] == 0).all(axis=(0, 1)) & (load.minimum < WIDE_BAND)
    constant &= True if load.exponent is None else (load.exponent == 0).all(axis=0)
    constant &= (load.minimum <= load.low) | (load.minimum > _COLLAPSED)
    share = xp.where(constant & ~at_an_end(grid.reference < size), 0, _NOMINAL_SHARE)
    # Ports keep some admittance where nothing else ties a node down.
    nominal, floating = lax.complex(-p, q) / load.rated**2, at_an_end(grid.floating)
    return xp.where(floating, xp.where(nominal == 0, 1e-3, nominal), share * nominal)


def _lowest_judged(grid: MultiphaseGrid) -> Column:
    """The squared voltage from which a port limits a step of the continuation.

    Below a narrow band, a load draws less current the lower its voltage is, and so has no nose.
    A node that only loads tie down has no voltage at no load to be compared with.
    """
    load = lax.stop_gradient(grid.data.load)
    lowest = xp.where(load.minimum < WIDE_BAND, 0, load.minimum * load.rated) ** 2
    return xp.where(_at_an_end(grid, grid.floating), xp.inf, lowest)[:, None]


def _jumps(load: PortLoads) -> Bool[Array, ""]:
    """Whether a load's power jumps at an edge of its band, so that both sides may solve."""
    load = lax.stop_gradient(load)
    edges = xp.hstack([load.low if load.minimum is None else load.minimum, load.maximum])
    below, above = (xp.stack(load.admittance(edges * (1 + side))) for side in (-1e-9, 1e-9))
    in_reach = (edges > _NEAR_ZERO) & (edges < _OUT_OF_REACH)
    return (in_reach & (xp.abs(above - below) * edges > 1e-6)).any()


class _ResponseTables(NamedTuple):
    """The voltage rise per unit of port current, on interleaved (real, imaginary) pairs."""

    at_nodes: Float[Array, "2*nodes 2*ports"]
    at_ports: Float[Array, "2*ports 2*ports"]


class MultiphaseSolver(Solver):
    grid: MultiphaseGrid
    entries: Parts
    series: SeriesChange
    pins: Pins
    ends: tuple[UInt32[Array, " ports"], ...]  # unsigned, so that JAX emits no code to wrap them
    load: PortLoads
    load_jumps: Bool[Array, ""]
    lowest_judged: Column
    y0: tuple[Column, Column]  # real and imaginary
    open_circuit: Float[Array, "nodes 2 #chunk"]
    open_ports: Float[Array, "ports 2 #chunk"]  # the same across the ports
    by_source: Float[Array, "nodes 2 1+sources"] | None  # for `at_source_voltage`, if that varies
    factors: SparseLU
    nonsingular: Bool[Array, ""]  # with no port at all, a singular matrix would pass unnoticed
    # The quick ways to the factors' response, with no derivative in the network.
    at_ports: PortResponse | None
    at_nodes: PortResponse | None
    tables: _ResponseTables | None
    # Where settings differ by scenario: what all share, and then the sources of one chunk.
    compensation: Compensation | Sources | None

    def __init__(self, grid: MultiphaseGrid, p: Array, q: Array, varied: Varied) -> None:
        data, nodes, ports = grid.data, len(grid.dead), len(p)
        entries = other_admittances(data)
        self.grid, self.entries = grid, (entries.real, entries.imag)
        self.series, self.pins = SeriesChange(data), Pins.of(data, grid.branch_count)
        self.ends = tuple(data.port_nodes.astype(xp.uint32))
        y0 = lax.stop_gradient(_admittance_in_matrix(grid, p, q))
        self.load, self.y0 = (
            data.load.by_port(grid.load_terms),
            (y0.real[:, None], y0.imag[:, None]),
        )
        self.load_jumps, self.lowest_judged = _jumps(self.load), _lowest_judged(grid)
        plan = (grid.ladders and grid.ladders.plan) or grid.elimination
        self.factors = factors = _factor(grid, plan, entries, self.series, y0)
        currents = data.source_currents()[:, None]
        if varied.sources:
            currents = xp.hstack([currents, data.currents_per_volt(varied.sources)])
        table = factors.solve(as_pairs(currents))
        self.open_circuit, self.by_source = table[..., :1], table if varied.sources else None
        self.open_ports = across_ports(data.port_nodes, self.open_circuit)
        self.nonsingular = xp.isfinite(table).all()
        self.at_ports = self.at_nodes = self.tables = self.compensation = None
        if varied.elements:
            self.compensation = Compensation(grid, varied, factors, table)
        if expected_schedule() == "levels" and ports <= _TABULATED_PORTS and nodes * ports <= 2**22:
            unit = as_pairs(xp.eye(ports, dtype=y0.dtype))
            at_nodes = as_complex(factors.solve(into_nodes(data.port_nodes, nodes, unit)))
            at_ports = across_ports(data.port_nodes, at_nodes)
            self.tables = _ResponseTables(real_matrices(at_nodes), real_matrices(at_ports))
        elif grid.ladders is not None:
            self.at_ports = PortResponse.of(grid.ladders.ports, factors)
            self.at_nodes = PortResponse.of(grid.ladders.nodes, factors)

    @property
    def footprint(self) -> int:
        return 2 * len(self.grid.dead) + 8 * len(self.y0[0])

    def adjusted(self, changes: Array) -> Self:
        solver = self
        if isinstance(self.compensation, Compensation):
            solver = eqx.tree_at(
                lambda x: x.compensation, solver, Sources(self.compensation, changes)
            )
        if self.by_source is not None:
            at_nodes = at_source_voltage(self.by_source, changes)
            new = at_nodes, across_ports(self.ends, at_nodes)
            solver = eqx.tree_at(lambda x: (x.open_circuit, x.open_ports), solver, new)
        return solver

    @property
    def _no_load(self) -> Float[Array, "ports 2 #chunk"]:
        voltage = self.open_ports
        if isinstance(self.compensation, Sources):
            voltage += self.compensation.rise(None, at_ports=True)
        return voltage

    def start(self, p: Injection) -> Pairs:
        return xp.broadcast_to(self._no_load, (len(p), 2, p.shape[1]))

    def _currents(self, p: Injection, q: Injection) -> Local:
        """The currents i(u) + y0 u: what the ports inject beyond their share of the matrix."""
        g0, b0 = self.y0

        def currents(port: Array, real: Array, imaginary: Array) -> Parts:
            own = jax.tree.map(lambda column: take(column, port), self.load)
            factors = own.admittance(real**2 + imaginary**2)
            g = take(g0, port) + take(p, port) * factors[0]
            b = take(b0, port) - take(q, port) * factors[-1]
            return g * real - b * imaginary, g * imaginary + b * real

        return currents

    def _rise(self, current: Pairs, *, at_ports: bool) -> Pairs:
        """The voltage that port currents add, across the ports or at the nodes. It is linear."""
        if self.tables is not None:
            rise = times_pairs(self.tables.at_ports if at_ports else self.tables.at_nodes, current)
        else:
            driven = into_nodes(self.ends, self.factors.size, current)
            rise = self.factors.solve(driven, self.at_nodes)
            rise = across_ports(self.ends, rise) if at_ports else rise
        if isinstance(self.compensation, Sources):
            rise += self.compensation.rise(current, at_ports=at_ports)
        return rise

    @property
    def _response(self) -> Response:
        """`_rise` across the ports, for what is never differentiated."""
        if self.at_ports is None:
            return Response(None, partial(self._rise, at_ports=True))
        if isinstance(self.compensation, Sources):
            return Response(self.at_ports, partial(self.compensation.rise, at_ports=True))
        return Response(self.at_ports)

    def complete(self, p: Injection, q: Injection, state: Pairs) -> Completed:
        """The unknowns are the currents, since all results are linear in them."""
        currents = self._currents(p, q)(ALL, state[:, 0], state[:, 1])
        return Completed(rows(*currents), reused=(state,))

    def residual(self, p: Injection, q: Injection, unknowns: Pairs) -> Pairs:
        voltage = self._no_load + self._rise(unknowns, at_ports=True)
        return unknowns - everywhere(self._currents(p, q), voltage)

    def state_at(self, vm: Array, va: Array) -> Pairs:
        return across_ports(self.ends, rows(vm * xp.cos(va), vm * xp.sin(va)))

    @property
    def takes_a_start(self) -> Bool[Array, ""]:
        return ~self.load_jumps

    def attempt(self, p: Injection, q: Injection, stage: Stage, max_iterations: int) -> Attempt:
        def counts(port: Array, squared: Array) -> Array:
            return stage.warm | (squared >= take(self.lowest_judged, port))

        currents = self._currents(stage.share * p, stage.share * q)
        # The results take one more step from the state, so it need not be as exact as they are.
        stopping = stage.stopping(max_iterations)
        found = find(currents, self._response, self._no_load, stage.guess, stopping, "damp")
        return Attempt(found, self.nonsingular & are_near(found.state, stage, counts))

    def linear_solvers(
        self, p: Injection, q: Injection, unknowns: Pairs, reused: tuple[Array, ...]
    ) -> LinearSolvers:
        """The Jacobian is the identity less a contraction, so the same iteration inverts it."""
        slopes, response = local_slopes(self._currents(p, q), reused[0]), self._response

        def solve(_: object, right: Pairs) -> Pairs:
            """(I - S R)⁻¹ = I + S (I - R S)⁻¹ R."""
            found = find_linear(slopes, response, response(right), _DERIVATIVE_STOPPING, "damp")
            return right + everywhere(slopes, _or_nan(found))

        def transposed(_: object, right: Pairs) -> Pairs:
            back = slopes.transposed, response.transposed
            return _or_nan(find_linear(*back, right, _DERIVATIVE_STOPPING, "damp"))

        return LinearSolvers(solve, transposed)

    def _at_nodes(self, current: Pairs) -> Pairs:
        voltage = self.open_circuit + self._rise(current, at_ports=False)
        if isinstance(self.compensation, Sources):
            voltage += self.compensation.rise(None, at_ports=False)
        return voltage

    def voltages(self, p: Injection, q: Injection, state: Pairs) -> Complex[Array, "nodes chunk"]:
        return as_complex(self._at_nodes(self.complete(p, q, state).unknowns))

    def impedances(self, ports: Array, share: Array) -> Float[Array, " devices"]:
        """About how far the voltage of each device rises per unit of its own current."""
        device = xp.arange(len(ports))[:, None]
        weights = xp.zeros((len(self.y0[0]), len(ports))).at[ports, device].add(share)
        across = as_complex(self.open_ports)
        current = weights * across / xp.maximum(xp.abs(across), 1e-9)
        rise = self.factors.solve(into_nodes(self.ends, self.factors.size, as_pairs(current)))
        rise = as_complex(across_ports(self.ends, rise))
        return xp.abs((current.conj() * rise).sum(axis=0))

    def results(self, p: Injection, q: Injection, unknowns: Pairs) -> Results:
        sources = self.compensation if isinstance(self.compensation, Sources) else None
        changed = None if sources is None else (sources.shared.entries, sources.changes)
        elements = Elements(self.grid.data, self.entries, self.series, changed)
        return results_at(elements, self.pins, self._at_nodes(unknowns), self.grid.branch_count)


def _or_nan(outcome: Outcome) -> Pairs:
    return xp.where(outcome.converged, outcome.state, xp.nan)
