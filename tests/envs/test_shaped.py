import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from scipy import stats
from user_wrappers import Hold

import serveralloc as sa
from serveralloc.envs.shaped import EPISODE_LENGTH
from serveralloc.leaderboard import SCENARIOS

ID = "ServerAllocShaped-v0"


@pytest.mark.parametrize(
    ("plain_id", "keywords"),
    [
        ("ServerAlloc-v0", {"scenario": "pool"}),
        ("ServerAllocTwoSite-v0", {"arrival_rates": (0.5, 0.1)}),
        ("ServerAllocTwoSite-v0", {"max_servers": (2, 1)}),
    ],
)
def test_a_step_is_the_plain_ids_ticks_up_to_the_next_event(plain_id, keywords):
    shaped = gym.make(ID, max_episode_steps=-1, **keywords)
    clock = gym.wrappers.RecordEpisodeStatistics(gym.make(plain_id, **keywords))
    plain, ticks = Hold(sa.envs.Features(clock)), 0
    assert (shaped.reset(seed=4)[0] == plain.reset(seed=4)[0]).all()
    shaped.action_space.seed(0)
    for _ in range(300):
        action = shaped.action_space.sample()
        observation, _, _, _, info = shaped.step(action)
        expected, reward, _, _, plain_info = plain.step(action)
        ticks += info.pop("ticks")
        assert info.pop("plain_reward") == pytest.approx(reward)
        np.testing.assert_equal((observation, info), (expected, plain_info))
    assert ticks == shaped.unwrapped.total_ticks == clock.episode_lengths


def test_the_vector_form_gives_the_optimum_per_tick_and_rewards_around_zero():
    envs = gym.make_vec(ID, 300, scenario="dual-lean", max_episode_steps=-1)
    best = sa.solve(SCENARIOS["dual-lean"])
    seen = sa.envs.Features(gym.make("ServerAlloc-v0")).observation(best.policy.states)
    table = {row.tobytes(): action for row, action in zip(seen, best.policy.actions, strict=True)}
    observations, steps = envs.reset(seed=0)[0], []
    for _ in range(700):
        observations, rewards, *_, info = envs.step([table[x.tobytes()] for x in observations])
        steps.append((info["plain_reward"], info["ticks"], rewards))
    plain, ticks, centred = np.sum(steps[200:], axis=0)
    assert envs.total_ticks == np.sum([x[1] for x in steps])
    errors = (plain + best.objective * ticks) / ticks.mean()
    assert abs(errors.mean()) < 4 * stats.sem(errors) < 0.02 * best.objective
    assert abs(centred.mean() / 500) < 0.05 * np.std([x[2] for x in steps])


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_form_ends_episodes_and_reports_ticks_as_the_synchronous_one_does(mode):
    def timeline(envs):
        envs.reset(seed=0)
        log = []
        for _ in range(2 * EPISODE_LENGTH + 3):
            observations, rewards, _, truncated, info = envs.step(np.ones(2, dtype=int))
            assert observations in envs.observation_space
            assert not rewards[info["ticks"] == 0].any() or mode == AutoresetMode.SAME_STEP
            log.append((truncated.tolist(), (info["ticks"] > 0).tolist()))
            if "final_obs" in info:
                assert info["final_obs"][0] in envs.single_observation_space
                log.append((info["final_info"]["ticks"] > 0).tolist())
        return log

    native = timeline(gym.make_vec(ID, 2, autoreset_mode=mode))
    assert native == timeline(gym.make_vec(ID, 2, "sync", {"autoreset_mode": mode}))
    assert native[EPISODE_LENGTH - 1][0] == [True, True]


def test_it_needs_nothing_from_the_solver(monkeypatch):
    monkeypatch.delattr("serveralloc.mdp.solver.optimum.iterate_policies")
    for make in (gym.make, gym.make_vec):
        env = make(ID, arrival_rate=0.123, max_requests=20)
        env.reset(seed=0)
        assert np.all(env.step(env.action_space.sample())[4]["ticks"] >= 1)


@pytest.mark.parametrize(
    "env_id", ["ServerAlloc-v0", "ServerAllocTwoSite-v0", "ServerAllocBursty-v0"]
)
def test_a_plain_id_counts_its_steps_as_ticks_but_not_a_score_or_a_reset(env_id):
    env, envs = gym.make(env_id), gym.make_vec(env_id, 3, max_episode_steps=4)
    env.reset(seed=0), envs.reset(seed=0)
    for _ in range(6):
        env.step(1), envs.step([1, 1, 1])
    sa.tabulate(lambda observation: 1, env)
    assert (env.unwrapped.total_ticks, envs.unwrapped.total_ticks) == (6, 15)


def shaped_rewards(env, steps=60):
    env.reset(seed=0)
    return [env.step([1, 0, 0, 3, 2][step % 5])[1] for step in range(steps)]


def test_the_reward_is_the_centred_cost_times_the_steps_expected_ticks():
    env = gym.make(ID)
    env.reset(seed=0, options={"state": [1, 0, 0]})
    costs, lengths = [], []
    for _ in range(30):
        n, m, a = env.unwrapped.state
        reward = env.step(sa.Action.IA)[1]
        a += m + a < 2
        costs.append(n + m + a)
        # The default system has λ = 0.6, μ = 1 and Δ = 2, so its tick rate is 2.6.
        lengths.append(2.6 / (0.6 + min(n, m) + a / 2))
        weights = (1000 / 1001) ** np.arange(len(costs))[::-1]
        mean = np.average(costs, weights=weights * lengths)
        size = np.average(np.multiply(costs, lengths), weights=weights)
        assert reward == pytest.approx(0.5 * (mean - costs[-1]) * lengths[-1] / size, abs=1e-12)
    assert len(set(lengths)) > 2


def test_a_seeded_reset_restarts_the_running_mean():
    env = gym.make(ID)
    assert shaped_rewards(env) == shaped_rewards(env)
