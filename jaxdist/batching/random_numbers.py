"""JAX's own random numbers in any shape, from a few programs."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxdist.batching.arrays import to_device
from jaxdist.batching.jax_internals import draws_by_place
from jaxdist.batching.programs import NEVER, is_eager, staged

Distribution = Callable[[PRNGKeyArray, tuple[int, ...], np.dtype], Array]

# A program draws a power of two between these, or a multiple of the larger.
_FEWEST, _MOST = 2**17, 2**23


def draw(
    distribution: Distribution, key: PRNGKeyArray, shape: tuple[int, ...], dtype: np.dtype
) -> Array:
    """`distribution(key, shape, dtype)`, such as `jax.random.uniform`.

    With JAX's default generator each number depends only on the key and on its place in the
    flattened array. So an eager call takes the start of a longer array, of one of a few lengths.
    """
    if not (is_eager(key) and draws_by_place(key)):
        return distribution(key, shape, dtype)
    count = math.prod(shape)
    length = min(
        2 ** math.ceil(math.log2(max(count, _FEWEST))), _MOST * math.ceil(count / _MOST) or _FEWEST
    )
    numbers = (_few_numbers if length == _FEWEST else _numbers)(distribution, key, length, dtype)
    return to_device(np.asarray(numbers)[:count].reshape(shape))


def _flat(distribution: Distribution, key: PRNGKeyArray, length: int, dtype: np.dtype) -> Array:
    return distribution(key, (length,), dtype)


_few_numbers, _numbers = staged(NEVER)(_flat), staged(NEVER, most_for_quick=NEVER)(_flat)
