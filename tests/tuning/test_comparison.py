import itertools
import json
import time
from pathlib import Path

import numpy as np
import pytest

import serveralloc as sa
from serveralloc.mdp.policy_interfaces import Cluster
from serveralloc.tuning import comparison


@pytest.fixture
def log():
    times = np.cumsum(np.random.default_rng(0).exponential(2, 300))
    Path("log.csv").write_text(
        "time,tokens\n" + "".join(f"{t:.3f},{1 + i % 7}\n" for i, t in enumerate(times))
    )
    return "log.csv"


@pytest.mark.slow
def test_the_command_replays_every_policy_and_plots(cli, log):
    sa.solve(sa.SingleSite()).policy.save("mine.json")
    words = ["replay", log, "--service-time", 1.5, "--setup-time", 3, "--service-column", "tokens"]
    result = cli(*words, "--policy", "mine.json", "--format", "json")
    rows = {row["name"]: row for row in json.loads(result.stdout)}
    assert {"fitted optimum", "KubernetesHPA", "Knative", "Proactive", "mine.json (yours)"} < set(
        rows
    )
    assert all(row["p99"] >= row["p95"] > 0 and row["setups"] > 0 for row in rows.values())
    assert rows["Knative"]["predicted_objective"] is None
    assert rows["ServerPerRequest"]["response_time"] == pytest.approx(4.5)
    assert rows["ServerPerRequest"]["predicted_response_time"] == pytest.approx(4.5)
    for phrase in (
        "300 requests",
        "burstiness",
        "simulated",
        "not optimal",
        "1.5 s of server time",
        "--delay-weight 0.666667",
    ):
        assert phrase in result.stderr
    assert Path("serveralloc-replay.png").read_bytes().startswith(b"\x89PNG")
    assert not Path("serveralloc-entries").exists()


@pytest.mark.slow
def test_a_large_model_is_fitted_with_fewer_setups_at_once(cli, log, monkeypatch):
    monkeypatch.setattr("serveralloc.tuning.comparison._STATES_TO_AIM_FOR", 2000)
    result = cli("replay", log, "--service-time", 4, "--setup-time", 3, "--no-plot")
    assert "fitted optimum" in result.stdout
    assert "the fitted optimum assumes max_setups=" in result.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--service-time", 0], "--service-time"),
        (["--service-time", 9, "--max-servers", 2], "raise --max-servers"),
        (["--service-time", 1, "--service-column", "nope"], "nope"),
        (["--service-time", 1, "--plot", "plot.txt"], ".png"),
    ],
)
def test_the_command_refuses_bad_input(cli, log, words, message):
    assert message in cli("replay", log, "--setup-time", 3, *words, fails=True).stderr


def test_with_concurrency_the_rows_that_assume_one_request_a_server_are_left_out(cli, log):
    words = ["replay", log, "--service-time", 9, "--setup-time", 3, "--concurrency", 4]
    result = cli(
        *words, "--max-servers", 2, "--policy", "Batching(2)", "--no-plot", "--format", "json"
    )
    rows = {row["name"]: row for row in json.loads(result.stdout)}
    assert set(rows) == {
        "KubernetesHPA",
        "Knative",
        "KEDA",
        "FixedPool(servers=2), sized on the log",
    }
    assert "Batching(batch_size=2) (yours) is left out: it assumes one request" in result.stderr
    assert "the fitted optimum and the predictions are left out" in result.stderr


@pytest.mark.slow
def test_the_command_says_when_its_cold_start_dominates(cli, log):
    words = ["replay", log, "--service-time", 4, "--concurrency", 2, "--no-plot", "--setup-time"]
    assert "The cold start dominates these scores" in cli(*words, 120).stderr
    assert "cold start" not in cli(*words, 120, "--warm-start").stderr
    # Only KEDA, which waits for its first poll, loses much to a quick setup.
    remarks = [line for line in cli(*words, 1).stderr.splitlines() if "cold start" in line]
    assert [line.split(".")[0] for line in remarks] == [
        "The cold start dominates the score of KEDA"
    ]


def test_the_rows_do_not_depend_on_the_clock(cli, log, monkeypatch):
    words = ["replay", log, "--service-time", 2, "--setup-time", 3, "--no-plot", "--format", "json"]
    usual = cli(*words)
    hours = itertools.count(step=3600.0)
    for clock in ("monotonic", "perf_counter", "process_time", "time"):
        monkeypatch.setattr(time, clock, lambda: next(hours))
    slow = cli(*words)
    assert slow.stdout == usual.stdout
    assert "fitted optimum" in slow.stdout
    assert "is left out" not in slow.stderr


def test_rows_past_the_budget_of_events_are_left_out_with_a_note(cli, log, monkeypatch):
    monkeypatch.setattr(comparison, "_MOST_EVENTS", 899)
    words = ["replay", log, "--service-time", 2, "--setup-time", 3, "--policy", "Proactive"]
    result = cli(*words, "--no-plot", "--format", "json")
    names = {row["name"].partition("(")[0] for row in json.loads(result.stdout)}
    assert names == {"KubernetesHPA", "Knative", "KEDA", "FixedPool", "Proactive "}
    assert "are left out: each would take over 899 events" in result.stderr


def from_the_model(system):
    return comparison._from_the_model(system, {}, Cluster(), requests=1000)


def test_a_rule_whose_chain_is_past_the_budget_of_states_runs_without_a_prediction():
    for setup_time, is_predicted in ((1, True), (4500, False)):
        policies, predicted, _ = from_the_model(sa.SingleSite(5, 2, setup_time, 1, 8, 2))
        assert "OffWhenIdle" in policies
        assert ("OffWhenIdle" in predicted) == is_predicted


@pytest.mark.parametrize(
    ("rate", "service_time", "setup_time", "is_begun"),
    [(5.53, 5, 120, False), (50, 20, 60, False), (5.53, 5, 10, True), (2.57, 5, 120, True)],
)
def test_a_solve_that_is_past_the_budget_of_states_is_not_begun(
    monkeypatch, rate, service_time, setup_time, is_begun
):
    def solve(system):
        raise ValueError("it was begun")

    monkeypatch.setattr(comparison, "solve", solve)
    monkeypatch.setattr(comparison, "BASELINES", ())
    system = sa.SingleSite(rate, 1 / service_time, setup_time, max_servers=None)
    *_, (note,) = from_the_model(system)
    assert ("it was begun" if is_begun else "too many states") in note


def test_a_generous_limit_fits_the_optimum_of_no_limit():
    limited, free = (from_the_model(sa.SingleSite(3, max_servers=k)) for k in (300, None))
    assert limited[0][comparison.FITTED].caps == free[0][comparison.FITTED].caps
    assert limited[1][comparison.FITTED].objective == free[1][comparison.FITTED].objective
