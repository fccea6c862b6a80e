"""A rising curve for each node over the fitted tangent."""

import dataclasses
from functools import partial
from typing import Self, Unpack

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ANY_SIZE, staged
from jaxdist.fitting.data import predicted, with_unmetered_solved
from jaxdist.fitting.task import (
    FitResult,
    FitTask,
    beyond_noise,
    direct_result,
    refuse_options,
)
from jaxdist.linear.linear_form import LinearForm
from jaxdist.linear.parameters import Fixed, fields_of, parameters, with_saved_parameters
from jaxdist.linear.prediction import Flows, Injections, Voltages, checked_network, map_voltages
from jaxdist.linear.setting_slopes import SettingSlopes
from jaxdist.models.fitted_tangent import FittedTangent
from jaxdist.models.model import Model, SavedState, assembled, predicts_as
from jaxdist.network.network import Network
from jaxdist.powerflow.settings import ByName, Settings, SourceVm

_WIDENING = 1.3  # the curves bend a little past the range of the data
_SLOPES = 0.1, 10.0  # the least and the most that a fit gives


class _Span(Fixed):
    """The part of each node's index over which its curve bends."""

    centre: Float[Array, " nodes"]
    half_width: Float[Array, " nodes"]


class SingleIndex(Model):
    """v = g(t) at each node, with t the prediction of a `FittedTangent` and g a rising curve.

    The curve takes up most of the effect of the losses, which no affine model can. Since it
    rises, a limit on v is a limit on t, and so stays linear in a convex program. It is a parabola
    over the range of the data and goes on straight beyond, and it rises whatever its parameters.

    Args:
        net: The network, of any kind.
        settings: Whether the taps and capacitors are inputs, as for `FittedTangent`.

    Attributes:
        index: The affine model t.
        log_slopes: The logarithm of each curve's slope at its lower and its upper end,
            `(2, nodes)`.
        gamma: The bias of each squared voltage, `(nodes,)`, per unit.
    """

    index: FittedTangent
    span: _Span
    log_slopes: Float[Array, "2 nodes"]
    gamma: Float[Array, " nodes"]

    def __init__(self, net: Network, settings: bool = False) -> None:
        self.net, self.index = checked_network(net, self), FittedTangent(net, settings)
        self.span = _Span(self.index.gain, self.index.gain)  # any span suits a straight line
        self.log_slopes, self.gamma = _straight_curves(net).values()

    def __call__(
        self,
        p: Injections,
        q: Injections,
        *,
        taps: ByName | None = None,
        capacitors: ByName | None = None,
        source_vm: SourceVm | None = None,
    ) -> Voltages:
        index = self.index(p, q, taps=taps, capacitors=capacitors, source_vm=source_vm)
        return map_voltages(_curve, (self.span, self.log_slopes, self.gamma), index)

    def _inputs_for(self, given: Settings) -> Settings:
        return super()._inputs_for(self.index._inputs_for(given))

    def _setting_slopes(self) -> SettingSlopes:
        return self.index._setting_slopes()

    def flows(self, p: Injections, q: Injections, **settings: Unpack[Settings]) -> Flows:
        """Predict the flows.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.
            settings: As for a prediction of the voltages.

        Returns:
            The active and the reactive power into the from end of each branch, `(..., branches)`,
            per unit.
        """
        return self.index.flows(p, q, **settings)

    def losses(
        self, p: Injections, q: Injections, **settings: Unpack[Settings]
    ) -> Float[Array, "*batch"]:
        """Predict the losses. They are affine here, so they hold only near the training set's mean.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.
            settings: As for a prediction of the voltages.

        Returns:
            The active power lost in the branches, `(...)`, per unit.
        """
        return self.index.losses(p, q, **settings)

    def fit_directly(self, task: FitTask) -> FitResult[Self]:
        refuse_options(
            type(self).__name__, "To train some parameters only, use optax.", train=task.train
        )
        data, index = task.scenarios, self.index.fit_directly(task).model
        curves = _fit_curves(predicted(index, data), with_unmetered_solved(self.net, data))
        fitted = eqx.tree_at(
            lambda model: (model.index, model.span, model.log_slopes, model.gamma),
            self,
            (index, *curves),
        )
        return direct_result(self, fitted, task)

    def saved_state(self) -> SavedState:
        options, arrays = self.index.saved_state()
        index = {f"index.{name}": values for name, values in arrays.items()}
        return SavedState(options, index | fields_of(self.span) | parameters(self))

    @classmethod
    def from_saved_state(cls, net: Network, state: SavedState) -> Self:
        saved = state.arrays
        inner = {
            name.removeprefix("index."): saved[name] for name in saved if name.startswith("index.")
        }
        index = FittedTangent.from_saved_state(net, SavedState(state.options, inner))
        span = _Span(saved["centre"], saved["half_width"])
        model = assembled(cls, SingleIndex, net, index=index, span=span, **_straight_curves(net))
        return with_saved_parameters(model, saved)

    def linear_form(self) -> LinearForm:
        if not predicts_as(self, SingleIndex):
            return super().linear_form()
        inverse = partial(_index_at, self.span, self.log_slopes, self.gamma)
        return dataclasses.replace(self.index.linear_form(), index_at=inverse)


def _straight_curves(net: Network) -> dict[str, Array]:
    zeros = np.zeros((2, len(net.nodes)), net.p.dtype)
    return {"log_slopes": to_device(zeros), "gamma": to_device(zeros[0])}


def _rise(span: _Span, log_slopes: Array, offset: Array) -> Array:
    """The curve's rise from its centre, at this offset of the index."""
    (low, high), half = xp.exp(log_slopes), span.half_width
    inside = xp.clip(offset, -half, half)
    bent = inside * ((low + high) / 2 + (high - low) / (4 * half) * inside)
    return bent + xp.where(offset < 0, low, high) * (offset - inside)


def _curve(span: _Span, log_slopes: Array, gamma: Array, index: Array) -> Array:
    return span.centre + gamma + _rise(span, log_slopes, index - span.centre)


@staged(ANY_SIZE)
def _index_at(span: _Span, log_slopes: Array, gamma: Array, v: Array) -> Array:
    """The inverse of `_curve`."""
    (low, high), half, rise = xp.exp(log_slopes), span.half_width, v - span.centre - gamma
    inside = xp.clip(rise, _rise(span, log_slopes, -half), _rise(span, log_slopes, half))
    slope = (low + high) / 2
    bent = 2 * inside / (slope + xp.sqrt(xp.maximum(slope**2 + (high - low) / half * inside, 0)))
    return span.centre + bent + (rise - inside) / xp.where(rise < 0, low, high)


@staged(ANY_SIZE)
def _fit_curves(index: Float[Array, "scenarios nodes"], true: Array) -> tuple[_Span, Array, Array]:
    """Least squares on each node's (1, u, u²), with u its index from -1 to 1 over the span."""
    known, dtype = ~xp.isnan(true), index.dtype
    count = known.sum(axis=0, dtype=dtype)
    lowest, highest = index.min(axis=0), index.max(axis=0)
    moves = highest - lowest > 1e3 * xp.finfo(dtype).eps
    span = _Span((lowest + highest) / 2, xp.where(moves, _WIDENING * (highest - lowest) / 2, 1))
    u, error = (index - span.centre) / span.half_width, xp.nan_to_num(true).astype(dtype) - index

    def mean(values: Array) -> Array:
        return xp.where(known, values, 0).sum(axis=0) / xp.maximum(count, 1)

    def projected(values: Array, onto: Array) -> Array:
        return mean(values * onto) / (mean(onto**2) + 1e-6)

    linear = u - mean(u)
    tilt = projected(u**2, linear)
    square = u**2 - mean(u**2) - tilt * linear
    bend = projected(error, square)
    # Keep only what stands out from the noise, so that few or noisy meters leave a curve straight.
    residual = error - mean(error) - bend * square
    bend = beyond_noise(bend, mean(residual**2) / (mean(square**2) + 1e-6), count)
    slope = beyond_noise(
        projected(error, linear), mean(residual**2) / (mean(linear**2) + 1e-6), count
    )
    slope = 1 + (slope - bend * tilt + xp.array([[-2], [2]], dtype) * bend) / span.half_width
    log_slopes = xp.log(xp.clip(slope, *_SLOPES))
    return (
        span,
        log_slopes,
        mean(error + index - span.centre - _rise(span, log_slopes, index - span.centre)),
    )
