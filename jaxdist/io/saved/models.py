"""Saving networks and models, and loading models."""

import os
import zipfile
from collections.abc import Mapping
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdist.errors import JaxdistError
from jaxdist.fitting.data import TrainingRange
from jaxdist.io.files import PathLike
from jaxdist.io.saved.archive import (
    Arrays,
    Header,
    filed_under,
    open_archive,
    section,
    write_archive,
)
from jaxdist.io.saved.networks import decode_network, encode_network
from jaxdist.io.saved.own_models import (
    checked_state,
    encode_arrays,
    fill_arrays,
    is_shipped,
    saves_itself,
    survives,
)
from jaxdist.linear.parameters import fields_of
from jaxdist.linear.prediction import Predictor
from jaxdist.models.calibrated import Calibrated, without_bands
from jaxdist.models.catalogue import shipped_models
from jaxdist.models.model import Model, SavedState, with_training_range
from jaxdist.network.network import Network


def save(item: Network | Predictor, path: PathLike) -> None:
    """Write a network, or a model with its network and error bands, to one `.npz` file.

    A model that a file would not give back, with the same predictions, is refused.

    Args:
        item: The network or the model, of jaxdist's classes or of your own.
        path: The file. One that jaxdist saved is replaced, once the new one is whole. Any other
            existing file is refused.
    """
    if not isinstance(item, Network) and not (isinstance(item, eqx.Module) and callable(item)):
        raise JaxdistError(
            f"save(item, path) takes a network or a model, not {type(item).__name__}. "
            "Of a fit, save its .model."
        )
    header: Header = {"network": None, "model": None}
    arrays: dict[str, np.ndarray | Array] = {}
    model = None if isinstance(item, Network) else without_bands(item)
    net = item if model is None else getattr(model, "net", None)
    if isinstance(net, Network):
        header["network"], own = encode_network(net)
        arrays |= own
    if isinstance(model, eqx.Module):
        header["model"], own = _encode(model, net if isinstance(net, Network) else None)
        arrays |= own
    elif model is not None:
        raise JaxdistError("These error bands are of a function, which cannot be saved.")
    if isinstance(model, Model) and model.training_range is not None:
        arrays |= filed_under("range", fields_of(model.training_range))
    if isinstance(item, Calibrated):
        header["model"]["probability"] = item.probability
        arrays |= {"bands/lower": item.lower, "bands/upper": item.upper}
    write_archive(path, header, arrays)


def load_model(path: PathLike, like: Predictor | type[Model] | None = None) -> Model:
    """Read a model that `save` wrote, in this or any earlier release.

    Args:
        path: The file.
        like: For a class of your own, an instance of the same structure. The class itself will
            do if it defines `saved_state`, or only adds methods to one of jaxdist's models.

    Returns:
        The model, on the file's network and with its error bands if it had any.
    """
    with open_archive(path) as (header, arrays):
        description = header["model"]
        if description is None:
            raise JaxdistError("it holds a network, not a model. Read it with jd.load.")
        net = header["network"] and decode_network(header["network"], arrays)
        model = _decode(description, net, arrays, like)
        if ends := section(arrays, "range"):  # version 1 has none
            model = with_training_range(model, TrainingRange(*(jnp.asarray(ends[k]) for k in "pq")))
        if "probability" not in description:
            return model
        margins = jnp.asarray(arrays["bands/lower"]), jnp.asarray(arrays["bands/upper"])
        return Calibrated(net, model, *margins, description["probability"])


def holds_model(path: PathLike) -> bool:
    if not (os.path.isfile(path) and zipfile.is_zipfile(path)):
        return False
    with open_archive(path) as (header, _):
        return header["model"] is not None


def _encode(model: eqx.Module, net: Network | None) -> tuple[Header, Arrays]:
    kind = type(model)
    description: Header = {"class": kind.__name__, "own": not is_shipped(kind)}
    if isinstance(model, Model) and saves_itself(kind):
        state = model.saved_state() if description["own"] else checked_state(model)
        # A user's model that its state does not give back is saved whole instead.
        if not description["own"] or survives(model, state):
            return description | {"options": state.options}, filed_under("model", state.arrays)
    parts, arrays = encode_arrays(model, net)
    return description | parts, arrays


def _decode(
    description: Header,
    net: Network,
    arrays: Mapping[str, np.ndarray],
    like: Predictor | type[Model] | None,
) -> Model:
    name, by_state = description["class"], "options" in description
    if like is not None and not isinstance(like, type):
        like = without_bands(like)
    kind = like if isinstance(like, type) else type(like)
    if not description["own"]:
        kind = shipped_models()[name]
    elif kind.__name__ != name or (kind is like and not by_state):
        raise JaxdistError(
            f"it holds a {name}, which is not a jaxdist class. Pass one of the same structure: "
            f"jd.load_model(path, like={name}(...))."
        )
    if not by_state:
        return cast(Model, fill_arrays(cast(Predictor, like), net, description, arrays))
    saved = {key: jnp.asarray(values) for key, values in section(arrays, "model").items()}
    return cast(type[Model], kind).from_saved_state(net, SavedState(description["options"], saved))
