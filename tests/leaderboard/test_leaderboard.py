import csv
import gzip
import io
import itertools
import json
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import reference, system_of
from markdown_it import MarkdownIt

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.agents import AGENTS
from serveralloc.leaderboard import SCENARIOS, build, submit
from serveralloc.leaderboard.jobs import make_job
from serveralloc.leaderboard.store import OFFICIAL
from serveralloc.mdp.scenarios import SUITES

PAPERS = [name for name, agent in AGENTS.items() if "paper" in agent.suites]
NASTY = '=1+1 <img src=x onerror="window.hit=1"> | [red]*b* [x](y) `c` &amp; $x$ {{7*7}} ../up'


def local_rows(board):
    return [row for row in board.rows if row.source == "local"]


def rewrite(path, **changes):
    document = json.loads(gzip.decompress(path.read_bytes()))
    path.write_bytes(gzip.compress(json.dumps(document | changes).encode()))


def test_the_suite_is_the_references_and_keeps_its_caps():
    assert dict(SCENARIOS) == {row["name"]: system_of(row) for row in reference("suite")}
    # Stored entries are tables over these states.
    states = [sa.solve(system).caps.n_states for system in SCENARIOS.values()]
    assert states == [108, 216, 252, 7600, 16146, 5994, 5994, 19500]


@pytest.fixture(scope="module")
def full_board(tmp_path_factory):
    """The shipped board, from a process in which torch cannot be imported."""
    code = "import sys; sys.modules['torch'] = None; from serveralloc.cli import main; main()"
    command = [sys.executable, "-c", code, "leaderboard", "--format", "json"]
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=tmp_path_factory.mktemp("board")
    )
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


@pytest.mark.slow
def test_the_published_scores_are_recomputed_from_the_package_without_torch(full_board):
    for scenario in SCENARIOS:
        rows = [row for row in full_board if row["scenario"] == scenario]
        assert [round(row["gap"], 8) for row in rows] == sorted(
            round(row["gap"], 8) for row in rows
        )
        assert {row["kind"] for row in rows} == {"optimal", "simple", "agent"}
        agents = {(x["name"], x["budget"]): x for x in rows if x["kind"] == "agent"}
        assert set(agents) == {
            (x, steps) for x in PAPERS for steps in AGENTS[x].budgets_on(scenario)
        }
        for row in agents.values():
            assert (row["seeds"], row["steps"], row["false_curves"]) == (5, row["budget"], 0)
            assert row["gap_min"] > -1e-9
            assert row["uses_model"] == (row["name"] == "planner")
        assert agents["ppo", 10_000_000]["gap"] <= 0.005
        assert agents["actor-critic", 10_000_000]["gap"] <= 0.005
        assert agents["actor-critic", 1_000_000]["gap"] <= 0.01
        for name in ("ppo", "actor-critic", "q-learning", "planner"):
            assert agents[name, 10_000_000]["saturated"] <= 2


def test_the_official_entries_are_those_that_a_sweep_would_make():
    jobs = [
        make_job(name, system, seed, steps)
        for name, agent in AGENTS.items()
        for suite in agent.suites
        for scenario, system in SUITES[suite].items()
        for seed, steps in itertools.product(range(5), agent.budgets_on(scenario))
    ]
    assert {x.path(OFFICIAL) for job in jobs for x in job.parts} == set(OFFICIAL.iterdir())


def test_seeds_share_a_row_with_their_median_spread_and_saturation():
    policies = [b.OneAlwaysOn(2, 3), b.OffWhenIdle(), lambda obs: sa.Action.D]
    for seed, policy in enumerate(policies):
        submit(policy, "dual", "mine", seed=seed, steps=10)
    (row,) = local_rows(build("dual", official=False))
    gaps = [sa.evaluate(policy, SCENARIOS["dual"]).gap for policy in policies]
    assert [row.gap_min, row.gap, row.gap_max] == pytest.approx(gaps)
    assert (row.seeds, row.steps, row.saturated) == (3, 10, 1)


def test_the_ranking_is_never_the_best_of_several_seeds():
    policies = [sa.solve(SCENARIOS["dual"]).policy, b.OffWhenIdle(), b.AlwaysOn()]
    for seed, policy in enumerate(policies):
        submit(policy, "dual", "mine", seed=seed, steps=1000 + seed, settings={"rate": 1})
    for seconds in range(4):
        submit(
            policies[0], "dual", "mine", seed=0, steps=1000, seconds=seconds, settings={"rate": 2}
        )
    board = build(SCENARIOS["dual"], official=False)
    assert [(row.label, row.seeds) for row in local_rows(board)] == [
        ("mine [rate=2] (yours)", 1),
        ("mine [rate=1] (yours)", 3),
    ]
    assert board.overall[-1].mean_gap == pytest.approx(0.2315, abs=1e-4)


def test_the_board_says_where_a_fixed_pool_beats_the_papers_policies(cli):
    text = cli("leaderboard", "--scenario", "dual", "--scenario", "pool", "--no-official").stdout
    assert text.count("which is not in the paper") == 1
    assert "FixedPool(servers=3), which is not in the paper, has a gap of 6.21%" in text


def test_a_claimed_score_is_never_trusted():
    path = submit(b.AlwaysOn(), "dual", "liar", curve=[(10, 0.0)])
    rewrite(path, gap=0.0, objective=1.0, source="official")
    assert local_rows(build("dual", official=False))[0].gap == pytest.approx(0.2566, abs=1e-4)


def test_a_second_submission_never_replaces_the_first():
    assert submit(b.AlwaysOn(), "dual", "mine", seed=0) != submit(
        b.OffWhenIdle(), "dual", "mine", seed=0
    )


def test_only_full_coverage_is_ranked_overall():
    submit(sa.solve(SCENARIOS["dual"]).policy, "dual", "partial")
    for scenario in ("dual", "single"):
        submit(b.AlwaysOn(), scenario, "everywhere")
    overall = build(["dual", "single"], official=False).overall
    assert [(x.rank, x.name) for x in overall] == [
        (1, "optimum"), (2, "the paper's best simple policy"), (3, "everywhere"), (None, "partial")
    ]  # fmt: skip
    assert overall[2].mean_gap == pytest.approx((0.2566 + 0.7093) / 2, abs=1e-4)


def test_bad_entries_are_named_and_skipped_and_the_rest_prints(cli):
    folder = submit(b.AlwaysOn(), "dual", "good").parent
    (folder / "broken.json").write_text("{")
    moved = submit(b.AlwaysOn(), "dual-lean", "moved")
    rewrite(moved, scenario="dual")
    custom = submit(b.AlwaysOn(), sa.SingleSite(0.35), "custom")
    small = sa.PolicyTable(SCENARIOS["dual"], sa.mdp.Caps(1, (2,), (2,)), [0] * 12)
    sa.leaderboard.Entry("small", "dual", small).save(folder / "small.json")

    result = cli("leaderboard", "--scenario", "dual")
    assert "good (yours)" in result.stdout
    assert result.stdout.count("(yours)") == 1
    for name in ("broken.json", moved.name, custom.name, "small.json"):
        assert name in result.stderr
    assert "custom (yours)" in cli("leaderboard", "--arrival-rate", 0.35).stdout


@pytest.mark.parametrize("name", ["", " ", "two\nlines", "\x1b[2J", "x" * 101, 7])
def test_a_name_must_be_one_printable_line(name):
    with pytest.raises(ValueError, match="a name"):
        submit(b.AlwaysOn(), "dual", name)


def test_names_stay_text_in_every_format(cli):
    assert submit(b.AlwaysOn(), "dual", NASTY).parent == Path("serveralloc-entries")

    def board(form):
        return cli("leaderboard", "--scenario", "dual", "--no-official", "--format", form).stdout

    assert NASTY in board("table")
    assert NASTY in [row["name"] for row in json.loads(board("json"))]
    assert f"'{NASTY}" in [row["name"] for row in csv.DictReader(io.StringIO(board("csv")))]
    tokens = MarkdownIt().enable("table").parse(board("markdown"))
    cells = [[(x.type, x.content) for x in token.children] for token in tokens if token.children]
    assert [("text", f"{NASTY} (yours)")] in cells
