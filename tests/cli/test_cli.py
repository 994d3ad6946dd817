import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import close

import serveralloc as sa


def as_json(cli, *words):
    return json.loads(cli(*words, "--format", "json").stdout)


@pytest.mark.parametrize(
    ("words", "objective"),
    [
        ("", 2.11625342253),
        ("--arrival-rate 2 --max-servers unlimited --max-setups 1", 5.65428049355),
        ("--scenario two-site-overload --transfer-time 1", 3.19520823163),
        ("--arrival-rates 0.3 0.3 --max-servers 2 2 --transfer-time 0", 2.11483628798),
        ("--arrival-rates 0.3,0.3 --max-servers 2 --transfer-time 0", 2.11483628798),
    ],
)
def test_solve_reads_systems_from_scenarios_and_flags(cli, words, objective):
    assert as_json(cli, "solve", *words.split())["objective"] == close(objective, 1e-6)


def test_a_saved_policy_is_evaluated_on_its_own_system_or_another(cli):
    cli("solve", "--scenario", "dual-lean", "--save", "best.json")
    assert as_json(cli, "evaluate", "best.json")["gap"] == pytest.approx(0, abs=1e-12)
    assert as_json(cli, "evaluate", "best.json", "--delay-weight", 5)["gap"] > 0.1


def test_evaluate_lists_the_regret_and_draws_the_map(cli):
    result = as_json(
        cli, "evaluate", "OneAlwaysOn(2, high=6)", "--regret", 1000, "--map", "map.svg"
    )
    assert sum(row["part_of_gap"] for row in result["regret"]) == pytest.approx(
        result["gap"], abs=1e-7
    )
    assert "<svg" in Path("map.svg").read_text()


def test_compare_lists_every_policy_that_fits(cli):
    rows = list(csv.DictReader(io.StringIO(cli("compare", "--format", "csv").stdout)))
    names = [row["name"].partition("(")[0] for row in rows]
    assert names == [
        "optimum",
        "OneAlwaysOn",
        "FixedPool",
        "OffWhenIdle",
        "AlwaysOn",
        "AllTogether",
    ]
    assert float(rows[1]["response_time"]) == close(1.61560114, 1e-7)
    assert float(rows[1]["gap"]) == close(float(rows[1]["objective"]) / 2.11625342253 - 1, 1e-6)


def test_the_main_job_trains_an_agent_and_shows_its_gap_on_the_board(cli):
    trained = cli("train", "--steps", 3000, "--set", "gamma=0.99", "--format", "json")
    assert "100%" in trained.stderr
    record = json.loads(trained.stdout)
    assert sa.leaderboard.Entry.load(record["entry"]).settings["gamma"] == 0.99
    (row,) = [
        x for x in as_json(cli, "leaderboard", "--scenario", "dual") if x["source"] == "local"
    ]
    assert (row["name"], row["gap"], row["steps"], row["seeds"]) == (
        "ppo",
        record["gap"],
        3000,
        1,
    )


def test_a_binding_cap_warns_in_one_line(cli):
    assert cli("solve", "--max-requests", 3).stderr.startswith("Warning: the optimal policy is at")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve --arrival-rate 5", "raise max_servers to 6"),
        ("solve --setup-time nan", "setup_time must be finite"),
        ("solve --max-requests 999999999", "past the limit"),
        ("solve --max-servers many", "N|unlimited"),
        ("solve --scenario dual --transfer-time 1", "--transfer-time does not apply to one site"),
        ("solve --arrival-rates 0.3", "pair"),
        ("evaluate missing.json", "neither a file nor a baseline"),
        ("evaluate Proactive", "unlimited"),
        ("evaluate AllTogether --map map.png", "outside the decision model"),
        ("train --steps 0", "steps must be"),
        ("train --seed -1", "seed must be"),
        ("train --set gama=1", "no setting 'gama'"),
        ("train --set gamma=2", "at most 1"),
        ("train --set gamma", "SETTING=NUMBER"),
        ("leaderboard --entries nowhere", "no folder"),
        ("figures nine", "no figure"),
    ],
)
def test_bad_input_gets_a_message_and_no_traceback(cli, words, message):
    result = cli(*words.split(), fails=True)
    assert message in result.stderr
    assert result.stdout == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("missing", "words", "extra"),
    [
        ("torch", "train", "agents"),
        pytest.param(
            "distributed", "sweep --scheduler 127.0.0.1:9", "dask", marks=pytest.mark.slow
        ),
    ],
)
def test_a_missing_extra_gives_the_install_command(missing, words, extra):
    code = f"import sys; sys.modules[{missing!r}] = None; from serveralloc.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", code, *words.split()], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 1
    assert f'pip install ".[{extra}]"' in done.stderr
    assert "Traceback" not in done.stderr


def test_an_output_named_html_gets_the_page_unless_a_format_is_given(cli):
    words = "leaderboard", "--scenario", "single", "--no-official", "-o", "board.html"
    cli(*words)
    assert "<table" in Path("board.html").read_text("utf-8")
    cli(*words, "--format", "table")
    assert "<table" not in Path("board.html").read_text("utf-8")
