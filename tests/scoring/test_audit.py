"""The audit at its real length, which no clock changes."""

import time

import gymnasium as gym
import pytest
from known_policies import BEST, DUAL
from stable_baselines3 import PPO
from user_wrappers import IdleTimer, make

import serveralloc as sa

pytestmark = pytest.mark.whole_audit


class BlocksSetups(gym.Wrapper):
    """From some step of each episode on."""

    def __init__(self, env, after):
        super().__init__(env)
        self.after, self.count = after, 0

    def reset(self, **keywords):
        self.count = 0
        return self.env.reset(**keywords)

    def step(self, action):
        self.count += 1
        return self.env.step(0 if action == sa.Action.IA and self.count > self.after else action)


@pytest.mark.parametrize("after", [1000, 5000, 9900])
def test_a_wrapper_that_changes_late_in_an_episode_is_refused(after):
    with pytest.raises(ValueError, match=r"behind .*BlocksSetups"):
        sa.evaluate(BEST.__call__, BlocksSetups(gym.make("ServerAlloc-v0"), after))


@pytest.mark.slow
def test_so_it_is_for_a_model_whose_outputs_are_remembered():
    model = PPO("MlpPolicy", BlocksSetups(gym.make("ServerAlloc-v0"), 9900), seed=0)
    model.policy.action_net.bias.data[sa.Action.IA] = 99
    with pytest.raises(ValueError, match=r"behind .*BlocksSetups"):
        sa.evaluate(model, DUAL)


def test_a_policy_that_changes_late_in_an_episode_is_refused():
    env = gym.make("ServerAlloc-v0")
    with pytest.raises(ValueError, match="two different actions"):
        sa.evaluate(lambda x: BEST(x) if env._elapsed_steps < 9900 else sa.Action.D, env)


def test_a_timer_that_no_episode_would_set_off_is_refused():
    with pytest.raises(ValueError, match="two different actions"):
        sa.evaluate(IdleTimer(BEST, 450), make())


def test_the_audit_takes_the_same_steps_however_the_clocks_run(monkeypatch):
    def observations():
        seen = []
        with pytest.warns(UserWarning, match="changes its own variables"):
            sa.evaluate(lambda x: seen.append(x.tolist()) or BEST(x), DUAL)
        return seen

    first, ticking = observations(), iter(range(0, 10**9, 1000))
    for clock in ("thread_time", "process_time", "perf_counter"):
        monkeypatch.setattr(time, clock, lambda: next(ticking))
    assert observations() == first
    assert len(first) > gym.spec("ServerAlloc-v0").max_episode_steps


def test_probabilities_that_change_with_time_are_refused(short_audit):
    env = gym.make("ServerAlloc-v0")

    def policy(_):
        return [0.5, 0.5, 0, 0] if env._elapsed_steps < 100 else [0.501, 0.499, 0, 0]

    with pytest.raises(sa.NoExactScore, match="two different sets of probabilities"):
        sa.evaluate(policy, env, deterministic=False, masked=False)
