"""The injections that a model has seen in training."""

from typing import Self

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdist.kernels.arrays import xp
from jaxdist.kernels.programs import ALWAYS, staged
from jaxdist.kernels.tree import host_array
from jaxdist.network.network import Network
from jaxdist.operators.fixed import Fixed
from jaxdist.operators.prediction import Injections


class TrainingRange(Fixed):
    """The lowest and the highest injection at each port in a model's training set.

    Attributes:
        p, q: `(2, ports)`, per unit and generation positive: the lowest, and then the highest. In
            a model that was never fitted, the lowest is above the highest.
    """

    p: Float[Array, "2 ports"]
    q: Float[Array, "2 ports"]

    @classmethod
    def empty(cls, net: Network) -> Self:
        ends = np.broadcast_to(np.array([[1], [-1]], net.p.dtype), (2, len(net.ports)))
        return cls(host_array(ends), host_array(ends))

    @classmethod
    def of(cls, p: Float[Array, "*batch ports"], q: Float[Array, "*batch ports"]) -> Self:
        return cls(*_extremes(p, q))

    @staged(ALWAYS)
    def contains(self, p: Injections, q: Injections, margin: float) -> Bool[Array, "*batch"]:
        # Rounding alone must not put a port that never moved outside.
        rounding = 1e-6 * xp.abs(xp.stack([self.p, self.q])).mean()

        def within(ends: Array, values: Injections) -> Array:
            slack = margin * (ends[1] - ends[0]) + rounding
            return ((ends[0] - slack <= values) & (values <= ends[1] + slack)).all(axis=-1)

        return within(self.p, p) & within(self.q, q)


@staged(ALWAYS)
def _extremes(*injections: Array) -> list[Array]:
    rows = (values.reshape(-1, values.shape[-1]) for values in injections)
    return [xp.stack([values.min(axis=0), values.max(axis=0)]) for values in rows]
