"""Models as cvxpy constraints."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from jaxdist.errors import JaxdistError, import_extra
from jaxdist.linear.linear_form import LinearForm, LinearRows
from jaxdist.models.calibrated import squared_limits
from jaxdist.models.model import Model, linear_form_of
from jaxdist.network.labels import by_label
from jaxdist.powerflow.voltage_limits import limited_nodes

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression


@dataclass(frozen=True)
class CvxpyForm:
    """cvxpy expressions, per unit, and the constraints that tie them together.

    Attributes:
        p, q: Injections `(ports,)`, generation positive.
        v: Squared voltage magnitudes `(nodes,)`. None if the model is not affine, so that only
            its limits are linear.
        p_from, q_from: Flows into the from end of each branch; None if the model has none.
        constraints: The model's equations, and the voltage limits that were asked for.
        losses: The active power lost in the branches; None if the model has none.
    """

    p: "Expression | np.ndarray"
    q: "Expression | np.ndarray"
    v: "Expression | None"
    p_from: "Expression | None"
    q_from: "Expression | None"
    constraints: "list[Constraint]"
    losses: "Expression | None" = None


class Embedding:
    """A linear form on given cvxpy injections, with a new variable for its states."""

    def __init__(
        self, form: LinearForm, p: "Expression | np.ndarray", q: "Expression | np.ndarray"
    ) -> None:
        cp = import_extra("cvxpy", "Optimization")
        self.form = form
        self.equations: list[Constraint] = []
        if form.states is None:
            self.unknowns = cp.hstack([p, q])
            return
        states = cp.Variable(len(form.states.constant))
        self.unknowns = cp.hstack([states, p, q])
        self.equations.append(states == self(form.states))

    def __call__(self, rows: LinearRows) -> "Expression":
        return rows.matrix @ self.unknowns + rows.constant


def to_cvxpy(
    model: Model,
    p: "Expression | ArrayLike | None" = None,
    q: "Expression | ArrayLike | None" = None,
    *,
    vmin: float | None = None,
    vmax: float | None = None,
    bands: bool = False,
) -> CvxpyForm:
    """Put a model into a convex program, with a few constraints per line if it has a sparse form.

    Args:
        model: An affine model, or one whose voltage limits are linear.
        p, q: Injections `(ports,)`, per unit, as arrays or cvxpy expressions. By default they
            are new variables.
        vmin, vmax: Limits on the magnitudes, per unit, at all nodes but sources and neutrals.
        bands: Tighten those limits by the error bands of a calibrated model.

    Returns:
        The expressions and their constraints.
    """
    cp = import_extra("cvxpy", "Optimization")
    form = linear_form_of(model)
    ports, branches = len(model.net.ports), len(model.net.branches)

    def injection(given: "Expression | ArrayLike | None") -> "Expression | np.ndarray":
        if given is None:
            return cp.Variable(ports)
        if isinstance(given, cp.Expression):
            return given
        return np.asarray(by_label(given, model.net.ports, "port", "p or q"), float)

    active, reactive = injection(p), injection(q)
    if active.shape != (ports,) or reactive.shape != (ports,):
        raise JaxdistError(
            f"p and q must have shape ({ports},), not {active.shape} and {reactive.shape}."
        )
    embedded = Embedding(form, active, reactive)
    constraints = list(embedded.equations)
    if bands or vmin is not None or vmax is not None:
        nodes = np.flatnonzero(limited_nodes(model.net))
        lowest, highest = squared_limits(model, vmin, vmax, bands)
        constraints += [] if vmin is None else [embedded(form.excess(lowest)[nodes]) >= 0]
        constraints += [] if vmax is None else [embedded(form.excess(highest)[nodes]) <= 0]
        if form.denominator is not None:  # past its pole, a ratio's limits would turn around
            constraints.append(embedded(form.denominator[nodes]) >= 0)
    losses = None if form.losses is None else embedded(form.losses)[0]
    flows = None if form.flows is None else embedded(form.flows)
    p_from, q_from = (None, None) if flows is None else (flows[:branches], flows[branches:])
    v = embedded(form.index) if form.is_affine else None
    return CvxpyForm(active, reactive, v, p_from, q_from, constraints, losses)
