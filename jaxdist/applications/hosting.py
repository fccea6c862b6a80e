"""Hosting capacity: problem (15) of Taheri et al., checked with the exact power flow."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxdist.applications.existing_violations import (
    Allowed,
    check_allowance,
    describe_broken,
    highest_by_name,
    tolerating,
)
from jaxdist.applications.flow_limits import flow_limits, per_unit
from jaxdist.applications.hosting_program import Anchor, Plan, Problem, optimize
from jaxdist.applications.sites import (
    Connection,
    Sites,
    loaded_buses,
    on_every_phase,
    place_inverters,
)
from jaxdist.errors import InfeasibleError, JaxdistError, JaxdistWarning, UnsupportedError, listing
from jaxdist.models.fitted_tangent import FittedTangent
from jaxdist.models.lindistflow import LinDistFlow
from jaxdist.models.model import Model
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.models.taylor import FirstOrderTaylor
from jaxdist.network.network import Network
from jaxdist.operators.voltage_limits import (
    check_band,
    judged_names,
    judged_voltages,
    limited_nodes,
)
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve
from jaxdist.training.fit import fit
from jaxdist.training.progress import reporting
from jaxdist.training.scenarios import from_injections

if TYPE_CHECKING:
    import pandas

_REFINEMENTS = 25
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


def hosting_capacity(
    model: Network | Model,
    *,
    sites: Iterable[object] | None = None,
    rating_kva: ArrayLike = 600.0,
    power_factor: float = 0.98,
    xi: float = 0.02,
    vmin: float = 0.95,
    vmax: float = 1.05,
    substation_kva: float | None = 10_000.0,
    line_kva: ArrayLike | None = None,
    bands: bool = False,
    refine: bool = False,
    connection: Connection = "all-phases",
    allowance: float | None = None,
    controls: bool = False,
    progress: bool | Callable[[int], None] = False,
) -> HostingResult:
    """Find how much a set of inverters can generate together, within voltage and flow limits.

    It minimizes Σ (p̄ - p)²/p̄ + ξ q²/s̄ over the inverters at the feeder's own load, and checks the
    answer with the exact power flow. This is problem (15) of Taheri et al., and the defaults are
    the paper's. Sections with no ground are judged line to line. It needs the `cvxpy` extra.

    Args:
        model: A model with linear limits and a port at every inverter. A network stands for
            its `LinDistFlow`, or for its `FirstOrderTaylor` if it is meshed.
        sites: The names of the buses or nodes with inverters. By default every bus with load.
        rating_kva: The apparent power rating s̄ in kVA, as one number or `(sites,)`. A site's phases
            share it evenly.
        power_factor: The largest active power p̄ as a share of s̄, in (0, 1].
        xi: The weight ξ of reactive power in the cost; not negative.
        vmin: The lowest allowed voltage magnitude, per unit.
        vmax: The highest allowed voltage magnitude, per unit.
        substation_kva: The limit on the total flow at the sources, in kVA; None or 0 for none.
        line_kva: The limit on each branch in kVA, as one number or `(branches,)`; 0 for none. By
            default the file's ratings, with current limits held as currents.
        bands: Whether to tighten the voltage limits by a calibrated model's error bands.
        refine: Whether to linearize again at each solution, until the limits hold in the exact
            power flow.
        connection: "all-phases" puts each inverter on every phase of its bus, in delta where there
            is no ground. "like-loads" connects it as the loads there are, which is also what a
            model gets that lacks a port on some phase.
        allowance: If given, a limit that is broken with no generation does not end the study, but
            may get worse by at most this much, in per unit of voltage. A loading may rise ten
            times as much.
        controls: Whether `net.controls` act in the exact power flow.
        progress: True shows a progress bar. A function is called with the number of rounds done.

    Returns:
        The set-points of each site, per unit with generation positive, and the exact power flow at
        them. Without `refine`, that power flow may break a limit; the result says by how much.

    Raises:
        InfeasibleError: No set-points meet the limits.
        UnsupportedError: The model's limits are not linear, or it has no flows to limit.
    """
    if not isinstance(model, Network | Model):
        raise UnsupportedError(f"hosting_capacity takes a network or a jd.Model, not {model!r}.")
    net = model if isinstance(model, Network) else model.net
    placed, ports = _placed(model, net, loaded_buses(net) if sites is None else sites, connection)
    rating = per_unit("rating_kva", rating_kva, len(placed.names), net)
    if not (rating.all() and 0 < power_factor <= 1 and xi >= 0):
        raise JaxdistError(
            "rating_kva must be positive, power_factor in (0, 1], and xi not negative."
        )
    check_band(vmin, vmax)
    limits, limited = flow_limits(net, line_kva, substation_kva), limited_nodes(net)
    base = solve(placed.net, controls=controls)
    vm, loading = np.asarray(judged_voltages(placed.net, base)), limits.loading(base)
    allowed = Allowed(np.full_like(vm, vmin), np.full_like(vm, vmax), np.ones_like(loading))
    if allowance is not None:
        check_allowance(allowance)
        allowed = tolerating(vm, loading, vmin, vmax, allowance)
    nodes = np.flatnonzero(limited)
    problem = Problem(
        placed, rating, power_factor, xi, (vmin, vmax), allowed, nodes, limits, controls
    )
    linear = model
    if isinstance(linear, Network):
        kind = FittedTangent if refine else LinDistFlow if net.is_radial else FirstOrderTaylor
        linear = kind(placed.net)
    try:
        plan = optimize(problem, linear, ports, base, bands=bands)
    except InfeasibleError:
        if not refine:
            raise
        # The first model may be what fails, so let the exact power flow decide.
        plan = Plan(np.zeros((2, len(rating))), np.asarray(base.vm))
    if not refine:
        _warn_of_extrapolation(linear, ports, plan.set_points[:, placed.site] * placed.share)
    with reporting(progress if refine else False, "refining", _REFINEMENTS) as report:
        result = _refine(problem, plan, base, report) if refine else _check(problem, plan, 1)
    broken = describe_broken(
        net, np.array([vm, vm]), limited, (vmin, vmax), highest_by_name(limits.names, loading)
    )
    return dataclasses.replace(
        result, connections=tuple(placed.connections()), already_broken=broken
    )


def _placed(
    model: Network | Model, net: Network, sites: Iterable[object], connection: Connection
) -> tuple[Sites, np.ndarray]:
    """The inverters, and their ports in the network that the linear model is of."""
    placed = place_inverters(net, sites, every_phase=on_every_phase(connection))
    if isinstance(model, Network):
        return placed, placed.port
    if (placed.existing_port < 0).any():
        placed = place_inverters(net, placed.names)
    if (missing := placed.existing_port < 0).any():
        names = listing(dict.fromkeys(placed.names[site] for site in placed.site[missing]))
        raise JaxdistError(
            f"The model has no port at {names}. Use net.add_port before building it."
        )
    return placed, placed.existing_port


def _warn_of_extrapolation(model: Model, ports: np.ndarray, added: np.ndarray) -> None:
    lowest, highest = np.asarray(model.training_range.p)
    if (lowest > highest).any():  # it was never fitted
        return
    injections = np.array([model.net.p, model.net.q])
    np.add.at(injections, (slice(None), ports), added)
    if not model.in_training_range(*injections):
        warnings.warn(
            f"The set-points lie outside the range that this {type(model).__name__} was fitted on, "
            "so its errors may be larger. Fit it on scenarios with such generation, as from "
            "jd.scenarios.der, or pass refine=True.",
            JaxdistWarning,
            stacklevel=3,
        )


def fit_for_hosting(result: HostingResult, *, count: int = 200) -> OptimizedLinDistFlow:
    """Optimized LinDistFlow for `result.net`, fitted on random set-points around the result's."""
    net, rng = result.net, np.random.default_rng(0)
    found = np.array(result.injections)[:, None]
    added = np.abs(found - np.array([net.p, net.q])[:, None])
    points = found + 0.3 * added.max() * added.any(axis=0) * rng.uniform(
        -1, 1, (2, count, len(net.p))
    )
    return fit(OptimizedLinDistFlow(net), from_injections(net, *points), "lstsq").model


def _refine(
    problem: Problem, plan: Plan, base: Solution, report: Callable[[int], None]
) -> HostingResult:
    """Linearize at the plan and optimize again, until it settles and the exact limits hold."""
    sites, result, aim = problem.sites, _check(problem, plan, iterations=1), problem
    # If no generation at all holds the limits, there is always an answer.
    safe = bool(base.converged) and max(x.max(initial=-1) for x in _excess(problem, base)) <= 0
    best: HostingResult | None = None
    for iteration in range(2, _REFINEMENTS + 2):
        if not result.exact.converged:
            # Past voltage collapse: back off until there is a point to linearize at.
            plan = plan._replace(set_points=plan.set_points / 2)
            result = _check(problem, plan, iteration)
            continue
        # The pull toward the last set-points grows, so that the iteration cannot cycle.
        anchor = Anchor(plan.set_points, result.exact, 0.05 * 1.5 ** (iteration - 2), safe)
        try:
            plan = optimize(aim, _tangent(result), sites.port, anchor)
        except InfeasibleError:
            if not safe and best is None:
                raise
            break
        result = _check(problem, plan, iteration)
        report(iteration - 1)
        moved = np.abs(plan.set_points - anchor.set_points).max() / problem.rating.max()
        if _holds(result):
            if moved <= 1e-3:
                report(_REFINEMENTS)
                return result
            best = min(best or result, result, key=lambda r: problem.cost(np.array([r.p, r.q])))
        elif result.exact.converged and (moved < 0.01 or iteration > 8):
            aim = _tightened(aim, _excess(problem, result.exact))
    if best is None and not safe:
        raise InfeasibleError(
            f"After {_REFINEMENTS} refinements the exact power flow still breaks "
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
        result = _check(
            problem, plan._replace(set_points=share * plan.set_points), _REFINEMENTS + 1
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


def _check(problem: Problem, plan: Plan, iterations: int) -> HostingResult:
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
