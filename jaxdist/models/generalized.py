"""Generalized LinDistFlow (Huang, Cui, Zhou and Bernstein), equations (5) and (6)."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jaxdist.models.model import AffineModel
from jaxdist.network.network import Network
from jaxdist.operators.impedance import Impedance
from jaxdist.operators.point import Measurement, operating_point
from jaxdist.operators.prediction import Injections, Voltages, predict
from jaxdist.operators.radial_circuit import RadialCircuit, any_circuit
from jaxdist.operators.tree_map import Chunk, TreeMap, linearize


class GeneralizedLinDistFlow(AffineModel):
    """v = |E|² + M p + N q + Λ: the slopes at no load, moved to pass through an operating point.

    Radial or meshed, balanced or multiphase. `p` and `q` give the point, zero by default.
    """

    circuit: Impedance
    point: Measurement

    def __init__(
        self, net: Network, p: Injections | None = None, q: Injections | None = None
    ) -> None:
        self.net, self.circuit = net, any_circuit(net, self)
        point = operating_point(net, p, q)
        # At zero injection Λ is zero exactly, not just to the solver's rounding.
        vm = jnp.where(point.p.any() | point.q.any(), point.vm, jnp.abs(self.circuit.no_load))
        self.point = dataclasses.replace(point, vm=vm)

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        return predict(self.net, _voltages, (self.circuit, self.point), p, q)

    def tree_map(self) -> TreeMap | None:
        if not isinstance(self.circuit, RadialCircuit):
            return None
        physical, point = linearize(self.circuit), self.point
        flows = physical.branch_flows((point.p[:, None], point.q[:, None]))
        return dataclasses.replace(
            physical,
            s0=jnp.stack([point.p, point.q]),
            v0=point.vm**2,
            branch_flow0=jnp.concatenate(flows, axis=1),
        )


def _voltages(model: tuple[Impedance, Measurement], chunk: Chunk) -> Array:
    circuit, point = model
    per_p, per_q = circuit.port_currents(circuit.no_load, constant_power=True)[..., None]
    current = per_p * (chunk[0] - point.p[:, None]) + per_q * (chunk[1] - point.q[:, None])
    rise = circuit.rise(circuit.into_nodes(current))
    return point.vm[:, None] ** 2 + 2 * (circuit.no_load.conj()[:, None] * rise).real
