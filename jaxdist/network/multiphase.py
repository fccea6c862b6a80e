"""A multiphase grid: its data, and the topology that the solvers need."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxdist.batching.arrays import xp
from jaxdist.errors import listing, unknown
from jaxdist.linalg.elimination import Elimination, plan_elimination
from jaxdist.linalg.ladder import Ladders, plan_ladders
from jaxdist.linalg.tree import (
    BusTree,
    build_tree,
    components,
    host_array,
    indices,
    reached,
    search,
)
from jaxdist.network.adjustable import AdjustablePins, find_adjustable_pins
from jaxdist.network.conductors import find_conductors
from jaxdist.network.grid import AbstractGrid, BranchEnds
from jaxdist.network.labels import Labels, Names, names
from jaxdist.network.load_model import LoadTerms
from jaxdist.network.multiphase_data import MultiphaseData

# Nodes that one block of the tree may hold. Every block is padded to the widest, at cubic cost.
_WIDEST_BLOCK = 12
# A load whose band reaches below this voltage seldom leaves it, so the solver leaves that load out
# of its matrix, unless its node floats. On an open phase, nothing else would hold that node.
WIDE_BAND = 0.8


def reference_nodes(data: MultiphaseData, labels: Labels) -> Int[np.ndarray, " nodes"]:
    """What each node's voltage is judged against: the ground, or else its bus's next phase.

    `data` is on the host, and the number of nodes stands for the ground.
    """
    size, bus = len(labels.nodes), np.asarray(data.node_bus)
    row, column = bus[np.asarray(data.entry_row)], bus[np.asarray(data.entry_node)]
    element, y = np.asarray(data.pin_element)[data.entry_pin], np.asarray(data.y_closed)
    kind = np.array([name.partition(".")[0] for name in labels.elements])[element]
    joins = np.isin(kind, ("line", "reactor", "autotrans", "capacitor"))
    section = components(bus.max() + 1, row[joins], column[joins])
    # An element grounds a section if it draws current when all its pins there rise together.
    within = (section[row] == section[column]) & ~np.isin(kind, ("line", "capacitor"))
    groups, group = np.unique(np.c_[section[row], element][within], axis=0, return_inverse=True)
    common, largest = np.zeros(len(groups), complex), np.zeros(len(groups))
    np.add.at(common, group, y[within])
    np.maximum.at(largest, group, np.abs(y[within]))
    grounded = np.isin(section[bus], groups[np.abs(common) > 1e-4 * largest, 0])

    reference = np.full(size, size)
    first, second = labels.phase_pairs.nodes.T
    reference[second] = first  # only a bus with two phases keeps this
    reference[first] = second
    return np.where(grounded, size, reference)


def find_bus_tree(
    data: MultiphaseData, active: np.ndarray, labels: Labels
) -> tuple[BusTree | None, str]:
    """The tree that the `active` entries form, or None and the reason why they form none."""
    row, column = np.asarray(data.entry_row)[active], np.asarray(data.entry_node)[active]
    element = np.asarray(data.pin_element)[data.entry_pin][active]
    block = np.asarray(data.node_bus)
    island = components(len(block), row, column)
    feeds = np.unique(np.c_[island, block][list(labels.sources)], axis=0)[:, 0]
    if len(np.unique(feeds)) < len(feeds):
        return None, "a path between two sources"
    while True:
        count = block.max() + 1
        first, second = block[row], block[column]
        island = components(count, first, second)
        roots = np.unique(block[list(labels.sources)])
        unfed = np.setdiff1d(island, island[roots])
        roots = np.r_[roots, np.unique(island, return_index=True)[1][unfed]].astype(int)
        order, parent = search(count, first, second, roots)
        across = (first != second) & (parent[first] != second) & (parent[second] != first)
        if not across.any():
            break
        merged = components(count, first[across], second[across])[block]
        if np.bincount(merged).max() > _WIDEST_BLOCK or _conductors_loop(data, element[across]):
            closing = [labels.elements[index] for index in np.unique(element[across])]
            return None, f"a loop through {listing(closing)}"
        block = merged

    tree = build_tree(order, parent)
    position = np.asarray(tree.position)[block]
    phase = [int(label.rpartition(".")[2]) for label in labels.nodes]
    by_block = np.lexsort(np.array([phase, data.node_bus, position]))
    place = np.empty(len(block), int)
    place[by_block] = np.arange(len(block)) - np.searchsorted(*[position[by_block]] * 2)
    width = place.max() + 1
    node = np.full((count, width), len(block))
    node[position, place] = np.arange(len(block))
    return BusTree(tree, indices(position * width + place), indices(node)), ""


def _conductors_loop(data: MultiphaseData, suspects: np.ndarray) -> bool:
    """Whether a conductor of a suspect element lies on a loop.

    Buses can form a ring while no phase does, as when each regulator of a bank has its own bus.
    """
    size = len(data.node_bus)
    pins = np.flatnonzero(np.asarray(data.closed)[data.pin_element] & (data.pin_node < size))
    node, branch = np.asarray(data.pin_node)[pins], np.asarray(data.pin_branch)[pins]
    terminal, owner = np.asarray(data.pin_terminal)[pins], np.asarray(data.pin_element)[pins]
    start = np.full(branch.max() + 1, size)
    start[branch[terminal == 0]] = node[terminal == 0]
    wire = (terminal > 0) & (start[branch] < size)
    first, second, suspect = start[branch][wire], node[wire], np.isin(owner[wire], suspects)
    group = components(size, first[~suspect], second[~suspect])
    links = np.unique(np.sort(np.c_[first[suspect], second[suspect]], axis=1), axis=0)
    joined = components(group.max() + 1, group[links[:, 0]], group[links[:, 1]])
    return bool(group.max() - joined.max() < len(links))


class MultiphaseGrid(AbstractGrid):
    """A node is one phase of a bus, and a branch is one conductor of an element."""

    data: MultiphaseData
    elimination: Elimination  # entries: the elements', then ff, ft, tf and tt of every port
    dead: Bool[Array, " nodes"]  # no path to a source
    floating: Bool[Array, " nodes"]  # held only by loads
    buses: BusTree | None
    reason: str = eqx.field(static=True)  # why there is no bus tree
    branch_count: int = eqx.field(static=True)
    ladders: Ladders | None  # None in a stack of different topologies
    adjustable: AdjustablePins
    reference: Int[Array, " nodes"]  # what limits judge a node against; mostly the ground
    load_terms: LoadTerms = eqx.field(static=True)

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

    def default_rated(self) -> Bool[Array, " branches"]:
        data, none = self.data, xp.zeros(self.branch_count, bool)
        if data.default_rating is None:
            return none
        return none.at[data.pin_branch].max(data.default_rating[data.pin_element], mode="drop")

    def port_ends(self, labels: Labels) -> Int[np.ndarray, "2 ports"]:
        return np.asarray(self.data.port_nodes)

    def branch_ends(self) -> BranchEnds:
        data, count = self.data, self.branch_count
        pins = xp.minimum(data.pin_terminal, 1), data.pin_branch
        ends = (
            xp.full((2, count), len(self.dead), xp.int32).at[pins].min(data.pin_node, mode="drop")
        )
        closed = xp.zeros(count, bool).at[data.pin_branch]
        return BranchEnds(ends, closed.max(data.connected_pins(), mode="drop"))

    def dead_nodes(self, labels: Labels) -> Bool[np.ndarray, " nodes"]:
        return np.asarray(self.dead)

    def wired_nodes(self, labels: Labels) -> Bool[np.ndarray, " nodes"]:
        return find_conductors(self.data, labels).wired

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
        text = str(name).lower()
        line = f"line.{text.removeprefix('line.')}"
        if (index := labels.elements.get(line)) is None:
            labels.refuse_if_not_switchable(line, text, f"transformer.{text}")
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
    entries = np.r_[row, start, start, end, end], np.r_[column, start, end, start, end]
    elimination = plan_elimination(size, *entries)
    ladders = plan_ladders(elimination, size, entries, np.asarray(data.port_nodes))
    buses, reason = find_bus_tree(data, active, labels)
    conductors = find_conductors(data, labels)
    wide = np.asarray(data.port_nodes)[:, np.asarray(data.load.minimum) < WIDE_BAND]
    sagging = np.isin(np.arange(size), wide) & conductors.cut_off & (labels.node_places.phase <= 3)
    dead = host_array(~powered | conductors.anchors)
    floating = host_array(powered & (~wired & ~grounded | sagging))
    return MultiphaseGrid(
        data,
        elimination,
        dead,
        floating,
        buses,
        reason,
        len(labels.branches),
        ladders,
        find_adjustable_pins(data, labels),
        indices(reference_nodes(data, labels)),
        data.load.terms,
    )
