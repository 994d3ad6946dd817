import json

from serveralloc.leaderboard import build, sweep


def test_the_official_entries_meet_their_target():
    board = build(suite="bursty")
    rows = {(x.name, x.budget, x.scenario): x for x in board.rows if x.kind == "agent"}
    assert (len(rows), board.skipped) == (27, [])
    assert {(row.seeds, row.false_curves) for row in rows.values()} == {(5, ())}
    assert max(rows["ppo-recurrent", 10**7, name].gap for name in board.systems) <= 0.02


def test_a_trained_agent_with_memory_is_stored_and_shown(cli):
    words = "--scenario", "bursty-single", "--format", "json"
    trained = json.loads(cli("train", *words, "--agent", "ppo-recurrent", "--steps", 1000).stdout)
    rows = json.loads(cli("leaderboard", *words, "--no-official").stdout)
    (row,) = (x for x in rows if x["kind"] == "agent")
    assert (row["gap"], row["estimated"], row["false_curves"]) == (trained["gap"], True, 0)
    assert row["width"] == trained["width"] > 0
    assert len(sweep("ppo-recurrent", "bursty-single", 1, steps=1000).found) == 1
