"""A multiphase grid: its data, and the topology that the solvers need."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from jaxdist.kernels.block_tree import BusTree
from jaxdist.kernels.elimination import Elimination, plan_elimination
from jaxdist.kernels.tree import reached
from jaxdist.network.bus_tree import find_bus_tree
from jaxdist.network.labels import Labels
from jaxdist.network.multiphase_data import MultiphaseData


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
