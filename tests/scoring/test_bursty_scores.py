"""Exact and estimated gaps under bursts, against chains that are written out apart."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from helpers import BURSTY, SEEN, bursty_objective, close, reference, system_of

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.mdp.solver.optimum import model_of

SMALL = replace(BURSTY, max_requests=8)
pytestmark = pytest.mark.filterwarnings("ignore::serveralloc.CapWarning")


def off_when_idle(observation):
    n, m, a = observation[:3]
    return 1 if m + a < n else 0 if m + a == n else 2 if a else 3


def softly(counts):
    probabilities = np.full(4, 0.05)
    probabilities[off_when_idle(counts)] += 0.8
    return probabilities


@pytest.mark.parametrize("row", reference("bursty"), ids=lambda row: row["name"])
def test_off_when_idle_has_the_references_objective(row):
    # The reference has this cap, which lowers the pool's value by 1.8e-6.
    system = replace(system_of(row), max_requests=100)
    assert b.OffWhenIdle().performance(system).objective == close(row["off_when_idle"], 1e-7)


@pytest.mark.parametrize("env_id", ["ServerAllocBursty-v0", "ServerAllocShaped-v0"])
@pytest.mark.parametrize("is_visible", [False, True])
def test_a_stochastic_policy_is_scored_exactly(env_id, is_visible, short_audit):
    env = gym.make(env_id, system=replace(SMALL, phase_visible=is_visible))
    expected = bursty_objective(SMALL, lambda x, _: [(p, i, 0) for i, p in enumerate(softly(x))])
    score = sa.evaluate(
        lambda _: softly(env.unwrapped.state), env, deterministic=False, masked=False
    )
    assert score.objective == close(expected, 1e-9)


def test_a_gap_is_from_the_lower_bound_and_the_optimum_scores_its_upper_one():
    best, score = sa.solve(BURSTY), sa.evaluate(off_when_idle, BURSTY)
    assert (score.optimum, score.regret) == (best.lower_bound, None)
    assert score.gap == close(score.objective / best.lower_bound - 1, 1e-12)
    assert sa.evaluate(best.policy, BURSTY).gap == score.width > 0
    with pytest.raises(ValueError, match="estimate_gap"):
        sa.evaluate(best.policy, SMALL)


def test_with_the_phase_visible_the_regrets_add_up_to_the_gap():
    score = sa.evaluate(off_when_idle, SEEN)
    assert (score.regret.shares.sum(), score.width) == (close(score.gap, 1e-8), 0)
    assert score.objective == close(sa.evaluate(off_when_idle, BURSTY).objective, 1e-10)


def test_a_table_that_reads_the_phase_cannot_play_where_it_is_hidden():
    for system in (BURSTY, sa.SingleSite()):
        with pytest.raises(ValueError, match="reads the phase"):
            sa.evaluate(sa.solve(SEEN).policy, system)


def test_the_first_phase_counts_where_it_decides_the_long_run():
    def policy(observation):
        _, m, a, is_burst = observation
        # The first tick starts a server in any case, and in a burst the next starts another.
        return int(m + a == 0 or (m, a, is_burst) == (0, 1, 1))

    system = replace(SEEN, arrival_rates=(0.1, 0.5), phase_times=(3e6, 1e6))
    # In a burst the first setup ends within its tick with this chance.
    quick = 1 / system.setup_time / model_of(system).tick_rate
    assert sa.evaluate(policy, system).cost == close(1 + (1 - quick) / 4, 1e-5)


def test_a_random_action_that_is_held_is_memory(short_audit):
    from serveralloc.agents import ServerAllocVecEnv

    env = ServerAllocVecEnv(BURSTY, 1, hold_actions=True)
    held = sa.evaluate(lambda x: np.array([off_when_idle(x[0])]), env)
    assert held.objective == close(sa.evaluate(off_when_idle, BURSTY).objective, 1e-10)
    with pytest.raises(ValueError, match="estimate_gap"):
        sa.evaluate(lambda x: np.array([softly(x[0])]), env, deterministic=False)


@pytest.mark.parametrize(("stages", "hold_time"), [(None, 5 / 3.6), (2, 3.0), (1, 0.0)])
def test_the_hold_on_timer_is_scored_exactly(stages, hold_time):
    ticks = round(hold_time * 3.6, 6)
    count, chance = (stages, stages / ticks) if stages and ticks else (ticks, 1)

    def decide(counts, done):
        if counts[0] < counts[1] and not counts[2] and done < count:
            return [(chance, 0, done + 1), (1 - chance, 0, done)]
        return [(1, off_when_idle(counts), 0)]

    score = sa.evaluate(b.HoldingOn(hold_time, stages), SMALL)
    assert score.objective == close(bursty_objective(SMALL, decide), 1e-9)


def test_a_timer_earns_its_place_and_no_closed_form_is_used_for_the_mean_rate():
    system = system_of(reference("bursty")[0])
    found = b.that_fit(system)
    timer, *others = found
    assert isinstance(timer, b.HoldingOn)
    assert found[timer].objective < 0.8 * found[others[0]].objective
    for policy in others:
        played = sa.evaluate(sa.tabulate(policy, system), system)
        assert found[policy].objective == close(played.objective, 1e-6)
    for refused in (b.AllTogether().performance, b.best_single_server, b.Proactive().performance):
        with pytest.raises(ValueError, match=r"bursts|does not fit"):
            refused(system)


@pytest.mark.slow
@pytest.mark.parametrize("system", [BURSTY, SEEN], ids=["hidden", "visible"])
def test_estimates_cover_the_exact_gap(system):
    table = sa.tabulate(off_when_idle, system)
    exact = sa.evaluate(table, system).gap
    intervals = [sa.estimate_gap(table, system, 10_000, seed).gap_interval for seed in range(40)]
    # At 95%, fewer than 34 of 40 has a chance of 0.3%.
    assert sum(low <= exact <= high for low, high in intervals) >= 34


@pytest.mark.slow
def test_the_optimum_plays_as_it_was_scored_and_with_almost_no_noise():
    estimate = sa.estimate_gap(sa.solve(BURSTY).policy, BURSTY, 50_000, confidence=0.999)
    low, high = estimate.gap_interval
    assert low <= estimate.width <= high < low + 1e-4


def test_a_policy_with_a_timer_is_refused_and_then_estimated(short_audit):
    idle = 0

    def timer(observation):
        nonlocal idle
        is_holding = observation[0] < observation[1] and not observation[2] and idle < 9
        idle = (idle + 1) * is_holding
        return 0 if is_holding else off_when_idle(observation)

    env = gym.make("ServerAllocBursty-v0", system=BURSTY)
    with pytest.raises(ValueError, match="estimate_gap"):
        sa.evaluate(timer, env)
    low, high = sa.estimate_gap(timer, env, 30_000, confidence=0.999).gap_interval
    assert low <= sa.evaluate(b.HoldingOn(9 / 3.6, None), BURSTY).gap <= high < 1.5 * low


def test_the_best_pool_is_found_when_the_least_one_barely_carries_the_load():
    system = sa.BurstySite((1.4999999, 3), (100, 50), max_servers=5)
    best = b.FixedPool.best(system)
    assert best == min(map(b.FixedPool, (3, 4, 5)), key=lambda x: x.performance(system).objective)


def test_a_run_that_meets_few_bursts_draws_a_warning():
    system = replace(SEEN, phase_times=(1e5, 2e4))
    with pytest.warns(UserWarning, match=r"about 0\.0025 bursts"):
        sa.estimate_gap(b.OffWhenIdle(), system, 1000)
    with pytest.warns(UserWarning, match="bursts"):
        sa.simulate(b.OffWhenIdle(), system, requests=100)


def test_policies_with_memory_report_their_time_at_a_small_cap():
    timer, rule = (sa.evaluate(x, SMALL) for x in (b.HoldingOn(0), b.OffWhenIdle()))
    assert (timer.cap_probability, timer.saturated) == (close(rule.cap_probability, 1e-9), True)
    best = sa.solve(SMALL)
    assert sa.evaluate(best.policy, SMALL).cap_probability == best.cap_probability > 1e-3


def test_the_hold_on_timer_plays_in_the_environment():
    timer = b.HoldingOn(3, 2)
    low, high = sa.estimate_gap(timer, BURSTY, 50_000, confidence=0.999).gap_interval
    assert low <= sa.evaluate(timer, BURSTY).gap <= high < 1.5 * low


def test_the_optimum_is_not_taken_for_optimal_behind_what_changes_its_play(short_audit):
    from serveralloc.agents import ServerAllocVecEnv

    policy, plain = sa.solve(BURSTY).policy, gym.make("ServerAllocBursty-v0", system=BURSTY)
    assert sa.evaluate(policy, plain).gap < 5e-4
    held = ServerAllocVecEnv(BURSTY, 2, hold_actions=True, stagger=False)
    never_releases = gym.wrappers.TransformAction(plain, lambda x: x % 3, None)
    for env in (held, never_releases, gym.wrappers.DelayObservation(plain, 5)):
        for score in (sa.evaluate, sa.simulate):
            with pytest.raises(ValueError, match="estimate_gap"):
                score(policy, env)


@pytest.mark.slow
def test_the_best_timer_may_last_for_more_ticks_than_can_be_counted():
    system = sa.BurstySite((0.002, 0.1), (2000, 500), 100, 30, 250, 1, phase_visible=True)
    best = b.HoldingOn.best(system).performance(system).objective
    assert best <= b.HoldingOn(60, 20).performance(system).objective
