"""Newton's method in polar form, for balanced grids with loops or voltage-controlled buses."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdist.kernels.elimination import Elimination
from jaxdist.kernels.sparse_lu import SparseLU, as_pairs, block
from jaxdist.network.balanced import MeshedTopology
from jaxdist.network.balanced_data import BalancedData
from jaxdist.powerflow.implicit import (
    Injection,
    Iterate,
    LinearSolvers,
    Outcome,
    Solver,
    Stopping,
    iterate,
    largest,
)
from jaxdist.powerflow.lines import hanging_admittance, node_shunts
from jaxdist.powerflow.solution import Results, safe_sqrt, wrapped

State = Float[Array, "nodes 2 chunk"]  # angle, and log of the magnitude

# A branch with no impedance gets this share of the median one. The voltage error that adds and
# the rounding noise in its flow are then both near 1e-7 of a typical branch's drop and flow.
_SHORT = 1e-7


class Admittance(eqx.Module):
    """The branches of a balanced grid as two-ports."""

    data: BalancedData
    plan: Elimination
    series: Complex[Array, " branches"]
    turns: Complex[Array, " branches"]
    charging: Complex[Array, "branches 2"]
    shunt: Complex[Array, " nodes"]

    def __init__(self, data: BalancedData, topology: MeshedTopology) -> None:
        self.data, self.plan = data, topology.elimination
        z = data.r + 1j * data.x
        size = jnp.abs(lax.stop_gradient(z))
        typical = jnp.nan_to_num(jnp.nanmedian(jnp.where(size > 0, size, jnp.nan)), nan=0.01)
        z = z + jnp.where(size < _SHORT * typical, 1j * _SHORT * typical, 0)
        self.series = jnp.where(data.closed, 1 / z, 0)
        self.turns = jnp.ones_like(z) if data.ratio is None else 1 / data.ratio
        charging = jnp.zeros((len(z), 2), z.dtype) if data.charging is None else data.charging
        self.charging = jnp.where(data.closed[:, None], charging, 0)
        shunt = node_shunts(data, len(topology.start))
        self.shunt = jnp.zeros(len(topology.start), z.dtype) if shunt is None else shunt

    def entries(self, *, shunts: bool = True) -> Complex[Array, " 4*branches"]:
        """The entries ff, ft, tf and tt of every branch."""
        y, turns, charging = self.series, self.turns, self.charging * shunts
        from_from = (y + charging[:, 0]) * turns * turns.conj()
        return jnp.concatenate([from_from, -y * turns.conj(), -y * turns, y + charging[:, 1]])

    def matrix(self, *, shunts: bool = True) -> Complex[Array, " slots"]:
        """The bus admittance matrix, in the slots of the elimination."""
        entries = self.entries(shunts=shunts)
        slots = jnp.zeros(len(self.plan.row), entries.dtype).at[self.plan.entry_slot].add(entries)
        return slots.at[: len(self.shunt)].add(self.shunt * shunts)

    def end_powers(self, voltage: Complex[Array, "nodes chunk"]) -> tuple[Array, Array]:
        """Taken branch by branch: rounding across a tiny impedance then cancels at its two ends."""
        inner, far = voltage[self.data.from_node] * self.turns[:, None], voltage[self.data.to_node]
        through = self.series[:, None] * (inner - far)
        return (
            inner * (through + self.charging[:, :1] * inner).conj(),
            far * (self.charging[:, 1:] * far - through).conj(),
        )


def fixed_unknowns(data: BalancedData, size: int) -> tuple[Bool[Array, "nodes 2"], Array]:
    """Which of each node's (angle, magnitude) are given, and their values."""
    fixed = jnp.zeros((size, 2), bool).at[data.source].set(True)
    values = jnp.stack([data.source_va, data.source_vm], axis=1)
    given = jnp.tile(jnp.array([0.0, 1.0], values.dtype), (size, 1)).at[data.source].set(values)
    if data.held is not None and data.held_vm is not None:
        fixed, given = fixed.at[data.held, 1].set(True), given.at[data.held, 1].set(data.held_vm)
    return fixed, given


def pin(plan: Elimination, matrix: Array, fixed: Bool[Array, "nodes 2"]) -> SparseLU:
    """Factor block equations in which each fixed unknown's row is replaced by the identity's."""
    matrix = jnp.where(fixed[plan.row][:, :, None, None], 0, matrix)
    identity = fixed[:, :, None, None] * jnp.eye(2, dtype=matrix.dtype)[:, :, None]
    return SparseLU(plan, matrix.at[: len(fixed)].add(identity), len(fixed))


class _NodeValues(NamedTuple):
    voltage: Complex[Array, "nodes chunk"]
    drawn: Complex[Array, "nodes chunk"]  # the power that the grid takes from the node


class MeshedSolver(Solver):
    admittance: Admittance
    matrix: Complex[Array, " slots"]
    fixed: Bool[Array, "nodes 2"]
    given: Float[Array, "nodes 2"]
    guess: Float[Array, "nodes 2"]

    def __init__(self, data: BalancedData, topology: MeshedTopology) -> None:
        self.admittance = Admittance(data, topology)
        self.matrix = self.admittance.matrix()
        self.fixed, given = fixed_unknowns(data, len(topology.start))
        self.given = given.at[:, 1].set(jnp.log(given[:, 1]))
        guess = jnp.stack([topology.start.imag, topology.start.real], axis=1)
        self.guess = lax.stop_gradient(jnp.where(self.fixed, self.given, guess))

    @property
    def footprint(self) -> int:
        return 4 * len(self.matrix)

    def start(self, p: Injection) -> State:
        return jnp.broadcast_to(self.guess[..., None], (len(p), 2, p.shape[1]))

    def _at_nodes(self, state: State) -> _NodeValues:
        admittance, data = self.admittance, self.admittance.data
        voltage = jnp.exp(lax.complex(state[:, 1], state[:, 0]))
        at_from, at_to = admittance.end_powers(voltage)
        drawn = admittance.shunt.conj()[:, None] * jnp.exp(2 * state[:, 1])
        return _NodeValues(
            voltage, drawn.at[data.from_node].add(at_from).at[data.to_node].add(at_to)
        )

    def residual(self, p: Injection, q: Injection, unknowns: State) -> State:
        mismatch = as_pairs(self._at_nodes(unknowns).drawn - lax.complex(p, q))
        return jnp.where(self.fixed[..., None], unknowns - self.given[..., None], mismatch)

    def jacobian_at(self, state: State) -> SparseLU:
        plan = self.admittance.plan
        voltage, drawn = self._at_nodes(state)
        coupling = voltage[plan.row] * (self.matrix[:, None] * voltage[plan.column]).conj()
        by_angle = 1j * (-coupling).at[: len(drawn)].add(drawn)
        by_log = coupling.at[: len(drawn)].add(drawn)
        return pin(plan, block(by_angle.real, by_log.real, by_angle.imag, by_log.imag), self.fixed)

    def iterate(self, p: Injection, q: Injection, stopping: Stopping) -> Outcome:
        def newton(state: State, _: None) -> Iterate[None]:
            step = self.jacobian_at(state).solve(self.residual(p, q, state))
            size = largest(step)
            # A step of radians leaves the branch of solutions that the grid can operate on.
            new = state - step / jnp.maximum(size, 1)
            return Iterate(new, jnp.where(size < 20, size, jnp.inf), None)

        return iterate(newton, self.start(p), stopping, None)

    def linear_solvers(
        self, p: Injection, q: Injection, unknowns: State, reused: tuple[Array, ...]
    ) -> LinearSolvers:
        jacobian = self.jacobian_at(unknowns)
        return LinearSolvers(
            lambda _, right: jacobian.solve(right),
            lambda _, right: jax.linear_transpose(jacobian.solve, right)(right)[0],
        )

    def results(self, p: Injection, q: Injection, unknowns: State) -> Results:
        data = self.admittance.data
        vm = jnp.exp(unknowns[:, 1])
        at_from, at_to = self.admittance.end_powers(self._at_nodes(unknowns).voltage)
        hanging = hanging_admittance(data).conj()
        at_from += hanging[:, :1] * vm[data.from_node] ** 2
        at_to += hanging[:, 1:] * vm[data.to_node] ** 2
        current = safe_sqrt(at_from.real**2 + at_from.imag**2) / vm[data.from_node]
        losses = (at_from + at_to).real.sum(axis=0)
        flows = at_from.real, at_from.imag, at_to.real, at_to.imag
        return Results(vm, wrapped(unknowns[:, 0]), *flows, current, losses)
