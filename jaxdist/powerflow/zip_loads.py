"""Injections of balanced buses that are part impedance, part current and part constant power."""

from typing import NamedTuple

from jaxtyping import Array

from jaxdist.kernels.arrays import xp


class ZipFactor(NamedTuple):
    """The injection over its value at 1 p.u., and the derivative of that in the squared voltage."""

    value: Array
    slope: Array


def zip_factor(impedance: Array, current: Array, v: Array) -> ZipFactor:
    vm = xp.sqrt(v)
    return ZipFactor(1 + impedance * (v - 1) + current * (vm - 1), impedance + current / (2 * vm))
