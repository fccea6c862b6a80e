"""Operating points: where a model is linearized."""

import numpy as np
from jaxtyping import Array, Complex, Float

from jaxdist.errors import JaxdistError
from jaxdist.kernels.arrays import xp
from jaxdist.kernels.programs import is_concrete
from jaxdist.network.network import Network
from jaxdist.operators.fixed import Fixed
from jaxdist.operators.prediction import Injections
from jaxdist.powerflow import inputs
from jaxdist.powerflow.solve import solve_in_batch


class Measurement(Fixed):
    """The injection at every port and the voltage at every node, at one moment.

    Attributes:
        p, q: Injections `(ports,)`, per unit and generation positive.
        vm, va: Voltage magnitudes per unit, and angles in radians, `(nodes,)`.
    """

    p: Float[Array, " ports"]
    q: Float[Array, " ports"]
    vm: Float[Array, " nodes"]
    va: Float[Array, " nodes"]

    @property
    def voltage(self) -> Complex[Array, " nodes"]:
        """The complex voltages `(nodes,)`, per unit."""
        return self.vm * xp.exp(1j * self.va)


def operating_point(net: Network, p: Injections | None, q: Injections | None) -> Measurement:
    """The exact power flow at these injections; None is zero."""
    p, q = (np.zeros(len(net.ports), net.p.dtype) if x is None else x for x in (p, q))
    p, q = inputs.injections(net, p, q)
    if p.ndim != 1 or q.ndim != 1:
        raise JaxdistError("An operating point is one scenario. Use jax.vmap for several.")
    solution = solve_in_batch(net, p, q)
    if is_concrete(solution) and not np.asarray(solution.converged):
        raise JaxdistError(
            f"The power flow has no solution at the operating point. {inputs.why_failed(net, p, q)}"
        )
    return Measurement(p.astype(net.p.dtype), q.astype(net.p.dtype), solution.vm, solution.va)
