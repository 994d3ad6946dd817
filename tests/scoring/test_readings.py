"""Where a policy can be read in two ways, a check settles it, or a warning gives both figures."""

import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import close
from known_policies import BEST, DUAL, EAGER, MASKS, index_of
from networks import TINY, scrambled
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv
from torch import nn
from torch.distributions import Categorical
from two_readings import FREE, LOGITS, MASKED, both
from user_wrappers import make

import serveralloc as sa

pytestmark = [
    pytest.mark.usefixtures("short_audit"),
    pytest.mark.filterwarnings("error::UserWarning"),
]


def network():
    net = nn.Linear(3, 4)
    net.weight.data[:], net.bias.data[:] = 0, torch.tensor(LOGITS)
    return net


@pytest.mark.parametrize(
    "policy", [lambda x: LOGITS, network(), lambda x: Categorical(logits=torch.tensor(LOGITS))]
)
@pytest.mark.parametrize("source", [DUAL, make(), gym.make_vec("ServerAlloc-v0", 2)])
def test_scores_get_both_gaps_unless_the_user_says_whether_they_are_masked(policy, source):
    with both(MASKED, FREE, "masked=False"):
        score = sa.evaluate(policy, source)
    assert (score.gap, f"{FREE:.3%}" in " ".join(score.notes)) == (close(MASKED, 1e-9), True)
    assert sa.evaluate(policy, source, masked=True).gap == close(MASKED, 1e-9)
    assert sa.evaluate(policy, source, masked=False).gap == close(FREE, 1e-5)


@pytest.mark.slow
def test_every_function_that_reads_a_policy_takes_the_keyword_and_warns_without_it():
    trace = sa.Trace(np.arange(50.0))
    calls = [
        lambda policy, **x: sa.tabulate(policy, DUAL, **x),
        lambda policy, **x: sa.estimate_gap(policy, DUAL, 2000, **x),
        lambda policy, **x: sa.simulate(policy, DUAL, requests=200, **x),
        lambda policy, **x: sa.replay(policy, trace, DUAL, **x),
        lambda policy, **x: sa.leaderboard.submit(policy, DUAL, "net", **x),
    ]
    for call in calls:
        with pytest.warns(
            UserWarning, match=r"two ways.* \d\S* with forbidden.* \d\S* with no mask"
        ):
            default = call(network())
        assert default == call(network(), masked=True) != call(network(), masked=False)
        assert call(network(), masked=False) == call(lambda x: sa.Action.IA)


def test_a_mask_that_changes_nothing_that_matters_draws_no_warning():
    def scores(observation):
        # The forbidden CA is best only where the next best, NC, is what it would act as.
        return np.eye(4)[BEST(observation)] + [
            0,
            0,
            2 * (BEST(observation) == observation[2] == 0),
            0,
        ]

    score = sa.evaluate(scores, DUAL)
    assert (score.gap, "same result with no mask" in " ".join(score.notes)) == (0, True)


def test_probabilities_get_both_gaps_and_an_array_of_them_is_played_as_it_is_written():
    given = np.tile([0.3, 0.5, 0.1, 0.1], (216, 1))
    kept = given * MASKS / (given * MASKS).sum(axis=1, keepdims=True)
    free, masked = (sa.evaluate(x, DUAL).gap for x in (given, kept))
    with both(free, masked, "masked=True"):
        sa.evaluate(lambda x: given[0], DUAL, deterministic=False)
    for policy in (given, lambda x: given[0]):
        assert sa.evaluate(policy, DUAL, deterministic=False, masked=True).gap == close(
            masked, 1e-9
        )


@pytest.mark.parametrize("total", [0.5, 7])
def test_weights_that_may_be_logits_or_probabilities_get_both_gaps(total):
    weights = total * np.array([0.3, 0.5, 0.1, 0.1])
    as_logits, as_weights = (
        sa.evaluate(np.tile(x / x.sum(), (216, 1)), DUAL).gap for x in (np.exp(weights), weights)
    )

    def gap(**keywords):
        return sa.evaluate(
            lambda x: weights, DUAL, deterministic=False, masked=False, **keywords
        ).gap

    with both(as_logits, as_weights, 'scores="probabilities"'):
        gap()
    assert [gap(scores="logits"), gap(scores="probabilities")] == close(
        [as_logits, as_weights], 1e-9
    )


def test_an_array_of_logits_is_taken_when_it_is_declared():
    logits = np.tile(LOGITS, (216, 1))
    with pytest.raises(ValueError, match='scores="logits"'):
        sa.evaluate(logits, DUAL)
    with both(MASKED, FREE, "masked=False"):
        sa.evaluate(logits, DUAL, scores="logits")


def test_an_array_of_probabilities_for_an_environment_that_holds_actions_gets_both_gaps():
    env, table = gym.make("ServerAllocShaped-v0"), 0.7 * np.eye(4)[BEST.actions] + [0, 0.2, 0, 0.1]
    held = sa.evaluate(
        lambda x: table[index_of(env.unwrapped.state)], env, deterministic=False, masked=False
    )
    with both(sa.evaluate(table, DUAL).gap, held.gap, "Pass the system"):
        sa.evaluate(table, env)


def test_a_function_for_a_batch_of_one_that_also_runs_on_one_observation_gets_both_gaps():
    def one_hot(x):
        return np.eye(4)[EAGER.actions_in(np.atleast_2d(x))].reshape(*x.shape[:-1], 4)

    def policy(batch):
        return int(one_hot(batch)[0].argmax())

    expected = sa.evaluate(EAGER, DUAL).gap
    with both(sa.evaluate(lambda x: 0, DUAL).gap, expected, "batched=True"):
        sa.evaluate(policy, make())
    assert sa.evaluate(policy, make(), batched=True).gap == expected
    assert sa.evaluate(lambda x: one_hot(x).argmax(-1), make()).gap == expected


def test_two_sets_of_scores_in_a_tuple_get_both_gaps():
    def policy(x):
        return np.eye(4)[EAGER(x)], np.zeros(1), np.eye(4)[BEST(x)]

    with both(sa.evaluate(EAGER, DUAL).gap, 0, "only the scores"):
        sa.evaluate(policy, DUAL)


@pytest.mark.parametrize("layer", [nn.Dropout(), nn.BatchNorm1d(4)])
def test_a_module_that_depends_on_its_mode_draws_a_warning_until_it_is_in_evaluation_mode(layer):
    module = nn.Sequential(network(), layer)
    before = {key: value.clone() for key, value in module.state_dict().items()}
    with pytest.warns(UserWarning, match="training mode"):
        first = sa.evaluate(module, DUAL, masked=False)
    assert all(value.equal(module.state_dict()[key]) for key, value in before.items())
    assert sa.evaluate(module.eval(), DUAL, masked=False) == first


class ShowsRates(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.rates = np.float32(
            [env.unwrapped.system.arrival_rate, env.unwrapped.system.setup_time]
        )
        self.observation_space = gym.spaces.Box(0, np.inf, (5,))

    def observation(self, observation):
        return np.concatenate([observation, self.rates])


def test_a_models_own_wrappers_are_not_trusted_on_another_system():
    other = sa.SingleSite(1.1, setup_time=0.5)
    model = scrambled(PPO("MlpPolicy", ShowsRates(make()), **TINY))
    states = sa.solve(other).policy.states
    shown = np.column_stack([states, np.tile([1.1, 0.5], (len(states), 1))])
    expected = sa.evaluate(model.predict(shown, deterministic=True)[0], other)
    for source in (other, make(system=other)):
        with pytest.warns(UserWarning, match="own ShowsRates, built for another system.*env="):
            assert sa.evaluate(model, source) != expected
    assert sa.evaluate(model, env=ShowsRates(make(system=other))) == expected


def test_our_own_wrappers_and_those_of_rewards_are_trusted_on_another_system():
    env = gym.wrappers.TransformReward(sa.envs.Features(make()), lambda x: x / 2)
    model, other = PPO("MlpPolicy", env, **TINY), sa.SingleSite(1.1)
    assert sa.evaluate(model, other) == sa.evaluate(
        model.policy, sa.envs.Features(make(system=other))
    )


def test_a_maskable_model_that_learned_without_its_masks_gets_both_gaps():
    def trained(use_masking):
        model = MaskablePPO("MlpPolicy", make(), **TINY).learn(64, use_masking=use_masking)
        model.policy.action_net.weight.data[:] = 0
        model.policy.action_net.bias.data = torch.tensor(LOGITS).float()
        return model

    assert sa.evaluate(trained(True)).gap == close(MASKED, 1e-9)
    with both(MASKED, FREE, "masked=False"):
        sa.evaluate(trained(False))


def test_asking_for_a_mask_that_cannot_be_applied_draws_a_warning():
    with pytest.warns(UserWarning, match="masked=True applies to scores"):
        sa.evaluate(lambda x: LOGITS.argmax(), DUAL, masked=True)
    assert sa.evaluate(BEST.__call__, DUAL, masked=True).gap == 0


@pytest.mark.parametrize("keyword", ["masked", "batched", "scores"])
def test_a_bad_value_of_a_keyword_is_refused_by_name(keyword):
    with pytest.raises(ValueError, match=f"{keyword} must be"):
        sa.evaluate(BEST, DUAL, **{keyword: "yes"})


def test_the_notes_say_how_a_policy_was_read_and_the_command_prints_them(cli):
    notes = " ".join(sa.evaluate(network(), sa.envs.CentredReward(make()), masked=False).notes)
    for part in ("a batch", "tensors", "evaluation mode", "no mask", "CentredReward", "audit"):
        assert part in notes
    assert "one observation" in sa.simulate(BEST.__call__, DUAL, requests=20).notes[0]
    PPO("MlpPolicy", make()).save("model.zip")
    result = cli("evaluate", "model.zip", "--unpickle", "--format", "json")
    assert "predict()" in json.loads(result.stdout)["notes"][0] in result.stderr


def test_an_action_is_found_anywhere_in_a_tuple_and_compared_with_scores_before_it():
    assert sa.evaluate(lambda x: (np.ones(1), np.array([BEST(x)]), -0.5), DUAL).gap == 0
    with both(sa.evaluate(EAGER, DUAL).gap, 0, "only the scores or the action"):
        sa.evaluate(lambda x: (np.eye(4)[EAGER(x)], BEST(x)), DUAL)


def test_a_refused_policy_keeps_the_statistics_that_it_had():
    class Agent:
        mean = np.zeros(3)

        def __call__(self, observation):
            self.mean = 0.9 * self.mean + 0.1 * observation
            return 1 if observation[0] > self.mean[0] else 3

    agent = Agent()
    with pytest.raises(sa.NoExactScore):
        sa.evaluate(agent, DUAL)
    assert not agent.mean.any()


class ForbidsReleasesInInfo(gym.Wrapper):
    def step(self, action):
        *rest, info = self.env.step(action)
        return *rest, info | {"action_mask": info["action_mask"] * [1, 1, 1, 0]}


class ForbidsReleases(ForbidsReleasesInInfo):
    def action_masks(self):
        return self.unwrapped.action_masks() * [1, 1, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "stack",
    [lambda f: f(), lambda f: gym.vector.SyncVectorEnv([f] * 2), lambda f: DummyVecEnv([f])],
)
def test_a_mask_that_a_wrapper_changes_in_the_info_alone_draws_a_warning(stack):
    in_info = stack(lambda: ForbidsReleasesInInfo(make()))
    with pytest.warns(UserWarning, match=r"a wrapper changes info.*action_masks\(\)"):
        sa.evaluate(network(), in_info, masked=True)
    assert sa.evaluate(network(), in_info, masked=False).gap == close(FREE, 1e-9)
    in_both = stack(lambda: ForbidsReleases(make()))
    assert sa.evaluate(network(), in_both, masked=True).gap == close(FREE, 1e-9)
