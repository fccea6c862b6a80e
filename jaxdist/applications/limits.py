"""What voltages and loadings are allowed, by how much they are broken, and their names."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdist.batching.arrays import xp
from jaxdist.errors import JaxdistError
from jaxdist.network.network import Network
from jaxdist.network.places import branch_elements, default_rated
from jaxdist.powerflow.voltage_limits import check_band, judged_names, limited_nodes

VOLTAGE_UNIT = 0.05  # where limits are compared, this much voltage weighs as 100% of overload
DEFAULT_ALLOWANCE = 5e-5  # it rounds to nothing at four decimals of voltage, or at 0.1% of loading

Values = Array | np.ndarray


class Excess(NamedTuple):
    """By how much each limit is broken: negative where it holds, and -1 where none applies."""

    below: Float[Values, "*batch nodes"]
    above: Float[Values, "*batch nodes"]
    overload: Float[Values, "*batch ratings"]  # as a share of the rating

    def as_voltages(self) -> Float[np.ndarray, "*batch limits"]:
        """All on one scale, in the order of `limit_names`."""
        return np.concatenate([self.below, self.above, VOLTAGE_UNIT * self.overload], axis=-1)


class Limits(NamedTuple):
    """The allowed voltages, per unit, and loadings. Each is one number, or one for each place.

    The voltages to judge are those of `judged_voltages`, which are line to line where a section
    has no ground. NumPy's arrays are judged in NumPy, so that nothing is compiled.
    """

    limited: Bool[Values, " nodes"]
    vmin: Float[Values, "*batch nodes"] | float
    vmax: Float[Values, "*batch nodes"] | float
    rated: Bool[Values, " ratings"] | bool | None = True  # None leaves the ratings out
    loading: Float[Values, "*batch ratings"] | float = 1

    @classmethod
    def of(cls, net: Network, vmin: float, vmax: float, ratings: bool = True) -> "Limits":
        check_band(vmin, vmax)
        return cls(limited_nodes(net), vmin, vmax, ratings)

    def excess(self, vm: Values, loading: Values | None = None, unit: float = 1.0) -> Excess:
        """Voltages are broken by so many times `unit`. NaN stays NaN where a limit applies."""
        where = np.where if type(vm) is np.ndarray else xp.where
        below, above = (where(self.limited, x / unit, -1) for x in (self.vmin - vm, vm - self.vmax))
        if self.rated is None or loading is None:
            return Excess(below, above, vm[..., :0])
        return Excess(below, above, where(self.rated, loading - self.loading, -1))

    def outside(self, vm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the voltage is too low, and where too high, in far less memory than `excess`."""
        limited = np.asarray(self.limited)
        return limited & (vm < self.vmin), limited & (vm > self.vmax)

    def tolerating(self, vm: np.ndarray, loading: np.ndarray, allowance: float) -> "Limits":
        """Move each broken limit to where things stand, plus `allowance`; ten times it for loading.

        Any generation changes every voltage a little, so with no allowance nothing would fit.
        """
        below, above, overload = self.excess(vm, loading)
        return self._replace(
            vmin=np.where(below > 0, vm - allowance, self.vmin),
            vmax=np.where(above > 0, vm + allowance, self.vmax),
            loading=np.where(overload > 0, loading + 10 * allowance, self.loading),
        )

    def at(self, rows: np.ndarray) -> "Limits":
        """Some scenarios of limits that differ by scenario, as those from `tolerating` do."""
        vmin, vmax, loading = (np.asarray(x)[rows] for x in (self.vmin, self.vmax, self.loading))
        return self._replace(vmin=vmin, vmax=vmax, loading=loading)

    def tightened(self, below: Values, above: Values, overload: Values | None = None) -> "Limits":
        loading = self.loading if overload is None else self.loading - overload
        return self._replace(vmin=self.vmin + below, vmax=self.vmax - above, loading=loading)

    def describe_broken(
        self, net: Network, vm: np.ndarray, loading: np.ndarray, ratings: list[str]
    ) -> tuple[str, ...]:
        """Each limit that some row of `vm` or `loading` breaks, in words, the worst first."""
        places, found = judged_names(net), []
        for side, values in enumerate((vm.min(axis=0), vm.max(axis=0))):
            excess = self.excess(values, unit=VOLTAGE_UNIT)[side]
            found += [
                (excess[node], f"{values[node]:.6g} p.u. at {places[node]}")
                for node in np.flatnonzero(excess > 0)
            ]
        peak = loading.max(axis=0)
        highest = highest_by_name(ratings, peak * (self.excess(vm[0], peak).overload > 0))
        found += [(x - 1, f"{x:.1%} loading of {name}") for name, x in highest.items() if x]
        return tuple(text for _, text in sorted(found, reverse=True))


def is_overloaded(loading: np.ndarray | float) -> Bool[np.ndarray, "..."]:
    return np.greater(loading, 1)


def limit_names(places: Sequence[str], ratings: Sequence[str]) -> list[str]:
    """The lower voltage limits, the upper ones, and the ratings."""
    names = [f"{limit} at {place}" for limit in ("vmin", "vmax") for place in places]
    return names + [f"the rating of {name}" for name in ratings]


def check_allowance(allowance: float) -> None:
    if not 0 < allowance < 1:
        raise JaxdistError(f"allowance is {allowance:g}; give a small positive value, per unit.")


def rating_names(net: Network) -> list[str]:
    """The line or transformer of each branch, marked if the file gives it no rating of its own."""
    default = np.asarray(default_rated(net))
    pairs = zip(branch_elements(net), default, strict=True)
    return [name + " (default rating)" * bool(is_default) for name, is_default in pairs]


def highest_by_name(names: list[str], values: np.ndarray) -> dict[str, float]:
    """The largest value of each name, such as over a line's conductors."""
    return {names[row]: float(values[row]) for row in np.argsort(values)}
