"""The best set-points for inverters, under the exact power flow or under a model of it."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable
from typing import Literal, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdist import limits
from jaxdist.applications.dispatch.program import DispatchProgram
from jaxdist.applications.dispatch.result import DispatchResult
from jaxdist.applications.dispatch.with_controls import (
    alternate,
    answer,
    at_rest,
    discrete_controls,
)
from jaxdist.applications.limits import VOLTAGE_UNIT, Limits
from jaxdist.applications.resources import Resources
from jaxdist.batching.arrays import lax, on_host, to_device, xp
from jaxdist.batching.closures import Closure
from jaxdist.batching.programs import ALWAYS, ANY_SIZE, NEVER, in_jax, is_concrete, staged
from jaxdist.errors import JaxdistError, UnsupportedError
from jaxdist.fitting.data import for_each_scenario, inputs_for
from jaxdist.models.calibrated import Calibrated
from jaxdist.models.model import Model
from jaxdist.network.labels import as_list, by_label
from jaxdist.network.network import Network
from jaxdist.network.places import default_rated
from jaxdist.optimize.sqp import Status, cost_at, held_still, linearized_limits, minimize
from jaxdist.powerflow import inputs
from jaxdist.powerflow.prepared import Factored
from jaxdist.powerflow.settings import ByName, Settings, SourceVm, movable, names_of
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.voltage_limits import check_band, live_phases

Bounds = tuple[ArrayLike, ArrayLike]
Cost = Callable[[Array, Array], Array] | Callable[[Array, Array, Solution], Array]
Ratings = bool | Literal["all"]


def dispatch(
    net_or_model: Network | Model,
    p: Float[ArrayLike, " ports"] | None,
    q: Float[ArrayLike, " ports"] | None,
    *,
    ports: Iterable[object],
    p_bounds: Bounds,
    q_bounds: Bounds,
    cost: Cost,
    vmin: ArrayLike = 0.95,
    vmax: ArrayLike = 1.05,
    ratings: Ratings = True,
    inverter_rating: ArrayLike | None = None,
    inverter_p: ArrayLike = 0.0,
    bands: bool = False,
    taps: ByName | None = None,
    capacitors: ByName | None = None,
    source_vm: SourceVm | None = None,
    controls: bool = False,
) -> DispatchResult:
    """Find the best injections to add at some ports, in one scenario. `jax.vmap` gives batches.

    It works under `jit`, and has implicit derivatives with respect to the injections, the bounds
    and limits, whatever `cost` captures, and the arrays of the network or model. It needs float64.
    The power flow is not convex, so the optimum is a local one.

    Args:
        net_or_model: A network, whose exact power flow must hold the limits, or a model, whose
            predictions must. A network's sections that have no ground are judged line to line.
        p: The active injections `(ports,)` before any are added, per unit, generation positive.
            None stands for the network's own.
        q: The reactive injections, likewise.
        ports: The name of each inverter's port, for at most 200 inverters. The name of a device,
            or a list of ports, stands for one inverter whose phases share its output evenly.
        p_bounds: The least and the most active power to add, each one number or `(inverters,)`,
            per unit. They may be equal, or infinite.
        q_bounds: The same for reactive power.
        cost: A smooth convex JAX function of the added p and q, each `(inverters,)`. If it
            needs a third argument, that is the exact `Solution` at them.
        vmin: The lowest allowed voltage magnitude, per unit, as one number or `(nodes,)`.
        vmax: The highest, likewise. Sources and neutrals have no limits.
        ratings: Whether the ratings of lines and transformers are limits. Those that are only
            OpenDSS's default count with "all".
        inverter_rating: The most apparent power of each inverter, per unit. By default none.
        inverter_p: The active power that each inverter already gives within `p`. It counts toward
            `inverter_rating`, for bounds that curtail it.
        bands: Whether to tighten the voltage limits by a calibrated model's error bands.
        taps, capacitors, source_vm: As for `solve`, with one number for each. A model must take
            those that are given.
        controls: Whether `net.controls` answer the set-points, starting from `taps` and
            `capacitors`. The limits must then hold in what `solve` gives with `controls=True`.
            Discrete controls hold still in a derivative. A model decides once, with the controls
            where they rest before any set-point.

    Returns:
        The set-points, their cost, and the exact power flow at them. A scenario with no solution
        is flagged, and changes neither the values nor the gradients of others.

    Raises:
        UnsupportedError: The problem is too large, or ratings count and the model has no flows.
    """
    if not isinstance(net_or_model, Network | Model):
        raise JaxdistError(
            f"dispatch takes a network or a jd.Model, not {type(net_or_model).__name__}."
        )
    net = net_or_model if isinstance(net_or_model, Network) else net_or_model.net
    inputs.require_float64(net, "Dispatch")
    p, q = inputs.injections(net, p, q)
    if p.ndim != 1 or q.ndim != 1:
        raise JaxdistError("dispatch takes one scenario. Map it over a batch with jax.vmap.")
    places = as_list(ports)
    _check_size(net, len(places))
    count, sites, nodes = len(places), place_names(places), net.nodes
    lower, upper = _box(_bounds("p_bounds", p_bounds, sites), _bounds("q_bounds", q_bounds, sites))
    band = _shaped("vmin", vmin, nodes), _shaped("vmax", vmax, nodes)
    if is_concrete((vmin, vmax)):
        check_band(float(np.asarray(vmin).min()), float(np.asarray(vmax).max()))
    inverters = Resources.at(net, places)
    if inverter_rating is not None:
        if is_concrete(inverter_rating) and not (np.asarray(inverter_rating) > 0).all():
            raise JaxdistError("inverter_rating must be positive.")
        inverters = inverters.rated(_shaped("inverter_rating", inverter_rating, sites))
    rated = _rated(net_or_model, net, ratings)
    held = exact = Limits(live_phases(net), band[0], band[1], rated)
    if bands:
        if not isinstance(net_or_model, Calibrated):
            raise JaxdistError(
                "bands=True needs a model with error bands: call jd.calibrate first."
            )
        held = _tightened(exact, net_or_model.lower, net_or_model.upper)
    given = Settings(taps=taps, capacitors=capacitors, source_vm=source_vm)
    acting = solver = Factored.of(net, controls, **given)
    if any(value.ndim for value in acting.settings.values()):
        raise JaxdistError("dispatch takes one scenario's settings. Map over them with jax.vmap.")
    controlled: tuple[int, ...] = ()
    if acting.controls is not None and isinstance(net_or_model, Network):
        rest = acting.controls.without(discrete_controls(acting.controls))
        controlled = tuple(x for x in acting.controls.varied.rows if x not in rest.varied.rows)
        solver = eqx.tree_at(lambda x: x.controls, acting, rest if rest.groups else None)
    costs_solution = needs_solution(cost)
    if not isinstance(cost, Closure):
        cost = as_closure(cost, count, jax.eval_shape(solver, p, q) if costs_solution else None)
    program = DispatchProgram(
        subject=net_or_model,
        solve=solver,
        p=to_device(p, float),
        q=to_device(q, float),
        inverters=inverters.for_programs(),
        unit=to_device(1.0),
        lower=lower,
        upper=upper,
        objective=cost,
        limits=held,
        rated_inverters=inverter_rating is not None,
        inverter_p=_shaped("inverter_p", inverter_p, sites),
        model_inputs={}
        if isinstance(net_or_model, Network)
        else _model_inputs(net_or_model, given, acting, p, q),
        controlled=controlled,
        costs_solution=costs_solution,
    )
    return _dispatch(program, acting if controlled else None, exact, sites)


def place_names(places: Iterable[object]) -> tuple[str, ...]:
    return tuple("+".join(map(str, as_list(place))) for place in places)


def _model_inputs(model: Model, given: Settings, acting: Factored, p: Array, q: Array) -> Settings:
    """The keywords of the model's predictions, with arrays for their values."""
    given = cast(Settings, {kind: for_each_scenario(x, ()) for kind, x in given.items()})  # type: ignore[arg-type]
    if acting.controls is not None and acting.controls.varied.rows:
        given = {"source_vm": given["source_vm"]}  # the others are only where the controls start
        if "taps" in inputs_for(model, {"taps": {}}):
            rest = held_still(_exact(acting, (p, q)))
            which = movable(model.net).joined(acting.request.layout.varied)
            taps, capacitors = names_of(model.net, which)
            given["taps"] = {name: rest.taps[name] for name in taps}
            given["capacitors"] = {name: rest.capacitors[name] for name in capacitors}
    taken = inputs_for(model, given)
    if refused := [kind for kind, x in given.items() if x is not None and kind not in taken]:
        raise UnsupportedError(
            f"{type(model).__name__} does not take {refused[0]}. Leave that out, or use "
            "FittedTangent(net, settings=True)."
        )
    return taken


def _check_size(net: Network, inverters: int) -> None:
    if not inverters:
        raise JaxdistError("Name one or more ports.")
    most = limits.DISPATCH_SLOPES // (2 * (2 * len(net.nodes) + len(net.branches)))
    if inverters > (most := min(most, limits.DISPATCH_INVERTERS)):
        raise UnsupportedError(
            f"dispatch works with dense matrices, and takes at most {most} inverters on "
            f"{net.name}, not {inverters}. Group ports into fewer inverters, or use jd.to_cvxpy, "
            "which is sparse."
        )


def _shaped(name: str, values: ArrayLike, labels: tuple[str, ...]) -> Array:
    array, size = to_device(by_label(values, labels, "name", name), float), len(labels)
    if array.shape not in ((), (size,)):
        raise JaxdistError(f"{name} has shape {array.shape}; give one number or {size}.")
    return array if array.shape else _repeated(array, size)


@staged(ALWAYS)
def _repeated(number: Array, size: int) -> Array:
    return xp.broadcast_to(number, size)


@staged(ALWAYS)
def _box(p_bounds: list[Array], q_bounds: list[Array]) -> list[Array]:
    return [xp.concatenate(ends) for ends in zip(p_bounds, q_bounds, strict=True)]


@staged(ALWAYS)
def _tightened(limits: Limits, lower: Array, upper: Array) -> Limits:
    return limits.tightened(-lower, upper)


def _bounds(name: str, bounds: Bounds, sites: tuple[str, ...]) -> list[Array]:
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise JaxdistError(f"{name} must be a pair: (lower, upper).")
    both = [_shaped(name, bound, sites) for bound in bounds]
    if is_concrete(both) and not (np.asarray(both)[0] <= np.asarray(both)[1]).all():
        raise JaxdistError(f"{name} must be (lower, upper), with no NaN and the lower one first.")
    return both


def needs_solution(cost: Cost) -> bool:
    """Whether it cannot be called with p and q alone."""
    try:
        signature = inspect.signature(cost)
        signature.bind(0, 0, 0)
    except (TypeError, ValueError):
        return False
    try:
        signature.bind(0, 0)
    except TypeError:
        return True
    return False


def as_closure(cost: Callable[..., Array], count: int, solution: Solution | None = None) -> Closure:
    """Its arguments are p, q, and the leaves of a solution that is shaped like this one."""
    leaves, structure = jax.tree.flatten([] if solution is None else [solution])

    def checked(dp: Array, dq: Array, *leaves: Array) -> Array:
        value = xp.asarray(cost(dp, dq, *jax.tree.unflatten(structure, leaves)), float)
        if value.shape:
            raise JaxdistError(f"cost must return one number, not an array of shape {value.shape}.")
        return value

    if not callable(cost):
        raise JaxdistError("cost must be a function of the added p and q.")
    return Closure(checked, *[jax.ShapeDtypeStruct((count,), xp.float64)] * 2, *leaves)


def _rated(subject: Network | Model, net: Network, ratings: Ratings) -> Array | None:
    if ratings not in (True, False, "all"):
        raise JaxdistError(f'ratings is {ratings!r}; give True, False or "all".')
    if not ratings:
        return None
    # With a network that is not traced the answer is known here, even under `jit`.
    with jax.ensure_compile_time_eval():
        rated = _rated_branches(net, ratings == "all")
    if is_concrete(rated) and not np.asarray(rated).any():
        return None
    if isinstance(subject, Model) and not hasattr(subject, "flows"):
        raise UnsupportedError(
            f"{type(subject).__name__} predicts no flows, so it cannot hold ratings. Pass "
            "ratings=False, or use FittedTangent."
        )
    return rated


@staged(ALWAYS)
def _rated_branches(net: Network, with_defaults: bool) -> Array:
    return (net.rating > 0) & (~default_rated(net) | with_defaults)


@staged(ANY_SIZE)
def _dispatch(
    program: DispatchProgram, acting: Factored | None, exact_limits: Limits, places: tuple[str, ...]
) -> DispatchResult:
    given, net, count = program, program.net, len(places)
    valid = xp.isfinite(given.p + given.q).all() & (given.lower <= given.upper).all()
    # Harmless values stand in for a broken scenario's, so that no NaN enters a shared gradient.
    p, q, lower, upper = (
        xp.where(valid, x, 0) for x in (given.p, given.q, given.lower, given.upper)
    )
    size = xp.maximum(xp.abs(p).sum() + xp.abs(q).sum(), xp.abs(net.p).sum())
    if given.rated_inverters:
        size = given.inverters.rating.max()
    unit = lax.stop_gradient(xp.minimum((upper - lower).max(), xp.where(size > 0, size, 1)))
    unit = xp.where(unit > 0, unit, 1)
    program = dataclasses.replace(
        given, p=p, q=q, unit=unit, lower=lower / unit, upper=upper / unit
    )
    found = minimize(program) if acting is None else alternate(program, acting)
    p, q = (xp.where(valid, x, xp.nan) for x in program.injections(found.x))
    if acting is None:
        exact = _exact_solution(program, found.x, p, q, valid)
    else:
        exact, settings, _ = in_jax(answer, (program, acting))(xp.where(valid, found.x, xp.nan))
        program = dataclasses.replace(program, held=at_rest(program, lax.stop_gradient(settings)))

    judge, nodes = dataclasses.replace(program, limits=exact_limits), len(net.nodes)
    excess = judge.exact_excess(exact)
    simple = count * given.rated_inverters
    of_inverters, of_grid = xp.split(found.multipliers.limits, [simple])
    of_grid, of_windings = xp.split(of_grid, [len(of_grid) - len(program.windings)])
    of_grid = of_grid.at[2 * nodes + program.windings].add(of_windings)
    multipliers = [
        xp.pad(of_grid, (0, 2 * nodes + len(net.branches) - len(of_grid))),
        xp.pad(of_inverters, (0, count - simple)),
        *(xp.maximum(sign * found.multipliers.bounds, 0) for sign in (1, -1)),
    ]
    status = xp.where(valid, found.status, xp.int32(Status.INVALID_INPUT.value))
    return DispatchResult(
        *program.set_points(found.x),
        cost=cost_at(program, found.x),
        converged=status == Status.OPTIMAL.value,
        exact=exact,
        infeasible=status == Status.INFEASIBLE.value,
        voltage_violation=VOLTAGE_UNIT * _worst(excess[: 2 * nodes], exact.converged),
        overload=_worst(excess[2 * nodes :], exact.converged),
        rounds=found.rounds,
        multipliers=lax.stop_gradient(xp.concatenate(multipliers)),
        places=places,
        status=status,
    )


def _exact_solution(
    program: DispatchProgram, x: Array, p: Array, q: Array, valid: Array
) -> Solution:
    if not on_host():
        return program.solve(p, q)
    if isinstance(program.subject, Network):  # the search's own program finds it
        return in_jax(linearized_limits, program)(xp.where(valid, x, xp.nan)).found
    return in_jax(_solved, program.solve)((p, q))


def _solved(solve: Factored, injections: tuple[Array, Array]) -> Solution:
    return solve(*injections)


_exact = staged(NEVER)(_solved)


def _worst(excess: Array, solved: Array) -> Array:
    """Infinite where the power flow has no solution."""
    return xp.where(solved, xp.where(solved, excess, 0).max(initial=0), xp.inf)
