"""The currents into a multiphase grid's elements, and the results that follow from them."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Complex, Float, Int

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.schedule import add, as_native_call, by_schedule, count, take
from jaxdist.linalg.ladder import Parts
from jaxdist.linalg.small_matrices import inverse
from jaxdist.linalg.sparse_lu import Pairs, as_complex, as_pairs
from jaxdist.network.multiphase_data import MultiphaseData
from jaxdist.powerflow.phasors import safe_sqrt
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


class Elements(NamedTuple):
    data: MultiphaseData
    entries: Complex[Array, " entries"]
    series: SeriesChange
    changed: tuple[EntryChanges, Changes] | None  # where settings differ by scenario


def _all_at_once(elements: Elements, pairs: Pairs) -> Complex[Array, "pins chunk"]:
    (data, entries, series, changed), voltage = elements, as_complex(pairs)
    entries = entries[:, None] if changed is None else entries[:, None] + changed[0](changed[1])
    current = xp.zeros((len(data.pin_node), pairs.shape[-1]), voltage.dtype)
    current = current.at[data.entry_pin].add(entries * voltage[data.entry_node])
    return current.at[series.pin].add(series.into_pins(voltage))


def _one_by_one(elements: Elements, pairs: Pairs) -> Complex[Array, "pins chunk"]:
    """With no table of all products, which would be ten times the size of the voltages."""
    data, entries, _, changed = elements
    tables = [entries] if changed is None else [entries, changed[0].linear, changed[0].quadratic]
    parts = [[table.real for table in tables], [table.imag for table in tables]]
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

    none = xp.zeros((len(data.pin_node), pairs.shape[-1]), pairs.dtype)
    return lax.complex(
        *as_native_call(lambda zero: count(zero, len(entries), 1, visit, (none, none)))
    )


@eqx.filter_custom_jvp
def _pin_currents(elements: Elements, pairs: Pairs) -> Complex[Array, "pins chunk"]:
    return by_schedule(lambda: _one_by_one(elements, pairs), lambda: _all_at_once(elements, pairs))


@_pin_currents.def_jvp
def _pin_currents_jvp(primals: tuple[Elements, Pairs], tangents: tuple) -> tuple[Array, Array]:
    return _pin_currents(*primals), eqx.filter_jvp(_all_at_once, primals, tangents)[1]


def results_at(elements: Elements, pairs: Pairs, branches: int) -> Results:
    data, current = elements.data, _pin_currents(elements, pairs)
    vm = safe_sqrt(pairs[:, 0] ** 2 + pairs[:, 1] ** 2)
    va = xp.arctan2(pairs[:, 1], xp.where(vm == 0, 1, pairs[:, 0]))
    power = as_complex(pairs).at[data.pin_node].get(mode="fill", fill_value=0) * current.conj()

    def per_branch(values: Array, at_from: bool) -> Array:
        branch = xp.where((data.pin_terminal == 0) == at_from, data.pin_branch, 2**30)
        total = xp.zeros((branches, pairs.shape[-1]), values.dtype)
        return total.at[branch].add(values, mode="drop")

    at_from, at_to = per_branch(power, True), per_branch(power, False)
    sent = per_branch(current, True)
    flows = at_from.real, at_from.imag, at_to.real, at_to.imag
    losses = (at_from + at_to).real.sum(axis=0)
    squared, share = sent.real**2 + sent.imag**2, xp.zeros_like(at_from.real)
    if data.pin_limit is not None:
        limit = xp.where(data.pin_limit > 0, data.pin_limit, xp.inf)[:, None]
        by_pin = (current.real / limit) ** 2 + (current.imag / limit) ** 2
        share = safe_sqrt(share.at[data.pin_branch].max(by_pin, mode="drop"))
    return Results(vm, va, *flows, safe_sqrt(squared), losses, squared, share)
