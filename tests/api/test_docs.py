"""The Python in the README, the docs and examples/ runs as a stranger would run it."""

import re
import subprocess
import sys

import pytest
from helpers import ROOT

import serveralloc as sa

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_in(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


def run(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", list(filter(python_in, PAGES)), ids=lambda page: page.name)
def test_a_pages_python_runs_in_a_fresh_process_and_prints_what_it_says(page):
    run(ROOT / "examples" / "bursty_log.py")
    code = python_in(page)
    printed = run("-c", code).splitlines()
    for claimed in re.findall(r"^print\(.*\)  # (.+)$", code, re.M):
        assert claimed in printed


@pytest.mark.parametrize("name", ["own_agent.py", "train_with_sb3.py"])
def test_an_example_learns_and_lands_on_the_board(name):
    run(ROOT / "examples" / name)
    (row,) = [x for x in sa.leaderboard.build("dual", official=False).rows if x.kind == "agent"]
    # Better than any policy that never changes its fleet.
    assert row.gap < 0.18


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_between_pages_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_exists():
    for module in (sa, sa.mdp, sa.envs, sa.baselines, sa.agents, sa.leaderboard, sa.figures):
        assert [name for name in module.__all__ if not hasattr(module, name)] == []
