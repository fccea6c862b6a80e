"""A hosting plan, checked with the exact power flow and refined until the limits hold.

This is sequential convex programming with a proximal term; see Parikh and Boyd, "Proximal
Algorithms". Round k minimizes cost(x) + w_k |x - x_k|², with the limits linearized at x_k.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxdist.applications.hosting.program import Anchor, Plan, Problem, optimize
from jaxdist.applications.limits import (
    Allowed,
)
from jaxdist.errors import InfeasibleError, listing
from jaxdist.models.fitted_tangent import FittedTangent
from jaxdist.network.network import Network
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve
from jaxdist.powerflow.voltage_limits import (
    judged_names,
    judged_voltages,
)

if TYPE_CHECKING:
    import pandas

# Each round is a convex program and a power flow. A plan that has not settled by then says so.
REFINEMENTS = 25
_ALLOWED_VIOLATION = 1e-7  # per unit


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


def refined(
    problem: Problem, plan: Plan, base: Solution, report: Callable[[int], None]
) -> HostingResult:
    """Linearize at the plan and optimize again, until it settles and the exact limits hold."""
    sites, result, aim = problem.sites, checked(problem, plan, iterations=1), problem
    # If no generation at all holds the limits, there is always an answer.
    safe = bool(base.converged) and max(x.max(initial=-1) for x in _excess(problem, base)) <= 0
    best: HostingResult | None = None
    for iteration in range(2, REFINEMENTS + 2):
        if not result.exact.converged:
            # Past voltage collapse: back off until there is a point to linearize at.
            plan = plan._replace(set_points=plan.set_points / 2)
            result = checked(problem, plan, iteration)
            continue
        # The proximal term's weight grows, so that the iteration cannot cycle.
        anchor = Anchor(plan.set_points, result.exact, 0.05 * 1.5 ** (iteration - 2), safe)
        try:
            plan = optimize(aim, _tangent(result), sites.port, anchor)
        except InfeasibleError:
            if not safe and best is None:
                raise
            break
        result = checked(problem, plan, iteration)
        report(iteration - 1)
        moved = np.abs(plan.set_points - anchor.set_points).max() / problem.rating.max()
        if _holds(result):
            if moved <= 1e-3:
                report(REFINEMENTS)
                return result
            best = min(best or result, result, key=lambda r: problem.cost(np.array([r.p, r.q])))
        elif result.exact.converged and (moved < 0.01 or iteration > 8):
            aim = _tightened(aim, _excess(problem, result.exact))
    if best is None and not safe:
        raise InfeasibleError(
            f"After {REFINEMENTS} refinements the exact power flow still breaks "
            f"{listing(result.binding, 4)}, with {result.total_kw:,.0f} kW. Widen the limits, or "
            "give an allowance for those that are broken already."
        )
    return dataclasses.replace(best or _scaled_back(problem, plan), settled=False)


def _tangent(result: HostingResult) -> FittedTangent:
    """The sparse slopes at a result, with the taps and the outputs that its controls left."""
    exact, net = result.exact, result.net
    if exact.p is None:
        return FittedTangent(net.replace(p=result.injections[0], q=result.injections[1]))
    return FittedTangent(
        (net.with_taps(exact.taps) if exact.taps else net).replace(p=exact.p, q=exact.q)
    )


def _holds(result: HostingResult) -> bool:
    return max(result.voltage_violation, result.flow_violation) <= _ALLOWED_VIOLATION


def _tightened(aim: Problem, excess: Allowed) -> Problem:
    """Aim further inside each limit that was just missed, since the model will miss it again."""
    below, above, overload = (np.maximum(values, 0) for values in excess)
    vmin, vmax, loading = aim.allowed
    return aim._replace(allowed=Allowed(vmin + below, vmax - above, loading - overload))


def _scaled_back(problem: Problem, plan: Plan) -> HostingResult:
    """The largest share of a plan that holds the limits, by bisection."""
    low, high = 0.0, 1.0

    def at(share: float) -> HostingResult:
        result = checked(
            problem, plan._replace(set_points=share * plan.set_points), REFINEMENTS + 1
        )
        return dataclasses.replace(result, predicted_vm=np.asarray(result.exact.vm))

    while high - low > 1e-4:
        middle = (low + high) / 2
        low, high = (middle, high) if _holds(at(middle)) else (low, middle)
    return at(low)


def _excess(problem: Problem, exact: Solution) -> Allowed:
    """By how much each limit is broken; negative where it holds."""
    vm, (vmin, vmax, loading) = (
        np.asarray(judged_voltages(problem.sites.net, exact)),
        problem.allowed,
    )
    limited = np.isin(np.arange(len(vm)), problem.limited_nodes)
    below, above = (np.where(limited, values, -1) for values in (vmin - vm, vm - vmax))
    return Allowed(below, above, problem.flow_limits.loading(exact) - loading)


def checked(problem: Problem, plan: Plan, iterations: int) -> HostingResult:
    """Solve the exact power flow at the plan, and measure by how much it breaks the limits."""
    net, limits = problem.sites.net, problem.flow_limits
    p, q = problem.injections(plan.set_points)
    exact = solve(net, p, q, controls=problem.controls)
    below, above, overload = _excess(problem, exact)
    names = [f"{limit} at {place}" for limit in ("vmin", "vmax") for place in judged_names(net)]
    names += [f"the rating of {name}" for name in limits.names]
    nearness = np.r_[below, above, 0.05 * overload]
    reached = np.argsort(-nearness)[: (nearness > -5e-6).sum()]
    return HostingResult(
        sites=problem.sites.names,
        p=plan.set_points[0],
        q=plan.set_points[1],
        predicted_vm=plan.predicted_vm,
        exact=exact,
        net=net,
        injections=(p, q),
        voltage_violation=float(np.r_[below, above].max(initial=0)) if exact.converged else np.inf,
        flow_violation=float((overload * limits.rating).max(initial=0))
        if exact.converged
        else np.inf,
        iterations=iterations,
        binding=tuple(dict.fromkeys(names[row] for row in reached)),
    )
