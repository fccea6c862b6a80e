"""The host's evaluator against JAX's."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdist as jd
from jaxdist.batching.arrays import evaluating_on_host, lax, value_and_slope, xp
from jaxdist.batching.host_array import as_host_array
from jaxdist.batching.random_numbers import draw
from jaxdist.batching.schedule import add, count, put, take, waves
from tests.helpers import KEY

pytestmark = pytest.mark.quick


def on_host(function, *arguments):
    arguments = jax.tree.map(as_host_array, arguments)
    before = jax.tree.map(np.copy, arguments)
    with evaluating_on_host():
        found = function(*arguments)
    assert_same(arguments, before)
    return found


def assert_same(found, expected, case=""):
    assert jax.tree.structure(found) == jax.tree.structure(expected), case
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        one, other = np.asarray(one), np.asarray(other)
        assert (one.shape, one.dtype) == (other.shape, other.dtype), case
        if one.dtype.kind not in "fc":
            np.testing.assert_array_equal(one, other, err_msg=case)
            continue
        for part in (np.real, np.imag):
            np.testing.assert_allclose(
                part(one), part(other), 1e-12, 1e-12, equal_nan=True, err_msg=case
            )


def numbers(rng, shape, dtype):
    values = rng.integers(1, 9, shape) * rng.choice([-1, 1], shape)
    if dtype is complex:
        return values + 1j * rng.normal(size=shape)
    return values > 0 if dtype is bool else values.astype(dtype)


SHAPE = 4, 3, 5
MASK = np.arange(12).reshape(4, 3) % 5 == 1
# Each takes two vectors of three numbers. None names a place twice if their numbers differ.
INDICES = {
    "rows": lambda i, j: i,
    "one row": lambda i, j: i[0],
    "a column of rows": lambda i, j: i[:, None],
    "Python's numbers": lambda i, j: (i, -1),
    "a number past the end": lambda i, j: (i, 3),
    "a number before the start": lambda i, j: (-5, j),
    "a list": lambda i, j: (slice(None), [-1, 0, 4]),
    "two axes": lambda i, j: (i, j),
    "a grid": lambda i, j: (i[:, None], j),
    "axes apart": lambda i, j: (i, slice(None, None, -2), j),
    "the last axis": lambda i, j: (..., j),
    "an ellipsis between": lambda i, j: (i, ..., j),
    "an ellipsis last": lambda i, j: (i, ...),
    "new axes": lambda i, j: (None, slice(1, 9), None, j),
    "a new axis after an ellipsis": lambda i, j: (..., j, None),
    "a mask": lambda i, j: MASK,
    "a mask of rows": lambda i, j: (MASK[:, 0], slice(None), j[0]),
    "a mask and numbers": lambda i, j: (MASK, j),
    "unsigned": lambda i, j: abs(i).astype(np.uint8)[:1],
    "no rows": lambda i, j: i[:0],
    "everything": lambda i, j: (),
}
METHODS = {
    float: ["set", "add", "subtract", "multiply", "divide", "min", "max"],
    complex: ["set", "add", "subtract", "multiply", "divide"],
    np.int32: ["set", "add", "subtract", "multiply", "min", "max"],
    np.uint8: ["set", "add", "subtract", "min", "max"],
    bool: ["set", "min", "max"],
}


@pytest.mark.parametrize("form", INDICES)
def test_indexing_gives_what_jax_gives_or_raises(form):
    rng = np.random.default_rng(list(INDICES).index(form))

    def case(mode, reads):
        dtype = list(METHODS)[rng.integers(len(METHODS))]
        method = "get" if reads else rng.choice(METHODS[dtype])
        options = {"fill_value": dtype(7)} if reads and rng.random() < 0.3 else {}
        array = numbers(rng, SHAPE, dtype)
        shape = jax.eval_shape(
            lambda i: jnp.asarray(array)[INDICES[form](i, i)], np.arange(3)
        ).shape
        # With "clip", several values may land on one place, and then any of them may be set.
        shape = () if (method, mode) == ("set", "clip") else shape[rng.integers(3) :]
        values = () if reads else (numbers(rng, shape, dtype),)

        def run(i, j):
            indexed = xp.asarray(array).at[INDICES[form](i, j)]
            return getattr(indexed, method)(*values, mode=mode, **options)

        return run, mode, f"{method} of {dtype.__name__}, mode={mode}"

    cases = [case(mode, reads) for mode in (None, "clip", "fill", "drop") for reads in (0, 1)]
    compiled = jax.jit(lambda i, j: [run(i, j) for run, *_ in cases])
    for reach in (0, 0, 1, 1, 2, 2, 3, 3):
        # Distinct places, counted from either end, and some further turns away.
        i, j = (
            rng.permutation(3) + length * rng.integers(-reach, reach + 1, 3) for length in (4, 15)
        )
        j = j if reach > 1 else rng.permutation(3) - 3 * reach
        for (run, mode, name), expected in zip(cases, compiled(i, j), strict=True):
            try:
                found = on_host(run, i, j)
            except IndexError:
                assert mode is None
                with pytest.raises(IndexError):
                    np.zeros(SHAPE)[INDICES[form](i, j)]
            else:
                assert_same(found, expected, f"{name}, at {i} and {j}")


def test_many_values_are_added_as_few_are():
    rng = np.random.default_rng(0)
    array, values = rng.normal(size=(6, 400)), rng.normal(size=(9, 400))
    rows, mask = np.array([0, -1, 5, 5, 6, -6, -7, 20, 2]), np.arange(6) > 0

    def sums(array, values):
        rows_of = array.at[rows]
        by_mode = [rows_of.add(values, mode=mode) for mode in ("drop", "clip")]
        return by_mode, array.at[rows[:4].repeat(2)].add(values[1:]), array.at[mask].add(values[:5])

    assert_same(on_host(sums, array, values), jax.jit(sums)(array, values))
    with pytest.raises(IndexError):
        as_host_array(array).at[rows].add(values)


@pytest.mark.parametrize("dtype", METHODS)
def test_the_default_fill_depends_on_the_type(dtype):
    def read(x):
        return x.at[np.array([-1, 3, -4])].get(mode="fill")

    array = np.arange(3).astype(dtype)
    assert_same(on_host(read, array), jax.jit(read)(array))


@pytest.mark.parametrize(
    "name",
    [
        "add",
        "sub",
        "mul",
        "matmul",
        "pow",
        "truediv",
        "floordiv",
        "mod",
        "and",
        "or",
        "xor",
        "lshift",
        "rshift",
    ],
)
def test_no_operator_changes_an_array_in_place(name):
    left = np.array([[5, 6], [7, 8]], float if name == "truediv" else int)
    right = np.array([[1, 2], [3, 1]])
    found = on_host(getattr(operator, f"__i{name}__"), left, right)
    assert_same(found, getattr(operator, f"__{name}__")(left, right))


def _row_swap(x):
    def step(i, table):
        first, second = take(table, i), take(table, i + 1)
        return put(put(table, i, second), i + 1, first)

    return count(0, 2, 1, step, x)


def _put_after_a_loop(x):
    table = count(0, 1, 1, lambda i, table: add(table, i, x[1]), x)
    return table, put(table, xp.int32(2), x[0]), add(table, xp.int32(1), x[0])


def _wave(x, **options):
    def step(rows, table):
        return add(table, rows, take(table, xp.zeros_like(rows)))

    return waves(xp.array([0, 1, 1]), step, x, **options)


ODD = np.array([1, np.nan, -np.inf, 0.0, -0.0, 1, np.inf, -np.nan, -2])
FUNCTIONS = {
    "cond": lambda x: [lax.cond(x[0, 0] > edge, xp.add, xp.subtract, x, x.T) for edge in (-9, 9)],
    "scan of a tree": lambda x: lax.scan(
        lambda total, step: (total + step[0], {"a": total * step[1], "b": None}), x[0], (x, x[0])
    ),
    "scan of nothing kept": lambda x: lax.scan(lambda total, row: (total * row, None), x[0], x),
    "map of a tree": lambda x: lax.map(lambda pair: (pair[0] * pair[1], pair[1]), (x, x[1])),
    "a flag of Python's": lambda x: lax.while_loop(
        lambda s: ~s[0] & (s[1] < 9), lambda s: (True, s[1] + 1), (False, xp.int32(0))
    ),
    "a flag that is negated": lambda x: lax.fori_loop(0, 3, lambda _, flag: ~flag, True),
    "no steps": lambda x: lax.fori_loop(2, 1, lambda i, total: total + i, x),
    "top_k of rows": lambda x: tuple(lax.top_k(x, 2)),
    "top_k of odd numbers": lambda x: tuple(lax.top_k(xp.asarray(ODD), 9)),
    "top_k of integers": lambda x: [
        tuple(lax.top_k(xp.array([0, np.iinfo(kind).min, 3, 3], kind), 3))
        for kind in (np.uint8, np.int32)
    ],
    "complex": lambda x: lax.complex(xp.asarray(ODD), xp.asarray(ODD[::-1])),
    "argsort": lambda x: [
        sort(xp.arange(99) % 3).astype(int) for sort in (xp.argsort, lambda y: y.argsort())
    ],
    "empty": lambda x: (xp.empty(9), xp.empty_like(x)),
    "no symmetry": lambda x: (xp.linalg.eigh(x)[0], xp.linalg.cholesky(x + 9 * xp.eye(3))),
    "take": lambda x: [
        take(x, xp.array(i, xp.int32), 1) for i in (-1, 1, 7, [-1, 0, 7], [[2], [-3]])
    ],
    "take before put": _row_swap,
    "put and add outside a loop": _put_after_a_loop,
    "put and add of rows": lambda x: [
        update(x, xp.array([2, -3, 1]), value)
        for update in (put, add)
        for value in (x, x[0], x[:1], x[0, 0])
    ],
    "waves": lambda x: (_wave(x), _wave(x, reverse=True), _wave(x, skip=True)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_stand_in_gives_what_jax_gives(name):
    x = np.random.default_rng(0).normal(size=(3, 3))
    assert_same(on_host(FUNCTIONS[name], x), jax.jit(FUNCTIONS[name])(x))


REFUSED = {
    "an unknown mode": (ValueError, lambda x: x.at[0].get(mode="wrap")),
    "an unknown mode of an update": (ValueError, lambda x: x.at[0].set(1, mode="one_hot")),
    "an unknown keyword": (TypeError, lambda x: x.at[-1].get(wrap_negative_indices=False)),
    "a fraction for integers": (TypeError, lambda x: x.astype(int).at[0].multiply(0.5)),
    "a quotient of integers": (TypeError, lambda x: x.astype(int).at[0].divide(2)),
    "complex for real": (TypeError, lambda x: x.at[0].add(1j)),
    "complex parts": (TypeError, lambda x: lax.complex(x, 1j * x)),
    "NumPy's function for lax's": (AttributeError, lambda x: lax.max(x, 0)),
    "lax's function for NumPy's": (AttributeError, lambda x: xp.stop_gradient(x)),
    "a function that JAX lacks": (AttributeError, lambda x: xp.copyto(x, 0)),
    "another cut-off": (AttributeError, lambda x: xp.linalg.pinv(x[None])),
    "a reversed scan": (TypeError, lambda x: lax.scan(lambda *s: s, x[0], x, reverse=True)),
    "an empty map": (ValueError, lambda x: lax.map(xp.sin, x[:0])),
    "steps of two lengths": (ValueError, lambda x: lax.map(sum, (x, x[1:]))),
    "too many of the largest": (ValueError, lambda x: lax.top_k(x, 4)),
    "a negative row": (IndexError, lambda x: put(x, xp.int32(-1), x[0])),
    "a row past the end": (IndexError, lambda x: add(x, xp.int32(3), x[0])),
    "a table of rows": (IndexError, lambda x: add(x, xp.zeros((2, 2), int), x[0])),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_host_refuses(name):
    error, function = REFUSED[name]
    with pytest.raises(error):
        on_host(function, np.arange(3.0))


def test_the_complex_step_gives_the_slope():
    def function(x):
        return xp.where(x > 1, xp.tanh(x), xp.sqrt(xp.maximum(x, 0.3)))

    x = np.linspace(0.1, 2, 12)
    with evaluating_on_host():
        host = value_and_slope(function, x)
    np.testing.assert_allclose(host, value_and_slope(function, jnp.asarray(x)), 1e-13)


@pytest.mark.parametrize("distribution", [jax.random.uniform, jax.random.normal])
def test_draws_are_those_of_jax(distribution):
    for key in (KEY, jax.random.PRNGKey(3), jax.random.key(3, impl="rbg")):
        found = draw(distribution, key, (3, 7, 5), np.float64)
        np.testing.assert_allclose(found, distribution(key, (3, 7, 5), np.float64), 1e-13)


@pytest.mark.parametrize("name", ["tangled", "looped", "four_wire"])
def test_a_fit_is_the_same_compiled(feeder, name):
    """A chosen schedule keeps all but the simplest steps off the host."""
    net = feeder(name)

    def predictions():
        data = jd.scenarios.der(net, 40, key=KEY)
        kind = jd.OptimizedLinDistFlow if name == "tangled" else jd.FittedTangent
        model = jd.fit(kind(net), data, "lstsq").model
        return data.vm, model(data.p, data.q), *model.flows(data.p, data.q)

    with jd.schedule("sequential"):
        compiled = predictions()
    for host, expected in zip(predictions(), compiled, strict=True):
        np.testing.assert_allclose(host, expected, rtol=1e-7, atol=1e-9)
