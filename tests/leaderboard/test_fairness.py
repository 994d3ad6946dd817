"""Budgets, self-reported columns, curves, and entries for policies that sample or remember."""

import gzip
import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from user_wrappers import IdleTimer, make

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.leaderboard import Entry, build, submit, to_html
from serveralloc.leaderboard.charts import band_of

DUAL = sa.SingleSite()
BEST = sa.solve(DUAL).policy
PROBABILITIES = 0.8 * np.eye(4)[BEST.actions] + [0, 0.15, 0, 0.05]


def mine():
    return [row for row in build("dual", official=False).rows if row.source == "local"]


def document_at(path):
    return json.loads(gzip.decompress(path.read_bytes()))


def test_agents_are_ranked_only_against_those_with_the_same_budget(cli):
    runs = [
        ("quick", b.AlwaysOn(), 100_352),
        ("quicker", b.OffWhenIdle(), 2000),
        ("quick", b.OneAlwaysOn(2, 3), 120_000),
        ("slow", BEST, 10_000_000),
        ("slower", BEST, 20_000_000),
    ]
    for name, policy, steps in runs:
        submit(policy, "dual", name, steps=steps)
    expected = {
        ("quicker", 100_000): 1,
        ("quick", 100_000): 2,
        ("quick", 1_000_000): 1,
        ("slow", 10_000_000): 1,
        ("slower", None): 1,
    }
    assert {(row.name, row.budget): row.rank for row in mine()} == expected
    overall = build("dual", official=False).overall
    assert [(x.name, x.budget) for x in overall if x.kind == "agent"] == list(expected)
    assert [x.rank for x in overall if x.budget == 100_000] == [1, 2, 3, 4]
    assert (
        cli("leaderboard", "--no-official", "--scenario", "dual", "--overall").stdout.count(
            "Overall"
        )
        == 4
    )


def test_a_fixed_pool_is_a_marked_row_and_counts_as_the_best_simple_policy():
    board = build(["dual", "pool"], official=False)
    first = next(row for row in board.rows if (row.scenario, row.kind) == ("pool", "simple"))
    assert (first.label, first.in_paper) == ("FixedPool(servers=3) (not the paper's)", False)
    assert {x.name: round(x.worst_gap, 4) for x in board.overall} == {
        "optimum": 0,
        "the best simple policy": 0.0621,
        "the paper's best simple policy": 0.2190,
    }


@pytest.mark.slow
def test_one_table_under_many_seeds_shows_as_one_policy_and_says_what_is_self_reported(cli):
    for seed in range(50):
        submit(BEST, "dual", "padded", seed=seed, steps=1)
    (row,) = mine()
    assert (row.seeds, row.distinct) == (50, 1)
    for form in ("table", "markdown", "html"):
        text = cli("leaderboard", "--no-official", "--scenario", "dual", "--format", form).stdout
        assert (
            "seeds, steps and so budgets, the use of the model, and curves are self-reported"
            in text
        )


@pytest.mark.parametrize(
    ("curve", "is_false"),
    [
        ([(100, 0.9), (1000, 0.2566)], False),
        ([(100, 0.9), (600, 0.3)], False),
        ([(100, 0.9), (1000, 0.0)], True),
        ([(1000, 0.0), (100, 0.2566)], True),
        ([(100, 0.9), (1000, 0.24)], True),
        ([(100, 0.9), (600, 0.0)], True),
    ],
)
def test_a_curve_that_disagrees_with_its_policy_is_flagged_and_not_drawn(cli, curve, is_false):
    submit(b.AlwaysOn(), "dual", "mine", steps=1000, curve=curve)
    text = cli("leaderboard", "--no-official", "--scenario", "dual").stdout
    page = to_html(build("dual", official=False))
    assert ("disagrees" in text, "disagrees" in page, "<polyline" not in page) == (is_false,) * 3


def test_a_curve_is_the_median_of_the_seeds_in_a_band():
    gap = sa.evaluate(b.AlwaysOn(), DUAL).gap
    for seed, first in enumerate([1, 10, 0.1]):
        submit(
            b.AlwaysOn(),
            "dual",
            "mine",
            seed=seed,
            steps=10_000,
            curve=[(100, first), (10_000, gap)],
        )
    band = 10 ** band_of(*mine())
    assert band[[0, -1]] == pytest.approx(np.array([[100, 0.1, 1, 10], [10_000, gap, gap, gap]]))


def test_a_built_in_agents_curve_is_sampled_geometrically():
    steps = [x for x, _ in sa.agents.train("planner", DUAL, steps=100_000).curve]
    assert np.log10(steps) == pytest.approx(np.arange(3, 5.1, 0.25), abs=0.1)


def test_a_sampling_policy_stores_its_probabilities_and_keeps_its_exact_gap(cli):
    index = sa.envs.StateIndex(make())
    path = submit(lambda x: PROBABILITIES[x], index, "soft", deterministic=False, masked=False)
    gap = sa.evaluate(PROBABILITIES, DUAL).gap
    (row,) = mine()
    assert (row.gap, row.estimated, document_at(path)["version"]) == (pytest.approx(gap), False, 2)
    assert json.loads(cli("evaluate", path, "--format", "json").stdout)["gap"] == pytest.approx(gap)
    assert sa.simulate(Entry.load(path).policy, DUAL, requests=100).objective > 0
    assert "Policy map: soft" in to_html(build("dual", official=False))


def test_version_1_is_written_wherever_it_suffices():
    for policy in (BEST, np.eye(4)[BEST.actions], lambda x: np.eye(4)[BEST(x)]):
        path = submit(policy, "dual", "mine", deterministic=False)
        assert (document_at(path)["version"], Entry.load(path).policy) == (1, BEST)


@pytest.fixture
def timers_entry():
    with pytest.warns(UserWarning, match="a run of it is stored"):
        return submit(IdleTimer(BEST, 10), "dual", "timer", seed=3)


@pytest.mark.slow
def test_a_policy_with_memory_stores_a_small_run_that_the_board_replays(cli, timers_entry):
    (row,) = mine()
    estimate = sa.estimate_gap(IdleTimer(BEST, 10), DUAL, seed=3)
    assert (row.gap, *row.gap_interval) == pytest.approx((estimate.gap, *estimate.gap_interval))
    assert timers_entry.stat().st_size < 50_000
    text = cli("leaderboard", "--no-official", "--scenario", "dual").stdout
    assert f"≈{row.gap:.2%}" in text
    assert "an estimate from a finite run" in text
    page = to_html(build("dual", official=False))
    assert "an estimate from a finite run" in page
    interval = "95%: {:.2%} to {:.2%}".format(*row.gap_interval)
    assert interval in text
    assert interval in page
    assert "median run alone" in text
    assert "across seeds" not in text
    assert f"{row.gap:.2%}" in cli("evaluate", timers_entry).stdout

    honest = document_at(timers_entry)
    (letters,) = honest["policy"]["actions"]
    for change in (
        {"seed": 4},
        {"actions": [letters.replace("d", "a")]},
        {"digest": "0" * 64},
        {"actions": [letters[:-1] + ("b" if letters[-1] == "a" else "a")]},
    ):
        document = honest | {"policy": honest["policy"] | change}
        timers_entry.write_bytes(gzip.compress(json.dumps(document).encode()))
        result = cli("leaderboard", "--no-official", "--scenario", "dual")
        assert "DIVERGED" in result.stderr
        assert "timer" not in result.stdout


@pytest.mark.slow
def test_a_run_of_many_copies_that_hold_their_actions_replays():
    module = lambda batch: np.tile([0.5, 1, 0, 0.1], (len(batch), 1))  # noqa: E731
    envs = gym.make_vec("ServerAllocShaped-v0", 32)
    reading = {"deterministic": False, "masked": True, "scores": "logits"}
    path = submit(lambda x: module(x[:, 0]), envs, "held", as_run=True, **reading)
    assert len(Entry.load(path).policy.actions) == 20
    (low, high), exact = (
        mine()[0].gap_interval,
        sa.evaluate(lambda x: module(x[:, 0]), envs, **reading),
    )
    assert abs(mine()[0].gap - exact.gap) < high - low < 0.2 * exact.gap


def test_a_network_with_no_steps_draws_a_warning():
    with pytest.warns(UserWarning, match="steps is 0"):
        sa.leaderboard.submit(torch.nn.Linear(3, 4), DUAL, "net", steps=0, masked=True)
