"""The exact power flow's own slopes, centred on a training set."""

import dataclasses
from typing import NamedTuple, Self, Unpack

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ANY_SIZE, is_concrete, staged
from jaxdist.errors import JaxdistError
from jaxdist.fitting.closed_loop import (
    choose_feedback,
    mean_of,
    recorded_table,
    with_feedback_states,
)
from jaxdist.fitting.data import (
    Scenarios,
    mean_injections,
    predicted,
    with_unmetered_solved,
)
from jaxdist.fitting.task import (
    FitResult,
    FitTask,
    beyond_noise,
    direct_result,
    refuse_options,
)
from jaxdist.linear.linear_form import LinearForm, LinearRows
from jaxdist.linear.linearization import (
    Linearization,
    linearization_at,
    linearization_over,
    tangent_of,
)
from jaxdist.linear.parameters import parameters, with_parameters, with_saved_parameters
from jaxdist.linear.prediction import (
    Chunk,
    Flows,
    Injections,
    Voltages,
    checked_network,
    predict,
)
from jaxdist.linear.setting_slopes import SettingSlopes, only_sources, shifted
from jaxdist.linear.tangent import Tangent
from jaxdist.models.arguments import refuse_keywords
from jaxdist.models.model import AffineModel, SavedState, assembled, predicts_as
from jaxdist.models.source import SourceModel, else_own
from jaxdist.network.adjustable import Varied
from jaxdist.network.network import Network
from jaxdist.powerflow import inputs
from jaxdist.powerflow.settings import (
    ByName,
    Settings,
    SourceVm,
    given_settings,
    movable,
    own_settings,
)

# The flows and the ports' slopes are means over solved scenarios; more than this adds little.
_MOST_SOLVED = 256


class FittedTangent(SourceModel, AffineModel):
    """v = v0 + gain ∘ J (s - s0) + gamma, with J the exact slopes around the mean injection s0.

    It is about as accurate as any affine model can be, and stays right in directions in which
    the data never moved. J is kept as the sparse circuit equations, so time and memory are O(n).
    Until it is fitted, it is the tangent at the feeder's own load.

    Fitted on scenarios whose controls acted, and without `settings`, it takes the slopes of the
    closed loop if those predict better.

    Args:
        net: The network, of any kind.
        settings: Whether the regulators' taps and the capacitors are inputs, with any others that
            the training set records. Each is its mean in the training set unless it is given.

    Attributes:
        gain: A factor on each node's slopes, `(nodes,)`. It is 1 unless the data asks for more.
        gamma: The bias of each squared voltage, `(nodes,)`, per unit.
    """

    linearization: Linearization
    tangent: Tangent
    gain: Float[Array, " nodes"]
    gamma: Float[Array, " nodes"]
    takes_settings: bool = eqx.field(static=True, default=False, kw_only=True)

    def __init__(self, net: Network, settings: bool = False) -> None:
        self.net, self.takes_settings = checked_network(net, self), bool(settings)
        for level in (1, 0.5, 0.1, 0):  # a lighter load, if the feeder cannot carry its own
            self.linearization = linearization_at(net, net.p, net.q, level)
            if _is_solved(self.linearization):
                break
        self.tangent = tangent_of(net.grid, self.linearization)
        self.gain, self.gamma = _neutral_parameters(net).values()
        if settings:
            varied = movable(net).joined(only_sources(net))
            at = *self._typical_injections(), varied, own_settings(net, varied)
            self.setting_slopes = SettingSlopes.at(net, *at)

    def __call__(
        self,
        p: Injections,
        q: Injections,
        *,
        taps: ByName | None = None,
        capacitors: ByName | None = None,
        source_vm: SourceVm | None = None,
    ) -> Voltages:
        v = predict(self.net, _voltages, self._parts(), p, q)
        moved = self._moved({"taps": taps, "capacitors": capacitors, "source_vm": source_vm})
        return v if moved is None else shifted(v, moved[0].voltages, moved[1])

    def flows(self, p: Injections, q: Injections, **settings: Unpack[Settings]) -> Flows:
        """Predict the flows.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.
            settings: As for a prediction of the voltages.

        Returns:
            The active and the reactive power into the from end of each branch, `(..., branches)`,
            per unit.
        """
        return self._branches(p, q, **settings)[:2]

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
        return self._branches(p, q, **settings)[2]

    def fit_directly(self, task: FitTask) -> FitResult[Self]:
        name, advice = type(self).__name__, "Its slopes are the exact solver's."
        refuse_options(
            name, advice, regularization=task.regularization, slope_weight=task.slope_weight
        )
        data, net = task.scenarios, self.net
        recorded, _ = given_settings(net, data.taps, data.capacitors)
        true, sources = with_unmetered_solved(net, data), only_sources(net)
        if self.takes_settings:
            plain = self._around(data, movable(net).joined(recorded).joined(sources))
        else:
            plain = self._around(data, None if data.source_vm is None else sources)
        fixed_gain = None if task.trains("gain") else self.gain

        def residuals(model: FittedTangent, rows: np.ndarray) -> np.ndarray:
            """Of every scenario, with the gains and biases that suit some of them."""
            tangent, v0 = (
                np.asarray(predicted(model, data)),
                np.asarray(model.linearization.point.vm),
            )
            some, known = to_device(tangent[rows]), to_device(np.asarray(true)[rows])
            fitted = _gain_and_bias(some, model.linearization.point.vm, known, fixed_gain)
            gain, gamma = map(np.asarray, fitted)
            return np.asarray(true) - (v0**2 + gamma + gain * (tangent - v0**2))

        if (
            data.controls
            and recorded.rows
            and not self.takes_settings
            and is_concrete((self, data))
        ):
            frozen = self._around(data, recorded.joined(sources))
            plain = choose_feedback(plain, frozen, data, residuals)
        gain, gamma = _gain_and_bias(
            predicted(plain, data), plain.linearization.point.vm, true, fixed_gain
        )
        values = {"gain": gain, "gamma": gamma if task.trains("gamma") else self.gamma}
        return direct_result(self, with_parameters(plain, values), task)

    def saved_state(self) -> SavedState:
        options = {"settings": True} if self.takes_settings else {}
        return self._and_slopes(SavedState(options, self.linearization.arrays() | parameters(self)))

    @classmethod
    def from_saved_state(cls, net: Network, state: SavedState) -> Self:
        at = Linearization.from_arrays(state.arrays)
        slopes = SettingSlopes.from_saved(net, state.options, state.arrays)
        model = assembled(
            cls,
            FittedTangent,
            net,
            linearization=at,
            tangent=tangent_of(net.grid if slopes is None else slopes.grid(net), at),
            setting_slopes=slopes,
            takes_settings=bool(state.options.get("settings")),
            **_neutral_parameters(net),
        )
        return with_saved_parameters(model, state.arrays)

    def linear_form(self) -> LinearForm:
        if not predicts_as(self, FittedTangent):
            return super().linear_form()
        rows, count = self.tangent.rows(self.net), len(self.net.branches)
        rows = with_feedback_states(rows, self.setting_slopes, self.net)
        zero = np.zeros(len(self.net.ports), self.net.p.dtype)
        *flows, losses = self._branches(zero, zero)
        total_loss = sparse.csr_array(np.ones((1, count))) @ rows.branches[2 * count :]
        return LinearForm(
            index=LinearRows(
                sparse.diags_array(np.asarray(self.gain, float)) @ rows.voltages,
                np.asarray(self(zero, zero)),
            ),
            flows=LinearRows(rows.branches[: 2 * count], np.concatenate(flows)),
            losses=LinearRows(total_loss, np.reshape(losses, 1)),
            states=LinearRows(rows.states, np.zeros(len(rows.state_names))),
            state_names=rows.state_names,
        )

    def _around(self, data: Scenarios, varied: Varied | None) -> Self:
        """The plain tangent at the data's mean. Settings other than `varied` are the network's."""
        net, solved = self.net, data[:: -(-len(data) // _MOST_SOLVED)]
        slopes = at = None
        if varied is not None:
            table = recorded_table(net, varied, data)
            slopes = SettingSlopes.at(net, *mean_injections(data), varied, mean_of(table))
            slopes = dataclasses.replace(slopes, source_moved=data.source_vm is not None)
            at = varied, recorded_table(net, varied, solved)
        linearization = linearization_over(net, solved.p, solved.q, at)
        if not _is_solved(linearization) or (
            is_concrete(slopes) and slopes and np.isnan(slopes.voltages).any()
        ):
            cause = inputs.why_failed(net, data.p, data.q)
            raise JaxdistError(f"The power flow has no solution around these scenarios. {cause}")
        new = (
            linearization,
            tangent_of(net.grid if slopes is None else slopes.grid(net), linearization),
        )
        model = eqx.tree_at(lambda model: (model.linearization, model.tangent), self, new)
        return with_parameters(model._with_slopes(slopes), _neutral_parameters(net))

    def _typical_injections(self) -> tuple[Array, Array]:
        return self.linearization.point.p, self.linearization.point.q

    def _fits_its_own_slopes(self) -> bool:
        return True

    def _setting_slopes(self) -> SettingSlopes:
        return _of_inputs(self._slopes(), self.gain, self.takes_settings)

    def _inputs_for(self, given: Settings) -> Settings:
        kinds = ("taps", "capacitors") if self.takes_settings else ()
        elements = {kind: else_own(given.get(kind)) for kind in kinds}  # type: ignore[arg-type]
        return super()._inputs_for({"source_vm": given.get("source_vm"), **elements})  # type: ignore[typeddict-item]

    def _moved(self, given: Settings) -> tuple[SettingSlopes, Array] | None:
        refuse_keywords(type(self).__name__, given, Settings.__annotations__)
        if all(value is None for value in given.values()):
            return None
        slopes = self._setting_slopes()
        return slopes, slopes.changes(self.net, given)

    def _parts(self) -> "_TangentParts":
        closed = (
            self.setting_slopes
            if getattr(self.setting_slopes, "feedback", None) is not None
            else None
        )
        return _TangentParts(self.linearization, self.tangent, self.gain, self.gamma, closed)

    def _branches(
        self, p: Injections, q: Injections, **given: Unpack[Settings]
    ) -> tuple[Array, Array, Array]:
        found = predict(self.net, _branches, self._parts(), p, q, 30 * len(self.net.nodes))
        moved = self._moved(Settings(**given))
        if moved is None or moved[0].branches is None:
            return found
        return _shifted_branches(found, moved[0].branches, moved[1])


class _TangentParts(NamedTuple):
    linearization: Linearization
    tangent: Tangent
    gain: Array
    gamma: Array
    closed_loop: SettingSlopes | None

    def changes(self, chunk: Chunk) -> Chunk:
        point = self.linearization.point
        return chunk[0] - point.p[:, None], chunk[1] - point.q[:, None]


def _voltages(parts: _TangentParts, chunk: Chunk) -> Array:
    centre = parts.linearization.point.vm**2 + parts.gamma
    change = parts.tangent.voltages(parts.changes(chunk))
    if parts.closed_loop is not None:
        change += parts.closed_loop.answer(parts.closed_loop.voltages, change)
    return centre[:, None] + parts.gain[:, None] * change


def _branches(parts: _TangentParts, chunk: Chunk) -> tuple[Array, Array, Array]:
    values = parts.linearization.branches[..., None] + parts.tangent.branches(parts.changes(chunk))
    if (loop := parts.closed_loop) is not None and loop.branches is not None:
        values += loop.answer(loop.branches, parts.tangent.voltages(parts.changes(chunk)))
    return values[:, 0], values[:, 1], values[:, 2].sum(axis=0)


@staged(ANY_SIZE)
def _shifted_branches(
    found: tuple[Array, ...], slopes: Array, changes: Array
) -> tuple[Array, Array, Array]:
    losses = shifted(found[2][..., None], slopes[:, 2].sum(axis=0)[None], changes)[..., 0]
    return (
        shifted(found[0], slopes[:, 0], changes),
        shifted(found[1], slopes[:, 1], changes),
        losses,
    )


@staged(ANY_SIZE)
def _of_inputs(slopes: SettingSlopes, gain: Array, takes_settings: bool) -> SettingSlopes:
    """With the gains and the controls' answer in them. Without `settings`, only the sources'."""
    first = 0 if takes_settings else len(slopes.varied.elements)
    assert slopes.branches is not None
    voltages, branches = slopes.voltages[:, first:], slopes.branches[..., first:]
    if slopes.feedback is not None:
        branches += slopes.answer(slopes.branches, voltages)
        voltages += slopes.answer(slopes.voltages, voltages)
    varied = slopes.varied if takes_settings else Varied(sources=slopes.varied.sources)
    return SettingSlopes(varied, slopes.centre[first:], gain[:, None] * voltages, branches)


def _neutral_parameters(net: Network) -> dict[str, Array]:
    ones = np.ones(len(net.nodes), net.p.dtype)
    return {"gain": to_device(ones), "gamma": to_device(0 * ones)}


def _is_solved(linearization: Linearization) -> bool:
    """Under `jit` that cannot be known, and a failure shows as NaN."""
    vm = linearization.point.vm
    return not is_concrete(vm) or bool(np.isfinite(vm).all())


@staged(ANY_SIZE)
def _gain_and_bias(
    tangent: Float[Array, "scenarios nodes"], vm0: Array, true: Array, fixed_gain: Array | None
) -> tuple[Array, Array]:
    """Regress each node's true squared voltage on the tangent's, leaving out gaps."""
    known = ~xp.isnan(true)
    count = known.sum(axis=0, dtype=tangent.dtype)

    def mean(values: Array) -> Array:
        return xp.where(known, values, 0).sum(axis=0) / xp.maximum(count, 1)

    change, error = tangent - vm0**2, xp.nan_to_num(true).astype(tangent.dtype) - tangent
    centred, residual = change - mean(change), error - mean(error)
    variance = mean(centred**2) + (100 * xp.finfo(tangent.dtype).eps) ** 2
    excess = mean(centred * residual) / variance
    excess = beyond_noise(excess, mean((residual - excess * centred) ** 2) / variance, count)
    gain = xp.clip(1 + excess, 0.1, 10) if fixed_gain is None else fixed_gain
    return gain, mean(error - (gain - 1) * change)
