"""Comparisons that fail on NaN, which is the solver's value for failure.

NumPy and pandas take NaN on both sides for agreement, so two failed solutions would match.
`conftest.py` calls `install`, and from then on a test that means NaN says so with
`equal_nan=True`, which all of these functions then take.

`==`, `np.allclose`, `np.array_equal`, `pytest.approx`, `eqx.tree_equal` and
`torch.testing.assert_close` refuse NaN as they are.
"""

import functools
import inspect
from collections.abc import Mapping

import numpy as np
import pandas as pd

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


def install():
    for module, names in ((np.testing, NUMPY_ASSERTIONS), (pd.testing, PANDAS_ASSERTIONS)):
        for name in names:
            setattr(module, name, _refusing_nan(getattr(module, name)))
