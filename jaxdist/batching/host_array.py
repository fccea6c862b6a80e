"""The array of the host's evaluator."""

from typing import Self

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import Array

from jaxdist.batching.host_indexing import Indexer


class HostArray(np.ndarray):
    """A NumPy array with JAX's habits: it has `.at[]`, and `x += y` makes a new array."""

    viewed: Array | None = None  # the JAX array that it shows whole, if any
    is_scratch = False  # a running loop's own copy, which `schedule.put` may overwrite

    @property
    def at(self) -> Indexer[Self]:
        return Indexer(self)

    def argsort(self, axis: int | None = -1, **options: bool | None) -> Self:  # type: ignore[override]
        """Stable, as JAX's is."""
        return super().argsort(axis, **options | {"stable": True})  # type: ignore[arg-type, return-value]

    def _out_of_place(self, _: object) -> Self:
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __imatmul__ = __ipow__ = _out_of_place  # type: ignore[assignment]
    __itruediv__ = __ifloordiv__ = __imod__ = _out_of_place  # type: ignore[assignment]
    __iand__ = __ior__ = __ixor__ = __ilshift__ = __irshift__ = _out_of_place  # type: ignore[assignment]


def as_host_array(values: npt.ArrayLike) -> HostArray:
    array = np.asarray(values).view(HostArray)
    if isinstance(values, jax.Array):
        array.viewed = values
    return array
