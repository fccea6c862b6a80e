"""What a balanced grid is made of: MATPOWER's branch model, and ZIP loads."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdist.batching.arrays import xp


class BalancedData(eqx.Module):
    """What a file says, in its order and per unit. None stands for a feature that is absent.

    A branch is an ideal transformer of complex `ratio` at its from end, then a pi section.
    """

    from_node: Int[Array, " branches"]
    to_node: Int[Array, " branches"]
    r: Float[Array, " branches"]
    x: Float[Array, " branches"]
    closed: Bool[Array, " branches"]
    source: Int[Array, " sources"]
    source_vm: Float[Array, " sources"]
    source_va: Float[Array, " sources"]
    ratio: Complex[Array, " branches"] | None = None
    charging: Complex[Array, "branches 2"] | None = None  # at the from end and at the to end
    live_end: Bool[Array, "branches 2"] | None = None  # an end that an open branch still hangs on
    shunt: Complex[Array, " nodes"] | None = None
    held: Int[Array, " generators"] | None = None  # nodes whose magnitude a generator holds
    held_vm: Float[Array, " generators"] | None = None
    held_q: Float[Array, "generators 2"] | None = None  # their lowest and highest reactive power
    # The shares of each node's p and q that are a constant impedance, and a constant current.
    zip_shares: Float[Array, "2 2 nodes"] | None = None
    current_limit: Float[Array, "branches 2"] | None = None  # at each end; 0 for none
    # The part of `shunt` that stands for open branches that were left out. It counts as loss.
    dangling: Complex[Array, " nodes"] | None = None
    # Tap changers. Their present taps are part of `ratio`, `r`, `x` and `charging` already.
    tap: Float[Array, " changers"] | None = None
    tap_branch: Int[Array, " changers"] | None = None
    tap_at_to_end: Bool[Array, " changers"] | None = None
    may_be_dead: Bool[Array, " nodes"] | None = None  # buses that were cut off on purpose

    def hanging_admittance(self) -> Complex[Array, "branches 2"]:
        """What each end of an open branch draws through its own charging."""
        z = self.r + 1j * self.x
        if self.live_end is None or self.charging is None:
            return xp.zeros((len(z), 2), z.dtype)
        far = self.charging[:, ::-1]
        seen = xp.asarray(self.charging + far / (1 + z[:, None] * far))
        if self.ratio is not None:
            seen = seen.at[:, 0].divide(xp.abs(self.ratio) ** 2)
        return xp.where(self.live_end & ~self.closed[:, None], seen, 0)

    def with_tap(self, tap: Float[Array, " changers"]) -> "BalancedData":
        """The data at other taps. A tap at the to end also changes the branch's per-unit base."""
        assert self.tap is not None and self.tap_at_to_end is not None
        ones, change = xp.ones_like(self.r), tap / self.tap
        at_from = ones.at[self.tap_branch].set(xp.where(self.tap_at_to_end, 1, change))
        at_to = ones.at[self.tap_branch].set(xp.where(self.tap_at_to_end, change, 1))
        return dataclasses.replace(
            self,
            tap=tap,
            r=self.r * at_to**2,
            x=self.x * at_to**2,
            ratio=(ones + 0j if self.ratio is None else self.ratio) * at_from / at_to,
            charging=None if self.charging is None else self.charging / at_to[:, None] ** 2,
        )


class ZipFactor(NamedTuple):
    """The injection over its value at 1 p.u., and the derivative of that in the squared voltage."""

    value: Array
    slope: Array


def zip_factor(impedance: Array, current: Array, v: Array) -> ZipFactor:
    vm = xp.sqrt(v)
    return ZipFactor(1 + impedance * (v - 1) + current * (vm - 1), impedance + current / (2 * vm))
