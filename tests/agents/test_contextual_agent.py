"""The model-based contextual agent: its model, its plans, and the policy that it learns."""

from collections import defaultdict
from dataclasses import asdict
from statistics import fmean, median
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import ROOT

import serveralloc as sa
from serveralloc.agents import AGENTS, train
from serveralloc.agents.catalogue import Task
from serveralloc.agents.planning import PlannedStates, plan
from serveralloc.envs.features import features
from serveralloc.leaderboard import Entry
from serveralloc.mdp.actions import EFFECTS
from serveralloc.mdp.scenarios import SUITES, is_inside_ranges
from serveralloc.mdp.solver.optimum import model_of

ID, AGENT = "ServerAllocContextual-v0", "model-based-contextual"
LIGHT = sa.SingleSite(0.4, setup_time=0.7, delay_weight=0.4, max_servers=4)
HEAVY = sa.SingleSite(2, setup_time=4, delay_weight=2, max_servers=4)


def learn(steps, seed=0, systems=(LIGHT, HEAVY), **changes):
    """The policy alone, since `train` takes longer to score its curve than to learn it."""
    agent, contexts = AGENTS[AGENT], {"contexts": [*map(asdict, systems)]}
    return agent.load()(Task(contexts, steps, seed, agent.settings | changes, lambda *_: None))


def gap(policy, system):
    return sa.evaluate(policy.actions_on(system), system).gap


def means_inside_and_outside(gaps):
    inside = {name for name, system in SUITES["contextual"].items() if is_inside_ranges(system)}
    return fmean(gaps[x] for x in inside), fmean(gaps[x] for x in gaps.keys() - inside)


@pytest.fixture(scope="module")
def policy():
    return learn(50_000, planned_contexts=100, policy_updates=4000, model_updates=5000)


def test_one_policy_learns_two_systems_that_need_different_actions(policy):
    # Eight other seeds gave at most 0.12. The optimum of either system has over 0.6 on the other.
    assert max(gap(policy, LIGHT), gap(policy, HEAVY)) < 0.2


def test_all_very_long_queues_get_the_same_logits(policy):
    counts = np.array([[10, 2, 0], [20, 2, 0], [60, 2, 0]])
    shown = np.hstack([features(counts), np.zeros((3, 3), np.float32)])
    short, long, longer = (policy(torch.from_numpy(x)).tolist() for x in shown)
    assert short != long == longer


@pytest.mark.parametrize("system", [LIGHT, HEAVY, sa.SingleSite(3.6, 1, 5, 0.25, 8)])
def test_a_plan_in_the_true_model_is_the_optimum(system):
    true = model_of(system)
    states = PlannedStates(true.space, true.masks, longest_queue=200)
    shifts = np.array([(0, *x) for x in EFFECTS.values()])
    n, m, a = np.moveaxis(states.counts[:, None] + shifts, -1, 0).clip(0)
    rates = np.stack([0 * n + system.arrival_rate, np.minimum(n, m), a / system.setup_time], -1)
    events = np.array([(1, 0, 0), (-1, 0, 0), (0, 1, -1)])
    model = SimpleNamespace(
        actions=np.arange(4).repeat(3),
        changes=(shifts[:, None] + events).reshape(-1, 3),
        predict=lambda _: (rates.reshape(-1, 12), system.delay_weight * n + m + a),
    )
    regrets, shares = plan(model, states, None, states.masks.argmax(axis=1), gamma=1)

    actions = np.empty(true.n_states, dtype=int)
    actions[true.space.index(states.counts)] = regrets.argmin(axis=1)
    assert sa.evaluate(actions, system).gap < 1e-5
    assert np.array_equal(np.isfinite(regrets), states.masks)
    assert shares.sum() == pytest.approx(1)


@pytest.mark.parametrize("steps", [1, 30])
def test_a_budget_too_small_to_learn_from_still_gives_a_policy(steps):
    assert learn(steps)(torch.zeros(gym.make(ID).observation_space.shape)).isfinite().all()


def test_a_pool_too_large_to_plan_in_is_refused():
    with pytest.raises(ValueError, match="past its limit of 10,000; lower max_servers"):
        learn(1000, systems=[sa.SingleSite(2, max_servers=30)])


@pytest.mark.slow
def test_a_million_steps_come_near_the_optimum_and_the_scorer_reads_the_same_tables(short_audit):
    run = train(AGENT, "contextual", steps=1_000_000, seed=100)
    gaps = {x: y.gap for x, y in sa.evaluate_suite(run.policy, gym.make(ID), masked=True).items()}
    assert gaps == {name: curve[-1][1] for name, curve in run.curves.items()}
    inside, outside = means_inside_and_outside(gaps)
    assert inside < 0.015
    assert outside < 0.06


@pytest.mark.slow
def test_the_median_official_run_is_within_half_a_percent_inside_the_ranges():
    runs = defaultdict(dict)
    for path in (ROOT / "leaderboard/official").glob(f"context-*_{AGENT}_*"):
        entry = Entry.load(path)
        if entry.steps == 10_000_000:
            runs[entry.seed][entry.scenario] = sa.evaluate(entry.policy).gap
    inside, outside = zip(*map(means_inside_and_outside, runs.values()), strict=True)
    assert sorted(runs) == [0, 1, 2, 3, 4]
    assert median(inside) < 0.005
    assert median(outside) < 0.025
