"""The iterative methods of `fit`: from a model to an optimizer's variables, and back."""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxdist.batching.arrays import to_device
from jaxdist.fitting.data import Scenarios
from jaxdist.fitting.task import FitResult, FitTask, reached_minimum
from jaxdist.linear.parameters import parameters, with_parameters
from jaxdist.linear.prediction import Predictor
from jaxdist.models.model import with_training_range
from jaxdist.optimize.tnc import TNC
from jaxdist.training.coordinates import (
    Bounds,
    Box,
    Coordinates,
    Variables,
    choose_coordinates,
    objective,
    parameter_bounds,
)
from jaxdist.training.descent import DescentSchedule, Sampler, descend, loss_at
from jaxdist.training.losses import Loss
from jaxdist.training.progress import reporting

if TYPE_CHECKING:
    import optax


class TrainingProblem(NamedTuple):
    model: Predictor
    trained: dict[str, Array]
    bounds: Bounds
    loss: Loss
    task: FitTask


class _FitStart(NamedTuple):
    coordinates: Coordinates
    variables: Variables
    box: Box  # of the plain variables


def run_tnc(problem: TrainingProblem, plan: DescentSchedule) -> FitResult[Predictor]:
    data, counter = problem.task.scenarios, itertools.count(1)
    eps = float(np.finfo(data.vm.dtype).eps)
    # SciPy takes Hessian products by differences of gradients, with steps set by `accuracy`.
    options = {"ftol": max(1e-11, eps), "xtol": 0, "gtol": 1e-7, "accuracy": max(1e-10, 100 * eps)}
    with reporting(plan.progress, "fitting", None) as report:
        coordinates, variables, box = _begin(problem, always_scaled=True)

        def watch(at: Variables) -> None:
            if plan.progress:
                report(next(counter), float(loss_at(coordinates, at, problem.loss, data)))

        solver = TNC(objective, plan.steps, options=options, callback=watch, has_aux=True)
        bounds = Variables(box.lower, None), Variables(box.upper, None)
        variables, state = solver.run(variables, coordinates, problem.loss, data, bounds=bounds)
    history = to_device(np.array(state.aux_history))
    return FitResult(_end(problem, coordinates, variables), history, reached_minimum(state))


def run_optax(
    problem: TrainingProblem,
    optimizer: "optax.GradientTransformation",
    data: Scenarios | Sampler,
    plan: DescentSchedule,
) -> FitResult[Predictor]:
    with reporting(plan.progress, "fitting", plan.steps) as report:
        start = _begin(problem, always_scaled=False)
        found = descend(optimizer, *start, problem.loss, data, plan, report)
    checks = None if plan.validation is None else to_device(found.validation_history)
    model = with_training_range(_end(problem, start.coordinates, found.variables), found.seen)
    return FitResult(model, to_device(found.history), found.converged, checks)


def _begin(problem: TrainingProblem, *, always_scaled: bool) -> _FitStart:
    trained = _within_bounds(problem, problem.trained)
    model = with_parameters(problem.model, trained)
    coordinates = choose_coordinates(
        model, trained, problem.task, problem.loss, always_scaled=always_scaled
    )
    box = Box(*map(coordinates.of, parameter_bounds(model, trained, problem.bounds)))
    return _FitStart(
        coordinates, Variables(coordinates.of(trained), coordinates.space.start()), box
    )


def _end(problem: TrainingProblem, coordinates: Coordinates, variables: Variables) -> Predictor:
    values = parameters(coordinates.to_model(variables), list(problem.trained))
    # Rounding in the change of coordinates can step over a bound.
    return with_parameters(problem.model, _within_bounds(problem, values))


def _within_bounds(problem: TrainingProblem, values: dict[str, Array]) -> dict[str, Array]:
    if not problem.bounds:
        return values
    lower, upper = parameter_bounds(problem.model, values, problem.bounds)
    return {
        k: to_device(np.clip(np.asarray(v), lower[k], upper[k]), v.dtype) for k, v in values.items()
    }
