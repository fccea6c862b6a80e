"""The base of the models that are one sparse map along the feeder's tree."""

import abc

from jaxdist.models.model import AffineModel, predicts_as
from jaxdist.operators.linear_form import LinearForm
from jaxdist.operators.prediction import Flows, Injections, Voltages, predict
from jaxdist.operators.sparse_form import tree_form
from jaxdist.operators.tree_map import TreeMap


class TreeModel(AffineModel):
    """A model that is one `TreeMap`."""

    @abc.abstractmethod
    def tree_map(self) -> TreeMap: ...

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        return predict(self.net, TreeMap.voltages, self.tree_map(), p, q)

    def flows(self, p: Injections, q: Injections) -> Flows:
        """Predict the flows.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.

        Returns:
            The active and the reactive power into the from end of each branch, `(..., branches)`,
            per unit.
        """
        return predict(self.net, TreeMap.branch_flows, self.tree_map(), p, q)

    def linear_form(self) -> LinearForm:
        if predicts_as(self, TreeModel):
            return tree_form(self.net, self.tree_map())
        return super().linear_form()
