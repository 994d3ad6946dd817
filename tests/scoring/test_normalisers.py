"""Normalisers, and the copies of a vector environment."""

import gymnasium as gym
import numpy as np
import pytest
import user_wrappers
from gymnasium import wrappers
from known_policies import BEST, DUAL, from_normalised, masked_optimum, vector
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from user_wrappers import fitted, make

import serveralloc as sa

pytestmark = [pytest.mark.usefixtures("short_audit"), user_wrappers.BRIEFLY_FITTED]


@pytest.mark.parametrize("resets", [0, 1, 5])
@pytest.mark.parametrize(
    "build",
    [
        lambda: wrappers.NormalizeObservation(make()),
        lambda: wrappers.vector.NormalizeObservation(vector(64)),
        lambda: VecNormalize(make_vec_env(lambda: sa.envs.Features(make()))),
    ],
)
def test_a_normaliser_that_has_seen_no_data_is_refused(build, resets):
    env = build()
    for _ in range(resets):
        env.reset()
    with pytest.raises(ValueError, match=r"has seen no data.*its obs_rms"):
        sa.evaluate(lambda x: 1, env)


def test_statistics_from_a_vector_normaliser_serve_a_single_one_as_advised():
    trained_in = fitted(wrappers.vector.NormalizeObservation(vector()))
    env = wrappers.NormalizeObservation(make())
    env.obs_rms = trained_in.obs_rms
    assert sa.tabulate(lambda x: BEST.actions[from_normalised(x, trained_in)], env) == BEST


def test_a_home_made_normaliser_that_still_learns_is_refused_until_it_is_frozen():
    class Centred(gym.ObservationWrapper):
        mean, rate = 0.0, 1e-4

        def observation(self, observation):
            self.mean += self.rate * (observation - self.mean)
            return observation - self.mean

    env = fitted(Centred(make()))
    with pytest.raises(ValueError, match="freeze it"):
        sa.evaluate(lambda x: BEST(np.round(abs(x))), env)
    env.rate = 0
    assert sa.tabulate(lambda x: BEST(np.round(abs(x))), env) == BEST


def test_copies_with_normalisers_of_their_own_draw_a_warning():
    envs = fitted(
        gym.make_vec("ServerAlloc-v0", 2, "sync", wrappers=[wrappers.NormalizeObservation])
    )
    with pytest.warns(UserWarning, match="first copy"):
        assert sa.tabulate(lambda x: BEST.actions[from_normalised(x, envs.envs[0])], envs) == BEST


def test_copies_with_different_systems_are_refused():
    envs = gym.vector.SyncVectorEnv([make, lambda: make(delay_weight=1.01)])
    with pytest.raises(ValueError, match="different systems"):
        sa.evaluate(BEST, envs)


@pytest.mark.slow
def test_wrappers_in_other_processes_are_played_with_their_statistics():
    def build():
        env = fitted(wrappers.NormalizeObservation(gym.make("serveralloc:ServerAlloc-v0")))
        env.update_running_mean = False
        return wrappers.TransformObservation(env, lambda x: -x, None)

    envs, local = gym.vector.AsyncVectorEnv([build] * 2, context="spawn"), build().env
    before = envs.reset(seed=0)[0]
    policy = masked_optimum(lambda: envs.call("action_masks")[0])
    assert sa.tabulate(lambda x: policy(BEST.states[from_normalised(-x, local)]), envs) == BEST
    assert (envs.reset(seed=0)[0] == before).all()
    with pytest.warns(UserWarning, match="AsyncVectorEnv, which scoring does not update"):
        sa.evaluate(policy, DUAL)
    envs.close()
