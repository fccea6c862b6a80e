"""Hosting capacity: problem (15) of Taheri et al., checked with the exact power flow."""

from collections.abc import Iterable
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy import sparse

from jaxdist.applications.convex import Embedding
from jaxdist.applications.flow_limits import FlowLimits, flow_limits, per_unit
from jaxdist.applications.sites import Sites, loaded_buses, place_inverters
from jaxdist.errors import InfeasibleError, JaxdistError, UnsupportedError, import_extra, listing
from jaxdist.models.calibrated import squared_limits
from jaxdist.models.lindistflow import LinDistFlow
from jaxdist.models.model import Model
from jaxdist.models.online import OnlineLinDistFlow
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.models.taylor import FirstOrderTaylor
from jaxdist.network.network import Network
from jaxdist.network.places import branch_ends
from jaxdist.operators.point import Measurement
from jaxdist.operators.voltage_limits import limited_nodes
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve
from jaxdist.training.fit import fit
from jaxdist.training.scenarios import from_injections

if TYPE_CHECKING:
    import cvxpy
    import pandas

_REFINEMENTS = 40
_ALLOWED_VIOLATION = 1e-7  # per unit

_SetPoints = Float[np.ndarray, "2 inverters"]  # p and q, per unit, generation positive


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


class _Problem(NamedTuple):
    """The arguments of `hosting_capacity`, checked and per unit."""

    sites: Sites
    rating: Float[np.ndarray, " inverters"]
    power_factor: float
    xi: float
    vmin: float
    vmax: float
    limited_nodes: Int[np.ndarray, " limited"]
    flow_limits: FlowLimits


class _Plan(NamedTuple):
    """Set-points, and the magnitudes that a model predicts for them."""

    set_points: _SetPoints
    predicted_vm: Float[np.ndarray, " nodes"]


class _Anchor(NamedTuple):
    """The last iterate of a refinement, and the weight of the penalty for moving away from it."""

    set_points: _SetPoints
    exact: Solution
    weight: float


class _Excess(NamedTuple):
    """By how much each of some limits is exceeded. A limit holds where that is not positive."""

    amount: "cvxpy.Expression"
    names: list[str]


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
) -> HostingResult:
    """Find how much a set of inverters can generate together, within voltage and flow limits.

    It minimizes Σ (p̄ - p)²/p̄ + ξ q²/s̄ over the inverters at the feeder's own load, and checks the
    answer with the exact power flow. This is problem (15) of Taheri et al., and the defaults are
    the paper's. It needs the `cvxpy` extra.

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
    placed = place_inverters(net, loaded_buses(net) if sites is None else sites)
    rating = per_unit("rating_kva", rating_kva, len(placed.names), net)[placed.site] * placed.share
    if not (rating.all() and 0 < power_factor <= 1 and xi >= 0):
        raise JaxdistError(
            "rating_kva must be positive, power_factor in (0, 1], and xi not negative."
        )
    limits = flow_limits(net, line_kva, substation_kva)
    nodes = np.flatnonzero(limited_nodes(net))
    problem = _Problem(placed, rating, power_factor, xi, vmin, vmax, nodes, limits)
    ports = placed.existing_port
    if isinstance(model, Network):
        model = LinDistFlow(placed.net) if net.is_radial else FirstOrderTaylor(placed.net)
        ports = placed.port
    elif (ports < 0).any():
        without_port = listing(dict.fromkeys(placed.names[site] for site in placed.site[ports < 0]))
        raise JaxdistError(
            f"The model has no port at {without_port}. Use net.add_port before building it."
        )

    try:
        plan = _optimize(problem, model, ports, bands=bands)
    except InfeasibleError:
        if not refine:
            raise
        # The first model may be what fails, so let the exact power flow decide.
        plan = _Plan(np.zeros((2, len(ports))), np.zeros(len(net.nodes)))
    return _refine(problem, plan) if refine else _check(problem, plan, iterations=1)


def fit_for_hosting(
    net: Network, result: HostingResult, *, count: int = 1000
) -> OptimizedLinDistFlow:
    """Optimized LinDistFlow for `net`, fitted on random set-points around those of `result`."""
    placed, rng = place_inverters(net, result.sites), np.random.default_rng(0)
    own = np.array([placed.net.p, placed.net.q])[:, None]
    found = (np.array(result.injections)[:, None] - own)[..., placed.port]
    points = found + 0.3 * np.abs(found).max() * rng.uniform(-1, 1, (2, count, len(placed.port)))
    data = from_injections(placed.net, *(own + placed.spread(points)))
    return fit(OptimizedLinDistFlow(placed.net), data, "lstsq").model


def _refine(problem: _Problem, plan: _Plan) -> HostingResult:
    """Linearize at the plan and optimize again, until it settles and the exact limits hold."""
    net, result = problem.sites.net, _check(problem, plan, iterations=1)
    online = OnlineLinDistFlow(net) if net.is_radial else None
    for iteration in range(2, _REFINEMENTS + 2):
        if not result.exact.converged:
            # Past voltage collapse: back off until there is a point to linearize at.
            plan = plan._replace(set_points=plan.set_points / 2)
            result = _check(problem, plan, iteration)
            continue
        p, q = map(jnp.asarray, result.injections)
        point = Measurement(p, q, result.exact.vm, result.exact.va)
        local = online.update(point) if online else FirstOrderTaylor(net, p, q)
        # The pull toward the last set-points grows, so that the iteration cannot cycle.
        anchor = _Anchor(plan.set_points, result.exact, weight=0.05 * 1.3 ** (iteration - 2))
        plan = _optimize(problem, local, problem.sites.port, anchor=anchor)
        result = _check(problem, plan, iteration)
        settled = np.abs(plan.set_points - anchor.set_points).max() <= 1e-3 * problem.rating.max()
        if settled and max(result.voltage_violation, result.flow_violation) <= _ALLOWED_VIOLATION:
            return result
    raise InfeasibleError(
        f"After {_REFINEMENTS} refinements the exact power flow still breaks a limit by "
        f"{max(result.voltage_violation, result.flow_violation):.2g} p.u. Widen the limits."
    )


def _cvxpy() -> ModuleType:
    return import_extra("cvxpy", "Hosting capacity")


def _optimize(
    problem: _Problem,
    model: Model,
    ports: Int[np.ndarray, " inverters"],
    *,
    bands: bool = False,
    anchor: _Anchor | None = None,
) -> _Plan:
    """Solve the convex program of one model, in whose network the inverters are at `ports`."""
    cp, net, count = _cvxpy(), model.net, len(ports)
    to_ports = sparse.csr_array(
        (problem.rating, (ports, np.arange(count))), (len(net.ports), count)
    )
    shares = cp.Variable((2, count))  # p and q over the rating, which keeps the program well scaled
    p, q = np.asarray(net.p) + to_ports @ shares[0], np.asarray(net.q) + to_ports @ shares[1]
    embedded = Embedding(model.linear_form(), p, q)
    excesses = _voltage_excesses(problem, model, embedded, bands)
    if problem.flow_limits.names:
        excesses.append(_flow_excess(problem, model, embedded, anchor))
    physical = [
        *embedded.equations,
        shares[0] >= 0,
        shares[0] <= problem.power_factor,
        cp.norm(shares, axis=0) <= 1,
    ]
    within_limits = [excess.amount <= 0 for excess in excesses]
    if not _minimize(_cost(problem, shares, anchor), physical + within_limits):
        raise InfeasibleError(_why_infeasible(excesses, physical))
    best = np.array([np.clip(shares.value[0], 0, problem.power_factor), shares.value[1]])
    form = embedded.form
    v = embedded(form.index).value if form.is_affine else model(p.value, q.value)
    return _Plan(best * problem.rating, np.sqrt(np.maximum(np.asarray(v), 0)))


def _cost(
    problem: _Problem, shares: "cvxpy.Variable", anchor: _Anchor | None
) -> "cvxpy.Expression":
    """The paper's cost over the mean rating, plus the penalty for leaving the anchor."""
    cp, factor, weight = _cvxpy(), problem.power_factor, problem.rating / problem.rating.mean()
    cost = weight @ (cp.square(factor - shares[0]) / factor + problem.xi * cp.square(shares[1]))
    if anchor is not None:
        moves = shares - anchor.set_points / problem.rating
        cost += anchor.weight * cp.sum(cp.square(moves) @ weight)
    return cost


def _voltage_excesses(
    problem: _Problem, model: Model, embedded: Embedding, bands: bool
) -> list[_Excess]:
    """The excesses of the lower and of the upper limits, in squared magnitudes."""
    lowest, highest = squared_limits(model, problem.vmin, problem.vmax, bands)
    nodes = problem.limited_nodes
    names = [model.net.nodes[node] for node in nodes]
    return [
        _Excess(
            embedded(-embedded.form.excess(lowest)[nodes]), [f"vmin at {name}" for name in names]
        ),
        _Excess(
            embedded(embedded.form.excess(highest)[nodes]), [f"vmax at {name}" for name in names]
        ),
    ]


def _flow_excess(
    problem: _Problem, model: Model, embedded: Embedding, anchor: _Anchor | None
) -> _Excess:
    limits, rows = problem.flow_limits, embedded.form.flows
    if rows is None:
        raise UnsupportedError(
            f"{type(model).__name__} predicts no flows here. Pass substation_kva=None and "
            "line_kva=0, or use FirstOrderTaylor."
        )
    cp, branches = _cvxpy(), len(model.net.branches)
    # Models give the from end; the to end is its opposite, less a loss that refining restores.
    lossless = limits.from_branch_ends[:, :branches] - limits.from_branch_ends[:, branches:]
    flows = cp.vstack([lossless @ embedded(rows[:branches]), lossless @ embedded(rows[branches:])])
    if anchor is not None:
        exact = anchor.exact
        modelled = np.array([lossless @ np.asarray(part) for part in (exact.p_from, exact.q_from)])
        flows += limits.flows(exact) - modelled
    names = [f"the rating of {name}" for name in limits.names]
    rating = (
        _predicted_rating(problem, embedded)
        if anchor is None
        else limits.rating_near(problem.sites.net, anchor.exact)
    )
    return _Excess(cp.norm(flows, axis=0) - rating, names)


def _predicted_rating(problem: _Problem, embedded: Embedding) -> "cvxpy.Expression | np.ndarray":
    """A current limit allows the power |V| I, which is concave in the squared voltage."""
    limits, net = problem.flow_limits, problem.sites.net
    nodes = branch_ends(net).nodes[0, limits.current_branches]
    on_phases = np.isin(nodes, [*problem.limited_nodes, *net.labels.sources])
    rows, nodes = limits.currents[on_phases], nodes[on_phases]
    if not len(rows):
        return limits.rating
    scaling = sparse.csr_array(
        (limits.rating[rows], (rows, np.arange(len(rows)))), (len(limits.rating), len(rows))
    )
    return limits.rating + scaling @ (_cvxpy().sqrt(embedded(embedded.form.index[nodes])) - 1)


def _why_infeasible(excesses: list[_Excess], physical: list["cvxpy.Constraint"]) -> str:
    """Name the limits that are still missed when the total excess is least, the worst first."""
    cp = _cvxpy()
    if _minimize(sum(cp.sum(cp.pos(excess.amount)) for excess in excesses), physical):
        margins = -np.concatenate([np.asarray(excess.amount.value) for excess in excesses])
        names = [name for excess in excesses for name in excess.names]
        ranked = sorted(zip(margins, names, strict=True))
        if missed := [name for margin, name in ranked if margin < -1e-7]:
            return (
                f"No set-points meet all limits. The best ones still miss {listing(missed)}. "
                "Widen those limits, or add sites or larger inverters."
            )
    return "Clarabel could not solve the program; the limits may be barely feasible."


def _minimize(cost: "cvxpy.Expression | float", constraints: list["cvxpy.Constraint"]) -> bool:
    """Whether Clarabel finds an optimum, which it then leaves in the variables."""
    cp = _cvxpy()
    program = cp.Problem(cp.Minimize(cost), constraints)
    try:
        program.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return False
    return program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def _check(problem: _Problem, plan: _Plan, iterations: int) -> HostingResult:
    """Solve the exact power flow at the plan, and measure by how much it breaks the limits."""
    sites, limits = problem.sites, problem.flow_limits
    p, q = np.array([sites.net.p, sites.net.q]) + sites.spread(plan.set_points)
    exact = solve(sites.net, p, q)
    vm = np.asarray(exact.vm)[problem.limited_nodes]
    out_of_band = np.maximum(problem.vmin - vm, vm - problem.vmax).max(initial=0)
    overload = ((limits.loading(sites.net, exact) - 1) * limits.rating).max(initial=0)
    return HostingResult(
        sites=sites.names,
        p=np.bincount(sites.site, plan.set_points[0]),
        q=np.bincount(sites.site, plan.set_points[1]),
        predicted_vm=plan.predicted_vm,
        exact=exact,
        net=sites.net,
        injections=(p, q),
        voltage_violation=float(out_of_band) if exact.converged else np.inf,
        flow_violation=float(overload) if exact.converged else np.inf,
        iterations=iterations,
    )
