"""What users pass without a second thought, and the attributes that scoring relies on."""

import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import close
from known_policies import BEST, DUAL, EAGER
from networks import TINY
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from user_wrappers import IdleTimer, fitted, make

import serveralloc as sa
from serveralloc.agents import ExactGapCallback
from serveralloc.leaderboard import Entry, submit
from serveralloc.mdp import progress
from serveralloc.scoring import evaluation

pytestmark = [
    pytest.mark.usefixtures("short_audit"),
    pytest.mark.filterwarnings("error::UserWarning"),
]

GAP = sa.evaluate(EAGER, DUAL).gap


def test_the_environment_may_be_a_keyword_or_the_policys_own():
    assert sa.evaluate(EAGER.__call__, env=make()).gap == sa.evaluate(EAGER).gap == GAP
    assert sa.tabulate(EAGER.__call__, env=make()) == EAGER
    with pytest.raises(TypeError, match="pass the environment"):
        sa.evaluate(EAGER.__call__)
    with pytest.raises(TypeError, match="not both"):
        sa.evaluate(EAGER, DUAL, env=make())


def test_an_entry_is_scored_simulated_and_submitted_as_its_policy():
    entry = Entry.load(submit(EAGER, DUAL, "eager"))
    assert sa.evaluate(entry).gap == sa.evaluate(entry, DUAL).gap == GAP
    assert sa.simulate(entry, DUAL, requests=100) == sa.simulate(EAGER, DUAL, requests=100)
    assert Entry.load(submit(entry, DUAL, "again")).policy == EAGER


def test_a_recorded_run_gets_the_boards_estimate(cli):
    path = submit(EAGER, DUAL, "run", as_run=True)
    entry = Entry.load(path)
    (row,) = (x for x in sa.leaderboard.build(["dual"], official=False).rows if x.name == "run")
    assert sa.estimate_gap(entry).gap == sa.estimate_gap(entry.policy, make()).gap == row.gap
    assert json.loads(cli("evaluate", path, "--format", "json").stdout)["gap"] == row.gap
    with pytest.raises(sa.NoExactScore, match=r"recorded run.*estimate_gap"):
        sa.evaluate(entry)
    with pytest.raises(ValueError, match="system that it was played on"):
        sa.estimate_gap(entry, sa.SingleSite(0.3))


def test_tensors_serve_as_arrays_and_seeds():
    assert sa.evaluate(torch.tensor(EAGER.actions.copy()), DUAL).gap == GAP
    assert sa.estimate_gap(EAGER, DUAL, 1000, torch.tensor(3)) == sa.estimate_gap(
        EAGER, DUAL, 1000, 3
    )
    assert Entry.load(submit(EAGER, DUAL, "eager", seed=torch.tensor(3))).seed == 3


def test_probabilities_in_half_precision_are_not_taken_for_logits():
    given = torch.tensor([0.33, 0.47, 0.09, 0.11]).bfloat16()
    assert abs(given.double().sum() - 1) > 1e-4
    expected = sa.evaluate(np.tile(given.double() / given.double().sum(), (216, 1)), DUAL).gap
    score = sa.evaluate(lambda x: given, DUAL, deterministic=False, masked=False)
    assert score.gap == sa.evaluate(given.expand(216, 4), DUAL).gap == close(expected, 1e-9)


def test_anything_with_a_batch_predict_is_scored():
    class Estimator:
        def predict(self, rows):
            return EAGER.actions_in(rows)

    assert sa.evaluate(Estimator(), make()).gap == GAP
    with pytest.warns(UserWarning, match="deterministic=False changed nothing"):
        sa.evaluate(Estimator(), DUAL, deterministic=False)


def test_the_advice_to_a_policy_that_samples_is_not_what_the_user_already_did():
    rng = np.random.default_rng(0)
    with pytest.raises(sa.NoExactScore, match=r"probability of each action$"):
        sa.evaluate(lambda x: rng.integers(4), DUAL, deterministic=False)


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 2])
def test_the_callbacks_curve_counts_ticks_over_several_calls_of_learn(copies):
    env, callback = (
        make_vec_env("ServerAllocShaped-v0", copies, seed=0),
        ExactGapCallback(every=100),
    )
    model = PPO("MlpPolicy", env, **TINY).learn(128, callback)
    model.learn(128, callback, reset_num_timesteps=False)
    steps, ticks = [x for x, _ in callback.curve], sum(env.get_attr("total_ticks"))
    assert sorted(set(steps)) == steps
    assert steps[-1] == ticks > 1.5 * model.num_timesteps
    submit(model, env, "ticks", steps=ticks, curve=callback.curve)
    with pytest.warns(UserWarning, match=f"has taken {ticks:,}"):
        submit(model, env, "decisions", steps=model.num_timesteps)


def test_a_parameter_cannot_be_set_on_an_environment_and_seem_to_change_it():
    envs, env = gym.make_vec("ServerAlloc-v0", 2, "sync"), gym.make("ServerAlloc-v0")
    for change in (
        lambda: envs.set_attr("arrival_rate", 1.5),
        lambda: env.set_wrapper_attr("setup_time", 9),
        lambda: setattr(gym.make_vec("ServerAlloc-v0", 2), "delay_weight", 3),
    ):
        with pytest.raises(AttributeError, match="make another environment"):
            change()
    assert envs.get_attr("arrival_rate") == (0.6, 0.6)

    # Stable-Baselines3 sets it on the outermost wrapper, where only scoring can see it.
    envs = make_vec_env("ServerAlloc-v0")
    envs.set_attr("arrival_rate", 1.5)
    with pytest.warns(UserWarning, match=r"arrival_rate=1\.5, but its environment plays"):
        sa.evaluate(BEST.__call__, envs)


def test_a_subclass_may_keep_its_own_copy_of_a_parameter():
    class Mine(sa.envs.ServerAllocEnv):
        def __init__(self):
            self.setup_time = 3
            super().__init__(setup_time=3, arrival_rate=0.3)
            self.arrival_rate = 0.3

    assert (Mine().setup_time, Mine().arrival_rate) == (3, 0.3)


def test_a_private_attribute_that_a_library_has_dropped_is_an_error():
    limited, model = gym.make("ServerAlloc-v0"), PPO("MlpPolicy", make())
    normalised = fitted(gym.wrappers.NormalizeObservation(make()))
    for policy, env, owner, name in [
        (BEST.__call__, limited, limited, "_max_episode_steps"),
        (model, DUAL, model, "_last_obs"),
        (lambda x: 1, normalised, normalised, "obs_rms"),
    ]:
        delattr(owner, name)
        with pytest.raises(ValueError, match=f"no attribute {name}, which scoring relies on"):
            sa.evaluate(policy, env)


def test_a_policy_with_a_state_draws_its_warning_wherever_it_is_installed(tmp_path, monkeypatch):
    (folder := tmp_path / "site-packages").mkdir()
    code = "calls = 0\ndef policy(x):\n    global calls\n    calls += 1\n    return 1\n"
    (folder / "installed_agent.py").write_text(code)
    monkeypatch.syspath_prepend(folder)

    class Counting(torch.nn.Module):
        timer = IdleTimer(BEST, 10**9)

        def forward(self, batch):
            return torch.tensor([self.timer(row.numpy()) for row in batch])

    for policy in (__import__("installed_agent").policy, torch.nn.Sequential(Counting())):
        with pytest.warns(UserWarning, match="the score assumes that it never does"):
            sa.evaluate(policy, DUAL)


def test_a_long_score_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST_SECONDS", 0)
    sa.evaluate(lambda x: 1, DUAL)
    assert "Scoring: " in capsys.readouterr().err
    sa.estimate_gap(lambda x: 1, DUAL, 1000)
    assert "Estimating the gap [##########]" in capsys.readouterr().err
    monkeypatch.setattr(progress, "_FIRST_SECONDS", 600)
    sa.evaluate(lambda x: 1, DUAL), sa.estimate_gap(lambda x: 1, DUAL, 1000)
    assert capsys.readouterr().err == ""


def test_a_learning_curve_leaves_out_a_point_that_is_too_slow_to_score(monkeypatch):
    def occupancy(model, choices, quick=False):
        calls.append(quick)
        if len(calls) == 1:
            raise ArithmeticError("too much work")
        return real(model, choices)

    whole = sa.agents.train("q-learning", DUAL, steps=4000).curve
    real, calls = evaluation.occupancy, []
    monkeypatch.setattr(evaluation, "occupancy", occupancy)
    assert sa.agents.train("q-learning", DUAL, steps=4000).curve == whole[1:]
    assert calls == [True] * len(whole)

    calls, callback = [], ExactGapCallback(every=40)
    PPO("MlpPolicy", make(), **TINY).learn(64, callback)
    assert ([steps for steps, _ in callback.curve], calls) == ([64], [True, True])


def test_the_results_of_torchs_max_are_taken_and_a_dict_gets_advice():
    def best(x):
        return torch.eye(4)[EAGER(x)].unsqueeze(0).max(1)

    assert (
        sa.tabulate(best, DUAL) == sa.tabulate(lambda x: best(x).indices.view(1, 1), DUAL) == EAGER
    )
    with pytest.raises(ValueError, match="dict with the keys logits"):
        sa.evaluate(lambda x: {"logits": np.ones(4)}, DUAL)


def test_a_function_that_gives_its_best_action_is_not_taken_to_sample():
    with pytest.warns(UserWarning, match="deterministic=False changed nothing"):
        sa.evaluate(lambda x: (1, np.full(4, 0.25)), DUAL, deterministic=False)
    rng = np.random.default_rng(0)
    sa.estimate_gap(lambda x: rng.integers(2), DUAL, 1000, deterministic=False)


def test_steps_that_the_model_or_its_curve_contradict_draw_a_warning():
    PPO("MlpPolicy", gym.make("ServerAllocShaped-v0"), **TINY).learn(64).save("model.zip")
    model, env = PPO.load("model.zip"), gym.make("ServerAllocShaped-v0")
    for keywords, cause in [
        ({"steps": 2}, "model or its curve has 64"),
        ({"steps": 64}, "holds each action"),
        ({"steps": 200, "curve": [(900, 0.1)]}, "curve has 900"),
    ]:
        with pytest.warns(UserWarning, match=cause):
            submit(model, env, "mine", **keywords)
    entry = Entry.load(submit(model, env, "mine", steps=2e2, curve=np.array([[200, 0.1]])))
    assert (entry.steps, entry.curve) == (200, ((200, 0.1),))
