"""The environment, against `solve`, `solve_profiles` and finite differences."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdist as jd
from tests.helpers import KEY, assert_gradient


def rollout(env, actions, episode=0):
    def step(state, action):
        _, state, reward, terminated, truncated, info = env.step(KEY, state, action)
        return state, info | {"reward": reward, "terminated": terminated, "truncated": truncated}

    return jax.lax.scan(step, env.reset(KEY, episode)[1], actions)[1]


@pytest.fixture(scope="module")
def small(feeder):
    return jd.VoltVarEnv(feeder("case33bw"), inverters=["18", "33"], pv_kw=1500, steps=6)


def test_a_step_is_the_power_flow_of_its_action(feeder):
    net = feeder("ieee13")
    day = jd.Day(np.outer([0.8, 0.5], net.p), np.outer([0.8, 0.5], net.q), np.array([0.6, 0.0]))
    given = {"inverters": ["675"], "taps": ["reg2"], "capacitors": ["cap1"], "vmin": 1.0}
    env = jd.VoltVarEnv(net, day, **given, pv_kw=1000, rating_kva=500, weights={"losses": 3})
    assert env.action_names == ("q 675", "curtail 675", "tap reg2", "capacitor cap1")
    observation, state = env.reset(KEY)
    assert observation.shape == (env.observation_size,)
    observation, _, reward, terminated, truncated, info = jax.jit(env.step)(
        KEY, state, jnp.array([-0.5, 0.2, 0.26, -1])
    )
    kw = 1e3 * net.base_mva  # 500 of the 600 kW fit the rating, and 400 leave 300 kvar
    p, q = np.r_[day.p[0], [400 / 3 / kw] * 3], np.r_[day.q[0], [-150 / 3 / kw] * 3]
    exact = jd.solve(env.net, p, q, {"reg2": 1.025}, {"cap1": 0})
    vm, load = np.asarray(exact.vm)[~np.isin(net.nodes, net.sources)], -net.p.sum()
    terms = {
        "violation": (np.maximum(1 - vm, 0) + np.maximum(vm - 1.05, 0)).mean(),
        "losses": exact.losses / load,
        "curtailment": 200 / kw / load,
        "switching": abs(1.025 - net.taps["reg2"]) / 0.00625 + 1,
    }
    np.testing.assert_allclose([info[name] for name in terms], list(terms.values()), 1e-6)
    np.testing.assert_allclose(reward, -np.dot([100, 3, 1, 0.001], list(terms.values())), 1e-6)
    np.testing.assert_allclose(
        observation[env.observation_slices["vm"]], (vm - 1) / 0.05, atol=1e-6
    )
    assert min(terms.values()) > 0 and not terminated and not truncated


def test_what_the_agent_leaves_keeps_its_control(feeder):
    net = feeder("ieee13")
    profiles = jd.read_profiles(io.StringIO("all\n0.2\n0.5\n1.1\n0.3\n"), net)
    env = jd.VoltVarEnv(net, profiles, inverters=(), taps=["reg2"], capacitors=(), controls=True)
    found = rollout(env, jnp.full((4, 1), 0.25))
    fixed = net.without_controls("regcontrol.reg2").with_taps({"reg2": 1.025})
    series = jd.solve_profiles(fixed, profiles, controls=True)
    np.testing.assert_allclose(found["vm"], series.vm[:, series.limited], atol=1e-7)
    own = abs(1.025 - net.taps["reg2"]) / 0.00625
    np.testing.assert_allclose(found["switching"].sum(), sum(series.operations.values()) + own)
    assert sum(series.operations.values()) > 4 and found["truncated"].tolist() == [0, 0, 0, 1]


def test_the_return_is_differentiable_in_continuous_actions(feeder):
    env = jd.VoltVarEnv(feeder("ieee13"), steps=4, discrete=False)
    actions = np.random.default_rng(0).uniform(0.1, 0.5, (4, env.action_size))
    assert_gradient(lambda actions: rollout(env, actions)["reward"].sum(), actions, step=1e-6)


def test_a_failure_ends_its_episode_with_a_penalty_and_no_nan(feeder):
    net, scale = feeder("case33bw"), np.array([[1], [50], [1], [1]])
    days = [jd.Day(x * net.p, x * net.q, np.ones(4)) for x in (scale, 0 * scale + 1)]
    env = jd.VoltVarEnv(net, days, inverters=["18"])

    def first_steps(actions, episode):
        found = rollout(env, actions, episode)
        return found["reward"].sum(), found

    actions = jnp.full((3, 2, 2), 0.3).at[2, 0, 0].set(jnp.nan)
    run = jax.jit(jax.vmap(jax.grad(first_steps, has_aux=True)))
    slopes, found = run(actions, jnp.array([0, 1, 1]))
    assert found["terminated"][:, 0].tolist() == [0, 0, 1]
    assert found["terminated"][:2, 1].tolist() == [1, 0]
    assert (found["reward"][0, 1], found["reward"][2, 0]) == (-3 * 20, -4 * 20)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves((slopes, found)))
    assert (slopes[1] != 0).all()


def test_gymnasium_accepts_it(small):
    from gymnasium.utils.env_checker import check_env

    check_env(small.to_gymnasium(), skip_render_check=True)


def test_a_vector_steps_like_single_environments_and_resets_on_the_next_step(small):
    vector, single = small.to_gymnasium(num_envs=3), small.to_gymnasium()
    vector.reset(seed=0, options={"episode": [4, 5, 6]})
    single.reset(options={"episode": 5})
    vector.action_space.seed(0)
    for _ in range(6):
        actions = vector.action_space.sample()
        many, one = vector.step(actions), single.step(actions[1])
        for ours, theirs in zip(many[:4], one[:4], strict=True):
            np.testing.assert_allclose(ours[1], theirs, atol=1e-6)
    assert many[3].all() and many[0] in vector.observation_space
    observations, rewards, terminated, truncated, info = vector.step(actions)
    assert not (rewards.any() or terminated.any() or truncated.any() or info["_losses"].any())
    assert (observations[:, small.observation_slices["time"]] == [0, 1]).all()
    assert (vector.step(actions)[1] < 0).all()


def test_seeds_and_masks_act_as_in_gymnasiums_own_vector(small):
    from gymnasium.vector import SyncVectorEnv
    from gymnasium.wrappers.vector import RecordEpisodeStatistics

    ours, theirs = small.to_gymnasium(num_envs=3), SyncVectorEnv([small.to_gymnasium] * 3)
    ours.action_space.seed(0)
    for seed, mask, steps in [
        (7, None, 2),
        ([3, None, 3], None, 2),
        (None, [False, True, False], 4),  # the first and the last then end
        ([11, 12, 13], [True, False, False], 9),
        (20, [False, True, True], 9),
    ]:
        options = [mask and {"reset_mask": np.array(mask)} for _ in range(2)]
        first = ours.reset(seed=seed, options=options[0])[0]
        np.testing.assert_allclose(first, theirs.reset(seed=seed, options=options[1])[0], atol=1e-6)
        for _ in range(steps):
            actions = ours.action_space.sample()
            one, other = ours.step(actions), theirs.step(actions)
            for index in range(4):
                np.testing.assert_allclose(one[index], other[index], atol=1e-6)
            assert (one[4]["_losses"] == other[4].get("_losses", False)).all()
    counted = RecordEpisodeStatistics(ours)
    counted.reset()
    before = counted.step(actions)[0]
    after = counted.reset(options={"reset_mask": np.array([True, False, False]), "episode": 4})[0]
    np.testing.assert_allclose(after, [small.reset(KEY, 4)[0], *before[1:]], atol=1e-6)
    assert counted.episode_lengths.tolist() == [0, 1, 1]


def test_a_wrong_reset_of_a_vector_is_refused(small):
    from gymnasium.error import ResetNeeded

    vector = small.to_gymnasium(num_envs=3)
    with pytest.raises(ResetNeeded):
        vector.reset(options={"reset_mask": np.array([True, False, False])})
    for seed in (-1, 1.5, [1, 2], [1, 2, -3], "abc"):
        with pytest.raises(jd.JaxdistError, match="seed"):
            vector.reset(seed=seed)
    for mask in ([0, 1, 1], [True], [False] * 3):
        with pytest.raises(jd.JaxdistError, match="3 booleans"):
            vector.reset(options={"reset_mask": np.array(mask)})


def test_an_episode_that_does_not_exist_is_no_other_one(small):
    def first_step(episode):
        observation, state = small.reset(KEY, episode)
        return observation, small.step(KEY, state, jnp.zeros(4))

    observations, step = jax.jit(jax.vmap(first_step))(jnp.array([31, 32, 99, -1]))
    assert np.isfinite(observations[0]).all() and np.isnan(observations[1:]).all()
    assert step.terminated.tolist() == [False, True, True, True]
    assert np.isfinite(step.observation).all() and (step.reward[1:] == -6 * 20).all()
    for wrong in (32, -1, 1.5, [1, 2], "1"):
        with pytest.raises(jd.JaxdistError, match="episode"):
            small.reset(KEY, wrong)


@pytest.mark.parametrize("name", ["controls", "ieee37", "case9"])
def test_the_defaults_suit_other_feeders(feeder, name):
    env = jd.VoltVarEnv(feeder(name), steps=4)
    found = rollout(env, jnp.zeros((4, env.action_size)))
    assert env.action_size and not found["terminated"].any() and (found["losses"] > 0).all()
    assert np.abs(found["vm"] - 1).max() < 0.2


@pytest.mark.quick
def test_mistakes_are_named(feeder, small):
    for given, words in [
        ({"weights": {"loss": 1}}, "Did you mean losses"),
        ({"inverters": ["99"]}, "Unknown bus"),
        ({"inverters": ["5", "5"]}, "share a port"),
        ({"taps": ["reg1"]}, "Unknown transformer"),
        ({"pv_kw": [1, 2]}, "each of the 8 inverters"),
        ({"pv_kw": "much"}, "must be numbers"),
        ({"weights": {"losses": "1"}}, "must be a number"),
        ({"seed": -1}, "0 or more"),
        ({"seed": 0.5}, "whole number"),
        ({"profiles": "day.csv"}, "read_profiles"),
    ]:
        with pytest.raises(jd.JaxdistError, match=words):
            jd.VoltVarEnv(feeder("case33bw"), **given)
    with pytest.raises(jd.JaxdistError, match=r"shape \(4,\)"):
        small.step(KEY, small.reset(KEY)[1], np.zeros(3))
