"""Models of users' own classes: saved by their `saved_state`, or else array by array."""

import contextlib
import dataclasses
import inspect
import json
import operator
from collections.abc import Iterable, Iterator, Mapping
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, PyTree

from jaxdist.errors import JaxdistError
from jaxdist.fitting.data import TrainingRange
from jaxdist.io.saved.archive import Arrays, Header, filed_under, section
from jaxdist.io.saved.networks import decode_network, encode_network
from jaxdist.linear.parameters import dotted, fields_of
from jaxdist.linear.prediction import Predictor
from jaxdist.models.catalogue import shipped_models
from jaxdist.models.model import Model, SavedState, with_training_range
from jaxdist.network.network import Network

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
    return all(a is b or (not _is_key(a) and np.array_equal(a, b)) for a, b in pairs)


def _field_names(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def encode_arrays(model: eqx.Module, net: Network | None) -> tuple[Header, Arrays]:
    """Of jaxdist's models inside a user's, only their state is kept: the rest may change layout."""
    header: Header = {"networks": {}, "parts": {}, "functions": dict(_functions(model))}
    arrays: dict[str, np.ndarray | Array] = {}
    others: dict[str, np.ndarray | Array] = {}
    for path, leaf in jax.tree.leaves_with_path(model, is_leaf=_is_ours):
        key = _key(path)
        if isinstance(leaf, TrainingRange):
            others |= filed_under(f"ranges/{key}", fields_of(leaf))
            continue
        if not _is_ours(leaf):
            if eqx.is_array_like(leaf):
                arrays[key] = jax.random.key_data(leaf) if _is_key(leaf) else leaf
            continue
        inner = leaf if isinstance(leaf, Network) else leaf.net
        header["networks"][key] = None  # the model's own network, which the file has already
        if not same_arrays(inner, net):
            header["networks"][key], more = encode_network(inner, f"networks/{key}")
            others |= more
        if isinstance(leaf, Model):
            state = checked_state(leaf)
            header["parts"][key] = state.options
            others |= filed_under(f"ranges/{key}", fields_of(leaf.training_range))
            arrays |= {f"{key}:{name}": values for name, values in state.arrays.items()}
    return header, filed_under("model", arrays) | others


def fill_arrays(
    like: Predictor, net: Network | None, header: Header, arrays: Mapping[str, np.ndarray]
) -> Predictor:
    """`like`, with its arrays and networks replaced by those of the file."""
    ours = getattr(like, "net", None)
    if net and ours and (net.nodes, net.ports) != (ours.nodes, ours.ports):
        raise JaxdistError(f"it is a model of {net.name}; build `like` from jd.load(path).")
    for key, values in _functions(like):
        saved = header.get("functions", {}).get(key, values)  # from version 5
        if not np.allclose(values, saved, rtol=1e-5, atol=1e-5):
            raise JaxdistError(f"`like` has another function at {key} than the saved model had.")
    unused = {name: jnp.asarray(values) for name, values in section(arrays, "model").items()}
    # Version 1 holds one network only, and no options of the models inside.
    networks, parts = header.get("networks", {"net": None}), header.get("parts", {})

    def network_at(key: str, given: Network) -> Network:
        if networks.get(key):
            return decode_network(networks[key], arrays, f"networks/{key}")
        return net if net and key in networks else given

    def range_at(key: str, given: TrainingRange) -> TrainingRange:
        ends = section(arrays, f"ranges/{key}")
        return TrainingRange(jnp.asarray(ends["p"]), jnp.asarray(ends["q"])) if ends else given

    def fill(path: KeyPath, leaf: object) -> object:
        key = _key(path)
        if isinstance(leaf, Network):
            return network_at(key, leaf)
        if isinstance(leaf, TrainingRange):
            return range_at(key, leaf)
        if isinstance(leaf, Model):
            own = [name for name in unused if name.startswith(f"{key}:")]
            inner = {name[len(key) + 1 :]: unused.pop(name) for name in own}
            state = SavedState(parts.get(key, leaf.saved_state().options), inner)
            part = type(leaf).from_saved_state(network_at(key, leaf.net), state)
            return with_training_range(part, range_at(key, part.training_range))
        if not eqx.is_array_like(leaf):
            return leaf
        if _is_key(leaf):
            key_data = cast(Array, fill(path, jax.random.key_data(cast(Array, leaf))))
            return jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(cast(Array, leaf)))
        shape = getattr(leaf, "shape", ())
        if key not in unused or unused[key].shape != shape:
            raise JaxdistError(f"`like` has {key} of shape {shape}, and the file has not.")
        saved = unused.pop(key)
        if (np.isnan(saved) & ~np.isnan(np.asarray(leaf))).any():
            raise JaxdistError(f"it holds NaN in {key}. The training probably diverged.")
        return saved.astype(leaf.dtype) if hasattr(leaf, "dtype") else saved.item()

    filled = jax.tree.map_with_path(fill, like, is_leaf=_is_ours)
    if unused:
        raise JaxdistError(f"it holds {min(unused)}, which `like` has no place for.")
    return filled


def _functions(node: object, key: str = "") -> Iterator[tuple[str, list[float]]]:
    """Some values of each activation function, since a file cannot hold the function itself."""
    parts: Iterable[tuple[object, object]] = ()
    if isinstance(node, eqx.Module):
        parts = () if _is_ours(node) else vars(node).items()
    elif isinstance(node, Mapping | list | tuple):
        parts = node.items() if isinstance(node, Mapping) else enumerate(node)
    elif callable(node) and not isinstance(node, type):
        with contextlib.suppress(Exception):  # it is no function of one array
            values = np.asarray(node(jnp.linspace(-7.0, 7.0, 16)), float).reshape(16)
            yield key, np.nan_to_num(values, posinf=0, neginf=0).tolist()
    for name, part in parts:
        yield from _functions(part, f"{key}.{name}".removeprefix("."))


def _is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _key(path: KeyPath) -> str:
    return dotted(path).replace("/", "%2F")


def _is_ours(node: object) -> bool:
    return isinstance(node, Network | TrainingRange) or is_shipped(type(node))
