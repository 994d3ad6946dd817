"""`tune` and `replay` at full size, the intervals' coverage, and Numba's cache."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from helpers import ROOT, waves

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.mdp.policy_interfaces import Cluster
from serveralloc.tuning.objectives import changes
from serveralloc.tuning.splits import ReplaySettings, TraceSplit

REPLAY = """
import serveralloc as sa
system = sa.SingleSite(1, max_servers=None)
print(sa.replay(sa.baselines.KEDA(), sa.Trace([0, 50]), system, setup="deterministic").setups)
"""


def test_without_stress_tuning_saves_a_tenth_on_the_better_default_over_a_daily_cycle():
    found = sa.tune(waves(86_400, 4, 0.3), service_time=20, setup_time=60, stress=False)
    assert found.recommended.changes.objective.high < -0.1


def test_the_intervals_of_differences_cover_about_as_often_as_they_claim():
    def compared(seed, seconds):
        trace = sa.Trace(np.random.default_rng(seed).exponential(0.5, 2 * seconds).cumsum())
        cluster, shapes = Cluster(warm_start=True, drain=True), ("exponential", "deterministic")
        part = TraceSplit(trace, 0, 3, ReplaySettings(3, 20, 1, None, cluster, *shapes, seed))
        return changes(part.replay(b.Knative()), part.replay(b.KubernetesHPA()))

    truth = compared(1000, 4_000_000)
    runs = [compared(seed, 20_000) for seed in range(300)]
    for i, name in enumerate(truth._fields):
        covered = sum(run[i].low <= truth[i].value <= run[i].high for run in runs)
        # Three standard deviations of a binomial count around 285.
        assert 273 <= covered <= 297, name


def test_a_larger_model_predicts_the_optimum_a_rule_and_your_policy(cli):
    times = np.random.default_rng(0).exponential(0.2, 3000).cumsum()
    Path("log.csv").write_text("time\n" + "".join(f"{x:.3f}\n" for x in times))
    words = ["replay", "log.csv", "--service-time", 1, "--setup-time", 5, "--policy", "Reactive(2)"]
    rows = {x["name"]: x for x in json.loads(cli(*words, "--no-plot", "--format", "json").stdout)}
    for name in ("fitted optimum", "OffWhenIdle", "Reactive(max_setups=2) (yours)"):
        assert rows[name]["predicted_objective"] > 10


def test_the_cache_follows_edits_and_is_done_without_where_it_cannot_be_written(tmp_path):
    package, ignored = tmp_path / "serveralloc", shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "api", package, ignore=ignored)
    for folder in ("mdp", "logs", "engine", "envs", "scoring", "simulator", "baselines"):
        shutil.copytree(ROOT / folder, package / folder, ignore=ignored)
    # A file in a folder's place stops even root from writing there.
    (blocked := tmp_path / "blocked").touch()
    variables = os.environ | {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    variables.pop("NUMBA_CACHE_DIR", None)

    def setups():
        done = subprocess.run(
            [sys.executable, "-Bc", REPLAY], env=variables, capture_output=True, timeout=600
        )
        assert (done.returncode, done.stderr) == (0, b"")
        return int(done.stdout)

    cache = package / "engine" / "kernels" / "__pycache__"
    before = setups()
    (compiled,) = cache.glob("*.nbc")
    compiled.write_bytes(b"damaged")
    assert setups() == before

    # Numba by itself would not notice an edit to a file other than the loop's own.
    shutil.rmtree(cache)
    assert setups() == before
    rules = package / "engine" / "kernels" / "servers.py"
    rules.write_text(rules.read_text().replace("setups_begun += size", "setups_begun += 2 * size"))
    assert setups() == 2 * before

    shutil.rmtree(cache)
    cache.touch()
    assert setups() == 2 * before > 0


def test_the_engine_gives_the_same_run_where_numba_lacks_its_private_option(tmp_path):
    without = """
from numba.core.cpu import CPUTargetOptions
for base in CPUTargetOptions.__mro__:
    if "_nrt" in vars(base):
        del base._nrt
"""
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", without + REPLAY], env=variables, capture_output=True, timeout=600
    )
    assert (done.returncode, done.stderr) == (0, b"")
    system = sa.SingleSite(1, max_servers=None)
    usual = sa.replay(b.KEDA(), sa.Trace([0, 50]), system, setup="deterministic")
    assert int(done.stdout) == usual.setups
