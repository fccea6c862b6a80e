"""Sections with no ground reference, where only the voltages between phases have a meaning."""

import numpy as np
from jaxtyping import Int

from jaxdist.kernels.tree import components
from jaxdist.network.labels import Labels
from jaxdist.network.multiphase_data import MultiphaseData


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
