from collections import Counter, defaultdict
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from helpers import BURSTY, SEEN, bursty_tick, close
from scipy import stats

import serveralloc as sa
from serveralloc.envs.held_actions import HeldActions

ID = "ServerAllocBursty-v0"


def test_the_exported_chain_is_the_one_that_is_specified():
    system = replace(SEEN, max_requests=4)
    mdp = sa.envs.transitions(system)
    states = [*map(tuple, mdp.states.tolist())]
    assert mdp.masks[:, 0].all()
    for i, by_action in mdp.as_lists().items():
        for action, outcomes in by_action.items():
            probabilities, cost = bursty_tick(system, states[i], action)
            found = {states[after]: chance for chance, after, *_ in outcomes if chance > 1e-12}
            assert (found, outcomes[0][2]) == (pytest.approx(probabilities), -cost)
    with pytest.raises(ValueError, match="phase_visible"):
        sa.envs.transitions(BURSTY)


@pytest.mark.parametrize("is_vector", [False, True])
def test_sampled_ticks_follow_it(is_vector):
    system, copies = replace(SEEN, max_requests=3), 200 if is_vector else 1
    env = gym.make_vec(ID, copies, system=system) if is_vector else gym.make(ID, system=system)
    before, counts = env.reset(seed=0)[0], defaultdict(Counter)
    for actions in np.random.default_rng(0).integers(4, size=(40_000 // copies, copies)):
        after = env.unwrapped.step(actions if is_vector else actions[0])[0]
        rows = (np.atleast_2d(x).astype(int).tolist() for x in (before, after))
        for state, following, action in zip(*rows, actions, strict=True):
            counts[tuple(state), action][tuple(following)] += 1
        before = after
    statistic = freedom = 0
    for (state, action), seen in counts.items():
        probabilities, total = bursty_tick(system, state, action)[0], seen.total()
        assert set(seen) <= set(probabilities)
        statistic += sum((seen[x] - total * p) ** 2 / (total * p) for x, p in probabilities.items())
        freedom += len(probabilities) - 1
    assert stats.chi2.sf(statistic, freedom) > 1e-3


def test_episodes_start_empty_in_the_long_run_law_of_the_phase():
    single, vector = (
        gym.make(ID, system=SEEN),
        gym.make_vec(ID, 2000, system=SEEN, max_episode_steps=1),
    )
    starts = [
        np.array([single.reset(seed=seed)[0] for seed in range(2000)]),
        vector.reset(seed=0)[0],
    ]
    vector.step(np.ones(2000, dtype=int))
    starts.append(vector.step(np.ones(2000, dtype=int))[0])
    for rows in starts:
        assert not rows[:, :3].any()
        assert stats.binomtest(int(rows[:, 3].sum()), 2000, 5 / 17).pvalue > 1e-3
    for phase in (0, 1):
        assert single.reset(options={"state": [2, 1, 0, phase]})[0].tolist() == [2, 1, 0, phase]


@pytest.mark.parametrize("env_id", [ID, "ServerAllocShaped-v0"])
def test_nothing_that_an_agent_is_given_tells_a_hidden_phase(env_id):
    """Two silent ticks in a row give one outcome, whatever the phase did meanwhile."""
    shown, phases = set(), set()
    seen = gym.make(ID, system=SEEN)
    for seed in range(300):
        hidden = sa.envs.RecordRegret(gym.make(env_id, system=BURSTY, render_mode="ansi"))
        steps = [hidden.reset(seed=seed), hidden.step(1), hidden.step(0)]
        truth = [seen.reset(seed=seed)[0], seen.step(1)[0], seen.step(0)[0]]
        if all(x[:3].tolist() == [0, 0, 1] for x in truth[1:]):
            exact = [
                [np.asarray(x).tolist() for x in (*step[:-1], *step[-1].values())] for step in steps
            ]
            shown.add(repr((exact, hidden.render(), hidden.unwrapped.state)))
            phases.add(tuple(x[3] for x in truth))
    assert len(phases) >= 4
    assert len(shown) == 1


def test_a_visible_phase_is_rendered_and_its_change_is_an_event():
    env = gym.make(ID, system=SEEN, render_mode="ansi")
    phase, changes = env.reset(seed=0)[0][3], 0
    for _ in range(500):
        observation, *_, info = env.step(1)
        assert (info["event"] == "phase") == (observation[3] != phase)
        changes, phase = changes + (observation[3] != phase), observation[3]
        assert env.render().endswith(f"phase: {'burst' if phase else 'calm'}\n")
    assert changes > 5


def test_making_an_environment_does_not_solve_the_hidden_problem(monkeypatch):
    monkeypatch.delattr("serveralloc.mdp.solver.optimum.solve_hidden")
    for make in (gym.make, gym.make_vec):
        assert not make(ID, setup_time=3.25).reset(seed=0)[0].any()


@pytest.mark.slow
def test_the_optimum_earns_its_objective_in_the_environment_and_has_almost_no_regret():
    env, best = sa.envs.RecordRegret(gym.make_vec(ID, 40, system=BURSTY)), sa.solve(BURSTY)
    observations, rewards, regrets = env.reset(seed=0)[0], [], []
    for _ in range(2500):
        observations, reward, *_, info = env.step(best.policy(observations))
        rewards.append(reward)
        regrets.append(info["regret"])
    assert stats.ttest_1samp(np.mean(rewards[200:], axis=0), -best.objective).pvalue > 1e-3
    assert np.mean(regrets) == close(best.objective - best.lower_bound, 0.25)


def test_a_held_step_is_distributed_as_its_ticks_are():
    held, plain = (
        HeldActions(BURSTY, 20_000, max_action_repeat=6),
        gym.make_vec(ID, 20_000, system=BURSTY),
    )
    held.reset(0)
    plain.reset(seed=1)
    for _ in range(2):
        held.restart(np.ones(20_000, dtype=bool))
        observations, _, ticks = held.step(np.zeros(20_000, dtype=int))
    has_arrived = np.array([plain.step(np.zeros(20_000, dtype=int))[0][:, 0] > 0 for _ in range(6)])
    waits = np.where(has_arrived[-1], has_arrived.argmax(axis=0) + 1, 0)
    table = [np.bincount(x) for x in (waits, ticks * (observations[:, 0] > 0))]
    assert stats.chi2_contingency(table).pvalue > 1e-3
    assert (ticks[observations[:, 0] == 0] == 6).all()


def test_features_take_a_fourth_number_only_if_it_is_the_phase():
    seen = sa.envs.Features(gym.make(ID, system=SEEN))
    assert [seen.reset(options={"state": [0, 0, 0, z]})[0][-1] for z in (0, 1)] == [-1, 1]
    space = gym.spaces.Box(0, 99, (4,))
    averaged = gym.wrappers.TransformObservation(gym.make(ID), lambda x: np.append(x, 0.7), space)
    for env in (averaged, gym.make("CartPole-v1")):
        with pytest.raises(ValueError, match="raw counts"):
            sa.envs.Features(env)
