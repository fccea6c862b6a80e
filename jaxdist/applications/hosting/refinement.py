"""A hosting plan, checked with the exact power flow and refined until the limits hold.

This is sequential convex programming with a proximal term; see Parikh and Boyd, "Proximal
Algorithms". Round k minimizes cost(x) + w_k |x - x_k|², with the limits linearized at x_k. The
cost includes a price on the losses, which would otherwise pass for capacity.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxdist.applications.hosting.program import (
    Anchor,
    HostingPlan,
    HostingProblem,
    LoadCase,
    optimize,
)
from jaxdist.applications.limits import limit_names
from jaxdist.errors import InfeasibleError, listing
from jaxdist.models.fitted_tangent import FittedTangent
from jaxdist.network.network import Network
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve
from jaxdist.powerflow.voltage_limits import judged_names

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
        added_losses_kw: By how much the losses exceed those with no generation.
        time: With profiles, the step that `exact` is at. After refining, the limits hold at all.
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
    added_losses_kw: float = 0.0
    time: str | None = None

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
    problems: list[HostingProblem],
    plan: HostingPlan,
    bases: list[Solution],
    report: Callable[[int], None],
) -> HostingResult:
    """Linearize at the plan and optimize again, until it settles and the exact limits hold.

    `bases` has each problem's power flow with no generation. The result is at the first one's load.
    """
    first, aims = problems[0], list(problems)
    to_ports = first.sites.to_ports(first.net)
    results = [checked(problem, plan, 1) for problem in problems]
    # If no generation at all holds the limits, there is always an answer.
    safe = all(worst_excess(*pair) <= 0 for pair in zip(problems, bases, strict=True))
    best: tuple[float, HostingResult] | None = None
    for iteration in range(2, REFINEMENTS + 2):
        if not all(result.exact.converged for result in results):
            # Past voltage collapse: back off until there is a point to linearize at.
            plan = plan._replace(set_points=plan.set_points / 2)
            results = [checked(problem, plan, iteration) for problem in problems]
            continue
        # The proximal term's weight grows, so that the iteration cannot cycle.
        weight, before, cases = 0.05 * 1.5 ** (iteration - 2), plan.set_points, list[LoadCase]()
        for aim, result in zip(aims, results, strict=True):
            model = _tangent(result)
            slopes = None if cases else np.array(_loss_gradient(model)) @ to_ports.T
            cases.append(LoadCase(aim, model, Anchor(before, result.exact, weight, safe, slopes)))
        try:
            plan = optimize(cases, first.sites)
        except InfeasibleError:
            if not safe and best is None:
                raise
            break
        results = [checked(problem, plan, iteration) for problem in problems]
        report(iteration - 1)
        moved = np.abs(plan.set_points - before).max() / first.sites.rating.max()
        if all(map(_holds, results)):
            found = dataclasses.replace(results[0], binding=_what_ends_it(aims, results))
            if moved <= 1e-3:
                report(REFINEMENTS)
                return found
            cost = first.cost(plan.set_points, float(found.exact.losses))
            best = (cost, found) if best is None or cost < best[0] else best
        elif all(result.exact.converged for result in results) and (moved < 0.01 or iteration > 8):
            # Aim further inside each limit that was just missed, as the model will miss it again.
            for row, (aim, result) in enumerate(zip(aims, results, strict=True)):
                missed = (np.maximum(x, 0) for x in problems[row].excess(result.exact))
                aims[row] = aim._replace(allowed=aim.allowed.tightened(*missed))
    if best is None and not safe:
        broken = [name for result in results for name in result.binding]
        raise InfeasibleError(
            f"After {REFINEMENTS} refinements the exact power flow still breaks "
            f"{listing(broken, 4)}, with {results[0].total_kw:,.0f} kW. Widen the limits, or "
            "give an allowance for those that are broken already."
        )
    return dataclasses.replace(best[1] if best else _scaled_back(problems, plan), settled=False)


@eqx.filter_jit
def _loss_gradient(model: FittedTangent) -> tuple[Array, Array]:
    return jax.grad(model.losses, (0, 1))(model.net.p, model.net.q)


def _what_ends_it(aims: list[HostingProblem], results: list[HostingResult]) -> tuple[str, ...]:
    """The limits that are reached, or else the nearest one if some inverter has more to give.

    A limit that a moving tap kept breaking is aimed at from further inside, and counts there.
    """
    pairs = zip(aims, results, strict=True)
    nearness = np.max([aim.excess(result.exact).as_voltages() for aim, result in pairs], axis=0)
    p, q = np.array([results[0].p, results[0].q]) / aims[0].sites.rating
    curtailed = ((p < 0.99 * aims[0].power_factor) & (np.hypot(p, q) < 0.999)).any()
    return _reached(aims[0], nearness, int(curtailed))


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


def _scaled_back(problems: list[HostingProblem], plan: HostingPlan) -> HostingResult:
    """The largest share of a plan that holds the limits, by bisection."""
    low, high = 0.0, 1.0

    def at(share: float) -> list[HostingResult]:
        scaled = plan._replace(set_points=share * plan.set_points)
        return [checked(problem, scaled, REFINEMENTS + 1) for problem in problems]

    while high - low > 1e-4:
        middle = (low + high) / 2
        low, high = (middle, high) if all(map(_holds, at(middle))) else (low, middle)
    result, binding = at(low)[0], _what_ends_it(problems, at(high))
    return dataclasses.replace(result, predicted_vm=np.asarray(result.exact.vm), binding=binding)


def worst_excess(problem: HostingProblem, exact: Solution) -> Float[np.ndarray, "*steps"]:
    """The most by which a limit is broken, as a voltage. Infinite if there is no solution."""
    return np.where(exact.converged, problem.excess(exact).as_voltages().max(axis=-1), np.inf)


def _reached(problem: HostingProblem, nearness: np.ndarray, at_least: int = 0) -> tuple[str, ...]:
    names = limit_names(judged_names(problem.net), problem.flow_limits.names)
    reached = np.argsort(-nearness)[: max((nearness > -5e-6).sum(), at_least)]
    return tuple(dict.fromkeys(names[row] for row in reached))


def checked(problem: HostingProblem, plan: HostingPlan, iterations: int) -> HostingResult:
    """Solve the exact power flow at the plan, and measure by how much it breaks the limits."""
    net, limits = problem.net, problem.flow_limits
    p, q = problem.injections(plan.set_points)
    exact = solve(net, p, q, controls=problem.controls, source_vm=problem.source_vm)
    below, above, overload = excess = problem.excess(exact)
    voltage, flow = (
        float(x.max(initial=0)) for x in (np.r_[below, above], overload * limits.rating)
    )
    return HostingResult(
        sites=problem.sites.names,
        p=plan.set_points[0],
        q=plan.set_points[1],
        predicted_vm=plan.predicted_vm,
        exact=exact,
        net=net,
        injections=(p, q),
        voltage_violation=voltage if exact.converged else np.inf,
        flow_violation=flow if exact.converged else np.inf,
        iterations=iterations,
        binding=_reached(problem, excess.as_voltages()),
    )
