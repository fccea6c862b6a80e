"""A multiphase grid: its data, and the topology that the solvers need."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxdist.errors import unknown
from jaxdist.kernels.arrays import xp
from jaxdist.kernels.block_tree import BusTree
from jaxdist.kernels.clusters import Clusters, find_clusters
from jaxdist.kernels.elimination import Elimination, plan_elimination
from jaxdist.kernels.tree import host_array, indices, reached
from jaxdist.network.adjustable import AdjustablePins, find_adjustable_pins
from jaxdist.network.bus_tree import find_bus_tree
from jaxdist.network.grid import AbstractGrid, BranchEnds
from jaxdist.network.grounding import reference_nodes
from jaxdist.network.labels import Labels, Names, names
from jaxdist.network.multiphase_data import MultiphaseData


class MultiphaseGrid(AbstractGrid):
    """A node is one phase of a bus, and a branch is one conductor of an element."""

    data: MultiphaseData
    elimination: Elimination  # entries: the elements', then ff, ft, tf and tt of every port
    dead: Bool[Array, " nodes"]  # no path to a source
    floating: Bool[Array, " nodes"]  # reached only through loads
    buses: BusTree | None
    reason: str = eqx.field(static=True)  # why there is no bus tree
    branch_count: int = eqx.field(static=True)
    clusters: Clusters | None
    adjustable: AdjustablePins
    reference: Int[Array, " nodes"]  # what limits judge a node against; mostly the ground

    @property
    def is_multiphase(self) -> bool:
        return True

    @property
    def why_not_radial(self) -> str:
        return self.reason

    @property
    def holds_voltage(self) -> bool:
        return False

    def in_float64(self) -> "MultiphaseGrid":
        return dataclasses.replace(self, data=self.data.in_float64())

    def current_limited(self) -> Bool[Array, " branches"]:
        none, limit = xp.zeros(self.branch_count, bool), self.data.pin_limit
        return none if limit is None else none.at[self.data.pin_branch].max(limit > 0, mode="drop")

    def from_nodes(self) -> Int[Array, " branches"]:
        data, ground = self.data, xp.full(self.branch_count, len(self.dead), xp.int32)
        branch = xp.where(data.pin_terminal == 0, data.pin_branch, self.branch_count)
        return ground.at[branch].min(data.pin_node, mode="drop")

    def default_rated(self) -> Bool[Array, " branches"]:
        data, none = self.data, xp.zeros(self.branch_count, bool)
        if data.default_rating is None:
            return none
        return none.at[data.pin_branch].max(data.default_rating[data.pin_element], mode="drop")

    def port_ends(self, labels: Labels) -> Int[np.ndarray, "2 ports"]:
        return np.asarray(self.data.port_nodes)

    def branch_ends(self, labels: Labels) -> BranchEnds:
        data, count = self.data, self.branch_count
        terminal, branch = np.asarray(data.pin_terminal), np.asarray(data.pin_branch)
        # The extra column collects the pins that belong to no branch.
        ends, closed = np.full((2, count + 1), len(labels.nodes)), np.zeros(count + 1, bool)
        np.minimum.at(ends, (np.minimum(terminal, 1), branch), np.asarray(data.pin_node))
        closed[branch] = np.asarray(data.closed)[data.pin_element]
        return BranchEnds(ends[:, :count], closed[:count])

    def dead_nodes(self, labels: Labels) -> Bool[np.ndarray, " nodes"]:
        return np.asarray(self.dead)

    def wired_nodes(self, labels: Labels) -> Bool[np.ndarray, " nodes"]:
        data = self.data
        pin, sign = np.asarray(data.entry_pin), np.asarray(data.entry_sign)
        element, k = np.asarray(data.pin_element)[pin], data.r.shape[-1]
        row, column = np.divmod(np.asarray(data.entry_series) % k**2, k)
        conducts = np.where(sign != 0, row == column, np.asarray(data.y_closed) != 0)
        active = conducts & np.asarray(data.closed)[element]
        ends = np.asarray(data.pin_node)[pin][active], np.asarray(data.entry_node)[active]
        return reached(len(labels.nodes), *ends, np.array(labels.sources))

    def node_buses(self, labels: Labels) -> Names:
        return names(node.rpartition(".")[0] for node in labels.nodes)

    def branch_elements(self, labels: Labels) -> list[str]:
        return [branch.rpartition(".")[0] for branch in labels.branches]

    def lines(self, labels: Labels) -> Names:
        return names(name for name in labels.elements if name.startswith("line."))

    @property
    def regulated(self) -> tuple[int, ...]:
        return self.adjustable.regulated

    def port_pairs(self, count: int) -> Int[Array, "2 ports"]:
        return self.data.port_nodes

    def find_line(self, labels: Labels, name: object) -> int:
        index = labels.elements.get(f"line.{str(name).lower().removeprefix('line.')}")
        if index is None:
            raise unknown("line", name, [line.partition(".")[2] for line in self.lines(labels)])
        return index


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
    clusters = find_clusters(elimination, size, np.asarray(data.port_nodes))
    buses, reason = find_bus_tree(data, active, labels)
    dead, floating = host_array(~powered), host_array(powered & ~wired & ~grounded)
    return MultiphaseGrid(
        data,
        elimination,
        dead,
        floating,
        buses,
        reason,
        len(labels.branches),
        clusters,
        find_adjustable_pins(data, labels),
        indices(reference_nodes(data, labels)),
    )
