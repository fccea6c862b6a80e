"""What a hosting study returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxdist.network.network import Network
from jaxdist.powerflow.solution import Solution

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, repr=False)
class HostingResult:
    """The inverters' set-points, with what the model predicts and what the exact power flow gives.

    Attributes:
        sites: The names of the sites.
        p: The active power of each site `(sites,)`, per unit, generation positive.
        q: The reactive power of each site, likewise.
        predicted_vm: The voltage magnitudes that the model predicts, `(nodes,)`, per unit.
        exact: The exact power flow at the set-points.
        net: The network that `exact` is of. A multiphase one has a new port for each inverter.
        injections: p and q at the ports of `net`, loads included, each `(ports,)` and per unit.
        voltage_violation: The most by which `exact` breaks a voltage limit, per unit. It is 0 if
            the limits hold, and infinite if the power flow has no solution.
        flow_violation: The same for the ratings of lines, transformers and the substation, as
            apparent power. A current counts at 1 p.u. of voltage.
        iterations: How many convex programs were solved.
        connections: How each site is connected, such as "three-phase wye".
        binding: The limits that the exact power flow has reached or broken, the tightest first.
        already_broken: What was past its limit with no generation, the worst first.
        settled: False if refining ended before the set-points stood still. They hold the limits,
            but a little more may fit.
    """

    sites: tuple[str, ...]
    p: Float[np.ndarray, " sites"]
    q: Float[np.ndarray, " sites"]
    predicted_vm: Float[np.ndarray, " nodes"]
    exact: Solution
    net: Network
    injections: tuple[Float[np.ndarray, " ports"], Float[np.ndarray, " ports"]]
    voltage_violation: float
    flow_violation: float
    iterations: int
    connections: tuple[str, ...] = ()
    binding: tuple[str, ...] = ()
    already_broken: tuple[str, ...] = ()
    settled: bool = True

    @property
    def total_kw(self) -> float:
        """The active power generated at all sites together, in kW."""
        return float(self.p.sum() * self.net.base_mva * 1e3)

    def to_pandas(self) -> "pandas.DataFrame":
        """Tabulate the set-points.

        Returns:
            A table with a row per site and the columns `kw` and `kvar`, generation positive.
        """
        import pandas

        kilo = 1e3 * self.net.base_mva
        columns = {"kw": self.p * kilo, "kvar": self.q * kilo}
        return pandas.DataFrame(columns, index=pandas.Index(self.sites, name="site"))

    def __repr__(self) -> str:
        return (
            f"HostingResult({self.total_kw:,.1f} kW at {len(self.sites)} sites, exact voltages "
            f"break a limit by {self.voltage_violation:.2g} p.u.)"
        )
