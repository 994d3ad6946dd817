"""Other people's libraries. `scripts/test-more` installs them, and runs this folder."""

import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
import torch
from helpers import ALL_IDS, BURSTY, ROOT, close
from tensordict.nn import TensorDictModule, TensorDictSequential
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.modelfree.reinforce import DiscreteActorPolicy
from tianshou.env import DummyVectorEnv, VectorEnvNormObs
from tianshou.utils.net.common import Net, Recurrent
from torchrl.envs import GymEnv, ObservationNorm, StepCounter, TransformedEnv, check_env_specs
from torchrl.modules import (
    EGreedyModule,
    LSTMModule,
    MaskedCategorical,
    ProbabilisticActor,
    QValueActor,
)

import serveralloc as sa

DUAL = sa.SingleSite()
STATES = torch.tensor(sa.solve(DUAL).policy.states.tolist(), dtype=torch.float32)
MASKS = sa.envs.transitions(DUAL).masks


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples" / "libraries").iterdir()), ids=lambda x: x.name
)
def test_an_example_goes_from_training_to_the_board(path):
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        [sys.executable if path.suffix == ".py" else "bash", path, "2000"],
        capture_output=True,
        text=True,
        env=os.environ | {"PATH": search},
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert "can be read in two ways" not in done.stderr
    (row,) = [x for x in sa.leaderboard.build("dual", official=False).rows if x.source == "local"]
    assert f"{row.gap:.2%}" in done.stdout or f"{100 * row.gap:,.0f}%" in done.stdout


def linear():
    torch.manual_seed(1)
    layer = torch.nn.Linear(3, 4)
    layer.bias.data[1] += 1
    return layer


def outputs(module):
    result = module(STATES)
    return (result[0] if isinstance(result, tuple) else result).detach().double().numpy()


def softmax(logits):
    weights = np.exp(logits - logits.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_torchrl_makes_every_id(env_id):
    check_env_specs(GymEnv(env_id))


def test_torchrls_actors_are_scored_as_they_play():
    env, net = GymEnv("ServerAlloc-v0"), linear()
    logits = outputs(net)
    greedy = QValueActor(net, in_keys=["observation"], spec=env.action_spec)
    assert sa.tabulate(greedy, env) == sa.tabulate(logits.argmax(axis=1), DUAL)

    masked = ProbabilisticActor(
        TensorDictModule(net, ["observation"], ["logits"]),
        in_keys={"logits": "logits", "mask": "action_mask"},
        distribution_class=MaskedCategorical,
    )
    allowed = np.where(MASKS, logits, -np.inf)
    assert sa.tabulate(masked, env) == sa.tabulate(allowed.argmax(axis=1), DUAL)
    expected = sa.evaluate(softmax(allowed), DUAL).objective
    assert sa.evaluate(masked, env, deterministic=False).objective == close(expected, 1e-4)


def test_torchrls_actors_sample_inside_a_container_too():
    env, net = (
        TransformedEnv(GymEnv("ServerAlloc-v0", categorical_action_encoding=True), StepCounter()),
        linear(),
    )
    actor = ProbabilisticActor(
        TensorDictModule(net, ["observation"], ["logits"]),
        in_keys=["logits"],
        distribution_class=torch.distributions.Categorical,
    )
    first = TensorDictModule(lambda x: x, ["observation"], ["observation"])
    score = sa.evaluate(TensorDictSequential(first, actor), env, deterministic=False)
    assert score.objective == close(sa.evaluate(softmax(outputs(net)), DUAL).objective, 1e-4)

    greedy = QValueActor(net, in_keys=["observation"], spec=env.action_spec)
    exploring = TensorDictSequential(greedy, EGreedyModule(env.action_spec, 0.5, 0.5))
    assert sa.tabulate(exploring, env) == sa.tabulate(greedy, env)
    with pytest.raises(ValueError, match="estimate_gap"):
        sa.evaluate(exploring, env, deterministic=False)


def test_torchrls_recurrent_actor_gets_its_state_back():
    def head(hidden):
        seen.append(hidden.tolist())
        return torch.ones(len(hidden), dtype=torch.long)

    lstm, seen = LSTMModule(3, 2, in_key="observation", out_key="hidden"), []
    actor = TensorDictSequential(lstm, TensorDictModule(head, ["hidden"], ["action"]))
    with pytest.raises(ValueError, match="estimate_gap"):
        sa.evaluate(actor, DUAL)
    sa.estimate_gap(actor, DUAL, 1000)
    # With no memory, there would be one output for each of a few states.
    assert len({str(x) for x in seen}) > 200


def test_tianshous_normaliser_is_refused_and_the_advice_works():
    envs, net = VectorEnvNormObs(DummyVectorEnv([lambda: gym.make("ServerAlloc-v0")])), linear()
    envs.reset(seed=0)
    for _ in range(50):
        envs.step([1])
    with pytest.raises(TypeError, match=r"TransformObservation\(env, envs.obs_rms.norm, None\)"):
        sa.evaluate(net, envs)
    env = gym.wrappers.TransformObservation(gym.make("ServerAlloc-v0"), envs.obs_rms.norm, None)
    scores = net(torch.tensor(envs.obs_rms.norm(STATES.numpy())).float()).detach()
    assert (
        sa.tabulate(net, env, masked=True).actions
        == np.where(MASKS, scores, -np.inf).argmax(axis=1)
    ).all()


def test_torchrls_transforms_are_refused_and_the_advice_works():
    env, net = (
        TransformedEnv(GymEnv("ServerAlloc-v0"), ObservationNorm(-1, 2, ["observation"])),
        linear(),
    )
    with pytest.raises(ValueError, match="first step of the policy"):
        sa.evaluate(net, env)
    table = sa.tabulate(lambda x: net(2 * x - 1), gym.make("ServerAlloc-v0"), masked=True)
    scores = np.where(MASKS, net(2 * STATES - 1).detach(), -np.inf)
    assert (table.actions == scores.argmax(axis=1)).all()


def test_tianshous_policies_are_scored_as_they_play():
    torch.manual_seed(0)
    env, net = gym.make("ServerAlloc-v0"), Net(state_shape=3, action_shape=4)
    scores = outputs(net)
    dqn = DiscreteQLearningPolicy(model=net, action_space=env.action_space, eps_inference=0.2)
    plain = sa.tabulate(scores.argmax(axis=1), DUAL)
    assert sa.tabulate(dqn, env) == sa.tabulate(dqn.compute_action, env) == plain

    with pytest.warns(UserWarning, match="two ways.*masked=False"):
        sa.evaluate(net, env, deterministic=False)
    with pytest.raises(ValueError, match="pass the environment that it was trained in"):
        sa.evaluate(dqn, gym.make("ServerAllocShaped-v0"))

    best = np.where(MASKS, scores, -np.inf).argmax(axis=1)
    masked = sa.envs.MaskInObservation(env)
    assert sa.tabulate(dqn, masked) == sa.tabulate(best, DUAL) != plain
    probabilities = 0.8 * np.eye(4)[best] + 0.2 * MASKS / MASKS.sum(axis=1, keepdims=True)
    expected = sa.evaluate(probabilities, DUAL).objective
    assert sa.evaluate(dqn, masked, deterministic=False).objective == close(expected, 1e-9)

    actor = DiscreteActorPolicy(actor=net, action_space=env.action_space)
    expected = sa.evaluate(softmax(scores), DUAL).objective
    assert sa.evaluate(actor, env, deterministic=False).objective == close(expected, 1e-4)


def test_tianshous_recurrent_policy_is_estimated_and_not_evaluated():
    env, net = gym.make("ServerAlloc-v0"), Recurrent(layer_num=1, state_shape=3, action_shape=4)
    net.fc2.bias.data[1] = 99
    policy = DiscreteQLearningPolicy(model=net, action_space=env.action_space)
    with pytest.raises(ValueError, match="estimate_gap"):
        sa.evaluate(policy, env)
    low, high = sa.estimate_gap(policy, env, 2000, confidence=0.999).gap_interval
    assert low < sa.evaluate(sa.baselines.AlwaysOn(), DUAL).gap < high


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("env_id", ALL_IDS)
def test_minari_records_infos_and_remakes_the_environment(env_id, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    system = sa.TwoSite((0.3, 0.1)) if "Two" in env_id else sa.SingleSite(0.4)
    system = BURSTY if "Bursty" in env_id else system
    env = gym.make(env_id, system=system, max_episode_steps=20)
    env = minari.DataCollector(env, record_infos=True)
    env.reset(seed=0)
    for step in range(20):
        env.step(1)
        if step == 10:
            sa.evaluate(lambda x: 1, env)
    env.create_dataset("serveralloc/test-v0")
    dataset = minari.load_dataset("serveralloc/test-v0")
    assert (dataset.total_episodes, dataset.total_steps) == (1, 20)
    assert len(dataset[0].infos["action_mask"]) == len(dataset[0].infos["event"]) == 21
    assert dataset.recover_environment().unwrapped.system == system
