"""Saving networks and models, and loading models."""

import os
import zipfile
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdist.errors import JaxdistError
from jaxdist.io.files import PathLike
from jaxdist.io.saved.archive import open_archive, section, write_archive
from jaxdist.io.saved.networks import decode_network, encode_network, fields_of
from jaxdist.models.calibrated import Calibrated, without_bands
from jaxdist.models.decoupled import DecoupledLinearPowerFlow
from jaxdist.models.fixed_point import FixedPointLinearization
from jaxdist.models.generalized import GeneralizedLinDistFlow
from jaxdist.models.lindistflow import LinDistFlow
from jaxdist.models.lossy import LossyDistFlow
from jaxdist.models.online import OnlineLinDistFlow
from jaxdist.models.optimized import PARAMETERS, OptimizedLinDistFlow, initial_parameters
from jaxdist.models.parameterized import ParameterizedLinearPowerFlow
from jaxdist.models.taylor import FirstOrderTaylor
from jaxdist.network.network import Network
from jaxdist.operators.gaussian_process import GaussianProcesses
from jaxdist.operators.point import Measurement
from jaxdist.powerflow.inputs import require_float64
from jaxdist.training.coordinates import with_parameters

_AT_A_POINT = (GeneralizedLinDistFlow, FixedPointLinearization, FirstOrderTaylor)
_OTHERS = (
    LinDistFlow,
    OptimizedLinDistFlow,
    LossyDistFlow,
    DecoupledLinearPowerFlow,
    ParameterizedLinearPowerFlow,
    OnlineLinDistFlow,
)
_CLASSES: dict[str, Any] = {kind.__name__: kind for kind in (*_AT_A_POINT, *_OTHERS)}
_OPTIONS = ("alpha", "pooled")


def save(item: Any, path: PathLike) -> None:
    """Write a network, or a model with its network and error bands, to one `.npz` file.

    The file replaces `path` only once it is whole. Of your own model, the arrays are saved.
    """
    if not isinstance(item, Network) and not (isinstance(item, eqx.Module) and callable(item)):
        raise JaxdistError(
            f"save(item, path) takes a network or a model, not {type(item).__name__}. "
            "Of a fit, save its .model."
        )
    header: dict[str, Any] = {"network": None, "model": None}
    arrays: dict[str, Any] = {}
    net = item if isinstance(item, Network) else getattr(item, "net", None)
    if isinstance(net, Network):
        if net.p.ndim != 1:
            raise JaxdistError("This is a stack of several. Save them one by one.")
        if net.is_multiphase:
            require_float64(net, "Saving a multiphase network")
        header["network"], arrays = encode_network(net)
    if item is not net:
        header["model"], state = _encode(without_bands(item))
        arrays |= {f"model/{name}": values for name, values in state.items()}
    if isinstance(item, Calibrated):
        header["model"]["probability"] = item.probability
        arrays |= {"bands/lower": item.lower, "bands/upper": item.upper}
    write_archive(path, header, arrays)


def load_model(path: PathLike, like: Any = None) -> Any:
    """Read a model that `save` wrote, in this or any earlier release.

    For a class of your own, pass an instance of the same structure as `like`.
    """
    with open_archive(path) as (header, arrays):
        description, state = header["model"], section(arrays, "model")
        if description is None:
            raise JaxdistError("it holds a network, not a model. Read it with jd.load.")
        net = header["network"] and decode_network(header["network"], arrays)
        state = {name: jnp.asarray(values) for name, values in state.items()}
        if description["own"]:
            model = _fill(like, net, description["class"], state)
        else:
            model = _rebuild(_CLASSES[description["class"]], net, description["options"], state)
        if "probability" not in description:
            return model
        margins = jnp.asarray(arrays["bands/lower"]), jnp.asarray(arrays["bands/upper"])
        return Calibrated(net, model, *margins, description["probability"])


def holds_model(path: PathLike) -> bool:
    if not (os.path.isfile(path) and zipfile.is_zipfile(path)):
        return False
    with open_archive(path) as (header, _):
        return header["model"] is not None


def _encode(model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    description = {"class": type(model).__name__, "own": type(model) not in _CLASSES.values()}
    if description["own"]:
        return description, _own_arrays(model)
    description["options"] = {key: getattr(model, key) for key in _OPTIONS if hasattr(model, key)}
    if isinstance(model, OptimizedLinDistFlow):
        r, x, *_ = initial_parameters(model.physical)
        fitted = {name: getattr(model, name) for name in PARAMETERS}
        return description, fitted | {"physical_r": r, "physical_x": x}
    part = getattr(model, "point", None) or getattr(model, "process", None)
    return description, {} if part is None else fields_of(part)


def _rebuild(kind: Any, net: Network, options: Mapping[str, Any], state: dict[str, Any]) -> Any:
    if kind in _AT_A_POINT:
        return kind(net, state["p"], state["q"])
    model = kind(net, **options)
    if kind is OnlineLinDistFlow:
        return model.update(Measurement(**state))
    if kind is ParameterizedLinearPowerFlow and state:
        process = GaussianProcesses(**state)
        return eqx.tree_at(lambda m: m.process, model, process, is_leaf=lambda x: x is None)
    if kind is OptimizedLinDistFlow:
        if any(state[name].shape != getattr(model, name).shape for name in PARAMETERS):
            raise ValueError("the parameters do not match the network")
        # An ungrounded winding has huge coefficients, which cancel only with this machine's own
        # rounding of the no-load voltages. So what carries over is the change from physical.
        d_r = state["d_r"] + (model.d_r - state["physical_r"])
        d_x = state["d_x"] + (model.d_x - state["physical_x"])
        return with_parameters(model, state | {"d_r": d_r, "d_x": d_x})
    return model


def _path(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".").replace("/", "%2F")


def _is_ours(node: Any) -> bool:
    return isinstance(node, Network) or type(node) in _CLASSES.values()


def _own_arrays(model: Any) -> dict[str, Any]:
    """Of our models inside a user's, only what `_encode` keeps: the rest may change layout."""
    arrays: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(model, is_leaf=_is_ours):
        if type(leaf) in _CLASSES.values():
            arrays |= {f"{_path(path)}:{key}": value for key, value in _encode(leaf)[1].items()}
        elif eqx.is_array_like(leaf):
            arrays[_path(path)] = leaf
    return arrays


def _fill(like: Any, net: Network | None, name: str, state: dict[str, Any]) -> Any:
    like = without_bands(like)
    if type(like).__name__ != name:
        raise JaxdistError(
            f"it holds a {name}, which is not a jaxdist class. Pass one of the same structure: "
            f"jd.load_model(path, like={name}(...))."
        )
    ours = getattr(like, "net", None)
    if net and ours and (net.nodes, net.ports) != (ours.nodes, ours.ports):
        raise JaxdistError(f"it is a model of {net.name}; build `like` from jd.load(path).")

    def fill(path: Any, leaf: Any) -> Any:
        key = _path(path)
        if type(leaf) in _CLASSES.values():
            inner = {k[len(key) + 1 :]: v for k, v in state.items() if k.startswith(f"{key}:")}
            return _rebuild(type(leaf), leaf.net, _encode(leaf)[0]["options"], inner)
        if not eqx.is_array_like(leaf):
            return leaf
        if key not in state or state[key].shape != np.shape(leaf):
            raise JaxdistError(f"`like` has {key} of shape {np.shape(leaf)}, and the file has not.")
        return state[key].astype(leaf.dtype) if eqx.is_array(leaf) else state[key].item()

    filled = jax.tree.map_with_path(fill, like, is_leaf=_is_ours)
    if unused := state.keys() - _own_arrays(filled).keys():
        raise JaxdistError(f"it holds {min(unused)}, which `like` has no place for.")
    return filled
