"""Float64 arrays as 32-bit words, which pass between programs while JAX has float64 turned off."""

from typing import Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

Tree = TypeVar("Tree")


class _Words(eqx.Module):
    """The bits of an array of float64, or of complex128."""

    words: UInt32[Array, "*shape parts 2"]

    def restored(self) -> Array:
        parts = lax.bitcast_convert_type(self.words, np.float64)
        return parts[..., 0] if parts.shape[-1] == 1 else lax.complex(parts[..., 0], parts[..., 1])


class InWords(eqx.Module, Generic[Tree]):
    """A float64 pytree, kept bit for bit while JAX has float64 turned off. It has no derivative."""

    tree: Tree

    def __init__(self, tree: Tree) -> None:
        def as_words(leaf: object) -> object:
            if not eqx.is_array(leaf):
                return leaf
            values = np.array(leaf, order="C")
            if values.dtype not in (np.float64, np.complex128):
                return jax.device_put(values)
            words = values.ravel().view(np.uint32).reshape(*values.shape, values.itemsize // 8, 2)
            return _Words(jax.device_put(words))

        self.tree = jax.tree.map(as_words, tree)

    def restored(self) -> Tree:
        """Call it where float64 is on."""
        return jax.tree.map(
            lambda x: x.restored() if isinstance(x, _Words) else x,
            self.tree,
            is_leaf=lambda x: isinstance(x, _Words),
        )
