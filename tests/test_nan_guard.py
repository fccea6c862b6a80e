"""No comparison takes two failures for agreement."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from tests.helpers import run_python
from tests.nan_guard import NUMPY_ASSERTIONS

pytestmark = pytest.mark.quick


def assert_needs_equal_nan(assertion, left, right):
    with pytest.raises(AssertionError, match="equal_nan=True"):
        assertion(left, right)
    assertion(left, right, equal_nan=True)


@pytest.mark.parametrize("name", NUMPY_ASSERTIONS)
def test_numpy_takes_nan_only_when_told(name):
    assertion = getattr(np.testing, name)
    assert_needs_equal_nan(assertion, np.nan, np.nan)
    assertion(1.0, 2.0 if name == "assert_array_less" else 1.0)
    for wrong in (2.0, np.nan):
        with pytest.raises(AssertionError):
            assertion(wrong, 1.0, equal_nan=True)


@pytest.mark.parametrize(
    "holding",
    [
        lambda x: np.float32([1, x]),
        lambda x: np.array([1, complex(0, x)]),
        lambda x: jnp.array([[x]]),
        lambda x: {"name": "a", "parts": [None, np.ones(2), (np.array([x]),)]},
    ],
    ids=["float32", "complex", "jax", "nested"],
)
def test_one_nan_is_found_wherever_it_is(holding):
    np.testing.assert_equal(actual=holding(2.0), desired=holding(2.0))
    assert_needs_equal_nan(np.testing.assert_equal, holding(np.nan), holding(np.nan))


@pytest.mark.parametrize(
    ("name", "holding"),
    [
        ("assert_frame_equal", lambda x: pd.DataFrame({"bus": ["a", "b"], "vm": [1, x]})),
        ("assert_series_equal", lambda x: pd.Series([1, x])),
        ("assert_index_equal", lambda x: pd.Index([1, x])),
        ("assert_extension_array_equal", lambda x: pd.Categorical([1, x])),
    ],
)
def test_pandas_takes_nan_only_when_told(name, holding):
    assertion = getattr(pd.testing, name)
    assertion(holding(2.0), holding(2.0))
    assert_needs_equal_nan(assertion, holding(np.nan), holding(np.nan))


@pytest.mark.parametrize("name", ["max", "min"])
def test_the_extreme_of_a_large_jax_array_keeps_nan(name):
    values = np.ones((2, 5000))
    values[1, 7] = np.nan
    array = jnp.asarray(values)
    assert np.isnan(getattr(array, name)()) and np.isnan(getattr(np, name)(array))
    np.testing.assert_array_equal(getattr(array, name)(axis=1), [1, np.nan], equal_nan=True)


def test_a_fresh_interpreter_is_guarded_too():
    code = """
        import jax.numpy as jnp, numpy as np
        np.testing.assert_allclose(jnp.full(5000, np.nan).max(), np.nan)
    """
    with pytest.raises(AssertionError, match="equal_nan=True"):
        run_python(code)


def test_the_comparisons_that_are_left_alone_refuse_nan():
    failed = np.array([1, np.nan])
    assert failed != pytest.approx(failed) and not eqx.tree_equal(failed, failed)
    assert not np.allclose(failed, failed) and not np.array_equal(failed, failed)
