"""Hosting capacity: problem (15) of Taheri et al., checked with the exact power flow."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxdist.applications.hosting.flow_limits import flow_limits
from jaxdist.applications.hosting.program import HostingPlan, HostingProblem, LoadCase, optimize
from jaxdist.applications.hosting.refinement import (
    REFINEMENTS,
    HostingResult,
    checked,
    refined,
    worst_excess,
)
from jaxdist.applications.hosting.steps import LoadSteps, load_steps
from jaxdist.applications.limits import Limits, check_allowance
from jaxdist.applications.resources import Resources, per_unit
from jaxdist.applications.sites import (
    Connection,
    loaded_buses,
    on_own_ports,
    place_inverters,
    with_new_ports,
)
from jaxdist.errors import InfeasibleError, JaxdistError, JaxdistWarning, UnsupportedError, listing
from jaxdist.fitting.data import Scenarios, TrainingRange, inputs_for
from jaxdist.io.tables.profiles import Profiles, source_at
from jaxdist.models.fitted_tangent import FittedTangent
from jaxdist.models.lindistflow import LinDistFlow
from jaxdist.models.model import Model, with_training_range
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.models.taylor import FirstOrderTaylor
from jaxdist.network.network import Network
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve, solve_magnitudes
from jaxdist.powerflow.voltage_limits import judged_voltages
from jaxdist.training.fit import fit
from jaxdist.training.progress import reporting

# Steps whose limits are in the convex program at once. Each adds a copy of the feeder to it.
_MOST_STEPS_HELD = 16
_STEPS_AT_ONCE = 512  # more makes fewer calls, and takes more memory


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
    load: float | Profiles = 1.0,
    progress: bool | Callable[[int], None] = False,
) -> HostingResult:
    """Find how much a set of inverters can generate together, within voltage and flow limits.

    It minimizes Σ (p̄ - p)²/p̄ + ξ q²/s̄ over the inverters, and checks the answer with the exact
    power flow. This is problem (15) of Taheri et al., and the defaults are the paper's.
    Sections with no ground are judged line to line. It needs the `cvxpy` extra.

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
            power flow. Generation that would only feed losses then earns nothing.
        connection: "all-phases" puts each inverter on every phase of its bus, in delta where there
            is no ground. "like-loads" connects it as the loads there are, which is also what a
            model gets that lacks a port on some phase.
        allowance: If given, a limit that is broken with no generation does not end the study, but
            may get worse by at most this much, in per unit of voltage. A loading may rise ten
            times as much.
        controls: Whether `net.controls` act in the exact power flow.
        load: A factor on every load, or profiles. With those, the same set-points must hold the
            limits at every step; without `refine`, they are chosen at the least load.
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
    sites = loaded_buses(net) if sites is None else sites
    equipped, placed, in_model = _placed(model, net, sites, connection)
    rating = per_unit("rating_kva", rating_kva, placed.names, net)
    if not (rating.all() and 0 < power_factor <= 1 and xi >= 0):
        raise JaxdistError(
            "rating_kva must be positive, power_factor in (0, 1], and xi not negative."
        )
    limits = Limits.of(net, vmin, vmax)
    if allowance is not None:
        check_allowance(allowance)
    flows = flow_limits(net, line_kva, substation_kva)
    placed, in_model, band = placed.rated(rating), in_model.rated(rating), (vmin, vmax)
    problem = HostingProblem(equipped, placed, power_factor, xi, band, limits, flows, controls)
    load = load.frozen if isinstance(load, Profiles) and not controls else load
    study = _JointStudy(problem, load_steps(net, load, _MOST_STEPS_HELD), allowance)
    problem, base = study.at(0)
    linear = model
    if isinstance(linear, Network):
        kind = FittedTangent if refine else LinDistFlow if net.is_radial else FirstOrderTaylor
        linear = kind(problem.net)
    try:
        plan = optimize([LoadCase(problem, linear, base)], in_model, bands=bands)
    except InfeasibleError:
        if not refine:
            raise
        # The first model may be what fails, so let the exact power flow decide.
        plan = HostingPlan(np.zeros((2, len(rating))), np.asarray(base.vm))
    if refine:
        with reporting(progress, "refining", REFINEMENTS) as report:
            step, result = 0, study.refined(plan, report)
    else:
        if step := study.worst_step(plan.set_points)[0]:
            problem, base = study.at(step)
        own = np.array([problem.net.p, problem.net.q])[:, : len(linear.net.ports)]
        injections = own + plan.set_points @ in_model.to_ports(linear.net)
        if step or problem.source_vm is not None:
            given = inputs_for(linear, {"source_vm": problem.source_vm})
            plan = plan._replace(predicted_vm=np.asarray(linear.vm(*injections, **given)))
        _warn_of_extrapolation(linear, injections)
        result = checked(problem, plan, 1)
    vm, loading = np.asarray(judged_voltages(equipped, base)), flows.loading(base)
    return dataclasses.replace(
        result,
        connections=placed.connections,
        already_broken=limits.describe_broken(net, vm[None], loading[None], flows.names),
        added_losses_kw=(float(result.exact.losses) - float(base.losses)) * 1e3 * net.base_mva,
        time=study.steps.times[step] if isinstance(load, Profiles) else None,
    )


class _JointStudy(NamedTuple):
    """One problem at every step of the load. The first step has the least."""

    problem: HostingProblem
    steps: LoadSteps
    allowance: float | None

    def _loads(self, rows: int | slice) -> list[np.ndarray]:
        return [with_new_ports(x[rows], self.problem.net) for x in (self.steps.p, self.steps.q)]

    def _tolerating(self, base: Solution) -> HostingProblem:
        problem = self.problem
        if self.allowance is None:
            return problem
        vm, loading = judged_voltages(problem.net, base), problem.flow_limits.loading(base)
        return problem._replace(
            allowed=problem.allowed.tolerating(np.asarray(vm), loading, self.allowance)
        )

    def at(self, step: int) -> tuple[HostingProblem, Solution]:
        """The problem, and its power flow with no generation."""
        p, q = self._loads(step)
        net = self.problem.net.replace(p=p, q=q)
        source_vm = source_at(self.steps.source_vm, step)
        base = solve(net, controls=self.problem.controls, source_vm=source_vm)
        return self._tolerating(base)._replace(net=net, source_vm=source_vm), base

    def worst_step(self, set_points: np.ndarray) -> tuple[int, float]:
        """Where the limits are broken most, and by how much. A lone step needs no search."""
        if len(self.steps.times) == 1:
            return 0, 0.0
        net, excess = self.problem.net, []
        added = set_points @ self.problem.sites.to_ports(net)
        for start in range(0, len(self.steps.times), _STEPS_AT_ONCE):
            p, q = self._loads(rows := slice(start, start + _STEPS_AT_ONCE))
            source_vm = source_at(self.steps.source_vm, rows)
            solved = partial(solve, net, controls=self.problem.controls, source_vm=source_vm)
            problem = self._tolerating(solved(p, q))
            excess += worst_excess(problem, solved(p + added[0], q + added[1])).tolist()
        return int(np.argmax(excess)), max(excess)

    def refined(self, plan: HostingPlan, report: Callable[[int], None]) -> HostingResult:
        """Refine at the least load, and then also at each step that the plan still breaks."""
        held = {0: self.at(0)}
        for _ in range(_MOST_STEPS_HELD):
            problems, bases = map(list, zip(*held.values(), strict=True))
            result = refined(problems, plan, bases, report)
            plan = HostingPlan(np.array([result.p, result.q]), result.predicted_vm)
            step, excess = self.worst_step(plan.set_points)
            if step in held or excess < 1e-7:
                return result
            held[step] = self.at(step)
        raise InfeasibleError(
            f"Set-points that hold the limits at the {_MOST_STEPS_HELD} hardest steps still break "
            f"one at {self.steps.times[step]}. Study fewer steps, or widen the allowance."
        )


def _placed(
    model: Network | Model, net: Network, sites: Iterable[object], connection: Connection
) -> tuple[Network, Resources, Resources]:
    """The network with the inverters, those, and the same at the ports of the linear model."""
    equipped, placed = place_inverters(net, sites, connection)
    if isinstance(model, Network):
        return equipped, placed, placed
    if (on_own_ports(net, equipped, placed).ports < 0).any():
        equipped, placed = place_inverters(net, placed.names, "like-loads")
    in_model = on_own_ports(net, equipped, placed)
    if (missing := (in_model.ports < 0).any(axis=1)).any():
        names = listing(placed.names[site] for site in np.flatnonzero(missing))
        raise JaxdistError(
            f"The model has no port at {names}. Use net.add_port before building it."
        )
    return equipped, placed, in_model


def _warn_of_extrapolation(model: Model, injections: np.ndarray) -> None:
    lowest, highest = np.asarray(model.training_range.p)
    if (lowest > highest).any():  # it was never fitted
        return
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
    vm, solved = map(np.asarray, solve_magnitudes(net, *points))
    if solved.mean() < 0.5:
        raise InfeasibleError("Most set-points near the first model's are past voltage collapse.")
    data = Scenarios(points[0, solved], points[1, solved], vm[solved], labels=net.labels)
    model = fit(OptimizedLinDistFlow(net), data, "lstsq").model
    # It is meant for every set-point that the inverters can take, and the exact result is shown.
    return with_training_range(model, TrainingRange.empty(net))
