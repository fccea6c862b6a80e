"""The arrays of a model that are not its parameters."""

import dataclasses

import equinox as eqx
from jaxtyping import Array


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
