"""The base of the models that are one sparse map along the feeder's tree."""

import abc

from jaxdist.models.model import AffineModel
from jaxdist.operators.prediction import Flows, Injections, Voltages, predict
from jaxdist.operators.tree_map import TreeMap


class TreeModel(AffineModel):
    """A model that is one `TreeMap`."""

    @abc.abstractmethod
    def tree_map(self) -> TreeMap: ...

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        return predict(self.net, TreeMap.voltages, self.tree_map(), p, q)

    def flows(self, p: Injections, q: Injections) -> Flows:
        """Active and reactive power into the from end of `net.branches`, per unit."""
        return predict(self.net, TreeMap.branch_flows, self.tree_map(), p, q)
