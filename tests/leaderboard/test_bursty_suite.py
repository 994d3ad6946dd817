import json
from pathlib import Path

import pytest
from helpers import ROOT, close

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.leaderboard import SCENARIOS, Entry, build, submit, to_html
from serveralloc.mdp.scenarios import SUITES

SINGLE = SUITES["bursty"]["bursty-single"]


def as_json(cli, *words):
    return json.loads(cli(*words, "--format", "json").stdout)


@pytest.mark.slow
def test_compare_shows_the_timer_and_both_other_optima(cli):
    gaps = {x["name"]: x["gap"] for x in as_json(cli, "compare", "--scenario", "bursty-quad")}
    assert 0 < gaps["optimum"] < 5e-4
    assert list(gaps)[1].startswith("HoldingOn")
    # These three come from a separate implementation, to the digits shown.
    assert round(gaps["FixedPool(servers=3)"], 2) == 0.47
    assert round(gaps["the paper's optimum for the mean rate"], 2) == 0.27
    assert round(gaps["optimum with the phase visible"], 3) == -0.035


def test_flags_describe_a_bursty_system(cli):
    flags = "--arrival-rates", 0.01, 0.5, "--phase-times", 200, 40, "--max-servers", 1
    assert as_json(cli, "solve", *flags)["objective"] == sa.solve(SINGLE).objective
    seen = as_json(cli, "solve", *flags, "--phase-visible", "--save", "seen.json")
    assert as_json(cli, "evaluate", "seen.json")["objective"] == close(seen["objective"], 1e-9)
    changed = as_json(cli, "solve", "--scenario", "single", *flags[:6], "--delay-weight", 1)
    assert changed["objective"] == sa.solve(SINGLE).objective
    assert "does not apply" in cli("solve", *flags, "--max-setups", 1, fails=True).stderr
    assert "cannot be saved" in cli("solve", *flags, "--save", "x.json", fails=True).stderr
    assert "use ppo" in cli("train", *flags, "--agent", "planner", fails=True).stderr


@pytest.mark.slow
def test_the_default_board_adds_a_scenario_on_which_the_user_has_an_entry():
    submit(sa.solve(SINGLE).policy, "bursty-single", "mine", as_run=True)
    board = build(official=False)
    assert list(board.systems) == [*SCENARIOS, "bursty-single"]
    (row,) = (x for x in board.rows if x.kind == "agent")
    assert row.estimated
    assert 0 < row.gap < 2 * row.width < 1e-3


@pytest.mark.slow
def test_each_suite_has_its_own_ranking_and_its_own_part_of_the_page():
    before = build(["single", "dual"], official=False).overall
    submit(b.OffWhenIdle(), "bursty-single", "mine", steps=10)
    board = build(["single", "dual", "bursty-single"], official=False)
    assert [x for x in board.overall if x.suite == "paper"] == before
    (mine,) = (x for x in board.overall if x.name == "mine")
    assert (mine.suite, mine.scenarios, mine.rank is None) == ("bursty", 1, False)
    paper, bursty = to_html(board).split('id="bursty"')
    assert ("mine" in paper, "mine" in bursty, "belief in a burst" in bursty) == (False, True, True)
    with pytest.raises(ValueError, match="no suite"):
        build(suite="papers")


def test_a_table_for_bursts_is_version_2_and_its_samples_open_whole():
    table = sa.PolicyTable.load(ROOT / "tests" / "samples" / "policy-v2.json")
    assert table.system == sa.BurstySite(
        (0.1, 0.8), max_servers=1, phase_visible=True, max_requests=5
    )
    assert (table([0, 1, 0, 0]), table([0, 1, 0, 1])) == (sa.Action.D, sa.Action.NC)
    table.save("again.json")
    assert json.loads(Path("again.json").read_text())["version"] == 2
    assert sa.PolicyTable.load("again.json") == table
    assert Entry.load(submit(table, table.system, "table")).policy == table
