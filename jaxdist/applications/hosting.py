"""Hosting capacity: problem (15) of Taheri et al., checked with the exact power flow."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxdist.applications.convex import squared_limits, to_cvxpy
from jaxdist.applications.sites import Sites, loaded_buses, place_inverters
from jaxdist.applications.voltage_limits import limited_nodes
from jaxdist.errors import InfeasibleError, JaxdistError, UnsupportedError, import_extra, listing
from jaxdist.models.calibrated import affine_model
from jaxdist.models.lindistflow import LinDistFlow
from jaxdist.models.online import OnlineLinDistFlow
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.models.taylor import FirstOrderTaylor
from jaxdist.network.network import Network
from jaxdist.network.places import branch_ends
from jaxdist.operators.point import Measurement
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve
from jaxdist.training.fit import fit
from jaxdist.training.scenarios import from_injections

if TYPE_CHECKING:
    import pandas

_REFINEMENTS = 40
_HOLDS = 1e-7


@dataclass(frozen=True, repr=False)
class HostingResult:
    """Set-points per site, per unit, with what the model said and what really happens.

    Attributes:
        net: The network that `exact` is of; a multiphase one has a new port for each inverter.
        injections: p and q at its ports, loads included.
        voltage_violation, flow_violation: The most by which the exact power flow breaks a voltage
            limit, and a line or substation limit. Per unit; infinite if it has no solution.
        iterations: How many convex programs were solved.
    """

    sites: tuple[str, ...]
    p: np.ndarray
    q: np.ndarray
    predicted_vm: np.ndarray
    exact: Solution
    net: Network
    injections: tuple[np.ndarray, np.ndarray]
    voltage_violation: float
    flow_violation: float
    iterations: int

    @property
    def total_kw(self) -> float:
        return float(self.p.sum() * self.net.base_mva * 1e3)

    def to_pandas(self) -> "pandas.DataFrame":
        """The set-points in kW and kvar."""
        import pandas

        kilo = 1e3 * self.net.base_mva
        columns = {"kw": self.p * kilo, "kvar": self.q * kilo}
        return pandas.DataFrame(columns, index=pandas.Index(self.sites, name="site"))

    def __repr__(self) -> str:
        return (
            f"HostingResult({self.total_kw:,.1f} kW at {len(self.sites)} sites, exact voltages "
            f"break a limit by {self.voltage_violation:.2g} p.u.)"
        )


class _Problem(NamedTuple):
    sites: Sites
    rating: np.ndarray
    power_factor: float
    xi: float
    band: tuple[float, float]
    nodes: np.ndarray  # those with voltage limits
    flows: sparse.csr_array  # the limited flows, from those at [from ends; to ends]
    flow_limits: np.ndarray
    flow_names: list[str]


def hosting_capacity(
    model: Any,
    *,
    sites: Iterable[object] | None = None,
    rating_kva: Any = 600.0,
    power_factor: float = 0.98,
    xi: float = 0.02,
    vmin: float = 0.95,
    vmax: float = 1.05,
    substation_kva: float | None = 10_000.0,
    line_kva: Any = None,
    bands: bool = False,
    refine: bool = False,
) -> HostingResult:
    """Minimize Σ (p̄ - p)²/p̄ + ξ q²/s̄ over inverters, within the limits. Defaults: the paper's.

    Args:
        model: An affine model, or a network to use LinDistFlow (Taylor if meshed).
        sites: Buses or nodes. By default every bus with load.
        rating_kva: s̄ per site, shared evenly by its phases. p̄ is `power_factor` times it.
        line_kva: The limit per branch, 0 for none. By default `net.rating`.
        bands: Tighten the voltage limits by a calibrated model's error bands.
        refine: Linearize again at each solution, until the limits hold in the exact power flow.
    """
    net = model if isinstance(model, Network) else affine_model(model, "hosting_capacity").net
    placed = place_inverters(net, loaded_buses(net) if sites is None else sites)
    rating = _per_unit("rating_kva", rating_kva, len(placed.names), net)[placed.site] * placed.share
    if not (rating.all() and 0 < power_factor <= 1 and xi >= 0):
        raise JaxdistError(
            "rating_kva must be positive, power_factor in (0, 1], and xi not negative."
        )
    limits = _flow_limits(net, line_kva, substation_kva)
    nodes = np.flatnonzero(limited_nodes(net))
    problem = _Problem(placed, rating, power_factor, xi, (vmin, vmax), nodes, *limits)
    ports = placed.twin
    if model is net:
        model, ports = (LinDistFlow if net.is_radial else FirstOrderTaylor)(placed.net), placed.port
    elif (ports < 0).any():
        bare = listing(dict.fromkeys(placed.names[site] for site in placed.site[ports < 0]))
        raise JaxdistError(f"The model has no port at {bare}. Use net.add_port before building it.")

    try:
        point, predicted = _optimize(problem, model, ports, bands)
    except InfeasibleError:
        if not refine:
            raise
        # The first model may be what fails, so let the exact power flow decide.
        point, predicted = np.zeros((2, len(ports))), np.zeros(len(net.nodes))
    result = _check(problem, point, predicted, 1)
    if not refine:
        return result
    online = OnlineLinDistFlow(placed.net) if net.is_radial else None
    for iteration in range(2, _REFINEMENTS + 2):
        if not result.exact.converged:
            point = point / 2  # past collapse: back off until there is a point to linearize at
            result = _check(problem, point, predicted, iteration)
            continue
        at, last = Measurement(*result.injections, result.exact.vm, result.exact.va), point  # type: ignore[arg-type, call-arg]
        local = online.update(at) if online else FirstOrderTaylor(placed.net, at.p, at.q)
        # The pull toward the last point grows, so that the iteration cannot cycle.
        anchor = result, last, 0.05 * 1.3 ** (iteration - 2)
        point, predicted = _optimize(problem, local, placed.port, False, anchor)
        result = _check(problem, point, predicted, iteration)
        settled = np.abs(point - last).max() <= 1e-3 * rating.max()
        if settled and max(result.voltage_violation, result.flow_violation) <= _HOLDS:
            return result
    raise InfeasibleError(
        f"After {_REFINEMENTS} refinements the exact power flow still breaks a limit by "
        f"{max(result.voltage_violation, result.flow_violation):.2g} p.u. Widen the limits."
    )


def fit_for_hosting(net: Network, result: HostingResult, *, count: int = 1000) -> Any:
    """Optimized LinDistFlow for `net`, fitted on random set-points around those of `result`."""
    placed, rng = place_inverters(net, result.sites), np.random.default_rng(0)
    own = np.array([placed.net.p, placed.net.q])[:, None]
    found = (np.array(result.injections)[:, None] - own)[..., placed.port]
    points = found + 0.3 * np.abs(found).max() * rng.uniform(-1, 1, (2, count, len(placed.port)))
    data = from_injections(placed.net, *(own + placed.spread(points)))
    return fit(OptimizedLinDistFlow(placed.net), data, "lstsq").model


def _per_unit(name: str, kva: Any, size: int, net: Network) -> np.ndarray:
    values = np.asarray(kva, float)
    if values.shape not in ((), (size,)) or not (np.isfinite(values) & (values >= 0)).all():
        raise JaxdistError(f"{name} must be one number or {size}, finite and not negative.")
    return np.broadcast_to(values / (1e3 * net.base_mva), size)


def _flow_limits(net: Network, line_kva: Any, substation_kva: float | None) -> tuple[Any, ...]:
    count, (ends, closed) = len(net.branches), branch_ends(net)
    limits = net.rating if line_kva is None else _per_unit("line_kva", line_kva, count, net)
    rated = np.flatnonzero((np.asarray(limits) > 0) & closed)
    flows = sparse.eye_array(count, 2 * count, format="csr")[rated]
    limits, names = np.asarray(limits)[rated], [f"branch {net.branches[row]}" for row in rated]
    if substation_kva:
        leaving = np.isin(ends, net.labels.sources).reshape(1, -1) * 1.0
        flows = sparse.csr_array(sparse.vstack([flows, sparse.csr_array(leaving)]))
        limits = np.r_[limits, _per_unit("substation_kva", substation_kva, 1, net)]
        names.append("the substation")
    return flows, limits, names


def _exact_flows(problem: _Problem, exact: Solution) -> np.ndarray:
    ends = np.r_[exact.p_from, exact.p_to], np.r_[exact.q_from, exact.q_to]
    return np.array([problem.flows @ part for part in ends])


def _optimize(
    problem: _Problem, model: Any, ports: np.ndarray, bands: bool, anchor: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """The inverters' [p, q], and the magnitudes that the model predicts."""
    cp = import_extra("cvxpy", "Hosting capacity")
    net, rating, count = model.net, problem.rating, len(ports)
    placing = sparse.csr_array((rating, (ports, np.arange(count))), (len(net.ports), count))
    used = cp.Variable((2, count))  # as shares of the rating, which keeps the program well scaled
    form = to_cvxpy(
        model, np.asarray(net.p) + placing @ used[0], np.asarray(net.q) + placing @ used[1]
    )
    factor, weight = problem.power_factor, rating / rating.mean()
    cost = weight @ (cp.square(factor - used[0]) / factor + problem.xi * cp.square(used[1]))
    lowest, highest = squared_limits(model, *problem.band, bands)
    v, nodes = form.v[problem.nodes], problem.nodes
    excess = [lowest[nodes] - v, v - highest[nodes]]
    names = [[f"{what} at {net.nodes[node]}" for node in nodes] for what in ("vmin", "vmax")]
    if len(problem.flow_limits):
        if form.p_from is None:
            raise UnsupportedError(
                f"{type(model).__name__} predicts no flows here. Pass substation_kva=None and "
                "line_kva=0, or use FirstOrderTaylor."
            )
        # Models give the from end; the to end is its opposite, less a loss that refining restores.
        lossless = problem.flows[:, : len(net.branches)] - problem.flows[:, len(net.branches) :]
        flows = cp.vstack([lossless @ form.p_from, lossless @ form.q_from])
        if anchor:
            exact = anchor[0].exact
            modelled = np.array(
                [lossless @ np.asarray(part) for part in (exact.p_from, exact.q_from)]
            )
            flows += _exact_flows(problem, exact) - modelled
        excess.append(cp.norm(flows, axis=0) - problem.flow_limits)
        names.append([f"the rating of {name}" for name in problem.flow_names])
    if anchor:
        cost += anchor[2] * cp.sum(cp.square(used - anchor[1] / rating) @ weight)
    fixed = [*form.constraints, used[0] >= 0, used[0] <= factor, cp.norm(used, axis=0) <= 1]
    if _solved(cp, cost, fixed + [part <= 0 for part in excess]):
        point = np.array([np.clip(used.value[0], 0, factor), used.value[1]]) * rating
        return point, np.sqrt(np.maximum(form.v.value, 0))
    if _solved(cp, sum(cp.sum(cp.pos(part)) for part in excess), fixed):
        misses = np.concatenate([part.value for part in excess])
        worst = [
            name for miss, name in sorted(zip(-misses, sum(names, []), strict=True)) if miss < -1e-7
        ]
        if worst:
            raise InfeasibleError(
                f"No set-points meet all limits. The best ones still miss {listing(worst)}. "
                "Widen those limits, or add sites or larger inverters."
            )
    raise InfeasibleError(
        "Clarabel could not solve the program; the limits may be barely feasible."
    )


def _solved(cp: Any, cost: Any, constraints: list[Any]) -> bool:
    program = cp.Problem(cp.Minimize(cost), constraints)
    try:
        program.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return False
    return program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def _check(
    problem: _Problem, point: np.ndarray, predicted: np.ndarray, iterations: int
) -> HostingResult:
    sites, (vmin, vmax) = problem.sites, problem.band
    p, q = np.array([sites.net.p, sites.net.q]) + sites.spread(point)
    exact = solve(sites.net, p, q)
    vm = np.asarray(exact.vm)[problem.nodes]
    overload = np.hypot(*_exact_flows(problem, exact)) - problem.flow_limits
    violations = np.maximum(vmin - vm, vm - vmax).max(initial=0), overload.max(initial=0)
    voltage, flow = map(float, violations if exact.converged else (np.inf, np.inf))
    active, reactive = (np.bincount(sites.site, part) for part in point)
    return HostingResult(
        sites.names,
        active,
        reactive,
        predicted,
        exact,
        sites.net,
        (p, q),
        voltage,
        flow,
        iterations,
    )
