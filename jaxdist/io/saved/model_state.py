"""Saving a model by its own `saved_state`, after a check that this loses nothing."""

import dataclasses
import inspect
import json
import operator

import jax
import numpy as np
from jaxtyping import PyTree

from jaxdist.errors import JaxdistError
from jaxdist.models.catalogue import shipped_models
from jaxdist.models.model import Model, SavedState, with_training_range

# The most by which a squared voltage may differ after loading, by bytes in a number. It allows
# for a model built under `jit`, where rounding differs.
_ROUNDING = {8: 1e-7, 4: 1e-5}
_FLOW_ROUNDING = 10  # times as much: a switch magnifies the rounding of the voltages at its ends


def is_shipped(kind: type) -> bool:
    return shipped_models().get(kind.__name__) is kind


def saves_itself(kind: type) -> bool:
    """Whether `saved_state` and `from_saved_state` were written for this class as it is.

    A subclass that adds a field or a constructor cannot be built again by its parent's methods.
    """
    if not issubclass(kind, Model):
        return False
    own = {"saved_state", "from_saved_state"}
    author = next(base for base in kind.__mro__ if is_shipped(base) or own & vars(base).keys())
    return (
        author is not Model
        and _field_names(kind) == _field_names(author)
        and inspect.getattr_static(kind, "__init__") is inspect.getattr_static(author, "__init__")
    )


def checked_state(model: Model) -> SavedState:
    """The model's state, if it gives back the same predictions."""
    state = model.saved_state()
    if not survives(model, state):
        raise JaxdistError(
            f"A saved file would not give this {type(model).__name__}'s predictions back, because "
            "arrays that it derives from its network or its data have been changed. An optimizer "
            "does that if it updates the whole model. Train only the parameters: "
            "eqx.partition(model, jd.trainable(model))."
        )
    return state


def survives(model: Model, state: SavedState) -> bool:
    """Whether the model that `state` gives predicts what `model` predicts."""
    try:
        options = json.loads(json.dumps(dict(state.options)))
    except TypeError as error:
        raise JaxdistError(
            f"The options that {type(model).__name__} saves must be JSON: {error}."
        ) from error
    try:
        again = type(model).from_saved_state(model.net, SavedState(options, state.arrays))
    except JaxdistError:
        return False
    if same_arrays(with_training_range(again, model.training_range), model):
        return True
    net = model.net
    factors = np.random.default_rng(0).uniform(0, 1.5, (2, 4, len(net.ports)))
    typical = np.hypot(net.p, net.q).mean() or 1e-3
    p, q = factors * (np.array([net.p, net.q])[:, None] - 0.1 * typical)  # idle ports move too
    allowed = _ROUNDING[net.p.dtype.itemsize]
    if not np.allclose(again(p, q), model(p, q), rtol=0, atol=allowed, equal_nan=True):
        return False
    if not (hasattr(model, "flows") and hasattr(again, "flows")):
        return True
    allowed *= _FLOW_ROUNDING
    return np.allclose(again.flows(p, q), model.flows(p, q), allowed, allowed, equal_nan=True)


def same_arrays(first: PyTree, second: PyTree) -> bool:
    """`eqx.tree_equal`, on the host, where it needs no compilation for each leaf."""
    if not operator.eq(jax.tree.structure(first), jax.tree.structure(second)):
        return False
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(a is b or np.array_equal(a, b) for a, b in pairs)


def _field_names(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]
