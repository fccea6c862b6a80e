"""The slopes of the closed loop: how the controls' taps and capacitors answer the injections.

With the settings frozen at their mean, the injections change the squared voltages by u. Controls
go by voltages, so their settings are regressed on that: φ - φ0 = W u. The closed loop then changes
the voltages by u + S W u, with S the exact slopes in the settings.
"""

import dataclasses
from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ALWAYS, staged
from jaxdist.fitting.data import Scenarios, predicted, settings_in
from jaxdist.fitting.ridge import ridge_fit
from jaxdist.linear.linear_form import StateName
from jaxdist.linear.setting_slopes import SettingSlopes, Table, setting_table
from jaxdist.linear.tangent import TangentRows
from jaxdist.network.adjustable import Varied
from jaxdist.network.network import Network
from jaxdist.powerflow.settings import names_of

# Folds of the cross-validation. More judges with more of the data, and takes a regression each.
_FOLDS = 4
_FEWEST_SCENARIOS = 20  # fewer cannot tell the two loops apart
_LEAST_GAIN = 0.98  # the closed loop's error must be below this share of the open one's


class _ModelWithSlopes(Protocol):
    @property
    def net(self) -> Network: ...
    @property
    def setting_slopes(self) -> SettingSlopes | None: ...
    def __call__(self, p: Array, q: Array) -> Array: ...
    def _with_slopes(self, slopes: SettingSlopes | None) -> Self: ...


Tangent = TypeVar("Tangent", bound=_ModelWithSlopes)


def recorded_table(net: Network, varied: Varied, data: Scenarios) -> Table:
    """`(scenarios, settings)`."""
    return _for_all(setting_table(net, varied, settings_in(data)), len(data))


@staged(ALWAYS)
def _for_all(table: Table, count: int) -> Table:
    return xp.broadcast_to(table, (count, table.shape[-1]))


@staged(ALWAYS)
def mean_of(table: Table) -> Table:
    return table.mean(axis=0)


def choose_feedback(
    open_loop: Tangent,
    frozen: Tangent,
    data: Scenarios,
    residuals: Callable[[Tangent, np.ndarray], np.ndarray],
) -> Tangent:
    """`frozen` with the controls' answer, if that predicts held-out scenarios better.

    `residuals(model, rows)` has the errors in every scenario, after a fit to those rows.
    """
    slopes = frozen.setting_slopes
    assert slopes is not None
    if len(data) < _FEWEST_SCENARIOS:
        return open_loop
    voltages = np.asarray(predicted(frozen, data), float)
    settings = np.asarray(recorded_table(frozen.net, slopes.varied, data), float)

    def closed_loop(rows: np.ndarray) -> Tangent:
        feedback, _ = ridge_fit(voltages[rows], settings[rows, : len(slopes.varied.elements)], None)
        return frozen._with_slopes(
            dataclasses.replace(slopes, feedback=to_device(feedback, slopes.centre.dtype))
        )

    errors, fold = np.zeros(2), np.arange(len(data)) % _FOLDS
    for held in (fold == k for k in range(_FOLDS)):
        errors += [
            np.nansum(np.abs(residuals(model, ~held)[held]))
            for model in (open_loop, closed_loop(~held))
        ]
    return closed_loop(fold >= 0) if errors[1] < _LEAST_GAIN * errors[0] else open_loop


def with_feedback_states(
    rows: TangentRows, slopes: SettingSlopes | None, net: Network
) -> TangentRows:
    """The rows with a further state for the move of each tap and capacitor, so they stay sparse."""
    if slopes is None or slopes.feedback is None or slopes.branches is None:
        return rows
    count, moves = len(rows.state_names), len(slopes.feedback)

    def widened(matrix: sparse.csr_array, by_move: np.ndarray | None = None) -> sparse.csr_array:
        block = sparse.csr_array(
            (matrix.shape[0], moves) if by_move is None else by_move[:, :moves]
        )
        return sparse.hstack([matrix[:, :count], block, matrix[:, count:]], format="csr")

    answers = sparse.csr_array(np.asarray(slopes.feedback, float)) @ rows.voltages
    by_branch = np.asarray(slopes.branches, float).swapaxes(0, 1).reshape(-1, len(slopes.centre))
    taps, capacitors = names_of(net, slopes.varied)
    names = [StateName("dtap", name, "1") for name in taps]
    names += [StateName("dcapacitor", name, "1") for name in capacitors]
    return TangentRows(
        widened(sparse.vstack([rows.states, answers], format="csr")),
        rows.state_names + names,
        widened(rows.voltages, np.asarray(slopes.voltages, float)),
        widened(rows.branches, by_branch),
    )
