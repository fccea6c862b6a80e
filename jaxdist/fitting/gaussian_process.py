"""Independent Gaussian processes with one squared-exponential kernel, and their training.

See Rasmussen and Williams, "Gaussian Processes for Machine Learning", Algorithm 2.1:

    k(a, b) = σ² exp(-|a - b|² / 2 l²)        mean(x) = k(x, X) (K + σ_n² I)⁻¹ y

The length l, the signal σ and the noise σ_n maximize the marginal likelihood.
"""

import dataclasses

import jax
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from scipy.linalg import solve_triangular as host_solve_triangular

from jaxdist.batching.arrays import lax, on_host, to_device, xp
from jaxdist.batching.programs import staged
from jaxdist.batching.schedule import multiply
from jaxdist.errors import JaxdistError
from jaxdist.fitting.data import Scenarios
from jaxdist.linalg import sweeps
from jaxdist.linear.parameters import Fixed
from jaxdist.linear.prediction import Chunk
from jaxdist.linear.tree_map import TreeMap
from jaxdist.optimize.tnc import TNC, TNCState

# A process costs the cube of its points, so larger sets are thinned.
_POINTS_PER_LINE = 60
_POOLED_POINTS = 400
_KERNEL_ENTRIES = 10**7
_LINES_FOR_HYPERPARAMETERS = 128
# Bounds on the length, the signal and the noise, which keep the kernel matrix well conditioned.
_LOWEST, _HIGHEST = np.log([0.05, 1e-2, 1e-4]), np.log([30, 1e2, 10])


class GaussianProcesses(Fixed):
    """Each group observes `weight` g(input) + noise. Inputs and g are in units of their scales.

    Attributes:
        log_hyperparameters: Of the length scale, the signal and the noise.
        coefficients: The weights of the posterior mean.
    """

    log_hyperparameters: Float[Array, " 3"]
    inputs: Float[Array, "groups points 2"]
    weights: Float[Array, "groups points"]
    observed: Float[Array, "groups points"]
    coefficients: Float[Array, "groups points"]
    input_scale: Float[Array, " groups"]
    output_scale: Float[Array, " groups"]

    def _kernel(self, others: Float[Array, "groups 2 queries"]) -> Array:
        length, signal, _ = xp.exp(self.log_hyperparameters)
        distance = sum((self.inputs[:, :, j, None] - others[:, None, j]) ** 2 for j in range(2))
        return signal**2 * xp.exp(-distance / (2 * length**2))

    def _to_white(self) -> tuple[Array, Array]:
        """L⁻¹ of each covariance L Lᵀ, and the diagonal of L."""
        weights, noise = self.weights, xp.exp(2 * self.log_hyperparameters[2])
        kernel = self._kernel(self.inputs.swapaxes(1, 2))
        identity = xp.eye(weights.shape[1], dtype=weights.dtype)

        solve = host_solve_triangular if on_host() else solve_triangular

        def factor(covariance: Array) -> tuple[Array, Array]:
            jitter = 100 * xp.finfo(weights.dtype).eps * xp.trace(covariance)
            lower = xp.linalg.cholesky(covariance + (noise + jitter) * identity)
            return solve(lower, identity, lower=True), xp.diagonal(lower)

        # One at a time: see small_matrices.
        return lax.map(factor, weights[:, :, None] * kernel * weights[:, None])

    def negative_log_likelihood(self) -> Float[Array, ""]:
        """Per observation, less a constant."""
        to_white, diagonal = self._to_white()
        white = (to_white @ self.observed[..., None])[..., 0]
        return (white**2 / 2 + xp.log(diagonal)).mean()

    @staged()
    def posterior_coefficients(self) -> Float[Array, "groups points"]:
        to_white, _ = self._to_white()
        return self.weights * (to_white.mT @ (to_white @ self.observed[..., None]))[..., 0]

    def mean(self, at: Float[Array, "groups 2 queries"]) -> Float[Array, "groups queries"]:
        """Equation (18a) of Marković and Hodge."""
        kernel = self._kernel(at / self.input_scale[:, None, None])
        return self.output_scale[:, None] * (self.coefficients[..., None] * kernel).sum(axis=1)

    def variance(self, at: Float[Array, "groups 2 queries"]) -> Float[Array, "groups queries"]:
        """The diagonal of (18b), with the noise of a typical observation added."""
        kernel = self.weights[..., None] * self._kernel(at / self.input_scale[:, None, None])
        explained = ((self._to_white()[0] @ kernel) ** 2).sum(axis=1)
        _, signal, noise = xp.exp(2 * self.log_hyperparameters)
        return self.output_scale[:, None] ** 2 * (xp.maximum(signal - explained, 0) + noise)


def fit_process(
    physical: TreeMap, pooled: bool, scored: np.ndarray, scenarios: Scenarios, steps: int
) -> tuple[GaussianProcesses, TNCState]:
    """Choose the hyperparameters by marginal likelihood, and condition on the scenarios."""
    nodes = len(scored)
    most = max(min(_POINTS_PER_LINE, int((_KERNEL_ENTRIES / nodes) ** 0.5)), 20)
    scenarios = scenarios[_evenly(len(scenarios), most)]
    if np.isnan(np.asarray(scenarios.vm)[:, scored]).any():
        raise JaxdistError(
            "ParameterizedLinearPowerFlow needs the voltage at every node, and the scenarios have "
            "gaps. Fit OptimizedLinDistFlow to partial measurements."
        )
    seen, half_drop, excess = map(np.asarray, _observe(physical, pooled, scenarios))
    seen = seen.swapaxes(1, 2)
    if pooled:
        informative = np.flatnonzero(half_drop)
        kept = np.random.default_rng(0).permutation(informative)[:_POOLED_POINTS]
        kept = kept if len(kept) else np.zeros(1, int)
        seen, half_drop, excess = (
            x.reshape(-1, *x.shape[2:])[None, kept] for x in (seen, half_drop, excess)
        )

    # The observation is α (rP + xQ), not α, which is undefined where a line has no flow.
    input_scale, drop_scale, excess_scale = map(_size, (seen, half_drop, excess))
    flowing = half_drop.any(axis=1)
    process = GaussianProcesses(
        log_hyperparameters=to_device(np.log([2.0, 1.0, 0.1]), seen.dtype),
        inputs=to_device(seen / input_scale[:, None, None]),
        weights=to_device(half_drop / drop_scale[:, None]),
        observed=to_device(excess / excess_scale[:, None]),
        coefficients=to_device(np.zeros_like(excess)),
        input_scale=to_device(input_scale),
        output_scale=to_device(flowing * excess_scale / drop_scale),
    )
    lines = np.flatnonzero(flowing) if flowing.any() else np.zeros(1, int)
    lines = lines[_evenly(len(lines), _LINES_FOR_HYPERPARAMETERS)]
    shared = process.log_hyperparameters
    sample = jax.tree.map(lambda x: x if x is shared else np.asarray(x)[lines], process)
    solver = TNC(_negative_log_likelihood, steps, tol=1e-5, bounds=(_LOWEST, _HIGHEST))
    found, state = solver.run(process.log_hyperparameters, sample)
    process = dataclasses.replace(process, log_hyperparameters=found)
    coefficients = process.posterior_coefficients()
    return dataclasses.replace(process, coefficients=coefficients), state


def line_inputs(physical: TreeMap, pooled: bool, chunk: Chunk) -> tuple[Array, Array]:
    """Per node: what its process sees, `(nodes, 2, chunk)`, and its line's rP + xQ."""
    buses, flows = physical.buses, physical.subtree_flows(chunk)
    seen = physical.injected(chunk) if pooled else flows
    seen = buses.to_nodes(seen.reshape(len(seen), 2, buses.k, -1).swapaxes(1, 2))
    half_drop = buses.to_nodes(multiply(physical.drop[:, : buses.k, :, None], flows)) / 2
    return seen, half_drop * buses.fed[:, None]


def _evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _size(values: np.ndarray) -> np.ndarray:
    size = np.sqrt((values.reshape(len(values), -1) ** 2).mean(axis=1))
    return np.where(size > 0, size, 1).astype(values.dtype)


def _negative_log_likelihood(log_hyperparameters: Array, process: GaussianProcesses) -> Array:
    process = dataclasses.replace(process, log_hyperparameters=log_hyperparameters)
    return process.negative_log_likelihood()


@staged()
def _observe(physical: TreeMap, pooled: bool, scenarios: Scenarios) -> tuple[Array, Array, Array]:
    """Per node: the inputs, rP + xQ, and by how much LinDistFlow overstates the line's rise."""
    buses, k, chunk = physical.buses, physical.buses.k, (scenarios.p.T, scenarios.q.T)
    error = buses.to_blocks(xp.nan_to_num(physical.voltages(chunk) - scenarios.vm.T**2))
    error = error * (buses.tree.depth > 0)[:, None, None]
    own = error - physical.down[:, :k, :k] @ sweeps.of_parent(buses.tree, error)
    return *line_inputs(physical, pooled, chunk), buses.to_nodes(own)
