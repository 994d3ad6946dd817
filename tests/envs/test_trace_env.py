import gymnasium as gym
import numpy as np
import pytest
from helpers import FIXED, close
from scipy import stats

import serveralloc as sa
from serveralloc import Action
from serveralloc import baselines as b


def test_the_trace_environments_return_is_minus_the_total_cost():
    trace = sa.Trace(np.random.default_rng(0).uniform(0, 300, 200))
    env = gym.make("ServerAllocTrace-v0", trace=trace, delay_weight=0.5, **FIXED)
    policy, total, done = b.Batching(3), 0, False
    observation, _ = env.reset(seed=0)
    while not done:
        observation, reward, done, truncated, _ = env.step(policy(observation))
        total += reward
        assert observation in env.observation_space
        assert not truncated
    result = sa.replay(policy, trace, env.unwrapped.system, **FIXED)
    assert -total == close(result.objective * trace.duration, 1e-12)
    assert observation[0] == 0
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)


def test_with_poisson_arrivals_the_trace_environment_agrees_with_evaluate():
    env = gym.make("ServerAllocTrace-v0", arrivals="exponential", requests=1500)
    policy, rates = sa.solve(env).policy, []
    for seed in range(12):
        (observation, _), total, done = env.reset(seed=seed), 0, False
        while not done:
            observation, reward, done, _, info = env.step(policy(observation))
            total -= reward
        rates.append(total / info["time"])
    assert abs(np.mean(rates) - sa.evaluate(policy, env).objective) < 4 * stats.sem(rates) < 0.1


def test_the_default_workload_is_bursty_at_the_systems_rate_and_always_ends():
    env = gym.make("ServerAllocTrace-v0", requests=20_000)
    env.reset(seed=0)
    times, done = [], False
    while not done:
        _, _, done, _, info = env.step(Action.D)
        if info["event"] == "arrival":
            times.append(info["time"])
    trace = sa.Trace(times)
    assert (len(trace), trace.rate) == (20_000, pytest.approx(0.6, rel=0.15))
    assert trace.burstiness > 3
