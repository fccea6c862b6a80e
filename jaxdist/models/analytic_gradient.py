"""The analytic gradient of the training loss: equations (7) and (12) of Taheri et al."""

import numpy as np
from scipy.sparse.linalg import splu

from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.operators.data import Scenarios
from jaxdist.operators.sparse_form import sparse_form


def analytic_gradient(model: OptimizedLinDistFlow, scenarios: Scenarios) -> dict[str, np.ndarray]:
    """Differentiate the mean squared error of the squared voltages, without autodiff.

    It uses SciPy's sparse solves with the incidence matrices, in place of the tree sweeps.

    Args:
        model: The model, at the parameters of interest.
        scenarios: The data, with no gaps.

    Returns:
        The gradient by parameter name, each shaped like its parameter.
    """
    form, scored = sparse_form(model.tree_map()), model.net.labels.scored
    up, down = splu(form.up.tocsc()), splu(form.down.tocsc())
    power = np.hstack([scenarios.p + model.rho, scenarios.q + model.varrho]).T
    flows = up.solve(form.inject @ power)  # A⁻ᵀ (p + ρ) and A⁻ᵀ (q + ϱ)
    v = form.v0[:, None] + form.readout @ down.solve(form.drop @ flows)
    error = (v - np.asarray(scenarios.vm).T ** 2) * scored[:, None]
    error *= 2 / (scored.sum() * power.shape[1])  # (7a)
    at_lines = down.solve(form.readout.T @ error, trans="T")  # A⁻ᵀ of the errors
    by_bias = form.inject.T @ up.solve(form.drop.T @ at_lines.sum(axis=1), trans="T")  # (7e), (7f)

    buses, nodes = model.physical.buses, len(scored)
    mates = np.asarray(buses.node)[np.asarray(buses.slot) // buses.k]
    by_line = []
    for part in np.split(flows, 2):  # (7b), (7c)
        padded = np.vstack([part, np.zeros(part.shape[1])])
        gradient = 2 * np.einsum("ns,nks->nk", at_lines[:nodes], padded[mates])
        by_line.append((gradient * np.asarray(buses.fed)[:, None]).reshape(model.d_r.shape))
    rho, varrho = np.split(by_bias, 2)
    gamma = error.sum(axis=1)  # (7d)
    return {"d_r": by_line[0], "d_x": by_line[1], "gamma": gamma, "rho": rho, "varrho": varrho}
