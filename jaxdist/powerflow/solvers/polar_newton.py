"""Newton's method in polar form, for balanced grids of any topology and with held voltages.

See Tinney and Hart, "Power Flow Solution by Newton's Method". With u = |u| exp(jθ), a step solves

    J [Δθ; Δ|u|] = -[Re F; Im F]        F = u conj(Y u) - s

by a sparse LU. A bus that holds its voltage gives up its row of reactive power.
"""

import math
from typing import NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Bool, Complex, Float

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.schedule import rows, take
from jaxdist.linalg.elimination import Elimination
from jaxdist.linalg.sparse_lu import SparseLU, as_complex, as_pairs, block
from jaxdist.network.balanced import MeshedTopology
from jaxdist.network.balanced_data import BalancedData, ZipFactor, zip_factor
from jaxdist.network.grid import require_wide_matrix
from jaxdist.powerflow.solution import Results, wrapped
from jaxdist.powerflow.solvers.base import (
    FARTHEST,
    Attempt,
    Injection,
    Iterate,
    LinearSolvers,
    Outcome,
    Solver,
    Stage,
    Stopping,
    contracts,
    iterate,
    largest,
    largest_of,
)
from jaxdist.powerflow.solvers.equivalent_lines import (
    balanced_results,
    dangling_losses,
    node_shunts,
)

State = Float[Array, "nodes 2 chunk"]  # angle, and log of the magnitude

# A branch with no impedance gets this share of the median one. The voltage error that adds and
# the rounding noise in its flow are then both near 1e-7 of a typical branch's drop and flow.
_SHORT = 1e-7
_WIDEST_TURN = math.pi / 4  # across a branch in one step of the continuation: half way to its limit


class Admittance(eqx.Module):
    """The branches of a balanced grid as two-ports."""

    data: BalancedData
    plan: Elimination
    series: Complex[Array, " branches"]
    turns: Complex[Array, " branches"]
    charging: Complex[Array, "branches 2"]
    shunt: Complex[Array, " nodes"]

    def __init__(self, data: BalancedData, topology: MeshedTopology) -> None:
        require_wide_matrix(data.r)
        self.data, self.plan = data, topology.elimination
        z = data.r + 1j * data.x
        size = xp.abs(lax.stop_gradient(z))
        typical = xp.nan_to_num(xp.nanmedian(xp.where(size > 0, size, xp.nan)), nan=0.01)
        z = z + xp.where(size < _SHORT * typical, 1j * _SHORT * typical, 0)
        self.series = xp.where(data.closed, 1 / z, 0)
        self.turns = xp.ones_like(z) if data.ratio is None else 1 / data.ratio
        charging = xp.zeros((len(z), 2), z.dtype) if data.charging is None else data.charging
        self.charging = xp.where(data.closed[:, None], charging, 0)
        shunt = node_shunts(data, len(topology.start))
        self.shunt = xp.zeros(len(topology.start), z.dtype) if shunt is None else shunt

    def entries(self, *, shunts: bool = True) -> Complex[Array, " 4*branches"]:
        """The entries ff, ft, tf and tt of every branch."""
        y, turns, charging = self.series, self.turns, self.charging * shunts
        from_from = (y + charging[:, 0]) * turns * turns.conj()
        return xp.concatenate([from_from, -y * turns.conj(), -y * turns, y + charging[:, 1]])

    def matrix(self, *, shunts: bool = True) -> Complex[Array, " slots"]:
        """The bus admittance matrix, in the slots of the elimination."""
        entries = self.entries(shunts=shunts)
        slots = xp.zeros(len(self.plan.row), entries.dtype).at[self.plan.entry_slot].add(entries)
        return slots.at[: len(self.shunt)].add(self.shunt * shunts)

    def end_currents(self, voltage: Complex[Array, "nodes chunk"]) -> tuple[Array, Array]:
        """Taken branch by branch: rounding across a tiny impedance then cancels at its two ends."""
        inner, far = voltage[self.data.from_node] * self.turns[:, None], voltage[self.data.to_node]
        through = self.series[:, None] * (inner - far)
        at_from = self.turns.conj()[:, None] * (through + self.charging[:, :1] * inner)
        return at_from, self.charging[:, 1:] * far - through

    def end_powers(self, voltage: Complex[Array, "nodes chunk"]) -> tuple[Array, Array]:
        at_from, at_to = self.end_currents(voltage)
        near, far = voltage[self.data.from_node], voltage[self.data.to_node]
        return near * at_from.conj(), far * at_to.conj()

    def results(self, voltage: Complex[Array, "nodes chunk"], vm: Array, va: Array) -> Results:
        data, (at_from, at_to) = self.data, self.end_powers(voltage)
        hanging = data.hanging_admittance().conj()
        at_from += hanging[:, :1] * vm[data.from_node] ** 2
        at_to += hanging[:, 1:] * vm[data.to_node] ** 2
        losses = (at_from + at_to).real.sum(axis=0) + dangling_losses(data, vm**2)
        flows = at_from.real, at_from.imag, at_to.real, at_to.imag
        return balanced_results(data, vm, va, flows, losses)


def fixed_unknowns(data: BalancedData, size: int) -> tuple[Bool[Array, "nodes 2"], Array]:
    """Which of each node's (angle, magnitude) are given, and their values."""
    fixed = xp.zeros((size, 2), bool).at[data.source].set(True)
    values = xp.stack([data.source_va, data.source_vm], axis=1)
    given = xp.tile(xp.array([0.0, 1.0], values.dtype), (size, 1)).at[data.source].set(values)
    if data.held is not None and data.held_vm is not None:
        fixed, given = fixed.at[data.held, 1].set(True), given.at[data.held, 1].set(data.held_vm)
    return fixed, given


def rectangular(state: State) -> Float[Array, "nodes 2 chunk"]:
    """The voltages as (real, imaginary) pairs."""
    return rows(xp.cos(state[:, 0]), xp.sin(state[:, 0])) * xp.exp(state[:, 1:])


def polar(voltage: Float[Array, "nodes 2 chunk"]) -> State:
    real, imaginary = voltage.swapaxes(0, 1)
    return rows(xp.arctan2(imaginary, real), xp.log(real**2 + imaginary**2) / 2)


def pin(plan: Elimination, matrix: Array, fixed: Bool[Array, "nodes 2 #chunk"]) -> SparseLU:
    """Factor block equations in which each fixed unknown's row is replaced by the identity's."""
    matrix = xp.where(fixed[plan.row][:, :, None], 0, matrix)
    identity = fixed[:, :, None] * xp.eye(2, dtype=matrix.dtype)[:, :, None]
    return SparseLU(plan, matrix.at[: len(fixed)].add(identity), len(fixed))


class _NodeValues(NamedTuple):
    voltage: Complex[Array, "nodes chunk"]
    drawn: Complex[Array, "nodes chunk"]  # the power that the grid takes from the node


class _Holding(NamedTuple):
    """Which of each node's (angle, magnitude) are given, and what a limited generator injects."""

    fixed: Bool[Array, "nodes 2 #chunk"]
    generated: Float[Array, "nodes 2 #chunk"]


class _NewtonStep(NamedTuple):
    """What one of Newton's steps leaves for the next."""

    holding: _Holding
    size: Float[Array, " chunk"]  # infinite if the next step need not be shorter
    sign: Float[Array, " chunk"]  # of the Jacobian's determinant; 0 before the first step


class MeshedSolver(Solver):
    admittance: Admittance
    matrix: Complex[Array, " slots"]
    fixed: Bool[Array, "nodes 2"]
    given: Float[Array, "nodes 2"]
    guess: Float[Array, "nodes 2"]
    source_rise: Float[Array, "sources chunk"] | None  # in the logarithm, if it differs by scenario

    def __init__(self, data: BalancedData, topology: MeshedTopology) -> None:
        self.admittance = Admittance(data, topology)
        self.matrix, self.source_rise = self.admittance.matrix(), None
        self.fixed, given = fixed_unknowns(data, len(topology.start))
        self.given = given.at[:, 1].set(xp.log(given[:, 1]))
        guess = xp.stack([topology.start.imag, topology.start.real], axis=1)
        self.guess = lax.stop_gradient(xp.where(self.fixed, self.given, guess))

    @property
    def footprint(self) -> int:
        return 4 * len(self.matrix)

    def adjusted(self, changes: Array) -> Self:
        rise = xp.log1p(changes / self.admittance.data.source_vm[:, None])
        return eqx.tree_at(lambda x: x.source_rise, self, rise, is_leaf=lambda x: x is None)

    def with_sources(self, state: Float[Array, "nodes 2"]) -> State:
        """A state at the sources' own voltages, with each scenario's in their place."""
        if (rise := self.source_rise) is None:
            return state[..., None]
        wide = xp.broadcast_to(state[..., None], (*state.shape, rise.shape[1]))
        return wide.at[self.admittance.data.source, 1].add(rise)

    def start(self, p: Injection) -> State:
        return xp.broadcast_to(self.with_sources(self.guess), (len(p), 2, p.shape[1]))

    def _at_nodes(self, state: State) -> _NodeValues:
        admittance, data = self.admittance, self.admittance.data
        voltage = xp.exp(lax.complex(state[:, 1], state[:, 0]))
        at_from, at_to = admittance.end_powers(voltage)
        drawn = admittance.shunt.conj()[:, None] * xp.exp(2 * state[:, 1])
        return _NodeValues(
            voltage, drawn.at[data.from_node].add(at_from).at[data.to_node].add(at_to)
        )

    def injected(self, p: Injection, q: Injection, state: State) -> ZipFactor:
        """The ports' power at these voltages, and its derivative in the squared voltage."""
        power, shares = rows(p, q), self.admittance.data.zip_shares
        if shares is None:
            return ZipFactor(power, xp.zeros_like(power))
        impedance, current = xp.moveaxis(shares, 2, 1)[..., None]
        factor = zip_factor(impedance, current, xp.exp(2 * state[:, 1:]))
        return ZipFactor(power * factor.value, power * factor.slope)

    def _mismatch(self, p: Injection, q: Injection, state: State) -> State:
        """At a held bus, its reactive part is what the generator gives."""
        return as_pairs(self._at_nodes(state).drawn) - self.injected(p, q, state).value

    def held_at(self, p: Injection, q: Injection, state: State) -> _Holding:
        """Which generators hold their voltage in a solution; the others are at a limit."""
        data, holding = self.admittance.data, self._all_holding()
        if data.held is None or data.held_q is None:
            return holding
        p, q, state = lax.stop_gradient((p, q, state))
        released = xp.abs(state[data.held, 1] - self.given[data.held, 1:]) > 1e-11
        generated = self._mismatch(p, q, state)[data.held, 1]
        lowest, highest = data.held_q[:, :1], data.held_q[:, 1:]
        nearest = xp.where(generated - lowest < highest - generated, lowest, highest)
        return self._releasing(holding, released, nearest)

    def _all_holding(self) -> _Holding:
        return _Holding(self.fixed[..., None], xp.zeros_like(self.given)[..., None])

    def _releasing(self, holding: _Holding, released: Array, limit: Array) -> _Holding:
        shape, held = (*self.fixed.shape, released.shape[1]), self.admittance.data.held
        fixed, generated = (xp.broadcast_to(part, shape) for part in holding)
        return _Holding(
            fixed.at[held, 1].set(fixed[held, 1] & ~released),
            generated.at[held, 1].add(xp.where(released, limit, 0)),
        )

    def _equations(self, p: Injection, q: Injection, state: State, holding: _Holding) -> State:
        mismatch = self._mismatch(p, q, state) - holding.generated
        return xp.where(holding.fixed, state - self.with_sources(self.given), mismatch)

    def residual(self, p: Injection, q: Injection, unknowns: State) -> State:
        return self._equations(p, q, unknowns, self.held_at(p, q, unknowns))

    def jacobian_at(self, p: Injection, q: Injection, state: State, holding: _Holding) -> SparseLU:
        plan = self.admittance.plan
        voltage, drawn = self._at_nodes(state)
        coupling = voltage[plan.row] * (self.matrix[:, None] * voltage[plan.column]).conj()
        by_angle = 1j * (-coupling).at[: len(drawn)].add(drawn)
        if self.admittance.data.zip_shares is not None:
            drawn -= as_complex(2 * xp.exp(2 * state[:, 1:]) * self.injected(p, q, state).slope)
        by_log = coupling.at[: len(drawn)].add(drawn)
        matrix = block(by_angle.real, by_log.real, by_angle.imag, by_log.imag)
        return pin(plan, matrix, holding.fixed)

    def state_at(self, vm: Array, va: Array) -> State:
        return xp.where(self.fixed[..., None], self.with_sources(self.given), rows(va, xp.log(vm)))

    def attempt(self, p: Injection, q: Injection, stage: Stage, max_iterations: int) -> Attempt:
        stopping = stage.stopping(max_iterations)
        found = self.iterate(stage.share * p, stage.share * q, stage.guess, stopping)
        return Attempt(found, ~stage.anchored | self._is_near(found.state, stage.anchor))

    def iterate(self, p: Injection, q: Injection, state: Array, stopping: Stopping) -> Outcome:
        data, holding = self.admittance.data, self._all_holding()

        def newton(state: State, last: _NewtonStep, _: Array) -> Iterate[_NewtonStep]:
            holding = last.holding
            jacobian = self.jacobian_at(p, q, state, holding)
            step = jacobian.solve(self._equations(p, q, state, holding))
            size, sign = largest(step), jacobian.sign
            # A step of radians leaves the branch of solutions that the grid can operate on, and
            # the determinant changes its sign at the nose.
            new = state - step / xp.maximum(size, 1)
            shrinks = contracts(size, last.size) | (size < last.size - 0.5)  # if that one was cut
            steady = (size < 20) & shrinks & (sign * last.sign >= 0)
            error = xp.where(steady, size, xp.inf)
            now = _NewtonStep(holding, size, sign)
            if data.held is None or data.held_q is None:
                return Iterate(new, error, now)
            # As in MATPOWER: once solved, every generator past a limit stays at it for good.
            generated = self._mismatch(p, q, new)[data.held, 1]
            limit = xp.clip(generated, data.held_q[:, :1], data.held_q[:, 1:])
            solved = error <= xp.maximum(stopping.tolerance, 1e-6)
            past = solved & holding.fixed[data.held, 1] & (xp.abs(generated - limit) > 1e-9)
            anew = past.any(axis=0)
            now = _NewtonStep(
                self._releasing(holding, past, limit), xp.where(anew, xp.inf, size), sign
            )
            return Iterate(new, xp.where(anew, 1, error), now)

        if data.held_q is not None:  # the loop's carry must have its full shape from the start
            none = xp.zeros((len(data.held_q), p.shape[1]), bool)
            holding = self._releasing(holding, none, xp.zeros(()))
        zeros = xp.zeros(p.shape[1], p.dtype)
        return iterate(newton, state, stopping, _NewtonStep(holding, zeros + xp.inf, zeros))[0]

    @property
    def takes_a_start(self) -> bool:
        return self.admittance.data.held_q is None  # the limits that bind must not depend on it

    def flat_injections(self) -> tuple[Injection, Injection] | None:
        if self.admittance.data.held is None:
            return None
        drawn = self._at_nodes(self.guess[..., None]).drawn
        return drawn.real, xp.where(self.fixed[:, 1:], 0, drawn.imag)

    def _is_near(self, state: State, anchor: State) -> Bool[Array, " chunk"]:
        """Held voltages carry power over many lines, so the angles count line by line."""
        data, change = self.admittance.data, state - anchor
        turned, closed = wrapped(change[:, 0]), data.closed[:, None].astype(state.dtype)

        def across(branch: Array) -> Array:
            near, far = (take(turned, take(end, branch)) for end in (data.from_node, data.to_node))
            return take(closed, branch) * (near - far)

        angle = largest_of(across, xp.zeros((len(closed), state.shape[-1]), state.dtype))
        log = largest_of(lambda node: take(change, node, 1), state)
        return (angle <= _WIDEST_TURN) & (log <= math.log1p(FARTHEST))

    def linear_solvers(
        self, p: Injection, q: Injection, unknowns: State, reused: tuple[Array, ...]
    ) -> LinearSolvers:
        jacobian = self.jacobian_at(p, q, unknowns, self.held_at(p, q, unknowns))
        return LinearSolvers(
            lambda _, right: jacobian.solve(right),
            lambda _, right: jacobian.solve_transposed(right),
        )

    def results(self, p: Injection, q: Injection, unknowns: State) -> Results:
        vm, va = xp.exp(unknowns[:, 1]), wrapped(unknowns[:, 0])
        return self.admittance.results(self._at_nodes(unknowns).voltage, vm, va)
