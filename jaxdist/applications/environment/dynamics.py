"""One step of the environment: the power flow, the reward and the next observation."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxdist.applications.environment.actions import Actuators
from jaxdist.applications.limits import VOLTAGE_UNIT, Limits
from jaxdist.powerflow.prepared import Factored
from jaxdist.powerflow.program import Batch, directions
from jaxdist.powerflow.voltage_limits import judged

_TAP_UNIT = 0.1  # an observation's taps are in units of this, from 1, as voltages are in theirs
LARGEST_OBSERVED = 100.0


class RewardWeights(NamedTuple):
    """The reward is minus the weighted sum of these terms."""

    violation: float = 100.0
    losses: float = 1.0
    curtailment: float = 1.0
    switching: float = 0.001
    failure: float = 20.0


class State(NamedTuple):
    first_row: Int[Array, ""]  # negative in an episode that does not exist
    steps_done: Int[Array, ""]
    settings: Float[Array, " settings"]  # the taps and capacitors that anything moves
    in_reverse: Bool[Array, " regulators"]


class Transition(NamedTuple):
    observation: Array
    state: State
    reward: Array
    terminated: Array
    truncated: Array
    info: dict[str, Array]


class Dynamics(eqx.Module):
    flow: Factored
    actuators: Actuators
    p: Float[Array, "rows ports"]
    q: Float[Array, "rows ports"]
    available: Float[Array, "rows inverters"]
    source_vm: dict[int, Float[Array, " rows"]]
    first_rows: Int[Array, " episodes"]
    first_vm: Float[Array, "episodes limited"]
    first_settings: Float[Array, " settings"]
    setting_steps: Float[Array, " settings"]  # what counts as one operation
    limited: Int[Array, " limited"]
    references: Int[Array, " nodes"] | None  # None if all nodes are judged against the ground
    limits: Limits  # of the limited nodes alone
    port_unit: Float[Array, " ports"]
    feeder_unit: Float[Array, ""]
    weights: RewardWeights
    steps: int = eqx.field(static=True)

    @property
    def observed_sizes(self) -> dict[str, int]:
        varied, ports = self.flow.request.layout.varied, len(self.port_unit)
        return {
            "vm": len(self.limited),
            "p": ports,
            "q": ports,
            "available": len(self.actuators.inverters.rating),
            "taps": len(varied.taps),
            "capacitors": len(varied.capacitors),
            "time": 2,
        }

    def observation(self, state: State, vm: Array) -> Array:
        row = state.first_row + jnp.minimum(state.steps_done, self.steps - 1)
        angle = 2 * jnp.pi * state.steps_done.astype(vm.dtype) / self.steps
        taps, capacitors = jnp.split(state.settings, [self.observed_sizes["taps"]])
        rating = self.actuators.inverters.rating
        parts = [
            (vm - 1) / VOLTAGE_UNIT,
            self.p[row] / self.port_unit,
            self.q[row] / self.port_unit,
            self.available[row] / jnp.where(rating > 0, rating, 1),
            (taps - 1) / _TAP_UNIT,
            2 * capacitors - 1,
            jnp.stack([jnp.sin(angle), jnp.cos(angle)]),
        ]
        return jnp.clip(jnp.concatenate(parts), -LARGEST_OBSERVED, LARGEST_OBSERVED)

    def drawn(self, key: PRNGKeyArray) -> Int[Array, ""]:
        return jax.random.randint(key, (), 0, len(self.first_rows), jnp.int32)

    def reset(self, episode: Int[Array, ""]) -> tuple[Array, State]:
        """It solves nothing, so that every step can afford it."""
        episode = episode.astype(int)
        exists = (episode >= 0) & (episode < len(self.first_rows))
        first_row = jnp.where(exists, self.first_rows[episode], -1)
        state = State(first_row, jnp.int32(0), self.first_settings, directions(self.flow.circuit))
        return jnp.where(exists, self.observation(state, self.first_vm[episode]), jnp.nan), state

    def step(self, key: PRNGKeyArray, state: State, action: Array) -> Transition:
        """`advance`, and start another episode if this one has ended."""
        last = self.advance(state, action)
        where_ended = partial(jnp.where, last.terminated | last.truncated)
        observation, state = jax.tree.map(where_ended, self.reset(self.drawn(key)), last[:2])
        info = last.info | {"final_observation": last.observation}
        return last._replace(observation=observation, state=state, info=info)

    def advance(self, state: State, action: Array) -> Transition:
        moved, vm, terms, converged = self._act(state, action)
        # Without its cost for each step that is cut off, a failure would be a way out.
        terms["failure"] = ~converged * (self.steps - state.steps_done).astype(vm.dtype)
        reward = -sum(getattr(self.weights, name) * term for name, term in terms.items())
        truncated = converged & (moved.steps_done >= self.steps)
        observation, info = self.observation(moved, vm), terms | {"vm": vm}
        return Transition(observation, moved, jnp.asarray(reward), ~converged, truncated, info)

    def _act(self, state: State, action: Array) -> tuple[State, Array, dict[str, Array], Array]:
        (varied, reported), row = self.flow.request.layout, state.first_row + state.steps_done
        action = jnp.asarray(action, self.p.dtype)
        sound = jnp.isfinite(action).all() & (state.first_row >= 0)
        action = jnp.where(sound, action, 0)
        action = jnp.where(jnp.abs(action) > 1, jnp.sign(action), action)  # a whole slope at ±1
        p, q, chosen = self.actuators.take(action, self.p[row], self.q[row], self.available[row])
        settings = state.settings.at[varied.slots(self.actuators.varied.rows)].set(chosen)
        given = dict(zip(varied.elements, settings, strict=True))
        given |= {source: vm[row] for source, vm in self.source_vm.items()}
        controlled = self.flow.controls is not None
        wanted = [
            "vm",
            "losses",
            "converged",
            "in_reverse",
            *["va"] * (self.references is not None),
        ]
        wanted += ["p", *["settings"] * bool(varied.elements)] * controlled
        batch = Batch(p, q, given, in_reverse=state.in_reverse)
        found = self.flow.fields(batch, tuple(wanted))
        converged = found["converged"] & sound

        def kept(name: str, otherwise: Array | float) -> Array:
            return jnp.where(converged, found[name], otherwise)

        vm = kept("vm", 1)
        if self.references is not None:
            vm = judged(vm, kept("va", 0), self.references)
        vm = vm[self.limited]
        if "settings" in found:
            settings = found["settings"][reported.slots(varied.elements)]
        delivered = kept("p", p) if controlled else p
        below, above, _ = self.limits.excess(vm)
        outside = jax.nn.relu(below) + jax.nn.relu(above)
        travel = (settings - state.settings) / self.setting_steps
        terms = {
            "violation": outside.sum() / max(len(vm), 1),
            "losses": kept("losses", 0) / self.feeder_unit,
            "curtailment": jax.nn.relu(self.p[row] - delivered).sum() / self.feeder_unit,
            "switching": (jnp.sign(travel) * travel).sum(),  # with no slope where nothing moves
        }
        terms = {name: jnp.where(converged, term, 0) for name, term in terms.items()}
        moved = State(state.first_row, state.steps_done + 1, settings, found["in_reverse"])
        return moved, vm, terms, converged
