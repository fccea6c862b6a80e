"""The best set-points for inverters, under the exact power flow or under a model of it."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdist import limits
from jaxdist.applications.dispatch_program import VOLTAGE_UNIT, DispatchProgram, Limits, Spread
from jaxdist.applications.dispatch_result import DispatchResult
from jaxdist.errors import JaxdistError, UnsupportedError
from jaxdist.kernels.closures import Closure
from jaxdist.kernels.sqp import minimize
from jaxdist.kernels.tracing import is_concrete
from jaxdist.models.calibrated import Calibrated
from jaxdist.models.model import Model
from jaxdist.network.labels import as_list
from jaxdist.network.network import Network
from jaxdist.network.places import default_rated
from jaxdist.operators.voltage_limits import check_band, live_phases
from jaxdist.powerflow import inputs
from jaxdist.powerflow.solve import solve

Bounds = tuple[ArrayLike, ArrayLike]
Cost = Callable[[Array, Array], Array]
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
) -> DispatchResult:
    """Find the best injections to add at some ports, in one scenario. `jax.vmap` gives batches.

    It works under `jit`, and has implicit derivatives with respect to the injections, the bounds
    and limits, whatever `cost` captures, and the arrays of the network or model. It needs float64.
    The controls stay frozen. The power flow is not convex, so the optimum is a local one.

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
        cost: A smooth convex JAX function of the added p and q, each `(inverters,)`.
        vmin: The lowest allowed voltage magnitude, per unit, as one number or `(nodes,)`.
        vmax: The highest, likewise. Sources and neutrals have no limits.
        ratings: Whether the ratings of lines and transformers are limits. Those that are only
            OpenDSS's default count with "all".
        inverter_rating: The most apparent power of each inverter, per unit. By default none.
        inverter_p: The active power that each inverter already gives within `p`. It counts toward
            `inverter_rating`, for bounds that curtail it.
        bands: Whether to tighten the voltage limits by a calibrated model's error bands.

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
    count, nodes = len(places), len(net.nodes)
    lower, upper = jnp.concatenate(
        [_bounds("p_bounds", p_bounds, count), _bounds("q_bounds", q_bounds, count)], axis=1
    )
    band = _shaped("vmin", vmin, nodes), _shaped("vmax", vmax, nodes)
    if is_concrete((vmin, vmax)):
        check_band(float(np.asarray(vmin).min()), float(np.asarray(vmax).max()))
    if inverter_rating is not None:
        if is_concrete(inverter_rating) and not (np.asarray(inverter_rating) > 0).all():
            raise JaxdistError("inverter_rating must be positive.")
        inverter_rating = _shaped("inverter_rating", inverter_rating, count)
    rated = _rated(net_or_model, net, ratings)
    held = exact = Limits(*band, rated, inverter_rating, _shaped("inverter_p", inverter_p, count))
    if bands:
        if not isinstance(net_or_model, Calibrated):
            raise JaxdistError(
                "bands=True needs a model with error bands: call jd.calibrate first."
            )
        held = exact._replace(vmin=band[0] - net_or_model.lower, vmax=band[1] - net_or_model.upper)
    spread = Spread(*map(jnp.asarray, net.labels.port_groups(places)))
    program = DispatchProgram(
        subject=net_or_model,
        p=p.astype(float),
        q=q.astype(float),
        spread=spread,
        unit=jnp.ones(()),
        lower=lower,
        upper=upper,
        objective=_closure(cost, count),
        limits=held,
    )
    return _dispatch(program, exact, tuple("+".join(map(str, as_list(place))) for place in places))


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


def _shaped(name: str, values: ArrayLike, size: int) -> Array:
    array = jnp.asarray(values, float)
    if array.shape not in ((), (size,)):
        raise JaxdistError(f"{name} has shape {array.shape}; give one number or {size}.")
    return jnp.broadcast_to(array, size)


def _bounds(name: str, bounds: Bounds, size: int) -> Float[Array, "2 inverters"]:
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise JaxdistError(f"{name} must be a pair: (lower, upper).")
    both = jnp.stack([_shaped(name, bound, size) for bound in bounds])
    if is_concrete(both) and not (np.asarray(both)[0] <= np.asarray(both)[1]).all():
        raise JaxdistError(f"{name} must be (lower, upper), with no NaN and the lower one first.")
    return both


def _closure(cost: Cost, count: int) -> Closure:
    def checked(dp: Array, dq: Array) -> Array:
        value = jnp.asarray(cost(dp, dq), float)
        if value.shape:
            raise JaxdistError(f"cost must return one number, not an array of shape {value.shape}.")
        return value

    if not callable(cost):
        raise JaxdistError("cost must be a function of the added p and q.")
    return Closure(checked, *[jax.ShapeDtypeStruct((count,), jnp.float64)] * 2)


def _rated(subject: Network | Model, net: Network, ratings: Ratings) -> Array | None:
    if ratings not in (True, False, "all"):
        raise JaxdistError(f'ratings is {ratings!r}; give True, False or "all".')
    if not ratings:
        return None
    with jax.ensure_compile_time_eval():
        rated = (net.rating > 0) & (~default_rated(net) | (ratings == "all"))
    if is_concrete(rated) and not np.asarray(rated).any():
        return None
    if isinstance(subject, Model) and not hasattr(subject, "flows"):
        raise UnsupportedError(
            f"{type(subject).__name__} predicts no flows, so it cannot hold ratings. Pass "
            "ratings=False, or use FittedTangent."
        )
    return rated


@eqx.filter_jit
def _dispatch(
    program: DispatchProgram, exact_limits: Limits, places: tuple[str, ...]
) -> DispatchResult:
    given, net, count = program, program.net, len(places)
    valid = jnp.isfinite(given.p + given.q).all() & (given.lower <= given.upper).all()
    # Harmless values stand in for a broken scenario's, so that no NaN enters a shared gradient.
    p, q, lower, upper = (
        jnp.where(valid, x, 0) for x in (given.p, given.q, given.lower, given.upper)
    )
    size = jnp.maximum(jnp.abs(p).sum() + jnp.abs(q).sum(), jnp.abs(net.p).sum())
    if (rating := given.limits.inverter_rating) is not None:
        size = rating.max()
    unit = lax.stop_gradient(jnp.minimum((upper - lower).max(), jnp.where(size > 0, size, 1)))
    unit = jnp.where(unit > 0, unit, 1)
    program = dataclasses.replace(
        given, p=p, q=q, unit=unit, lower=lower / unit, upper=upper / unit
    )
    found = minimize(program)
    p, q = (jnp.where(valid, x, jnp.nan) for x in program.injections(found.x))
    exact = solve(net, p, q)

    judge, nodes = dataclasses.replace(program, limits=exact_limits), len(net.nodes)
    excess = judge.exact_excess(live_phases(net), exact)
    simple = 0 if rating is None else count
    of_inverters, of_grid = found.multipliers[:simple], found.multipliers[simple:]
    multipliers = [
        jnp.pad(of_grid, (0, 2 * nodes + len(net.branches) - len(of_grid))),
        jnp.pad(of_inverters, (0, count - simple)),
        *(jnp.maximum(sign * found.bound_multipliers, 0) for sign in (1, -1)),
    ]
    return DispatchResult(
        *program.set_points(found.x),
        cost=program.cost(found.x),
        converged=found.converged & valid,
        exact=exact,
        infeasible=found.infeasible & valid,
        voltage_violation=VOLTAGE_UNIT * _worst(excess[: 2 * nodes], exact.converged),
        overload=_worst(excess[2 * nodes :], exact.converged),
        rounds=found.rounds,
        multipliers=lax.stop_gradient(jnp.concatenate(multipliers)),
        places=places,
    )


def _worst(excess: Array, solved: Array) -> Array:
    """Infinite where the power flow has no solution."""
    return jnp.where(solved, jnp.where(solved, excess, 0).max(initial=0), jnp.inf)
