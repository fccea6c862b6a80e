"""The entry point of training."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxdist.batching.arrays import to_device
from jaxdist.batching.programs import is_concrete
from jaxdist.errors import JaxdistError, UnsupportedError, unknown
from jaxdist.fitting.data import Scenarios, TrainingRange, aligned, predicted, scored_nodes
from jaxdist.fitting.task import FitResult, FitTask, refuse_options
from jaxdist.linear.parameters import parameters, with_parameters
from jaxdist.linear.prediction import AnyPredictor, Predictor
from jaxdist.models.calibrated import without_bands
from jaxdist.models.model import Model, with_training_range
from jaxdist.network.labels import as_list, by_label
from jaxdist.powerflow.inputs import unit_advice
from jaxdist.powerflow.voltage_limits import NEUTRAL_VM
from jaxdist.training.coordinates import Bounds
from jaxdist.training.descent import DescentSchedule, Sampler
from jaxdist.training.iterative import TrainingProblem, run_optax, run_tnc
from jaxdist.training.losses import Loss, LossFunction
from jaxdist.training.progress import reporting
from jaxdist.training.settings import at_the_mean_source, warn_of_what_it_cannot_follow

if TYPE_CHECKING:
    import optax

_SIDES = {None: 0, "above": 1, "below": -1}


def fit(
    model: AnyPredictor,
    scenarios: Scenarios | Sampler,
    method: "str | optax.GradientTransformation" = "tnc",
    *,
    loss: str | LossFunction = "squared",
    weights: Float[ArrayLike, " nodes"] | None = None,
    conservative: Literal["above", "below"] | None = None,
    train: Sequence[str] | None = None,
    bounds: Bounds | None = None,
    regularization: float | None = None,
    slope_weight: float | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    validation: Scenarios | None = None,
    patience: int | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool | Callable[[int, float], None] = False,
) -> FitResult[AnyPredictor]:
    """Train a model on scenarios.

    Args:
        model: The model to start from. Error bands that it has are dropped.
        scenarios: The data; with optax also a function `key -> Scenarios`, called at each step.
        method: "tnc", "lstsq" or an optax optimizer. A model with a fit of its own, such as a
            closed form, uses that under the first two.
        loss: "squared" (of v, as in the paper), "absolute" or "worst" (of the magnitude), or
            `f(predicted_vm, true_vm)` on arrays `(scenarios, nodes)`.
        weights: The importance of each node, `(nodes,)`. The source has none.
        conservative: Stay "above" or "below" the true voltages on the training set.
        train: The parameters to train, by attribute name. By default all.
        bounds: `(lower, upper)` by parameter name; None leaves a side open.
        regularization: The weight of the ridge. For optimized LinDistFlow it holds the parameters
            near their starting values, and is 5e-6 by default, or 5e-5 if some node has no meter.
            The regressions choose theirs by cross-validation.
        slope_weight: The weight of the penalty on the error of optimized LinDistFlow's slopes. At
            1, slopes as far off as LinDistFlow's cost as much as the data's least loss. By
            default it is chosen for the feeder, and is 0 if `regularization` is 0.
        steps: The most iterations; by default 1000.
        batch_size: For optax, the scenarios drawn for each step. By default all are used.
        validation: For optax, a set that is checked every 25 steps. The best model is kept.
        patience: For optax, how many checks without gain end the fit.
        key: For optax, the JAX key of the random batches.
        progress: Show a progress bar, or call `progress(step, loss)`.

    Returns:
        The fitted model, with the history of its loss.
    """
    start, uses_optax = without_bands(model), hasattr(method, "update")
    if not uses_optax and method not in ("tnc", "lstsq"):
        raise JaxdistError(f'method is {method!r}; give "tnc", "lstsq" or an optax optimizer.')
    sampler = None if isinstance(scenarios, Scenarios) or not callable(scenarios) else scenarios
    if not uses_optax:
        given = {"batch_size": batch_size, "validation": validation, "patience": patience}
        refuse_options(f'method="{method}"', "Use an optax optimizer.", **given, sampler=sampler)
    if patience is not None and validation is None:
        raise JaxdistError("patience needs a validation set.")
    if conservative not in _SIDES:
        raise unknown("conservative side", conservative, ["above", "below"])
    steps = 1000 if steps is None else steps
    if min(steps, 1 if batch_size is None else batch_size) < 1:
        raise JaxdistError("steps and batch_size must be positive.")
    if not ((regularization or 0) >= 0 and (slope_weight or 0) >= 0):
        raise JaxdistError("regularization and slope_weight must not be negative.")
    key = jax.random.key(0) if key is None else key
    if sampler is None:
        scenarios = aligned(start, cast(Scenarios, scenarios))
    validation = None if validation is None else aligned(start, validation)
    data = sampler(key) if sampler else cast(Scenarios, scenarios)
    node_weights = _node_weights(start, data, weights)
    warn_of_what_it_cannot_follow(start, data)
    start, data = at_the_mean_source(start, data)
    scenarios = sampler or data
    if weights is None and loss in ("absolute", "worst"):
        # No linear model follows a neutral's magnitude, whose error would then decide the fit.
        node_weights = jnp.where(jnp.nanmean(data.vm, axis=0) < NEUTRAL_VM, 0, node_weights)
    goal = Loss(node_weights, loss, _SIDES[conservative])
    if validation is not None:
        scored_nodes(start, validation)
    chosen = None if train is None else tuple(parameters(start, list(map(str, as_list(train)))))
    task = FitTask(
        data,
        goal.node_weights,
        chosen,
        regularization,
        steps,
        bool(bounds),
        weights is not None,
        slope_weight,
    )
    needs_optimizer = {
        "loss": None if loss == "squared" else loss,
        "bounds": bounds,
        "conservative": conservative,
    }
    if method == "lstsq":
        refuse_options('method="lstsq"', 'Use "tnc" or an optax optimizer.', **needs_optimizer)

    result: FitResult[Predictor] | None = None
    if isinstance(method, str) and isinstance(start, Model) and start.fits_directly(method):
        if not parameters(start):
            refuse_options(type(start).__name__, "It has its own way to fit.", **needs_optimizer)
        with reporting(progress is True, "fitting", None):
            result = start.fit_directly(task)
        start = result.model
    if result is None or any(option is not None for option in needs_optimizer.values()):
        problem = TrainingProblem(start, parameters(start, chosen), bounds or {}, goal, task)
        plan = DescentSchedule(steps, batch_size, validation, patience, key, progress)
        result = _optimize(problem, method, scenarios, plan)
    if not sampler:  # a sampler's range is that of all its batches, which `run_optax` has seen
        fitted = with_training_range(result.model, TrainingRange.of(data.p, data.q))
        result = dataclasses.replace(result, model=fitted)
    return cast(FitResult[AnyPredictor], result)


def can_be_fitted(model: Predictor) -> bool:
    return bool(parameters(model)) or (isinstance(model, Model) and model.fits_directly("tnc"))


def _optimize(
    problem: TrainingProblem,
    method: "str | optax.GradientTransformation",
    scenarios: Scenarios | Sampler,
    plan: DescentSchedule,
) -> FitResult[Predictor]:
    model, name = problem.model, type(problem.model).__name__
    if not can_be_fitted(model):
        raise JaxdistError(
            f"{name} has no parameters to train. Fit FittedTangent, or keep your own "
            "model's parameters as JAX arrays."
        )
    if not problem.trained:
        refuse_options(name, "It has its own way to fit.", method=method)
    if method == "lstsq":
        raise UnsupportedError(
            f'method="lstsq" is for models with a closed-form fit, such as OptimizedLinDistFlow, '
            f'and {name} has none. Use "tnc" or an optax optimizer.'
        )
    if not is_concrete((model, problem.task.scenarios.vm)) and jax.process_count() == 1:
        raise JaxdistError('Only method="lstsq" works under jit, vmap and grad.')
    free_offset = "gamma" in problem.trained and "gamma" not in problem.bounds
    if problem.loss.side and not (free_offset and isinstance(scenarios, Scenarios)):
        raise UnsupportedError(
            "A conservative fit needs fixed scenarios and a free per-node offset named gamma, as "
            "in OptimizedLinDistFlow. For other models, use jd.calibrate."
        )
    if isinstance(method, str):
        result = run_tnc(problem, plan)
    else:
        result = run_optax(problem, method, scenarios, plan)
    if not problem.loss.side:
        return result
    return dataclasses.replace(
        result, model=_shift_to_bound(result.model, problem.task.scenarios, problem.loss)
    )


def _node_weights(
    model: Predictor, data: Scenarios, weights: Float[ArrayLike, " nodes"] | None
) -> Array:
    scored = scored_nodes(model, data)
    if isinstance(model, Model):
        weights = by_label(weights, model.net.nodes, "node", "weights")
    if weights is not None and jnp.shape(weights) != scored.shape:
        raise JaxdistError(f"weights has shape {jnp.shape(weights)}; give one for each node.")
    result = to_device(scored if weights is None else scored * to_device(weights), data.vm.dtype)
    if is_concrete((result, data, model)):
        host, vm = np.asarray(result), np.asarray(data.vm)
        if not ((host >= 0) & np.isfinite(host)).all():
            raise JaxdistError("weights must be finite and not negative.")
        measured = vm[:, host > 0][~np.isnan(vm[:, host > 0])]
        if not len(measured):
            raise JaxdistError("There is nothing to fit: every voltage is NaN or has no weight.")
        if not np.isfinite(measured).all() or measured.mean() > 5:
            raise JaxdistError("vm must be per unit: divide volts by 1000 * net.base_kv.")
        net = getattr(model, "net", None)
        if data.labels is None and net and (advice := unit_advice(net, data.p, data.q)):
            raise JaxdistError(advice)
    return result


def _shift_to_bound(model: Predictor, data: Scenarios, loss: Loss) -> Predictor:
    """Move each node's offset until the model just stays on its side of the data."""
    known = ~jnp.isnan(data.vm) & (loss.node_weights > 0)
    slack = jnp.where(known, loss.side * (predicted(model, data) - data.vm**2), jnp.inf).min(axis=0)
    shift = jnp.where(known.any(axis=0), 8 * jnp.finfo(slack.dtype).eps - slack, 0)
    return with_parameters(model, {"gamma": parameters(model)["gamma"] + loss.side * shift})
