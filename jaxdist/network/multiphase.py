"""A multiphase grid: the primitive admittance matrices of its elements, and its ports."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdist.network.bus_tree import BusTree, find_bus_tree
from jaxdist.network.elimination import Elimination, plan_elimination
from jaxdist.network.labels import Labels
from jaxdist.network.load_model import LoadModel
from jaxdist.network.small_matrices import inverse
from jaxdist.network.tree import reached


class MultiphaseData(eqx.Module):
    """Per unit throughout. Node n, one past the last, is the ground.

    A *pin* is one conductor of one terminal of an element. An *entry* is one number of an
    element's primitive matrix: the current into pin `entry_pin` per volt at `entry_node`.
    """

    node_bus: Int[Array, " nodes"]
    pin_node: Int[Array, " pins"]
    pin_element: Int[Array, " pins"]
    pin_terminal: Int[Array, " pins"]
    pin_branch: Int[Array, " pins"]  # the row of the flows; the number of branches if none
    entry_pin: Int[Array, " entries"]
    entry_node: Int[Array, " entries"]
    y_closed: Complex[Array, " entries"]  # without the series part of a line
    y_open: Complex[Array, " entries"]
    y_tap: Complex[Array, "2 entries"]  # coefficients of (t0/t - 1) and ((t0/t)² - 1)
    entry_series: Int[Array, " entries"]  # into the flattened inverse of r + jx
    entry_sign: Float[Array, " entries"]
    closed: Bool[Array, " elements"]
    tap: Float[Array, " elements"]
    tap_at_import: Float[Array, " elements"]
    regulated: Bool[Array, " elements"]
    r: Float[Array, "lines k k"]  # padded with the identity
    x: Float[Array, "lines k k"]
    source_vm: Float[Array, " sources"]
    source_va: Float[Array, " sources"]
    source_pin: Int[Array, " drives"]
    source_of_drive: Int[Array, " drives"]
    source_drive: Complex[Array, " drives"]  # Norton current per unit of source voltage
    port_nodes: Int[Array, "2 ports"]
    load: LoadModel

    @property
    def entry_row(self) -> Int[Array, " entries"]:
        return self.pin_node[self.entry_pin]

    def admittances(self) -> Complex[Array, " entries"]:
        """The entries at the present impedances, taps and switch states."""
        element = self.pin_element[self.entry_pin]
        turns = (self.tap_at_import / self.tap)[element]
        series = inverse(self.r + 1j * self.x).ravel()[self.entry_series]
        tapped = self.y_tap[0] * (turns - 1) + self.y_tap[1] * (turns**2 - 1)
        closed = self.y_closed + self.entry_sign * series + tapped
        return jnp.where(self.closed[element], closed, self.y_open)

    def source_currents(self) -> Complex[Array, " nodes"]:
        voltage = self.source_vm * jnp.exp(1j * self.source_va)
        currents = self.source_drive * voltage[self.source_of_drive]
        empty = jnp.zeros(self.node_bus.shape, currents.dtype)
        return empty.at[self.pin_node[self.source_pin]].add(currents, mode="drop")


class MultiphaseGrid(eqx.Module):
    data: MultiphaseData
    elimination: Elimination  # entries: the elements', then ff, ft, tf and tt of every port
    dead: Bool[Array, " nodes"]  # no path to a source
    floating: Bool[Array, " nodes"]  # reached only through loads
    buses: BusTree | None
    reason: str = eqx.field(static=True)  # why there is no bus tree
    branch_count: int = eqx.field(static=True)


def analyse_multiphase(data: MultiphaseData, labels: Labels) -> MultiphaseGrid:
    """Find the topology of host data."""
    size = len(labels.nodes)
    row, column = np.asarray(data.entry_row), np.asarray(data.entry_node)
    element = np.asarray(data.pin_element)[data.entry_pin]
    conducts = (np.asarray(data.y_closed) != 0) | (np.asarray(data.entry_sign) != 0)
    active = np.where(np.asarray(data.closed)[element], conducts, np.asarray(data.y_open) != 0)
    start, end = np.asarray(data.port_nodes)
    between = end < size
    sources = np.array(labels.sources)
    wired = reached(size, row[active], column[active], sources)
    powered = reached(
        size, np.r_[row[active], start[between]], np.r_[column[active], end[between]], sources
    )
    grounded = np.isin(np.arange(size), row[active])
    # A port to ground has one entry; its other three fall on that one with zero weight.
    end = np.where(between, end, start)
    elimination = plan_elimination(
        size, np.r_[row, start, start, end, end], np.r_[column, start, end, start, end]
    )
    buses, reason = find_bus_tree(data, active, labels)
    masks: tuple = (~powered, powered & ~wired & ~grounded)
    return MultiphaseGrid(
        data, elimination, masks[0], masks[1], buses, reason, len(labels.branches)
    )


def wired_nodes(data: MultiphaseData, labels: Labels) -> np.ndarray:
    """The nodes that a conductor or a winding ties to a source, not just mutual coupling."""
    pin, sign = np.asarray(data.entry_pin), np.asarray(data.entry_sign)
    element, k = np.asarray(data.pin_element)[pin], data.r.shape[-1]
    row, column = np.divmod(np.asarray(data.entry_series) % k**2, k)
    conducts = np.where(sign != 0, row == column, np.asarray(data.y_closed) != 0)
    active = conducts & np.asarray(data.closed)[element]
    ends = np.asarray(data.pin_node)[pin][active], np.asarray(data.entry_node)[active]
    return reached(len(labels.nodes), *ends, np.array(labels.sources))
