"""The board in a terminal, as records of runs, and in LaTeX."""

import csv
import io
import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.cli.latex import escape
from serveralloc.leaderboard import SCENARIOS, build, submit

AWKWARD = r"[a]* 100% $x_1^2$ & \input{x} #1 ~ <b>|c -- λ é"


def fits_one_screen(text):
    lines = text.splitlines()
    return max(map(len, lines)) <= 120 and len(lines) <= 40


def test_the_plain_command_is_a_matrix_in_the_budget_of_the_users_runs(cli):
    for seed in range(2):
        submit(b.AlwaysOn(), "dual", "mine", seed=seed, steps=200_000)
    submit(b.OffWhenIdle(), "dual", "shorter", steps=10)
    text = cli("leaderboard", "--no-official").stdout
    assert fits_one_screen(text)
    assert "budget of 1M steps" in text
    assert re.search(r"^> +mine \(yours\) +25\.66% +2$", text, re.MULTILINE)
    assert re.search(r"the best simple policy +7\.99% +0\.000% +0\.171% +0\.292% +6\.21%", text)
    assert "a mean and a rank only if it covers every scenario" in text
    assert "shorter" not in text
    assert "You also have entries under --budget 100k" in text
    assert "--scenario" in text.splitlines()[-1]

    assert "shorter" in cli("leaderboard", "--no-official", "--budget", "100k").stdout
    assert cli("leaderboard", "--no-official", "--budget", "all").stdout.count("Gap to the") == 2
    assert "no agent" in cli("leaderboard", "--no-official", "--budget", "10M", fails=True).stderr


@pytest.mark.slow
def test_long_names_wide_gaps_and_many_agents_still_fit(cli):
    for scenario, system in SCENARIOS.items():
        submit(lambda _: sa.Action.D, system, "x" * 100 if scenario != "dual" else "y")
    text = cli("leaderboard", "--no-official").stdout
    assert fits_one_screen(text)
    assert "%†" in text
    assert "† marks a gap that rests on a saturated run" in text
    for number in range(30):
        submit(b.AlwaysOn(), "dual", f"agent {number}")
    text = cli("leaderboard", "--no-official").stdout
    assert fits_one_screen(text)
    assert "without 19 more agents" in text


@pytest.mark.slow
@pytest.mark.parametrize("suite", ["paper", "bursty", "contextual"])
def test_the_shipped_board_fits_one_screen_in_every_budget(cli, suite):
    submit(b.AlwaysOn(), "dual", "my PPO", steps=1000)
    for budget in ("100k", "1M", "10M"):
        assert fits_one_screen(cli("leaderboard", "--suite", suite, "--budget", budget).stdout)


def test_the_detail_sets_budgets_apart_and_marks_the_users_rows(cli):
    for steps in (200_000, 300_000):
        submit(b.AlwaysOn(), "dual", "mine", steps=steps)
    tables = cli("leaderboard", "--scenario", "dual").stdout.split("Agents on dual, budget of ")
    assert [x.split()[0] for x in tables] == ["dual:", "100k", "1M", "10M"]
    marked = [[line for line in x.splitlines() if line.startswith(">")] for x in tables]
    assert [len(x) for x in marked] == [0, 0, 1, 0]
    assert "mine (yours)" in marked[2][0]
    assert "200k-300k" in marked[2][0]


def test_a_part_of_a_suite_is_not_titled_as_the_whole(cli):
    submit(b.FixedPool(3), "context-3", "mine")
    text = cli("leaderboard", "--no-official").stdout
    assert "on the paper suite" in text
    assert "on 1 of the 12 scenarios of the contextual suite" in text
    assert "the chosen systems" in cli("leaderboard", "--arrival-rate", 0.35, "--overall").stdout


@pytest.mark.parametrize(
    ("name", "start"), [("x.json", "["), ("x.CSV", "scenario,"), ("x.tex", "\\")]
)
def test_a_files_suffix_sets_its_format(cli, name, start):
    cli("leaderboard", "--scenario", "dual", "--no-official", "-o", name)
    assert Path(name).read_text(encoding="utf-8").startswith(start)


def test_each_run_has_a_record_with_its_own_gap_and_a_curve_on_common_steps(cli):
    gaps = [sa.evaluate(x, sa.SingleSite()).gap for x in (b.OffWhenIdle(), b.AlwaysOn())]
    submit(b.OffWhenIdle(), "dual", "mine", seed=0, curve=[(1000, 1.0), (10_000, gaps[0])])
    submit(b.AlwaysOn(), "dual", "mine", seed=1, curve=[(0, 9.0), (3200, 1.0), (99_000, gaps[1])])
    submit(b.AlwaysOn(), "dual", "false", curve=[(10, 0.0)])
    runs = build("dual", official=False).runs
    first, second, false = sorted(runs, key=lambda x: (x["false_curve"], x["seed"]))
    assert [first["gap"], second["gap"]] == pytest.approx(gaps)
    assert list(first) == list(second) == list(false)
    keys = [key for key in first if key.startswith("curve_")]
    assert keys[:5] == [f"curve_{x}" for x in (1000, 1778, 3162, 5623, 10_000)]
    halfway = pytest.approx((1 + gaps[0]) / 2, abs=1e-4)
    assert [first[x] for x in keys[::2]] == [1.0, halfway, gaps[0], None, None]
    assert [second[x] for x in (*keys[:3], "curve_100000")] == [None, None, 1.0, gaps[1]]
    assert {false[x] for x in keys} == {None}

    words = "leaderboard", "--scenario", "dual", "--no-official", "--runs"
    assert json.loads(cli(*words, "--format", "json").stdout) == runs
    rows = list(csv.DictReader(io.StringIO(cli(*words, "--format", "csv").stdout)))
    assert [float(x["gap"]) for x in rows] == [x["gap"] for x in runs]
    assert cli(*words).stdout.count("(yours)") == 3
    assert "cannot be combined" in cli(*words, "--overall", fails=True).stderr


@pytest.mark.parametrize("form", ["table", "json", "csv", "markdown"])
def test_a_board_without_runs_says_so(cli, form):
    result = cli("leaderboard", "--scenario", "dual", "--no-official", "--runs", "--format", form)
    assert result.stdout == {"json": "[]\n", "csv": ""}.get(form, result.stdout)
    assert form in ("json", "csv") or "no runs" in result.stdout


def test_latex_escapes_each_special_character():
    assert escape(AWKWARD) == (
        r"{[}a{]}{*} 100\% \$x\_1\textasciicircum{}2\$ \& \textbackslash{}input\{x\} \#1 "
        r"\textasciitilde{} \textless{}b\textgreater{}\textbar{}c -{}- $\lambda$ é"
    )


@pytest.fixture
def latex_tables(cli):
    submit(lambda _: sa.Action.D, "dual", AWKWARD, steps=10)
    views = [], ["--scenario", "dual"], ["--overall"]
    return [cli("leaderboard", "--no-official", *x, "--format", "latex").stdout for x in views]


def test_each_view_is_a_latex_table_with_whole_rows(latex_tables):
    for text in latex_tables:
        assert any(r"$^\dagger$ marks a" in x for x in text.splitlines() if r"\caption" in x)
        assert escape(AWKWARD) in text
        plain = text.replace(r"p{0.25\linewidth}", "l")
        tables = re.findall(r"\\begin\{tabular\}\{(\w+)\}(.*?)\\end", plain, re.DOTALL)
        assert len(tables) == text.count(r"\caption") > 0
        for columns, body in tables:
            rows = [line for line in body.splitlines() if line.endswith(r"\\")]
            assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {len(columns) - 1}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex on the PATH")
def test_the_latex_compiles_without_a_package(latex_tables):
    body = "".join(latex_tables)
    document = f"\\documentclass{{article}}\\begin{{document}}\n{body}\\end{{document}}\n"
    Path("paper.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, timeout=120)
    assert done.returncode == 0, done.stdout
