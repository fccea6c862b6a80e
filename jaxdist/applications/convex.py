"""Models as cvxpy constraints."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxdist.errors import JaxdistError, UnsupportedError, import_extra
from jaxdist.fitting.data import inputs_for
from jaxdist.linear.linear_form import LinearForm, LinearRows
from jaxdist.linear.setting_slopes import SettingSlopes
from jaxdist.models.calibrated import squared_limits
from jaxdist.models.model import Model, linear_form_of
from jaxdist.network.labels import by_label
from jaxdist.network.network import Network
from jaxdist.powerflow.settings import Settings, SourceVm
from jaxdist.powerflow.voltage_limits import limited_nodes

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression


@dataclass(frozen=True)
class CvxpyForm:
    """cvxpy expressions, per unit, and the constraints that tie them together.

    For several steps, each has the steps as a first axis.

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
    """A linear form on given cvxpy inputs `(columns,)` or `(steps, columns)`, with its states."""

    def __init__(self, form: LinearForm, *inputs: "Expression | np.ndarray") -> None:
        cp = import_extra("cvxpy", "Optimization")
        self.form, self.steps = form, inputs[0].shape[:-1]
        states = (
            [] if form.states is None else [cp.Variable((*self.steps, len(form.states.constant)))]
        )
        self.unknowns = cp.hstack([*states, *inputs])
        self.equations: list[Constraint] = (
            [] if form.states is None else [states[0] == self(form.states)]
        )

    def __call__(self, rows: LinearRows) -> "Expression":
        if not self.steps:
            return rows.matrix @ self.unknowns + rows.constant
        return self.unknowns @ rows.matrix.T + np.tile(rows.constant, (*self.steps, 1))


def to_cvxpy(
    model: Model,
    p: "Expression | ArrayLike | None" = None,
    q: "Expression | ArrayLike | None" = None,
    *,
    vmin: float | None = None,
    vmax: float | None = None,
    bands: bool = False,
    taps: "Mapping[str, Expression | ArrayLike] | None" = None,
    capacitors: "Mapping[str, Expression | ArrayLike] | None" = None,
    source_vm: SourceVm | None = None,
) -> CvxpyForm:
    """Put a model into a convex program, with a few constraints per line if it has a sparse form.

    Args:
        model: An affine model, or one whose voltage limits are linear.
        p, q: Injections `(ports,)` or `(steps, ports)`, per unit, as arrays or cvxpy expressions.
            By default they are new variables.
        vmin, vmax: Limits on the magnitudes, per unit, at all nodes but sources and neutrals.
        bands: Tighten those limits by the error bands of a calibrated model.
        taps, capacitors: For a model with `settings=True`, each setting by name, as one value or
            `(steps,)`. They may be expressions, of integer variables too. Those that are left out
            stand at their mean in the training set.
        source_vm: As for `solve`, in numbers: one, or `(steps,)`.

    Returns:
        The expressions and their constraints.
    """
    cp = import_extra("cvxpy", "Optimization")
    form = linear_form_of(model)
    ports, branches = len(model.net.ports), len(model.net.branches)

    def injection(given: "Expression | ArrayLike | None") -> "Expression | np.ndarray | None":
        if given is None or isinstance(given, cp.Expression):
            return given
        return np.asarray(by_label(given, model.net.ports, "port", "p or q"), float)

    given = [injection(x) for x in (p, q)]
    shapes = [x.shape for x in given if x is not None]
    steps = {shape[:-1] for shape in shapes} - {()}
    if any(shape[-1:] != (ports,) or len(shape) > 2 for shape in shapes) or len(steps) > 1:
        found = " and ".join(map(str, shapes))
        raise JaxdistError(f"p and q must have shape ({ports},) or (steps, {ports}), not {found}.")
    batch = steps.pop() if steps else ()
    active, reactive = (
        cp.Variable((*batch, ports)) if x is None else _at_every_step(x, batch) for x in given
    )
    inputs = [active, reactive]
    if taps or capacitors or source_vm is not None:
        named = {"taps": taps or None, "capacitors": capacitors or None, "source_vm": source_vm}
        slopes = _slopes_of(model, cast(Settings, named))
        form = slopes.widened(form)
        inputs.append(_settings(model.net, slopes, taps or {}, capacitors or {}, source_vm, batch))
    embedded = Embedding(form, *inputs)
    constraints = list(embedded.equations)
    if bands or vmin is not None or vmax is not None:
        nodes = np.flatnonzero(limited_nodes(model.net))
        lowest, highest = squared_limits(model, vmin, vmax, bands)
        constraints += [] if vmin is None else [embedded(form.excess(lowest)[nodes]) >= 0]
        constraints += [] if vmax is None else [embedded(form.excess(highest)[nodes]) <= 0]
        if form.denominator is not None:  # past its pole, a ratio's limits would turn around
            constraints.append(embedded(form.denominator[nodes]) >= 0)
    every_step = (slice(None),) * len(batch)
    losses = None if form.losses is None else embedded(form.losses)[(*every_step, 0)]
    p_from = q_from = None
    if form.flows is not None:
        p_from, q_from = embedded(form.flows[:branches]), embedded(form.flows[branches:])
    v = embedded(form.index) if form.is_affine else None
    return CvxpyForm(active, reactive, v, p_from, q_from, constraints, losses)


def _at_every_step(
    values: "Expression | np.ndarray", batch: tuple[int, ...]
) -> "Expression | np.ndarray":
    return np.ones((*batch, 1)) @ values[None, :] if values.ndim == len(batch) else values


def _slopes_of(model: Model, given: Settings) -> SettingSlopes:
    taken, slopes = inputs_for(model, given), model._setting_slopes()
    for kind, value in given.items():
        if value is not None and (kind not in taken or slopes is None):
            raise UnsupportedError(
                f"{model!r} does not take {kind} in a convex program. Use "
                "FittedTangent(net, settings=True)."
            )
    assert slopes is not None
    return slopes


def _settings(
    net: Network,
    slopes: SettingSlopes,
    taps: "Mapping[str, Expression | ArrayLike]",
    capacitors: "Mapping[str, Expression | ArrayLike]",
    source_vm: SourceVm | None,
    batch: tuple[int, ...],
) -> "Expression":
    """φ, `(*batch, settings)`."""
    cp = import_extra("cvxpy", "Optimization")
    if any(isinstance(x, cp.Expression) for x in jax.tree.leaves(source_vm)):
        raise UnsupportedError(
            "source_vm must be numbers, since the model is linear in its square."
        )
    # In the numbers, each expression is 1: that is checked as a tap, and as a capacitor's state.
    numbers = [
        {name: 1.0 if isinstance(x, cp.Expression) else x for name, x in kind.items()}
        for kind in (taps, capacitors)
    ]
    given = cast(Settings, {"taps": numbers[0], "capacitors": numbers[1], "source_vm": source_vm})
    table = np.asarray(slopes.changes(net, given)) + slopes.inputs
    expressions = {
        slopes.varied.rows.index(net.labels.setting_row(kind, name)): x
        for kind, named in (("transformer", taps), ("capacitor", capacitors))
        for name, x in named.items()
        if isinstance(x, cp.Expression)
    }
    for shape in {table.shape[:-1], *(x.shape for x in expressions.values())} - {(), batch}:
        raise JaxdistError(
            f"A setting has shape {shape}; give one value, or one for each step of p."
        )
    table = np.broadcast_to(table, (*batch, table.shape[-1]))
    columns = [
        expressions[k] * np.ones(batch)
        if k in expressions and not expressions[k].shape
        else expressions.get(k, table[..., k])
        for k in range(table.shape[-1])
    ]
    return cp.vstack(columns).T if batch else cp.hstack(columns)
