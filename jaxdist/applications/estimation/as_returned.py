"""A network as its user will solve it: with its own load models, and one voltage for each source.

The search gives every guess the source's voltage that suits it at each step. A network cannot carry
that, so what is returned is judged here once more, by `solve` alone.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdist.applications.estimation.feeder import Feeder, FeederGuess
from jaxdist.applications.estimation.noise import Table
from jaxdist.applications.estimation.unknowns import Meters
from jaxdist.fitting.data import Scenarios
from jaxdist.network.adjustable import Varied
from jaxdist.network.network import Network, reconnected
from jaxdist.network.places import port_ends
from jaxdist.powerflow.settings import own_settings
from jaxdist.powerflow.solve import solve

_LEAST_SHIFT = 2e-4  # per unit; meters cannot place a source more closely


def corrected_networks(
    net: Network, feeder: Feeder, guess: FeederGuess, read: Int[np.ndarray, " steps"]
) -> list[Network]:
    """The guess with the file's source voltages, and with their medians; the likelier one first.

    Only the steps that were `read` say anything about a source.
    """
    if guess.log_factors.any():
        factors = guess.factors[feeder.circuit.stretch]
        net = net.replace(r=np.asarray(net.r) * factors, x=np.asarray(net.x) * factors)
    if guess.connection.any():
        ends = port_ends(net).copy()
        for customer, choice in zip(feeder.customers, guess.connection, strict=True):
            ends[:, customer.ports] = np.array(customer.connections[choice])[:, None]
        net = reconnected(net, ends)
    filed, fitted = np.asarray(net.source_vm, float), feeder.source_vm(guess)[read]
    low, median, high = np.tile(filed, (3, 1))
    places = _places_in_source_vm(net)
    for place in set(places) - {-1}:
        quartiles = np.quantile(fitted[:, places == place], [0.25, 0.5, 0.75])
        low[place], median[place], high[place] = quartiles
    is_off = (filed < low - _LEAST_SHIFT) | (filed > high + _LEAST_SHIFT)
    moved = net.replace(source_vm=median)
    return [moved, net] if is_off.any() else [net, moved]


def _places_in_source_vm(net: Network) -> np.ndarray:
    """Of each of `net.sources`, or -1 at a neutral. An OpenDSS source's phases share one."""
    numbered = net.replace(source_vm=1.0 + np.arange(len(net.source_vm)))
    return np.rint(voltage_of_sources(numbered)).astype(int) - 1


def voltage_of_sources(net: Network) -> Float[np.ndarray, " sources"]:
    """At each of `net.sources`, and 0 at a neutral."""
    return np.asarray(own_settings(net, Varied(sources=net.labels.sources)), float)


def errors_as_solved(net: Network, data: Scenarios, meters: Meters, feeder: Feeder) -> Table:
    """The size of each reading's error. It is NaN at a gap, and at a step that fails."""
    predicted = []
    for rows, real in feeder.blocks(len(data)):
        part = data[rows]
        found = solve(net, part.p, part.q, taps=part.taps, capacitors=part.capacitors)
        vm = np.asarray(found.vm, float)[:, meters.node]
        if net.is_multiphase:
            vm = np.where(meters.port < 0, vm, np.asarray(found.port_vm, float)[:, meters.port])
        predicted.append(np.where(np.asarray(found.converged)[:, None], vm, np.nan)[:real])
    return np.abs(meters.vm - np.concatenate(predicted))


def mean_error(errors: Table, judged: Bool[np.ndarray, "steps meters"]) -> float:
    """NaN if a step that is judged has failed, so that no comparison favours it."""
    return float(errors[judged].mean()) if judged.any() else np.nan
