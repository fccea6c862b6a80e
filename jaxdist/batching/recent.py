"""What was made last from objects that never change, such as a network's factors."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxdist.batching.schedule import chosen_schedule

Made = TypeVar("Made")

_MOST_KEPT = 2


class Recent(Generic[Made]):
    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[tuple[PyTree, ...], Made]] = {}

    def get(self, sources: tuple[PyTree, ...], options: Hashable, make: Callable[[], Made]) -> Made:
        """`make()`, or what it gave for these very `sources` and equal `options`."""
        key = *map(id, sources), options, chosen_schedule()
        entry = self._kept.pop(key, None)
        if entry is None:
            entry = sources, make()  # holding the sources keeps their ids from being reused
            if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(sources)):
                return entry[1]  # NumPy's arrays can change
        self._kept[key] = entry
        for old in list(self._kept)[:-_MOST_KEPT]:
            self._kept.pop(old, None)
        return entry[1]
