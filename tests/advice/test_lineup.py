import json
from pathlib import Path

import numpy as np
import pytest

import serveralloc as sa


@pytest.fixture
def log():
    times = np.cumsum(np.random.default_rng(0).exponential(2, 300))
    Path("log.csv").write_text(
        "time,tokens\n" + "".join(f"{t:.3f},{1 + i % 7}\n" for i, t in enumerate(times))
    )
    return "log.csv"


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
    ):
        assert phrase in result.stderr
    assert Path("serveralloc-replay.png").read_bytes().startswith(b"\x89PNG")
    assert not Path("serveralloc-entries").exists()


def test_a_large_model_is_fitted_with_fewer_setups_at_once(cli, log, monkeypatch):
    monkeypatch.setattr("serveralloc.advice.lineup._MOST_STATES", 2000)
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
