"""The optimization behind `dispatch`: its variables, and its limits as one vector."""

import dataclasses
import inspect
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxdist.applications.limits import VOLTAGE_UNIT, Limits, Values
from jaxdist.applications.resources import Resources
from jaxdist.batching.arrays import xp
from jaxdist.batching.closures import Closure
from jaxdist.linear.prediction import call_with
from jaxdist.models.model import Model
from jaxdist.network.network import Network
from jaxdist.network.places import allowed_power
from jaxdist.optimize.sqp import Program
from jaxdist.powerflow.phasors import safe_sqrt
from jaxdist.powerflow.prepared import Factored
from jaxdist.powerflow.ratings import loading_at_both_ends
from jaxdist.powerflow.settings import Settings, taken_by
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.voltage_limits import judged_voltages

_INVERTER_WEIGHT = 30  # an inverter's own rating gives way last


class HeldControls(NamedTuple):
    """Where the discrete controls stand in one round, and how the taps are taken to follow x."""

    settings: Float[Array, " controlled"]
    anchor: Float[Array, " variables"]  # the x at which they came to rest there
    slopes: Float[Array, "controlled variables"]
    ends: Float[Array, "2 controlled"]
    margins: Float[Array, " costly"]  # by which the limits are tightened

    def at(self, x: Array) -> Array:
        moved = self.settings + self.slopes @ (x - self.anchor)
        return xp.where(
            moved < self.ends[0], self.ends[0], xp.where(moved > self.ends[1], self.ends[1], moved)
        )


class DispatchProgram(Program):
    """The variables are the added p and then q, over `unit`."""

    subject: Network | Model
    solve: Factored  # the exact power flow, in which no discrete control acts
    p: Float[Array, " ports"]
    q: Float[Array, " ports"]
    inverters: Resources
    unit: Float[Array, ""]
    lower: Float[Array, " variables"]
    upper: Float[Array, " variables"]
    objective: Closure
    limits: Limits
    inverter_p: Float[Array, " inverters"]
    model_inputs: Settings
    held: HeldControls | None = None
    controlled: tuple[int, ...] = eqx.field(static=True, default=())  # the rows of `held`
    rated_inverters: bool = eqx.field(static=True, default=False)
    costs_solution: bool = eqx.field(static=True, default=False)

    @property
    def net(self) -> Network:
        return self.subject if isinstance(self.subject, Network) else self.subject.net

    def set_points(self, x: Array) -> tuple[Array, Array]:
        p, q = self.unit * x.reshape(2, -1)
        return p, q

    def injections(self, x: Array) -> tuple[Array, Array]:
        dp, dq = self.set_points(x)
        return self.inverters.added(self.p, dp), self.inverters.added(self.q, dq)

    def cost(self, x: Array) -> Array:
        if not self.costs_solution:
            return self.objective(*self.set_points(x))
        solution = self.solution(x)
        cost = self.objective(*self.set_points(x), *jax.tree.leaves(solution.fill_failed()))
        return xp.where(solution.converged, cost, xp.nan)

    def solution(self, x: Array) -> Solution:
        moved = (
            {} if self.held is None else dict(zip(self.controlled, self.held.at(x), strict=True))
        )
        return self.solve.at(*self.injections(x), moved)

    def simple_limits(self, x: Array) -> Array:
        if not self.rated_inverters:
            return x[:0]
        dp, dq = self.set_points(x)
        return _INVERTER_WEIGHT * (self.inverters.squared_loading(self.inverter_p + dp, dq) - 1)

    @property
    def windings(self) -> np.ndarray:
        """The branches whose far end has a limit of its own, after those of all branches."""
        if self.limits.rated is None or not self.net.is_multiphase:
            return np.zeros(0, int)
        return np.flatnonzero(
            [x.startswith(("transformer.", "autotrans.")) for x in self.net.branches]
        )

    @property
    def costly_count(self) -> int:
        rated = 0 if self.limits.rated is None else len(self.net.branches)
        return 2 * len(self.net.nodes) + rated + len(self.windings)

    def costly_limits(self, x: Array) -> tuple[Array, Solution | None]:
        if isinstance(self.subject, Model):
            excess = self._excess(*self._predicted(self.subject, x))
            return xp.pad(excess, (0, len(self.windings)), constant_values=-1), None
        solution = self.solution(x)
        margins = 0 if self.held is None else self.held.margins
        return self.exact_excess(solution) + margins, solution

    def exact_excess(self, solution: Solution) -> Array:
        # Harmless values stand in for a failed solution's, so that no NaN enters a derivative.
        solved = solution.converged
        vm, va, loading = (
            xp.where(solved, x, 1) for x in (solution.vm, solution.va, solution.loading)
        )
        judged = judged_voltages(self.net, dataclasses.replace(solution, vm=vm, va=va))
        far_excess: Values = loading[:0]
        if len(rows := self.windings):
            flows = (
                xp.where(solved, x, 1) for x in (solution.current, solution.p_to, solution.q_to)
            )
            near, far = loading_at_both_ends(self.net, rows, vm, loading, *flows)
            loading = loading.at[rows].set(near)
            far_excess = self.limits.excess(judged, loading.at[rows].set(far)).overload[rows]
        excess = xp.append(self._excess(judged, loading), far_excess)
        return xp.where(solved, excess, xp.nan)

    def _excess(self, vm: Array, loading: Array | None) -> Float[Array, " limits"]:
        return xp.concatenate(self.limits.excess(vm, loading, VOLTAGE_UNIT))

    def _predicted(self, model: Model, x: Array) -> tuple[Array, Array | None]:
        net, (p, q) = self.net, self.injections(x)
        squared = call_with(model, p, q, self.model_inputs)
        vm = xp.sqrt(xp.where(squared < 1e-4, 1e-4, squared))
        if self.limits.rated is None:
            return vm, None
        flows = model.flows  # type: ignore[attr-defined]
        takes_all = any(
            x.kind is x.VAR_KEYWORD for x in inspect.signature(flows).parameters.values()
        )
        active, reactive = flows(
            p, q, **(self.model_inputs if takes_all else taken_by(flows, self.model_inputs))
        )
        allowed = allowed_power(net, vm)
        return vm, safe_sqrt(active**2 + reactive**2) / xp.where(allowed > 0, allowed, 1)
