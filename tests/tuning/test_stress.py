"""Settings have to hold under stress, and the answer says so briefly."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import waves
from scipy import stats

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.tuning.explanations import _on_gain, setback
from serveralloc.tuning.objectives import stress_excess

SAMPLES = Path(__file__).with_name("samples")
TRACE = waves(period=2 * 3600, cycles=4, rate=0.2)
QUICK = {"service_time": 20, "setup_time": 60, "trials": 30, "autoscalers": "hpa-cpu"}


@pytest.fixture(scope="module")
def tuning():
    return sa.tune(TRACE, **QUICK | {"autoscalers": "knative"})


@pytest.mark.slow
@pytest.mark.parametrize("p99", [None, 1.2])
def test_settings_that_collapse_with_late_metrics_are_never_recommended(p99):
    trace = sa.read_trace(SAMPLES / "fragile_counts.csv")
    service = {"service_time": 0.2, "concurrency": 10, "setup_time": 45, "trials": 10, "p99": p99}
    found = sa.tune(trace, **service, autoscalers="hpa-cpu", policies=SAMPLES / "hpa_fragile.yaml")
    (fragile,) = [row for row in found.rows if row.yours]
    assert fragile.earlier.p99 < 1 < 10 < fragile.earlier_stress["metric lag"].p99
    assert found.setback is None
    assert not fragile.recommended
    assert "hpa_fragile.yaml (yours) fails under stress" in " ".join(found.notes)
    system = sa.SingleSite(trace.rate, 5, 45, max_servers=None)
    options = {"setup": "deterministic", "concurrency": 10, "warm_start": True, "drain": True}
    for lag in (15, 30, 60):
        assert (
            sa.replay(found.recommended.policy, trace, system, metric_lag=lag, **options).p99 < 1.2
        )


@pytest.mark.slow
def test_settings_of_yours_that_collapse_do_not_set_the_bar_and_are_replaced():
    # The sample's load in pods, with a tenth of the requests.
    trace = sa.read_trace(SAMPLES / "fragile_counts.csv", scale=0.1)
    service = {"service_time": 2, "concurrency": 10, "setup_time": 45, "trials": 10}
    found = sa.tune(trace, **service, autoscalers="hpa-cpu", policies=SAMPLES / "hpa_fragile.yaml")
    assert (found.stress_reference, found.recommended.yours) == ("KubernetesHPA", False)
    assert "hpa_fragile.yaml (yours) fails under stress" in " ".join(found.notes)


def test_with_one_request_a_pod_the_need_for_one_queue_is_told(tuning):
    assert "need one queue in front of all the pods" in " ".join(tuning.notes)


def test_each_stress_is_the_replay_that_its_name_says(tuning):
    later, row = sa.Trace(TRACE.times[TRACE.times >= tuning.split]), tuning.recommended
    options = {"setup": "deterministic", "warm_start": True, "drain": True}
    for name, lag, setup_time, service_time in [
        ("metric lag", 60, 60, 20),
        ("slow start", 30, 90, 20),
        ("slow service", 30, 60, 22),
    ]:
        system = sa.SingleSite(later.rate, 1 / service_time, setup_time, max_servers=None)
        again, told = (
            sa.replay(row.policy, later, system, metric_lag=lag, **options),
            row.stress[name],
        )
        assert (told.p99, told.server_time) == pytest.approx((again.p99, again.server_time))
        assert told.peak_replicas == again.peak_replicas >= np.floor(again.timeline[:, 2].max()) - 2


def test_a_distribution_with_its_own_mean_is_slowed_too():
    found = sa.tune(TRACE, **QUICK | {"trials": 10}, service=stats.uniform(19, 2))
    (default,) = [row for row in found.rows if row.kind == "default"]
    fastest = [x.response_time for x in (default.later, default.stress["slow service"])]
    assert fastest[1] > max(22, 1.05 * fastest[0])


def test_a_target_is_met_under_stress_where_the_search_without_it_misses():
    safe, plain = (sa.tune(TRACE, **QUICK, p99=125, stress=x) for x in (True, False))
    assert max(x.p99 for x in safe.recommended.earlier_stress.values()) <= 125
    assert (plain.recommended.stress, plain.stresses) == (None, ())
    assert "clear gain" not in " ".join(plain.notes)
    assert plain.summary[2].startswith("Risk: unknown")


def test_where_the_reference_misses_the_target_under_stress_no_worse_is_enough():
    # Service alone has a p99 of 92 s, and of 101 s when it is slower.
    found = sa.tune(TRACE, **QUICK, p99=100, policies=b.FixedPool(30))
    ours = found.recommended.earlier_stress["slow service"]
    assert found.stress_reference == found.reference
    (bar,) = [row.earlier_stress["slow service"] for row in found.rows if row.yours]
    assert 100 < ours.p99 <= 1.01 * bar.p99
    assert stress_excess(replace(ours, p99=1.02 * bar.p99), bar, 100) > 0
    assert stress_excess(replace(ours, p99=100.5), replace(bar, p99=100), 100) > 0


def test_a_gain_that_is_lost_under_stress_is_not_called_clear(tuning):
    chosen, rival = tuning.recommended, next(x for x in tuning.rows if x.name == tuning.reference)
    assert "clear gain" in _on_gain(tuning, chosen, rival)
    worse = replace(chosen.stress["slow start"], objective=2 * rival.stress["slow start"].objective)
    broken = replace(chosen, stress=chosen.stress | {"slow start": worse})
    failed = replace(tuning, rows=[broken if row is chosen else row for row in tuning.rows])
    assert _on_gain(failed, broken, rival).startswith("That gain is lost with a start-up 1.5 times")
    assert (setback(tuning), setback(failed)) == (None, "failed under stress")


@pytest.fixture
def tune(cli):
    Path("log.csv").write_text("time\n" + "".join(f"{x:.3f}\n" for x in TRACE.times))
    words = ["tune", "log.csv", "--service-time", 20, "--setup-time", 60, "--autoscaler", "hpa"]
    return lambda *more: cli(*words, "--trials", 10, "--no-plot", *more)


@pytest.mark.slow
def test_csv_has_columns_for_each_stress_and_json_lists_none_without_stress(tune):
    assert json.loads(tune("--format", "json", "--no-stress").stdout)[0]["stress"] == []
    assert "stress_slow_start_p99" in tune("--format", "csv").stdout.splitlines()[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "columns", [80, *(pytest.param(x, marks=pytest.mark.slow) for x in (50, 160))]
)
def test_the_answer_comes_first_and_all_of_it_fits_the_terminal(tune, cli, monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    policy = "KubernetesHPA(target=0.5, scale_down_window=900, min_replicas=2, max_replicas=77)"
    printed = tune("--policy", policy).stdout
    leads = [x.partition(":")[0] for x in printed.split("\n\n")[0].splitlines() if x[0] != " "]
    assert leads == ["Apply", "Saves", "Risk"]
    assert all(x in printed for x in ("p99", "replicas", "lag 60 s", "recommended", "% to "))
    words = ["log.csv", "--service-time", 20, "--setup-time", 60, "--concurrency", 2, "--no-plot"]
    printed += cli("replay", *words, "--policy", policy).stdout
    assert max(map(len, printed.splitlines())) <= columns


def test_a_manifest_for_a_scaled_load_says_so_first(cli):
    words = ["--service-time", 0.2, "--concurrency", 10, "--setup-time", 45, "--scale", 0.001]
    words += ["--rows", "counts"]
    cli(
        "tune",
        SAMPLES / "large_counts.csv",
        *words,
        "--autoscaler",
        "keda",
        "--trials",
        10,
        "--no-plot",
    )
    opening = " ".join(Path("serveralloc-tune.yaml").read_text().replace("#", "").split()[:50])
    assert "this is for 0.001 times the logged load" in opening
    assert "fills 16" in opening


def test_an_objective_that_is_nearly_all_delay_points_to_a_target():
    trace = sa.Trace(np.random.default_rng(0).uniform(0, 7200, 36_000))
    found = sa.tune(trace, **QUICK | {"service_time": 66, "trials": 10}, concurrency=100)
    assert "the objective is 98% delay" in found.summary[-1]
    assert "less server time at the same p99" in found.summary[-1]
    assert "--p99" in found.summary[-1]
