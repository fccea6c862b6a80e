"""Limits that are broken before anything is added. A study may tolerate them, but no worsening."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxdist.errors import JaxdistError
from jaxdist.network.network import Network
from jaxdist.network.places import branch_elements, default_rated
from jaxdist.operators.voltage_limits import judged_names

DEFAULT_ALLOWANCE = 5e-5  # it rounds to nothing at four decimals of voltage, or at 0.1% of loading


class Allowed(NamedTuple):
    """The limits of a study, per unit; ratings as the most loading."""

    vmin: Float[np.ndarray, "*batch nodes"]
    vmax: Float[np.ndarray, "*batch nodes"]
    loading: Float[np.ndarray, "*batch ratings"]


def check_allowance(allowance: float) -> None:
    if not 0 < allowance < 1:
        raise JaxdistError(f"allowance is {allowance:g}; give a small positive value, per unit.")


def tolerating(
    vm: np.ndarray, loading: np.ndarray, vmin: float, vmax: float, allowance: float
) -> Allowed:
    """Move each broken limit to where things stand, plus `allowance`; ten times it for loading.

    Any generation changes every voltage a little, so with no allowance nothing would fit.
    """
    return Allowed(
        np.where(vm < vmin, vm - allowance, vmin),
        np.where(vm > vmax, vm + allowance, vmax),
        np.where(loading > 1, loading + 10 * allowance, 1),
    )


def rating_names(net: Network) -> list[str]:
    """The line or transformer of each branch, marked if the file gives it no rating of its own."""
    default = np.asarray(default_rated(net))
    pairs = zip(branch_elements(net), default, strict=True)
    return [name + " (default rating)" * bool(is_default) for name, is_default in pairs]


def describe_broken(
    net: Network,
    vm: Float[np.ndarray, "2 nodes"],
    limited: Bool[np.ndarray, " nodes"],
    band: tuple[float, float],
    loading: dict[str, float],
) -> tuple[str, ...]:
    """Each broken limit in words, the worst first. `vm` holds the lowest and highest values."""
    places, found = judged_names(net), []
    for values, excess in ((vm[0], band[0] - vm[0]), (vm[1], vm[1] - band[1])):
        found += [
            (excess[node] / 0.05, f"{values[node]:.6g} p.u. at {places[node]}")
            for node in np.flatnonzero(limited & (excess > 0))
        ]
    found += [(x - 1, f"{x:.1%} loading of {name}") for name, x in loading.items() if x > 1]
    return tuple(text for _, text in sorted(found, reverse=True))


def highest_by_name(names: list[str], values: np.ndarray) -> dict[str, float]:
    """The largest value of each name, such as over a line's conductors."""
    return {names[row]: float(values[row]) for row in np.argsort(values)}
