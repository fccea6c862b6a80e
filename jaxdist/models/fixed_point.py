"""Fixed-point linearization (Bernstein et al.), as equation (22) of Huang et al."""

from jaxtyping import Array

from jaxdist.models.impedance import Impedance
from jaxdist.models.model import Injections, Model, Voltages, predict
from jaxdist.models.point import Measurement, operating_point
from jaxdist.models.radial_circuit import any_circuit
from jaxdist.models.tree_map import Chunk
from jaxdist.network.network import Network


class FixedPointLinearization(Model):
    """V = E + Z conj(s / V*): one fixed-point step from the voltages V* at an operating point.

    It is affine in the complex voltage, so not in its squared magnitude. Radial or meshed,
    balanced or multiphase. `p` and `q` give the point, zero by default.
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
