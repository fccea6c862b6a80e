"""Telling values that can be read from those that JAX is tracing."""

import jax
from jaxtyping import PyTree


def is_concrete(tree: PyTree) -> bool:
    """Whether the values can be read here: not traced, and not spread over other processes."""
    return not any(
        isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(tree)
    )
