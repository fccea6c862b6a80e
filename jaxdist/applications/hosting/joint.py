"""Hosting capacity: problem (15) of Taheri et al., checked with the exact power flow."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from jaxdist.applications.hosting.program import Plan, Problem, optimize
from jaxdist.applications.hosting.refinement import (
    REFINEMENTS,
    HostingResult,
    checked,
    refined,
)
from jaxdist.applications.limits import (
    Allowed,
    check_allowance,
    describe_broken,
    flow_limits,
    highest_by_name,
    per_unit,
    tolerating,
)
from jaxdist.applications.sites import (
    Connection,
    Sites,
    loaded_buses,
    on_every_phase,
    place_inverters,
)
from jaxdist.errors import InfeasibleError, JaxdistError, JaxdistWarning, UnsupportedError, listing
from jaxdist.fitting.data import Scenarios, TrainingRange
from jaxdist.models.fitted_tangent import FittedTangent
from jaxdist.models.lindistflow import LinDistFlow
from jaxdist.models.model import Model, with_training_range
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.models.taylor import FirstOrderTaylor
from jaxdist.network.network import Network
from jaxdist.powerflow.solve import solve, solve_magnitudes
from jaxdist.powerflow.voltage_limits import (
    check_band,
    judged_voltages,
    limited_nodes,
)
from jaxdist.training.fit import fit
from jaxdist.training.progress import reporting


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
    with reporting(progress if refine else False, "refining", REFINEMENTS) as report:
        result = refined(problem, plan, base, report) if refine else checked(problem, plan, 1)
    broken = describe_broken(
        net, np.array([vm, vm]), limited, (vmin, vmax), highest_by_name(limits.names, loading)
    )
    return dataclasses.replace(result, connections=placed.connections, already_broken=broken)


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
    np.add.at(injections.T, ports, added.T)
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
