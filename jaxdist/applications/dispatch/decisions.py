"""Models judged by, and trained on, the set-points that they lead to."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdist.applications.dispatch.result import DispatchResult, is_limited
from jaxdist.applications.dispatch.task import DispatchTask
from jaxdist.applications.limits import VOLTAGE_UNIT
from jaxdist.errors import InfeasibleError, JaxdistError
from jaxdist.linear.parameters import parameters, with_parameters
from jaxdist.models.calibrated import without_bands
from jaxdist.models.model import Model
from jaxdist.training.fit import fit
from jaxdist.training.progress import reporting
from jaxdist.training.scenarios import from_injections

Trained = TypeVar("Trained", bound=Model)
Parameters = dict[str, Array]

_STEP_IN_VOLTAGE = 2e-5  # about how far one step moves a prediction, per unit
# Steps between checks of the whole loss. A check dispatches every scenario, so it is slow.
_CHECK_EVERY = 10
# Only scenarios at a limit show where the model must be right, but fewer than this would overfit.
_FEWEST_TO_FIT = 20


class DecisionScore(NamedTuple):
    """How a model's set-points do in the exact power flow, over the scenarios that are feasible.

    Attributes:
        extra_cost: Their total cost over that of the exact optimum, less 1. It is negative if
            they save by breaking limits.
        worst_violation: The most by which they break a voltage limit in any scenario, per unit.
        worst_overload: The same for ratings, as a share of the rating.
        failed: The number of scenarios in which the model found no optimum. The set-points that
            it ended at count in the figures above.
    """

    extra_cost: float
    worst_violation: float
    worst_overload: float
    failed: int


class DecisionFit(NamedTuple, Generic[Trained]):
    """The result of `fit_decisions`.

    Attributes:
        model: The trained model.
        start: The model before the gradient steps, fitted at the optimal set-points.
        history: The loss on the whole task: first of `start`, and then after every ten steps.
    """

    model: Trained
    start: Trained
    history: Float[np.ndarray, " checks"]


def evaluate_decisions(
    model: Model, task: DispatchTask, optimum: DispatchResult | None = None
) -> DecisionScore:
    """Dispatch with a model in every scenario, and compare with the exact optimum.

    Args:
        model: The model.
        task: The scenarios and the problem to solve in each.
        optimum: `task.solve(model.net)`, if you have it already.

    Returns:
        The extra cost and the worst violations.
    """
    best = task.solve(model.net) if optimum is None else optimum
    found, feasible = task.solve(model), _feasible(best)
    total, least = (np.asarray(result.cost)[feasible].sum() for result in (found, best))
    return DecisionScore(
        float((total - least) / abs(least)) if least else 0.0 if total == 0 else np.inf,
        float(np.asarray(found.voltage_violation)[feasible].max()),
        float(np.asarray(found.overload)[feasible].max()),
        int((feasible & ~np.asarray(found.converged)).sum()),
    )


def _feasible(optimum: DispatchResult) -> np.ndarray:
    if not (feasible := np.asarray(optimum.converged)).any():
        conflict = ", ".join(optimum.binding(0)[:5]) or "a power flow with no solution"
        raise InfeasibleError(f"No scenario of the task has an optimum. The first has {conflict}.")
    return feasible


def fit_decisions(
    model: Trained,
    task: DispatchTask,
    *,
    steps: int = 100,
    batch_size: int = 64,
    caution: float = 1.5,
    key: PRNGKeyArray | None = None,
    progress: bool | Callable[[int], None] = False,
) -> DecisionFit[Trained]:
    """Train a model so that its set-points cost little and hold the exact power flow's limits.

    It first fits the model at the exact optimum of each scenario in which a voltage limit or a
    rating binds, since only there does its error change a decision. If those are fewer than 20, it
    takes all scenarios. Adam then descends through `dispatch`, on the cost plus a price on the
    violations. The model with the lowest loss on the whole task is kept.

    Args:
        model: Any model that `fit` can train.
        task: The scenarios and the problem to solve in each. Infeasible ones are left out.
        steps: The number of gradient steps; 0 for the first fit alone.
        batch_size: The number of scenarios in each step.
        caution: The price of a violation, over the cost that it saves. Above 1, breaking a limit
            never pays. A higher value gives smaller violations at a higher cost.
        key: The JAX key of the random batches.
        progress: True shows a progress bar. A function is called with the number of steps done.

    Returns:
        The trained model, and the one that the gradient steps started from.
    """
    if steps < 0 or batch_size < 1 or not caution >= 0:
        raise JaxdistError(
            "steps and caution must not be negative, and batch_size must be positive."
        )
    net, optimum = model.net, task.solve(model.net)
    feasible = np.flatnonzero(_feasible(optimum))
    limited = feasible[is_limited(optimum)[feasible]]
    fitted_on = limited if len(limited) >= _FEWEST_TO_FIT else feasible
    p, q = (np.asarray(values)[fitted_on] for values in task.injections(net, optimum))
    plain = without_bands(model)
    data = from_injections(net, p, q, controls=task.controls, **task[fitted_on].settings)
    start = fit(plain, data, "lstsq" if plain.fits_directly("lstsq") else "tnc").model
    if steps == 0:
        return DecisionFit(start, start, np.empty(0))  # type: ignore[arg-type]
    cost_size = np.abs(np.asarray(optimum.cost)[feasible]).mean() or 1
    loss = _DecisionLoss(
        task[feasible], caution * _price_of_voltage(task, start, optimum), jnp.asarray(cost_size)
    )
    scales = _step_sizes(start, jnp.asarray(p), jnp.asarray(q))
    rng = np.random.default_rng(
        np.asarray(jax.random.key_data(jax.random.key(0) if key is None else key))
    )
    trained, history = _descend(
        start, loss, scales, steps, min(batch_size, len(feasible)), rng, progress
    )
    return DecisionFit(trained, start, history)  # type: ignore[arg-type]


class _DecisionLoss(eqx.Module):
    task: DispatchTask
    price: Float[Array, ""]  # of 1 p.u. of violation
    cost_size: Float[Array, ""]

    @eqx.filter_jit
    def with_slope(
        self, values: Parameters, model: Model, rows: np.ndarray
    ) -> tuple[Array, Parameters]:
        def loss(values: Parameters) -> Array:
            found = self.task[rows].solve(with_parameters(model, values))
            solved = found.exact.converged
            violation = found.voltage_violation + VOLTAGE_UNIT * found.overload
            violation = jnp.where(solved, violation, VOLTAGE_UNIT)
            # The square keeps the rare large violation from being traded for many small savings.
            return (
                found.cost + self.price * violation * (1 + violation / 1e-3)
            ).mean() / self.cost_size

        return jax.value_and_grad(loss)(values)


def _price_of_voltage(task: DispatchTask, model: Model, optimum: DispatchResult) -> Array:
    """What a wider band saves per unit of voltage, in the scenarios where it saves anything."""
    wider = eqx.tree_at(
        lambda t: (t.vmin, t.vmax), task, (task.vmin - 1e-3, task.vmax + 1e-3)
    ).solve(model.net)
    saved = np.asarray(optimum.cost - wider.cost)[np.asarray(optimum.converged & wider.converged)]
    saved = saved[saved > 1e-6 * saved.max(initial=0)]
    fallback = np.abs(np.asarray(optimum.cost)).max() / VOLTAGE_UNIT  # where only ratings bind
    return jnp.asarray(saved.mean() / 1e-3 if len(saved) else fallback, float)


@eqx.filter_jit
def _step_sizes(model: Model, p: Array, q: Array) -> Parameters:
    """Parameters differ in size by orders of magnitude, so scale each by its effect."""
    values = parameters(model)
    _, effect = jax.linearize(lambda values: with_parameters(model, values)(p[:16], q[:16]), values)
    sizes = {}
    for name in values:
        change = effect({n: jnp.full_like(v, n == name) for n, v in values.items()})
        largest = jnp.abs(change).max() / 2
        sizes[name] = jnp.where(largest > 1e-12, _STEP_IN_VOLTAGE / largest, 0)
    return sizes


def _descend(
    start: Model,
    loss: _DecisionLoss,
    scales: Parameters,
    steps: int,
    batch_size: int,
    rng: np.random.Generator,
    progress: bool | Callable[[int], None],
) -> tuple[Model, np.ndarray]:
    import optax

    count = len(loss.task)
    # Whole batches, so that the checks need no compilation of their own.
    every_row = np.resize(np.arange(count), (-(-count // batch_size), batch_size))

    def whole_loss(values: Parameters) -> float:
        return float(np.mean([loss.with_slope(values, start, rows)[0] for rows in every_row]))

    optimizer = optax.adam(optax.cosine_decay_schedule(1.0, steps))

    @jax.jit
    def stepped(
        values: Parameters, slope: Parameters, state: optax.OptState
    ) -> tuple[Parameters, optax.OptState]:
        moves, state = optimizer.update(jax.tree.map(jnp.nan_to_num, slope), state)
        return jax.tree.map(lambda x, move, scale: x + scale * move, values, moves, scales), state

    best = values = parameters(start)
    state, history = optimizer.init(values), [whole_loss(values)]
    with reporting(progress, "training", steps) as report:
        for step in range(1, steps + 1):
            _, slope = loss.with_slope(values, start, rng.choice(count, batch_size, replace=False))
            values, state = stepped(values, slope, state)
            if step % _CHECK_EVERY == 0 or step == steps:
                history.append(whole_loss(values))
                best = values if history[-1] < min(history[:-1]) else best
            report(step)
    return with_parameters(start, best), np.array(history)
