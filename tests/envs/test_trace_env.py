import gymnasium as gym
import numpy as np
import pytest
from helpers import FIXED, close
from scipy import stats

import serveralloc as sa
from serveralloc import Action
from serveralloc import baselines as b


def episode(env, policy, requests, seed=0):
    """The observation, reward and info of each step, in an episode that must end in time."""
    observation, steps = env.reset(seed=seed)[0], []
    # A request arrives and departs. Each of those events may start a setup, whose end may too.
    for _ in range(10 * requests):
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        steps.append((observation, reward, info))
        assert not truncated
        if terminated:
            return zip(*steps, strict=True)
    pytest.fail("the episode did not end")


def test_the_trace_environments_return_is_minus_the_total_cost():
    trace = sa.Trace(np.random.default_rng(0).uniform(0, 300, 200))
    env = gym.make("ServerAllocTrace-v0", trace=trace, delay_weight=0.5, **FIXED)
    policy = b.Batching(3)
    observations, rewards, _ = episode(env, policy, len(trace))
    assert all(observation in env.observation_space for observation in observations)
    result = sa.replay(policy, trace, env.unwrapped.system, **FIXED)
    assert -sum(rewards) == close(result.objective * trace.duration, 1e-12)
    assert observations[-1][0] == 0
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)


def test_with_poisson_arrivals_the_trace_environment_agrees_with_evaluate():
    env = gym.make("ServerAllocTrace-v0", arrivals="exponential", requests=1500)
    policy, rates = sa.solve(env).policy, []
    for seed in range(12):
        _, rewards, infos = episode(env, policy, 1500, seed)
        rates.append(-sum(rewards) / infos[-1]["time"])
    assert abs(np.mean(rates) - sa.evaluate(policy, env).objective) < 4 * stats.sem(rates) < 0.1


@pytest.mark.slow
def test_the_default_workload_is_bursty_at_the_systems_rate_and_always_ends():
    env = gym.make("ServerAllocTrace-v0", requests=20_000)
    *_, infos = episode(env, lambda _: Action.D, 20_000)
    trace = sa.Trace([info["time"] for info in infos if info["event"] == "arrival"])
    assert (len(trace), trace.rate) == (20_000, pytest.approx(0.6, rel=0.15))
    assert trace.burstiness > 3


def test_a_server_is_started_for_requests_that_are_left_after_the_last_arrival():
    env = gym.make("ServerAllocTrace-v0", trace=sa.Trace([0, 10]), **FIXED)
    *_, infos = episode(env, lambda _: Action.NC, 2)
    assert [(info["time"], info["event"]) for info in infos[-3:]] == [
        (12, "setup"),
        (13, "departure"),
        (14, "departure"),
    ]
    assert (infos[-3]["action"], infos[-3]["action_allowed"]) == (Action.IA, False)


def test_a_traces_rate_is_the_default_arrival_rate():
    trace = sa.Trace(range(0, 100, 4))
    for keywords, rate in [({}, trace.rate), ({"arrival_rate": 1.5}, 1.5)]:
        env = gym.make("ServerAllocTrace-v0", trace=trace, **keywords)
        assert env.unwrapped.system.arrival_rate == rate != sa.SingleSite().arrival_rate
