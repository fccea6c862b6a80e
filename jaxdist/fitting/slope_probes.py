"""The exact solver's slopes, as made-up scenarios in a fit's penalty.

Where p and q move together in the data, it cannot tell a line's resistance from its reactance.
These probes move p and q apart, so they decide what the data leaves open.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import ALWAYS, ANY_SIZE, staged
from jaxdist.fitting.data import Scenarios
from jaxdist.fitting.task import FitTask, entry_weights
from jaxdist.linear.linearization import exact_changes
from jaxdist.linear.prediction import Chunk
from jaxdist.network.network import Network

Pair = Float[Array, " 2"]  # for dv/dp, and for dv/dq

_EXACT_UP_TO = 128  # ports; each then has a probe of its own


class SlopeTarget(eqx.Module):
    """Around the data's mean, the first half of the probes moves p, and the second half q."""

    changes: Chunk
    response: Float[Array, "nodes probes"]  # of the exact squared voltages
    node_weights: Float[Array, " nodes"]

    def mismatch(self, response: Float[Array, "nodes probes"]) -> Pair:
        """The mean squared error of another model's response."""
        return (self.node_weights @ (response - self.response) ** 2).reshape(2, -1).mean(axis=1)

    def probe_weights(self, weights: Pair) -> Float[Array, " probes"]:
        half = self.response.shape[1] // 2
        return xp.repeat(weights, half) / half


def probe_directions(ports: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Changes of p and of q, `(ports, probes)`, whose responses measure a whole Jacobian."""
    if ports <= _EXACT_UP_TO:
        moves = np.eye(ports, dtype=dtype)
    else:
        # Neighbouring ports have much the same slopes. So half the probes each move a run of ports
        # together, and random ones sample the differences within the runs.
        half = _EXACT_UP_TO // 2
        runs = np.eye(half)[np.arange(ports) * half // ports]
        runs /= np.linalg.norm(runs, axis=0)
        signs = np.random.default_rng(0).choice([-1, 1], (ports, half)) / np.sqrt(half)
        moves = np.hstack([runs, signs - runs @ (runs.T @ signs)]).astype(dtype)
    return np.hstack([moves, 0 * moves]), np.hstack([0 * moves, moves])


def slope_target(net: Network, task: FitTask) -> SlopeTarget | None:
    """None if the user has turned the penalty off."""
    if task.slope_weight == 0 or (task.slope_weight is None and task.regularization == 0):
        return None
    p, q, changes = _probes(task.scenarios, net.p.dtype)
    return _target(changes, exact_changes(net, p, q, changes), task)


@staged(ALWAYS)
def _probes(data: Scenarios, dtype: np.dtype) -> tuple[Array, Array, Chunk]:
    p, q = data.p.mean(axis=0).astype(dtype), data.q.mean(axis=0).astype(dtype)
    size = xp.sqrt((data.p**2 + data.q**2).mean(axis=0).sum()).astype(dtype)
    by_p, by_q = probe_directions(len(p), dtype)
    return p, q, (size * by_p, size * by_q)


@staged(ANY_SIZE)
def _target(changes: Chunk, response: Array, task: FitTask) -> SlopeTarget:
    solved = xp.isfinite(response).all()  # with no exact slopes, there is no penalty
    node_weights = solved * entry_weights(task.weights, task.scenarios.vm).sum(axis=0)
    return SlopeTarget(changes, xp.where(solved, response, 0), node_weights)
