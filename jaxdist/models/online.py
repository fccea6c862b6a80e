"""The online feedback-based model (Cheng, Wang and Guo), equations (7), (12) and (16)."""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ANY_SIZE, is_concrete, staged
from jaxdist.errors import JaxdistError
from jaxdist.linear.operating_point import Measurement, operating_point
from jaxdist.linear.parameters import fields_of
from jaxdist.linear.prediction import Injections
from jaxdist.linear.radial_circuit import RadialCircuit, radial_circuit, with_driven_z
from jaxdist.linear.tree_map import TreeMap, branch_point, linearize
from jaxdist.models.bases import TreeModel
from jaxdist.models.model import SavedState
from jaxdist.network.labels import by_label
from jaxdist.network.network import Network

_MOST_UPDATED_ON_HOST = 50_000  # numbers; an update comes at every step, so it must stay within ms


class OnlineLinDistFlow(TreeModel):
    """The branch equations, linearized at the last measurement. It starts at no load.

    The flows at that point come from the measured loads, not from voltage differences as in the
    paper's (8): those are the same without noise, and meaningless across a switch with it.

    Args:
        net: A radial network, balanced or multiphase.
    """

    circuit: RadialCircuit
    point: Measurement
    linearized: TreeMap

    def __init__(self, net: Network) -> None:
        self.net, self.circuit = net, with_driven_z(radial_circuit(net, self))
        self.point = _no_load_point(self.circuit)
        self.linearized = _linearize(self.circuit, self.point)

    def update(self, measurement: Measurement) -> Self:
        """Move the model to a new measurement. It works under `jit` and `lax.scan`.

        Args:
            measurement: The injections and voltages at one moment, with no gaps.

        Returns:
            The model, linearized there.
        """
        if not isinstance(measurement, Measurement):
            raise JaxdistError("update takes jd.Measurement(p, q, vm, va).")
        fields = []
        for name in ("p", "q", "vm", "va"):
            like = getattr(self.point, name)
            kind, labels = ("port", self.net.ports) if name in "pq" else ("node", self.net.nodes)
            values = to_device(by_label(getattr(measurement, name), labels, kind, name), like.dtype)
            if values.shape != like.shape:
                raise JaxdistError(
                    f"The measurement's {name} has shape {values.shape}; expected {like.shape}."
                )
            if is_concrete(values) and not np.isfinite(values).all():
                raise JaxdistError(f"The measurement's {name} has gaps; hold the last good values.")
            fields.append(values)
        point = Measurement(*fields)
        new = point, _linearize(self.circuit, point)
        return eqx.tree_at(lambda model: (model.point, model.linearized), self, new)

    def tree_map(self) -> TreeMap:
        return self.linearized

    @classmethod
    def built_near(cls, net: Network, p: Injections, q: Injections) -> Self:
        return cls(net).update(operating_point(net, p, q))

    def saved_state(self) -> SavedState:
        return SavedState({}, fields_of(self.point))

    @classmethod
    def from_saved_state(cls, net: Network, state: SavedState) -> Self:
        return cls(net).update(Measurement(**state.arrays))

    def coefficients(self) -> dict[str, Array]:
        """Give the paper's M^p, M^q, G^p, G^q, H^p and H^q, for flows toward the loads.

        Returns:
            Arrays `(nodes, k)`, per unit, named "M_p" and so on. Each holds a node's row in the
            block of the line that feeds it.
        """
        circuit, point, buses = self.circuit, self.point, self.circuit.buses
        per_p, per_q = circuit.port_currents(point.voltage, constant_power=False)
        lines, k = branch_point(circuit, point.voltage, per_p * point.p + per_q * point.q), buses.k
        losses = xp.eye(2 * k) - lines.received
        rows = {"M": -lines.drop[:, :k], "G": losses[:, :k], "H": losses[:, k:]}
        return {
            f"{name}_{part}": buses.to_nodes(half)
            for name, values in rows.items()
            for part, half in zip("pq", xp.split(values, 2, axis=2), strict=True)
        }


@staged(ANY_SIZE)
def _no_load_point(circuit: RadialCircuit) -> Measurement:
    vm = xp.abs(circuit.no_load)
    zero = xp.zeros(circuit.port_nodes.shape[1], vm.dtype)
    return Measurement(zero, zero, vm, xp.angle(circuit.no_load))


@staged(_MOST_UPDATED_ON_HOST)
def _linearize(circuit: RadialCircuit, point: Measurement) -> TreeMap:
    return linearize(circuit, (point.voltage, xp.stack([point.p, point.q])))
