"""The figures that `tune` and `replay` print are those that the same run gives in Python."""

import json
import re
from pathlib import Path

import pytest
from helpers import waves

import serveralloc as sa
from serveralloc import baselines as b

TIMES = waves(period=3600, cycles=4, rate=0.2).times.round(3)
SERVICE = {"service_time": 20, "setup_time": 60}
TUNING = SERVICE | {"trials": 10, "holdout": 0.4, "max_setups": 3, "p99": 150, "seed": 5}
MEASURES = ("objective", "server_time", "response_time", "p99")


@pytest.fixture(scope="module")
def tuning():
    return sa.tune(sa.Trace(TIMES), **TUNING, autoscalers="keda")


@pytest.fixture
def command(cli):
    Path("log.csv").write_text("time\n" + "".join(f"{x:.3f}\n" for x in TIMES))

    def run(name, settings, *more):
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]
        return cli(name, "log.csv", "--no-plot", *flags, *more)

    return run


def numbers_in(text):
    """Those that stand alone, unlike the 99 of p99."""
    return [float(x.replace(",", "")) for x in re.findall(r"(?<![\w.])-?\d[\d,]*\.?\d*", text)]


def test_the_summary_gives_the_held_out_saving_and_the_worst_stress(tuning):
    chosen, (default,) = tuning.recommended, [x for x in tuning.rows if x.kind == "default"]
    settings, saves, risk = map(numbers_in, tuning.summary)
    policy = chosen.policy
    assert settings == [policy.target, policy.min_replicas, policy.max_replicas]
    saving = 100 * (1 - chosen.later.server_time / default.later.server_time)
    # The summary has three digits.
    assert saves == pytest.approx([saving, chosen.later.p99, default.later.p99], rel=0.005)
    worst = max(chosen.stress, key=lambda name: chosen.stress[name].p99)
    peak = max(x.peak_replicas for x in chosen.stress.values())
    assert peak > chosen.peak_replicas
    expected = [chosen.stress[worst].p99, default.stress[worst].p99, peak]
    assert risk[-3:] == pytest.approx(expected, rel=0.005)


def test_the_limit_on_setups_binds_in_a_tuning(tuning):
    later = tuning.parts[1].trace
    options = {"seed": 5, "setup": "deterministic", "warm_start": True, "drain": True}
    limited, free = (
        sa.replay(b.KEDA(), later, sa.SingleSite(later.rate, 0.05, 60, 0.05, None, x), **options)
        for x in (3, None)
    )
    assert tuning.replay(b.KEDA()) == limited != free


def test_tunes_json_holds_each_rows_figures(tuning, command):
    records = json.loads(command("tune", TUNING, "--autoscaler=keda", "--format=json").stdout)
    for record, row in zip(records, tuning.rows, strict=True):
        assert (record["name"], record["settings"]) == (row.name, str(row.policy))
        assert record["meets_target"] == (row.later.p99 <= 150)
        assert record["peak_replicas"] == row.peak_replicas
        assert [x["metric_lag"] for x in record["stress"]] == [60, 30, 30]
        peaks = [x.peak_replicas for x in row.stress.values()]
        assert [x["peak_replicas"] for x in record["stress"]] == peaks
        for key in MEASURES:
            told = [record[key], record[f"earlier_{key}"], *(x[key] for x in record["stress"])]
            results = [row.later, row.earlier, *row.stress.values()]
            assert told == pytest.approx([getattr(x, key) for x in results])
            change = [record[f"{key}_change{end}"] for end in ("", "_low", "_high")]
            assert change == pytest.approx(getattr(row.changes, key))


def test_tunes_tables_hold_the_held_out_figures(tuning, command):
    printed = command("tune", TUNING, "--autoscaler=keda", "--format=markdown").stdout
    rows, stresses = (
        [numbers_in(line.split("|", 2)[2]) for line in table.splitlines()[2:]]
        for table in printed.split("\n\n")[1:]
    )
    for told, result in zip(rows, [*(x.later for x in tuning.rows), tuning.floor], strict=True):
        # The tables have four digits.
        assert told[:4] == pytest.approx([getattr(result, x) for x in MEASURES], rel=5e-4)
    chosen = tuning.recommended
    for told, x in zip(stresses[1:5], [chosen.later, *chosen.stress.values()], strict=True):
        expected = [x.objective, x.server_time, x.p99, x.peak_replicas]
        assert told == pytest.approx(expected, rel=5e-4)


def test_replay_ranks_by_the_objective_and_compares_the_best_with_each_autoscaler(command):
    result = command("replay", SERVICE, "--concurrency=2", "--format=json")
    rows = {row["name"]: row for row in json.loads(result.stdout)}
    ranked = {key: sorted(rows, key=lambda name: rows[name][key]) for key in MEASURES}
    assert list(rows) == ranked["objective"]
    assert all(list(rows) != ranked[key] for key in ("server_time", "response_time"))

    trace = sa.Trace(TIMES)
    system = sa.SingleSite(trace.rate, 1 / 20, 60, max_servers=None)
    again = sa.replay(b.Knative(), trace, system, setup="deterministic", concurrency=2)
    best, knative = next(iter(rows.values())), rows["Knative"]
    assert [knative[x] for x in MEASURES] == pytest.approx([getattr(again, x) for x in MEASURES])
    (line,) = [x for x in result.stderr.splitlines() if "Against Knative" in x]
    expected = [100 * (best[x] / knative[x] - 1) for x in ("server_time", "response_time")]
    assert numbers_in(line) == pytest.approx(expected, abs=0.5)
