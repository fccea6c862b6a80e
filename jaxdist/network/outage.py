"""Sections of a balanced grid that have been cut off on purpose.

The solvers need every bus to have a source. So they see each dead bus hung on the live grid by
branches that carry nothing, and its voltage is set to zero afterwards.
"""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxdist.kernels.arrays import xp
from jaxdist.kernels.tree import host_array, indices, search
from jaxdist.network.balanced_data import BalancedData


class Outage(eqx.Module):
    dead: Bool[Array, " nodes"]
    idle: Bool[Array, " branches"]  # those with a dead end
    hanger: Bool[Array, " branches"]  # one for each dead bus
    live_generators: Int[Array, " generators"]

    def applied_to(self, data: BalancedData) -> BalancedData:
        """The data that the solvers see."""

        def of_generators(values: Array | None) -> Array | None:
            if values is None or not len(self.live_generators):
                return None
            return values[self.live_generators]

        def where_live(values: Array | None, dead: Array) -> Array | None:
            return None if values is None else xp.where(dead, 0, values)

        ends = xp.stack([data.from_node, data.to_node], axis=1)
        shunt, charging = where_live(data.shunt, self.dead), data.charging
        if data.live_end is not None and charging is not None:
            # What an open branch draws at its live end stays, also if it becomes a hanger.
            hanging = xp.where(self.idle[:, None] & ~self.dead[ends], data.hanging_admittance(), 0)
            drawn = xp.zeros(len(self.dead), hanging.dtype).at[ends].add(hanging)
            shunt = drawn if shunt is None else shunt + drawn
            data = dataclasses.replace(
                data, dangling=drawn if data.dangling is None else data.dangling + drawn
            )
        return dataclasses.replace(
            data,
            closed=data.closed & ~self.idle | self.hanger,
            shunt=shunt,
            charging=where_live(charging, self.idle[:, None]),
            dangling=where_live(data.dangling, self.dead),
            held=of_generators(data.held),
            held_vm=of_generators(data.held_vm),
            held_q=of_generators(data.held_q),
        )


def find_outage(data: BalancedData, dead: Bool[np.ndarray, " nodes"]) -> Outage:
    """For host data."""
    start, end = np.asarray(data.from_node), np.asarray(data.to_node)
    idle = dead[start] | dead[end]
    _, parent = search(len(dead), start[idle], end[idle], np.flatnonzero(~dead))
    child = np.where(parent[end] == start, end, np.where(parent[start] == end, start, -1))
    children, first = np.unique(np.where(idle, child, -1), return_index=True)
    hanger = np.isin(np.arange(len(start)), first[children >= 0])
    held = np.zeros(0, int) if data.held is None else np.asarray(data.held)
    live = indices(np.flatnonzero(~dead[held]))
    return Outage(host_array(dead), host_array(idle), host_array(hanger), live)
