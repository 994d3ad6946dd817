"""`ServerAllocContextual-v0`: its draws, its dynamics against the model's, and its interface."""

import copy
import json
import pickle
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from helpers import ROOT
from scipy import stats
from stable_baselines3.common.env_checker import check_env as check_sb3_env

import serveralloc as sa
from serveralloc.envs.dynamics import Dynamics
from serveralloc.envs.features import features
from serveralloc.mdp.model import Model
from serveralloc.mdp.scenarios import CONTEXT_RANGES, NAMED, SUITES, is_inside_ranges
from serveralloc.mdp.solver.optimum import solve_model, solved

ID = "ServerAllocContextual-v0"
REFERENCE = json.loads((ROOT / "tests/reference/contextual.json").read_text())
MAKERS = [gym.make, lambda *args, **kwargs: gym.make_vec(*args, num_envs=3, **kwargs)]


def system(arrival_rate, setup_time, delay_weight):
    return sa.SingleSite(arrival_rate, 1, setup_time, delay_weight, 8)


def test_the_twelve_scenarios_have_the_optima_of_a_separate_implementation():
    assert list(SUITES["contextual"]) == [row["name"] for row in REFERENCE]
    for row in REFERENCE:
        assert NAMED[row["name"]] == sa.SingleSite(**row["system"])
        assert is_inside_ranges(NAMED[row["name"]]) == row["inside"]
        assert sa.solve(NAMED[row["name"]]).objective == pytest.approx(row["objective"], rel=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keywords", [{}, {"context_visible": False}, {"scenario": "context-3"}])
def test_it_passes_both_checkers(keywords):
    check_env(gym.make(ID, **keywords).unwrapped)
    check_sb3_env(gym.make(ID, **keywords))


def test_each_parameter_is_uniform_in_its_logarithm_and_shown_from_minus_one_to_one():
    observations, info = gym.make_vec(ID, 2000).reset(seed=0)
    env = gym.make(ID)
    singles = [env.reset(seed=0)[0], *(env.reset()[0] for _ in range(300))]
    for shown in (*observations[:, -3:].T, *np.array(singles)[:, -3:].T):
        assert stats.kstest(shown, stats.uniform(-1, 2).cdf).pvalue > 0.001
    low, high = np.transpose([*CONTEXT_RANGES.values()])
    values = low * (high / low) ** ((observations[:, -3:] + 1) / 2)
    np.testing.assert_allclose(values, info["context"], rtol=1e-5)
    assert abs(np.corrcoef(observations[:, -3:].T) - np.eye(3)).max() < 0.1


@pytest.mark.parametrize("make", MAKERS)
def test_a_context_is_shown_alike_whatever_the_arguments(make):
    plain = make(ID)
    expected = plain.reset(options={"context": "context-4"})[0]
    for keywords in (
        {"scenario": "context-4"},
        {"system": NAMED["context-4"]},
        {"arrival_rate": 2, "setup_time": 5, "delay_weight": 2.5},
        {"contexts": ["context-4"]},
        {"ranges": {"arrival_rate": (2, 2), "setup_time": (5, 5), "delay_weight": (2.5, 2.5)}},
        # The same system, in a unit of time that is twice as long.
        {"system": sa.SingleSite(4, 2, 2.5, 5, 8)},
    ):
        env = make(ID, **keywords)
        np.testing.assert_allclose(env.reset()[0], expected, atol=1e-6)
        assert env.observation_space == plain.observation_space


@pytest.mark.parametrize("context", [(0.3, 0.5, 3), (4, 8, 0.2), (1.5, 0.2, 1)])
def test_the_tables_of_a_context_are_those_of_its_own_model(context):
    env, envs = gym.make(ID), gym.make_vec(ID, 500)
    for each in (env, envs):
        each.reset(options={"context": context})
    single, vector = (x.unwrapped._chain.dynamics for x in (env, envs))
    own = Dynamics(Model(system(*context), single.model.caps))
    for ours, theirs in zip(single.flat, own.flat, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)
    rng = np.random.default_rng(0)
    states, draws = rng.integers(own.model.n_states, size=500), rng.random(500)
    after = own.afterstates[states, rng.integers(4, size=500)]
    np.testing.assert_equal(vector.advance(states, after, draws), own.advance(states, after, draws))
    np.testing.assert_allclose(vector.rewards_of(after), own.rewards_of(after))
    np.testing.assert_allclose(vector.event_probability_of(after), own.event_probability_of(after))
    np.testing.assert_allclose(vector.tick_rate, own.tick_rate)


def test_copies_with_different_systems_each_earn_their_own_objective():
    systems, policy = [system(0.5, 1, 2), system(2, 5, 0.4)], sa.baselines.Reactive(2)
    envs = gym.make_vec(ID, 400, max_episode_steps=-1)
    envs.reset(seed=0, options={"context": systems * 200})
    sums = np.zeros((3, 400))
    for step in range(700):
        info = envs.step(policy.actions(*envs.unwrapped.state.T))[4]
        sums += np.array([info["plain_reward"], info["ticks"], info["duration"]]) * (step >= 100)
    for i, each in enumerate(systems):
        reward, ticks, time = sums[:, i::2].sum(axis=1)
        table = policy.actions(*sa.solve(each).policy.states.T)
        # The standard error is about 0.5%.
        assert -reward / ticks == pytest.approx(sa.evaluate(table, each).objective, rel=0.02)
        assert ticks / time == pytest.approx(solved(each).model.tick_rate)


@pytest.mark.slow
@pytest.mark.parametrize("ranges", [{}, {"arrival_rate": (0.1, 7), "delay_weight": (0.05, 1)}])
def test_the_shared_cap_does_not_pay_for_dropping_work(ranges):
    caps = gym.make(ID, ranges=ranges).unwrapped._chain.dynamics.model.caps
    for corner in product(*{**CONTEXT_RANGES, **ranges}.values()):
        shared = solve_model(Model(system(*corner), caps)).solution
        assert shared.objective == pytest.approx(sa.solve(system(*corner)).objective, rel=1e-6)
        assert shared.cap_probability < 1e-9


def test_rewards_have_about_one_size_in_every_context():
    corners = [*product(*CONTEXT_RANGES.values())]
    envs = gym.make_vec(ID, 80)
    envs.reset(seed=0, options={"context": corners * 10})
    shaped, plain = [], []
    for _ in range(200):
        n, m, a = envs.unwrapped.state.T
        _, rewards, _, _, info = envs.step(np.where(n > m + a, 1, np.where(n + 1 < m, 3, 0)))
        shaped.append(rewards)
        plain.append(info["plain_reward"] / info["ticks"])
    shaped, plain = (np.abs(x).reshape(-1, 8).mean(axis=0) for x in (shaped, plain))
    assert plain.max() / plain.min() > 10
    assert shaped.max() / shaped.min() < 5


@pytest.mark.parametrize("make", MAKERS)
def test_nothing_is_solved_and_a_reset_builds_no_model(make, monkeypatch):
    monkeypatch.setattr("serveralloc.mdp.solver.optimum.iterate_policies", None)
    solved.cache_clear()
    env = make(ID, ranges={"arrival_rate": (0.4, 4.5)})
    monkeypatch.setattr(Model, "__init__", None)
    assert len({env.reset()[0].tobytes() for _ in range(5)}) == 5
    env.step(env.action_space.sample())


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_copy_keeps_its_context_for_an_episode_and_then_draws_another(mode):
    envs = gym.make_vec(ID, 4, max_episode_steps=3, autoreset_mode=mode)
    first = envs.reset(seed=0)[0][:, -3:]
    for _ in range(2):
        assert (envs.step(np.ones(4, int))[0][:, -3:] == first).all()
    observations, _, _, truncated, info = envs.step(np.ones(4, int))
    last = np.stack(info["final_obs"]) if mode == "SameStep" else observations
    assert truncated.all() and (last[:, -3:] == first).all()
    if mode == "NextStep":
        observations, _, _, _, info = envs.step(np.ones(4, int))
    assert (observations[:, -3:] != first).all()
    assert (info["context"] == envs.unwrapped.context).all()


def test_a_partial_reset_changes_only_its_own_copies():
    envs, which = gym.make_vec(ID, 3), np.array([False, True, False])
    before = envs.reset(seed=0)[1]["context"]
    envs.reset(options={"reset_mask": which})
    assert (envs.unwrapped.context != before).all(axis=1).tolist() == which.tolist()
    envs.reset(options={"reset_mask": which, "context": ["context-1", "context-3", "context-4"]})
    assert envs.unwrapped.context.tolist() == [[*before[0]], [1.5, 2, 1], [*before[2]]]


def test_a_reset_sets_the_context_of_one_episode_in_any_form():
    env, named = gym.make(ID), {"arrival_rate": 5.5, "setup_time": 2, "delay_weight": 1}
    for form in ("context-high-load", system(5.5, 2, 1), named, [5.5, 2, 1], np.array([5.5, 2, 1])):
        observation, _ = env.reset(options={"context": form, "state": [3, 1, 1]})
        assert (env.unwrapped.system, env.unwrapped.arrival_rate) == (system(5.5, 2, 1), 5.5)
        assert (observation[:-3] == features(np.array([3, 1, 1]))).all()
    env.reset()
    assert env.unwrapped.arrival_rate <= 4


def test_a_list_of_contexts_is_drawn_from():
    listed = [sa.SingleSite(0.5), sa.SingleSite(1.5, setup_time=4)]
    contexts = gym.make_vec(ID, 50, contexts=listed).reset(seed=0)[1]["context"]
    assert np.unique(contexts, axis=0).tolist() == [[0.5, 2, 1], [1.5, 4, 1]]


@pytest.mark.parametrize("make", MAKERS)
def test_a_hidden_context_is_in_neither_the_observation_nor_the_info(make):
    env, shaped = make(ID, context_visible=False, render_mode="ansi"), make("ServerAllocShaped-v0")
    assert env.observation_space == shaped.observation_space
    assert env.reset(seed=0)[1].keys() == shaped.reset(seed=0)[1].keys()
    assert "arrival rate" not in str(env.render())


@pytest.mark.parametrize("make", MAKERS)
def test_it_renders_its_context(make):
    text, picture = (make(ID, render_mode=mode) for mode in ("ansi", "rgb_array"))
    for env in (text, picture):
        env.reset(options={"context": "context-2"})
    assert "arrival rate 0.7, setup time 6, delay weight 0.3" in str(text.render())
    assert np.shape(picture.render())[-3:] == (160, 640, 3)


@pytest.mark.parametrize("make", MAKERS)
def test_a_copy_or_a_pickle_goes_on_as_the_original_does(make):
    def play(env):
        return [env.step(action)[:2] for _ in range(5)], env.reset()[0], env.step(action)[:2]

    env = make(ID, ranges={"setup_time": (1, 2)})
    env.reset(seed=0)
    env.step(action := np.ones(env.action_space.shape, int))
    stored = pickle.dumps(env)
    assert len(stored) < 20_000
    others = [pickle.loads(stored), copy.deepcopy(env)]
    expected = play(env)
    for other in others:
        np.testing.assert_equal(play(other), expected)


@pytest.mark.parametrize(
    "keywords", [{"ranges": {"setup_time": (1, 2)}}, {"contexts": [[1, 2, 3]]}]
)
def test_a_spec_survives_json(keywords):
    env = gym.make(ID, **keywords)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert (again.reset(seed=0)[0] == env.reset(seed=0)[0]).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ranges": {"arrival": (1, 2)}}, "did you mean 'arrival_rate'"),
        ({"ranges": {"arrival_rate": 2}}, "must be a pair"),
        ({"ranges": {"arrival_rate": (2, 1)}}, "lower bound first"),
        ({"ranges": {"arrival_rate": (0, 1)}}, "a bound on arrival_rate"),
        ({"ranges": {"arrival_rate": (1, 8)}}, "grow without end"),
        ({"ranges": {"delay_weight": (1e-5, 1)}}, "past the limit"),
        ({"ranges": {"setup_time": (1, 1e9)}}, "too far from the default"),
        ({"ranges": [(1, 2)] * 3}, "must be a dict"),
        ({"contexts": []}, "list of systems"),
        ({"contexts": "context-1"}, "list of systems"),
        ({"contexts": [sa.TwoSite()]}, "a context is a SingleSite"),
        ({"contexts": ["context-1", "dual"]}, "max_servers=2 where the others have 8"),
        ({"contexts": ["context-1"], "ranges": {}}, "only one of"),
        ({"scenario": "context-1", "ranges": {}}, "only one of"),
        ({"scenario": "bursty-quad"}, "takes a SingleSite"),
        ({"arrival_rate": 2}, "give setup_time and delay_weight too"),
        ({"context_visible": "no"}, "True or False"),
        ({"frameskip": 1}, "unexpected keyword argument 'frameskip'"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    for make in MAKERS:
        with pytest.raises((TypeError, ValueError), match=message):
            make(ID, **keywords)


@pytest.mark.parametrize("make", MAKERS)
def test_a_context_that_cannot_be_played_is_refused(make):
    env = make(ID)
    for context, message in [
        ([4, 2, 0.01], "dropping work could pay"),
        ([9, 2, 1], "grow without end"),
        ([1, np.nan, 1], "setup_time"),
        ({"arrival_rate": 1}, "a context is"),
        (2.0, "a context is"),
        ("dual", "max_servers=2"),
    ]:
        with pytest.raises(ValueError, match=message):
            env.reset(options={"context": context})
    with pytest.raises(ValueError, match="pinned"):
        make(ID, scenario="context-1").reset(options={"context": "context-2"})
    with pytest.warns(UserWarning, match="ignores the option 'arrival_rate'; it takes 'context'"):
        env.reset(options={"arrival_rate": 1})
    for name in ("arrival_rate", "context", "context_visible"):
        with pytest.raises(AttributeError):
            setattr(env.unwrapped, name, 1)
    with pytest.raises(ValueError, match="pin one"):
        sa.envs.RecordRegret(env)
