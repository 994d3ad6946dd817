from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
from helpers import close
from scipy import sparse

import serveralloc as sa
from serveralloc import Action
from serveralloc.baselines import AlwaysOn, HoldingOn, OffWhenIdle
from serveralloc.mdp.solver.chains import _stationary

DUAL = sa.SingleSite()


@pytest.mark.parametrize("system", [DUAL, sa.TwoSite()])
def test_every_form_of_the_optimal_policy_has_no_gap(system):
    table = sa.solve(system).policy
    one_hot = np.eye(4 if system == DUAL else 26)[table.actions]
    for policy in (table, table.actions, table.actions.tolist(), one_hot, lambda obs: table(obs)):
        score = sa.evaluate(policy, system)
        assert abs(score.gap) < 1e-12
        assert not score.saturated


def test_an_environment_serves_as_the_system():
    env = gym.make("ServerAlloc-v0", arrival_rate=0.3)
    assert sa.evaluate(AlwaysOn(), env) == sa.evaluate(AlwaysOn(), sa.SingleSite(0.3))
    assert sa.solve(gym.make_vec("ServerAlloc-v0", 2, "sync")) == sa.solve(DUAL)


def test_a_random_policy_scores_the_mean_reward_of_its_tick_chain():
    mdp = sa.envs.transitions(DUAL)
    probabilities = np.random.default_rng(0).dirichlet([4, 4, 1, 1], len(mdp.states))
    chain = sum(probabilities[:, [a]] * mdp.matrices[a].toarray() for a in range(4))
    limit = np.linalg.matrix_power(chain, 2**16)[0]
    expected = -(limit @ (probabilities * mdp.rewards).sum(axis=1))
    score = sa.evaluate(probabilities, DUAL)
    assert score.objective == close(expected, 1e-9)
    assert score.regret.shares.sum() == close(score.gap, 1e-9)


def test_always_nc_is_scored_from_the_start_state_among_its_closed_classes():
    # The queue fills, the cap forces one server on, and from then on it is M/M/1.
    assert sa.evaluate(lambda obs: Action.NC, DUAL).objective == close(0.6 / 0.4 + 1, 1e-6)


def test_closed_classes_are_weighed_by_the_chance_of_reaching_them():
    def policy(obs):
        # A second server is started only if a request beats the first setup.
        return Action.IA if obs.tolist() in ([0, 0, 0], [1, 0, 1]) else Action.NC

    request_first = 0.6 / (0.6 + 0.5)
    two_servers = AlwaysOn().performance(DUAL).objective
    expected = request_first * two_servers + (1 - request_first) * 2.5
    score = sa.evaluate(policy, DUAL)
    assert score.objective == close(expected, 1e-6)
    assert score.regret.shares.sum() == close(score.gap, 1e-9)


def test_a_trap_that_training_would_never_see_decides_the_long_run():
    best = sa.solve(DUAL).policy

    def trapped(obs):
        # Past 30 requests, which the optimum meets once in 1e14 steps, it sheds its servers for
        # good.
        n, m, a = obs
        return best(obs) if n < 30 else Action.CA if a and m else Action.D

    assert not sa.evaluate(best, DUAL).saturated
    score = sa.evaluate(trapped, DUAL)
    assert score.saturated
    assert score.gap > 10


def test_two_wells_that_rarely_meet_are_weighed_exactly():
    # A walk that drifts to both ends, and crosses once in 1e18 steps: beyond a plain linear solve.
    up = [Fraction(1, 5)] * 30 + [Fraction(4, 5)] * 29
    chain = np.zeros((60, 60))
    weights = [Fraction(1)]
    for i, chance in enumerate(up):
        chain[i, i + 1], chain[i + 1, i] = chance / 2, (1 - chance) / 2
        weights.append(weights[-1] * chance / (1 - chance))
    chain += np.diag(1 - chain.sum(axis=1))
    visits = _stationary(sparse.csr_array(chain))
    assert visits / visits.sum() == close([float(x / sum(weights)) for x in weights], 1e-9)


def test_regret_names_the_state_and_the_better_action():
    best = sa.solve(DUAL).policy
    score = sa.evaluate(lambda obs: Action.D if obs.tolist() == [0, 1, 0] else best(obs), DUAL)
    regret = score.regret
    assert regret.states[0].tolist() == [0, 1, 0]
    assert (regret.actions[0], regret.best_actions[0]) == (Action.D, Action.NC)
    assert regret.shares[0] == close(score.gap, 1e-9)
    assert regret.time.sum() == pytest.approx(1)


def test_filling_the_chosen_cap_on_unlimited_servers_is_saturated():
    assert sa.evaluate(lambda obs: Action.IA, sa.SingleSite(max_servers=None)).saturated


def test_a_baseline_outside_the_model_is_scored_by_its_closed_form():
    system = sa.SingleSite(0.15, max_servers=1)
    score = sa.evaluate(HoldingOn(4), system)
    assert score.objective == HoldingOn(4).performance(system).objective
    assert score.gap > 0
    assert score.regret is None
    with pytest.raises(ValueError, match="outside the decision model"):
        sa.tabulate(HoldingOn(4), system)


def test_a_callable_sees_the_wrappers_of_the_environment():
    env = sa.envs.StateIndex(gym.make("ServerAlloc-v0"))
    actions = sa.solve(env).policy.actions
    assert abs(sa.evaluate(lambda index: actions[index], env).gap) < 1e-12

    shifted = gym.wrappers.TransformAction(env, lambda action: (action + 1) % 4, env.action_space)
    assert abs(sa.evaluate(lambda index: (actions[index] - 1) % 4, shifted).gap) < 1e-12


@pytest.mark.parametrize(
    ("policy", "error", "message"),
    [
        (lambda obs: 7, ValueError, r"in state \[0, 0, 0\].*from 0 to 3"),
        (lambda obs: None, ValueError, "whole number"),
        (np.zeros(5, dtype=int), ValueError, r"shape \(216,\)"),
        (np.full(216, 0.5), ValueError, "whole number"),
        (np.ones((216, 4)), ValueError, "add up to 1"),
        (np.full((216, 4), np.nan), ValueError, "add up to 1"),
        (OffWhenIdle, TypeError, "is a class"),
        ("ppo", TypeError, "not str"),
    ],
)
def test_a_bad_policy_is_refused_with_the_cause(policy, error, message):
    with pytest.raises(error, match=message):
        sa.evaluate(policy, DUAL)


def test_swapped_arguments_are_refused():
    with pytest.raises(TypeError, match="expected a SingleSite"):
        sa.evaluate(DUAL, AlwaysOn())


@pytest.mark.filterwarnings("ignore::serveralloc.CapWarning")
def test_saturated_means_more_than_a_millionth_of_the_time_at_the_cap_on_requests():
    def score(cap):
        system = sa.SingleSite(0.5, max_servers=1, max_requests=cap)
        return sa.evaluate(np.full(len(sa.solve(system).policy.states), Action.IA), system)

    # In M/M/1/K at a load of 1/2, the queue is full for 1 / (2^(K + 1) - 1) of the time.
    over, under = score(18), score(19)
    assert over.cap_probability == close(1 / (2**19 - 1), 1e-6)
    assert (over.saturated, under.saturated) == (True, False)


def test_a_policy_that_the_chosen_cap_on_servers_holds_back_draws_a_warning(short_audit):
    with pytest.warns(UserWarning, match="of the 1,000 servers.*true gap may be far larger"):
        sa.evaluate(lambda obs: Action.IA, sa.SingleSite(max_servers=1000))
