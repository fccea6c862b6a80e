"""The entry point of training."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxdist.errors import JaxdistError, UnsupportedError, listing, unknown
from jaxdist.kernels.tracing import is_concrete
from jaxdist.models.calibrated import without_bands
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.models.parameterized import ParameterizedLinearPowerFlow
from jaxdist.network.labels import as_list
from jaxdist.operators.data import Scenarios, scored_nodes
from jaxdist.powerflow.inputs import unit_advice
from jaxdist.training import coordinates as space
from jaxdist.training.descent import Plan, Sampler
from jaxdist.training.fit_process import fit_process
from jaxdist.training.iterative import Problem, finished, run_optax, run_tnc
from jaxdist.training.least_squares import least_squares
from jaxdist.training.losses import Loss, LossFunction

_SIDES = {None: 0, "above": 1, "below": -1}


class FitResult(eqx.Module):
    """A fitted model, and how it got there.

    Attributes:
        history: The training loss at the start and after each iteration.
        converged: For optax: it stopped early, or its loss had levelled off.
        validation_history: The loss on the validation set at each check.
    """

    model: Any
    history: Float[Array, " iterations"]
    converged: Any
    validation_history: Float[Array, " checks"] | None = None

    def __repr__(self) -> str:
        if not is_concrete(self.history) or np.ndim(self.history) != 1:
            return f"FitResult({self.model!r})"
        losses = f"loss {self.history[0]:.3g} to {self.history[-1]:.3g}"
        return f"FitResult({self.model!r}, {losses}, {'' if self.converged else 'not '}converged)"


def fit(
    model: Any,
    scenarios: Scenarios | Sampler,
    method: Any = "tnc",
    *,
    loss: str | LossFunction = "squared",
    weights: Float[ArrayLike, " nodes"] | None = None,
    conservative: Literal["above", "below"] | None = None,
    train: Sequence[str] | None = None,
    bounds: space.Bounds | None = None,
    regularization: float | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    validation: Scenarios | None = None,
    patience: int | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool | Callable[[int, float], None] = False,
) -> FitResult:
    """Train a model's parameters on scenarios. Error bands that it had are dropped.

    Args:
        scenarios: The data; with optax also a function `key -> Scenarios`, called at each step.
        method: "tnc"; "lstsq", which is pure JAX; or an optax optimizer.
        loss: "squared" (of v, as in the paper), "absolute" or "worst" (of the magnitude), or
            `f(predicted_vm, true_vm)` on arrays `(scenarios, nodes)`.
        weights: The importance of each node. The source has none.
        conservative: Stay "above" or "below" the true voltages on the training set.
        train: The parameters to train, by attribute name. By default all.
        bounds: `(lower, upper)` by parameter name; None leaves a side open.
        regularization: How firmly optimized LinDistFlow is held to its starting parameters.
            By default 5e-6, or 5e-5 if some node has no meter.
        steps: The most iterations; by default 1000.
        batch_size, validation, patience, key: For optax. The validation set is checked every
            25 steps, the best model is kept, and `patience` checks without gain end the fit.
        progress: Show a progress bar, or call `progress(step, loss)`.
    """
    model, uses_optax = without_bands(model), hasattr(method, "update")
    if not uses_optax and method not in ("tnc", "lstsq"):
        raise JaxdistError(f'method is {method!r}; give "tnc", "lstsq" or an optax optimizer.')
    sampler = scenarios if callable(scenarios) else None
    if not uses_optax:
        given = {"batch_size": batch_size, "validation": validation, "patience": patience}
        _refuse(f'method="{method}"', "Use an optax optimizer.", **given, sampler=sampler)
    if patience is not None and validation is None:
        raise JaxdistError("patience needs a validation set.")
    if conservative not in _SIDES:
        raise unknown("conservative side", conservative, ["above", "below"])
    steps = 1000 if steps is None else steps
    if min(steps, 1 if batch_size is None else batch_size) < 1 or (regularization or 0) < 0:
        raise JaxdistError(
            "steps and batch_size must be positive, and regularization not negative."
        )
    key = jax.random.key(0) if key is None and uses_optax else key
    data: Any = sampler(key) if sampler else scenarios  # type: ignore[arg-type]
    objective = Loss(_node_weights(model, data, weights), loss, _SIDES[conservative])
    special = {
        "loss": None if loss == "squared" else loss,
        "bounds": bounds,
        "conservative": conservative,
    }

    if isinstance(model, ParameterizedLinearPowerFlow):
        other = None if method == "tnc" else method
        advice = "It is trained by marginal likelihood."
        _refuse(type(model).__name__, advice, **special, method=other, weights=weights, train=train)
        model, state = fit_process(model, data, steps)
        return FitResult(model, jnp.asarray(state.history), finished(state.status))
    trained = space.parameters(model, None if train is None else list(map(str, as_list(train))))
    if not trained:
        raise JaxdistError(
            f"{type(model).__name__} has no parameters to train. Fit OptimizedLinDistFlow, or "
            "keep your own model's parameters as JAX arrays."
        )
    if method == "lstsq":
        _refuse('method="lstsq"', 'Use "tnc" or an optax optimizer.', **special)
        return _fit_linear(model, data, objective, list(trained), regularization, steps)
    if not is_concrete((model, data.vm)) and jax.process_count() == 1:
        raise JaxdistError('Only method="lstsq" works under jit, vmap and grad.')
    if conservative and ("gamma" not in trained or "gamma" in (bounds or {}) or sampler):
        raise UnsupportedError(
            "A conservative fit needs fixed scenarios and a free per-node offset named gamma, as "
            "in OptimizedLinDistFlow. For other models, use jd.calibrate."
        )

    if validation is not None:
        scored_nodes(model, validation)
    plan = Plan(steps, batch_size, validation, patience, key, progress)
    problem = Problem(model, trained, bounds or {}, objective, data, regularization)
    if uses_optax:
        model, history, checks, converged = run_optax(problem, method, scenarios, plan)
    else:
        model, history, checks, converged = run_tnc(problem, plan)
    if conservative:
        model = _touching(model, data, objective)
    validated = None if validation is None else jnp.asarray(checks)
    return FitResult(model, jnp.asarray(history), converged, validated)


def _refuse(what: str, advice: str, **options: Any) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise UnsupportedError(f"{what} takes no {listing(given)}. {advice}")


def _node_weights(model: Any, data: Scenarios, weights: Any) -> Array:
    scored = scored_nodes(model, data)
    if weights is not None and jnp.shape(weights) != scored.shape:
        raise JaxdistError(f"weights has shape {jnp.shape(weights)}; give one for each node.")
    result = jnp.asarray(scored if weights is None else scored * weights, data.vm.dtype)
    if is_concrete((result, data, model)):
        host, vm = np.asarray(result), np.asarray(data.vm)
        if not ((host >= 0) & np.isfinite(host)).all():
            raise JaxdistError("weights must be finite and not negative.")
        measured = vm[:, host > 0][~np.isnan(vm[:, host > 0])]
        if not len(measured):
            raise JaxdistError("There is nothing to fit: every voltage is NaN or has no weight.")
        if not np.isfinite(measured).all() or measured.mean() > 5:
            raise JaxdistError("vm must be per unit: divide volts by 1000 * net.base_kv.")
        measured_by_user = data.labels is None and hasattr(model, "net")
        if measured_by_user and (advice := unit_advice(model.net, data.p, data.q)):
            raise JaxdistError(advice)
    return result


def _fit_linear(
    model: Any,
    data: Scenarios,
    loss: Loss,
    trained: list[str],
    regularization: float | None,
    steps: int,
) -> FitResult:
    linear: Any = tuple(name in trained for name in space.LINEAR)
    if type(model) is not OptimizedLinDistFlow or not (linear[2] or set(trained) <= {"d_r", "d_x"}):
        raise UnsupportedError(
            'method="lstsq" fits d_r, d_x and gamma of OptimizedLinDistFlow. For other models, '
            'or for rho and varrho without gamma, use "tnc" or an optax optimizer.'
        )
    values, history, converged = least_squares(
        model, data, loss.node_weights, linear, regularization, steps
    )
    fitted = space.with_parameters(model, dict(zip(space.LINEAR, values, strict=True)))
    return FitResult(fitted, history, converged)


def _touching(model: Any, data: Scenarios, loss: Loss) -> Any:
    """Move each node's offset until the model just stays on its side of the data."""
    known = ~jnp.isnan(data.vm) & (loss.node_weights > 0)
    slack = jnp.where(known, loss.side * (model(data.p, data.q) - data.vm**2), jnp.inf).min(axis=0)
    shift = jnp.where(known.any(axis=0), 8 * jnp.finfo(slack.dtype).eps - slack, 0)
    return space.with_parameters(model, {"gamma": model.gamma + loss.side * shift})
