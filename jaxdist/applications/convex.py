"""Affine models as cvxpy constraints."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdist.applications.voltage_limits import check_band, limited_nodes
from jaxdist.errors import JaxdistError, import_extra
from jaxdist.models.calibrated import Calibrated, affine_model
from jaxdist.operators.sparse_form import sparse_form


@dataclass(frozen=True)
class CvxpyForm:
    """cvxpy expressions, per unit, and the constraints that tie them together.

    Attributes:
        p, q: Injections at the ports, generation positive.
        v: Squared voltage magnitudes at the nodes.
        p_from, q_from: Flows at the from end of each branch; None if the model has none.
    """

    p: Any
    q: Any
    v: Any
    p_from: Any
    q_from: Any
    constraints: list[Any]


def to_cvxpy(
    model: Any,
    p: Any = None,
    q: Any = None,
    *,
    vmin: float | None = None,
    vmax: float | None = None,
    bands: bool = False,
) -> CvxpyForm:
    """An affine model as constraints: a few per line if it is radial, and dense otherwise.

    Args:
        p, q: Arrays or cvxpy expressions `(ports,)`. By default new variables.
        vmin, vmax: Limits on the magnitudes, per unit, at all nodes but sources and neutrals.
        bands: Tighten those limits by the error bands of a calibrated model.
    """
    cp = import_extra("cvxpy", "Optimization")
    affine = affine_model(model, "to_cvxpy")
    ports, branches = len(affine.net.ports), len(affine.net.branches)
    p, q = (
        cp.Variable(ports)
        if x is None
        else x
        if isinstance(x, cp.Expression)
        else np.asarray(x, float)
        for x in (p, q)
    )
    if p.shape != (ports,) or q.shape != (ports,):
        raise JaxdistError(f"p and q must have shape ({ports},), not {p.shape} and {q.shape}.")
    power, tree_map = cp.hstack([p, q]), affine.tree_map()
    if tree_map is None:
        R, X, offset = (np.asarray(part, float) for part in affine.matrices())
        v, constraints, sent = np.hstack([R, X]) @ power + offset, [], None
        if hasattr(affine, "flows"):
            points = np.split(np.eye(2 * ports + 1, 2 * ports), 2, axis=1)
            flows = np.hstack(affine.flows(*points))
            sent = (flows[:-1] - flows[-1]).T @ power + flows[-1]
    else:
        form = sparse_form(tree_map)
        flows, changes = cp.Variable(form.up.shape[0]), cp.Variable(form.down.shape[0])
        constraints = [
            form.up @ flows == form.inject @ (power - form.s0),
            form.down @ changes == form.drop @ flows,
        ]
        v, sent = form.v0 + form.readout @ changes, form.flow0 + form.flow @ flows
    if bands or vmin is not None or vmax is not None:
        nodes = np.flatnonzero(limited_nodes(affine.net))
        lowest, highest = squared_limits(model, vmin, vmax, bands)
        constraints += [] if vmin is None else [v[nodes] >= lowest[nodes]]
        constraints += [] if vmax is None else [v[nodes] <= highest[nodes]]
    p_from, q_from = (None, None) if sent is None else (sent[:branches], sent[branches:])
    return CvxpyForm(p, q, v, p_from, q_from, constraints)


def squared_limits(
    model: Any, vmin: float | None, vmax: float | None, bands: bool
) -> tuple[np.ndarray, np.ndarray]:
    if bands and not isinstance(model, Calibrated):
        raise JaxdistError("bands=True needs a model with error bands: call jd.calibrate first.")
    vmin, vmax = vmin or 0.0, 2.0 if vmax is None else vmax
    check_band(vmin, vmax)
    lower, upper = (model.lower, model.upper) if bands else np.zeros((2, len(model.net.nodes)))
    return np.maximum(vmin - np.asarray(lower), 0) ** 2, np.maximum(
        vmax - np.asarray(upper), 0
    ) ** 2
