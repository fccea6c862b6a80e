"""The environment behind Gymnasium's interfaces, which keep state and use NumPy's arrays.

A vector behaves as Gymnasium's `SyncVectorEnv` of single environments does, seeds included.
"""

from collections.abc import Sequence
from functools import partial

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from jaxtyping import Array, Bool, Int

from jaxdist.applications.environment.dynamics import LARGEST_OBSERVED, Dynamics, State, Transition
from jaxdist.applications.environment.episodes import checked_seed
from jaxdist.batching.packed import Packed
from jaxdist.errors import JaxdistError

Info = dict[str, np.ndarray]
Options = dict[str, object] | None
Generators = Sequence[np.random.Generator]  # one for each environment
Seeds = int | Sequence[int | None] | None

_GOES_ON = -1  # in place of the episode that an environment is to start


class _EnvBatch:
    """Some environments side by side. One that has ended spends the next step on its reset."""

    def __init__(self, packed: Packed[Dynamics], observed: int, actions: int, count: int) -> None:
        self.packed, self.count = packed, count
        self.observation_space = gymnasium.spaces.Box(
            -LARGEST_OBSERVED, LARGEST_OBSERVED, (observed,)
        )
        self.action_space = gymnasium.spaces.Box(-1, 1, (actions,))
        self.latest: tuple[Array, State] | None = None  # the observations and the states
        self.ended = np.zeros(count, bool)

    def reset(self, generators: Generators, options: Options, mask: np.ndarray) -> np.ndarray:
        if self.latest is None and not mask.all():
            raise gymnasium.error.ResetNeeded("Reset all environments before only some of them.")
        chosen, drawn = self._chosen(options), self._drawn(generators, mask)
        episodes = drawn if chosen is None else np.where(mask, chosen, drawn)
        self.latest, self.ended = _reset(self.packed, episodes, self.latest), self.ended & ~mask
        return np.array(self.latest[0], np.float32)

    def step(
        self, generators: Generators, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        if self.latest is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        if actions.shape != (self.count, *self.action_space.shape):
            raise JaxdistError(f"Each action needs the shape {self.action_space.shape}.")
        new = _step(self.packed, self.latest[1], actions, self._drawn(generators, self.ended))
        rewards, terminated, truncated, info = jax.tree.map(np.array, new[2:])
        self.latest, self.ended = new[:2], terminated | truncated
        return np.array(new.observation, np.float32), rewards, terminated, truncated, info

    def _chosen(self, options: Options) -> np.ndarray | None:
        if not options:
            return None
        episode, total = np.asarray(options.get("episode")), len(self.packed.value.first_rows)
        if (
            len(options) > 1
            or episode.shape not in ((), (self.count,))
            or not np.isin(episode, range(total)).all()
        ):
            raise JaxdistError(
                f'The options are "episode", a number from 0 to {total - 1}, and in a vector '
                '"reset_mask".'
            )
        return episode.astype(np.int32)

    def _drawn(self, generators: Generators, mask: np.ndarray) -> Int[np.ndarray, " count"]:
        episodes, total = np.full(self.count, _GOES_ON, np.int32), len(self.packed.value.first_rows)
        for at in np.flatnonzero(mask).tolist():
            episodes[at] = generators[at].integers(total)
            generators[at].integers(2**31)  # so that a seed gives its episodes in every release
        return episodes


@jax.jit
def _reset(
    packed: Packed[Dynamics], episodes: Array, latest: tuple[Array, State] | None
) -> tuple[Array, State]:
    def one(episode: Array, old: tuple[Array, State] | None) -> tuple[Array, State]:
        new = packed.value.reset(episode)
        return jax.tree.map(partial(jnp.where, episode == _GOES_ON), old or new, new)

    return jax.vmap(one)(episodes, latest)


@jax.jit
def _step(packed: Packed[Dynamics], states: State, actions: Array, episodes: Array) -> Transition:
    def one(state: State, action: Array, episode: Array) -> Transition:
        new = packed.value.advance(state, action)
        idle = Transition(*packed.value.reset(episode), *jax.tree.map(jnp.zeros_like, new[2:]))
        return jax.tree.map(partial(jnp.where, episode == _GOES_ON), new, idle)

    return jax.vmap(one)(states, actions, episodes)


class GymEnv(gymnasium.Env):
    def __init__(self, packed: Packed[Dynamics], observed: int, actions: int) -> None:
        self._batch = _EnvBatch(packed, observed, actions, 1)
        self.observation_space = self._batch.observation_space
        self.action_space = self._batch.action_space

    def reset(self, *, seed: int | None = None, options: Options = None) -> tuple[np.ndarray, Info]:
        super().reset(seed=None if seed is None else checked_seed(seed))
        return self._batch.reset([self.np_random], options, np.ones(1, bool))[0], {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, Info]:
        observation, reward, terminated, truncated, info = self._batch.step(
            [self.np_random], np.asarray(action)[None]
        )
        info = {name: values[0] for name, values in info.items()}
        return observation[0], float(reward[0]), bool(terminated[0]), bool(truncated[0]), info


class GymVectorEnv(VectorEnv):
    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self, packed: Packed[Dynamics], observed: int, actions: int, num_envs: int
    ) -> None:
        if not (isinstance(num_envs, int | np.integer) and num_envs > 0):
            raise JaxdistError(f"num_envs must be a positive whole number, not {num_envs!r}.")
        self._batch, self.num_envs = _EnvBatch(packed, observed, actions, num_envs), num_envs
        self.single_observation_space = self._batch.observation_space
        self.single_action_space = self._batch.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._generators: list[np.random.Generator] = []

    def reset(self, *, seed: Seeds = None, options: Options = None) -> tuple[np.ndarray, Info]:
        options = dict(options or {})
        mask = self._checked_mask(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        seeds = self._seed_of_each(seed)
        # Those that were never given a seed share the vector's own generator.
        self._generators = self._generators or [self.np_random] * self.num_envs
        for at in np.flatnonzero(mask).tolist():
            if seeds[at] is not None:
                self._generators[at] = np.random.default_rng(seeds[at])
        return self._batch.reset(self._generators, options, mask), {}

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        acts = ~self._batch.ended
        observations, rewards, terminated, truncated, info = self._batch.step(
            self._generators, np.asarray(actions)
        )
        info |= {f"_{name}": acts.copy() for name in info}  # which environments have that entry
        return observations, rewards, terminated, truncated, info

    def _seed_of_each(self, seed: Seeds) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if not np.iterable(seed):
            super().reset(seed=(first := checked_seed(seed)))
            return range(first, first + self.num_envs)
        seeds = [None if each is None else checked_seed(each) for each in seed]
        if len(seeds) != self.num_envs:
            raise JaxdistError(
                f"Give one seed, or one for each of the {self.num_envs} environments, and not "
                f"{len(seeds)}."
            )
        return seeds

    def _checked_mask(self, given: object) -> Bool[np.ndarray, " count"]:
        mask = np.asarray(given)
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not mask.any():
            raise JaxdistError(
                f"reset_mask must be {self.num_envs} booleans, of which at least one is true."
            )
        return mask
