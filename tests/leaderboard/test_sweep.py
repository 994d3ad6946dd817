import dataclasses
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import pytest

import serveralloc as sa
from serveralloc.leaderboard import Entry, sweep
from serveralloc.leaderboard.jobs import make_job

SMALL = {"agents": ["q-learning"], "scenarios": ["dual"], "steps": 20_000}


def runs_in(folder):
    entries = {path.name: Entry.load(path) for path in Path(folder).iterdir()}
    return {name: (entry.policy, entry.curve) for name, entry in entries.items()}


@pytest.mark.slow
def test_a_sweep_resumes_and_redoes_a_damaged_entry_identically():
    first = sweep(**SMALL, seeds=2, folder="out")
    before = runs_in("out")
    first.made[0].write_text("damaged")
    second = sweep(**SMALL, seeds=3, folder="out")
    assert (second.found, len(second.made), second.failed) == ([first.made[1]], 2, [])
    assert {name: runs_in("out")[name] for name in before} == before


@pytest.mark.parametrize(
    "changes",
    [
        {"name": "someone else"},
        {"seed": 7},
        {"steps": 5},
        {"settings": {}},
        {"uses_model": True},
        {"scenario": None, "policy": sa.solve(sa.SingleSite(0.5)).policy},
        {"policy": sa.PolicyTable(sa.SingleSite(), sa.mdp.Caps(1, (2,), (2,)), [0] * 12)},
    ],
    ids=" ".join,
)
def test_another_runs_entry_at_a_jobs_path_is_not_that_job_and_is_not_lost(changes):
    job, folder = make_job("q-learning", sa.SingleSite(), 0, 2000), Path("out")
    entry = job.run()
    other = dataclasses.replace(entry, **changes)
    other.save(job.path(folder))
    assert not job.is_stored(folder)
    assert Entry.load(job.store(entry, folder)) == entry
    assert job.is_stored(folder)
    assert [Entry.load(x) for x in folder.iterdir() if x != job.path(folder)] == [other]


@pytest.mark.slow
def test_a_sweep_trains_a_run_whose_file_is_a_copy_of_another():
    first = sweep(**SMALL, seeds=2, folder="out", processes=1)
    before = runs_in("out")
    first.made[1].write_bytes(first.made[0].read_bytes())
    second = sweep(**SMALL, seeds=2, folder="out")
    assert (second.found, second.made) == (first.made[:1], first.made[1:])
    assert runs_in("out") == before


@pytest.mark.slow
def test_a_killed_worker_fails_one_run_and_the_others_go_on():
    def kill_after_the_first(state):
        if len(state.made) == 1 and not killed:
            # The worker is idle now. Kill it once it has been handed the next run.
            (worker,) = set(multiprocessing.active_children()) - others
            os.kill(worker.pid, signal.SIGSTOP)
            killed.append(subprocess.Popen(["sh", "-c", f"sleep 1; kill -9 {worker.pid}"]))

    killed, others = [], set(multiprocessing.active_children())
    result = sweep(**SMALL, seeds=3, folder="out", processes=1, on_progress=kill_after_the_first)
    killed[0].wait(timeout=60)
    assert len(runs_in("out")) == len(result.made) == 2
    assert ["seed 1" in failure for failure in result.failed] == [True]
    assert len(sweep(**SMALL, seeds=3, folder="out").made) == 1


@pytest.mark.slow
def test_ctrl_c_keeps_the_finished_runs_and_shows_no_traceback():
    words = "sweep --agent q-learning --scenario dual --steps 300000 --seeds 900 --entries out"
    process = subprocess.Popen(
        [sys.executable, "-m", "serveralloc", *words.split()],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell that runs the tests in the background hands them an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    deadline = time.monotonic() + 300
    while process.poll() is None and time.monotonic() < deadline:
        if list(Path("out").glob("[!.]*")):
            break
        time.sleep(0.05)
    os.killpg(process.pid, signal.SIGINT)
    # The pipe closes only when the workers have gone too.
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert "Traceback" not in errors
    assert 1 <= len(runs_in("out")) < 900


@pytest.mark.slow
def test_a_dask_cluster_with_its_own_disk_gives_the_same_entries(tmp_path):
    from distributed import LocalCluster

    elsewhere = tmp_path / "cluster"
    elsewhere.mkdir()
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, cluster.get_client() as client:
        client.run(os.chdir, elsewhere)
        result = sweep(**SMALL, seeds=4, folder="remote", scheduler=cluster.scheduler_address)
    assert (len(result.made), result.failed, list(elsewhere.iterdir())) == (4, [], [])
    sweep(**SMALL, seeds=4, folder="local")
    assert runs_in("remote") == runs_in("local")


def cluster_of(workers):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    return LocalCluster(n_workers=workers, threads_per_worker=1, processes=False, **options)


@pytest.mark.slow
def test_a_stored_run_is_not_trained_again_when_its_worker_dies(monkeypatch):
    def counted(*args, seed, **kwargs):
        trained.append(seed)
        return sa.agents.train(*args, seed=seed, **kwargs)

    def replace_the_worker(state):
        if len(state.made) == 3:
            stored.extend(Entry.load(path).seed for path in state.made)
            time.sleep(0.2)  # For the scheduler to hear of the last release.
            (worker,) = cluster.workers.values()
            cluster.scale(2)
            cluster.sync(worker.close)

    trained, stored = [], []
    monkeypatch.setattr("serveralloc.leaderboard.jobs.train", counted)
    with cluster_of(1) as cluster:
        address = cluster.scheduler_address
        result = sweep(**SMALL, seeds=6, scheduler=address, on_progress=replace_the_worker)
    assert (len(result.made), result.failed) == (6, [])
    assert [trained.count(seed) for seed in stored] == [1, 1, 1]


@pytest.mark.slow
def test_a_sweep_with_no_worker_says_so_and_goes_on_when_one_comes(monkeypatch):
    def start_a_worker(message, *_):
        if "has no worker" in str(message) and not said:
            said.append(str(message))
            cluster.scale(1)

    said = []
    monkeypatch.setattr("serveralloc.leaderboard.jobs._POLL_SECONDS", 0.1)
    with cluster_of(0) as cluster, warnings.catch_warnings():
        warnings.showwarning = start_a_worker
        rescue = threading.Timer(30, cluster.scale, [1])
        rescue.start()
        result = sweep(**SMALL, seeds=1, scheduler=cluster.scheduler_address)
        rescue.cancel()
        assert [f"dask worker {cluster.scheduler_address}" in x for x in said] == [True]
    assert len(result.made) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"agents": ["a3c"]}, "no agent"),
        ({"scenarios": ["x"]}, "no scenario"),
        ({"seeds": 10**9}, "seeds"),
    ],
)
def test_a_bad_sweep_is_refused_before_it_starts(options, message):
    with pytest.raises(ValueError, match=message):
        sweep(**options)
