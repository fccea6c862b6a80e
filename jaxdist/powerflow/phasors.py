"""Magnitudes of voltages between phases, with derivatives that stay finite at zero."""

import jax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.programs import ALWAYS, staged


def safe_sqrt(values: Array) -> Array:
    """The square root, with a zero derivative at zero."""
    zero = values == 0
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, values)))


@jax.custom_jvp
def square_root(values: Array) -> Array:
    """With a derivative that XLA vectorizes, as it does not 1 / sqrt."""
    return xp.sqrt(values)


@square_root.defjvp
def _square_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = square_root(*primals)
    return root, tangents[0] * (root / (2 * primals[0]))


@jax.custom_jvp
def pair_magnitudes(pairs: Float[Array, "n 2 chunk"]) -> Float[Array, "n chunk"]:
    """With a derivative that is zero at zero. Its transpose pads nothing, which would be slow."""
    return xp.sqrt(pairs[:, 0] ** 2 + pairs[:, 1] ** 2)


@pair_magnitudes.defjvp
def _pair_magnitudes_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    length = pair_magnitudes(*primals)
    direction = primals[0] / xp.where(length == 0, 1, length)[:, None]
    return length, (direction * tangents[0]).sum(axis=1)


def magnitude(values: Array) -> Array:
    return safe_sqrt(values.real**2 + values.imag**2)


def across(vm: Array, va: Array, ends: Int[Array, "2 ports"]) -> Array:
    """The magnitude between pairs of nodes, by the law of cosines. Past the last is the ground."""
    (first, second), (one, other) = (
        [values.at[..., nodes].get(mode="fill", fill_value=0) for nodes in ends]
        for values in (vm, va)
    )
    return safe_sqrt((first - second) ** 2 + 4 * first * second * xp.sin((one - other) / 2) ** 2)


def between(first: Array, second: Array) -> Array:
    """The voltage between two nodes, per unit of its own nominal value.

    That is √3 between two of three phases, 2 across a split phase, and 1 against a neutral or the
    ground. The phasors themselves tell which it is.
    """
    one, other = lax.stop_gradient((first, second))
    larger, smaller = xp.maximum(abs(one), abs(other)), xp.minimum(abs(one), abs(other))
    split_phase = (one * other.conj()).real < -0.94 * larger * smaller
    nominal = xp.where(smaller > 0.4 * larger, xp.where(split_phase, 2, 3**0.5), 1)
    return magnitude(first - second) / nominal.astype(larger.dtype)


@staged(ALWAYS)
def line_to_line(vm: Array, va: Array, pairs: Int[ArrayLike, "pairs 2"]) -> Array:
    ends = (vm * xp.exp(1j * va))[..., pairs]
    return between(ends[..., 0], ends[..., 1]).astype(vm.dtype)


@staged(ALWAYS)
def unbalance(vm: Array, va: Array, triples: Int[ArrayLike, "buses 3"]) -> Array:
    """The negative sequence over the positive one, whichever way the phases turn."""
    phases = (vm * xp.exp(1j * va))[..., triples]
    turn = xp.exp(2j * xp.pi / 3 * xp.arange(3)).astype(phases.dtype)
    one, other = (magnitude((phases * by).sum(axis=-1)) for by in (turn, turn.conj()))
    larger = xp.maximum(one, other)
    return xp.minimum(one, other) / xp.where(larger == 0, 1, larger)


@staged(ALWAYS)
def no_unbalance(vm: Array) -> Array:
    """Zero, or NaN where the power flow failed."""
    return 0 * vm
