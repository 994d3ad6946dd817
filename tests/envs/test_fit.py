"""What other libraries, and users, expect of every id."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import ALL_IDS, VECTOR_IDS
from stable_baselines3.common.env_util import make_vec_env

import serveralloc as sa
from serveralloc.mdp.scenarios import NAMED


def scenario_for(env_id):
    if "Bursty" in env_id:
        return "bursty-single"
    return "two-site-consolidate" if "Two" in env_id else "dual-lean"


def makers(env_id):
    return [gym.make, gym.make_vec] if env_id in VECTOR_IDS else [gym.make]


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_an_unknown_keyword_is_refused_in_pythons_own_words(env_id):
    name = scenario_for(env_id)
    for make in makers(env_id):
        for keywords in ({}, {"scenario": name}, {"system": NAMED[name]}):
            with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
                make(env_id, frameskip=1, **keywords)


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_a_scenario_names_the_system_and_keywords_change_it(env_id):
    name = scenario_for(env_id)
    for make in makers(env_id):
        assert make(env_id, scenario=name).unwrapped.system == NAMED[name]
        changed = make(env_id, scenario=name, setup_time=3).unwrapped.system
        assert (changed.setup_time, changed.delay_weight) == (3, NAMED[name].delay_weight)
        with pytest.raises(ValueError, match="no scenario 'x'"):
            make(env_id, scenario="x")
        with pytest.raises(TypeError, match="not both"):
            make(env_id, scenario=name, system=NAMED[name])


def test_a_scenario_of_the_other_kind_names_the_right_id():
    with pytest.raises(TypeError, match="ServerAllocTwoSite-v0 for a TwoSite"):
        gym.make("ServerAlloc-v0", scenario="two-site-overload")


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_a_spec_that_holds_a_system_survives_json(env_id):
    system = NAMED[scenario_for(env_id)]
    env = sa.envs.CentredReward(sa.envs.MaskInObservation(gym.make(env_id, system=system)), 0.5)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert (again.unwrapped.system, str(again)) == (system, str(env))


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_reset_and_step_give_the_same_keys_with_the_same_types(env_id):
    def form(info):
        return {key: (np.shape(x), np.asarray(x).dtype.kind) for key, x in info.items()}

    for make in makers(env_id):
        env = make(env_id)
        assert form(env.reset(seed=0)[1]) == form(env.step(env.action_space.sample())[4])


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_the_system_is_read_only(env_id):
    others = [make(env_id).unwrapped for make in makers(env_id)]
    for env in [*others, sa.agents.ServerAllocVecEnv(sa.SingleSite())]:
        with pytest.raises(AttributeError, match="read-only"):
            env.system = sa.SingleSite(1.5)


def test_a_system_that_is_put_on_a_wrapper_does_not_move_the_score():
    envs = make_vec_env("ServerAlloc-v0")
    envs.set_attr("system", sa.SingleSite(1.5))
    assert sa.solve(envs) == sa.solve(sa.SingleSite())


@pytest.mark.parametrize("env_id", VECTOR_IDS)
def test_an_episode_starts_in_the_state_that_is_asked_for(env_id):
    state = [5, 1, 0, 2, 0, 1] if "Two" in env_id else [5, 1, 1]
    env, envs = gym.make(env_id), gym.make_vec(env_id, 2)
    observation, info = env.reset(seed=0, options={"state": state})
    assert env.unwrapped.state.tolist() == state
    assert info["action_mask"].tolist() == env.unwrapped.action_masks().tolist()
    assert (envs.reset(options={"state": state})[0] == observation).all()
    env.step(0)
    assert abs(env.unwrapped.state[0] - 5) <= 1

    empty = env.reset()[0]
    assert not env.unwrapped.state.any()
    rows = envs.reset(options={"state": [[0] * len(state), state]})[0]
    assert (rows == [empty, observation]).all()
    rows = envs.reset(options={"state": state, "reset_mask": np.array([True, False])})[0]
    assert (rows == observation).all()


@pytest.mark.parametrize("hold_actions", [False, True])
def test_the_vec_env_starts_each_copy_in_the_state_of_its_options(hold_actions):
    envs = sa.agents.ServerAllocVecEnv(sa.SingleSite(), 2, None, hold_actions)
    envs.set_options([{"state": [3, 1, 0]}, {}])
    assert envs.reset().tolist() == [[3, 1, 0], [0, 0, 0]]
    assert not envs.reset().any()


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ([99, 0, 0], "beyond"),
        ([0, 2, 1], "beyond"),
        ([np.inf, 0, 0], "beyond"),
        *((bad, "3 counts") for bad in ([1, 0], 1, [1], [-1, 0, 0], [0.5, 0, 0], "abc", {})),
    ],
)
def test_a_state_that_does_not_exist_is_refused(state, message):
    for make in (gym.make, gym.make_vec):
        with pytest.raises(ValueError, match=message):
            make("ServerAlloc-v0").reset(options={"state": state})


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_no_option_is_ignored_in_silence(env_id):
    for make in makers(env_id):
        with pytest.warns(UserWarning, match="ignores the option 'start'"):
            make(env_id).reset(options={"start": [1, 0, 0]})


def test_the_trace_environment_refuses_another_start():
    with pytest.raises(ValueError, match="always starts empty"):
        gym.make("ServerAllocTrace-v0").reset(options={"state": [1, 0, 0]})
