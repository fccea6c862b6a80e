"""Fixed-point linearization (Bernstein et al.), as equation (22) of Huang et al."""

from jaxtyping import Array

from jaxdist.linear.impedance import Impedance
from jaxdist.linear.operating_point import Measurement, operating_point
from jaxdist.linear.prediction import Chunk, Injections, Voltages, predict
from jaxdist.linear.radial_circuit import any_circuit
from jaxdist.models.bases import PointModel
from jaxdist.network.network import Network


class FixedPointLinearization(PointModel):
    """V = E + Z conj(s / V*): one fixed-point step from the voltages V* at an operating point.

    It is affine in the complex voltage, so not in its squared magnitude.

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
        self.point = operating_point(net, p, q)

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        return predict(self.net, _voltages, (self.circuit, self.point), p, q)


def _voltages(model: tuple[Impedance, Measurement], chunk: Chunk) -> Array:
    circuit, point = model
    per_p, per_q = circuit.port_currents(point.voltage, constant_power=False)[..., None]
    rise = circuit.rise(circuit.into_nodes(per_p * chunk[0] + per_q * chunk[1]))
    voltage = circuit.no_load[:, None] + rise
    return voltage.real**2 + voltage.imag**2
