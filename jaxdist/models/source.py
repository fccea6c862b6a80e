"""The base of the models that take the source's voltage as an input."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import equinox as eqx
from jaxtyping import Array

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import ALWAYS, staged
from jaxdist.linear.prediction import Voltages
from jaxdist.linear.setting_slopes import ElseOwn, SettingSlopes, only_sources, shifted
from jaxdist.models.model import Model, SavedState
from jaxdist.powerflow.settings import Settings, SourceVm, own_settings


class SourceModel(Model):
    """Its own equations hold at one voltage of the source, and the exact slopes lead to others.

    A fit on data that records that voltage keeps the slopes. Otherwise they are found when needed.
    """

    setting_slopes: SettingSlopes | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        # A field that a constructor leaves unset would give the pytree another structure.
        object.__setattr__(self, "setting_slopes", self.setting_slopes)

    def _typical_injections(self) -> tuple[Array, Array]:
        """By default the middle of the training range, which is no load if it was never fitted."""
        return _middles(self.training_range.p, self.training_range.q)

    def _slopes(self) -> SettingSlopes:
        if self.setting_slopes is not None:
            return self.setting_slopes
        net, varied = self.net, only_sources(self.net)
        centre = own_settings(net, varied)
        return SettingSlopes.at(net, *self._typical_injections(), varied, centre)

    def _setting_slopes(self) -> SettingSlopes | None:
        return dataclasses.replace(self._slopes(), branches=None)

    def _at_source(self, v: Voltages, source_vm: SourceVm | None) -> Voltages:
        if source_vm is None:
            return v
        slopes = self._slopes()
        changes = slopes.changes(self.net, {"source_vm": source_vm})
        return shifted(v, slopes.voltages, changes)

    def _inputs_for(self, given: Settings) -> Settings:
        if self.setting_slopes is not None:
            given = given | {"source_vm": else_own(given.get("source_vm"))}
        return super()._inputs_for(given)

    def _with_slopes(self, slopes: SettingSlopes | None) -> Self:
        # Not `eqx.tree_at`, since the structure changes.
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), setting_slopes=slopes)
        return copy

    def _fits_its_own_slopes(self) -> bool:
        """If not, `fit` finds the slopes, and gives it data as if the source had stood still."""
        return False

    def _recentred(self, slopes: SettingSlopes) -> Self:
        """Where a fit starts, once its equations are to hold at the centre of these slopes."""
        return self._with_slopes(slopes)

    def _with_saved_slopes(self, state: SavedState) -> Self:
        return self._with_slopes(SettingSlopes.from_saved(self.net, state.options, state.arrays))

    def _and_slopes(self, state: SavedState) -> SavedState:
        if self.setting_slopes is None:
            return state
        options, arrays = self.setting_slopes.saved(self.net)
        return SavedState({**state.options, **options}, {**state.arrays, **arrays})


def else_own(given: SourceVm | None) -> SourceVm:
    return ElseOwn(given or {}) if isinstance(given, Mapping | None) else given


@staged(ALWAYS)
def _middles(p: Array, q: Array) -> tuple[Array, Array]:
    return xp.mean(p, axis=0), xp.mean(q, axis=0)
