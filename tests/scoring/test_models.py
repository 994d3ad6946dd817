"""Models of Stable-Baselines3 and sb3-contrib, in Python and on the command line."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import close
from networks import TINY, scrambled
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from user_wrappers import BRIEFLY_FITTED, make

import serveralloc as sa

DUAL = sa.SingleSite()
STATES = sa.solve(DUAL).policy.states.astype(np.float32)
MASKS = sa.envs.transitions(DUAL).masks
OFF_POLICY = {"seed": 0, "buffer_size": 200}
OPTIONS = {
    PPO: TINY,
    MaskablePPO: TINY,
    A2C: {"seed": 0},
    TRPO: {"n_steps": 64, "batch_size": 64, "seed": 0},
    DQN: OFF_POLICY,
    QRDQN: OFF_POLICY | {"policy_kwargs": {"n_quantiles": 3}},
    ARS: {"n_delta": 1, "seed": 0},
}

pytestmark = [pytest.mark.usefixtures("short_audit"), BRIEFLY_FITTED]


def short():
    return gym.make("ServerAlloc-v0", max_episode_steps=50)


def trained(algorithm, env):
    policy = "MultiInputPolicy" if env.observation_space.shape is None else "MlpPolicy"
    return scrambled(algorithm(policy, env, **OPTIONS[algorithm]).learn(64))


def by_hand(model, observations):
    extra = {"action_masks": MASKS} if isinstance(model, MaskablePPO) else {}
    return sa.evaluate(model.predict(observations, deterministic=True, **extra)[0], DUAL)


def gap_from(cli, *words):
    result = cli("evaluate", "model.zip", "--unpickle", *words, "--format", "json")
    assert "Warning" not in result.stderr
    return json.loads(result.stdout)["gap"]


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", OPTIONS, ids=lambda x: x.__name__)
def test_the_command_opens_every_algorithm_with_its_normaliser(cli, algorithm):
    env = VecNormalize(make_vec_env(short, seed=0))
    model = trained(algorithm, env)
    model.save("model.zip"), env.save("statistics.pkl")
    expected = by_hand(model, env.normalize_obs(STATES)).gap
    assert gap_from(cli, "--vec-normalize", "statistics.pkl") == pytest.approx(expected)
    assert "--vec-normalize" in cli("evaluate", "model.zip", "--unpickle", fails=True).stderr

    plain = trained(algorithm, short())
    plain.save("model.zip")
    assert gap_from(cli) == pytest.approx(by_hand(plain, STATES).gap)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: gym.make("ServerAllocShaped-v0"),
        lambda: sa.envs.StateIndex(make()),
        lambda: sa.envs.MaskInObservation(sa.envs.Features(make())),
    ],
)
def test_the_command_finds_our_wrappers_and_unpickles_only_behind_the_flag(cli, build):
    model = trained(MaskablePPO, build())
    model.save("model.zip")
    assert "unpickles" in cli("evaluate", "model.zip", fails=True).stderr
    assert gap_from(cli, "--submit", "mine") == pytest.approx(sa.evaluate(model, DUAL).gap)
    assert "mine (yours)" in cli("leaderboard", "--scenario", "dual", "--no-official").stdout


def test_the_command_sends_what_it_cannot_rebuild_to_python(cli):
    def refusal(model, *words):
        model.save("model.zip")
        return cli("evaluate", "model.zip", "--unpickle", *words, fails=True).stderr

    box = gym.wrappers.TransformAction(make(), lambda x: int(x[0]), gym.spaces.Box(0, 3.9))
    model = scrambled(SAC("MlpPolicy", box, **OFF_POLICY))
    assert "call evaluate(model, env)" in refusal(model)
    actions = model.predict(STATES, deterministic=True)[0][:, 0].astype(int)
    assert sa.evaluate(SAC.load("model.zip"), box) == sa.evaluate(actions, DUAL)
    assert "estimate_gap" in refusal(RecurrentPPO("MlpLstmPolicy", make()))
    assert "name its system" in refusal(PPO("MlpPolicy", gym.make("ServerAllocTwoSite-v0")))
    assert "cannot read the VecNormalize" in refusal(
        PPO("MlpPolicy", make()), "--vec-normalize", "model.zip"
    )


def test_two_environments_that_disagree_are_refused_and_the_advice_gives_the_right_score():
    env = VecNormalize(make_vec_env(short, seed=0))
    model = trained(PPO, env)
    model.save("model.zip")
    loaded = PPO.load("model.zip", env=make())
    with pytest.raises(ValueError, match=r"pass model\.policy in place of the model$"):
        sa.evaluate(loaded, env)
    assert sa.evaluate(loaded.policy, env) == by_hand(model, env.normalize_obs(STATES))
    with pytest.warns(UserWarning, match="trained behind a VecNormalize"):
        assert sa.evaluate(loaded, loaded.get_env()) == by_hand(model, STATES)
    assert by_hand(model, STATES) != sa.evaluate(model, DUAL)


def test_an_environment_that_only_names_the_system_or_shows_the_same_is_no_disagreement():
    env = VecNormalize(make_vec_env(lambda: sa.envs.Features(short()), 2, seed=0))
    model = trained(PPO, env)
    env.save("statistics.pkl")
    same = VecNormalize.load("statistics.pkl", make_vec_env("ServerAllocShaped-v0"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        scores = {sa.evaluate(model, x) for x in (DUAL, make(), sa.envs.Features(make()), same)}
    assert len(scores) == 1


def test_a_model_from_another_system_is_scored_on_this_one_with_a_warning():
    other = sa.SingleSite(1.2, max_servers=3)
    model = trained(PPO, short())
    model.save("model.zip")
    states = sa.solve(other).policy.states
    expected = sa.evaluate(model.predict(states, deterministic=True)[0], other)
    for policy, env in [
        (model, other),
        (PPO.load("model.zip"), other),
        (model, make(system=other)),
    ]:
        with pytest.warns(UserWarning, match="observation space.*another system"):
            assert sa.evaluate(policy, env) == expected
    assert model.get_env().get_attr("system") == [DUAL]

    indexed = trained(PPO, sa.envs.StateIndex(short()))
    with pytest.raises(ValueError, match="other observations"):
        sa.evaluate(indexed.policy, sa.envs.StateIndex(make(system=other)))


@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO, DQN])
def test_a_model_is_scored_as_it_samples(algorithm):
    model = algorithm("MlpPolicy", make(), seed=0)
    observations = torch.as_tensor(STATES)
    if algorithm is DQN:
        model.exploration_rate = 0.2
        probabilities = 0.05 + 0.8 * np.eye(4)[model.q_net(observations).argmax(dim=1)]
    else:
        model.policy.action_net.bias.data = torch.tensor([1.0, 2, 0, 0])
        masks = [MASKS] if algorithm is MaskablePPO else []
        distribution = model.policy.get_distribution(observations, *masks).distribution
        probabilities = distribution.probs.detach().numpy()
    score = sa.evaluate(model, DUAL, deterministic=False)
    assert score.objective == close(sa.evaluate(probabilities, DUAL).objective, 1e-5)
    assert score.objective != close(sa.evaluate(model, DUAL).objective, 1e-3)


@pytest.mark.slow
def test_scoring_during_training_does_not_change_the_run():
    def weights(callback):
        env = VecNormalize(make_vec_env(short, 2, seed=0))
        model = MaskablePPO("MlpPolicy", env, **TINY).learn(256, callback=callback)
        return model.policy.parameters_to_vector().tolist()

    assert weights(sa.agents.ExactGapCallback(every=100)) == weights(None)
