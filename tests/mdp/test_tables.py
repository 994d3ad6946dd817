"""What a policy table does beyond its caps, and how it is saved."""

import os
from pathlib import Path

import numpy as np
import pytest

import serveralloc as sa
from serveralloc import Action, TwoSiteAction
from serveralloc.mdp import Caps


def idle_table(system, caps):
    return sa.PolicyTable(system, caps, np.full(caps.n_states, Action.NC))


@pytest.mark.parametrize(
    ("state", "action"),
    [
        ([3, 0, 0], Action.NC),  # This one is within the caps.
        ([4, 2, 0], Action.IA),
        ([4, 3, 1], Action.NC),
        ([4, 3, 2], Action.CA),
        ([4, 5, 0], Action.D),
        ([9, 6, 0], Action.NC),  # The system allows no more servers,
        ([9, 1, 2], Action.NC),  # and no more setups.
    ],
)
def test_beyond_its_caps_a_table_moves_towards_a_server_for_each_request(state, action):
    table = idle_table(sa.SingleSite(max_servers=6, max_setups=2), Caps(3, (2,), (2,)))
    assert table(state) == table.actions_in([state])[0] == action


@pytest.mark.parametrize(
    ("state", "action"),
    [
        ([9, 1, 0, 3, 3, 0], TwoSiteAction.R12_NC),
        ([4, 1, 0, 9, 3, 0], TwoSiteAction.R12_NC),  # Site 2 has more, but fewer for each server.
        ([2, 1, 0, 9, 3, 0], TwoSiteAction.RL_NC),
        ([0, 1, 0, 9, 1, 0], TwoSiteAction.RL_IA2_D1),
    ],
)
def test_beyond_its_caps_a_table_routes_by_the_requests_for_each_server(state, action):
    assert idle_table(sa.TwoSite(max_servers=(1, 3)), Caps(3, (1, 3), (1, 1)))(state) == action


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_save_that_fails_leaves_the_old_file_and_no_other(step, monkeypatch):
    def fail(*_):
        raise OSError("the disk is full")

    Path("policy.json").write_text("old")
    monkeypatch.setattr(os if step == "fsync" else Path, step, fail)
    with pytest.raises(OSError, match="disk is full"):
        idle_table(sa.SingleSite(), Caps(3, (2,), (2,))).save("policy.json")
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"policy.json": "old"}
