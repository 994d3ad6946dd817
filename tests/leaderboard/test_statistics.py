"""Shared ranks, the rows that runs fall into, and the intervals across seeds."""

import json

import numpy as np
import pytest
from scipy import stats

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.leaderboard import Entry, Row, build, submit
from serveralloc.leaderboard.formatting import marked_gap
from serveralloc.leaderboard.statistics import (
    bootstrap_interval,
    interquartile_mean,
    median_interval,
)

BEST = sa.solve(sa.SingleSite()).policy
# Six policies with six different gaps on `dual`.
POLICIES = [BEST, b.OneAlwaysOn(2, 3), b.FixedPool(1), b.OffWhenIdle(), b.AlwaysOn()]
POLICIES += [b.OneAlwaysOn(4, 6)]


def agents():
    return [row for row in build("dual", official=False).rows if row.kind == "agent"]


def test_equal_gaps_share_a_rank_and_the_next_is_skipped():
    for name, policy in {"a": BEST, "b": b.AlwaysOn(), "c": BEST, "d": b.AlwaysOn()}.items():
        submit(policy, "dual", name, steps=10)
    assert {row.name: row.rank for row in agents()} == {"a": 1, "c": 1, "b": 3, "d": 3}
    overall = {x.name: x.rank for x in build("dual", official=False).overall}
    assert overall == {"optimum": 1, "a": 1, "c": 1, "the paper's best simple policy": 4} | {
        "b": 5,
        "d": 5,
    }


def test_a_perfect_new_run_ties_with_the_official_ones():
    submit(BEST, "dual", "mine", steps=10**7)
    (mine,) = (row for row in build("dual").rows if row.source == "local")
    assert mine.rank == 1


@pytest.mark.parametrize(
    ("runs", "rows"),
    [
        ([(None, 205_486), (None, 203_432), (None, 171_000)], [(3, 10**6)]),
        # One seed passes the budget by a little, and takes its row along.
        ([(0, 99_000), (1, 104_000), (2, 107_000)], [(3, 10**6)]),
        ([(0, 200_000), (1, 900_000)], [(1, 10**6), (1, 10**6)]),
        ([(0, 200_000), (1, 201_000), (0, 250_000), (1, 251_000)], [(2, 10**6), (2, 10**6)]),
        ([(0, 92_000), (1, 92_000), (0, 100_000), (1, 100_000)], [(2, 10**5), (2, 10**5)]),
        # Early stopping.
        ([(0, 20_000), (1, 35_000), (2, 50_000), (3, 90_000)], [(4, 10**5)]),
        ([(0, None), (1, 0), (2, None), (3, 0)], [(2, 10**5), (2, None)]),
    ],
)
def test_runs_of_about_one_length_share_a_row(runs, rows):
    for policy, (seed, steps) in zip(POLICIES, runs, strict=False):
        submit(policy, "dual", "mine", seed=seed, steps=steps, settings={"seed": seed})
    found = agents()
    assert sorted(((x.seeds, x.budget) for x in found), key=str) == rows
    assert {x.label for x in found} == {"mine (yours)"}


def test_each_seeds_last_checkpoint_is_in_one_row_even_where_the_steps_overlap():
    for seed, steps in enumerate([200_000, 260_000, 320_000]):
        submit(b.AlwaysOn(), "dual", "mine", seed=seed, steps=steps)
        submit(BEST, "dual", "mine", seed=seed, steps=steps + 70_000)
    assert [(row.seeds, row.distinct, row.steps) for row in agents()] == [
        (3, 1, 390_000),
        (3, 1, 320_000),
    ]


def test_runs_with_no_seed_that_reach_one_policy_all_count_but_a_copy_does_not():
    for steps, policy in enumerate([BEST, BEST, BEST, b.OffWhenIdle(), b.AlwaysOn()], 1000):
        path = submit(policy, "dual", "mine", steps=steps)
    path.with_name("copy.json.gz").write_bytes(path.read_bytes())
    assert [(row.seeds, round(row.gap, 9)) for row in agents()] == [(5, 0)]


def test_runs_that_do_not_count_overall_are_reported(cli):
    for seed, policy in enumerate(POLICIES[:3]):
        submit(policy, "dual", "mine", seed=seed, settings={"run": f"run {seed}"})
    assert build("dual", official=False).overall[1].runs_left_out == 2
    for words in ([], ["--overall"], ["--scenario", "dual", "--format", "html"]):
        assert "leaves out 2 of its runs" in cli("leaderboard", "--no-official", *words).stdout


@pytest.mark.slow
def test_one_recorded_run_makes_its_row_an_estimate_and_its_copies_count_once(cli):
    submit(BEST, "dual", "mine", seed=0)
    run = Entry.load(submit(b.OffWhenIdle(), "dual", "mine", seed=1, as_run=True)).policy
    submit(run, "dual", "mine", seed=2)
    (row,) = agents()
    assert (row.seeds, row.estimated, [x["estimated"] for x in row.runs]) == (
        2,
        True,
        [False, True],
    )
    assert "same recorded run" in cli("verify", "serveralloc-entries", fails=True).stderr


@pytest.mark.parametrize("n", [5, 6, 9, 10, 30, 2000])
def test_the_interval_for_a_median_has_its_stated_level(n):
    (low, high), level = median_interval(range(n))
    assert low + high == n - 1
    assert level == pytest.approx(1 - 2 * stats.binom.cdf(low, n, 0.5))
    assert level == 0.9375 if n == 5 else level >= 0.95
    assert 1 - 2 * stats.binom.cdf(low + 1, n, 0.5) < 0.95


def test_only_five_different_seeds_give_an_interval(cli):
    for seed, policy in enumerate(POLICIES[:5]):
        assert [row.seed_interval for row in agents()] in ([], [None])
        submit(policy, "dual", "mine", seed=seed, steps=10)
    (row,) = agents()
    assert (row.seed_interval, row.seed_confidence) == ((row.gap_min, row.gap_max), 0.9375)
    words = "leaderboard", "--no-official", "--scenario", "dual"
    assert "94%: 0.000% to 25.66%" in cli(*words).stdout
    record = next(x for x in json.loads(cli(*words, "--format", "json").stdout) if x["seeds"])
    assert (record["seed_high"], record["gap_high"]) == (row.gap_max, None)

    submit(POLICIES[5], "dual", "mine", seed=0, steps=10)
    assert [(row.seeds, row.seed_interval) for row in agents()] == [(6, None)]
    for command in (words, words[:2]):
        assert "Seed 0 is stored with several policies" in cli(*command).stdout


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (3, 5), (8, 5), (3, 7)])
def test_the_interquartile_mean_is_rliables(shape):
    gaps = np.random.default_rng(0).lognormal(size=shape)
    assert interquartile_mean(gaps) == pytest.approx(stats.trim_mean(gaps, 0.25, axis=None))


def test_more_seeds_on_an_easy_scenario_gain_nothing():
    hard = [0.4, 0.5, 0.6, 0.7]
    assert interquartile_mean([[0.0] * 400, hard]) == pytest.approx((0.4 + 0.5) / 4)


@pytest.mark.parametrize("paired", [False, True])
def test_the_bootstrap_agrees_with_scipys(paired):
    rng = np.random.default_rng(1)
    # Each seed is good or bad on all scenarios, so that pairing matters.
    gaps = rng.lognormal(size=8) + rng.lognormal(sigma=0.3, size=(4, 8))

    def iqm(*samples, axis):
        return stats.trim_mean(np.concatenate(samples, axis=axis), 0.25, axis=axis)

    expected = stats.bootstrap(
        gaps, iqm, n_resamples=50_000, paired=paired, method="percentile", random_state=rng
    ).confidence_interval
    # The ends of 10,000 resamples vary by about 1% of the width. Pairing nearly doubles it.
    assert bootstrap_interval(gaps, paired) == pytest.approx(expected, abs=0.05 * np.ptp(expected))


def test_the_overall_ranking_has_the_interquartile_mean_of_the_runs(cli):
    board = build(["single", "dual"])
    ppo = next(x for x in board.overall if (x.name, x.budget) == ("ppo", 10**5))
    gaps = [x["gap"] for x in board.runs if (x["name"], x["budget"]) == ("ppo", 10**5)]
    assert (len(gaps), ppo.iqm_gap) == (10, pytest.approx(stats.trim_mean(gaps, 0.25)))
    assert min(gaps) < ppo.iqm_interval[0] < ppo.iqm_gap < ppo.iqm_interval[1] < max(gaps)
    assert ppo in build(["dual", "single"]).overall

    words = "leaderboard", "--scenario", "single", "--scenario", "dual", "--overall"
    records = json.loads(cli(*words, "--budget", "100k", "--format", "json").stdout)
    found = {x["name"]: (x["iqm_low"], x["iqm_high"]) for x in records}
    assert (found["ppo"], found["optimum"]) == (ppo.iqm_interval, (None, None))


def test_one_agent_for_many_systems_is_resampled_by_whole_runs():
    scenarios = ["context-1", "context-3"]
    for scenario in scenarios:
        for seed in range(5):
            submit(b.FixedPool(2 + seed), scenario, "seeded", seed=seed)
            submit(b.FixedPool(2 + seed), scenario, "unseeded")
    board = build(scenarios, official=False)
    runs = sorted((x for x in board.runs if x["name"] == "seeded"), key=lambda x: x["seed"])
    gaps = [[x["gap"] for x in runs if x["scenario"] == name] for name in scenarios]
    found = {x.name: x.iqm_interval for x in board.overall}
    assert found["seeded"] == bootstrap_interval(gaps, paired=True)
    assert found["seeded"] != bootstrap_interval(gaps, paired=False)
    assert found["unseeded"] is None


@pytest.mark.parametrize(("saturated", "mark"), [(0, "†"), (1, "†"), (2, "")])
def test_a_median_is_marked_if_a_saturated_run_could_raise_it(saturated, mark):
    runs = tuple({"saturated": place == saturated} for place in range(3))
    row = Row("dual", "mine", "agent", 0.2, 0.1, 0.3, seeds=3, runs=runs)
    assert marked_gap(row) == f"20.00%{mark}"
