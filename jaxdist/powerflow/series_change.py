"""The derivative of a multiphase grid with respect to its lines' r and x."""

import dataclasses

import equinox as eqx
from jaxtyping import Array, Complex, Float, Int

from jaxdist.kernels.arrays import lax, xp
from jaxdist.kernels.small_matrices import inverse
from jaxdist.kernels.sparse_lu import Pairs, as_complex, as_pairs
from jaxdist.network.multiphase_data import MultiphaseData


class SeriesChange(eqx.Module):
    """Currents that are zero in value, and carry all dependence on r and x.

    They take the voltage across each line first. Entry by entry, rounding times the square of a
    switch's admittance would swamp the derivative.
    """

    y: Complex[Array, "lines k k"]
    pin: Int[Array, "lines 2 k"]
    node: Int[Array, "lines 2 k"]
    weight: Float[Array, "lines 2 k"]

    def __init__(self, data: MultiphaseData) -> None:
        lines, k, _ = data.r.shape
        line, row, column = xp.unravel_index(data.entry_series, data.r.shape)
        own = (data.entry_sign > 0) & (row == column)
        terminal = data.pin_terminal[data.entry_pin]
        place = xp.where(own, line, lines), terminal, row
        closed = data.closed[data.pin_element[data.entry_pin]]
        weight = (1 - 2 * terminal) * closed * xp.sqrt(xp.abs(lax.stop_gradient(data.entry_sign)))
        self.pin = xp.zeros((lines, 2, k), xp.int32).at[place].set(data.entry_pin, mode="drop")
        self.node = xp.minimum(data.pin_node[self.pin], len(data.node_bus) - 1)
        self.weight = xp.zeros((lines, 2, k)).at[place].set(weight, mode="drop")
        y = inverse(data.r + 1j * data.x)
        self.y = y - lax.stop_gradient(y)

    def into_pins(
        self, voltage: Complex[Array, "nodes chunk"]
    ) -> Complex[Array, "lines 2 k chunk"]:
        ends = self.weight[..., None] * voltage[self.node]
        return self.weight[..., None] * (self.y @ (ends[:, 0] + ends[:, 1]))[:, None]

    def __call__(self, pairs: Pairs) -> Pairs:
        voltage = as_complex(pairs)
        return as_pairs(xp.zeros_like(voltage).at[self.node].add(self.into_pins(voltage)))


def other_admittances(data: MultiphaseData) -> Complex[Array, " entries"]:
    """The entries, with no derivative in r and x."""
    fixed = dataclasses.replace(data, r=lax.stop_gradient(data.r), x=lax.stop_gradient(data.x))
    return fixed.admittances()
