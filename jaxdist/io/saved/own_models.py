"""Models of users' own classes, saved array by array and read back into an instance."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array

from jaxdist.errors import JaxdistError
from jaxdist.io.saved.archive import Arrays, Header, filed_under, section
from jaxdist.io.saved.model_state import checked_state, is_shipped, same_arrays
from jaxdist.io.saved.networks import decode_network, encode_network
from jaxdist.models.model import Model, SavedState, with_training_range
from jaxdist.network.network import Network
from jaxdist.operators.fixed import fields_of
from jaxdist.operators.parameters import dotted
from jaxdist.operators.prediction import Predictor
from jaxdist.operators.training_range import TrainingRange


def encode_arrays(model: eqx.Module, net: Network | None) -> tuple[Header, Arrays]:
    """Of jaxdist's models inside a user's, only their state is kept: the rest may change layout."""
    header: Header = {"networks": {}, "parts": {}}
    arrays: dict[str, np.ndarray | Array] = {}
    others: dict[str, np.ndarray | Array] = {}
    for path, leaf in jax.tree.leaves_with_path(model, is_leaf=_is_ours):
        key = _key(path)
        if isinstance(leaf, TrainingRange):
            others |= filed_under(f"ranges/{key}", fields_of(leaf))
            continue
        if not _is_ours(leaf):
            arrays |= {key: leaf} if eqx.is_array_like(leaf) else {}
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
        shape = getattr(leaf, "shape", ())
        if key not in unused or unused[key].shape != shape:
            raise JaxdistError(f"`like` has {key} of shape {shape}, and the file has not.")
        saved = unused.pop(key)
        return saved.astype(leaf.dtype) if hasattr(leaf, "dtype") else saved.item()

    filled = jax.tree.map_with_path(fill, like, is_leaf=_is_ours)
    if unused:
        raise JaxdistError(f"it holds {min(unused)}, which `like` has no place for.")
    return filled


def _key(path: KeyPath) -> str:
    return dotted(path).replace("/", "%2F")


def _is_ours(node: object) -> bool:
    return isinstance(node, Network | TrainingRange) or is_shipped(type(node))
