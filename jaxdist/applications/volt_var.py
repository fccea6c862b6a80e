"""Volt/VAr control by projected gradients on the online model (Cheng et al., (18) to (20))."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdist import limits
from jaxdist.applications.sites import loaded_buses, place_inverters
from jaxdist.applications.synthetic import Day, synthetic_day
from jaxdist.applications.voltage_limits import limited_nodes
from jaxdist.errors import JaxdistError
from jaxdist.models.lindistflow import LinDistFlow
from jaxdist.models.online import OnlineLinDistFlow
from jaxdist.network.network import Network
from jaxdist.network.places import nodes_by_bus
from jaxdist.operators.point import Measurement
from jaxdist.powerflow.implicit import Stopping, solve_batch
from jaxdist.powerflow.solve import checked_problem, make_solver, solve_magnitudes

_PAPER_SITES = ("13", "29", "48", "50", "56", "60", "66", "79", "83", "95")


@dataclass(frozen=True, repr=False)
class VoltVarResult:
    """Per strategy ("no control", "LinDistFlow", "online"), from the exact power flow.

    Attributes:
        objective: ½ Σ (|V|² - 1)² at each step.
        lowest, highest: The extreme magnitudes at each step.
        q: The inverters' set-points `(steps, inverters)`, per unit.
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
    """Run a day three ways: no control, a LinDistFlow optimum each minute, and the controller.

    Args:
        day: Load and sunshine in even steps. By default `synthetic_day`, at 5-second steps.
        sites: Buses with an inverter on each phase. By default the paper's on IEEE 123, and up to
            ten spread over the loaded buses elsewhere.
        pv_kw, q_kvar: Each inverter's peak output and reactive limit. By default 100 on IEEE 123,
            and elsewhere so that all together match the feeder's load.
        step_size: By default 1 over the largest curvature of LinDistFlow's objective.
    """
    is_123 = net.is_multiphase and {*_PAPER_SITES, "150", "149"} <= nodes_by_bus(net).keys()
    if sites is None:
        buses = loaded_buses(net)
        sites = _PAPER_SITES if is_123 else buses[:: -max(len(buses) // 10, 1)][:10][::-1]
    placed = place_inverters(net, sites, every_phase=True)
    kilo, count = 1e3 * net.base_mva, len(placed.port)
    usual = 100 / kilo if is_123 else float(np.abs(np.asarray(net.p)).sum()) / count
    peak, reach = (usual if size is None else size / kilo for size in (pv_kw, q_kvar))
    if not (peak >= 0 and reach > 0 and (step_size is None or step_size > 0)):
        raise JaxdistError("pv_kw must not be negative, and q_kvar and step_size must be positive.")
    steps = 17_280 if day is None else len(day.sun)
    limits.check_dense("The day", (6, steps, len(net.nodes)), "Use longer steps.")
    day = day or synthetic_day(net, steps)
    if not np.shape(day.p) == np.shape(day.q) == (steps, len(net.ports)):
        raise JaxdistError(f"The day's p and q must have shape ({steps}, {len(net.ports)}).")
    grid, added = placed.net, ((0, 0), (0, len(placed.net.ports) - len(net.ports)))
    p = np.pad(day.p, added) + placed.spread(np.outer(day.sun, np.full(count, peak)))
    q, limited = np.pad(day.q, added), limited_nodes(net)

    linear, unit = LinDistFlow(grid), placed.spread(np.eye(count))
    slopes = np.asarray(linear(0 * unit, unit) - linear(0 * unit, 0 * unit))[:, limited].T
    every = max(round(steps / 1440), 1)
    deviations = np.asarray(linear(p[::every], q[::every]), float)[:, limited] - 1
    optimum = _box_optima(slopes.astype(float), deviations, reach).repeat(every, axis=0)[:steps]
    gain = step_size or 1 / np.linalg.norm(slopes, 2) ** 2
    stopping = checked_problem(grid, p, q, None, None)[2]
    online = _control(OnlineLinDistFlow(grid), p, q, placed.port, limited, gain, reach, stopping)
    set_points = {"no control": 0 * optimum, "LinDistFlow": optimum, "online": np.asarray(online)}

    objective, lowest, highest = {}, {}, {}
    for name, values in set_points.items():
        vm, converged = map(np.asarray, solve_magnitudes(grid, p, q + placed.spread(values)))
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


def _box_optima(slopes: np.ndarray, deviations: np.ndarray, reach: float) -> np.ndarray:
    from scipy.optimize import lsq_linear

    orthogonal, triangle = np.linalg.qr(slopes * reach)
    solved = (lsq_linear(triangle, -row, (-1, 1), "bvls").x for row in deviations @ orthogonal)
    return reach * np.array(list(solved))


@partial(jax.jit, static_argnames="stopping")
def _control(
    model: OnlineLinDistFlow,
    p: Any,
    q: Any,
    ports: Any,
    limited: Any,
    gain: float,
    reach: float,
    stopping: Stopping,
) -> Array:
    solver = make_solver(model.net.grid, model.net.p, model.net.q)  # factored once for the day

    def step(set_point: Array, load: tuple[Array, Array]) -> tuple[Array, Array]:
        p, q = load[0], load[1].at[ports].add(set_point)
        exact: Any = solve_batch((solver, p[None], q[None]), stopping=stopping)[0]
        local = model.update(Measurement(p, q, exact.vm[0], exact.va[0]))
        gradient = jax.grad(lambda q: local(p, q) @ (limited * (exact.vm[0] ** 2 - 1)))(q)[ports]
        moved = jnp.clip(set_point - gain * gradient, -reach, reach).astype(set_point.dtype)
        return jnp.where(jnp.isnan(moved), set_point, moved), set_point

    return jax.lax.scan(step, jnp.zeros(len(ports), p.dtype), (p, q))[1]
