"""Training with any optax optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxdist.errors import JaxdistError
from jaxdist.operators.data import Scenarios
from jaxdist.training.coordinates import Coordinates, Variables, objective
from jaxdist.training.losses import Loss

Sampler = Callable[[PRNGKeyArray], Scenarios]

STEPS_PER_CHECK = 25


class Plan(NamedTuple):
    steps: int
    batch_size: int | None
    validation: Scenarios | None
    patience: int | None
    key: Any
    progress: Any


class Descent(NamedTuple):
    variables: Variables
    history: np.ndarray
    validation_history: np.ndarray
    converged: bool


def descend(
    optimizer: Any,
    coordinates: Coordinates,
    variables: Variables,
    bounds: tuple[Any, Any],
    loss: Loss,
    data: Scenarios | Sampler,
    plan: Plan,
    report: Callable[[int, float], None],
) -> Descent:
    """Return the variables that were best on the validation set, or else the last ones."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    variables = jax.tree.map(jnp.asarray, variables)
    carry, best = (variables, optimizer.init(variables)), variables
    history: list[float] = []
    checks: list[float] = []
    stopped = False
    while True:
        if plan.validation is not None:
            checks.append(float(loss_at(coordinates, carry[0], loss, plan.validation)))
            best = carry[0] if checks[-1] <= min(checks) else best
            waited = len(checks) - 1 - int(np.nanargmin(checks))
            stopped = plan.patience is not None and waited >= plan.patience
        if stopped or len(history) >= plan.steps:
            break
        steps = np.arange(len(history), min(len(history) + STEPS_PER_CHECK, plan.steps))
        carry, values = _advance(
            optimizer, coordinates, carry, bounds, loss, data, plan.batch_size, plan.key, steps
        )
        history += np.asarray(values).tolist()
        if not np.isfinite(history[-1]):
            raise JaxdistError(
                f"The loss became {history[-1]} by step {len(history)}. Lower the learning rate."
            )
        report(len(history), history[-1])
    tenth = max(len(history) // 10, 1)
    level = len(history) >= 20 and (
        abs(np.mean(history[-tenth:]) - np.mean(history[-2 * tenth : -tenth]))
        <= 0.01 * abs(np.mean(history[-tenth:]))
    )
    kept = carry[0] if plan.validation is None else best
    return Descent(kept, np.array(history), np.array(checks), bool(stopped or level))


@eqx.filter_jit
def loss_at(coordinates: Coordinates, variables: Variables, loss: Loss, data: Scenarios) -> Array:
    return loss(coordinates.to_model(variables), data)


@eqx.filter_jit
def _advance(
    optimizer: Any,
    coordinates: Coordinates,
    carry: Any,
    bounds: tuple[Any, Any],
    loss: Loss,
    data: Scenarios | Sampler,
    batch_size: int | None,
    key: PRNGKeyArray,
    steps: np.ndarray,
) -> tuple[Any, Array]:
    def step(carry: Any, index: Array) -> tuple[Any, Array]:
        variables, state = carry
        draw = jax.random.fold_in(key, index)
        batch = data if isinstance(data, Scenarios) else data(draw)
        if batch_size is not None and batch_size < len(batch):
            batch = batch[jax.random.randint(draw, (batch_size,), 0, len(batch))]

        given = coordinates, loss, batch
        (value, plain_loss), gradient = jax.value_and_grad(objective, has_aux=True)(
            variables, *given
        )
        updates, state = optimizer.update(
            gradient,
            state,
            variables,
            value=value,
            grad=gradient,
            value_fn=lambda at: objective(at, *given)[0],
        )
        plain, white = jax.tree.map(lambda x, dx: (x + dx).astype(x.dtype), variables, updates)
        plain = jax.tree.map(lambda x, *ends: jnp.clip(x, *ends).astype(x.dtype), plain, *bounds)
        return ((plain, white), state), plain_loss

    return jax.lax.scan(step, carry, jnp.asarray(steps))
