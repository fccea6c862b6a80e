"""The exact power flow over a profile, a chunk at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdist import limits
from jaxdist.errors import JaxdistError
from jaxdist.io.files import PathLike
from jaxdist.io.tables.delimited import numeric_lines, write_lines
from jaxdist.io.tables.profiles import Profiles
from jaxdist.network.network import Network
from jaxdist.operators.voltage_limits import check_band, limited_nodes
from jaxdist.powerflow.solve import solve
from jaxdist.training.progress import reporting

if TYPE_CHECKING:
    import pandas

_CHUNK_ENTRIES = 2**21


@dataclass(frozen=True, repr=False)
class TimeSeries:
    """The exact power flow at every step of a profile.

    Sources, neutrals and nodes that no source reaches are never `under` or `over`.

    Attributes:
        times: The label of each step, as in the profile.
        nodes: The names of the nodes.
        vm: Voltage magnitudes `(steps, nodes)`, per unit. A step that failed is NaN.
        losses: Total active losses `(steps,)`, per unit. A step that failed is NaN.
        converged: Whether each step converged, `(steps,)`.
        under: Where the magnitude is below `vmin`, `(steps, nodes)`.
        over: Where the magnitude is above `vmax`, `(steps, nodes)`.
    """

    times: tuple[str, ...]
    nodes: tuple[str, ...]
    vm: Float[np.ndarray, "steps nodes"]
    losses: Float[np.ndarray, " steps"]
    converged: Bool[np.ndarray, " steps"]
    under: Bool[np.ndarray, "steps nodes"]
    over: Bool[np.ndarray, "steps nodes"]

    def to_pandas(self) -> "pandas.DataFrame":
        """Tabulate the voltage magnitudes.

        Returns:
            The magnitudes per unit, with a row per time and a column per node.
        """
        import pandas

        return pandas.DataFrame(self.vm, pandas.Index(self.times, name="time"), list(self.nodes))

    def to_csv(self, path: PathLike) -> None:
        """Write the voltage magnitudes per unit, with a row per time and a column per node.

        Numbers have eight decimals, and a step that failed has empty cells.

        Args:
            path: The file to write. An existing one is replaced only once the new one is whole.
        """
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
    """Solve the exact power flow at every step of a profile, and flag voltages out of limits.

    Args:
        net: The network.
        profiles: The loads over time, from `read_profiles` for this network.
        vmin: The lowest allowed voltage magnitude, per unit.
        vmax: The highest allowed voltage magnitude, per unit.
        progress: True shows a progress bar. A function is called with the number of steps done.

    Returns:
        The magnitudes `(steps, nodes)` and the losses `(steps,)`, per unit, with the violations.
        A step that does not converge is flagged and is NaN.
    """
    check_band(vmin, vmax)
    if not isinstance(profiles, Profiles):
        raise JaxdistError("solve_profiles takes what jd.read_profiles(path, net) returns.")
    if len(profiles.constant) != 2 * len(net.ports):
        raise JaxdistError(
            f"The profiles were read for a network of {len(profiles.constant) // 2} ports, but "
            f"{net.name} has {len(net.ports)}. Read them again for this one."
        )
    steps, nodes = len(profiles), len(net.nodes)
    limits.check_dense("The voltages", (steps, nodes), "Split the profile into shorter files.")
    size = min(steps, max(_CHUNK_ENTRIES // nodes, 1))
    vm, losses = np.empty((steps, nodes)), np.empty(steps)
    with reporting(progress, "solving", steps) as report:
        for start in range(0, steps, size):
            # The last chunk overlaps, so that one compilation serves all.
            rows = slice(min(start, steps - size), start + size)
            vm[rows], losses[rows] = _vm_and_losses(net, *profiles.injections(rows))
            report(min(start + size, steps))
    limited = limited_nodes(net)
    violations = limited & (vm < vmin), limited & (vm > vmax)
    return TimeSeries(profiles.times, net.nodes, vm, losses, ~np.isnan(losses), *violations)


@jax.jit
def _vm_and_losses(
    net: Network, p: Float[Array, "steps ports"], q: Float[Array, "steps ports"]
) -> tuple[Float[Array, "steps nodes"], Float[Array, " steps"]]:
    solution = solve(net, p, q)
    return solution.vm, solution.losses
