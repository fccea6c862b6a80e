"""The exact power flow over a profile, a chunk at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array

from jaxdist import limits
from jaxdist.applications.voltage_limits import check_band, limited_nodes
from jaxdist.errors import JaxdistError
from jaxdist.io.files import PathLike
from jaxdist.io.tables.delimited import numeric_lines, write_lines
from jaxdist.io.tables.profiles import Profiles
from jaxdist.network.network import Network
from jaxdist.powerflow.solve import solve
from jaxdist.training.progress import reporting

if TYPE_CHECKING:
    import pandas

_CHUNK_ENTRIES = 2**21


@dataclass(frozen=True, repr=False)
class TimeSeries:
    """Per unit, one row a step. A step that did not converge is NaN.

    Attributes:
        under, over: `(steps, nodes)`: where the magnitude is below `vmin`, and above `vmax`.
    """

    times: tuple[str, ...]
    nodes: tuple[str, ...]
    vm: np.ndarray
    losses: np.ndarray
    converged: np.ndarray
    under: np.ndarray
    over: np.ndarray

    def to_pandas(self) -> "pandas.DataFrame":
        """The magnitudes, by time and node."""
        import pandas

        return pandas.DataFrame(self.vm, pandas.Index(self.times, name="time"), list(self.nodes))

    def to_csv(self, path: PathLike) -> None:
        """The magnitudes to eight decimals; a failed step has empty cells."""
        write_lines(path, numeric_lines(["time", *self.nodes], self.times, self.vm))

    def __repr__(self) -> str:
        return (
            f"TimeSeries({len(self.times):,} steps: {(~self.converged).sum():,} failed, "
            f"{self.under.any(axis=1).sum():,} too low, {self.over.any(axis=1).sum():,} too high)"
        )


def solve_profiles(
    net: Network,
    profiles: Profiles,
    *,
    vmin: float = 0.95,
    vmax: float = 1.05,
    progress: bool | Callable[[int], None] = False,
) -> TimeSeries:
    """Solve every step. `progress` shows a bar, or is called with the number of steps done."""
    check_band(vmin, vmax)
    if not isinstance(profiles, Profiles):
        raise JaxdistError("solve_profiles takes what jd.read_profiles(path, net) returns.")
    steps, nodes = len(profiles), len(net.nodes)
    limits.check_dense("The voltages", (steps, nodes), "Split the profile into shorter files.")
    size = min(steps, max(_CHUNK_ENTRIES // nodes, 1))
    vm, losses = np.empty((steps, nodes)), np.empty(steps)
    with reporting(progress, "solving", steps) as report:
        for start in range(0, steps, size):
            # The last chunk overlaps, so that one compilation serves all.
            rows = slice(min(start, steps - size), start + size)
            vm[rows], losses[rows] = _solve(net, *profiles.injections(rows))
            report(min(start + size, steps))
    limited = limited_nodes(net)
    violations = limited & (vm < vmin), limited & (vm > vmax)
    return TimeSeries(profiles.times, net.nodes, vm, losses, ~np.isnan(losses), *violations)


@jax.jit
def _solve(net: Network, p: Array, q: Array) -> tuple[Array, Array]:
    solution = solve(net, p, q)
    return solution.vm, solution.losses
