"""The iterative methods of `fit`: from a model to an optimizer's variables, and back."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdist.kernels.tnc import TNC
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.operators.data import Scenarios
from jaxdist.training import coordinates as space
from jaxdist.training.descent import Plan, Sampler, descend, loss_at
from jaxdist.training.losses import Loss
from jaxdist.training.progress import reporting

# The model, the training and validation losses, and whether it converged.
Outcome = tuple[Any, np.ndarray, np.ndarray | None, bool]


class Problem(NamedTuple):
    model: Any
    trained: dict[str, Array]
    bounds: space.Bounds
    loss: Loss
    data: Scenarios
    regularization: float | None


def run_tnc(problem: Problem, plan: Plan) -> Outcome:
    coordinates, variables, (lower, upper) = _begin(problem, scaled=True)
    given, counter = (problem.loss, problem.data), itertools.count(1)
    eps = float(np.finfo(problem.data.vm.dtype).eps)
    # SciPy takes Hessian products by differences of gradients, with steps set by `accuracy`.
    options = {"ftol": max(1e-11, eps), "xtol": 0, "gtol": 1e-7, "accuracy": max(1e-10, 100 * eps)}
    with reporting(plan.progress, "fitting", None) as report:

        def watch(at: space.Variables) -> None:
            if plan.progress:
                report(next(counter), float(loss_at(coordinates, at, *given)))

        solver = TNC(space.objective, plan.steps, options=options, callback=watch, has_aux=True)
        variables, state = solver.run(
            variables, coordinates, *given, bounds=((lower, None), (upper, None))
        )
    model = _end(problem, coordinates, variables)
    return model, np.array(state.aux_history), None, finished(state.status)


def run_optax(problem: Problem, optimizer: Any, data: Scenarios | Sampler, plan: Plan) -> Outcome:
    start = _begin(problem, scaled=isinstance(problem.model, OptimizedLinDistFlow))
    with reporting(plan.progress, "fitting", plan.steps) as report:
        variables, history, checks, converged = descend(
            optimizer, *start, problem.loss, data, plan, report
        )
    return _end(problem, start[0], variables), history, checks, converged


def finished(status: int) -> bool:
    """SciPy's line search fails (4, 6) when rounding hides all further gain."""
    return status in (0, 1, 2, 4, 6)


def _begin(problem: Problem, *, scaled: bool) -> tuple[space.Coordinates, space.Variables, Any]:
    """The coordinates, the first variables, and their bounds."""
    trained = _within_bounds(problem, problem.trained)
    model = space.with_parameters(problem.model, trained)
    if scaled:
        coordinates = space.scaled_coordinates(
            model,
            trained,
            problem.data,
            problem.loss,
            problem.regularization,
            bounded=bool(problem.bounds),
        )
    else:
        coordinates = space.raw_coordinates(model, trained)
    limits = space.parameter_bounds(model, trained, problem.bounds)
    variables = coordinates.start() if scaled else (trained, None)
    return coordinates, variables, tuple(map(coordinates.of, limits))


def _end(problem: Problem, coordinates: space.Coordinates, variables: space.Variables) -> Any:
    values = _values(coordinates, variables, list(problem.trained))
    # Rounding in the change of coordinates can step over a bound.
    return space.with_parameters(problem.model, _within_bounds(problem, values))


def _within_bounds(problem: Problem, values: dict[str, Array]) -> dict[str, Array]:
    if not problem.bounds:
        return values
    lower, upper = space.parameter_bounds(problem.model, values, problem.bounds)
    return {k: jnp.clip(v, lower[k], upper[k]).astype(v.dtype) for k, v in values.items()}


@eqx.filter_jit
def _values(coordinates: space.Coordinates, variables: Any, names: list[str]) -> dict[str, Array]:
    return space.parameters(coordinates.to_model(variables), names)
