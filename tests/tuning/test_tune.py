"""`tune`, from Python and as a command. tests/slow has a search at full size."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import close, waves

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.tuning.objectives import MEETS, MISSES, Rank
from serveralloc.tuning.search import best_pool_size

TRACE = waves(period=2 * 3600, cycles=4, rate=0.2)
SETTING = {"service_time": 20, "setup_time": 60}
QUICK = SETTING | {"trials": 30, "autoscalers": ["hpa-cpu", "knative"]}


@pytest.fixture(scope="module")
def tuning():
    return sa.tune(TRACE, **QUICK, policies=[b.KubernetesHPA(0.4), b.Proactive()])


def said(tuning):
    return " ".join(tuning.notes)


def test_tuning_clearly_beats_the_defaults_and_the_pool_on_a_load_that_swings(tuning):
    best = tuning.recommended
    assert best.kind == "tuned"
    assert all(best.later.objective < x.later.objective for x in tuning.rows if x.kind != "tuned")
    assert tuning.floor.objective < best.later.objective
    yours = [row for row in tuning.rows if row.yours]
    assert tuning.reference == min(yours, key=lambda row: row.later.objective).name
    assert (
        best.changes.objective.low < best.changes.objective.value < best.changes.objective.high < 0
    )
    assert "clear gain" in said(tuning)
    assert "Proactive (yours, 2) is shown, but cannot be recommended" in said(tuning)


def test_the_manifest_replayed_on_the_later_part_gives_the_reported_figures(tuning):
    later = sa.Trace(TRACE.times[TRACE.times >= tuning.split])
    system = sa.SingleSite(later.rate, 1 / 20, 60, 0.05, max_servers=None)
    for row in tuning.rows:
        again = sa.replay(
            row.policy, later, system, setup="deterministic", warm_start=True, drain=True
        )
        assert again == row.later
        if row.policy != b.Proactive():
            Path("m.yaml").write_text(tuning.manifest("web", row))
            assert tuning.replay("m.yaml") == row.later


def test_neither_the_search_nor_the_choice_sees_the_later_part():
    sizes = np.random.default_rng(0).exponential(1, len(TRACE))
    is_early = TRACE.times < TRACE.duration / 2
    surge = np.linspace(0.6, 1, 9000) * TRACE.duration
    changed = sa.Trace([*TRACE.times[is_early], *surge], [*sizes[is_early], *[5] * len(surge)])
    one, other = (sa.tune(x, **QUICK) for x in (sa.Trace(TRACE.times, sizes), changed))
    for first, second in zip(one.rows, other.rows, strict=True):
        assert (first.policy, first.recommended) == (second.policy, second.recommended)
        assert first.earlier == second.earlier
        assert first.later != second.later
    assert "The load changed" in said(other)


def test_the_floor_is_the_work_alone():
    trace = sa.Trace(np.arange(0, 40.5, 0.5))
    found = sa.tune(
        trace, setup_time=1, service_time=2, concurrency=4, service="deterministic", trials=10
    )
    # 41 requests of 2 s in 20 s, on a quarter of a server each.
    assert tuple(found.floor) == close(((82 + 20.5) / 2 / 20, 20.5, 2, 2), 1e-12)
    assert "too short to tell a gain from chance" in said(found)
    assert {row.changes.objective.low for row in found.rows} == {None}


def test_a_target_is_met_with_less_server_time_than_any_default_needs():
    found = sa.tune(TRACE, **QUICK, p99=120)
    best = found.recommended
    assert max(best.earlier.p99, best.later.p99) <= 120
    rivals = [x.later for x in found.rows if x.kind != "tuned" and x.later.p99 <= 120]
    assert best.later.server_time < min(x.server_time for x in rivals)
    assert "meets the target" in said(found)


def test_a_target_that_the_later_part_misses_is_owned_up_to():
    early = np.random.default_rng(0).uniform(0, 7200, 3000)
    found = sa.tune(sa.Trace([*early, *[7500.0] * 500, 14_400]), **QUICK, p99=100, max_servers=30)
    assert found.recommended.earlier.p99 <= 100 < found.recommended.later.p99
    assert "misses the target" in said(found)
    assert "Do not apply it on this evidence: held out, it missed" in found.notes[0]
    assert found.setback == "missed the target"
    titles = [axes.get_title("left") for axes in sa.figures.timeline_figure(found).axes]
    assert sum("recommended, but failed" in title for title in titles) == 1
    assert "drawn as exponential" in said(found)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"p99": 30}, "Service alone"), ({"p99": 120, "max_servers": 5}, "limit")],
)
def test_a_target_that_cannot_be_met_gets_no_recommendation(options, cause):
    found = sa.tune(TRACE, **QUICK | {"trials": 10}, **options)
    assert found.recommended is None
    assert "cannot be met" in found.notes[0]
    assert cause in found.notes[0]
    with pytest.raises(ValueError, match="nothing is recommended"):
        found.manifest()


def replica_cap(manifest):
    """The most pods that the object allows. Knative writes 0 for no limit."""
    spec = yaml.safe_load(manifest)["spec"]
    if "template" in spec:
        return int(spec["template"]["metadata"]["annotations"]["autoscaling.knative.dev/max-scale"])
    return spec["maxReplicaCount" if "triggers" in spec else "maxReplicas"]


def test_max_servers_caps_every_row_in_its_settings_its_runs_and_its_manifest():
    yours = [b.KubernetesHPA(0.3, max_replicas=500), b.Knative(0.3), b.FixedPool(50)]
    found = sa.tune(TRACE, **SETTING, trials=10, policies=yours, max_servers=10)
    assert len(found.rows) == 11
    for row in found.rows:
        assert 1 <= replica_cap(found.manifest(row=row)) == row.policy.max_replicas <= 10
        peak = max(x.peak_replicas for x in (row.earlier, row.later, *row.stress.values()))
        # Your settings want far more pods, so the limit is what stops them.
        assert peak == 10 if row.yours else peak <= row.policy.max_replicas


def test_with_no_limit_every_autoscalers_manifest_has_room_for_twice_the_peak(tuning):
    rows = [x for x in tuning.rows if x.kind != "fixed" and x.policy != b.Proactive()]
    assert len(rows) == 5
    for row in rows:
        cap = replica_cap(tuning.manifest(row=row))
        if row.name == "Knative":
            assert (cap, row.policy.max_replicas) == (0, None)
        else:
            assert cap == row.policy.max_replicas >= 2 * tuning.parts[0].peak


@pytest.mark.slow
def test_on_a_steady_load_it_finds_a_fixed_pool_and_on_an_idle_one_nothing():
    steady = sa.Trace(np.random.default_rng(0).uniform(0, 20_000, 8000))
    found = sa.tune(steady, **QUICK | {"autoscalers": "keda"})
    assert "little but a fixed pool" in said(found)
    (pool,) = [row for row in found.rows if row.kind == "fixed"]
    spec = yaml.safe_load(found.manifest(row=pool))["spec"]
    assert spec["minReplicaCount"] == spec["maxReplicaCount"] > 8

    found = sa.tune(steady, **QUICK | {"service_time": 0.1, "autoscalers": "hpa"})
    assert found.recommended.name == "KubernetesHPA"
    assert "Nothing clearly wins" in said(found)


@pytest.mark.parametrize(("least", "most"), [(1, 1), (1, 60), (30, 31), (17, 300)])
def test_the_best_size_is_found_wherever_it_lies(least, most):
    for best in range(least, most + 1):
        for rank in (
            lambda x, best=best: Rank(MEETS, 0, abs(x - best - 0.5)),
            lambda x, best=best: Rank(MISSES, 1, x) if x < best else Rank(MEETS, 0, x),
            lambda x, best=best: Rank(MISSES, 1 + (x < best), x),
        ):
            assert best_pool_size(rank, least - 0.5, most) == best


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"autoscalers": "vpa"}, "an autoscaler is one of"),
        ({"holdout": 1}, "holdout"),
        ({"p99": 0}, "p99"),
        ({"trials": 1}, "trials"),
        ({"service_time": None}, "pass service_time"),
        ({"max_servers": 2}, "raise max_servers"),
        ({"trace": sa.Trace([0, 1, 2, 1e6])}, "too short"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        sa.tune(**{"trace": TRACE} | QUICK | options)


@pytest.fixture
def tune(cli):
    Path("log.csv").write_text("time\n" + "".join(f"{x:.3f}\n" for x in TRACE.times))
    words = ["tune", "log.csv", "--service-time", 20, "--setup-time", 60, "--autoscaler", "keda"]
    words += ["--trials", 20]
    return lambda *more, fails=False: cli(*words, *more, fails=fails)


def test_the_command_reports_draws_and_writes_a_manifest_that_it_can_read_back(tune):
    flags = "--concurrency", 2, "--metric-lag", 10, "--format", "json"
    result = tune(*flags, "--name", "123")
    rows = json.loads(result.stdout)
    assert sorted(row["kind"] for row in rows) == ["default", "fixed", "tuned"]
    (best,) = [row for row in rows if row["recommended"]]
    assert "Tuning [##########] 100%" in result.stderr
    assert yaml.safe_load(Path("serveralloc-tune.yaml").read_text())["metadata"]["name"] == "123"
    for name in ("serveralloc-tune.png", "serveralloc-tune-timeline.png"):
        assert Path(name).read_bytes().startswith(b"\x89PNG")

    more = "--policy", "serveralloc-tune.yaml", "--policy", best["settings"], "--no-plot"
    written = Path("serveralloc-tune.yaml").read_text()
    yours = [row for row in json.loads(tune(*flags, *more).stdout) if row["yours"]]
    for key in ("objective", "server_time", "response_time", "p99"):
        assert [row[key] for row in yours] == [best[key]] * 2
    assert Path("serveralloc-tune.yaml").read_text() == written


def test_the_command_writes_no_manifest_for_a_target_out_of_reach(tune):
    result = tune("--p99", 1, "--no-plot")
    assert "cannot be met" in result.stderr
    assert "the work itself" in result.stdout
    assert not Path("serveralloc-tune.yaml").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--name", "My App"], "a name has"),
        (["--name", "a.b", "--policy", "Knative()"], "for Knative, a name has"),
        (["--plot", "plot.txt"], ".png"),
        (["--policy", "gone.yaml"], "No such file"),
        (["--concurrency", 0], "concurrency"),
    ],
)
def test_the_command_refuses_bad_input_before_it_searches(tune, words, message):
    result = tune(*words, fails=True)
    assert message in result.stderr
    assert "Tuning" not in result.stderr
