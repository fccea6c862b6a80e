"""Moving a pytree's real and complex arrays between single and double precision."""

from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

Tree = TypeVar("Tree")


def as_float64(tree: Tree) -> Tree:
    return _cast(tree, np.float64, np.complex128)


def as_float32(tree: Tree) -> Tree:
    return _cast(tree, np.float32, np.complex64)


def _cast(tree: Tree, real: type, imaginary: type) -> Tree:
    def cast(leaf: Array) -> Array:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return leaf.astype(imaginary if leaf.dtype.kind == "c" else real)

    return jax.tree.map(cast, tree)
