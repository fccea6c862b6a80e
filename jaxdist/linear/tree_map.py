"""The sparse affine map that the LinDistFlow family shares, and the linearization that gives it."""

import dataclasses
from typing import NamedTuple

from jaxtyping import Array, Complex, Float, Int

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import staged
from jaxdist.batching.schedule import multiply, rows
from jaxdist.linalg import sweeps
from jaxdist.linalg.small_matrices import inverse
from jaxdist.linalg.tree import BusTree
from jaxdist.linear.parameters import Fixed
from jaxdist.linear.prediction import Chunk
from jaxdist.linear.radial_circuit import RadialCircuit
from jaxdist.network.couplings import Couplings


class TreeMap(Fixed):
    """Flows gather up the tree and voltage changes spread down it. For each block of k nodes:

        F = inject (s - s0) + Σ_children up F       [P_1 .. P_k, Q_1 .. Q_k], generation positive
        y = drop F + down y_parent                  k changes of |V|², then k of 2 |V|² angle
        v = v0 + readout y

    The angle rows matter only across shunts and transformers, and are left out without them.
    """

    buses: BusTree
    port_nodes: Int[Array, "ends ports"]
    inject: Float[Array, "ends ports 2 2"] | None  # None if the ports are the nodes
    up: Float[Array, "blocks 2k 2k"] | None
    drop: Float[Array, "blocks m 2k"]
    down: Float[Array, "blocks m m"]
    readout: Float[Array, "nodes m/k"]
    s0: Float[Array, "2 ports"]
    v0: Float[Array, " nodes"]
    branch_block: Int[Array, " branches"]
    branch_gain: Float[Array, "branches 2 2k"]
    branch_flow0: Float[Array, "branches 2"]
    couplings: Couplings | None = None  # its detours follow the branches, as further rows

    def injected(self, chunk: Chunk) -> Float[Array, "blocks 2k chunk"]:
        power = rows(chunk[0] - self.s0[0, :, None], chunk[1] - self.s0[1, :, None])
        if self.inject is None:
            return power[self.buses.node[:, 0]]
        total = xp.zeros((len(self.buses.slot), *power.shape[1:]), power.dtype)
        for nodes, gain in zip(self.port_nodes, self.inject, strict=True):
            total = total.at[nodes].add(multiply(gain[..., None], power), mode="drop")
        return (
            self.buses.to_blocks(total)
            .swapaxes(1, 2)
            .reshape(self.buses.tree.size, 2 * self.buses.k, -1)
        )

    def subtree_flows(self, chunk: Chunk) -> Float[Array, "blocks 2k chunk"]:
        up = None if self.up is None else self.up[..., None]
        return sweeps.accumulate(self.buses.tree, up, self.injected(chunk))

    def spread(self, drops: Float[Array, "blocks m chunk"]) -> Float[Array, "nodes chunk"]:
        """The change of every squared voltage; `drops` may leave out the angle rows."""
        drops = xp.pad(drops, ((0, 0), (0, self.down.shape[1] - drops.shape[1]), (0, 0)))
        y = sweeps.propagate(self.buses.tree, self.down[..., None], drops)
        parts = y.reshape(self.buses.tree.size, -1, self.buses.k, y.shape[-1]).swapaxes(1, 2)
        return multiply(self.readout[:, None, :, None], self.buses.to_nodes(parts))[:, 0]

    def spread_transposed(
        self, values: Float[Array, "nodes chunk"]
    ) -> Float[Array, "blocks k chunk"]:
        """The transpose of `spread`, for drops without the angle rows."""
        parts = self.buses.to_blocks(self.readout[..., None] * values[:, None])
        y = parts.swapaxes(1, 2).reshape(self.buses.tree.size, -1, values.shape[-1])
        return sweeps.accumulate(self.buses.tree, self.down.mT[..., None], y)[:, : self.buses.k]

    def voltages(self, chunk: Chunk) -> Float[Array, "nodes chunk"]:
        drops = multiply(self.drop[..., None], self.subtree_flows(chunk))
        return self.v0[:, None] + self.spread(drops)

    def branch_flows(self, chunk: Chunk) -> tuple[Array, Array]:
        return self.at_branches(self.subtree_flows(chunk)[self.branch_block])

    def of_changes(self) -> "TreeMap":
        """The slopes alone: from changes of the injections to changes of the voltages."""
        return dataclasses.replace(self, s0=xp.zeros_like(self.s0), v0=xp.zeros_like(self.v0))

    def through(self, p: Array, q: Array, v: Float[Array, " nodes"]) -> "TreeMap":
        """The same slopes and flows, with the voltages moved so that they are `v` at (p, q)."""
        flows = xp.concatenate(self.branch_flows((p[:, None], q[:, None])), axis=1)
        flows = xp.zeros_like(self.branch_flow0).at[: len(flows)].set(flows)
        return dataclasses.replace(self, s0=xp.stack([p, q]), v0=v, branch_flow0=flows)

    def at_branches(self, flows: Float[Array, "branches 2k chunk"]) -> tuple[Array, Array]:
        power = self.branch_flow0[..., None] + multiply(self.branch_gain[..., None], flows)
        power = power if self.couplings is None else self.couplings.folded(power)
        return power[:, 0], power[:, 1]


class BranchPoint(NamedTuple):
    """The lines at an operating point, with S = sending ∘ conj(J) as their variable."""

    sending: Complex[Array, "blocks k"]  # 1 at a neutral
    current: Complex[Array, "blocks k"]
    arriving: Complex[Array, "blocks k"]
    drop: Float[Array, "blocks 2k 2k"]  # dy / dS
    received: Float[Array, "blocks 2k 2k"]  # d(power at the block) / dS


def _real(matrix: Array, *, conjugates: bool = False) -> Array:
    """The real form of z -> matrix z, or of z -> matrix conj(z)."""
    sign = -1 if conjugates else 1
    return xp.block([[matrix.real, -sign * matrix.imag], [matrix.imag, sign * matrix.real]])


def _live(circuit: RadialCircuit) -> Array:
    """All but neutrals and dead nodes, by whose voltage nothing may be divided."""
    return xp.abs(circuit.no_load) > (0 if circuit.load is None else 0.1)


def _scaled(left: Array, matrix: Array, right: Array) -> Array:
    return left[:, :, None] * matrix / right[:, None, :]


def branch_point(circuit: RadialCircuit, voltage: Array, port_current: Array) -> BranchPoint:
    """Equations (9) to (11) of Cheng, Wang and Guo, in complex form."""
    no_load, z = circuit.buses.to_blocks(circuit.no_load), circuit.slope_z
    live = circuit.buses.to_blocks(_live(circuit))
    parent = sweeps.of_parent(circuit.buses.tree, circuit.buses.to_blocks(voltage))
    fed = (circuit.buses.tree.depth > 0)[:, None]
    sending = xp.where(fed, (circuit.transfer * parent[:, None]).sum(axis=2), no_load)
    current = circuit.subtree_currents(circuit.into_nodes(port_current[:, None]))[..., 0]
    arriving = sending + (circuit.z * current[:, None]).sum(axis=2)
    sending, reference = xp.where(live, sending, 1), xp.where(live, arriving, 1)
    drop = _real(2 * _scaled(reference.conj(), z, sending.conj()), conjugates=True)
    direct = _real((reference / sending)[..., None] * xp.eye(z.shape[1], dtype=z.dtype))
    loss = _real(_scaled(live * current.conj(), z, sending.conj()), conjugates=True)
    return BranchPoint(sending, current, arriving, drop, direct + loss)


@staged()
def linearize(
    circuit: RadialCircuit, point: tuple[Array, Float[Array, "2 ports"]] | None = None
) -> TreeMap:
    """The map around (voltages, injections); by default LinDistFlow, around no load."""
    ports, k = circuit.port_nodes.shape[1], circuit.buses.k
    voltage, s0 = point or (circuit.no_load, xp.zeros((2, ports), circuit.z.real.dtype))
    per_unit = circuit.port_currents(voltage, constant_power=point is None)
    lines = branch_point(circuit, voltage, (per_unit * s0).sum(0))
    reference = xp.where(_live(circuit), voltage, 1)
    parent = sweeps.of_parent(circuit.buses.tree, circuit.buses.to_blocks(reference))
    parent = xp.where(parent == 0, 1, parent)

    inject = None
    if circuit.load is not None or (circuit.zip_shares is not None and point is not None):
        ends = reference.at[circuit.port_nodes].get(mode="fill", fill_value=0)
        power = (xp.array([[1], [-1]])[: len(ends)] * ends)[..., None] * per_unit.T.conj()
        inject = xp.stack([power.real, power.imag], axis=2)
    block = circuit.branch_block
    at_from = voltage.at[circuit.branch_node].get(mode="fill", fill_value=0)
    above = sweeps.of_parent(circuit.buses.tree, circuit.buses.to_blocks(voltage))
    current = circuit.by_voltage * lines.arriving[block] + circuit.by_parent * above[block]
    flow0 = at_from * (current + circuit.by_current * lines.current[block]).sum(axis=1).conj()
    gain = (circuit.by_voltage[..., None] * circuit.slope_z[block]).sum(axis=1) + circuit.by_current
    gain = _real((at_from[:, None] * gain.conj() / lines.sending[block])[:, None])

    up = _real(_scaled(parent, circuit.carry.conj(), lines.sending))
    down = _real(_scaled(lines.sending.conj(), circuit.transfer, parent.conj()))
    drop = lines.drop
    if point is not None:
        sent = inverse(lines.received)
        up, drop, gain = up @ sent, drop @ sent, gain @ sent[block]
    readout = (voltage / reference).conj()
    kept = k if circuit.plain else 2 * k
    return TreeMap(
        buses=circuit.buses,
        port_nodes=circuit.port_nodes,
        inject=inject,
        up=None if circuit.plain and point is None else up,
        drop=drop[:, :kept],
        down=down[:, :kept, :kept],
        readout=xp.stack([readout.real, -readout.imag], axis=1)[:, : kept // k],
        s0=s0,
        v0=(voltage * voltage.conj()).real,
        branch_block=block,
        branch_gain=gain,
        branch_flow0=xp.stack([flow0.real, flow0.imag], axis=1),
        couplings=circuit.couplings,
    )
