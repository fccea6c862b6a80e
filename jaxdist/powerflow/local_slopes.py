"""The slopes of currents that each depend on their own voltage alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdist.kernels.schedule import rows
from jaxdist.kernels.sparse_lu import Pairs


class LocalSlopes(NamedTuple):
    """A 2 x 2 block for each port, by its two columns."""

    by_real: Pairs
    by_imaginary: Pairs

    def times(self, change: Pairs) -> Pairs:
        return self.by_real * change[:, :1] + self.by_imaginary * change[:, 1:]

    def transposed_times(self, change: Pairs) -> Pairs:
        return rows(*(by[:, 0] * change[:, 0] + by[:, 1] * change[:, 1] for by in self))


def local_slopes(currents: Callable[[Pairs], Pairs], voltage: Pairs) -> LocalSlopes:
    _, linear = jax.linearize(currents, voltage)
    one, zero = jnp.ones_like(voltage[:, 0]), jnp.zeros_like(voltage[:, 0])
    return LocalSlopes(linear(rows(one, zero)), linear(rows(zero, one)))
