"""Training the Gaussian processes of parameterized linear power flow."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array

from jaxdist.errors import JaxdistError
from jaxdist.kernels import sweeps
from jaxdist.kernels.arrays import to_device, xp
from jaxdist.kernels.programs import staged
from jaxdist.kernels.schedule import multiply
from jaxdist.kernels.tnc import TNC, TNCState
from jaxdist.operators.data import Scenarios
from jaxdist.operators.gaussian_process import GaussianProcesses
from jaxdist.operators.prediction import Chunk
from jaxdist.operators.tree_map import TreeMap

# A process costs the cube of its points, so larger sets are thinned.
_POINTS_PER_LINE = 60
_POOLED_POINTS = 400
_KERNEL_ENTRIES = 10**7
_LINES_FOR_HYPERPARAMETERS = 128
_LOWEST, _HIGHEST = np.log([0.05, 1e-2, 1e-4]), np.log([30, 1e2, 10])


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
