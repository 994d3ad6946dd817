import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from networks import TINY, scrambled
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from sb3_contrib.common.maskable.utils import get_action_masks
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

import serveralloc as sa
from serveralloc.agents import ExactGapCallback, ServerAllocVecEnv, VecCentredReward, VecFeatures
from serveralloc.agents.network import LeanMaskablePolicy

DUAL = sa.SingleSite()

pytestmark = pytest.mark.usefixtures("short_audit")


def assert_table_is_what_the_model_plays(model, table, raw_state):
    env = model.get_env()
    observations, seen = env.reset(), set()
    rng = np.random.default_rng(0)
    for _ in range(300):
        masks = get_action_masks(env)
        extra = {"action_masks": masks} if isinstance(model, MaskablePPO) else {}
        action = model.predict(observations, deterministic=True, **extra)[0][0]
        if masks[0, action]:
            assert table(raw_state()) == action
            seen.add(action)
        observations = env.step(rng.integers(env.action_space.n, size=1))[0]
    assert len(seen) > 1


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, DQN, MaskablePPO])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: env,
        sa.envs.StateIndex,
        lambda env: Monitor(sa.envs.CentredReward(sa.envs.Features(env)), "log"),
        lambda env: gym.wrappers.TransformObservation(env, np.cos, gym.spaces.Box(-1, 1, (3,))),
    ],
)
def test_the_policy_is_read_out_of_a_model_behind_its_wrappers(algorithm, wrap):
    env = wrap(gym.make("ServerAlloc-v0"))
    model = scrambled(algorithm("MlpPolicy", env, seed=0))
    table = sa.tabulate(model, DUAL)
    assert_table_is_what_the_model_plays(model, table, lambda: env.unwrapped.state)
    assert sa.evaluate(model, DUAL) == sa.evaluate(table, DUAL)


@pytest.mark.slow
def test_running_normalisers_are_applied_and_left_untouched():
    inner = gym.wrappers.NormalizeObservation(gym.make("ServerAlloc-v0"))
    env = VecNormalize(make_vec_env(lambda: inner))
    model = scrambled(MaskablePPO("MlpPolicy", env, **TINY).learn(128))
    counts = inner.obs_rms.count, env.obs_rms.count
    table = sa.tabulate(model, DUAL)
    assert (inner.obs_rms.count, env.obs_rms.count, inner.update_running_mean) == (*counts, True)
    env.training = inner.update_running_mean = False
    assert_table_is_what_the_model_plays(model, table, lambda: inner.unwrapped.state)


def test_a_loaded_model_needs_the_wrapped_environment():
    env = sa.envs.Features(gym.make("ServerAlloc-v0"))
    model = scrambled(PPO("MlpPolicy", env))
    model.save("model.zip")
    assert sa.evaluate(PPO.load("model.zip"), env) == sa.evaluate(model, DUAL)
    with pytest.raises(ValueError, match="pass the wrapped environment"):
        sa.evaluate(PPO.load("model.zip"), DUAL)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, DQN])
@pytest.mark.parametrize("wrap", [lambda env: env, sa.envs.Features])
def test_a_loaded_model_needs_its_normaliser(algorithm, wrap):
    env = VecNormalize(make_vec_env(lambda: wrap(gym.make("ServerAlloc-v0")), seed=0))
    model = algorithm("MlpPolicy", env, **(TINY if algorithm is PPO else {"seed": 0})).learn(128)
    model.save("model.zip")
    assert sa.evaluate(algorithm.load("model.zip"), env) == sa.evaluate(model, DUAL)
    with pytest.raises(ValueError, match="VecNormalize"):
        sa.evaluate(algorithm.load("model.zip"), wrap(gym.make("ServerAlloc-v0")))


def test_a_model_gets_the_masks_that_its_wrappers_give():
    def score(wrap):
        return sa.evaluate(
            scrambled(MaskablePPO("MlpPolicy", wrap(gym.make("ServerAlloc-v0")))), DUAL
        )

    plain = score(lambda env: env)
    assert score(lambda env: gym.wrappers.TransformAction(env, lambda x: x, None)) == plain
    assert score(lambda env: ActionMasker(env, lambda x: x.unwrapped.action_masks())) == plain
    only_ia = score(lambda env: ActionMasker(env, lambda _: np.array([False, True, False, False])))
    assert only_ia.gap == pytest.approx(sa.evaluate(sa.baselines.AlwaysOn(), DUAL).gap)
    assert only_ia != plain


def test_a_network_meets_a_burst_itself_rather_than_through_a_tables_rule():
    system = sa.SingleSite(max_servers=None)
    model = PPO("MlpPolicy", gym.make("ServerAlloc-v0", system=system))
    model.policy.action_net.bias.data = torch.tensor([99.0, 0, 0, 0])
    result = sa.replay(model, sa.Trace([0] * 200 + [10]), system)
    assert (result.setups, result.stranded) == (1, 201)


def test_stacked_frames_have_no_exact_score():
    model = PPO("MlpPolicy", VecFrameStack(ServerAllocVecEnv(DUAL, 2), 2))
    with pytest.raises(ValueError, match="VecFrameStack"):
        sa.evaluate(model, DUAL)


@pytest.mark.slow
def test_a_model_trained_in_subprocesses_is_scored_behind_all_its_wrappers():
    def make():
        return sa.envs.Features(gym.make("serveralloc:ServerAlloc-v0"))

    env = VecNormalize(SubprocVecEnv([make], "spawn"))
    model = scrambled(MaskablePPO("MlpPolicy", env, **TINY).learn(64))
    table = sa.tabulate(model, DUAL)
    assert table == sa.tabulate(model, make())
    env.close()
    with pytest.raises(ValueError, match="other observations"):
        sa.evaluate(model, make())
    env.venv = make_vec_env(make)
    assert table == sa.tabulate(model, DUAL)


@pytest.mark.slow
def test_the_callback_logs_the_gap_with_masks():
    env = ServerAllocVecEnv(DUAL, 4)
    model, callback = MaskablePPO("MlpPolicy", env, **TINY), ExactGapCallback(every=200)
    # It wants D, then IA, then CA. Without masks, a forbidden D would act as NC instead.
    model.policy.action_net.bias.data = torch.tensor([0.0, 20, 10, 30])
    model.learn(512, callback=callback)

    def masked(obs):
        return int(np.argmax(sa.envs.transitions(DUAL).masks[index(obs)] * [1, 3, 2, 4]))

    index = sa.envs.StateIndex(gym.make("ServerAlloc-v0")).observation
    assert [steps for steps, _ in callback.curve] == [200, 400, 512]
    assert callback.curve[-1][1] == pytest.approx(sa.evaluate(masked, DUAL).gap)
    assert callback.curve[-1][1] != pytest.approx(sa.evaluate(lambda obs: 3, DUAL).gap)


def test_the_vec_env_marks_a_time_limit_so_that_sb3_bootstraps():
    env = VecFeatures(ServerAllocVecEnv(DUAL, 3, max_episode_steps=30))
    env.seed(0)
    empty = env.reset()
    for _ in range(30):
        observations, _, dones, infos = env.step(np.ones(3, dtype=int))
    assert dones.all()
    assert (observations == empty).all()
    for info in infos:
        assert info["TimeLimit.truncated"]
        assert info["terminal_observation"] in env.observation_space
        assert (info["terminal_observation"] != empty[0]).any()


def first_episodes(**options):
    model = PPO("MlpPolicy", gym.make("ServerAlloc-v0"), seed=0)
    env = ServerAllocVecEnv(DUAL, 4, max_episode_steps=40, hold_actions=True, **options)
    return sorted(evaluate_policy(model, env, 4, return_episode_rewards=True, warn=False)[1])


def test_held_episodes_are_staggered_with_a_warning_unless_the_user_chooses():
    with pytest.warns(UserWarning, match="stagger=False"):
        assert first_episodes() == [10, 20, 30, 40]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert first_episodes(stagger=False) == [40] * 4
        assert first_episodes(stagger=True) == [10, 20, 30, 40]


def test_the_lean_network_computes_what_its_parent_does():
    env = VecFeatures(ServerAllocVecEnv(sa.TwoSite(), 1))
    policy = MaskablePPO(LeanMaskablePolicy, env, seed=0).policy
    policy.action_net.linear.bias.data = torch.randn(10)
    observations = torch.randn(1, *env.observation_space.shape).repeat(20_000, 1)
    masks = np.tile(np.arange(26) % 3 == 0, (20_000, 1))
    with torch.no_grad():
        actions, *_ = policy(observations, action_masks=masks)
        ours = policy.evaluate_actions(observations, actions, masks)
        theirs = MaskableActorCriticPolicy.evaluate_actions(policy, observations, actions, masks)
        chances = policy.get_distribution(observations[:1], masks[:1]).distribution.probs[0]
    torch.testing.assert_close(ours[:2], theirs[:2])
    # Four standard errors of the likeliest action's share.
    assert np.bincount(actions, minlength=26) / 20_000 == pytest.approx(chances.numpy(), abs=0.015)


def test_a_trained_model_runs_unchanged_on_the_trace_environment():
    model = scrambled(PPO("MlpPolicy", gym.make("ServerAlloc-v0")))
    env = gym.make("ServerAllocTrace-v0", requests=100)
    observation, _ = env.reset(seed=0)
    for _ in range(10_000):
        observation, _, done, _, _ = env.step(model.predict(observation, deterministic=True)[0])
        if done:
            break
    assert (done, observation[0]) == (True, 0)


def test_the_centred_reward_subtracts_the_mean_once_for_each_tick_of_a_held_action():
    plain, base = (ServerAllocVecEnv(DUAL, 8, hold_actions=True, stagger=False) for _ in range(2))
    centred, actions = VecCentredReward(base, scale=2), np.full(8, sa.Action.IA)
    for env in (plain, centred):
        env.seed(0)
        env.reset()
    rewards = plain.step(actions)[1]
    mean = rewards.sum() / plain.ticks.sum()
    assert plain.ticks.max() > 1
    expected = 2 * (rewards - mean * plain.ticks) / abs(mean)
    assert centred.step(actions)[1] == pytest.approx(expected, abs=1e-5)
