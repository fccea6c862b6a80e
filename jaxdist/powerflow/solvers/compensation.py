"""The compensation method, for taps and capacitors that differ by scenario.

They become currents on the factors that all scenarios share. See Alsac, Stott and Tinney,
"Sparsity-Oriented Compensation Methods for Modified Network Solutions".

A tap scales the voltage of its winding by 1 + d. That is the same as a voltage source d v in
series with each pin of the winding, and a current source d i beside it. A capacitor that is on by
d more draws d y v. So each such *source* is z = d x, for a quantity x that is linear in the
voltages, and x = w - R z, with w its value without the sources. Each scenario inverts the small
matrix I + d R. In this form its entries are near 1, however large a regulator's admittance is.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.schedule import rows
from jaxdist.linalg.ladder import across_ports
from jaxdist.linalg.sparse_lu import (
    Pairs,
    SparseLU,
    as_complex,
    as_pairs,
    real_matrices,
    times_pairs,
)
from jaxdist.network.adjustable import Varied
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.multiphase_data import MultiphaseData

Changes = Float[Array, "settings chunk"]  # from the network's own settings


class EntryChanges(eqx.Module):
    """How the entries of the primitive matrices depend on the settings."""

    slot: Int[Array, " entries"]  # the number of settings for an entry that has none
    linear: Complex[Array, " entries"]  # the coefficient of d
    quadratic: Complex[Array, " entries"]  # that of (1 + d)² - 1
    own_taps: Float[Array, " taps"]

    def __init__(self, data: MultiphaseData, varied: Varied) -> None:
        element, count = data.pin_element[data.entry_pin], len(varied.rows)
        slots = (
            xp.full(len(data.tap), count, xp.int32)
            .at[np.array(varied.elements, int)]
            .set(xp.arange(len(varied.elements), dtype=xp.int32))
        )
        self.slot, turns = slots[element], (data.tap_at_import / data.tap)[element]
        is_tap = self.slot < len(varied.taps)
        self.linear = xp.where(is_tap, turns * data.y_tap[0], data.y_closed - data.y_open)
        self.quadratic = turns**2 * data.y_tap[1]
        self.own_taps = data.tap[np.array(varied.taps, int)]

    def strengths(self, changes: Changes) -> Changes:
        """The d of each setting."""
        taps, own = changes[: len(self.own_taps)], self.own_taps[:, None]
        return xp.concatenate([-taps / (own + taps), changes[len(taps) :]])

    def by_slot(self, changes: Changes) -> Changes:
        """The strengths, and a row of zeros for the entries that have no setting."""
        none = xp.zeros((1, changes.shape[1]), changes.dtype)
        return xp.concatenate([self.strengths(changes), none])

    def __call__(self, changes: Changes, entries: Array | slice = slice(None)) -> Array:
        """What the settings add to some entries, `(*entries, chunk)`."""
        d = self.by_slot(changes)[self.slot[entries]]
        return d * (self.linear[entries][..., None] + (2 + d) * self.quadratic[entries][..., None])


class Compensation(eqx.Module):
    """What all scenarios share. The matrices act on interleaved (real, imaginary) pairs."""

    entries: EntryChanges
    slot: Int[Array, " sources"]
    coupling: Complex[Array, "sources sources"]  # R
    at_no_load: Float[
        Array, "sources 2 columns"
    ]  # w with no port current, as `at_source_voltage` takes it
    from_ports: Float[Array, "2*sources 2*ports"]  # w, per unit of port current
    to_ports: Float[Array, "2*ports 2*sources"]  # the voltage per unit of z
    to_nodes: Float[Array, "2*nodes 2*sources"]

    def __init__(
        self, grid: MultiphaseGrid, varied: Varied, factors: SparseLU, open_circuit: Pairs
    ) -> None:
        data, size, adjustable = grid.data, factors.size, grid.adjustable
        self.entries = entries = EntryChanges(data, varied)
        tapped = adjustable.places(varied.taps)
        places = np.r_[tapped, adjustable.places(varied.capacitors)]
        pins, windings = adjustable.pins[places], len(tapped)
        slot = varied.slots(tuple(adjustable.owners[place] for place in places))
        row = xp.full(len(data.pin_node), len(pins)).at[pins].set(xp.arange(len(pins)))

        def pin_rows(values: Array) -> Array:
            empty = xp.zeros((len(pins), size), values.dtype)
            return empty.at[row[data.entry_pin], data.entry_node].add(values, mode="drop")

        voltage = (data.pin_node[pins, None] == xp.arange(size)).astype(entries.linear.dtype)
        current = pin_rows(entries.linear + entries.quadratic)
        # First the current sources of all pins, and then the voltage sources of the windings.
        probe = xp.concatenate([current, voltage[:windings]])
        drive = xp.concatenate([voltage, current[:windings]])
        self.slot = xp.asarray(np.r_[slot, slot[:windings]])
        response = as_complex(factors.solve(as_pairs(drive.T)))
        # A winding's current also depends directly on the sources in series with it.
        direct = pin_rows(entries.quadratic).at[:, data.pin_node[pins[:windings]]].get(mode="clip")
        direct *= slot[:, None] == slot[:windings]
        self.coupling = (probe @ response).at[: len(pins), len(pins) :].add(-direct)
        self.at_no_load = as_pairs(probe @ as_complex(open_circuit))
        adjoint = factors.solve_transposed(as_pairs(probe.T.conj()))
        self.from_ports = real_matrices(across_ports(data.port_nodes, as_complex(adjoint).conj()).T)
        self.to_ports = real_matrices(-across_ports(data.port_nodes, response))
        self.to_nodes = real_matrices(-response)


class Sources(eqx.Module):
    """The compensation of one chunk of scenarios."""

    shared: Compensation
    changes: Changes
    strength: Float[Array, "sources 1 chunk"]
    inverse: tuple[Array, Array]  # of I + d R: real and imaginary parts (column, row, chunk)

    def __init__(self, shared: Compensation, changes: Changes) -> None:
        self.shared, self.changes = shared, changes
        self.strength = shared.entries.strengths(changes)[shared.slot, None]
        d, coupling = lax.stop_gradient((self.strength[:, 0], shared.coupling.T[..., None]))
        identity = xp.eye(len(d), dtype=d.dtype)[..., None]
        self.inverse = _inverse(identity + d * coupling.real, d * coupling.imag)

    def rise(self, current: Pairs | None, *, at_ports: bool) -> Pairs:
        """The voltage that the sources add because of port currents, or else at no load."""
        shared = self.shared
        if current is None:
            unadjusted = at_source_voltage(shared.at_no_load, self.changes)
        else:
            unadjusted = times_pairs(shared.from_ports, current)
        real, imaginary = self.inverse

        def solve(_: object, right: Pairs) -> Pairs:
            a, b = right[:, 0, None], right[:, 1, None]
            return rows(_total(real * a - imaginary * b), _total(real * b + imaginary * a))

        def transposed(_: object, right: Pairs) -> Pairs:
            a, b = right[:, 0], right[:, 1]
            return rows((real * a + imaginary * b).sum(1), (real * b - imaginary * a).sum(1))

        sources = lax.custom_linear_solve(
            lambda z: z + self.strength * times_pairs(real_matrices(shared.coupling), z),
            self.strength * unadjusted,
            solve,
            transposed,
        )
        return times_pairs(shared.to_ports if at_ports else shared.to_nodes, sources)


def at_source_voltage(table: Pairs, changes: Changes) -> Pairs:
    """A table's first column holds at the sources' own voltage. The others are slopes in each."""
    count = table.shape[-1] - 1
    return sum(
        (table[..., k, None] * changes[k - 1 - count] for k in range(1, count + 1)), table[..., :1]
    )


def _total(terms: Array) -> Array:
    """The sum over the first axis. Written out, a short one fuses with what makes its terms."""
    return sum(terms[1:], terms[0]) if len(terms) <= 48 else terms.sum(axis=0)


class _GaussJordanStep(NamedTuple):
    """Each field holds a real and an imaginary part."""

    matrix: tuple[Array, Array]
    column: tuple[Array, Array]
    row: tuple[Array, Array]


def _inverse(real: Array, imaginary: Array) -> tuple[Array, Array]:
    """Gauss-Jordan in place, with the scenarios last and no complex type, so that it vectorizes.

    Each step subtracts one column times one row. They are carried from the step before, since XLA
    would otherwise compute them again for every entry.
    """
    size = len(real)

    def with_factors(at: Array | int, real: Array, imaginary: Array) -> _GaussJordanStep:
        unit, at = (xp.arange(size) == at)[:, None], xp.minimum(at, size - 1)
        c, d, a, b = real[at, at], imaginary[at, at], real[at] + unit, imaginary[at]
        per_pivot = 1 / (c * c + d * d)
        row = (a * c + b * d) * per_pivot, (b * c - a * d) * per_pivot
        return _GaussJordanStep((real, imaginary), (real[:, at] - unit, imaginary[:, at]), row)

    def eliminate(at: Array, last: _GaussJordanStep) -> _GaussJordanStep:
        (real, imaginary), (a, b) = last.matrix, last.row
        e, f = (part[:, None] for part in last.column)
        return with_factors(at + 1, real - (e * a - f * b), imaginary - (e * b + f * a))

    return lax.fori_loop(0, size, eliminate, with_factors(0, real, imaginary)).matrix
