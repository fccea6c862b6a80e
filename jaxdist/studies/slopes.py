"""How far a model's slopes are from the exact solver's."""

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdist.kernels.arrays import to_device
from jaxdist.network.network import Network
from jaxdist.operators.linearization import exact_changes
from jaxdist.operators.slope_target import probe_directions
from jaxdist.operators.voltage_limits import limited_nodes


class SlopeCheck:
    """Small steps around one scenario, with the exact response to each.

    The model's slopes come from central differences, so that it need not be differentiable.
    """

    def __init__(self, net: Network, p: Array, q: Array) -> None:
        by_p, by_q = probe_directions(len(net.ports), net.p.dtype)
        self.nodes = limited_nodes(net)
        self.exact = np.asarray(exact_changes(net, p, q, (to_device(by_p), to_device(by_q)))).T[
            :, self.nodes
        ]
        change = np.finfo(net.p.dtype).eps ** (1 / 3)  # of the squared voltage, in each step
        self.steps = change / np.maximum(np.abs(self.exact).max(axis=1, keepdims=True), 1e-3)
        self.p, self.q = (
            np.vstack([np.asarray(at) + sign * self.steps * by.T for sign in (1, -1)])
            for at, by in ((p, by_p), (q, by_q))
        )

    def errors(self, predicted: ArrayLike) -> tuple[float, float]:
        """From the squared voltages at `p` and `q`, the relative errors of dv/dp and dv/dq."""
        ahead, behind = np.split(np.asarray(predicted)[:, self.nodes], 2)
        missed = (ahead - behind) / (2 * self.steps) - self.exact
        by_p, by_q = (
            float(np.linalg.norm(wrong) / (np.linalg.norm(exact) or np.nan))
            for wrong, exact in zip(np.split(missed, 2), np.split(self.exact, 2), strict=True)
        )
        return by_p, by_q
