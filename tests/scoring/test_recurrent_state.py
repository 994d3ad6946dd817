"""A policy gets its recurrent state back in every usual form, or the user is told that it may
not.
"""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from known_policies import BEST, DUAL
from user_wrappers import make

import serveralloc as sa

pytestmark = [
    pytest.mark.usefixtures("short_audit"),
    pytest.mark.filterwarnings("error::UserWarning"),
]

START = np.zeros(2)


def step(observation, average):
    """Releases a server while the average queue is short."""
    average = 0.8 * (START if average is None else average) + 0.2 * observation[0]
    action = 3 if np.mean(average) < 0.2 else BEST(observation)
    return np.eye(4)[action], average


def by_hand():
    average = None

    def policy(observation):
        nonlocal average
        scores, average = step(observation, average)
        return scores

    return policy


def estimate(policy, env=DUAL, **keywords):
    return sa.estimate_gap(policy, env, 1000, masked=False, **keywords)


def scalar(observation, memory=0.0):
    scores, average = step(observation, memory)
    return int(scores.argmax()), average


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy",
    [
        lambda x, h=START: step(x, h),
        lambda x, *, state=None: step(x, state),
        partial(lambda x, h: step(x, h), h=None),
        lambda x, mask=None, done=None, deterministic=True, hidden=None: step(x, hidden),
        lambda x, z=None: step(x, z),
        lambda x, carry=None: step(x, carry)[::-1],
        lambda x, h=None: list(step(x, h)),
        lambda x, h=None: (np.zeros(1), *step(x, h)),
        scalar,
    ],
)
def test_the_state_is_given_back(policy):
    assert estimate(policy) == estimate(by_hand()) != estimate(lambda x: step(x, None)[0])
    with pytest.raises(sa.NoExactScore, match="recurrent"):
        sa.evaluate(policy, DUAL, masked=False)
    with pytest.raises(ValueError, match=r"recurrent.*estimate_gap"):
        sa.simulate(policy, DUAL, requests=20, masked=False)


@pytest.mark.parametrize(
    "policy",
    [
        lambda x: step(x, None),
        lambda *arguments: step(arguments[0], None),
        lambda x, z=START: step(x, z),
        lambda x, avg=0.0: scalar(x, avg),
        lambda x, h=None: (step(x, h)[0], np.ones(2), step(x, h)[1]),
        lambda x, h=None: (scalar(x, h or 0.0)[0], 1.0, scalar(x, h or 0.0)[1]),
    ],
)
def test_a_state_that_may_be_mishandled_draws_a_warning(policy):
    with pytest.warns(UserWarning, match="may not have been given its recurrent state"):
        estimate(policy)


def test_a_state_as_wide_as_the_scores_gets_both_gaps():
    def policy(observation, carry=None):
        return step(observation, np.zeros(4) if carry is None else carry)[::-1]

    with pytest.warns(UserWarning, match=f"{estimate(by_hand()).gap:.3%} by the second"):
        estimate(policy)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda carry, x: step(x, carry), r"takes \(carry, x\).*keeps the state itself"),
        (lambda x, mask: 0, "masked=True"),
        (lambda x, h=None, c=None: (*step(x, h), START), "several arguments"),
        (lambda x, carry: carry.shape, "carry=None at its first call"),
    ],
)
def test_other_arguments_are_refused_with_advice(policy, message):
    with pytest.raises(TypeError, match=message):
        estimate(policy)


def test_a_policy_with_memory_or_a_generator_is_tried_on_a_batch_of_one_too():
    def policy(batch):
        calls.append(None)
        scores = np.eye(4)[BEST.actions_in(np.atleast_2d(batch))].reshape(*batch.shape[:-1], 4)
        return 1 if rng.random() < 0.1 else int(scores[0].argmax())

    rng, calls = np.random.default_rng(0), []
    with pytest.warns(UserWarning, match="batched=True"):
        estimate(policy, gym.make_vec("ServerAlloc-v0", 1))
    # The trial calls were undone. Those of both runs, and of the search for a form, remain.
    assert 2000 <= len(calls) < 2010


def test_the_simulator_warns_that_it_calls_a_policy_with_memory_once_for_each_event():
    with pytest.warns(UserWarning, match="once for each event"):
        sa.simulate(by_hand(), make(), requests=20, masked=False)
    rng = np.random.default_rng(0)
    sa.simulate(lambda x: BEST(x) if rng.random() < 0.9 else 1, DUAL, requests=20)


def test_a_module_that_keeps_its_last_rows_is_sent_to_an_estimate():
    class Keeping(torch.nn.Module):
        h = torch.zeros(1, 1)

        def forward(self, batch):
            self.h = 0.8 * self.h + batch[:, :1]
            return torch.where(self.h > 1, torch.eye(4)[1], torch.eye(4)[3])

    with pytest.raises(sa.NoExactScore):
        sa.evaluate(Keeping(), DUAL, masked=False)


def test_batch_normalisation_in_training_mode_inside_a_function_is_refused_and_left_whole():
    net = torch.nn.Sequential(torch.nn.BatchNorm1d(3), torch.nn.Linear(3, 4))
    envs = gym.make_vec("ServerAlloc-v0", 4)
    with pytest.raises(ValueError, match=r"batch normalisation.*eval\(\)"):
        estimate(lambda x: net(torch.as_tensor(x)), envs)
    assert net[0].running_var.tolist() == [1, 1, 1]
    net.eval()
    assert estimate(lambda x: net(torch.as_tensor(x)), envs) == estimate(net, envs)
