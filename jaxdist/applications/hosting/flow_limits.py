"""The flows that a hosting study limits: those of rated branches, and the substation's."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy import sparse

from jaxdist.applications.limits import rating_names
from jaxdist.applications.resources import per_unit
from jaxdist.network.network import Network
from jaxdist.network.places import branch_elements, branch_ends, current_limited
from jaxdist.powerflow.solution import Solution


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
    rating = np.asarray(net.rating)
    if line_kva is not None:
        rating = per_unit("line_kva", line_kva, net.branches, net, "branches")
    rated = np.flatnonzero((rating > 0) & closed)
    currents = np.flatnonzero(current_limited(net)[rated] & (line_kva is None))
    matrix = sparse.eye_array(count, 2 * count, format="csr")[rated]
    every = rating_names(net) if line_kva is None else branch_elements(net)
    every = every if net.is_multiphase else [f"branch {name}" for name in every]
    rating, names = rating[rated], [every[row] for row in rated]
    if substation_kva:
        at_source = np.isin(ends, net.labels.sources).reshape(1, -1) * 1.0
        matrix = sparse.csr_array(sparse.vstack([matrix, sparse.csr_array(at_source)]))
        rating = np.r_[
            rating, per_unit("substation_kva", substation_kva, ["substation"], net, "substation")
        ]
        names.append("the substation")
    return FlowLimits(matrix, rating, names, currents, rated[currents])
