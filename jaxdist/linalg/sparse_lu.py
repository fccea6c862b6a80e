"""Sparse LU factorization in 2 x 2 real blocks, in the order that the host fixed.

This is Gaussian elimination with no pivoting between blocks, as in Tinney and Walker, "Direct
Solutions of Sparse Network Equations by Optimally Ordered Triangular Factorization". Each step is

    A_ij ← A_ij - A_ik A_kk⁻¹ A_kj

A block is a complex number, or the Jacobian between two buses. The last axis is the scenarios;
a matrix that all scenarios share has length 1 there.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
from jaxtyping import Array, Complex, Float

from jaxdist.batching.arrays import lax, on_host, xp
from jaxdist.batching.schedule import (
    add,
    as_native_call,
    by_schedule,
    count,
    multiply,
    rows,
    take,
    waves,
)
from jaxdist.linalg.elimination import Elimination, LevelledSteps

Blocks = Float[Array, "slots 2 2 #scenarios"]
Pairs = Float[Array, "n 2 scenarios"]


class SparseLU(eqx.Module):
    """A matrix with its factors. `solve` is differentiable in the matrix and the right side."""

    plan: Elimination
    matrix: Blocks
    factors: Blocks
    size: int = eqx.field(static=True)
    # A further linear term that is zero in value, but has a derivative.
    change: Callable[[Pairs], Pairs] | None

    def __init__(
        self,
        plan: Elimination,
        matrix: Blocks,
        size: int,
        change: Callable[[Pairs], Pairs] | None = None,
    ) -> None:
        self.plan, self.matrix, self.size, self.change = plan, matrix, size, change
        self.factors = _factor(plan, lax.stop_gradient(matrix))

    def solve(self, right: Pairs, quick: Callable[..., Pairs] | None = None) -> Pairs:
        """`quick(right, transposed=...)` may stand in for the substitutions. It is a pytree."""
        return self._solve(right, None) if quick is None else _solved_quickly((self, right, quick))

    def _solve(self, right: Pairs, quick: Callable[..., Pairs] | None) -> Pairs:
        plan = self.plan

        def times(x: Pairs) -> Pairs:
            own = product(plan, self.matrix, x)
            return own if self.change is None else own + self.change(x)

        substitute = quick or self.substitute
        return lax.custom_linear_solve(
            times,
            right,
            lambda _, right: substitute(right),
            lambda _, right: substitute(right, transposed=True),
        )

    @property
    def sign(self) -> Float[Array, " #scenarios"]:
        """Of the matrix's determinant."""
        a, b, c, d = (self.factors[: self.size, i, j] for i in range(2) for j in range(2))
        return xp.sign(a * d - b * c).prod(axis=0)

    def solve_transposed(self, right: Pairs) -> Pairs:
        if on_host():
            return self.substitute(right, transposed=True)
        return jax.linear_transpose(self.solve, right)(right)[0]

    def substitute(self, right: Pairs, *, transposed: bool = False) -> Pairs:
        """`solve` or its transpose, with no derivative."""
        if transposed:
            return self._substitute(xp.swapaxes(self.factors[self.plan.mirror], 1, 2), right)
        return self._substitute(self.factors, right)

    def solve_in_kernel(self, right: Pairs) -> Pairs:
        """A quicker `solve` with no derivative. It must run within `map_scenarios`."""
        return self._substitute(self.factors, right, native=True)

    def _substitute(self, factors: Blocks, right: Pairs, *, native: bool = False) -> Pairs:
        pivots = _inverse(factors[: self.size])
        scaled = -_product(factors, pivots[self.plan.column])
        eliminate = partial(_block_times, scaled[:, :, 0], scaled[:, :, 1])
        halfway = _run(self.plan.forward, eliminate, right, native)
        return multiply(pivots, _run(self.plan.backward, eliminate, halfway, native))


_System = tuple[SparseLU, Pairs, Callable[..., Pairs]]


@eqx.filter_custom_jvp
def _solved_quickly(system: _System) -> Pairs:
    """`custom_linear_solve` traces the product and the transpose too, so it waits until needed."""
    _, right, quick = system
    return quick(right)


@_solved_quickly.def_jvp
def _solved_quickly_jvp(primals: tuple[_System], tangents: tuple) -> tuple[Pairs, Pairs]:
    return eqx.filter_jvp(lambda system: SparseLU._solve(*system), primals, tangents)


def product(plan: Elimination, matrix: Blocks, x: Pairs) -> Pairs:
    return xp.zeros_like(x).at[plan.row].add(multiply(matrix, x[plan.column]))


def product_in_kernel(plan: Elimination, matrix: Blocks, x: Pairs) -> Pairs:
    """A quicker `product` with no derivative. It must run within `map_scenarios`."""

    def visit(slot: Array, total: Pairs) -> Pairs:
        term = _block_times(first, second, x, slot, take(plan.column, slot))
        return add(total, take(plan.row, slot), term)

    def loop(zero: Array) -> tuple[Array]:
        return (count(zero, len(matrix), 1, visit, zeros),)

    zeros, first, second = xp.zeros_like(x), matrix[:, :, 0], matrix[:, :, 1]
    return by_schedule(lambda: as_native_call(loop)[0], lambda: product(plan, matrix, x))


def _block_times(
    first_column: Array, second_column: Array, x: Pairs, slot: Array, row: Array
) -> Array:
    first, second = (take(x, row, j)[..., None, :] for j in range(2))
    return take(first_column, slot) * first + take(second_column, slot) * second


def as_blocks(values: Complex[Array, "*slots"]) -> Float[Array, "*slots 2 2 1"]:
    """Multiplication by complex numbers, as it acts on (real, imaginary) pairs."""
    a, b = values.real[..., None], values.imag[..., None]
    return block(a, -b, b, a)


def block(a: Array, b: Array, c: Array, d: Array) -> Array:
    """[[a, b], [c, d]] from arrays `(..., scenarios)`."""
    flat = rows(a, b, c, d)
    return flat.reshape(*flat.shape[:-2], 2, 2, flat.shape[-1])


def real_matrices(matrices: Complex[Array, "*batch rows columns"]) -> Array:
    """The real matrices that act on interleaved (real, imaginary) pairs."""
    *batch, rows, columns = matrices.shape
    return as_blocks(matrices)[..., 0].swapaxes(-3, -2).reshape(*batch, 2 * rows, 2 * columns)


def as_pairs(values: Complex[Array, "n scenarios"]) -> Pairs:
    return rows(values.real, values.imag)


def as_complex(pairs: Pairs) -> Complex[Array, "n scenarios"]:
    return lax.complex(pairs[:, 0], pairs[:, 1])


def _inverse(blocks: Array) -> Array:
    a, b, c, d = (blocks[..., i, j, :] for i in range(2) for j in range(2))
    return block(d, -b, -c, a) / (a * d - b * c)[..., None, None, :]


def _product(left: Array, right: Array) -> Array:
    first, second = (left[..., :, j, None, :] * right[..., None, j, :, :] for j in range(2))
    return first + second


def _factor(plan: Elimination, matrix: Blocks) -> Blocks:
    def update(matrix: Blocks, left: Array, pivot: Array, right: Array) -> Array:
        scaled = _product(take(matrix, left), _inverse(take(matrix, pivot)))
        return -_product(scaled, take(matrix, right))

    return _run(plan.factor, update, matrix)


def _run(
    steps: LevelledSteps, change: Callable[..., Array], state: Array, native: bool = False
) -> Array:
    """Add `change(state, *operands)` to the row that each step's first operand names."""
    total = len(steps.level)
    if total == 0:
        return state

    def visit(step: Array, state: Array) -> Array:
        target, *operands = jax.tree.map(lambda column: take(column, step), steps.operands)
        if step.ndim:
            target = xp.where(step < total, target, len(state))
        return add(state, target, change(state, *operands))

    def sequential() -> Array:
        if native:
            return as_native_call(lambda zero: (count(zero, total, 1, visit, state),))[0]
        return count(0, total, 1, visit, state)

    by_levels = partial(waves, steps.level, visit, state)
    return by_levels() if on_host() else by_schedule(sequential, by_levels)


def times_pairs(matrix: Float[Array, "2*rows 2*columns"], pairs: Pairs) -> Pairs:
    """The product with one of `real_matrices`."""
    chunk = pairs.shape[-1]
    flat = xp.matmul(matrix, pairs.reshape(matrix.shape[1], chunk), precision="highest")
    return flat.reshape(-1, 2, chunk)
