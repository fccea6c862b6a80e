"""Volt/VAr control as an environment. Its calls follow gymnax's, with Gymnasium's two endings."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxdist.applications.environment import episodes
from jaxdist.applications.environment.actions import Actuators, tap_changers, without_the_agents
from jaxdist.applications.environment.dynamics import Dynamics, RewardWeights, State, Transition
from jaxdist.applications.environment.episodes import Days
from jaxdist.applications.limits import Limits
from jaxdist.applications.resources import Resources
from jaxdist.batching.arrays import to_device
from jaxdist.batching.packed import Packed
from jaxdist.batching.programs import is_concrete, run_on_host
from jaxdist.errors import JaxdistError, import_extra, unknown
from jaxdist.io.tables.profiles import Profiles, source_at
from jaxdist.network.adjustable import Varied
from jaxdist.network.controls import Controls
from jaxdist.network.labels import as_list
from jaxdist.network.network import Network
from jaxdist.network.places import references
from jaxdist.powerflow.prepared import prepare
from jaxdist.powerflow.settings import given_settings, movable, names_of, own_settings
from jaxdist.powerflow.solve import solve
from jaxdist.powerflow.voltage_limits import check_band, judged, limited_nodes

if TYPE_CHECKING:
    import gymnasium


class VoltVarEnv(eqx.Module):
    """A feeder whose inverters, taps and capacitors an agent sets, a step at a time.

    `reset` and `step` are pure functions that work under `jit`, `vmap`, `scan` and `grad`. Build
    the environment outside those. The manual's page on pipelines defines the actions, the
    observations and the reward.

    Args:
        net: The network.
        profiles: A `Day`, a list of them, or `Profiles`. By default 32 synthetic days.
        inverters: The ports, devices or buses whose inverters the agent sets. By default the
            network's generators, or else eight loaded buses.
        taps: The names in `net.taps` that the agent sets. By default those of all regulators.
        capacitors: The names in `net.capacitors` that it sets. By default all that can switch.
        controls: Whether all that the agent does not set keeps its own control, or is frozen.
        pv_kw: The peak of new PV at each inverter, which follows the day's sun. By default those
            that have no generation in the profiles get an even share of the feeder's load.
        rating_kva: The apparent power of each inverter. By default 1.1 times its peak.
        curtail: Whether an action can curtail the inverters too.
        discrete: Whether taps go to whole steps, and capacitors to on or off. If not, the reward
            has a slope in them.
        steps: The steps in an episode. By default a day's, or 96 rows of `Profiles`.
        vmin, vmax: The voltage band, per unit.
        weights: Other weights for any of the reward's terms: "violation" (100), "losses" (1),
            "curtailment" (1), "switching" (0.001) and "failure" (20).
        seed: The seed of the synthetic days. Different seeds share no day.
    """

    packed: Packed[Dynamics]
    action_names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        net: Network,
        profiles: Days | None = None,
        *,
        inverters: Iterable[object] | None = None,
        taps: Iterable[str] | None = None,
        capacitors: Iterable[str] | None = None,
        controls: bool = False,
        pv_kw: ArrayLike | None = None,
        rating_kva: ArrayLike | None = None,
        curtail: bool = True,
        discrete: bool = True,
        steps: int | None = None,
        vmin: float = 0.95,
        vmax: float = 1.05,
        weights: Mapping[str, float] | None = None,
        seed: int = 0,
    ) -> None:
        if not isinstance(net, Network) or not is_concrete(net) or net.p.ndim != 1:
            raise JaxdistError("VoltVarEnv takes one network from jd.load, outside jit and vmap.")
        check_band(vmin, vmax)
        weighed = _weights({} if weights is None else weights)
        places = episodes.default_places(net) if inverters is None else inverters
        equipped, placed = episodes.place(net, places)
        if isinstance(profiles, Profiles) and not controls:
            profiles = profiles.frozen
        days = episodes.timeline(net, profiles, steps, seed, _solar_ports(net, placed))
        powers = episodes.powers(equipped, placed, days, pv_kw, rating_kva)
        agents = _settings_of_the_agent(net, taps, capacitors)
        set_by_agent, net = names_of(net, agents), without_the_agents(equipped, placed, agents)
        flow = prepare(net, *set_by_agent, controls, source_vm=bool(days.source_vm)).packed.value
        moved = flow.request.layout.varied._replace(sources=())
        limited, reference = np.flatnonzero(limited_nodes(net)), references(net)
        real = partial(to_device, dtype=net.p.dtype)
        ranges = tap_changers(equipped, agents.taps)
        port_unit = np.hypot(powers.p, powers.q).max(axis=0)
        actuators = Actuators(
            placed.rated(powers.rating).for_programs(net.p.dtype),
            tap_range=real(ranges[:2]),
            tap_step=real(ranges[2]),
            varied=agents,
            curtail=bool(curtail),
            discrete=bool(discrete),
        )
        dynamics = Dynamics(
            flow,
            actuators,
            p=real(powers.p),
            q=real(powers.q),
            available=real(powers.available),
            source_vm=given_settings(net, None, None, days.source_vm)[1],
            first_rows=to_device(days.first_rows, np.int32),
            first_vm=real(_first_voltages(net, days, powers)[:, limited]),
            first_settings=own_settings(net, moved),
            setting_steps=real(
                np.r_[tap_changers(equipped, moved.taps)[2], np.ones(len(moved.capacitors))]
            ),
            limited=to_device(limited, np.int32),
            references=to_device(reference) if (reference < len(reference)).any() else None,
            limits=Limits(to_device(True), real(vmin), real(vmax), None, real(1)),
            port_unit=real(np.where(port_unit > 0, port_unit, 1)),
            feeder_unit=real(episodes.load_kw(net) / (1e3 * net.base_mva) or 1),
            weights=jax.tree.map(real, weighed),
            steps=days.steps,
        )
        self.packed = Packed.joined(dynamics)
        kinds = "q", "curtail", "tap", "capacitor"
        named = placed.names, placed.names * bool(curtail), *set_by_agent
        self.action_names = tuple(
            f"{kind} {name}" for kind, names in zip(kinds, named, strict=True) for name in names
        )

    @property
    def net(self) -> Network:
        """The network that is solved, with any new ports and the controls that are left."""
        return self.packed.value.flow.net

    @property
    def steps(self) -> int:
        """The number of steps in an episode."""
        return self.packed.value.steps

    @property
    def episodes(self) -> int:
        """The number of episodes that `reset` draws from."""
        return len(self.packed.value.first_rows)

    @property
    def action_size(self) -> int:
        """The length of an action, whose entries `action_names` names."""
        return len(self.action_names)

    @property
    def observation_size(self) -> int:
        """The length of an observation."""
        return self.observation_slices["time"].stop

    @property
    def observation_slices(self) -> dict[str, slice]:
        """Where "vm", "p", "q", "available", "taps", "capacitors" and "time" are in one."""
        sizes = self.packed.value.observed_sizes
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}

    def reset(self, key: PRNGKeyArray, episode: ArrayLike | None = None) -> tuple[Array, State]:
        """Start an episode.

        Args:
            key: The random key that draws the episode.
            episode: Its number, to choose it instead. Under `jit` or `vmap`, a number that no
                episode has gives an observation of NaN, and the first step fails.

        Returns:
            The first observation, and the state to pass to `step`. Its layout is internal.
        """
        if episode is not None:
            _check_episode(episode, self.episodes)
        return _reset(self.packed, key, episode)

    def step(
        self, key: PRNGKeyArray, state: State, action: Float[ArrayLike, " actions"]
    ) -> Transition:
        """Act, and solve the power flow. When an episode ends, the next one starts by itself.

        Args:
            key: The random key that draws that next episode.
            state: What `reset` or the last step gave.
            action: One vector from -1 to 1, in the order of `action_names`. It is clipped to that.

        Returns:
            The next observation and state; the reward; `terminated`, if the power flow failed;
            `truncated`, if the last step is done; and a dict with each of the reward's terms
            before its weight, the limited nodes' `vm`, and the `final_observation` of this episode.
        """
        if np.shape(action) != (self.action_size,):
            raise JaxdistError(
                f"An action has shape ({self.action_size},), not {np.shape(action)}. Use jax.vmap "
                "for several environments."
            )
        return _step(self.packed, key, state, action)

    def to_gymnasium(
        self, num_envs: int | None = None
    ) -> "gymnasium.Env | gymnasium.vector.VectorEnv":
        """Wrap it for libraries that use Gymnasium. It needs the extra `gymnasium`.

        Args:
            num_envs: The number of environments in a vector, which are solved as one batch.

        Returns:
            A `gymnasium.Env`, or with `num_envs` a `VectorEnv` that resets on the next step.
        """
        import_extra("gymnasium", "to_gymnasium")
        from jaxdist.applications.environment.gymnasium_adapter import GymEnv, GymVectorEnv

        sizes = self.packed, self.observation_size, self.action_size
        return GymEnv(*sizes) if num_envs is None else GymVectorEnv(*sizes, num_envs)

    def __repr__(self) -> str:
        return (
            f"VoltVarEnv({self.net.name}: {self.action_size} actions, {self.observation_size} "
            f"observed, {self.episodes} episodes of {self.steps} steps)"
        )


def _check_episode(episode: ArrayLike, count: int) -> None:
    number = episode if isinstance(episode, jax.Array) else np.asarray(episode)
    if number.shape or not np.issubdtype(number.dtype, np.integer):
        raise JaxdistError(
            f"episode must be one whole number, not {episode!r}. Use jax.vmap for several "
            "environments."
        )
    if is_concrete(number) and not 0 <= int(number) < count:
        raise JaxdistError(f"There is no episode {episode}; they go from 0 to {count - 1}.")


def _weights(given: Mapping[str, float]) -> RewardWeights:
    if not isinstance(given, Mapping):
        raise JaxdistError('weights must map terms of the reward to numbers, as in {"losses": 2}.')
    for name, weight in given.items():
        if name not in RewardWeights._fields:
            raise unknown("term of the reward", name, RewardWeights._fields)
        is_number = np.ndim(weight) == 0 and np.asarray(weight).dtype.kind in "fiub"
        if not (is_number and np.isfinite(weight) and weight >= 0):
            raise JaxdistError(f"The weight of {name} must be a number, and not negative.")
    return RewardWeights(**given)


def _settings_of_the_agent(
    net: Network, taps: Iterable[str] | None, capacitors: Iterable[str] | None
) -> Varied:
    named = [
        dict.fromkeys(map(str, as_list(usual if given is None else given)), 1.0)
        for given, usual in zip((taps, capacitors), names_of(net, movable(net)), strict=True)
    ]
    return given_settings(net, named[0], named[1])[0]


def _solar_ports(net: Network, placed: Resources) -> np.ndarray:
    """The network's own ports that have an inverter: the agent's, one with a curve, or a PV's."""
    ports = [
        *placed.ports.ravel(),
        *(at for at, x in enumerate(net.ports) if x.startswith("pvsystem.")),
    ]
    if (group := (net.control_settings or Controls()).inverters) is not None:
        ports += list(np.asarray(group.ports)[np.asarray(group.share) > 0])
    return np.intersect1d(ports, np.arange(len(net.ports))).astype(int)


def _first_voltages(net: Network, days: episodes.Timeline, powers: episodes.Powers) -> np.ndarray:
    """With no action and the controls frozen; 1 p.u. if that has no solution."""
    rows = days.first_rows
    found = solve(net, powers.p[rows], powers.q[rows], source_vm=source_at(days.source_vm, rows))
    return np.nan_to_num(run_on_host(judged, found.vm, found.va, references(net)), nan=1)


@jax.jit
def _reset(
    packed: Packed[Dynamics], key: PRNGKeyArray, episode: Array | None
) -> tuple[Array, State]:
    return packed.value.reset(packed.value.drawn(key) if episode is None else episode)


@jax.jit
def _step(packed: Packed[Dynamics], key: PRNGKeyArray, state: State, action: Array) -> Transition:
    return packed.value.step(key, state, action)
