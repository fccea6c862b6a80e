"""Error bands by split conformal prediction.

See Lei et al., "Distribution-Free Predictive Inference for Regression". A scenario's score is its
largest error over the nodes, in units of each node's band. Of n scores, the one of rank
⌈(n + 1) probability⌉ scales the bands, which then hold with at least that probability.
"""

import math
from typing import cast

import numpy as np

from jaxdist.batching.arrays import to_device
from jaxdist.errors import JaxdistError
from jaxdist.fitting.data import Scenarios, aligned, scored_nodes
from jaxdist.linear.prediction import Predictor
from jaxdist.models.calibrated import Calibrated, without_bands
from jaxdist.models.model import Model
from jaxdist.network.network import Network
from jaxdist.training.evaluate import squared_voltages


def calibrate(model: Predictor, scenarios: Scenarios, probability: float = 0.99) -> Calibrated:
    """Give a model per-node margins that hold at all nodes at once.

    Args:
        model: Any model. Bands that it has already are replaced.
        scenarios: Scenarios that are new to the model, and drawn like those that it will meet. A
            quarter of them sets the shape of the bands, and the rest their width. A node with no
            meter gets no band.
        probability: The chance that a new scenario lies within the bands at every metered node.

    Returns:
        The model with its bands.
    """
    model = without_bands(model)
    scenarios = aligned(model, scenarios)
    scored_nodes(model, scenarios)
    if not 0 < probability < 1:
        raise JaxdistError(f"probability is {probability}; give one between 0 and 1, as in 0.99.")
    vm, squared = np.asarray(scenarios.vm), np.asarray(squared_voltages(model, scenarios))
    metered = ~np.isnan(vm)
    errors = vm - np.sqrt(np.maximum(squared, 0))
    if not metered.any() or not np.isfinite(errors[metered]).all():
        raise JaxdistError("Bands need true voltages, and a prediction for each; some are NaN.")
    errors = np.random.default_rng(0).permutation(errors[metered.any(axis=1)])
    shaping, sizing = np.split(errors, [len(errors) // 4])
    rank = math.ceil((len(sizing) + 1) * probability - 1e-9)
    if rank > len(sizing) or len(shaping) < 2:
        needed = max(math.ceil(4 / 3 * probability / (1 - probability)) + 1, 8)
        raise JaxdistError(
            f"{probability:.4g} bands need {needed} scenarios or more; there are {len(errors)}."
        )
    covered = (np.isfinite(shaping).sum(axis=0) >= 2) & np.isfinite(sizing).any(axis=0)
    if not covered.any():
        raise JaxdistError("No node has enough voltages for a band. Give more scenarios.")
    shaping, sizing = shaping[:, covered], sizing[:, covered]
    quantile = np.quantile if np.isfinite(shaping).all() else np.nanquantile
    low, middle, high = quantile(shaping, [0.02, 0.5, 0.98], axis=0)
    floor = 1e-3 * (high - low).max() + 100 * np.finfo(errors.dtype).eps
    below, above = middle - low + floor, high - middle + floor
    excess = np.maximum((middle - sizing) / below, (sizing - middle) / above)
    width = np.sort(np.fmax.reduce(excess, axis=1, initial=0))[rank - 1]
    margins = np.outer([-np.inf, np.inf], np.ones(len(covered)))
    margins[:, covered] = middle - width * below, middle + width * above
    lower, upper = (to_device(margin, errors.dtype) for margin in margins)
    # A plain function can have bands too; it has no network.
    net = cast(Network, getattr(model, "net", None))
    return Calibrated(net, cast(Model, model), lower, upper, float(probability))
