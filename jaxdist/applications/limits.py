"""The limits of a study on voltages and flows. One that is broken already may get no worse."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import sparse

from jaxdist.errors import JaxdistError
from jaxdist.network.labels import by_label
from jaxdist.network.network import Network
from jaxdist.network.places import branch_elements, branch_ends, current_limited, default_rated
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.voltage_limits import judged_names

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


class FlowLimits(NamedTuple):
    """One limit for each rated branch, and then one for the substation. All are per unit."""

    from_branch_ends: sparse.csr_array  # sums the flows at [from ends; to ends] for each limit
    rating: Float[np.ndarray, " limits"]  # of apparent power; for a current, at 1 p.u.
    names: list[str]
    currents: Int[np.ndarray, " currents"]  # the limits that are currents
    current_branches: Int[np.ndarray, " currents"]

    def flows(self, exact: Solution) -> Float[np.ndarray, "2 *steps limits"]:
        """The active and the reactive flow that each limit applies to."""
        ends = np.hstack([exact.p_from, exact.p_to]), np.hstack([exact.q_from, exact.q_to])
        return np.array([part @ self.from_branch_ends.T for part in ends])

    def loading(self, exact: Solution) -> Float[np.ndarray, "*steps limits"]:
        shares = np.hypot(*self.flows(exact)) / self.rating
        if len(self.currents):
            shares[..., self.currents] = np.asarray(exact.loading)[..., self.current_branches]
        return shares

    def rating_near(self, exact: Solution) -> Float[np.ndarray, " limits"]:
        """The apparent power at which each limit is reached, at the voltages of this solution."""
        power, shares = np.hypot(*self.flows(exact)), self.loading(exact)
        # Far from its limit, a branch's current may be mostly charging, which says nothing of it.
        telling = (shares > 0.3) & (power > 0.1 * shares * self.rating)
        return np.where(telling, power / np.maximum(shares, 0.3), self.rating)


def flow_limits(
    net: Network, line_kva: ArrayLike | None, substation_kva: float | None
) -> FlowLimits:
    count, (ends, closed) = len(net.branches), branch_ends(net)
    rating = np.asarray(
        net.rating if line_kva is None else per_unit("line_kva", line_kva, net.branches, net)
    )
    rated = np.flatnonzero((rating > 0) & closed)
    currents = np.flatnonzero(current_limited(net)[rated] & (line_kva is None))
    matrix = sparse.eye_array(count, 2 * count, format="csr")[rated]
    every = rating_names(net) if line_kva is None else branch_elements(net)
    every = every if net.is_multiphase else [f"branch {name}" for name in every]
    rating, names = rating[rated], [every[row] for row in rated]
    if substation_kva:
        at_source = np.isin(ends, net.labels.sources).reshape(1, -1) * 1.0
        matrix = sparse.csr_array(sparse.vstack([matrix, sparse.csr_array(at_source)]))
        rating = np.r_[rating, per_unit("substation_kva", substation_kva, ["substation"], net)]
        names.append("the substation")
    return FlowLimits(matrix, rating, names, currents, rated[currents])


def per_unit(
    name: str, kva: ArrayLike, places: Sequence[object], net: Network
) -> Float[np.ndarray, " places"]:
    values, size = np.asarray(by_label(kva, places, "name", name), float), len(places)
    if values.shape not in ((), (size,)) or not (np.isfinite(values) & (values >= 0)).all():
        raise JaxdistError(f"{name} must be one number or {size}, finite and not negative.")
    return np.broadcast_to(values / (1e3 * net.base_mva), size)
