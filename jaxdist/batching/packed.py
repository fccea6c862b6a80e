"""A pytree of arrays as one flat node, which is quick to pass to a compiled program."""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from jaxdist.batching.jax_internals import outside_transformations

Tree = TypeVar("Tree")

_MOST_JOINED = 4096  # numbers; to cut a larger array out again costs more than to pass it


class _Piece(NamedTuple):
    array: int
    start: int
    shape: tuple[int, ...]

    def of(self, arrays: Sequence[Array]) -> Array:
        whole, stop = arrays[self.array], self.start + math.prod(self.shape)
        if isinstance(whole, jax.core.Tracer):
            return lax.reshape(lax.slice(whole, [self.start], [stop]), self.shape)
        with jax.ensure_compile_time_eval():
            own = np.asarray(whole)[..., self.start : stop]
            return jax.device_put(own.reshape(own.shape[:-1] + self.shape))


@dataclass(frozen=True, eq=False)
class _TreeSkeleton:
    """All of a pytree but its arrays. It is hashed once, and quick to compare with itself."""

    structure: PyTreeDef
    others: tuple[Hashable, ...]
    is_array: tuple[bool, ...]
    pieces: tuple[_Piece | int, ...] | None = None  # if joined: where each array is

    @cached_property
    def _hash(self) -> int:
        return hash((self.structure, self.others, self.pieces))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, _TreeSkeleton)
            and (self.structure, self.others, self.pieces)
            == (other.structure, other.others, other.pieces)
        )


@jax.tree_util.register_pytree_node_class
class Packed(Generic[Tree]):
    """A pytree as one flat node. Walking nested modules takes longer than a small solve does."""

    def __init__(self, arrays: Sequence[Array], layout: _TreeSkeleton) -> None:
        self.arrays, self.layout = arrays, layout

    @staticmethod
    def of(tree: Tree) -> "Packed[Tree]":
        leaves, structure = jax.tree.flatten(tree)
        is_array = tuple(map(eqx.is_array, leaves))
        others = tuple(None if array else x for x, array in zip(leaves, is_array, strict=True))
        arrays = tuple(x for x, array in zip(leaves, is_array, strict=True) if array)
        return Packed(arrays, _TreeSkeleton(structure, others, is_array))

    @staticmethod
    def joined(tree: Tree) -> "Packed[Tree]":
        """With the small arrays of each type as one: a call pays half a microsecond for each."""
        plain = Packed.of(tree)
        if not outside_transformations() or any(
            isinstance(x, jax.core.Tracer) for x in plain.arrays
        ):
            return plain
        groups, pieces = dict[object, list[Array]](), list[_Piece | int]()
        for index, array in enumerate(plain.arrays):
            joins = array.size <= _MOST_JOINED and not getattr(array, "weak_type", False)
            group = groups.setdefault(key := array.dtype if joins else index, [])
            place = list(groups).index(key)
            pieces.append(
                _Piece(place, sum(x.size for x in group), array.shape) if joins else place
            )
            group.append(array)
        arrays = [
            group[0]
            if isinstance(key, int)
            else np.concatenate([np.asarray(x).ravel() for x in group])
            for key, group in groups.items()
        ]
        packed = Packed[Tree](jax.device_put(arrays), replace(plain.layout, pieces=tuple(pieces)))
        packed.value = tree
        return packed

    @cached_property
    def value(self) -> Tree:
        own, layout = self.arrays, self.layout
        if layout.pieces is not None:
            own = [own[x] if isinstance(x, int) else x.of(own) for x in layout.pieces]
        arrays = iter(own)
        places = zip(layout.others, layout.is_array, strict=True)
        return layout.structure.unflatten([next(arrays) if array else x for x, array in places])

    def __reduce__(self) -> tuple[Callable[[Tree], "Packed[Tree]"], tuple[Tree]]:
        """As the tree itself: a copy of its structure would hold copies of equinox's sentinels."""
        joined = {x.array for x in self.layout.pieces or () if isinstance(x, _Piece)}
        is_stack = any(self.arrays[index].ndim > 1 for index in joined)
        return Packed.joined if joined and not is_stack else Packed.of, (self.value,)

    def __deepcopy__(self, memo: dict[int, object]) -> "Packed[Tree]":
        """The layout is shared, so that a call finds its program as quickly."""
        return Packed(copy.deepcopy(self.arrays, memo), self.layout)

    def tree_flatten(self) -> tuple[Sequence[Array], _TreeSkeleton]:
        return self.arrays, self.layout

    @classmethod
    def tree_unflatten(cls, layout: _TreeSkeleton, arrays: Sequence[Array]) -> Self:
        return cls(arrays, layout)
