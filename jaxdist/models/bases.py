"""The bases of three families: maps along the tree, models at a point, and regressions."""

import abc
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxdist.batching.arrays import to_device
from jaxdist.fitting.ridge import Centre
from jaxdist.linear.linear_form import LinearForm, LinearRows
from jaxdist.linear.operating_point import Measurement
from jaxdist.linear.parameters import fields_of, parameters, with_parameters, with_saved_parameters
from jaxdist.linear.prediction import Flows, Injections, Voltages, predict
from jaxdist.linear.setting_slopes import without_saved
from jaxdist.linear.sparse_form import tree_form
from jaxdist.linear.tree_map import TreeMap
from jaxdist.models.model import AffineModel, Model, SavedState, predicts_as
from jaxdist.models.source import SourceModel
from jaxdist.network.network import Network
from jaxdist.powerflow.settings import SourceVm


class TreeModel(SourceModel, AffineModel):
    """A model that is one `TreeMap`."""

    @abc.abstractmethod
    def tree_map(self) -> TreeMap: ...

    def __call__(
        self, p: Injections, q: Injections, *, source_vm: SourceVm | None = None
    ) -> Voltages:
        return self._at_source(
            predict(self.net, TreeMap.voltages, self.tree_map(), p, q), source_vm
        )

    def _typical_injections(self) -> tuple[Array, Array]:
        point = getattr(self, "point", None)
        return (
            (point.p, point.q) if isinstance(point, Measurement) else super()._typical_injections()
        )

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


class PointModel(Model):
    """A model that is built from `(net, p, q)`, and so is saved as those injections."""

    point: eqx.AbstractVar[Measurement]

    @abc.abstractmethod
    def __init__(
        self, net: Network, p: Injections | None = None, q: Injections | None = None
    ) -> None: ...

    @classmethod
    def built_near(cls, net: Network, p: Injections, q: Injections) -> Self:
        return cls(net, p, q)

    def saved_state(self) -> SavedState:
        return SavedState({}, fields_of(self.point))

    @classmethod
    def from_saved_state(cls, net: Network, state: SavedState) -> Self:
        return cls(net, state.arrays["p"], state.arrays["q"])


class RegressionModel(SourceModel):
    """It counts the injections from their mean in the training set, and saves that too."""

    centre: eqx.AbstractVar[Centre]

    def saved_state(self) -> SavedState:
        return self._and_slopes(SavedState({}, parameters(self) | fields_of(self.centre)))

    @classmethod
    def from_saved_state(cls, net: Network, state: SavedState) -> Self:
        centre = Centre(state.arrays["p"], state.arrays["q"])
        blank = super().from_saved_state(net, SavedState(without_saved(state.options), {}))
        model = eqx.tree_at(lambda model: model.centre, blank, centre)
        return with_saved_parameters(model, state.arrays)._with_saved_slopes(state)

    def _fitted(self, centre: Centre, **values: np.ndarray) -> Self:
        model = eqx.tree_at(lambda model: model.centre, self, centre)
        dtype = self.net.p.dtype
        return with_parameters(model, {name: to_device(x, dtype) for name, x in values.items()})

    def _rows(self, slopes: Array, at_centre: Array | float) -> LinearRows:
        matrix = np.asarray(slopes, float)
        return LinearRows(
            sparse.csr_array(matrix),
            np.asarray(at_centre) - matrix @ np.r_[self.centre.p, self.centre.q],
        )
