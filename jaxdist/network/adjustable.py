"""The transformers and capacitors whose setting may differ from one scenario to the next."""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxdist.batching.programs import is_concrete
from jaxdist.errors import JaxdistError
from jaxdist.linalg.tree import indices
from jaxdist.network.labels import Labels
from jaxdist.network.multiphase_data import MultiphaseData

PLAUSIBLE_TAPS = 0.5, 1.5


class Varied(NamedTuple):
    """Some transformers and capacitors, as rows of the grid's `tap` and `closed`, and the sources.

    A vector of their *settings* holds the taps, the capacitors' states, and the sources' voltages.
    """

    taps: tuple[int, ...] = ()
    capacitors: tuple[int, ...] = ()
    sources: tuple[int, ...] = ()  # none, or the nodes of all

    @property
    def elements(self) -> tuple[int, ...]:
        return self.taps + self.capacitors

    @property
    def rows(self) -> tuple[int, ...]:
        """A key for each setting. A source's is the complement of its node, and so negative."""
        return self.elements + tuple(~node for node in self.sources)

    def slots(self, rows: tuple[int, ...]) -> Int[np.ndarray, " rows"]:
        """The places of some of these elements in a vector of settings."""
        place = {row: slot for slot, row in enumerate(self.rows)}
        return np.array([place[row] for row in rows], np.int32)

    def joined(self, other: "Varied") -> "Varied":
        taps, capacitors = (tuple(sorted({*self[kind], *other[kind]})) for kind in (0, 1))
        return Varied(taps, capacitors, self.sources or other.sources)


def checked_tap(name: object, tap: ArrayLike) -> Array:
    """Refuse a step number in place of a ratio."""
    lowest, highest = PLAUSIBLE_TAPS
    return checked_values(
        tap,
        lambda values: (values >= lowest) & (values <= highest),
        lambda wrong: f"The tap of {name} is {wrong}; give it per unit, as in 1.0125.",
    )


def checked_values(
    values: ArrayLike, allowed: Callable[[Array], Array], refusal: Callable[[float], str]
) -> Array:
    """Refuse the first value that is not allowed. A traced one becomes NaN, and fails its solve."""
    if not is_concrete(values):
        traced = jnp.asarray(values)
        return jnp.where(allowed(traced), traced, jnp.nan)
    seen = cast(Array, np.asarray(values))
    for wrong in seen[~allowed(seen)][:1]:
        raise JaxdistError(refusal(wrong.item()))
    return cast(Array, values)


def checked_source_vm(argument: str, vm: ArrayLike) -> Array:
    """NaN is let through, and fails its own scenario."""
    return checked_values(
        vm,
        lambda values: ~((values <= 0) | (values > 2)),
        lambda wrong: f"{argument} is {wrong:g}; give it per unit, as in 1.02.",
    )


class AdjustablePins(eqx.Module):
    """The pins of each transformer's tapped winding, and of each shunt capacitor."""

    pins: Int[Array, " adjustable"]
    # Static, so that a traced network can still tell which pins an element has.
    owners: tuple[int, ...] = eqx.field(static=True)
    regulated: tuple[int, ...] = eqx.field(static=True)

    def places(self, elements: tuple[int, ...]) -> Int[np.ndarray, " pins"]:
        """Where the pins of these elements are in `pins`."""
        return np.flatnonzero(np.isin(self.owners, elements))


def find_adjustable_pins(data: MultiphaseData, labels: Labels) -> AdjustablePins:
    """For host data. A capacitor in series or with a floating star would change the topology."""
    element, live = np.asarray(data.pin_element), np.asarray(data.pin_node) < len(labels.nodes)
    by_pin, by_element = np.zeros(len(element)), np.zeros(len(labels.elements))
    np.maximum.at(by_pin, data.entry_pin, np.abs(data.y_tap[1]))
    np.maximum.at(by_element, element, by_pin)
    in_series = element[live & (np.asarray(data.pin_terminal) > 0)]
    shunts = np.setdiff1d(list(labels.capacitors.values()), in_series)
    pins = np.flatnonzero((by_pin > 1e-9 * by_element[element]) | live & np.isin(element, shunts))
    regulated = np.flatnonzero(data.regulated)
    return AdjustablePins(indices(pins), tuple(element[pins].tolist()), tuple(regulated.tolist()))
