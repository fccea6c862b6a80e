"""Generalized LinDistFlow (Huang, Cui, Zhou and Bernstein), equations (5) and (6)."""

import dataclasses

from jaxtyping import Array

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import ANY_SIZE, staged
from jaxdist.linear.impedance import Impedance
from jaxdist.linear.linear_form import LinearForm
from jaxdist.linear.operating_point import Measurement, operating_point
from jaxdist.linear.prediction import Chunk, Injections, Voltages, predict
from jaxdist.linear.radial_circuit import RadialCircuit, any_circuit
from jaxdist.linear.sparse_form import tree_form
from jaxdist.linear.tree_map import linearize
from jaxdist.models.bases import PointModel
from jaxdist.models.model import AffineModel, predicts_as
from jaxdist.network.network import Network


class GeneralizedLinDistFlow(PointModel, AffineModel):
    """v = |E|² + M p + N q + Λ: the slopes at no load, moved to pass through an operating point.

    Args:
        net: The network: radial or meshed, balanced or multiphase.
        p, q: The injections `(ports,)` at the operating point, per unit and generation positive.
            By default zero.
    """

    circuit: Impedance
    point: Measurement

    def __init__(
        self, net: Network, p: Injections | None = None, q: Injections | None = None
    ) -> None:
        self.net, self.circuit = net, any_circuit(net, self)
        self.point = _exact_at_no_load(self.circuit, operating_point(net, p, q))

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        return predict(self.net, _voltages, (self.circuit, self.point), p, q)

    def linear_form(self) -> LinearForm:
        if not (
            isinstance(self.circuit, RadialCircuit) and predicts_as(self, GeneralizedLinDistFlow)
        ):
            return super().linear_form()
        physical, point = linearize(self.circuit), self.point
        return tree_form(self.net, physical.through(point.p, point.q, point.vm**2))


@staged(ANY_SIZE)
def _exact_at_no_load(circuit: Impedance, point: Measurement) -> Measurement:
    """At zero injection Λ is zero exactly, not just to the solver's rounding."""
    vm = xp.where(point.p.any() | point.q.any(), point.vm, xp.abs(circuit.no_load))
    return dataclasses.replace(point, vm=vm)


def _voltages(model: tuple[Impedance, Measurement], chunk: Chunk) -> Array:
    circuit, point = model
    per_p, per_q = circuit.port_currents(circuit.no_load, constant_power=True)[..., None]
    current = per_p * (chunk[0] - point.p[:, None]) + per_q * (chunk[1] - point.q[:, None])
    rise = circuit.rise(circuit.into_nodes(current))
    return point.vm[:, None] ** 2 + 2 * (circuit.no_load.conj()[:, None] * rise).real
