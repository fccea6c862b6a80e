"""Correct a feeder from its meters, and keep only what steps held apart confirm."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxdist.applications.estimation.as_returned import (
    corrected_networks,
    errors_as_solved,
    mean_error,
    voltage_of_sources,
)
from jaxdist.applications.estimation.feeder import Feeder
from jaxdist.applications.estimation.result import Estimate
from jaxdist.applications.estimation.search import Estimator, Fit, SolvedGuess
from jaxdist.applications.estimation.unknowns import Meters, find_customers, find_meters, phase_name
from jaxdist.errors import JaxdistError, JaxdistWarning, listing
from jaxdist.fitting.data import Scenarios, checked_nodes, in_order_of
from jaxdist.network.network import Network

_FEWEST_STEPS = 20
# Steps are held out in runs, since neighbours are alike: every fourth of about this many runs.
_RUNS = 44
_CLEARLY = 2  # standard errors by which a correction must gain
_LEAST_GAIN = 1e-6  # per unit; less is rounding
_LARGEST_ERROR = 0.05  # per unit; a glitch counts as no more than this
_IMPROVED = (
    "The correction predicts the held-out steps clearly better than the file, and is closer to the "
    "meters when both are solved as they are."
)
_NO_GAIN = "No correction predicts the held-out steps clearly better, so the file stands."
_NO_CLOSER = (
    "A correction predicts the held-out steps better if the source's voltage is fitted at each "
    "step. Solved as it would be returned, it is not clearly closer to the meters, so the file "
    "stands."
)


class _Rival(NamedTuple):
    point: SolvedGuess
    held_out_errors: np.ndarray


class _Choice(NamedTuple):
    net: Network
    fit: Fit
    held_out_errors: np.ndarray
    error_as_filed: float
    error_as_returned: float
    verdict: str


def estimate(net: Network, measurements: Scenarios) -> Estimate:
    """Estimate the lines' impedances and the customers' phases from metered powers and voltages.

    The file is the prior. The source's voltage is estimated at each step, with its own meter as one
    more reading. Changes are kept only if they predict held-out steps better than the file does,
    and if `solve(result.net, p, q)` is closer to the meters than `solve(net, p, q)`.

    Args:
        net: The network as its records have it.
        measurements: What `read_measurements` returns. The powers count as those that flowed,
            whatever a load's voltage dependence. Without `port_vm`, the voltage of a node with one
            load counts as that load's meter.

    Returns:
        The corrected network, with what changed and how certain that is.
    """
    if not isinstance(net, Network):
        raise JaxdistError(
            f"estimate takes a network, not {type(net).__name__}: use jd.load first."
        )
    data = in_order_of(net.labels, measurements)
    checked_nodes(net.labels, data)
    meters, at_sources = _meters(net, data)
    feeder = Feeder(net, data, meters, find_customers(net, set(meters.port.tolist())))
    search = Estimator(feeder, np.hstack([meters.vm, _source_readings(feeder, at_sources)]))
    held_out = np.arange(len(data)) * min(_RUNS, len(data)) // len(data) % 4 == 2
    sound = np.isfinite(search.readings)
    file = search.with_source_fitted(search.solve(feeder.as_in_the_file), sound)
    fit = search.run_with_relabelling(file, sound & ~held_out[:, None])
    faults = fit.noise.faults()
    if faults:
        sound[:, list(faults)] = False
        file = search.with_source_fitted(file, sound)
        fit = search.run(fit.point, sound & ~held_out[:, None])

    # Each rival gets the source's voltage that suits it, so that only the networks differ.
    whole = search.with_source_fitted(fit.point, sound)
    phases_only = search.solve(whole.guess._replace(log_factors=file.guess.log_factors))
    phases_only = search.with_source_fitted(phases_only, sound)
    before, middle, after = (
        _step_errors(search, point, sound)[held_out] for point in (file, phases_only, whole)
    )
    rivals = []
    if _is_better(after, middle) and _is_better(after, before):
        rivals.append(_Rival(whole, after))
    if whole.guess.connection.any() and _is_better(middle, before):
        rivals.append(_Rival(phases_only, middle))
    choice = _choose(net, data, meters, search, sound, _Rival(file, before), rivals)
    _warn_of_doubts(net, data, choice.fit, meters, faults)
    return _result(net, search, meters, faults, _Rival(file, before), choice, held_out)


def _choose(
    net: Network,
    data: Scenarios,
    meters: Meters,
    search: Estimator,
    sound: np.ndarray,
    file: _Rival,
    rivals: list[_Rival],
) -> _Choice:
    """The first rival that, fitted to all steps, beats the file as it would be returned."""
    feeder = search.feeder
    errors = errors_as_solved(net, data, meters, feeder)
    judged = sound[:, : len(meters.names)] & np.isfinite(errors)
    as_filed, read = mean_error(errors, judged), np.flatnonzero(sound.any(axis=1))
    for point, held_out_errors in rivals:
        lines = bool(point.guess.log_factors.any())
        fit = search.run(point, sound, lines=lines)
        fit = fit._replace(point=search.with_source_fitted(fit.point, sound))
        if lines:
            fit = search.with_steady_source(fit, sound)
        elif not fit.point.guess.connection.any():
            continue  # all steps together put the phases back
        # These steps were fitted, so a gain within the meters' noise shows nothing.
        margin = _CLEARLY * np.nanmean(held_out_errors) / max(judged.sum(), 1) ** 0.5
        for corrected in corrected_networks(net, feeder, fit.point.guess, read):
            error = mean_error(errors_as_solved(corrected, data, meters, feeder), judged)
            if error < as_filed - max(margin, _LEAST_GAIN):
                return _Choice(corrected, fit, held_out_errors, as_filed, error, _IMPROVED)
    fit = search.run(file.point, sound, lines=False, phases=False)
    fit = fit._replace(point=search.with_source_fitted(fit.point, sound))
    verdict = _NO_CLOSER if rivals else _NO_GAIN
    return _Choice(net, fit, file.held_out_errors, as_filed, as_filed, verdict)


def _meters(net: Network, data: Scenarios) -> tuple[Meters, np.ndarray]:
    """Also the readings at the sources, which are no further meters if they gave `source_vm`."""
    if len(data) < _FEWEST_STEPS:
        raise JaxdistError(f"estimate needs {_FEWEST_STEPS} steps or more; there are {len(data)}.")
    vm, sources = np.array(data.vm, float), list(net.labels.sources)
    at_sources = vm[:, sources]
    if data.source_vm is not None:
        vm[:, sources] = np.nan
    meters = find_meters(net, vm, None if data.port_vm is None else np.asarray(data.port_vm, float))
    if (
        len(meters.names) + (data.source_vm is not None) < 2
        or not net.labels.scored[meters.node].any()
    ):
        raise JaxdistError("estimate needs the voltages of two meters, or of one and the source.")
    if not np.asarray(data.p).any():
        raise JaxdistError("estimate needs powers beside the voltages, but all are 0.")
    return meters, at_sources


def _source_readings(feeder: Feeder, at_sources: np.ndarray) -> np.ndarray:
    """A rise of 0 where the source has a meter, and NaN at its gaps, which were only filled."""
    read = np.isfinite(at_sources) @ feeder.rises[:, -at_sources.shape[1] :].T > 0
    return np.where((read | ~read.any(axis=0)) & feeder.recorded.any(axis=1), 0, np.nan)


def _step_errors(search: Estimator, point: SolvedGuess, sound: np.ndarray) -> np.ndarray:
    """The meters' mean error at each step, for a point that `with_source_fitted` gave."""
    errors = np.fmin(np.abs(search.errors(point, sound)), _LARGEST_ERROR)
    count = sound.sum(axis=1)
    return (errors * sound).sum(axis=1) / np.where(count, count, np.nan)


def _is_better(errors: np.ndarray, others: np.ndarray) -> bool:
    gains = (others - errors)[np.isfinite(errors)]
    if len(gains) < 2:
        return False
    return bool(gains.mean() > max(_CLEARLY * gains.std(ddof=1) / len(gains) ** 0.5, _LEAST_GAIN))


def _warn_of_doubts(
    net: Network, data: Scenarios, fit: Fit, meters: Meters, faults: dict[int, str]
) -> None:
    p, doubts = np.asarray(data.p), []
    if (steady := np.flatnonzero((np.ptp(p, axis=0) == 0) & (p[0] != 0))).size:
        doubts.append(
            f"The power of {listing(net.ports[port] for port in steady)} never changes, as if it "
            "had no meter. What it really draws would pass for an error in the lines."
        )
    if net.controls and data.taps is None and data.capacitors is None:
        doubts.append(
            f"{listing(net.controls, 3)} count as frozen. If they moved, that passes for an error "
            "in the lines: give jd.Scenarios their taps and capacitors."
        )
    if failed := np.isnan(fit.point.vm).all(axis=1).sum():
        doubts.append(f"The power flow fails at {failed:,} steps, which were left out.")
    if any(meter >= len(meters.names) for meter in faults):
        doubts.append("The source's recorded voltage fits none of the meters, and was left out.")
    if not fit.settled:
        doubts.append("The estimate had not settled when it stopped, so trust it less.")
    for doubt in doubts:
        warnings.warn(doubt, JaxdistWarning, stacklevel=3)


def _result(
    net: Network,
    search: Estimator,
    meters: Meters,
    faults: dict[int, str],
    file: _Rival,
    choice: _Choice,
    held_out: np.ndarray,
) -> Estimate:
    from pandas import DataFrame

    feeder, fit, guess = search.feeder, choice.fit, choice.fit.point.guess
    factor = guess.factors[feeder.stretches]
    uncertainty = factor * np.append(fit.deviation, np.nan)[feeder.stretches]
    lines = {"factor": factor, "uncertainty": uncertainty, "stretch": feeder.stretches}
    phases = {
        net.ports[port]: (*(phase_name(net, connections[k]) for k in (0, found)), chances[found])
        for (ports, connections), found, chances in zip(
            feeder.customers, guess.connection, fit.chances, strict=True
        )
        for port in ports
    }
    before, after = (x.vm[:, feeder.terminals(x.guess.connection)] for x in (file.point, fit.point))
    by_meter = {
        name: DataFrame(np.abs(meters.vm - vm)).mean().to_numpy()
        for name, vm in (("before", before), ("after", after))
    } | {"fault": [faults.get(meter, "") for meter in range(len(meters.names))]}
    source_vm = feeder.source_vm(guess)
    sources = {
        "file": voltage_of_sources(net),
        "found": np.median(source_vm[np.isfinite(search.readings).any(axis=1)], axis=0),
        "returned": voltage_of_sources(choice.net),
    }
    return Estimate(
        choice.net,
        choice.net is not net,
        DataFrame(lines, index=list(net.lines)),
        DataFrame(list(phases.values()), list(phases), ["file", "found", "confidence"]),
        DataFrame(by_meter, index=meters.names),
        float(np.nanmean(file.held_out_errors)),
        float(np.nanmean(choice.held_out_errors)),
        {name: vm for name, vm in zip(net.sources, source_vm.T, strict=True) if vm.any()},
        meters.vm,
        before,
        after,
        held_out,
        choice.error_as_filed,
        choice.error_as_returned,
        DataFrame(sources, index=list(net.sources)).query("file > 0"),
        choice.verdict,
    )
