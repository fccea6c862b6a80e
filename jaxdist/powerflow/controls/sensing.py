"""What controls measure in a solved network. The last axis is the scenarios."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdist.batching.arrays import xp
from jaxdist.network.controls import Meter, Pick, Terminal
from jaxdist.powerflow.phasors import between, magnitude
from jaxdist.powerflow.solvers.compensation import EntryChanges

PerPhase = Complex[Array, "controls phases chunk"]
PerControl = Float[Array, "controls chunk"]


class Entries(NamedTuple):
    """The primitive matrices of a multiphase grid, which give its currents."""

    node: Int[Array, " entries"]
    admittance: Complex[Array, " entries"]
    changes: EntryChanges


class Sensors(NamedTuple):
    voltage: Complex[Array, "nodes chunk"]
    changes: Float[Array, "settings chunk"]
    entries: Entries | None  # the controls of a balanced network sense no current

    def at(self, nodes: Array) -> Array:
        return self.voltage.at[nodes].get(mode="fill", fill_value=0)

    def phasors(self, meter: Meter) -> PerPhase:
        return (self.at(meter.nodes[..., 0]) - self.at(meter.nodes[..., 1])) * meter.scale[
            ..., None
        ]

    def reading(self, meter: Meter) -> PerControl:
        return picked(magnitude(self.phasors(meter)), meter.scale != 0, meter.pick)

    def per_nominal(self, meter: Meter) -> Float[Array, "controls phases chunk"]:
        """Each phase's magnitude, per unit of the nominal voltage between its two nodes."""
        return between(self.at(meter.nodes[..., 0]), self.at(meter.nodes[..., 1]))

    def currents(self, terminal: Terminal) -> PerPhase:
        """The currents into the element."""
        if self.entries is None:
            return xp.zeros_like(self.at(terminal.nodes))
        node, admittance, changes = self.entries
        used, entry = terminal.entries < len(node), xp.minimum(terminal.entries, len(node) - 1)
        adjusted = admittance[entry][..., None] + changes(self.changes, entry)
        return (used[..., None] * adjusted * self.voltage[node[entry]]).sum(axis=2)

    def power(self, terminal: Terminal) -> Complex[Array, "controls chunk"]:
        """The power into the element, over all the terminal's conductors."""
        return (self.at(terminal.nodes) * self.currents(terminal).conj()).sum(axis=1)


def phase_weights(sizes: Array, used: Bool[Array, "controls phases"], pick: Array) -> Array:
    """Each phase's part in a reading: equal ones for a mean, and otherwise one phase alone."""
    used, pick = used[..., None], pick[:, None, None]
    rank = xp.where(used, xp.where(pick == Pick.SMALLEST, -sizes, sizes), -xp.inf)
    chosen = rank.argmax(axis=1, keepdims=True) == xp.arange(sizes.shape[1])[:, None]
    even = used / xp.maximum(used.sum(axis=1, keepdims=True), 1)
    return xp.where(pick == Pick.MEAN, even, chosen).astype(sizes.dtype)


def picked(sizes: Array, used: Bool[Array, "controls phases"], pick: Array) -> PerControl:
    return (phase_weights(sizes, used, pick) * sizes).sum(axis=1)
