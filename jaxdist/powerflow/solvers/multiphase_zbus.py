"""The Z-bus method: a fixed point on port voltages, for multiphase grids of any topology.

See Bazrafshan and Gatsis, "Convergence of the Z-Bus Method for Three-Phase Distribution Load-Flow
with ZIP Loads".

The admittance matrix is factored once, with a share of each port's nominal admittance y0 in it.
The port voltages then satisfy u = u0 + Z (i(u) + y0 u), with i the currents that the ports inject.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.schedule import rows
from jaxdist.linalg.cluster_response import ClusterResponse, real_matrices
from jaxdist.linalg.small_matrices import inverse
from jaxdist.linalg.sparse_lu import Pairs, SparseLU, as_blocks, as_complex, as_pairs
from jaxdist.network.adjustable import Varied
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.multiphase_data import MultiphaseData, across_ports, into_nodes
from jaxdist.powerflow.phasors import safe_sqrt
from jaxdist.powerflow.solution import Results
from jaxdist.powerflow.solvers.base import (
    Injection,
    Iterate,
    LinearSolvers,
    Outcome,
    Solver,
    Stopping,
    iterate,
    largest,
)
from jaxdist.powerflow.solvers.compensation import Compensation, Sources, at_source_voltage
from jaxdist.powerflow.solvers.fixed_point import local_slopes

# The share of a port's nominal admittance in the matrix. 1 would suit the nominal load best, and 0
# no load; a batch holds both.
_NOMINAL_SHARE = 0.5
# Up to here one dense table of the ports' response is quicker than clusters.
_TABULATED_PORTS = 128
_DERIVATIVE_STOPPING = Stopping(tolerance=1e-10, max_iterations=2000)


def factor_admittance(grid: MultiphaseGrid, port_y: Complex[Array, " ports"]) -> SparseLU:
    """The admittance matrix with `port_y` across the ports. Dead nodes are tied to the ground."""
    return _factor(grid, other_admittances(grid.data), SeriesChange(grid.data), port_y)


class SeriesChange(eqx.Module):
    """Currents that are zero in value, and carry all dependence on r and x.

    They take the voltage across each line first. Entry by entry, rounding times the square of a
    switch's admittance would swamp the derivative.
    """

    y: Complex[Array, "lines k k"]
    pin: Int[Array, "lines 2 k"]
    node: Int[Array, "lines 2 k"]
    weight: Float[Array, "lines 2 k"]

    def __init__(self, data: MultiphaseData) -> None:
        lines, k, _ = data.r.shape
        line, row, column = xp.unravel_index(data.entry_series, data.r.shape)
        own = (data.entry_sign > 0) & (row == column)
        terminal = data.pin_terminal[data.entry_pin]
        place = xp.where(own, line, lines), terminal, row
        closed = data.closed[data.pin_element[data.entry_pin]]
        weight = (1 - 2 * terminal) * closed * xp.sqrt(xp.abs(lax.stop_gradient(data.entry_sign)))
        self.pin = xp.zeros((lines, 2, k), xp.int32).at[place].set(data.entry_pin, mode="drop")
        self.node = xp.minimum(data.pin_node[self.pin], len(data.node_bus) - 1)
        self.weight = xp.zeros((lines, 2, k)).at[place].set(weight, mode="drop")
        y = inverse(data.r + 1j * data.x)
        self.y = y - lax.stop_gradient(y)

    def into_pins(
        self, voltage: Complex[Array, "nodes chunk"]
    ) -> Complex[Array, "lines 2 k chunk"]:
        ends = self.weight[..., None] * voltage[self.node]
        return self.weight[..., None] * (self.y @ (ends[:, 0] + ends[:, 1]))[:, None]

    def __call__(self, pairs: Pairs) -> Pairs:
        voltage = as_complex(pairs)
        return as_pairs(xp.zeros_like(voltage).at[self.node].add(self.into_pins(voltage)))


def _factor(
    grid: MultiphaseGrid,
    element_y: Complex[Array, " entries"],
    series: SeriesChange,
    port_y: Complex[Array, " ports"],
) -> SparseLU:
    size, plan = len(grid.dead), grid.elimination
    far = xp.where(grid.data.port_nodes[1] < size, port_y, 0)
    entries = xp.concatenate([element_y, port_y, -far, -far, far])
    slots = xp.zeros(len(plan.row), entries.dtype).at[plan.entry_slot].add(entries)
    return SparseLU(plan, as_blocks(slots.at[:size].add(grid.dead)), size, series)


class _ResponseTables(NamedTuple):
    """The voltage rise per unit of port current, on interleaved (real, imaginary) pairs."""

    at_nodes: Float[Array, "2*nodes 2*ports"]
    at_ports: Float[Array, "2*ports 2*ports"]


class _Damping(NamedTuple):
    """What `_relax` remembers of its last step."""

    residual: Pairs
    residual_size: Float[Array, " chunk"]
    step_length: Float[Array, " chunk"]


class MultiphaseSolver(Solver):
    grid: MultiphaseGrid
    entries: Complex[Array, " entries"]
    series: SeriesChange
    y0: Complex[Array, " ports"]
    open_circuit: Float[Array, "nodes 2 #chunk"]
    by_source: Float[Array, "nodes 2 1+sources"] | None  # for `at_source_voltage`, if that varies
    # With few ports, the response to each is tabulated; otherwise the factors are kept.
    response: SparseLU | _ResponseTables | ClusterResponse
    # With many ports, this is the quick way to their response, for what is never differentiated.
    clustered: ClusterResponse | None
    # Where settings differ by scenario: what all share, and then the sources of one chunk.
    compensation: Compensation | Sources | None

    def __init__(self, grid: MultiphaseGrid, p: Array, q: Array, varied: Varied) -> None:
        data, nodes, ports = grid.data, len(grid.dead), len(p)
        self.grid, self.entries = grid, other_admittances(data)
        self.series = SeriesChange(data)
        nominal = lax.complex(-p, q) / data.load.rated**2
        # Ports keep some admittance where nothing else ties a node down.
        floating = grid.floating.at[data.port_nodes].get(mode="fill", fill_value=False).any(axis=0)
        nominal = xp.where(floating & (nominal == 0), 1e-3, nominal)
        self.y0 = lax.stop_gradient(nominal * xp.where(floating, 1, _NOMINAL_SHARE))
        factors = _factor(grid, self.entries, self.series, self.y0)
        currents = data.source_currents()[:, None]
        if varied.sources:
            currents = xp.hstack([currents, data.currents_per_volt(varied.sources)])
        table = factors.solve(as_pairs(currents))
        self.open_circuit, self.by_source = table[..., :1], table if varied.sources else None
        self.clustered = self.compensation = None
        if varied.elements:
            self.compensation = Compensation(grid, varied, factors, table)
        if ports > _TABULATED_PORTS or nodes * ports > 2**22:
            self.response = factors
            if grid.clusters is not None:
                slots = as_complex(factors.matrix[:, :, 0])[:, 0]
                self.clustered = ClusterResponse(
                    grid.clusters, grid.elimination, slots, nodes, data.port_nodes
                )
            return
        unit = as_pairs(xp.eye(ports, dtype=self.y0.dtype))
        at_nodes = as_complex(factors.solve(into_nodes(data.port_nodes, nodes, unit)))
        self.response = _ResponseTables(
            real_matrices(at_nodes),
            real_matrices(across_ports(data.port_nodes, at_nodes)),
        )

    @property
    def footprint(self) -> int:
        return 2 * len(self.grid.dead) + 8 * len(self.y0)

    @property
    def fewest_in_a_chunk(self) -> int:
        return super().fewest_in_a_chunk if self.clustered is None else 32

    def adjusted(self, changes: Array) -> Self:
        solver = self
        if isinstance(self.compensation, Compensation):
            solver = eqx.tree_at(
                lambda x: x.compensation, solver, Sources(self.compensation, changes)
            )
        if self.by_source is not None:
            solver = eqx.tree_at(
                lambda x: x.open_circuit, solver, at_source_voltage(self.by_source, changes)
            )
        return solver

    def start(self, p: Injection) -> Pairs:
        voltage = across_ports(self.grid.data.port_nodes, self.open_circuit)
        if isinstance(self.compensation, Sources):
            voltage += self.compensation.rise(None, at_ports=True)
        return xp.broadcast_to(voltage, (len(p), 2, p.shape[1]))

    def _currents(self, p: Injection, q: Injection, u: Pairs) -> Pairs:
        """The currents i(u) + y0 u: what the ports inject beyond their share of the matrix."""
        real, imaginary = u[:, 0], u[:, 1]
        active, reactive = self.grid.data.load.admittance(real**2 + imaginary**2)
        g, b = p * active + self.y0.real[:, None], self.y0.imag[:, None] - q * reactive
        return rows(g * real - b * imaginary, g * imaginary + b * real)

    def _rise(self, current: Pairs, *, at_ports: bool) -> Pairs:
        """The voltage that port currents add, across the ports or at the nodes."""
        rise = self._shared_rise(current, at_ports=at_ports)
        if isinstance(self.compensation, Sources):
            rise += self.compensation.rise(current, at_ports=at_ports)
        return rise

    def _shared_rise(self, current: Pairs, *, at_ports: bool) -> Pairs:
        if isinstance(self.response, ClusterResponse):
            return self.response(current) if at_ports else self.response.at_nodes(current)
        if isinstance(self.response, SparseLU):
            port_nodes = self.grid.data.port_nodes
            rise = self.response.solve(into_nodes(port_nodes, self.response.size, current))
            return across_ports(port_nodes, rise) if at_ports else rise
        matrix = self.response.at_ports if at_ports else self.response.at_nodes
        chunk = current.shape[-1]
        return (matrix @ current.reshape(matrix.shape[1], chunk)).reshape(-1, 2, chunk)

    def for_values(self) -> Self:
        if self.clustered is None:
            return self
        return eqx.tree_at(lambda solver: solver.response, self, self.clustered)

    def residual(self, p: Injection, q: Injection, unknowns: Pairs) -> Pairs:
        return self._mismatch(p, q, self.start(p), unknowns)

    def _mismatch(self, p: Injection, q: Injection, no_load: Pairs, unknowns: Pairs) -> Pairs:
        return unknowns - (no_load + self._rise(self._currents(p, q, unknowns), at_ports=True))

    def state_at(self, vm: Array, va: Array) -> Pairs:
        return across_ports(self.grid.data.port_nodes, rows(vm * xp.cos(va), vm * xp.sin(va)))

    def may_start_at(self, vm: Array) -> Bool[Array, " chunk"]:
        return xp.isfinite(largest(vm))  # a low-voltage solution repels a fixed point

    def iterate(self, p: Injection, q: Injection, state: Pairs, stopping: Stopping) -> Outcome:
        outcome = _relax(partial(self._mismatch, p, q, self.start(p)), state, stopping)
        # With no port at all, a singular matrix would otherwise pass unnoticed.
        nonsingular = xp.isfinite(
            self.open_circuit[..., 0] if self.by_source is None else self.by_source
        ).all()
        return outcome._replace(converged=outcome.converged & nonsingular)

    def linear_solvers(
        self, p: Injection, q: Injection, unknowns: Pairs, reused: tuple[Array, ...]
    ) -> LinearSolvers:
        """The Jacobian is the identity less a contraction, so the same iteration inverts it."""
        slopes = local_slopes(partial(self._currents, p, q), unknowns)
        rise = partial(self.for_values()._rise, at_ports=True)

        def transposed(change: Pairs) -> Pairs:
            return slopes.transposed_times(jax.linear_transpose(rise, change)(change)[0])

        return LinearSolvers(
            lambda _, right: _invert(lambda change: rise(slopes.times(change)), right),
            lambda _, right: _invert(transposed, right),
        )

    def _at_nodes(self, p: Injection, q: Injection, unknowns: Pairs) -> Pairs:
        voltage = self.open_circuit + self._rise(self._currents(p, q, unknowns), at_ports=False)
        if isinstance(self.compensation, Sources):
            voltage += self.compensation.rise(None, at_ports=False)
        return voltage

    def voltages(self, p: Injection, q: Injection, state: Pairs) -> Complex[Array, "nodes chunk"]:
        return as_complex(self._at_nodes(p, q, state))

    def impedances(self, ports: Array, share: Array) -> Float[Array, " devices"]:
        """About how far the voltage of each device rises per unit of its own current."""
        device = xp.arange(len(ports))[:, None]
        weights = xp.zeros((len(self.y0), len(ports))).at[ports, device].add(share)
        across = as_complex(across_ports(self.grid.data.port_nodes, self.open_circuit))
        current = weights * across / xp.maximum(xp.abs(across), 1e-9)
        rise = as_complex(self.for_values()._shared_rise(as_pairs(current), at_ports=True))
        return xp.abs((current.conj() * rise).sum(axis=0))

    def results(self, p: Injection, q: Injection, unknowns: Pairs) -> Results:
        data = self.grid.data
        pairs = self._at_nodes(p, q, unknowns)
        vm = safe_sqrt(pairs[:, 0] ** 2 + pairs[:, 1] ** 2)
        va = xp.arctan2(pairs[:, 1], xp.where(vm == 0, 1, pairs[:, 0]))
        voltage = as_complex(pairs)
        current = xp.zeros((len(data.pin_node), p.shape[1]), voltage.dtype)
        entries = self.entries[:, None]
        if isinstance(sources := self.compensation, Sources):
            entries += sources.shared.entries(sources.changes)
        current = current.at[data.entry_pin].add(entries * voltage[data.entry_node])
        current = current.at[self.series.pin].add(self.series.into_pins(voltage))
        power = voltage.at[data.pin_node].get(mode="fill", fill_value=0) * current.conj()

        def per_branch(values: Array, at_from: bool) -> Array:
            branch = xp.where((data.pin_terminal == 0) == at_from, data.pin_branch, 2**30)
            total = xp.zeros((self.grid.branch_count, p.shape[1]), values.dtype)
            return total.at[branch].add(values, mode="drop")

        at_from, at_to = per_branch(power, True), per_branch(power, False)
        sent = per_branch(current, True)
        flows = at_from.real, at_from.imag, at_to.real, at_to.imag
        losses = (at_from + at_to).real.sum(axis=0)
        squared, share = sent.real**2 + sent.imag**2, xp.zeros_like(at_from.real)
        if data.pin_limit is not None:
            limit = xp.where(data.pin_limit > 0, data.pin_limit, xp.inf)[:, None]
            by_pin = (current.real / limit) ** 2 + (current.imag / limit) ** 2
            share = safe_sqrt(share.at[data.pin_branch].max(by_pin, mode="drop"))
        return Results(vm, va, *flows, safe_sqrt(squared), losses, squared, share)


def _relax(residual: Callable[[Pairs], Pairs], start: Pairs, stopping: Stopping) -> Outcome:
    """Step against the residual, and shorten the steps of a scenario that swings back and forth.

    No step is ever lengthened: extrapolation could settle on an unstable, low-voltage solution.
    """

    def step(x: Pairs, last: _Damping) -> Iterate[_Damping]:
        change = residual(x)
        size = largest(change)
        slow = size > 0.7 * last.residual_size
        swinging = lax.cond(
            slow.any(), lambda: slow & ((change * last.residual).sum((0, 1)) < 0), lambda: slow
        )
        length = xp.where(swinging, xp.maximum(0.7 * last.step_length, 0.05), last.step_length)
        return Iterate(x - length * change, size, _Damping(change, size, length))

    ones = xp.ones(start.shape[-1], start.dtype)
    return iterate(step, start, stopping, _Damping(xp.zeros_like(start), ones, ones))


def _invert(contraction: Callable[[Pairs], Pairs], right: Pairs) -> Pairs:
    """Solve x = right + contraction(x), to a tolerance relative to the right side."""
    scale = largest(right)
    scale = xp.where(scale > 0, scale, 1)
    unit = right / scale
    outcome = _relax(lambda x: x - unit - contraction(x), unit, _DERIVATIVE_STOPPING)
    return xp.where(outcome.converged, outcome.state * scale, xp.nan)


def other_admittances(data: MultiphaseData) -> Complex[Array, " entries"]:
    """The entries, with no derivative in r and x."""
    fixed = dataclasses.replace(data, r=lax.stop_gradient(data.r), x=lax.stop_gradient(data.x))
    return fixed.admittances()
