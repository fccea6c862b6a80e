"""Training with any optax optimizer."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxdist.errors import JaxdistError
from jaxdist.fitting.data import Scenarios, TrainingRange
from jaxdist.training.coordinates import Box, Coordinates, Variables, objective
from jaxdist.training.losses import Loss

if TYPE_CHECKING:
    import optax

Sampler = Callable[[PRNGKeyArray], Scenarios]

# Steps in one call. More spreads the call's cost, and reports progress less often.
STEPS_PER_CHECK = 25


class DescentSchedule(NamedTuple):
    steps: int
    batch_size: int | None
    validation: Scenarios | None
    patience: int | None
    key: PRNGKeyArray
    progress: bool | Callable[[int, float], None]


class Descent(NamedTuple):
    variables: Variables
    history: np.ndarray
    validation_history: np.ndarray
    converged: bool
    seen: TrainingRange


class _DescentState(NamedTuple):
    variables: Variables
    optimizer_state: "optax.OptState"


def descend(
    optimizer: "optax.GradientTransformation",
    coordinates: Coordinates,
    variables: Variables,
    box: Box,
    loss: Loss,
    data: Scenarios | Sampler,
    plan: DescentSchedule,
    report: Callable[[int, float], None],
) -> Descent:
    """Return the variables that were best on the validation set, or else the last ones."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    variables = jax.tree.map(jnp.asarray, variables)
    carry, best = _DescentState(variables, optimizer.init(variables)), variables
    history: list[float] = []
    checks: list[float] = []
    stopped, ranges = False, []
    while True:
        if plan.validation is not None:
            checks.append(float(loss_at(coordinates, carry.variables, loss, plan.validation)))
            best = carry.variables if checks[-1] <= min(checks) else best
            waited = len(checks) - 1 - int(np.nanargmin(checks))
            stopped = plan.patience is not None and waited >= plan.patience
        if stopped or len(history) >= plan.steps:
            break
        steps = np.arange(len(history), min(len(history) + STEPS_PER_CHECK, plan.steps))
        carry, (values, seen) = _advance(
            optimizer, coordinates, carry, box, loss, data, plan.batch_size, plan.key, steps
        )
        ranges.append(seen)
        history += np.asarray(values).tolist()
        if not np.isfinite(history[-1]):
            raise JaxdistError(
                f"The loss became {history[-1]} by step {len(history)}. Lower the learning rate."
            )
        report(len(history), history[-1])
    tenth = max(len(history) // 10, 1)
    levelled_off = len(history) >= 20 and (
        abs(np.mean(history[-tenth:]) - np.mean(history[-2 * tenth : -tenth]))
        <= 0.01 * abs(np.mean(history[-tenth:]))
    )
    seen = TrainingRange.of(jnp.stack([r.p for r in ranges]), jnp.stack([r.q for r in ranges]))
    kept = carry.variables if plan.validation is None else best
    return Descent(kept, np.array(history), np.array(checks), bool(stopped or levelled_off), seen)


@eqx.filter_jit
def loss_at(coordinates: Coordinates, variables: Variables, loss: Loss, data: Scenarios) -> Array:
    return loss(coordinates.to_model(variables), data)


@eqx.filter_jit
def _advance(
    optimizer: "optax.GradientTransformationExtraArgs",
    coordinates: Coordinates,
    carry: _DescentState,
    box: Box,
    loss: Loss,
    data: Scenarios | Sampler,
    batch_size: int | None,
    key: PRNGKeyArray,
    steps: np.ndarray,
) -> tuple[_DescentState, tuple[Array, TrainingRange]]:
    """Some steps, with the loss of each and the range of their batches."""

    def step(
        carry: _DescentState, index: Array
    ) -> tuple[_DescentState, tuple[Array, TrainingRange]]:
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
        plain, own = jax.tree.map(lambda x, dx: (x + dx).astype(x.dtype), variables, updates)
        plain = jax.tree.map(lambda x, *ends: jnp.clip(x, *ends).astype(x.dtype), plain, *box)
        return _DescentState(Variables(plain, own), state), (
            plain_loss,
            TrainingRange.of(batch.p, batch.q),
        )

    carry, results = jax.lax.scan(step, carry, jnp.asarray(steps))
    losses, each = results
    return carry, (losses, TrainingRange.of(each.p, each.q))
