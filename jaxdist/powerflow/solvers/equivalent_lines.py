"""A radial balanced grid as one equivalent line per node, in tree order."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Complex, Float

from jaxdist.batching.arrays import xp
from jaxdist.network.balanced import RadialTopology
from jaxdist.network.balanced_data import BalancedData
from jaxdist.powerflow.phasors import safe_sqrt
from jaxdist.powerflow.solution import Results

# Beside parallel branches, one with no impedance stands in with this much.
_SHORT = 1e-15


class EndCurrent(NamedTuple):
    """The current into one end of each branch, as a linear function of its line's phasors."""

    per_line_current: Complex[Array, "branches ..."]
    per_parent_voltage: Complex[Array, "branches ..."]


class Lines(eqx.Module):
    """V_i = turns_i V_parent - z_i I_i, with I_i the current that arrives at node i.

    Attributes:
        turns: 0 at a source.
        shunt: Admittance to ground at each node, from shunts, charging and unlike parallel taps.
        from_end, to_end: Coefficients (a, b) for each branch: the current into that end is
            a I_i + b V_parent, for the line i of which it is part.
    """

    z: Complex[Array, " n"]
    turns: Complex[Array, " n"]
    source_v: Float[Array, " n"]
    shunt: Complex[Array, " n"] | None
    from_end: EndCurrent
    to_end: EndCurrent


def node_shunts(data: BalancedData, size: int) -> Complex[Array, " nodes"] | None:
    """The buses' own shunts, and what open branches draw at an end that is still connected."""
    if data.live_end is None or data.charging is None:
        return data.shunt
    hanging = data.hanging_admittance()
    total = xp.zeros(size, hanging.dtype) if data.shunt is None else data.shunt
    return total.at[data.from_node].add(hanging[:, 0]).at[data.to_node].add(hanging[:, 1])


def equivalent_lines(data: BalancedData, topology: RadialTopology) -> Lines:
    tree, line, backward = topology.tree, topology.line, topology.backward
    z = data.r + 1j * data.x
    ratio = xp.ones_like(z) if data.ratio is None else data.ratio
    ratio_squared = (ratio * ratio.conj()).real
    # Seen from its to end, a branch is the same transformer with its impedance referred across.
    turns = xp.where(backward, ratio, 1 / ratio)
    z = xp.where(backward, z * ratio_squared, z)
    charging = xp.zeros((len(z), 2), z.dtype) if data.charging is None else data.charging
    at_from, at_to = charging[:, 0] / ratio_squared, charging[:, 1]
    at_parent, at_child = xp.where(backward, at_to, at_from), xp.where(backward, at_from, at_to)

    def of_lead(values: Array) -> Array:
        return values.at[topology.lead].get(mode="fill", fill_value=0)

    def of_line(values: Array) -> Array:
        return values.at[line].get(mode="fill", fill_value=1)

    def per_line(values: Array) -> Array:
        return xp.zeros(tree.size, z.dtype).at[line].add(values, mode="drop")

    line_turns = of_lead(turns)
    if topology.has_parallel:
        # Unlike taps drive a circulating current, which acts as a shunt at each end.
        y = 1 / (z + xp.where(z == 0, _SHORT, 0))
        excess = (turns / of_line(line_turns)).real - 1
        excess = xp.where(xp.abs(excess) < 4 * xp.finfo(excess.dtype).eps, 0, excess)
        total = per_line(y * (1 + excess))
        line_z = xp.where(total == 0, 0, 1 / xp.where(total == 0, 1, total))
        share, circulating = y * of_line(line_z), y * excess
        gain = xp.abs(of_line(line_turns)) ** 2
        extra_parent, extra_child = circulating * (1 + excess) * gain, -circulating
    else:
        line_z, share = of_lead(z), xp.ones_like(z)
        circulating = extra_parent = extra_child = xp.zeros_like(z)

    shunt = node_shunts(data, tree.size)
    may_circulate = topology.has_parallel and data.ratio is not None
    if shunt is not None or data.charging is not None or may_circulate:
        above = xp.zeros(tree.size, z.dtype)
        above = above.at[tree.parent].add(per_line(at_parent + extra_parent), mode="drop")
        own = 0 if shunt is None else shunt[tree.order]
        shunt = own + above + per_line(at_child + extra_child)

    circulating = circulating * of_line(line_turns)
    parent_end = (turns.conj() * share, turns.conj() * circulating + at_parent)
    child_end = (-share - at_child * of_line(line_z), at_child * of_line(line_turns) - circulating)

    def ends(at_child_end: Array) -> EndCurrent:
        a, b = (
            xp.where(data.closed, xp.where(at_child_end, child, parent), 0)
            for parent, child in zip(parent_end, child_end, strict=True)
        )
        return EndCurrent(a, b)

    source_v = xp.zeros(tree.size, data.r.dtype).at[tree.position[data.source]]
    return Lines(
        line_z, line_turns, source_v.set(data.source_vm**2), shunt, ends(backward), ends(~backward)
    )


def dangling_losses(data: BalancedData, v: Float[Array, "nodes chunk"]) -> Array | float:
    """What the open branches that were left out of the network lose."""
    return 0.0 if data.dangling is None else data.dangling.real @ v


def balanced_results(
    data: BalancedData,
    vm: Array,
    va: Array,
    flows: tuple[Array, Array, Array, Array],
    losses: Array,
) -> Results:
    """Add the currents. `flows` holds p and q at the from end, and then at the to end."""
    p_from, q_from, p_to, q_to = flows
    squared, share = (p_from**2 + q_from**2) / vm[data.from_node] ** 2, xp.zeros_like(p_from)
    if data.current_limit is not None:
        per_limit = 1 / xp.where(data.current_limit > 0, data.current_limit, xp.inf).T[..., None]
        at_to = (p_to**2 + q_to**2) / vm[data.to_node] ** 2
        share = safe_sqrt(xp.maximum(squared * per_limit[0] ** 2, at_to * per_limit[1] ** 2))
    return Results(vm, va, *flows, safe_sqrt(squared), losses, squared, share)
