"""Buses that closed switches with no impedance join into one.

Two transformers onto coupled busbars form a loop on paper, but are electrically in parallel. So
the solvers move their ends onto the same nodes. That gives the right voltages and branch flows;
the switches then get back the power that the moved ends take through them.
"""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int
from scipy import sparse

from jaxdist.batching.arrays import xp
from jaxdist.linalg.tree import components, host_array, indices, search
from jaxdist.network.balanced_data import BalancedData


class Couplings(eqx.Module):
    """The branches' ends as the solvers see them, and the detours that this leaves out.

    A detour says that the power into one end of `branch` also flows through `switch`.
    """

    from_node: Int[Array, " branches"]
    to_node: Int[Array, " branches"]
    ideal: Bool[Array, " branches"]  # the switches whose impedance must stay zero
    idle: Bool[Array, " branches"]  # those that close a ring of switches, and get no flow
    switch: Int[Array, " detours"]
    branch: Int[Array, " detours"]
    at_to_end: Bool[Array, " detours"]
    forward: Bool[Array, " detours"]  # from the switch's from end to its to end

    def applied_to(self, data: BalancedData) -> BalancedData:
        """The equivalent radial data. It is NaN if an ideal switch was given an impedance."""
        r, x = (
            xp.where(self.ideal, xp.where(part == 0, 0, xp.nan), part) for part in (data.r, data.x)
        )
        ends = {"from_node": self.from_node, "to_node": self.to_node}
        return dataclasses.replace(data, r=r, x=x, closed=data.closed & ~self.idle, **ends)

    def with_detours(self, at_from: Array, at_to: Array) -> Array:
        """A row for the from end of each branch, and then one for the end of each detour."""
        at_to_end = self.at_to_end.reshape(-1, *[1] * (at_from.ndim - 1))
        ends = xp.where(at_to_end, at_to[self.branch], at_from[self.branch])
        return xp.concatenate([at_from, ends])

    def folded(self, powers: Array) -> Array:
        """From the rows of `with_detours` to the power into each from end."""
        count = len(self.ideal)
        forward = self.forward.reshape(-1, *[1] * (powers.ndim - 1))
        return powers[:count].at[self.switch].add(xp.where(forward, 1, -1) * powers[count:])

    def folding_matrix(self) -> sparse.csr_array:
        """`folded` as a matrix, on the host."""
        count, detours = len(self.ideal), len(self.switch)
        places = np.asarray(self.switch), np.arange(detours)
        through = sparse.csr_array((np.where(self.forward, 1.0, -1.0), places), (count, detours))
        return sparse.hstack([sparse.eye_array(count), through], format="csr")


def find_couplings(data: BalancedData, size: int) -> Couplings | None:
    """For host data. None if there is no ideal switch, or if one shorts a branch or two sources."""
    ends, closed = np.array([data.from_node, data.to_node]), np.asarray(data.closed)
    ideal = closed & (np.asarray(data.r) == 0) & (np.asarray(data.x) == 0)
    if data.ratio is not None:
        ideal &= np.asarray(data.ratio) == 1
    if data.charging is not None:
        ideal &= ~np.asarray(data.charging).any(axis=1)
    bus = components(size, *ends[:, ideal])
    others = np.flatnonzero(closed & ~ideal)
    shorted = (bus[ends[0, others]] == bus[ends[1, others]]).any()
    if not ideal.any() or shorted or len(set(bus[data.source])) < len(data.source):
        return None

    switches = _SwitchForest(ends, ideal, bus)
    moved, first_between = ends.copy(), dict[frozenset[int], int]()
    detours = []
    for branch in others.tolist():
        first = first_between.setdefault(frozenset(bus[ends[:, branch]].tolist()), branch)
        aligned = bus[ends[0, first]] == bus[ends[0, branch]]
        moved[:, branch] = ends[:, first] if aligned else ends[::-1, first]
        for side in (0, 1):
            path = switches.path(moved[side, branch], ends[side, branch])
            detours += [(switch, branch, side, forward) for switch, forward in path]
    switch, branch, side, forward = np.array(detours, int).reshape(-1, 4).T
    idle = ideal & ~np.isin(np.arange(len(ideal)), switches.upward)
    relied_on = ideal & np.isin(bus[ends[0]], bus[ends[0, np.r_[switch, np.flatnonzero(idle)]]])
    return Couplings(
        from_node=indices(moved[0]),
        to_node=indices(moved[1]),
        ideal=host_array(relied_on),
        idle=host_array(idle),
        switch=indices(switch),
        branch=indices(branch),
        at_to_end=host_array(side == 1),
        forward=host_array(forward == 1),
    )


class _SwitchForest:
    """A spanning tree of the ideal switches within each joined bus."""

    def __init__(self, ends: np.ndarray, ideal: np.ndarray, bus: np.ndarray) -> None:
        self.ends, roots = ends, np.unique(bus, return_index=True)[1]
        _, self.parent = search(len(bus), ends[0, ideal], ends[1, ideal], roots)
        self.upward = np.full(len(bus), -1)  # the switch from each node to its parent
        for switch in np.flatnonzero(ideal):
            for child, above in (ends[:, switch], ends[::-1, switch]):
                if self.parent[child] == above:
                    self.upward[child] = switch

    def path(self, start: int, stop: int) -> list[tuple[int, bool]]:
        """The switches between two nodes, and whether each is passed from its from end."""
        climb, descent = self._to_root(start), self._to_root(stop)
        steps = [(node, True) for node in climb - descent] + [
            (node, False) for node in descent - climb
        ]
        return [
            (self.upward[node], (self.ends[0, self.upward[node]] == node) == climbing)
            for node, climbing in steps
        ]

    def _to_root(self, node: int) -> set[int]:
        nodes = set()
        while self.upward[node] >= 0:
            nodes.add(node)
            node = self.parent[node]
        return nodes
