"""The gaps in the README and the manual are those that the leaderboard recomputes."""

import re
from functools import cache

import pytest
from helpers import ROOT
from manual import tables_in

from serveralloc.baselines.references import MEAN_RATE, PHASE_VISIBLE
from serveralloc.leaderboard import build
from serveralloc.leaderboard.formatting import marked_gap, percent, short_count

pytestmark = pytest.mark.slow

README = ROOT / "README.md"
AGENTS = ROOT / "docs" / "reference" / "agents.md"
PAPER = ROOT / "docs" / "background" / "paper.md"


@cache
def board(suite):
    return build(suite=suite)


def cell(row):
    """A gap as the manual writes it, with the board's marks."""
    return marked_gap(row).replace("-", "−").replace("≈", "≈ ")


def agent_cells(suite):
    """By scenario, agent and budget."""
    rows = [row for row in board(suite).rows if row.kind == "agent"]
    return {(row.scenario, row.name, short_count(row.budget)): cell(row) for row in rows}


def best_simple(suite, scenario, only_papers=False):
    rows = [x for x in board(suite).rows if (x.scenario, x.kind) == (scenario, "simple")]
    return min((x for x in rows if x.in_paper or not only_papers), key=lambda row: row.gap)


def name_in(text):
    return re.search(r"`(.+?)`", text)[1]


def prose_of(page):
    return " ".join(page.read_text("utf-8").split())


def test_the_readmes_table():
    (table,) = tables_in(README, "Headline figures")
    cells = agent_cells("paper")
    for row in table:
        scenario = name_in(row.pop("Scenario"))
        assert row == {
            "Best simple policy": cell(best_simple("paper", scenario)),
            "Default PPO, 100k steps": cells[scenario, "stock-ppo", "100k"],
            "Tuned PPO, 10M steps": cells[scenario, "ppo", "10M"],
            "Actor-critic, 1M steps": cells[scenario, "actor-critic", "1M"],
        }
    assert len(table) == 3


def test_the_readmes_claims_about_bursts():
    bursty = board("bursty")
    simple = [best_simple("bursty", scenario).gap for scenario in bursty.systems]
    assert f"a gap of {min(simple):.0%} to {max(simple):.0%}" in prose_of(README)
    recurrent = [x.gap for x in bursty.rows if (x.name, x.budget) == ("ppo-recurrent", 10**7)]
    assert "recurrent PPO has an estimated gap under 1%" in prose_of(README)
    assert len(recurrent) == 3 and max(recurrent) < 0.01


def test_the_tables_of_the_agents_on_the_papers_suite():
    documented = {}
    for budget in ("100k", "1M", "10M"):
        ((*rows, _times),) = tables_in(AGENTS, f"{budget} steps")
        for row in rows:
            scenario = name_in(row.pop("Scenario"))
            documented |= {(scenario, name_in(x), budget): gap for x, gap in row.items() if gap}
    assert documented == agent_cells("paper")


def test_the_table_of_the_agents_under_bursts():
    _, table = tables_in(AGENTS, "Agents for bursty traffic")
    documented = {
        (scenario, name_in(row["Agent"]), row["Steps"]): row[f"`{scenario}`"]
        for row in table
        for scenario in board("bursty").systems
    }
    assert documented == agent_cells("bursty")


def test_the_table_of_the_contextual_agent():
    *_, table = tables_in(AGENTS, "The contextual agents")
    standings = [x for x in board("contextual").overall if x.kind != "optimal"]
    gaps = {(percent(x.inside_gap), percent(x.outside_gap)): x for x in standings}
    assert {(row["Inside"], row["Outside"]) for row in table} == set(gaps)
    for row in table:
        standing = gaps[row["Inside"], row["Outside"]]
        if standing.kind == "agent":
            label = f"`{standing.name}`, {short_count(standing.budget)} steps"
            assert row["Policy"].startswith(label)


def test_the_table_of_the_simple_policies_under_bursts():
    (table,) = tables_in(PAPER, "The same question with bursty traffic")
    names = [PHASE_VISIBLE, "optimum", "HoldingOn", MEAN_RATE, "OffWhenIdle", "FixedPool"]
    for scenario in board("bursty").systems:
        rows = [row for row in board("bursty").rows if row.scenario == scenario]
        cells = [cell(next(x for x in rows if x.name.partition("(")[0] == name)) for name in names]
        assert [row[f"`{scenario}`"] for row in table] == cells


@pytest.mark.parametrize("scenario", ["pool", "pool-slow"])
def test_a_fixed_pool_beats_the_papers_policies_by_the_documented_margin(scenario):
    best, papers = best_simple("paper", scenario), best_simple("paper", scenario, only_papers=True)
    assert best.name.startswith("FixedPool")
    page = ROOT / "docs" / "reference" / "leaderboard.md"
    assert f"{cell(best)} against {cell(papers)}" in prose_of(page)
