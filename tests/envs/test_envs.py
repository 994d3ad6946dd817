import copy
import hashlib
import pickle
import warnings
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import ALL_IDS, MARKOV_IDS, close, global_generators, run
from scipy import stats

import serveralloc as sa
from serveralloc import Action


def play(env, steps, seed=0):
    """Observations and rewards under a fixed cycle of actions."""
    rows = [[*env.reset(seed=seed)[0], 0]] if seed is not None else []
    for step in range(steps):
        observation, reward, *_ = env.step([1, 0, 0, 2, 0, 3, 15][step % 7] % env.action_space.n)
        rows.append([*observation, reward])
    return np.array(rows, dtype=float)


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_both_checkers_pass_with_no_warning(env_id):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id).unwrapped)
        check_for_sb3(gym.make(env_id))


@pytest.mark.parametrize(
    ("env_id", "digest"),
    [
        ("ServerAlloc-v0", "2f19edac9ffd5afe"),
        ("ServerAllocTwoSite-v0", "785035742c63c607"),
        ("ServerAllocTrace-v0", "cbb78029a64a8457"),
    ],
)
def test_a_released_id_keeps_its_seeded_trajectory(env_id, digest):
    rows = play(gym.make(env_id), 1000, seed=7)
    text = " ".join(f"{value + 0.0:.5f}" for value in rows.ravel())
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == digest


def test_released_ids_keep_their_caps():
    highs = [gym.make(env_id).observation_space.high.tolist() for env_id in MARKOV_IDS]
    assert highs == [[35, 2, 2], [35, 1, 1, 35, 1, 1]]


@pytest.mark.parametrize("env_id", MARKOV_IDS)
def test_sampled_transitions_follow_the_model(env_id):
    env = sa.envs.StateIndex(gym.make(env_id, max_requests=4, max_episode_steps=-1))
    mdp = sa.envs.transitions(env)
    table, counts = mdp.as_lists(), Counter()
    state, info = env.reset(seed=0)
    for action in np.random.default_rng(0).integers(env.action_space.n, size=150_000).tolist():
        assert info["action_mask"].tolist() == mdp.masks[state].tolist()
        after, reward, _, _, info = env.step(action)
        assert reward == mdp.rewards[state, action]
        assert info["action_allowed"] == mdp.masks[state, action]
        counts[state, info["action"], after] += 1
        state = after

    totals = Counter()
    for (state, action, after), count in counts.items():
        assert after in [target for _, target, _, _ in table[state][action]]
        totals[state, action] += count
    statistic = freedom = 0
    for (state, action), total in totals.items():
        outcomes = table[state][action]
        assert sum(chance for chance, *_ in outcomes) == pytest.approx(1)
        if min(chance for chance, *_ in outcomes) * total > 5:
            freedom += len(outcomes) - 1
            statistic += sum(
                (counts[state, action, after] - chance * total) ** 2 / (chance * total)
                for chance, after, _, _ in outcomes
            )
    assert freedom > 50
    assert stats.chi2.sf(statistic, freedom) > 1e-3


@pytest.mark.parametrize("env_id", MARKOV_IDS)
def test_the_optimal_policys_mean_reward_is_minus_the_optimum(env_id):
    envs = gym.make_vec(env_id, 500, max_episode_steps=-1)
    best = sa.solve(envs)
    observations, rewards = envs.reset(seed=0)[0], []
    for _ in range(3000):
        observations, reward, *_ = envs.step(best.policy.actions_in(observations))
        rewards.append(reward)
    means = np.mean(rewards[500:], axis=0)
    assert 4 * stats.sem(means) < 0.015 * best.objective
    assert abs(means.mean() + best.objective) < 4 * stats.sem(means)


def test_an_empty_tick_leaves_the_action_pending_and_the_next_event_commits_it():
    env = gym.make("ServerAlloc-v0", render_mode="ansi")
    after = {"none": [0, 0, 0], "arrival": [1, 0, 1], "setup": [0, 1, 0]}
    seen = set()
    for seed in range(40):
        env.reset(seed=seed)
        observation, reward, _, _, info = env.step(Action.IA)
        assert (observation.tolist(), reward) == (after[info["event"]], -1.0)
        assert ("pending: IA" in env.render()) == (info["event"] == "none")
        seen.add(info["event"])
    assert seen == set(after)


# With bursts NC is always allowed, so it leaves a full queue as it is.
@pytest.mark.parametrize("env_id", [x for x in ALL_IDS if "Bursty" not in x])
def test_the_state_moves_under_the_do_nothing_action(env_id):
    env = gym.make(env_id, max_episode_steps=-1)
    env.reset(seed=0)
    late = [tuple(env.step(0)[0]) for _ in range(1500)][1000:]
    assert len(set(late)) > 1


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_a_seed_fixes_the_trajectory_and_no_global_generator_is_touched(env_id):
    before, env = global_generators(), gym.make(env_id)
    first = play(env, 200, seed=3)
    assert (play(env, 200, seed=3) == first).all()
    assert (play(gym.make(env_id), 200, seed=4) != first).any()
    assert global_generators() == before


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_a_running_environment_can_be_copied_and_pickled(env_id):
    env = gym.make(env_id)
    play(env, 50)
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    future = play(env, 100, seed=None)
    for other in copies:
        assert (play(other, 100, seed=None) == future).all()


@pytest.mark.parametrize("env_id", MARKOV_IDS)
def test_the_time_limit_truncates_and_never_terminates(env_id):
    env = gym.make(env_id)
    env.reset(seed=0)
    flags = [env.step(0)[2:4] for _ in range(env.spec.max_episode_steps)]
    assert flags == [(False, False)] * 9_999 + [(False, True)]
    assert env.spec.max_episode_steps == sa.envs.vector.TIME_LIMIT


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_observations_and_masks_are_fresh_and_typed(env_id):
    env = gym.make(env_id)
    observation, info = env.reset(seed=0)
    assert info["action_mask"].dtype == np.int8
    assert env.get_wrapper_attr("action_masks")().tolist() == info["action_mask"].tolist()
    first = observation.tolist()
    observation[:], info["action_mask"][:] = 9, 0
    observation, info = env.reset(seed=0)
    assert observation.tolist() == first
    assert info["action_mask"][0]
    assert type(env.step(np.array(1))[1]) is float


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_misuse_is_an_error(env_id):
    env = gym.make(env_id)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    env.reset()
    for action in (-1, 26, 1.0, None, "IA", np.array([0, 1])):
        with pytest.raises(ValueError, match="whole number"):
            env.step(action)
    with pytest.raises(TypeError, match="not both"):
        gym.make(env_id, system=sa.SingleSite(), setup_time=1)
    wrong = {"ServerAllocTwoSite-v0": sa.SingleSite(), "ServerAllocShaped-v0": "dual"}
    with pytest.raises(TypeError, match="takes a"):
        gym.make(env_id, system=wrong.get(env_id, sa.TwoSite()))


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_the_picture_changes_with_the_state_and_keeps_its_size(env_id):
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    empty = env.render()
    play(env, 30)
    assert (env.render().shape, empty.dtype) == (empty.shape, np.uint8)
    assert (env.render() != empty).any()


def test_features_stay_inside_their_space_however_long_the_queue():
    env = sa.envs.Features(gym.make("ServerAllocTwoSite-v0"))
    for state in ([0, 0, 0, 0, 0, 0], [10**6, 0, 500, 0, 10**4, 0]):
        assert env.observation(np.array(state, dtype=np.float32)) in env.observation_space


def test_centred_rewards_average_to_about_zero():
    env = sa.envs.CentredReward(gym.make("ServerAlloc-v0"), scale=1)
    env.reset(seed=0)
    rewards = [env.step(Action.IA)[1] for _ in range(9000)]
    assert abs(np.mean(rewards)) < 0.03 < np.std(rewards)


@pytest.mark.slow
def test_importing_loads_nothing_heavy_and_the_long_id_needs_no_import():
    heavy = {"torch", "matplotlib", "scipy", "pyarrow"}
    code = (
        f"import sys, serveralloc; print({heavy} & set(sys.modules))",
        "import gymnasium; print(gymnasium.make('serveralloc:ServerAlloc-v0').reset()[0])",
    )
    outputs = [run("-c", x) for x in code]
    assert outputs == ["set()\n", "[0. 0. 0.]\n"]


def test_value_iteration_on_the_exported_lists_reaches_minus_the_optimum():
    table = sa.envs.transitions(sa.SingleSite(0.2, max_requests=14)).as_lists()
    values = np.zeros(len(table))
    for _ in range(1200):
        new = [
            max(
                sum(p * (reward + values[after]) for p, after, reward, _ in outcomes)
                for outcomes in row.values()
            )
            for row in table.values()
        ]
        values = np.array(new) - new[0]
    # Committing an action on an empty tick would give 5.1% less here.
    assert -new[0] == close(0.985763445829, 1e-6)


@pytest.mark.parametrize(
    ("state", "text"),
    [
        ([5, 2, 1], "ooo > [##~]  3 waiting, 2 busy, 0 idle, 1 setup"),
        ([1, 3, 0], "    > [#__]  0 waiting, 1 busy, 2 idle, 0 setup"),
    ],
)
def test_the_text_shows_who_waits_and_what_each_server_does(state, text):
    env = gym.make("ServerAlloc-v0", max_servers=3, render_mode="ansi")
    env.reset(options={"state": state})
    assert env.render().splitlines()[0].endswith(text)
