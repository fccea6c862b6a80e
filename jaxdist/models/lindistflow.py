"""LinDistFlow (Baran and Wu), and on multiphase feeders LinDist3Flow (Gan and Low)."""

from jaxdist.linear.radial_circuit import radial_circuit
from jaxdist.linear.tree_map import TreeMap, linearize
from jaxdist.models.bases import TreeModel
from jaxdist.network.network import Network


class LinDistFlow(TreeModel):
    """The lossless model: v_child = v_parent - 2 (r P + x Q), with P, Q the load below a line.

    It is taken around the voltages at no load, so it includes taps, transformer connections,
    shunts and delta loads. Every port counts as constant power.

    Args:
        net: A radial network, balanced or multiphase.
    """

    physical: TreeMap

    def __init__(self, net: Network) -> None:
        self.net = net
        self.physical = linearize(radial_circuit(net, self))

    def tree_map(self) -> TreeMap:
        return self.physical
