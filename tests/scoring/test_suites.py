"""Scores in the contextual environment, and `evaluate_suite`."""

import pickle
import re

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import serveralloc as sa
from serveralloc.envs.contexts import context_of
from serveralloc.envs.features import features
from serveralloc.mdp.scenarios import NAMED, SUITES
from serveralloc.scoring import audit

ID = "ServerAllocContextual-v0"
TWO = ["context-1", "context-high-load"]

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("short_audit"),
]


def pool_for(rate):
    return round(rate + 1.3)


def sized_by_load(observation):
    """Starts servers until it has a number that depends on the λ that is shown."""
    rate = 0.3 * (4 / 0.3) ** ((observation[-3] + 1) / 2)
    return int(4 * (observation[4] + 1) + 2 * observation[15] + 0.5 < pool_for(rate))


def expected_gap(system):
    """That of the same rule as an array by state, which needs no environment."""
    servers = sa.solve(system).policy.states[:, 1:].sum(axis=1)
    return sa.evaluate((servers < pool_for(system.arrival_rate)).astype(int), system).gap


def expected_gaps(names):
    return {name: expected_gap(NAMED[name]) for name in names}


def gaps(scores):
    return {name: score.gap for name, score in scores.items()}


@pytest.mark.slow
def test_one_policy_is_scored_on_all_twelve_with_each_as_its_context():
    found = sa.evaluate_suite(sized_by_load, gym.make(ID), "contextual")
    assert gaps(found) == expected_gaps(SUITES["contextual"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make(ID),
        lambda: gym.make(ID, ranges={"arrival_rate": (1, 2)}),
        lambda: gym.make(ID, contexts=["context-3"]),
        lambda: gym.make(ID, scenario="context-3"),
        lambda: gym.make_vec(ID, 2, "sync"),
        pytest.param(lambda: gym.make_vec(ID, 2, "async"), marks=pytest.mark.slow),
        lambda: lambda system: gym.make(ID, system=system),
    ],
)
def test_the_scores_do_not_depend_on_what_the_environment_draws(make):
    assert gaps(sa.evaluate_suite(sized_by_load, make(), TWO[:1])) == expected_gaps(TWO[:1])


def test_a_policy_may_read_the_context_of_its_environment_which_is_then_restored():
    def policy(_):
        return int(env.unwrapped.state[1:].sum() < pool_for(env.unwrapped.context[0]))

    env = gym.make(ID)
    env.reset(seed=0)
    before = pickle.loads(pickle.dumps(env))
    assert gaps(sa.evaluate_suite(policy, env, TWO)) == expected_gaps(TWO)
    np.testing.assert_equal([env.step(1), env.reset()], [before.step(1), before.reset()])
    with pytest.raises(ValueError, match="an environment that was not passed"):
        sa.evaluate_suite(lambda _: int(env.unwrapped.context[0] > 9), gym.make(ID), TWO)


def test_evaluate_is_exact_on_any_pinned_system():
    system = sa.SingleSite(2.1, 1, 3, 0.5, max_servers=5)
    for make in (gym.make, gym.make_vec):
        assert sa.evaluate(sized_by_load, make(ID, system=system)).gap == expected_gap(system)


@pytest.mark.parametrize("call", [sa.evaluate, sa.estimate_gap, sa.tabulate])
def test_an_environment_that_is_not_pinned_says_what_to_call(call):
    for env in (gym.make(ID), gym.make_vec(ID, 2), gym.make_vec(ID, 2, "sync"), make_vec_env(ID)):
        env.reset()
        with pytest.raises(ValueError, match=r"call evaluate_suite.*scenario="):
            call(sized_by_load, env)


class ShowsRate(gym.ObservationWrapper):
    """Replaces the λ that is shown by that of a system which it keeps."""

    def __init__(self, env):
        super().__init__(env)
        self.kept = env.unwrapped.system

    def observation(self, observation):
        return np.append(observation[:-3], context_of(self.kept).shown + 1e-3)


class FollowsDraws(ShowsRate):
    __init__ = gym.ObservationWrapper.__init__

    def reset(self, **keywords):
        observation, info = self.env.reset(**keywords)
        self.kept = self.unwrapped.system
        return self.observation(observation), info


class Curriculum(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"context": "context-3"})


def test_a_wrapper_that_may_hold_a_context_draws_a_warning_and_a_function_settles_it():
    curriculum = Curriculum(gym.make(ID))
    curriculum.reset()
    for env in (ShowsRate(gym.make(ID, scenario="context-3")), ShowsRate(curriculum)):
        with pytest.warns(UserWarning, match="behind the same ShowsRate.*a function that builds"):
            sa.evaluate_suite(sized_by_load, env, TWO[:1])
    found = sa.evaluate_suite(sized_by_load, lambda x: ShowsRate(gym.make(ID, system=x)), TWO[:1])
    assert gaps(found) == expected_gaps(TWO[:1])
    with pytest.raises(ValueError, match="made an environment for"):
        sa.evaluate_suite(sized_by_load, lambda x: gym.make(ID, scenario="context-3"))


def test_a_wrapper_cannot_keep_a_system_from_before_the_first_draw():
    with pytest.raises(AttributeError, match="no system until reset"):
        ShowsRate(gym.make(ID))


@pytest.mark.parametrize("wrapper", [FollowsDraws, Curriculum])
def test_a_wrapper_that_follows_or_only_sets_the_context_needs_no_warning(wrapper):
    found = sa.evaluate_suite(sized_by_load, wrapper(gym.make(ID)), TWO[:1])
    assert gaps(found) == expected_gaps(TWO[:1])


def table_gap(model, name, normalise=lambda x: x):
    states = sa.solve(NAMED[name]).policy.states
    shown = np.tile(context_of(NAMED[name]).shown, (len(states), 1))
    actions = model.predict(normalise(np.hstack([features(states), shown])), deterministic=True)[0]
    return pytest.approx(sa.evaluate(actions, NAMED[name]).gap)


@pytest.mark.slow
@pytest.mark.parametrize("is_normalised", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_model_is_scored_behind_its_own_wrappers_and_after_loading(is_normalised):
    envs = make_vec_env(ID, 2, seed=0)
    envs = VecNormalize(envs) if is_normalised else envs
    model = PPO("MlpPolicy", envs, n_steps=32, n_epochs=1, seed=0).learn(64)
    expected = table_gap(model, "context-1", envs.normalize_obs if is_normalised else np.array)
    model.save("model.zip")
    loaded = PPO.load("model.zip")
    for policy, env in [(model, None), (model, gym.make(ID)), (loaded, envs)]:
        assert sa.evaluate_suite(policy, env, TWO[:1])["context-1"].gap == expected
    for source in (NAMED["context-1"], gym.make(ID, scenario="context-1")):
        assert sa.evaluate(model, source).gap == expected
    with pytest.raises(ValueError, match="call evaluate_suite"):
        sa.evaluate(model)
    with pytest.raises(ValueError, match="trained on other observations"):
        sa.evaluate_suite(loaded, gym.make(ID, context_visible=is_normalised), TWO[:1])


@pytest.mark.slow
def test_a_loaded_model_may_have_stopped_in_a_queue_beyond_the_cap_of_a_test_system():
    model = PPO("MlpPolicy", gym.make(ID), seed=0)
    model._last_obs = gym.make(ID).reset(options={"state": [50, 1, 0]})[0][None]
    model.save("model.zip")
    found = sa.evaluate_suite(PPO.load("model.zip"), gym.make(ID), TWO[:1])
    assert found["context-1"].gap == table_gap(model, "context-1")


def test_the_keywords_of_evaluate_are_passed_on_and_a_warning_names_its_systems():
    def logits(_):
        return [0.0, 3, 1, 2]

    system, name = sa.SingleSite(), "dual"
    for keywords in (
        {"masked": False},
        {"masked": True, "deterministic": False, "scores": "logits"},
    ):
        found = sa.evaluate_suite(logits, None, [name], **keywords)
        assert found == {name: sa.evaluate(logits, system, **keywords)}
    with pytest.warns(UserWarning, match=r"read in two ways.*\(on dual\)"):
        sa.evaluate_suite(logits, None, [name])


def test_with_the_context_hidden_a_policy_with_memory_gets_estimates():
    def policy(frames):
        return int(4 * (frames[-1][4] + 1) + 2 * frames[-1][15] < 2)

    env = gym.wrappers.FrameStackObservation(gym.make(ID, context_visible=False), 2)
    with pytest.warns(UserWarning, match=r"its gap is an estimate.*\(on context-1\)"):
        found = sa.evaluate_suite(policy, env, TWO[:1], steps=3000)
    low, high = found["context-1"].gap_interval
    assert low < sa.evaluate(sa.baselines.FixedPool(2), NAMED["context-1"]).gap < high
    with pytest.raises(sa.NoExactScore):
        sa.evaluate_suite(policy, env, estimate=False)


def test_any_suite_can_be_scored():
    names = ["dual", "two-site-overload"]
    expected = {name: sa.evaluate(lambda _: 3, NAMED[name]) for name in names}
    assert sa.evaluate_suite(lambda _: 3, gym.make("ServerAlloc-v0"), names) == expected
    with pytest.raises(ValueError, match="another number of sites"):
        sa.evaluate_suite(lambda _: 3, sa.envs.Features(gym.make("ServerAlloc-v0")), "paper")
    with pytest.raises(ValueError, match="plays a SingleSite"):
        sa.evaluate_suite(lambda _: 3, gym.make(ID), "bursty")
    with pytest.raises(ValueError, match="no suite 'x'"):
        sa.evaluate_suite(lambda _: 3, None, "x")
    with pytest.raises(TypeError, match="did you mean suite='paper'"):
        sa.evaluate_suite(lambda _: 3, "paper")


class BlocksLateUnderLoad(gym.Wrapper):
    """Refuses setups from the middle of an audit's episode on, at a high load alone."""

    steps = 0

    def step(self, action):
        self.steps += 1
        is_blocked = self.steps > audit._EPISODE // 2 and self.unwrapped.context[0] > 4
        return super().step(sa.Action.NC if is_blocked and action == sa.Action.IA else action)


def test_a_wrapper_with_memory_on_a_later_system_alone_is_refused():
    make = lambda system: BlocksLateUnderLoad(gym.make(ID, system=system))  # noqa: E731
    assert sa.evaluate_suite(sized_by_load, make, TWO[:1], estimate=False)
    with pytest.raises(sa.NoExactScore, match="BlocksLateUnderLoad"):
        sa.evaluate_suite(sized_by_load, make, TWO, estimate=False)


def audited_steps(scores):
    notes = [" ".join(score.notes) for score in scores.values()]
    return [int(re.search(r"audit of ([\d,]+) steps", x)[1].replace(",", "")) for x in notes]


def test_only_the_first_system_gets_a_full_audit_unless_a_wrapper_is_the_users():
    names = ["single", "dual"]
    first, later = audited_steps(sa.evaluate_suite(lambda _: 1, None, names))
    assert later == pytest.approx(first / 20, rel=0.3)
    wrapped = gym.wrappers.TransformReward(gym.make("ServerAlloc-v0"), abs)
    assert audited_steps(sa.evaluate_suite(lambda _: 1, wrapped, names)) == [first, first]
