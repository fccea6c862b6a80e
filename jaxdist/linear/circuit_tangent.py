"""The tangent of a meshed or multiphase grid: its linearized circuit equations, factored once."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int
from scipy import sparse

from jaxdist.batching.arrays import value_and_slope, xp
from jaxdist.batching.schedule import multiply, rows
from jaxdist.linalg.sparse_lu import SparseLU, as_blocks
from jaxdist.linalg.substitution import without_large_entries
from jaxdist.linear.linear_form import POWER, StateName
from jaxdist.linear.operating_point import Measurement
from jaxdist.linear.parameters import Fixed
from jaxdist.linear.prediction import Chunk
from jaxdist.linear.tangent import BranchChanges, Tangent, TangentRows, block_matrix
from jaxdist.network.balanced import MeshedTopology
from jaxdist.network.balanced_data import BalancedData
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.multiphase_data import MultiphaseData
from jaxdist.network.network import Network
from jaxdist.powerflow.solvers.multiphase_zbus import across_ports, into_nodes
from jaxdist.powerflow.solvers.polar_newton import MeshedSolver


class PortSlopes(Fixed):
    """How each port's current, as (real, imaginary), follows its voltage and its (p, q)."""

    by_voltage: Float[Array, "ports 2 2"]
    by_power: Float[Array, "ports 2 2"]


class _BranchTerms(Fixed):
    """Each term adds `gain` times the state of `node` to the flows and the loss of `branch`."""

    branch: Int[Array, " terms"]  # the number of branches if it belongs to none
    node: Int[Array, " terms"]
    gain: Float[Array, "terms 3 2"]
    branch_count: int = eqx.field(static=True)


class CircuitTangent(Tangent):
    """Two states a node: the change of its voltage, in rectangular or in polar form."""

    factors: SparseLU
    port_nodes: Int[Array, "ends ports"]
    inject: Float[Array, "ports 2 2"]
    readout: Float[Array, "nodes 2"]
    terms: _BranchTerms
    polar: bool = eqx.field(static=True)

    def voltages(self, changes: Chunk) -> Float[Array, "nodes chunk"]:
        return multiply(self.readout[:, None, :, None], self._states(changes))[:, 0]

    def branches(self, changes: Chunk) -> BranchChanges:
        terms, states = self.terms, self._states(changes)
        total = xp.zeros((terms.branch_count, 3, states.shape[-1]), states.dtype)
        parts = multiply(terms.gain[..., None], states[terms.node])
        return total.at[terms.branch].add(parts, mode="drop")

    def _states(self, changes: Chunk) -> Float[Array, "nodes 2 chunk"]:
        at_ports = multiply(self.inject[..., None], rows(*changes))
        return self.factors.solve(into_nodes(self.port_nodes, self.factors.size, at_ports))

    def rows(self, net: Network) -> TangentRows:
        """The two triangular factors, in place of the matrix itself.

        Their entries are near 1 or are impedances, whereas a switch's admittance would turn a
        convex solver's tolerance into a large current.
        """
        host = jax.tree.map(np.asarray, self)
        size, ports, terms = len(host.readout), len(host.inject), host.terms
        gather, pivots, spread = triangular_factors(host.factors)
        inject = sum(
            block_matrix(sign * host.inject, nodes, np.arange(ports), size, ports)
            for sign, nodes in zip((1, -1), host.port_nodes, strict=False)
        )
        states = sparse.block_array([[gather, None, inject], [pivots, spread, None]], format="csr")
        every = np.arange(size)
        readout = block_matrix(host.readout[:, None], every, every, size, size)
        branches = block_matrix(terms.gain, terms.branch, terms.node, terms.branch_count, size)
        voltages, branches = (
            sparse.hstack(
                [sparse.csr_array(part.shape), part, sparse.csr_array((part.shape[0], 2 * ports))],
                format="csr",
            )
            for part in (readout, branches)
        )
        kinds = _POLAR_STATES if self.polar else _RECTANGULAR_STATES
        names = [StateName(kind, node, unit) for kind, unit in kinds for node in net.nodes]
        # What is still large is the impedance to ground of a winding that has no ground.
        states, branches = (without_large_entries(part, states) for part in (states, branches))
        return TangentRows(states, names, voltages, branches)


_POLAR_STATES = ("P", POWER), ("Q", POWER), ("dangle", "rad"), ("dlog", "1")
_RECTANGULAR_STATES = (
    ("Ire", "pu current"), ("Iim", "pu current"), ("dVre", "pu voltage"), ("dVim", "pu voltage"),
)  # fmt: skip


def triangular_factors(lu: SparseLU) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
    """L, D and U, such that y = right + L y and x = D y + U x solve the system. On the host."""
    size, blocks = lu.size, np.asarray(lu.factors)[..., 0]
    row, column = np.asarray(lu.plan.row), np.asarray(lu.plan.column)
    inverses = np.linalg.inv(blocks[:size])
    lower, upper = np.split(np.arange(size, len(blocks)), 2)
    every = np.arange(size)
    return (
        block_matrix(
            -blocks[lower] @ inverses[column[lower]], row[lower], column[lower], size, size
        ),
        block_matrix(inverses, every, every, size, size),
        block_matrix(-inverses[row[upper]] @ blocks[upper], row[upper], column[upper], size, size),
    )


def meshed_tangent(
    data: BalancedData, topology: MeshedTopology, point: Measurement
) -> CircuitTangent:
    solver, voltage, count = MeshedSolver(data, topology), point.voltage, len(data.r)
    at = (
        point.p[:, None],
        point.q[:, None],
        xp.stack([point.va, xp.log(point.vm)], axis=1)[..., None],
    )
    holding, one = solver.held_at(*at), xp.ones_like(at[0])
    per_unit = ~holding.fixed * solver.injected(one, one, at[2]).value
    pin = xp.arange(2 * count)  # all from ends, then all to ends
    pins = _BranchPins(
        node=xp.concatenate([data.from_node, data.to_node]),
        branch=pin % count,
        at_from=pin < count,
        entry_pin=xp.concatenate([pin[:count], pin[:count], pin[count:], pin[count:], pin]),
        entry_node=xp.tile(xp.concatenate([data.from_node, data.to_node]), 3),
        entry_y=xp.concatenate([solver.admittance.entries(), data.hanging_admittance().T.ravel()]),
    )
    return CircuitTangent(
        factors=solver.jacobian_at(*at, holding),
        port_nodes=xp.arange(len(voltage))[None],
        inject=per_unit * xp.eye(2),
        readout=xp.stack([xp.zeros_like(point.vm), 2 * point.vm**2], axis=1),
        terms=_branch_terms(pins, voltage, voltage[:, None] * xp.array([1j, 1]), count),
        polar=True,
    )


def port_slopes(
    data: MultiphaseData,
    p: Array,
    q: Array,
    voltage: Complex[Array, "nodes scenarios"],
    share: Float[Array, " scenarios"],
) -> PortSlopes:
    """The mean over scenarios, each with its `share`.

    A load's slope jumps at the edges of its voltage band, so the slope at the mean would serve
    only the scenarios on one side.
    """
    across = across_ports(data.port_nodes, voltage)
    (active, reactive), bend = value_and_slope(
        data.load.admittance, across.real**2 + across.imag**2
    )
    # The current is y V, and y follows |V|².
    y, by_squared = p * active - 1j * q * reactive, (p * bend[0] - 1j * q * bend[1]) * across
    by_voltage = y + 2 * across.real * by_squared, 1j * y + 2 * across.imag * by_squared
    means = xp.stack(
        [x @ share for x in (*by_voltage, active * across, -1j * reactive * across)], 1
    )
    slopes = xp.stack([means.real, means.imag], axis=1)
    dead = (xp.abs(across) < 1e-9).all(axis=1)[:, None, None]
    slopes = xp.where(dead, 0, slopes)
    return PortSlopes(slopes[..., :2], slopes[..., 2:])


def multiphase_tangent(
    grid: MultiphaseGrid, point: Measurement, ports: PortSlopes
) -> CircuitTangent:
    data, plan, voltage, size = grid.data, grid.elimination, point.voltage, len(grid.dead)
    admittances, near = data.admittances(), -ports.by_voltage[..., None]
    far = xp.where((data.port_nodes[1] < size)[:, None, None, None], near, 0)
    entries = xp.concatenate([as_blocks(admittances), near, -far, -far, far])
    slots = xp.zeros((len(plan.row), 2, 2, 1)).at[plan.entry_slot].add(entries)
    slots = slots.at[:size].add(as_blocks(grid.dead + 0j))
    pins = _BranchPins(
        data.pin_node,
        data.pin_branch,
        data.pin_terminal == 0,
        data.entry_pin,
        data.entry_node,
        admittances,
    )
    basis = xp.broadcast_to(xp.array([1, 1j]), (size, 2))
    return CircuitTangent(
        factors=SparseLU(plan, slots, size),
        port_nodes=data.port_nodes,
        inject=ports.by_power,
        readout=2 * xp.stack([voltage.real, voltage.imag], axis=1),
        terms=_branch_terms(pins, voltage, basis, grid.branch_count),
        polar=False,
    )


class _BranchPins(NamedTuple):
    """Conductor ends of branches, and the admittances from nodes into them."""

    node: Int[Array, " pins"]  # the number of nodes for the ground
    branch: Int[Array, " pins"]
    at_from: Bool[Array, " pins"]
    entry_pin: Int[Array, " entries"]
    entry_node: Int[Array, " entries"]
    entry_y: Complex[Array, " entries"]


def _branch_terms(
    pins: _BranchPins,
    voltage: Complex[Array, " nodes"],
    basis: Complex[Array, "nodes 2"],
    count: int,
) -> _BranchTerms:
    """dS = dV conj(I) + V conj(dI) at every pin, where dV = basis @ state."""
    at_pins = voltage.at[pins.node].get(mode="fill", fill_value=0)
    current = xp.zeros_like(at_pins).at[pins.entry_pin].add(pins.entry_y * voltage[pins.entry_node])
    by_own = basis.at[pins.node].get(mode="fill", fill_value=0) * current.conj()[:, None]
    by_other = (
        at_pins[pins.entry_pin, None] * (pins.entry_y[:, None] * basis[pins.entry_node]).conj()
    )
    power = xp.concatenate([by_own, by_other])
    pin = xp.concatenate([xp.arange(len(at_pins)), pins.entry_pin])
    sent = xp.where(pins.at_from[pin, None], power, 0)
    node = xp.concatenate([xp.minimum(pins.node, len(voltage) - 1), pins.entry_node])
    return _BranchTerms(
        pins.branch[pin], node, xp.stack([sent.real, sent.imag, power.real], axis=1), count
    )
