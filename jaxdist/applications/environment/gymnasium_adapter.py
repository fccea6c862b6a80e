"""The environment behind Gymnasium's interfaces, which keep state and use NumPy's arrays."""

from functools import partial

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxdist.applications.environment.dynamics import LARGEST_OBSERVED, Dynamics, State, Transition
from jaxdist.batching.packed import Packed
from jaxdist.errors import JaxdistError

Info = dict[str, np.ndarray]
Options = dict[str, object] | None


class _Batch:
    """Some environments side by side. One that has ended spends the next step on its reset."""

    def __init__(self, packed: Packed[Dynamics], observed: int, actions: int, count: int) -> None:
        self.packed, self.count = packed, count
        self.observation_space = gymnasium.spaces.Box(
            -LARGEST_OBSERVED, LARGEST_OBSERVED, (observed,)
        )
        self.action_space = gymnasium.spaces.Box(-1, 1, (actions,))
        self.carried: tuple[PRNGKeyArray, State, Array, Array] | None = None

    def reset(self, generator: np.random.Generator, options: Options) -> np.ndarray:
        options, total = dict(options or {}), len(self.packed.value.first_rows)
        episode = np.asarray(options.pop("episode", generator.integers(total, size=self.count)))
        if (
            options
            or episode.shape not in ((), (self.count,))
            or not np.isin(episode, range(total)).all()
        ):
            raise JaxdistError(f'The only option is "episode", a number from 0 to {total - 1}.')
        key = jax.random.key(generator.integers(2**31))
        observation, state = _reset(self.packed, key, np.full(self.count, episode, np.int32))
        self.carried = key, state, observation, jnp.zeros(self.count, bool)
        return np.array(observation, np.float32)

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        if self.carried is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        if actions.shape != (self.count, *self.action_space.shape):
            raise JaxdistError(f"Each action needs the shape {self.action_space.shape}.")
        self.carried, results = _step(self.packed, self.carried, actions)
        return jax.tree.map(np.array, results)


@jax.jit
def _reset(packed: Packed[Dynamics], key: PRNGKeyArray, episodes: Array) -> tuple[Array, State]:
    return jax.vmap(partial(packed.value.reset, key))(episodes)


@jax.jit
def _step(
    packed: Packed[Dynamics], carried: tuple[PRNGKeyArray, State, Array, Array], actions: Array
) -> tuple[tuple[PRNGKeyArray, State, Array, Array], tuple]:
    def one(
        key: PRNGKeyArray, state: State, first: Array, waited: Bool[Array, ""], action: Array
    ) -> tuple:
        new = packed.value.step(key, state, action)
        idle = Transition(first, state, *jax.tree.map(jnp.zeros_like, new[2:]))
        idle.info["final_observation"] = first
        new = jax.tree.map(partial(jnp.where, waited), idle, new)
        observation = new.info.pop("final_observation").astype(jnp.float32)
        ended = new.terminated | new.truncated
        return (new.state, new.observation, ended), (observation, *new[2:])

    keys = jax.random.split(carried[0], len(actions) + 1)
    kept, results = jax.vmap(one)(keys[1:], *carried[1:], actions)
    return (keys[0], kept[0], kept[1], kept[2]), results


class Single(gymnasium.Env):
    def __init__(self, packed: Packed[Dynamics], observed: int, actions: int) -> None:
        self._batch = _Batch(packed, observed, actions, 1)
        self.observation_space = self._batch.observation_space
        self.action_space = self._batch.action_space

    def reset(self, *, seed: int | None = None, options: Options = None) -> tuple[np.ndarray, Info]:
        super().reset(seed=seed)
        return self._batch.reset(self.np_random, options)[0], {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, Info]:
        observation, reward, terminated, truncated, info = self._batch.step(
            np.asarray(action)[None]
        )
        info = {name: values[0] for name, values in info.items()}
        return observation[0], float(reward[0]), bool(terminated[0]), bool(truncated[0]), info


class Vector(VectorEnv):
    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self, packed: Packed[Dynamics], observed: int, actions: int, num_envs: int
    ) -> None:
        if not (isinstance(num_envs, int | np.integer) and num_envs > 0):
            raise JaxdistError(f"num_envs must be a positive whole number, not {num_envs!r}.")
        self._batch, self.num_envs = _Batch(packed, observed, actions, num_envs), num_envs
        self.single_observation_space = self._batch.observation_space
        self.single_action_space = self._batch.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._ended = np.zeros(num_envs, bool)

    def reset(self, *, seed: int | None = None, options: Options = None) -> tuple[np.ndarray, Info]:
        super().reset(seed=seed)
        self._ended = np.zeros(self.num_envs, bool)
        return self._batch.reset(self.np_random, options), {}

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        observations, rewards, terminated, truncated, info = self._batch.step(np.asarray(actions))
        info |= {f"_{name}": ~self._ended for name in info}  # which environments have that entry
        self._ended = terminated | truncated
        return observations, rewards, terminated, truncated, info
