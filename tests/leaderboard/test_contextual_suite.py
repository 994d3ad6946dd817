"""The contextual suite on the board, and its agent."""

import json
from statistics import fmean

import gymnasium as gym
import pytest
from stable_baselines3 import PPO

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.agents.catalogue import BUDGETS
from serveralloc.leaderboard import Entry, build, submit, sweep, to_html
from serveralloc.leaderboard.jobs import make_job
from serveralloc.mdp.scenarios import SUITES

ID, AGENT = "ServerAllocContextual-v0", "model-based-contextual"
TWELVE = SUITES["contextual"]


def standings(board):
    return {x.name: x for x in board.overall if x.suite == "contextual"}


def test_one_submit_enters_all_twelve_and_is_ranked_inside_and_outside():
    env = gym.make(ID)
    paths = submit(b.FixedPool(6), env, "mine", settings={"pool": 6}, curve={"context-1": [(1, 9)]})
    entries = [*map(Entry.load, paths)]
    assert [x.scenario for x in entries] == list(TWELVE)
    assert [x.curve for x in entries[:2]] == [((1, 9.0),), ()]
    with pytest.warns(UserWarning, match="one curve cannot describe twelve"):
        submit(b.FixedPool(7), "contextual", "mine", settings={"pool": 7}, curve=[(1, 9)])
    with pytest.warns(UserWarning, match="marked as trained on other ranges"):
        submit(b.AlwaysOn(), gym.make(ID, contexts=[*TWELVE], context_visible=False), "wide")

    board = build(suite="contextual", official=False)
    found = standings(board)
    gaps = [sa.evaluate(x.policy).gap for x in entries]
    mine = found["mine [pool=6]"]
    assert (mine.inside_gap, mine.outside_gap) == pytest.approx((fmean(gaps[:6]), fmean(gaps[6:])))
    assert (mine.one_agent, mine.label[-12:]) == ("self-reported", "(one agent*)")
    assert "wide (other training ranges) (context hidden)" in found
    for rank, gap in [("rank", "inside_gap"), ("outside_rank", "outside_gap")]:
        in_order = sorted(found.values(), key=lambda x: getattr(x, gap))
        assert [getattr(x, rank) for x in in_order] == [1, 2, 3, 4, 5, 6]
    # These four come from a separate implementation, to the digits shown.
    middle = found["the optimum of the middle system"]
    simple = found["the best simple policy, chosen anew for each system"]
    assert (round(middle.inside_gap, 2), round(middle.outside_gap, 2)) == (0.15, 0.32)
    assert (round(simple.inside_gap, 3), round(simple.outside_gap, 3)) == (0.054, 0.029)


def test_a_pinned_environment_enters_its_one_system(cli):
    path = submit(b.FixedPool(3), gym.make(ID, scenario="context-3"), "mine")
    assert Entry.load(path).scenario == "context-3"
    board = build(["context-3", "context-low-load"], official=False)
    assert (standings(board)["mine"].rank, standings(board)["mine"].outside_gap) == (None, None)
    assert "That one agent made all" in to_html(board)
    scenarios = "--scenario", "context-3", "--scenario", "context-4"
    assert "That one agent made all" in cli("leaderboard", "--no-official", *scenarios).stdout


def test_an_agent_for_one_system_is_not_taken_for_a_contextual_one(cli):
    assert (
        make_job("planner", TWELVE["context-3"], 0).name == "planner, trained anew on each system"
    )
    suite = "train", "--suite", "contextual"
    assert "learns one system" in cli(*suite, "--agent", "ppo", fails=True).stderr
    assert "pass no system" in cli(*suite, "--arrival-rate", 1, fails=True).stderr
    assert "many systems" in cli("sweep", "--agent", AGENT, fails=True).stderr
    for source in (TWELVE["context-3"], gym.make(ID, context_visible=False)):
        with pytest.raises(ValueError, match="many systems at once"):
            sa.agents.train(AGENT, source)


@pytest.mark.slow
def test_train_stores_twelve_entries_which_the_board_shows_and_a_sweep_finds(cli):
    words = "train", "--suite", "contextual", "--steps", 1000
    printed = {x["scenario"]: x["gap"] for x in json.loads(cli(*words, "--format", "json").stdout)}
    rows = [x for x in build(official=False).rows if x.kind == "agent"]
    assert {x.scenario: x.gap for x in rows} == printed
    assert list(printed) == list(TWELVE) and not any(x.false_curves for x in rows)
    assert "inside the training ranges" in cli(*words).stdout

    first = sweep([AGENT], suite="contextual", seeds=1, steps=1000, processes=1)
    assert (first.total, len(first.found), first.made) == (12, 12, [])
    lost = Entry.load(first.found[5])
    first.found[5].unlink()
    assert sweep([AGENT], suite="contextual", seeds=1, steps=1000, processes=1).made == first.found
    assert Entry.load(first.found[5]).policy == lost.policy


@pytest.mark.slow
def test_the_agents_tables_are_what_the_scorer_reads_from_its_network(short_audit):
    run = sa.agents.train(AGENT, gym.make(ID, ranges={"arrival_rate": (1, 2)}), steps=20_000)
    found = sa.evaluate_suite(run.policy, gym.make(ID), masked=True)
    assert {x: y.gap for x, y in found.items()} == {x: y[-1][1] for x, y in run.curves.items()}
    assert run.curve[-1] == (20_000, fmean(x.gap for x in found.values()))


@pytest.mark.slow
def test_the_callback_gives_a_curve_for_each_system(short_audit):
    callback = sa.agents.ExactGapCallback()
    model = PPO("MlpPolicy", gym.make(ID), n_steps=64, seed=0).learn(64, callback)
    entries = [*map(Entry.load, submit(model, model.get_env(), "mine", curve=callback.curves))]
    assert [x.curve[-1][1] for x in entries] == [sa.evaluate(x.policy).gap for x in entries]
    assert callback.curve[-1][1] == fmean(x.curve[-1][1] for x in entries)


@pytest.mark.slow
def test_an_agent_with_memory_is_entered_with_estimates(short_audit, monkeypatch):
    monkeypatch.setattr("serveralloc.scoring.estimation._RECORDED_TICKS", 5000)
    monkeypatch.setattr("serveralloc.scoring.recorded_runs._LEAST_TICKS", 5000)
    env = gym.wrappers.FrameStackObservation(gym.make(ID, context_visible=False), 2)
    with pytest.warns(UserWarning, match=r"a run of it is stored.*\(on every system\)"):
        submit(lambda frames: 1, env, "mine")
    mine = standings(build(suite="contextual", official=False))["mine (context hidden)"]
    exact = [x.gap for x in sa.evaluate_suite(b.AlwaysOn()).values()]
    assert mine.estimated and mine.inside_gap == pytest.approx(fmean(exact[:6]), rel=0.1)


@pytest.mark.slow
def test_the_official_agent_beats_the_simple_policies():
    board = build(suite="contextual")
    assert {(x.seeds, x.false_curves) for x in board.rows if x.kind == "agent"} == {(5, ())}
    agents = {x.budget: x for x in board.overall if x.name == AGENT}
    assert (tuple(agents), board.skipped) == (BUDGETS, [])
    # Second to the optimum, both inside and outside.
    assert (agents[10**7].rank, agents[10**7].outside_rank) == (2, 2)
