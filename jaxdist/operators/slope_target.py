"""The exact solver's slopes, as made-up scenarios that a fit can be pulled toward.

Where p and q move together in the data, it cannot tell a line's resistance from its reactance.
These probes move p and q apart, so they decide what the data leaves open.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdist.network.network import Network
from jaxdist.operators.fitting import FitTask, entry_weights
from jaxdist.operators.linearization import exact_changes
from jaxdist.operators.prediction import Chunk, Predictor

Pair = Float[Array, " 2"]  # for dv/dp, and for dv/dq

_EXACT_UP_TO = 128  # ports; each then has a probe of its own


class SlopeTarget(eqx.Module):
    """The first half of the probes moves p, and the second half q."""

    p: Float[Array, " ports"]  # the mean of the data
    q: Float[Array, " ports"]
    changes: Chunk
    response: Float[Array, "nodes probes"]  # of the exact squared voltages
    node_weights: Float[Array, " nodes"]

    def mismatch(self, response: Float[Array, "nodes probes"]) -> Pair:
        """The mean squared error of another model's response."""
        return (self.node_weights @ (response - self.response) ** 2).reshape(2, -1).mean(axis=1)

    def response_of(self, model: Predictor) -> Float[Array, "nodes probes"]:
        """For affine models only."""
        p, q = (
            jnp.vstack([mean + change.T, mean])
            for mean, change in zip((self.p, self.q), self.changes, strict=True)
        )
        predicted = model(p, q)
        return (predicted[:-1] - predicted[-1]).T

    def probe_weights(self, weights: Pair) -> Float[Array, " probes"]:
        half = self.response.shape[1] // 2
        return jnp.repeat(weights, half) / half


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
    """None if the user has turned the pull off."""
    if task.slope_weight == 0 or (task.slope_weight is None and task.regularization == 0):
        return None
    data, dtype = task.scenarios, net.p.dtype
    p, q = data.p.mean(axis=0).astype(dtype), data.q.mean(axis=0).astype(dtype)
    size = jnp.sqrt((data.p**2 + data.q**2).mean(axis=0).sum()).astype(dtype)
    by_p, by_q = probe_directions(len(p), dtype)
    changes = size * by_p, size * by_q
    response = exact_changes(net, p, q, changes)
    solved = jnp.isfinite(response).all()  # with no exact slopes, there is no pull
    node_weights = solved * entry_weights(task.weights, data.vm).sum(axis=0)
    return SlopeTarget(p, q, changes, jnp.where(solved, response, 0), node_weights)
