"""Which arrays of a model are fixed and which are its parameters, and how to replace those."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
from jax.tree_util import KeyPath
from jaxtyping import Array, PyTree

from jaxdist.errors import unknown
from jaxdist.network.network import Network

Holder = TypeVar("Holder")


class Fixed(eqx.Module):
    """The base of a model's parts whose arrays are not parameters.

    Keep what a model derives from its network, or from its data, in a subclass of this. `fit` and
    `trainable` then leave those arrays alone.
    """


FIXED = {"fixed": True}  # the metadata of a single field that holds no parameter


def fixed_fields(node: object) -> set[str]:
    fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
    return {field.name for field in fields if field.metadata.get("fixed")}


def fields_of(module: eqx.Module) -> dict[str, Array]:
    """The arrays of a module whose fields are all arrays or None, by name."""
    values = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    return {name: value for name, value in values.items() if value is not None}


def trainable(model: PyTree) -> PyTree[bool]:
    """Mark a model's parameters, for `eqx.partition` and `eqx.filter`.

    A model also holds its network and arrays derived from it. An optimizer must not move those:
    they would no longer describe the feeder, and a saved file would not have them.

    Args:
        model: Any model, or a pytree that holds models.

    Returns:
        A pytree of the same structure that is True at each parameter, and False elsewhere. A
        parameter is a floating-point array that is part of no network, `Fixed` or error band.
    """
    chosen = parameters(model)
    return jax.tree.map_with_path(lambda path, _: dotted(path) in chosen, model)


def parameters(model: PyTree, names: Sequence[str] | None = None) -> dict[str, Array]:
    """The trainable arrays by dotted path: all, or those at or under `names`."""
    found = {name: leaf for name, leaf in _leaves(model, ()) if eqx.is_inexact_array(leaf)}
    if names is None:
        return found
    chosen: dict[str, Array] = {}
    for name in names:
        under = {path: leaf for path, leaf in found.items() if f"{path}.".startswith(f"{name}.")}
        if not under:
            raise unknown("parameter", name, list(found))
        chosen |= under
    return chosen


def with_parameters(model: Holder, values: Mapping[str, Array]) -> Holder:
    """A copy with the arrays at these dotted paths replaced."""
    return jax.tree.map_with_path(lambda path, leaf: values.get(dotted(path), leaf), model)


def dotted(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _leaves(tree: PyTree, above: KeyPath) -> Iterator[tuple[str, Array]]:
    """The leaves outside networks and fixed parts, by dotted path."""
    if isinstance(tree, Network | Fixed):
        return
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    fixed = fixed_fields(tree)
    for path, child in children:
        if not path:
            yield dotted(above), child
        elif dotted(path) not in fixed:
            yield from _leaves(child, (*above, *path))


def with_saved_parameters(model: Holder, saved: Mapping[str, Array]) -> Holder:
    """A copy with every parameter taken from a file, which must have them all in their shapes."""
    blank = parameters(model)
    if any(saved[name].shape != values.shape for name, values in blank.items()):
        raise ValueError("the parameters do not match the network")
    return with_parameters(model, {name: saved[name] for name in blank})


def count_parameters(model: PyTree) -> int:
    return sum(values.size for values in parameters(model).values())
