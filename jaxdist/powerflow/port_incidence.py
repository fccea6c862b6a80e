"""From the nodes of a multiphase grid to its ports, and back."""

from jaxtyping import Array

from jaxdist.kernels.arrays import xp


def across_ports(port_nodes: Array, voltage: Array) -> Array:
    """`port_nodes` holds both ends of each port, or one if all ports lie against the ground."""
    start, *end = (voltage.at[nodes].get(mode="fill", fill_value=0) for nodes in port_nodes)
    return start - end[0] if end else start


def into_nodes(port_nodes: Array, size: int, current: Array) -> Array:
    total = xp.zeros((size, *current.shape[1:]), current.dtype).at[port_nodes[0]].add(current)
    return total.at[port_nodes[1]].add(-current, mode="drop") if len(port_nodes) == 2 else total
