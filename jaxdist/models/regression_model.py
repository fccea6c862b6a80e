"""The base of the models that are regressions on the data alone."""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxdist.kernels.arrays import to_device
from jaxdist.models.model import Model, SavedState
from jaxdist.network.network import Network
from jaxdist.operators.fixed import fields_of
from jaxdist.operators.linear_form import LinearRows
from jaxdist.operators.parameters import parameters, with_parameters, with_saved_parameters
from jaxdist.operators.regression import Centre


class RegressionModel(Model):
    """It counts the injections from their mean in the training set, and saves that too."""

    centre: eqx.AbstractVar[Centre]

    def saved_state(self) -> SavedState:
        return SavedState({}, parameters(self) | fields_of(self.centre))

    @classmethod
    def from_saved_state(cls, net: Network, state: SavedState) -> Self:
        centre = Centre(state.arrays["p"], state.arrays["q"])
        blank = super().from_saved_state(net, SavedState(state.options, {}))
        model = eqx.tree_at(lambda model: model.centre, blank, centre)
        return with_saved_parameters(model, state.arrays)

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
