"""Comparisons that fail on NaN, which is the solver's value for failure.

NumPy and pandas take NaN on both sides for agreement, so two failed solutions would match.
`conftest.py` calls `install`, and from then on a test that means NaN says so with
`equal_nan=True`, which all of these functions then take.

`==`, `np.allclose`, `np.array_equal`, `pytest.approx`, `eqx.tree_equal` and
`torch.testing.assert_close` refuse NaN as they are.

In JAX 0.10.2 on a CPU, `max` and `min` skip NaN among 4,096 numbers or more, so
`error.max() < 1e-6` would hold for a batch that has failed. In a test these methods give NaN; in
jaxdist they stay JAX's own.
"""

import functools
import inspect
import sys
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jax._src.array import ArrayImpl

NUMPY_ASSERTIONS = (
    "assert_allclose",
    "assert_almost_equal",
    "assert_approx_equal",
    "assert_array_almost_equal",
    "assert_array_equal",
    "assert_array_less",
    "assert_array_max_ulp",
    "assert_equal",
)
PANDAS_ASSERTIONS = (
    "assert_extension_array_equal",
    "assert_frame_equal",
    "assert_index_equal",
    "assert_series_equal",
)


def holds_nan(value):
    if isinstance(value, Mapping):
        return any(map(holds_nan, value.values()))
    if isinstance(value, list | tuple):
        return any(map(holds_nan, value))
    array = np.asarray(value)
    if array.dtype != object:
        return bool((array != array).any())
    return any(holds_nan(item) for item in array.flat if item is not value)


def _refusing_nan(assertion):
    signature = inspect.signature(assertion)

    @functools.wraps(assertion)
    def strict(*arguments, equal_nan=False, **options):
        __tracebackhide__ = True
        result = assertion(*arguments, **options)
        compared = list(signature.bind(*arguments, **options).arguments.values())[:2]
        if not equal_nan and holds_nan(compared):
            raise AssertionError("The comparison holds NaN. If that is meant, pass equal_nan=True.")
        return result

    return strict


def _keeping_nan(extreme, name):
    @functools.wraps(extreme)
    def strict(array, *arguments, **options):
        if _calling_package() in ("tests", "__main__") and holds_nan(array):
            return getattr(np.asarray(array), name)(*arguments, **options)
        return extreme(array, *arguments, **options)

    return strict


def _calling_package():
    """Who called the caller. `np.max` only hands an array on to its own method."""
    frame = sys._getframe(2)
    while (package := frame.f_globals.get("__name__", "").partition(".")[0]) == "numpy":
        frame = frame.f_back
    return package


def install():
    for name in ("max", "min"):
        setattr(ArrayImpl, name, _keeping_nan(getattr(ArrayImpl, name), name))
    for module, names in ((np.testing, NUMPY_ASSERTIONS), (pd.testing, PANDAS_ASSERTIONS)):
        for name in names:
            setattr(module, name, _refusing_nan(getattr(module, name)))
