"""The currents into a multiphase grid's elements, and the results that follow from them."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Complex, Float, Int, UInt32

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.schedule import add, as_native_call, by_schedule, count, take
from jaxdist.linalg.ladder import Parts
from jaxdist.linalg.small_matrices import inverse
from jaxdist.linalg.sparse_lu import Pairs, as_complex, as_pairs
from jaxdist.network.multiphase_data import MultiphaseData
from jaxdist.powerflow.phasors import pair_magnitudes, safe_sqrt
from jaxdist.powerflow.solution import Results
from jaxdist.powerflow.solvers.compensation import Changes, EntryChanges


def other_admittances(data: MultiphaseData) -> Complex[Array, " entries"]:
    """The entries, with no derivative in r and x."""
    fixed = dataclasses.replace(data, r=lax.stop_gradient(data.r), x=lax.stop_gradient(data.x))
    return fixed.admittances()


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


class Pins(NamedTuple):
    """Where each pin's results go. An index is unsigned, so that JAX emits no code to wrap it."""

    node: UInt32[Array, " pins"]  # any, on the ground
    is_live: Float[Array, "pins 1"]  # 0 on the ground
    branch: UInt32[Array, " pins"]
    end: UInt32[Array, " pins"]  # its branch at the from side; the to sides follow all those
    per_limit: Float[Array, "pins 1"] | None

    @staticmethod
    def of(data: MultiphaseData, branches: int) -> "Pins":
        is_live, limit = data.pin_node < len(data.node_bus), data.pin_limit
        branch = xp.where(data.pin_branch < branches, data.pin_branch, 2 * branches)
        return Pins(
            (data.pin_node * is_live).astype(xp.uint32),
            is_live[:, None].astype(data.r.dtype),
            branch.astype(xp.uint32),
            (branch + branches * (data.pin_terminal > 0)).astype(xp.uint32),
            None if limit is None else 1 / xp.where(limit > 0, limit, xp.inf)[:, None],
        )


class Elements(NamedTuple):
    data: MultiphaseData
    entries: Parts
    series: SeriesChange
    changed: tuple[EntryChanges, Changes] | None  # where settings differ by scenario


def _all_at_once(elements: Elements, pairs: Pairs) -> Complex[Array, "pins chunk"]:
    (data, parts, series, changed), voltage = elements, as_complex(pairs)
    entries = lax.complex(*parts)[:, None] + (0 if changed is None else changed[0](changed[1]))
    current = xp.zeros((len(data.pin_node), pairs.shape[-1]), voltage.dtype)
    current = current.at[data.entry_pin].add(entries * voltage[data.entry_node])
    return current.at[series.pin].add(series.into_pins(voltage))


def _one_by_one(elements: Elements, pairs: Pairs) -> Complex[Array, "pins chunk"]:
    """With no table of all products, which would be ten times the size of the voltages."""
    data, entries, _, changed = elements
    tables = [] if changed is None else [changed[0].linear, changed[0].quadratic]
    parts = [entries[0], *(x.real for x in tables)], [entries[1], *(x.imag for x in tables)]
    strengths = changed and changed[0].by_slot(changed[1])

    def admittance(entry: Array, own: Array, *changes: Array) -> Array:
        if changed is None or strengths is None:
            return take(own, entry)
        d = take(strengths, take(changed[0].slot, entry))
        return take(own, entry) + d * (take(changes[0], entry) + (2 + d) * take(changes[1], entry))

    def visit(entry: Array, current: Parts) -> Parts:
        g, b = (admittance(entry, *part) for part in parts)
        x, y = (take(pairs, take(data.entry_node, entry), part) for part in range(2))
        pin = take(data.entry_pin, entry)
        return add(current[0], pin, g * x - b * y), add(current[1], pin, g * y + b * x)

    def loop(zero: Array) -> Parts:
        none = xp.zeros((len(data.pin_node), pairs.shape[-1]), pairs.dtype)
        return count(zero, len(data.entry_pin), 1, visit, (none, none))

    return lax.complex(*as_native_call(loop))


@eqx.filter_custom_jvp
def _pin_currents(elements: Elements, pairs: Pairs) -> Complex[Array, "pins chunk"]:
    return by_schedule(lambda: _one_by_one(elements, pairs), lambda: _all_at_once(elements, pairs))


@_pin_currents.def_jvp
def _pin_currents_jvp(primals: tuple[Elements, Pairs], tangents: tuple) -> tuple[Array, Array]:
    return _pin_currents(*primals), eqx.filter_jvp(_all_at_once, primals, tangents)[1]


def results_at(elements: Elements, pins: Pins, pairs: Pairs, branches: int) -> Results:
    current, vm = _pin_currents(elements, pairs), pair_magnitudes(pairs)
    va = xp.arctan2(pairs[:, 1], xp.where(vm == 0, 1, pairs[:, 0]))
    power = as_complex(pairs[pins.node]) * pins.is_live * current.conj()
    none = xp.zeros((2 * branches, pairs.shape[-1]), power.dtype)
    at_from, at_to = xp.split(none.at[pins.end].add(power, mode="drop"), 2)
    sent = none[:branches].at[pins.end].add(current, mode="drop")  # the to sides fall off the end
    flows = at_from.real, at_from.imag, at_to.real, at_to.imag
    losses = (at_from + at_to).real.sum(axis=0)
    squared, share = sent.real**2 + sent.imag**2, xp.zeros_like(at_from.real)
    if pins.per_limit is not None:
        by_pin = (current.real * pins.per_limit) ** 2 + (current.imag * pins.per_limit) ** 2
        share = safe_sqrt(share.at[pins.branch].max(by_pin, mode="drop"))
    return Results(vm, va, *flows, safe_sqrt(squared), losses, squared, share)
