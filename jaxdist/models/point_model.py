"""The base of the models that are taken at one operating point."""

import abc
from typing import Self

import equinox as eqx

from jaxdist.models.model import Model, SavedState
from jaxdist.network.network import Network
from jaxdist.operators.fixed import fields_of
from jaxdist.operators.point import Measurement
from jaxdist.operators.prediction import Injections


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
