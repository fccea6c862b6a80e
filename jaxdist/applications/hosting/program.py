"""The convex program of a hosting study, for one linear model."""

from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxdist.applications.convex import Embedding
from jaxdist.applications.hosting.flow_limits import FlowLimits
from jaxdist.applications.limits import Excess, Limits, limit_names
from jaxdist.applications.resources import Resources
from jaxdist.errors import InfeasibleError, UnsupportedError, import_extra, listing
from jaxdist.models.calibrated import squared_limits
from jaxdist.models.model import Model
from jaxdist.network.network import Network
from jaxdist.network.places import branch_elements, branch_ends, references
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.voltage_limits import judged_names, judged_voltages

if TYPE_CHECKING:
    import cvxpy

SetPoints = Float[np.ndarray, "2 sites"]  # p and q, per unit, generation positive

# High enough that a limit gives way only when it must; much higher, and Clarabel loses digits.
_PRICE_OF_EXCESS = 1e4
# Losses that reactive power causes cost this much more than they gain. At 1, burning would be
# neutral and could stay; more gives up capacity that reactive power really frees.
_REACTIVE_MARGIN = 1.25


class HostingProblem(NamedTuple):
    """The arguments of `hosting_capacity` at one load, checked and per unit."""

    net: Network  # with the inverters' ports
    sites: Resources
    power_factor: float
    xi: float
    band: tuple[float, float]
    allowed: Limits  # the band and the ratings, but for those that are broken already
    flow_limits: FlowLimits
    controls: bool
    source_vm: dict[str, np.ndarray] | None = None

    def excess(self, exact: Solution) -> Excess:
        vm = np.asarray(judged_voltages(self.net, exact))
        return self.allowed.excess(vm, self.flow_limits.loading(exact))

    def injections(self, set_points: SetPoints) -> Float[np.ndarray, "2 ports"]:
        return np.array([self.net.p, self.net.q]) + set_points @ self.sites.to_ports(self.net)

    def cost(self, set_points: SetPoints, losses: float) -> float:
        """The paper's cost, of the power that is left after the losses."""
        rating = self.sites.rating
        p, q = set_points / rating
        lacking = self.power_factor - p + losses / rating.sum()
        return float(rating @ (lacking**2 / self.power_factor + self.xi * q**2))


class HostingPlan(NamedTuple):
    """Set-points, and the magnitudes that a model predicts for them."""

    set_points: SetPoints
    predicted_vm: Float[np.ndarray, " nodes"]


class Anchor(NamedTuple):
    """A solved point, at which the model is corrected to be exact."""

    set_points: SetPoints
    exact: Solution
    weight: float  # of the penalty for moving away from it
    elastic: bool  # whether limits may give way, at a high price
    loss_slopes: SetPoints | None  # if its losses are the ones that count


class LoadCase(NamedTuple):
    """One load. `reference` is an anchor, or else the exact power flow with no generation."""

    problem: HostingProblem
    model: Model
    reference: Solution | Anchor


class _ConvexExcess(NamedTuple):
    """By how much each of some limits is exceeded. A limit holds where that is not positive."""

    amount: "cvxpy.Expression"
    names: list[str]


def _cvxpy() -> ModuleType:
    return import_extra("cvxpy", "Hosting capacity")


def optimize(cases: list[LoadCase], sites: Resources, *, bands: bool = False) -> HostingPlan:
    """The set-points that hold the limits in all cases, with the first one's prediction.

    `sites` has the inverters' ports in the models' network.
    """
    cp, (problem, model, reference) = _cvxpy(), cases[0]
    count, to_ports = len(model.net.ports), (sites.to_ports(model.net).T * sites.rating).tocsr()
    shares = cp.Variable((2, len(sites.names)))  # over the rating, which scales the program well
    anchor = reference if isinstance(reference, Anchor) else None
    physical = [shares[0] >= 0, shares[0] <= problem.power_factor, cp.norm(shares, axis=0) <= 1]
    cost, slack, excesses, embeddings = _cost(problem, shares, anchor), 0.0, [], []
    for case in cases:
        own = np.array([case.problem.net.p, case.problem.net.q])[:, :count]
        p, q = own[0] + to_ports @ shares[0], own[1] + to_ports @ shares[1]
        embedded = Embedding(case.model.linear_form(), p, q)
        at = (
            own if anchor is None else own + (anchor.set_points / problem.sites.rating) @ to_ports.T
        )
        excesses += _voltage_excesses(case.problem, case.model, embedded, case.reference, at, bands)
        if problem.flow_limits.names:
            excesses.append(_flow_excess(case.problem, case.model, embedded, case.reference, at))
        if isinstance(case.reference, Anchor) and case.reference.loss_slopes is not None:
            cost += _cost_of_losses(case, case.reference, shares, embedded, at)
        physical += embedded.equations
        embeddings.append((embedded, p, q))
    if anchor is not None and anchor.elastic:
        slack = cp.Variable(nonneg=True)
        cost, slack = cost + len(sites.names) * slack, slack / _PRICE_OF_EXCESS
    if not _minimize(cost, physical + [excess.amount <= slack for excess in excesses]):
        raise InfeasibleError(_why_infeasible(excesses, physical))
    best = np.array([np.clip(shares.value[0], 0, problem.power_factor), shares.value[1]])
    embedded, p, q = embeddings[0]
    v = embedded(embedded.form.index).value if embedded.form.is_affine else model(p.value, q.value)
    return HostingPlan(best * problem.sites.rating, np.sqrt(np.maximum(np.asarray(v), 0)))


def _cost(
    problem: HostingProblem, shares: "cvxpy.Variable", anchor: Anchor | None
) -> "cvxpy.Expression":
    """The paper's cost over the mean rating, plus the penalty for leaving the anchor."""
    cp, factor, rating = _cvxpy(), problem.power_factor, problem.sites.rating
    weight = rating / rating.mean()
    cost = weight @ (cp.square(factor - shares[0]) / factor + problem.xi * cp.square(shares[1]))
    if anchor is not None:
        moves = shares - anchor.set_points / rating
        cost += anchor.weight * cp.sum(cp.square(moves) @ weight)
    return cost


def _cost_of_losses(
    case: LoadCase,
    anchor: Anchor,
    shares: "cvxpy.Variable",
    embedded: Embedding,
    at_anchor: Float[np.ndarray, "2 ports"],
) -> "cvxpy.Expression":
    """Losses cost what a site gains by feeding them, so power that only does that earns nothing.

    Their slopes are exact. Their curvature, r |ΔS|² in each branch, only steadies the rounds.
    """
    cp, problem, exact = _cvxpy(), case.problem, anchor.exact
    gain = 2 * (1 - anchor.set_points[0] / problem.sites.rating / problem.power_factor)
    gain = np.maximum(gain, 0) / problem.sites.rating.mean()
    prices = np.array([gain, np.full_like(gain, _REACTIVE_MARGIN * gain.max())])
    cost = cp.sum(cp.multiply(prices * anchor.loss_slopes * problem.sites.rating, shares))
    if (rows := embedded.form.flows) is None:
        return cost
    element = np.unique(branch_elements(case.model.net), return_inverse=True)[1]
    squared = np.bincount(element, np.square(exact.p_from) + np.square(exact.q_from))
    lost = np.bincount(element, np.asarray(exact.p_from) + np.asarray(exact.p_to))
    # What a nearly idle branch loses is in its core, and says nothing of its resistance.
    resistance = (np.maximum(lost, 0) / (squared + 1e-4 * squared.max() + 1e-12))[element]
    change = embedded(rows) - np.concatenate(case.model.flows(*at_anchor))  # type: ignore[attr-defined]
    return cost + cp.sum_squares(
        cp.multiply(np.sqrt(prices.max() * np.tile(resistance, 2)), change)
    )


def _voltage_excesses(
    problem: HostingProblem,
    model: Model,
    embedded: Embedding,
    reference: Solution | Anchor,
    at_reference: Float[np.ndarray, "2 ports"],
    bands: bool,
) -> list[_ConvexExcess]:
    """The excesses of the lower and of the upper limits, in squared magnitudes."""
    net, form, nodes = problem.net, embedded.form, np.flatnonzero(problem.allowed.limited)
    anchored = isinstance(reference, Anchor)
    exact = reference.exact if isinstance(reference, Anchor) else reference
    mixing = (
        _line_to_line(net) if form.is_affine else sparse.eye_array(len(net.nodes), format="csr")
    )
    judged = np.asarray(judged_voltages(net, exact)) ** 2
    model_error = mixing @ np.asarray(model(*at_reference)) - judged
    # What the mixing leaves out; nothing where a node is judged against the ground.
    mixing_error = np.nan_to_num(mixing @ np.asarray(exact.vm) ** 2 - judged)
    names, excesses = np.reshape(limit_names(judged_names(net), []), (2, -1)), []
    for side, limit in enumerate(squared_limits(model, *problem.band, bands)):
        allowed, sign = (problem.allowed.vmin, problem.allowed.vmax)[side], 2 * side - 1
        corrected = anchored | (allowed != problem.band[side]) | (problem.source_vm is not None)
        limit = np.where(corrected, allowed**2 + model_error, limit + mixing_error)
        if form.is_affine:
            amount = mixing[nodes] @ embedded(form.index) - limit[nodes]
        else:
            amount = embedded(form.excess(limit)[nodes])
        excesses.append(_ConvexExcess(sign * amount, names[side, nodes].tolist()))
    return excesses


def _line_to_line(net: Network) -> sparse.csr_array:
    """From squared voltages to the judged ones. It is exact where three phases add up to zero."""
    size = len(net.nodes)
    node, reference = np.arange(size), references(net)
    second = np.where(reference < size, reference, node)
    third = second[second]
    weights = np.where(third != node, [[2 / 3], [2 / 3], [-1 / 3]], [[0.5], [0.5], [0.0]])
    return sparse.csr_array(
        (weights.ravel(), (np.tile(node, 3), np.r_[node, second, third])), (size, size)
    )


def _flow_excess(
    problem: HostingProblem,
    model: Model,
    embedded: Embedding,
    reference: Solution | Anchor,
    at_reference: Float[np.ndarray, "2 ports"],
) -> _ConvexExcess:
    limits, rows = problem.flow_limits, embedded.form.flows
    most = np.broadcast_to(problem.allowed.loading, len(limits.names))
    if rows is None:
        raise UnsupportedError(
            f"{type(model).__name__} predicts no flows here. Pass substation_kva=None and "
            "line_kva=0, or use FirstOrderTaylor."
        )
    cp, branches = _cvxpy(), len(model.net.branches)
    # Models give the from end; the to end is its opposite, less a loss that refining restores.
    lossless = limits.from_branch_ends[:, :branches] - limits.from_branch_ends[:, branches:]
    flows = cp.vstack([lossless @ embedded(rows[:branches]), lossless @ embedded(rows[branches:])])
    anchored = isinstance(reference, Anchor)
    exact = reference.exact if isinstance(reference, Anchor) else reference
    corrected = anchored | (most > 1)
    rating = (
        0.0 if anchored else cp.multiply(1.0 * ~corrected, _predicted_rating(problem, embedded))
    )
    if corrected.any():
        modelled = np.array([lossless @ np.asarray(part) for part in model.flows(*at_reference)])  # type: ignore[attr-defined]
        flows += (limits.flows(exact) - modelled) * corrected
        rating += corrected * most * limits.rating_near(exact)
    return _ConvexExcess(cp.norm(flows, axis=0) - rating, limit_names([], limits.names))


def _predicted_rating(
    problem: HostingProblem, embedded: Embedding
) -> "cvxpy.Expression | np.ndarray":
    """A current limit allows the power |V| I, which is concave in the squared voltage."""
    limits, net = problem.flow_limits, problem.net
    nodes = branch_ends(net)[0][0, limits.current_branches]
    on_phases = np.isin(nodes, [*np.flatnonzero(problem.allowed.limited), *net.labels.sources])
    rows, nodes = limits.currents[on_phases], nodes[on_phases]
    if not len(rows):
        return limits.rating
    scaling = sparse.csr_array(
        (limits.rating[rows], (rows, np.arange(len(rows)))), (len(limits.rating), len(rows))
    )
    return limits.rating + scaling @ (_cvxpy().sqrt(embedded(embedded.form.index[nodes])) - 1)


def _why_infeasible(excesses: list[_ConvexExcess], physical: list["cvxpy.Constraint"]) -> str:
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
