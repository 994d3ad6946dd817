"""A policy is scored as it samples."""

import gymnasium as gym
import numpy as np
import pytest
import user_wrappers
from helpers import close
from known_policies import BEST, DUAL, MASKS, from_features, index_of, raw
from user_wrappers import make, rollout

import serveralloc as sa

pytestmark = [pytest.mark.usefixtures("short_audit"), user_wrappers.BRIEFLY_FITTED]


def probabilities_in(index):
    return 0.7 * np.eye(4)[BEST.actions[index]] + [0, 0.2, 0, 0.1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: env,
        user_wrappers.Hold,
        lambda env: user_wrappers.Hold(env, 2),
        user_wrappers.KeepOne,
        lambda env: user_wrappers.Mirror(user_wrappers.Mirror(user_wrappers.HoldUntilChange(env))),
    ],
)
def test_a_sampling_policy_is_refused_and_the_advice_gives_what_a_long_rollout_does(wrap):
    env, rng = wrap(make()), np.random.default_rng(0)
    table = {tuple(x): probabilities_in(i) for i, x in enumerate(BEST.states.tolist())}
    sums = {state: probabilities.cumsum() for state, probabilities in table.items()}

    def sampling(observation):
        return int(sums[tuple(observation.tolist())].searchsorted(rng.random()))

    with pytest.raises(ValueError, match=r"probability of each action.*deterministic=False"):
        sa.evaluate(sampling, env)
    score = sa.evaluate(lambda x: table[tuple(x.tolist())], env, deterministic=False, masked=False)
    mean, margin = rollout(sampling, env, 90_000)
    assert abs(score.objective - mean) < margin < 0.06 * mean


def test_holding_a_draw_until_the_next_event_is_weighed_as_a_semi_markov_chain_would():
    mdp, probabilities = sa.envs.transitions(DUAL), np.array([*map(probabilities_in, range(216))])
    stays = np.stack([matrix.diagonal() for matrix in mdp.matrices], axis=1)
    jumps = sum(
        probabilities[:, [a]] * (matrix.toarray() - np.diag(stays[:, a])) / (1 - stays[:, [a]])
        for a, matrix in enumerate(mdp.matrices)
    )
    visits = np.linalg.matrix_power((jumps + np.eye(216)) / 2, 2**14)[0]
    ticks = visits[:, None] * probabilities / (1 - stays)
    expected = -(ticks * mdp.rewards).sum() / ticks.sum()

    def objective(env, find):
        return sa.evaluate(
            lambda x: probabilities[find(x, env)], env, deterministic=False, masked=False
        ).objective

    assert objective(user_wrappers.Hold(make()), raw) == close(expected, 1e-9)
    assert objective(gym.make("ServerAllocTrace-v0"), raw) == close(expected, 1e-9)
    assert objective(gym.make("ServerAllocShaped-v0"), from_features) == close(expected, 1e-9)
    assert objective(gym.make_vec("ServerAllocShaped-v0", 2), from_features) == close(
        expected, 1e-9
    )
    assert objective(make(), raw) == close(sa.evaluate(probabilities, DUAL).objective, 1e-12)
    assert objective(make(), raw) != close(expected, 0.01)


def test_logits_are_sampled_from_by_a_softmax_over_the_allowed_actions():
    logits = np.random.default_rng(0).normal([1, 2, 0, 0], size=(216, 4))
    probabilities = np.exp(logits) * MASKS
    expected = sa.evaluate(probabilities / probabilities.sum(axis=1, keepdims=True), DUAL)
    score = sa.evaluate(lambda x: logits[index_of(x)], make(), deterministic=False, masked=True)
    assert score.objective == close(expected.objective, 1e-12)


class HoldsWhileBusy(gym.Wrapper):
    """Repeats an action once if requests are present and the first tick changed nothing."""

    def step(self, action):
        before = self.unwrapped.state.copy()
        result = self.env.step(action)
        return self.env.step(action) if before[0] and (result[0] == before).all() else result


def test_a_draw_that_is_held_longer_in_some_states_is_refused():
    env = HoldsWhileBusy(make())
    assert sa.evaluate(BEST.__call__, env).gap == 0
    with pytest.raises(sa.NoExactScore, match="HoldsWhileBusy"):
        sa.evaluate(lambda x: probabilities_in(index_of(x)), env, deterministic=False, masked=False)
