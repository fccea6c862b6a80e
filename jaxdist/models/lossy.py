"""Lossy DistFlow (Schweitzer, Saha, Scaglione, Johnson and Arnold)."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import staged
from jaxdist.batching.schedule import multiply
from jaxdist.errors import JaxdistError
from jaxdist.linalg import sweeps
from jaxdist.linear.parameters import Fixed
from jaxdist.linear.prediction import Chunk, Flows, Injections, Result, Voltages, predict
from jaxdist.linear.radial_circuit import RadialCircuit, radial_circuit, with_driven_z
from jaxdist.linear.tree_map import TreeMap, linearize
from jaxdist.models.model import Model, SavedState
from jaxdist.network.network import Network


class LossyDistFlow(Model):
    """Takes each line's squared current as (1 - 2α) Δv / (r² + x²), with Δv its drop.

    On multiphase feeders Δv includes the mutual terms, and the loss uses each phase's self
    impedance.

    Args:
        net: A radial network, balanced or multiphase.
        alpha: The two values between which α falls, in every scenario, as (r² + x²)(P² + Q²) goes
            from its smallest to its largest value over the lines. One number fixes α; 0.5 is
            LinDistFlow.
    """

    physical: TreeMap
    lines: "_LossyLines"
    alpha: tuple[float, float] = eqx.field(static=True)

    def __init__(self, net: Network, alpha: float | tuple[float, float] = (0.499, 0.483)) -> None:
        circuit = radial_circuit(net, self)
        first, last = (alpha, alpha) if isinstance(alpha, int | float) else alpha
        if not (0 < first < 1 and 0 < last < 1):
            raise JaxdistError(f"alpha is {alpha}; it must lie between 0 and 1, near 0.5.")
        self.net, self.alpha, self.physical = net, (float(first), float(last)), linearize(circuit)
        self.lines = _lines(with_driven_z(circuit))

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        return self._predict(_voltages, p, q)

    def flows(self, p: Injections, q: Injections) -> Flows:
        """Predict the flows.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.

        Returns:
            The active and the reactive power into the from end of each branch, `(..., branches)`,
            per unit.
        """
        return self._predict(_flows, p, q)

    def saved_state(self) -> SavedState:
        return SavedState({"alpha": self.alpha}, {})

    def _predict(
        self, kernel: "Callable[[_Lossy, Chunk], Result]", p: Injections, q: Injections
    ) -> Result:
        operator = _Lossy(self.physical, self.lines, self.alpha)
        return predict(self.net, kernel, operator, p, q, 4 * self.physical.drop.size)


class _LossyLines(Fixed):
    drop: Array  # what losses act on
    from_parent: Array


@staged()
def _lines(circuit: RadialCircuit) -> _LossyLines:
    driven = linearize(circuit)
    slots = circuit.buses.slot.at[circuit.branch_node].get(mode="clip")
    return _LossyLines(driven.drop, slots // circuit.buses.k != circuit.branch_block)


class _Lossy(NamedTuple):
    physical: TreeMap
    lines: _LossyLines
    alpha: tuple[float, float]


class _LineFlows(NamedTuple):
    lossless: Float[Array, "blocks 2k chunk"]
    arriving: Float[Array, "blocks 2k chunk"]
    sent: Float[Array, "blocks 2k chunk"]
    scale: Float[Array, "blocks k chunk"]  # 1 / (2α)


def _sweep(model: _Lossy, chunk: Chunk) -> _LineFlows:
    physical, (first, last) = model.physical, model.alpha
    buses, k = physical.buses, physical.buses.k
    rows = model.lines.drop[:, :k]
    r, x = (xp.diagonal(half, axis1=1, axis2=2) / 2 for half in xp.split(rows, 2, axis=2))
    z2 = r * r + x * x
    lossless = physical.subtree_flows(chunk)
    stress = z2[..., None] * (lossless[:, :k] ** 2 + lossless[:, k:] ** 2)
    lines = buses.to_blocks(buses.fed)[..., None]
    largest = xp.where(lines, stress, 0).max(axis=(0, 1))
    smallest = xp.where(lines, stress, largest).min(axis=(0, 1))
    span = xp.where(largest > smallest, largest - smallest, 1)
    scale = xp.where(lines, 0.5 / (first + (last - first) * lines * (stress - smallest) / span), 1)
    per_drop = xp.hstack([r, x]) / xp.tile(xp.where(z2 > 0, z2, 1), 2)
    loss = (per_drop[..., None] * xp.tile(rows, (2, 1)))[..., None]
    send = xp.eye(2 * k, dtype=r.dtype)[..., None] + loss * xp.tile(scale - 1, (2, 1))[:, :, None]
    gain = send if physical.up is None else xp.einsum("bij,bjks->biks", physical.up, send)
    arriving = sweeps.accumulate(buses.tree, gain, physical.injected(chunk))
    return _LineFlows(lossless, arriving, multiply(send, arriving), scale)


def _voltages(model: _Lossy, chunk: Chunk) -> Array:
    physical = model.physical
    lossless, arriving, _, scale = _sweep(model, chunk)
    drops = multiply(model.lines.drop[..., None], arriving)
    drops *= xp.tile(scale, (physical.readout.shape[1], 1))
    drops += multiply((physical.drop - model.lines.drop)[..., None], lossless)
    return physical.v0[:, None] + physical.spread(drops)


def _flows(model: _Lossy, chunk: Chunk) -> tuple[Array, Array]:
    _, arriving, sent, _ = _sweep(model, chunk)
    block = model.physical.branch_block
    flows = xp.where(model.lines.from_parent[:, None, None], sent[block], arriving[block])
    return model.physical.at_branches(flows)
