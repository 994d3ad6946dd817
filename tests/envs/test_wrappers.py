"""Our wrappers do to a vector environment what they do to a single one."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import serveralloc as sa
from serveralloc.envs import CentredReward, Features, MaskInObservation, StateIndex

WRAPPERS = [Features, StateIndex, MaskInObservation, CentredReward]


def synchronous(wrap, mode, copies=1):
    def make():
        return wrap(gym.make("ServerAlloc-v0", max_episode_steps=9))

    return gym.vector.SyncVectorEnv([make] * copies, autoreset_mode=mode)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_wrapping_the_vector_environment_equals_wrapping_its_copy(wrapper, mode):
    outside, inside = wrapper(synchronous(lambda env: env, mode)), synchronous(wrapper, mode)
    assert outside.observation_space == inside.observation_space
    np.testing.assert_equal(outside.reset(seed=0)[0], inside.reset(seed=0)[0])
    for step in range(40):
        (*ours, our_info), (*theirs, their_info) = (x.step([step % 3]) for x in (outside, inside))
        np.testing.assert_equal(ours, theirs)
        np.testing.assert_equal(*(list(x.get("final_obs", [])) for x in (our_info, their_info)))


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrapper_takes_the_native_vector_environment_and_can_be_copied(wrapper):
    for env in map(wrapper, (gym.make("ServerAlloc-v0"), gym.make_vec("ServerAlloc-v0", 3))):
        env.reset(seed=0)
        twins, action = (
            [copy.deepcopy(env), pickle.loads(pickle.dumps(env))],
            env.action_space.sample(),
        )
        result = env.step(action)
        assert result[0] in env.observation_space
        for twin in twins:
            np.testing.assert_equal(twin.step(action), result)


def test_a_partial_reset_keeps_the_masks_of_the_other_copies():
    envs = MaskInObservation(synchronous(lambda env: env, AutoresetMode.DISABLED, 2))
    before = envs.reset(options={"state": [1, 1, 0]})[0]["mask"]
    after = envs.reset(options={"reset_mask": np.array([True, False])})[0]["mask"]
    assert after.tolist() == [[1, 1, 0, 0], before[1].tolist()]


def test_a_vec_env_is_sent_to_its_own_wrappers():
    with pytest.raises(TypeError, match="VecFeatures"):
        Features(sa.agents.ServerAllocVecEnv(sa.SingleSite()))


def test_a_centred_reward_is_relative_to_a_mean_that_forgets():
    plain = gym.make("ServerAlloc-v0")
    centred = CentredReward(gym.make("ServerAlloc-v0"), scale=0.2, memory=4)
    plain.reset(seed=0), centred.reset(seed=0)
    rewards = []
    for _ in range(40):
        rewards.append(plain.step(1)[1])
        mean = np.average(rewards, weights=(4 / 5) ** np.arange(len(rewards))[::-1])
        assert centred.step(1)[1] == pytest.approx(0.2 * (rewards[-1] - mean) / -mean, abs=1e-12)
    assert len(set(rewards)) > 2


def test_the_features_of_a_state_never_change_since_saved_networks_read_them():
    found = Features(gym.make("ServerAlloc-v0")).observation(np.array([6, 3, 2]))
    requests = [np.log(7) - 1, 6 / 16, 0]
    servers = [np.log(4) - 1, 3 / 4 - 1, 0, 1, 1, *[0] * 7]
    setups, backlog, backlog_after_setups = [2 / 2, 0], [3 / 3, 1, 0, 1], [1 / 2]
    expected = requests + servers + setups + backlog + backlog_after_setups
    assert found.tolist() == pytest.approx(expected)
