import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack
from user_wrappers import IdleTimer, make

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.scoring.gap_estimate import _interval

DUAL = sa.SingleSite()
BEST = sa.solve(DUAL).policy
GOOD, BAD = sa.tabulate(b.OneAlwaysOn(2, 3), DUAL), sa.tabulate(b.OffWhenIdle(), DUAL)


def covers(estimate, exact):
    return estimate.gap_interval[0] <= exact <= estimate.gap_interval[1]


def timer_gap(ticks):
    """The exact gap of `IdleTimer`, from the tick chain with the timer's count added to it."""
    mdp, idle = sa.envs.transitions(DUAL), BEST.states.tolist().index([0, 1, 0])
    size = 216 + ticks
    chain, rewards = np.zeros((size, size)), np.zeros(size)
    copies = [idle, *range(216, size)]
    for row in range(size):
        state = idle if row in copies else row
        action = 3 if row == copies[-1] else BEST.actions[state]
        chain[row, :216] = mdp.matrices[action][[state]].toarray()
        rewards[row] = mdp.rewards[state, action]
        if row in copies:
            later = copies[min(copies.index(row) + 1, ticks)]
            stays, chain[row, idle] = chain[row, idle], 0
            chain[row, later] = stays
    return -(np.linalg.matrix_power(chain, 2**14)[0] @ rewards) / sa.solve(DUAL).objective - 1


def test_a_timers_estimate_covers_the_gap_of_its_extended_chain():
    estimate = sa.estimate_gap(IdleTimer(BEST, 10), make(), 40_000, confidence=0.999)
    assert covers(estimate, timer_gap(10))
    assert estimate.gap_interval[0] > 0.5 * timer_gap(10) > 0.005


def test_the_optimum_has_no_gap_and_no_noise():
    estimate = sa.estimate_gap(BEST, DUAL, 5000)
    assert covers(estimate, 0)
    assert estimate.gap_interval[1] < 1e-8
    assert not estimate.saturated
    assert "finite run can miss a trap" in str(estimate)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: gym.make("ServerAlloc-v0", max_episode_steps=5),
        lambda: gym.make_vec("ServerAlloc-v0", 2, max_episode_steps=5),
        lambda: gym.make_vec("ServerAlloc-v0", 2, "sync", max_episode_steps=5),
        lambda: gym.wrappers.Autoreset(Impatient(make())),
        lambda: gym.make_vec("ServerAlloc-v0", 2, "sync", wrappers=[Impatient]),
    ],
)
def test_episodes_that_restart_do_not_bias_it(build):
    estimate = sa.estimate_gap(BAD.actions_in, build(), 20_000, confidence=0.999)
    assert covers(estimate, sa.evaluate(BAD, DUAL).gap)
    assert estimate.gap_interval[1] < 1.5 * estimate.gap_interval[0]


class Impatient(gym.Wrapper):
    def step(self, action):
        *first, _, info = self.env.step(action)
        return *first, info["event"] == "departure", info


def test_held_actions_count_for_each_of_their_ticks():
    env = gym.make("ServerAllocShaped-v0")
    estimate = sa.estimate_gap(lambda x: BAD(env.unwrapped.state), env, 8000, confidence=0.999)
    assert covers(estimate, sa.evaluate(BAD, DUAL).gap)
    assert estimate.ticks > 1.5 * 8000


@pytest.mark.slow
def test_a_policy_that_takes_batches_runs_the_copies_side_by_side():
    def policy(batch):
        calls.append(len({tuple(row) for row in batch.tolist()}))
        return GOOD.actions_in(batch)

    calls = []
    estimate = sa.estimate_gap(policy, gym.make_vec("ServerAlloc-v0", 3), 30_000)
    assert (estimate.ticks, max(calls)) == (30_000, 3)
    assert len(calls) < 10_010


def test_a_recurrent_models_state_is_carried_from_step_to_step(monkeypatch):
    def predict(observation, state=None, episode_start=None, deterministic=False):
        result = RecurrentPPO.predict(model, observation, state, episode_start, deterministic)
        calls.append((state, result[1], episode_start))
        return result

    model, calls = RecurrentPPO("MlpLstmPolicy", make(), policy_kwargs={"lstm_hidden_size": 4}), []
    monkeypatch.setattr(model, "predict", predict)
    with pytest.raises(ValueError, match=r"recurrent.*estimate_gap"):
        sa.evaluate(model, DUAL)
    with pytest.raises(ValueError, match=r"recurrent.*estimate_gap"):
        sa.simulate(model, DUAL)
    sa.estimate_gap(model, DUAL, 1000)
    assert calls[0][0] is None
    assert all(
        now[0] is before[1] and not now[2].any() for before, now in itertools.pairwise(calls)
    )


def test_a_recurrent_module_gets_its_state_back():
    class Counting(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.cell = torch.nn.GRUCell(3, 2)

        def forward(self, batch, state):
            seen.append(state)
            return (
                torch.eye(4)[BEST.actions_in(batch.numpy()).tolist()],
                (state or 0) + 1,
                torch.zeros(1),
            )

    seen = []
    assert sa.estimate_gap(Counting(), make(), 1000).gap < 1e-9
    assert seen == [None, *range(1, 1000)]


@pytest.mark.slow
def test_stacked_frames_are_estimated_in_the_models_own_environment():
    model = PPO("MlpPolicy", VecFrameStack(sa.agents.ServerAllocVecEnv(DUAL, 2), 2), seed=0)
    model.policy.action_net.bias.data[1] = 99
    estimate = sa.estimate_gap(model, DUAL, 2000, confidence=0.999)
    assert covers(estimate, sa.evaluate(b.AlwaysOn(), DUAL).gap)


def test_a_sampling_policy_is_drawn_from_with_the_seed():
    probabilities = 0.8 * np.eye(4)[BEST.actions] + [0, 0.15, 0, 0.05]
    first, again, other = (sa.estimate_gap(probabilities, DUAL, 8000, seed) for seed in (0, 0, 1))
    assert first == again != other
    assert covers(
        sa.estimate_gap(probabilities, DUAL, 8000, confidence=0.999),
        sa.evaluate(probabilities, DUAL).gap,
    )


def test_it_says_when_the_run_sits_at_a_cap_and_shows_progress(capsys):
    assert sa.estimate_gap(lambda x: 3, DUAL, 2000, progress=True).saturated
    assert capsys.readouterr().err.endswith("100%\n")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"steps": 10}, "steps"), ({"seed": -1}, "seed"), ({"confidence": 1}, "confidence")],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        sa.estimate_gap(BEST, DUAL, **options)


def test_the_first_twentieth_of_a_run_is_left_out():
    def gap(bad_steps):
        clock = itertools.count()
        return sa.estimate_gap(lambda x: (BAD if next(clock) < bad_steps else BEST)(x), DUAL, 4000)

    assert gap(190).gap < 1e-9 < 1e-4 < gap(300).gap


def test_the_interval_is_two_sided_and_from_students_distribution():
    means = 1 + 0.003 * np.array([-1, 1] * 5)
    # Their standard error is 0.001, and tables give t = 2.262 for 9 degrees of freedom.
    assert _interval(means, 0.95) == pytest.approx((1 - 0.002262, 1 + 0.002262), abs=1e-5)
