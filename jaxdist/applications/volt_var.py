"""Volt/VAr control by projected gradients on the online model (Cheng et al., (18) to (20))."""

from collections.abc import Iterable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdist import limits
from jaxdist.applications.sites import loaded_buses, place_inverters, with_new_ports
from jaxdist.applications.synthetic import Day, synthetic_day
from jaxdist.errors import JaxdistError
from jaxdist.linear.operating_point import Measurement
from jaxdist.models.lindistflow import LinDistFlow
from jaxdist.models.online import OnlineLinDistFlow
from jaxdist.network.network import Network
from jaxdist.network.places import nodes_by_bus
from jaxdist.powerflow.prepared import PreparedSolver, prepare
from jaxdist.powerflow.solve import solve_magnitudes
from jaxdist.powerflow.voltage_limits import limited_nodes

_PAPER_SITES = ("13", "29", "48", "50", "56", "60", "66", "79", "83", "95")


@dataclass(frozen=True, repr=False)
class VoltVarResult:
    """A day under three strategies, judged by the exact power flow.

    Each dictionary has the keys "no control", "LinDistFlow" and "online". The objective and the
    extremes are taken over the nodes that voltage limits apply to.

    Attributes:
        sites: The names of the buses with inverters.
        hours: The time of each step, in hours from midnight, `(steps,)`.
        objective: ½ Σ (|V|² - 1)² with |V| per unit, `(steps,)`.
        lowest: The lowest voltage magnitude `(steps,)`, per unit.
        highest: The highest voltage magnitude `(steps,)`, per unit.
        q: The reactive set-points `(steps, inverters)`, per unit, generation positive.
    """

    sites: tuple[str, ...]
    hours: np.ndarray
    objective: dict[str, np.ndarray]
    lowest: dict[str, np.ndarray]
    highest: dict[str, np.ndarray]
    q: dict[str, np.ndarray]

    def __repr__(self) -> str:
        means = ", ".join(f"{name} {values.mean():.4g}" for name, values in self.objective.items())
        return f"VoltVarResult(mean objective: {means})"


def volt_var(
    net: Network,
    day: Day | None = None,
    *,
    sites: Iterable[object] | None = None,
    pv_kw: float | None = None,
    q_kvar: float | None = None,
    step_size: float | None = None,
) -> VoltVarResult:
    """Simulate a day of Volt/VAr control by solar inverters, under three strategies.

    "no control" injects no reactive power. "LinDistFlow" applies that model's optimum each
    minute. "online" takes one projected gradient step on `OnlineLinDistFlow` at every step.

    Args:
        net: A radial network.
        day: The load and the sunshine, in even steps over 24 hours. By default `synthetic_day`,
            at 5-second steps.
        sites: The buses that get an inverter on each phase. By default the paper's on IEEE 123,
            and elsewhere up to ten, spread over the loaded buses.
        pv_kw: Each inverter's peak output, in kW. By default 100 on IEEE 123, and elsewhere so
            much that all together match the feeder's load.
        q_kvar: The most that each inverter injects or absorbs, in kvar. Its default is the same
            number as that of `pv_kw`.
        step_size: The factor of the gradient in the controller's step, in per-unit terms. By
            default 1 over the largest curvature of LinDistFlow's objective.

    Returns:
        The objective, the extreme voltages and the set-points of each strategy at every step.

    Raises:
        JaxdistError: If the power flow fails at some step.
    """
    is_123 = net.is_multiphase and {*_PAPER_SITES, "150", "149"} <= nodes_by_bus(net).keys()
    if sites is None:
        buses = loaded_buses(net)
        sites = _PAPER_SITES if is_123 else buses[:: -max(len(buses) // 10, 1)][:10][::-1]
    equipped, placed = place_inverters(net, sites, "all-phases")
    ports = placed.ports[placed.share > 0]  # each phase has an inverter of its own
    unit = 1.0 * (ports[:, None] == np.arange(len(equipped.ports)))
    kw_per_unit, count = 1e3 * net.base_mva, len(ports)
    default_size = 100 / kw_per_unit if is_123 else float(np.abs(np.asarray(net.p)).sum()) / count
    peak, q_limit = (
        default_size if size is None else size / kw_per_unit for size in (pv_kw, q_kvar)
    )
    if not (peak >= 0 and q_limit > 0 and (step_size is None or step_size > 0)):
        raise JaxdistError("pv_kw must not be negative, and q_kvar and step_size must be positive.")
    steps = 17_280 if day is None else len(day.sun)
    limits.check_dense("The day", (6, steps, len(net.nodes)), "Use longer steps.")
    day = day or synthetic_day(net, steps)
    if not np.shape(day.p) == np.shape(day.q) == (steps, len(net.ports)):
        raise JaxdistError(f"The day's p and q must have shape ({steps}, {len(net.ports)}).")
    p = with_new_ports(np.asarray(day.p), equipped) + np.outer(day.sun, peak * unit.sum(axis=0))
    q, limited = with_new_ports(np.asarray(day.q), equipped), limited_nodes(net)

    linear = LinDistFlow(equipped)
    slopes = np.asarray(linear(0 * unit, unit) - linear(0 * unit, 0 * unit))[:, limited].T
    steps_per_minute = max(round(steps / 1440), 1)
    deviations = (
        np.asarray(linear(p[::steps_per_minute], q[::steps_per_minute]), float)[:, limited] - 1
    )
    optimum = _box_optima(slopes.astype(float), deviations, q_limit)
    optimum = optimum.repeat(steps_per_minute, axis=0)[:steps]
    gain = step_size or 1 / np.linalg.norm(slopes, 2) ** 2
    model, solver = OnlineLinDistFlow(equipped), prepare(equipped)
    online = _control(model, solver, p, q, ports, limited, gain, q_limit)
    set_points = {"no control": 0 * optimum, "LinDistFlow": optimum, "online": np.asarray(online)}

    objective, lowest, highest = {}, {}, {}
    for name, values in set_points.items():
        vm, converged = map(np.asarray, solve_magnitudes(equipped, p, q + values @ unit))
        if not converged.all():
            raise JaxdistError(
                f"With {name}, the power flow fails at {(~converged).sum():,} steps, first at step "
                f"{np.argmin(converged)}. Lower pv_kw, q_kvar or step_size."
            )
        vm = vm[:, limited]
        objective[name] = ((vm**2 - 1) ** 2).sum(axis=1) / 2
        lowest[name], highest[name] = vm.min(axis=1), vm.max(axis=1)
    hours = np.arange(steps) * 24 / steps
    return VoltVarResult(placed.names, hours, objective, lowest, highest, set_points)


def _box_optima(slopes: np.ndarray, deviations: np.ndarray, q_limit: float) -> np.ndarray:
    """For each row d of `deviations`, the q within ±`q_limit` that minimizes |slopes q + d|."""
    from scipy.optimize import lsq_linear

    orthogonal, triangle = np.linalg.qr(slopes * q_limit)
    solved = (lsq_linear(triangle, -row, (-1, 1), "bvls").x for row in deviations @ orthogonal)
    return q_limit * np.array(list(solved))


@jax.jit
def _control(
    model: OnlineLinDistFlow,
    solve: PreparedSolver,
    p: Float[Array, "steps ports"],
    q: Float[Array, "steps ports"],
    ports: Int[Array, " inverters"],
    limited: Bool[Array, " nodes"],
    gain: float,
    q_limit: float,
) -> Float[Array, "steps inverters"]:
    """The set-points that the controller holds at each step. A failed step leaves them alone."""

    def step(set_point: Array, load: tuple[Array, Array]) -> tuple[Array, Array]:
        p, q = load
        q = q.at[ports].add(set_point)
        exact = solve(p, q)
        local = model.update(Measurement(p, q, exact.vm, exact.va))
        gradient = jax.grad(lambda q: local(p, q) @ (limited * (exact.vm**2 - 1)))(q)[ports]
        moved = jnp.clip(set_point - gain * gradient, -q_limit, q_limit).astype(set_point.dtype)
        return jnp.where(jnp.isnan(moved), set_point, moved), set_point

    return jax.lax.scan(step, jnp.zeros(len(ports), p.dtype), (p, q))[1]
