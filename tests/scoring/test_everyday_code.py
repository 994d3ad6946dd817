"""Everyday code that is easy to misread."""

import random
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from helpers import close
from networks import TINY
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from torch.distributions import Categorical
from user_wrappers import IdleTimer, fitted, make

import serveralloc as sa

DUAL = sa.SingleSite()
BEST = sa.solve(DUAL).policy

pytestmark = pytest.mark.usefixtures("short_audit")


def one_hot(observations):
    return np.eye(4)[BEST.actions_in(np.atleast_2d(observations))].reshape(
        *observations.shape[:-1], 4
    )


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 3, 4, 5])
def test_the_actions_of_four_copies_are_not_taken_for_four_scores(copies):
    envs = gym.make_vec("ServerAlloc-v0", copies)
    assert (
        sa.tabulate(lambda x: np.where(envs.action_masks(), one_hot(x), -1).argmax(-1), envs)
        == BEST
    )
    assert sa.tabulate(lambda x: [int(BEST(x) == a) for a in range(4)], envs) == BEST


def test_the_action_or_the_scores_are_found_in_a_tuple():
    for policy in (
        lambda x: (BEST(x), -0.5),
        lambda x: (np.array(BEST(x)), None),
        lambda x: (np.ones(1), one_hot(x)),
        lambda x: tuple(one_hot(x)),
    ):
        assert sa.tabulate(policy, DUAL) == BEST
    with pytest.raises(ValueError, match="return the action alone"):
        sa.evaluate(lambda x: (BEST(x), -0.5, 0.7, 9.0), DUAL)


def test_a_distribution_is_sampled_as_it_is_with_no_mask():
    distribution = Categorical(logits=torch.tensor([0.0, 2, 1, 1]))
    expected = sa.evaluate(np.tile(distribution.probs.numpy(), (216, 1)), DUAL).objective
    assert sa.evaluate(lambda x: distribution, DUAL, deterministic=False).objective == close(
        expected, 1e-5
    )


def test_a_wrapper_that_acts_in_one_state_of_many_counts_for_a_sampling_policy():
    class Warm(gym.ActionWrapper):
        def action(self, action):
            return 0 if action == 3 and self.unwrapped.state.tolist() == [0, 1, 0] else action

    env, probabilities = Warm(make(max_servers=4)), np.array([0.6, 0.3, 0, 0.1])
    states = sa.solve(env).policy.states
    table = np.where((states == [0, 1, 0]).all(axis=1)[:, None], [0.7, 0.3, 0, 0], probabilities)
    expected = sa.evaluate(table, env.unwrapped).objective
    assert sa.evaluate(
        lambda x: probabilities, env, deterministic=False, masked=False
    ).objective == close(expected, 1e-12)


@pytest.mark.parametrize("servers", [2, 3, 4])
def test_no_mask_applies_where_an_action_is_a_number_of_servers(servers):
    class Target(gym.ActionWrapper):
        def action(self, wanted):
            _, m, a = self.unwrapped.state
            return 1 if m + a < wanted else 0 if m + a == wanted else 2 if a else 3

    env = Target(make(max_servers=servers))
    env.action_space = spaces.Discrete(servers + 1)
    table = sa.tabulate(
        lambda x: -abs(np.arange(servers + 1.0) - x[0]), env, masked=False, batched=False
    )
    assert table == sa.tabulate(sa.baselines.OffWhenIdle(), env.unwrapped)


class Strict(gym.ActionWrapper):
    def action(self, action):
        assert self.unwrapped.action_masks()[action]
        return action


class Penalised(gym.Wrapper):
    def step(self, action):
        if not self.unwrapped.action_masks()[action]:
            return self.unwrapped.state.astype(np.float32), -9.0, False, False, {}
        return self.env.step(action)


class OldStyle(gym.Wrapper):
    def reset(self, seed, options=None):
        return self.env.reset(seed=seed)


class Holder(gym.Env):
    def __init__(self, env):
        self.inner, self.system = env, env.unwrapped.system
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def reset(self, seed=None):
        return self.inner.reset(seed=seed)

    def step(self, action):
        return self.inner.step(action)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [Strict, Penalised, OldStyle, Holder])
def test_a_wrapper_is_not_troubled_with_what_the_policy_never_does(wrap):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for policy in (BEST, BEST.__call__, one_hot):
            assert sa.evaluate(policy, wrap(make())).gap == pytest.approx(0, abs=1e-12)
        assert sa.estimate_gap(BEST.__call__, wrap(make()), 1000).gap < 1e-9


def test_a_table_behind_wrappers_that_change_the_counts_draws_a_warning():
    with pytest.warns(UserWarning, match="pass it as a function"):
        sa.evaluate(BEST, wrappers.TransformObservation(make(), lambda x: np.minimum(x, 1), None))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sa.evaluate(BEST, wrappers.NormalizeObservation(sa.envs.Features(make())))


calls = 0


def on_a_slow_clock(observation):
    global calls
    calls += 1
    return BEST(observation) if calls < 10**9 else 1


def rarely(draw):
    return lambda x: BEST(x) if draw() > 1e-12 else 1


@pytest.mark.parametrize(
    "policy",
    [
        IdleTimer(BEST, 10**6),
        on_a_slow_clock,
        rarely(random.random),
        rarely(lambda: np.random.rand()),  # noqa: NPY002
        rarely(lambda: torch.rand(1)),
        rarely(lambda rng=np.random.default_rng(0): rng.random()),  # noqa: B008
    ],
)
def test_memory_or_chance_that_is_too_rare_for_the_audit_draws_a_warning(policy):
    with pytest.warns(UserWarning, match="the score assumes that it never does") as caught:
        sa.evaluate(policy, DUAL)
    assert caught[0].filename == __file__


def test_a_cache_or_a_library_model_inside_a_function_draws_none():
    def cached(observation):
        seen["last"] = observation
        return seen.setdefault(tuple(observation), BEST(observation))

    seen, model = {}, PPO("MlpPolicy", make(), seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert sa.tabulate(cached, make()) == BEST
        table = sa.tabulate(lambda x: model.predict(x, deterministic=True), make())
    assert table == sa.tabulate(model, DUAL)


def test_a_clock_in_the_observation_stays_within_its_episode():
    env = wrappers.TimeAwareObservation(gym.make("ServerAlloc-v0", max_episode_steps=50))
    assert sa.estimate_gap(lambda x: BEST(x[:3]) if x[3] <= 50 else 3, env, 1000).gap < 1e-9


def test_a_wrappers_logger_hears_nothing_of_the_audit():
    class Logging(gym.RewardWrapper):
        def reward(self, reward):
            self.logger.record_mean("reward", reward)
            heard.append(self.logger is logger)
            return reward

    env, logger, heard = Logging(make()), Logger(None, []), []
    env.logger = logger
    sa.evaluate(BEST.__call__, env)
    assert (set(heard), env.logger, dict(logger.name_to_value)) == ({False}, logger, {})


def test_holding_is_a_disagreement_for_a_model_that_samples():
    model, other = (
        PPO("MlpPolicy", gym.make("ServerAllocShaped-v0"), seed=0),
        sa.envs.Features(make()),
    )
    assert sa.evaluate(model, other) == sa.evaluate(model, DUAL)
    with pytest.raises(ValueError, match="an environment of its own"):
        sa.evaluate(model, other, deterministic=False)


def test_a_model_that_samples_each_part_of_an_action_is_scored():
    env = wrappers.TransformAction(make(), lambda x: 2 * x[0] + x[1], spaces.MultiDiscrete([2, 2]))
    model = PPO("MlpPolicy", env, seed=0)
    model.policy.action_net.weight.data.zero_()
    model.policy.action_net.bias.data = torch.tensor([0.9, 0.1, 0.4, 0.6]).log()
    expected = sa.evaluate(np.tile([0.36, 0.54, 0.04, 0.06], (216, 1)), DUAL).objective
    assert sa.evaluate(model, env, deterministic=False).objective == close(expected, 1e-5)


def test_a_saved_model_that_ended_on_a_reset_still_shows_its_wrapper():
    env = wrappers.TransformObservation(
        gym.make("ServerAlloc-v0", max_episode_steps=60), lambda x: x / 7, None
    )
    DQN("MlpPolicy", env, seed=0, buffer_size=100).learn(60).save("model.zip")
    assert not DQN.load("model.zip")._last_obs.any()
    with pytest.raises(ValueError, match="other observations"):
        sa.evaluate(DQN.load("model.zip"), DUAL)


def test_a_new_normaliser_that_has_seen_a_little_draws_a_warning():
    PPO("MlpPolicy", VecNormalize(make_vec_env(make, seed=0)), **TINY).learn(128).save("model.zip")
    env = VecNormalize(make_vec_env(make, seed=0))
    env.reset()
    for _ in range(20):
        env.step([1])
    with pytest.warns(UserWarning, match="has seen only 21 observations"):
        sa.evaluate(PPO.load("model.zip", env=env), env)


@pytest.mark.filterwarnings("ignore:.*observation space")
def test_a_model_that_saw_raw_counts_is_refused_behind_a_normaliser():
    model = DQN("MlpPolicy", make(), seed=0, buffer_size=100).learn(60)
    model.save("model.zip")
    with pytest.raises(ValueError, match="other observations"):
        sa.evaluate(DQN.load("model.zip"), fitted(wrappers.NormalizeObservation(make())))


def test_a_normaliser_that_was_only_tried_out_draws_a_warning_for_any_policy():
    with pytest.warns(UserWarning, match="has seen only 101 observations"):
        sa.evaluate(lambda x: 1, fitted(wrappers.NormalizeObservation(make())))


def test_a_mask_from_an_old_info_draws_a_warning():
    env = make()
    _, info = env.reset()
    with pytest.warns(UserWarning, match="an info with an action_mask"):
        sa.evaluate(lambda x: BEST(x) if info["action_mask"][BEST(x)] else 0, env)


@pytest.mark.slow
def test_a_module_for_one_observation_and_a_scripted_one_are_read_rightly():
    torch.manual_seed(0)
    layer, states = torch.nn.Linear(3, 4), torch.tensor(BEST.states.tolist()).float()
    expected = sa.evaluate(layer(states).softmax(dim=1).detach().numpy(), DUAL).objective
    module = torch.nn.Sequential(layer, torch.nn.Softmax(dim=0))
    assert sa.evaluate(module, make(), deterministic=False, masked=False).objective == close(
        expected, 1e-4
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scripted = torch.jit.script(layer)
    first, *others = (sa.tabulate(x, DUAL, masked=True) for x in (module, scripted, layer))
    assert others == [first] * 2


def test_a_system_that_is_put_on_a_container_does_not_move_the_score():
    for envs in (gym.make_vec("ServerAlloc-v0", 2, "sync"), make_vec_env(make)):
        envs.unwrapped.system = sa.SingleSite(0.3)
        assert sa.solve(envs) == sa.solve(DUAL)


def test_a_policy_may_read_the_state_of_a_native_vector_environment():
    envs = gym.make_vec("ServerAllocShaped-v0", 3)
    assert sa.tabulate(lambda batch: BEST.actions_in(envs.state), envs) == BEST


@pytest.mark.slow
def test_a_saved_model_with_stacked_frames_is_sent_to_an_estimate_that_works():
    env = VecFrameStack(make_vec_env(make, seed=0), 3)
    model = PPO("MlpPolicy", env, **TINY).learn(64)
    model.save("model.zip")
    with pytest.raises(ValueError, match="estimate_gap"):
        sa.evaluate(PPO.load("model.zip"), env)
    assert sa.estimate_gap(PPO.load("model.zip"), env, 1000) == sa.estimate_gap(model, env, 1000)


@pytest.mark.slow
def test_the_events_of_an_estimate_are_not_the_numbers_that_a_policy_draws_from_that_seed():
    rng = np.random.default_rng(0)
    estimate = sa.estimate_gap(
        lambda x: 3 if rng.random() < 0.2 else BEST(x), DUAL, 40_000, 0, confidence=0.999
    )
    low, high = estimate.gap_interval
    assert low < sa.evaluate(0.8 * np.eye(4)[BEST.actions] + [0, 0, 0, 0.2], DUAL).gap < high < 0.46
