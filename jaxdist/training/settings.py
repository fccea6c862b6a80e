"""What `fit` does about the settings that its scenarios record."""

import dataclasses
import warnings

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ANY_SIZE, is_concrete, staged
from jaxdist.errors import JaxdistError, JaxdistWarning
from jaxdist.fitting.closed_loop import mean_of, recorded_table
from jaxdist.fitting.data import Scenarios, inputs_for, mean_injections, settings_in
from jaxdist.linear.prediction import Predictor
from jaxdist.linear.setting_slopes import SettingSlopes, only_sources, shifted
from jaxdist.models.source import SourceModel
from jaxdist.network.network import Network
from jaxdist.powerflow.inputs import why_failed
from jaxdist.powerflow.settings import given_settings

# A source that moves less than this, per unit, costs about what a linear model's own error does.
_STEADY = 1e-4
# How much of the other nodes' movement must come with the source's, for that to be no mere noise.
_CORRELATION = 0.5


def warn_of_what_it_cannot_follow(model: Predictor, data: Scenarios) -> None:
    if not is_concrete(data):
        return
    recorded, name = settings_in(data), type(model).__name__
    taken = inputs_for(model, recorded)
    moves = {
        kind: max(np.ptp(x) for x in jax.tree.leaves(given)) for kind, given in recorded.items()
    }
    ignored = {kind for kind, width in moves.items() if width > _STEADY and kind not in taken}
    if "source_vm" in ignored:
        _warn(
            f"The source's voltage moves by {moves['source_vm']:.2g} p.u. in these scenarios, and "
            f"{name} cannot follow it. Fit FittedTangent, or give your model a source_vm keyword."
        )
    if ignored - {"source_vm"} and not data.controls:
        _warn(
            f"Taps or capacitors move in these scenarios, and {name} cannot follow them. Fit "
            "FittedTangent(net, settings=True), or give the scenarios controls=True if controls "
            "chose them."
        )
    if data.source_vm is None and (width := _unrecorded_swing(getattr(model, "net", None), data)):
        _warn(
            f"The source's voltage moves by {width:.2g} p.u. in vm, but the scenarios have no "
            f"source_vm, so {name} cannot follow it. Give it to jd.Scenarios."
        )


def _warn(message: str) -> None:
    warnings.warn(message, JaxdistWarning, stacklevel=4)


def _unrecorded_swing(net: Network | None, data: Scenarios) -> float:
    """Of the part that the load does not explain, since a source has an impedance."""
    if not isinstance(net, Network) or len(data) < 20:
        return 0.0
    vm = np.asarray(data.vm)
    source = vm[:, net.labels.sources[0]]
    if not np.ptp(source) > 10 * _STEADY or data.labels is not None and net.is_multiphase:
        return 0.0
    others = vm[:, net.labels.scored & np.isfinite(vm).all(axis=0)]
    if not others.size:
        return 0.0
    load = np.c_[np.ones(len(vm)), np.asarray(data.p).sum(axis=1), np.asarray(data.q).sum(axis=1)]
    both = np.c_[source, others.mean(axis=1)]
    left = both - load @ np.linalg.lstsq(load, both)[0]
    follows = np.ptp(left[:, 0]) > 10 * _STEADY and np.corrcoef(left.T)[0, 1] > _CORRELATION
    return float(np.ptp(source)) if follows else 0.0


def at_the_mean_source(model: Predictor, data: Scenarios) -> tuple[Predictor, Scenarios]:
    """The model with its slopes in the source, and the data as if that had stood at its mean.

    The model's own way to fit then needs to know nothing of the source.
    """
    if not isinstance(model, SourceModel) or model._fits_its_own_slopes():
        return model, data
    if "source_vm" not in inputs_for(model, settings_in(data)):
        return model, data
    net, sources = model.net, only_sources(model.net)
    table = recorded_table(net, sources, data)
    slopes = SettingSlopes.at(net, *mean_injections(data), sources, mean_of(table))
    if is_concrete(slopes) and np.isnan(slopes.voltages).any():
        cause = why_failed(net, data.p, data.q)
        raise JaxdistError(f"The power flow has no solution around these scenarios. {cause}")
    slopes = dataclasses.replace(slopes, branches=None, source_moved=data.source_vm is not None)
    changes = slopes.changes(net, inputs_for(model._with_slopes(slopes), settings_in(data)))
    if data.controls and (data.taps or data.capacitors) and is_concrete((model, data)):
        slopes = _with_the_controls_answer(net, slopes, changes, data)
    moved = model._recentred(slopes)
    vm, source_vm = _at_mean(data.vm, slopes.voltages, changes, data.source_vm)
    given = settings_in(data) | {"source_vm": source_vm}
    return moved, Scenarios(data.p, data.q, vm, labels=data.labels, controls=data.controls, **given)


@staged(ANY_SIZE)
def _at_mean(vm: Array, slopes: Array, changes: Array, source_vm: PyTree) -> tuple[Array, PyTree]:
    v = shifted(vm**2, slopes, -changes)
    return xp.sqrt(xp.where(v < 0, 0, v)), jax.tree.map(xp.mean, source_vm)


def _with_the_controls_answer(
    net: Network, slopes: SettingSlopes, changes: Array, data: Scenarios
) -> SettingSlopes:
    """Regulators undo most of the source's swing. The recorded settings show by how much."""
    varied, _ = given_settings(net, data.taps, data.capacitors)
    table = recorded_table(net, varied, data)
    by_setting = SettingSlopes.at(net, *mean_injections(data), varied, mean_of(table)).voltages
    swing = np.broadcast_to(changes, (len(data), changes.shape[-1]))
    load = np.c_[np.ones(len(data)), np.asarray(data.p).sum(axis=1), np.asarray(data.q).sum(axis=1)]
    answers = np.linalg.lstsq(np.c_[swing, load], np.asarray(table), 1e-6)[0][: swing.shape[1]]
    voltages = np.asarray(slopes.voltages) + np.asarray(by_setting) @ answers.T
    return dataclasses.replace(slopes, voltages=to_device(voltages, net.p.dtype))
