"""Community entries on the board, and the command that verifies them."""

import gzip
import json
from pathlib import Path

import pytest

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.leaderboard import Entry, build, submit


def share(name="theirs", folder="community/ann", policy=None, system="dual", **run):
    run = {"seed": 0, "steps": 1000} | run
    return submit(policy or b.AlwaysOn(), system, name, folder=folder, **run)


def rewritten(**changes):
    path = share(seed=1)
    document = json.loads(gzip.decompress(path.read_bytes()))
    path.write_bytes(gzip.compress(json.dumps(document | changes).encode()))
    return path


def truncated():
    path = share(seed=1)
    path.write_bytes(path.read_bytes()[:-20])
    return path


def with_other_caps():
    table = sa.PolicyTable(sa.SingleSite(), sa.mdp.Caps(1, (2,), (2,)), [0] * 12)
    Entry("theirs", "dual", table).save(path := Path("community/ann/small.json"))
    return path


def test_sound_entries_pass_and_join_the_board_with_their_mark(cli, monkeypatch):
    share(curve=[(10, 1.0), (1000, 0.2566)])
    share(seed=1, policy=b.OffWhenIdle()).rename("community/ann/renamed.json.gz")
    Path("community/ann/README.md").write_text("How it was trained.")
    share(folder="community/ann/.ipynb_checkpoints")
    assert "Verified 2 entries" in cli("verify", "community").stderr

    monkeypatch.setattr("serveralloc.leaderboard.board.COMMUNITY", Path("community"))
    board = build("dual")
    (row,) = (x for x in board.rows if x.name == "theirs")
    assert (row.label, row.seeds, board.skipped) == ("theirs (community)", 2, [])
    assert build("dual", official=False).runs == []


def test_the_shipped_community_entries_pass(cli):
    assert "Verified" in cli("verify").stderr
    assert "does not exist" in cli("verify", "nowhere", fails=True).stderr


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (truncated, "compression is damaged"),
        (lambda: rewritten(scenario="dual-lean"), "made for another system"),
        (with_other_caps, "other caps"),
        (lambda: share(system=sa.SingleSite(0.35)), "no scenario"),
        (lambda: rewritten(curve=[[1000, 0.0]]), "does not end at its policy's gap"),
        (lambda: rewritten(curve=[[5000, 0.2566]]), "its curve runs to 5,000"),
        (lambda: share(policy=b.OffWhenIdle()), "hold different policies"),
        (lambda: share(policy=b.OffWhenIdle(), settings={"seed": 1}), "hold different policies"),
        (lambda: rewritten(curve=[[10, -0.5], [1000, 0.2566]]), "negative gap"),
        (lambda: share("OffWhenIdle "), "the board's own rows"),
        (lambda: share("PPO"), "the board's own rows"),
        (lambda: share("theirs (official)"), "a mark that the board adds"),
        (lambda: share(folder="community/bob", seed=1), "in another folder"),
    ],
)
def test_a_damaged_or_inconsistent_entry_fails_and_is_named(cli, make, cause):
    share()
    path = make()
    (problem, _) = cli("verify", "community", fails=True).stderr.splitlines()
    assert cause in problem
    assert path.name in problem
