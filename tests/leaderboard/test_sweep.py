import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from serveralloc.leaderboard import Entry, sweep

SMALL = {"agents": ["q-learning"], "scenarios": ["dual"], "steps": 20_000}


def runs_in(folder):
    entries = {path.name: Entry.load(path) for path in Path(folder).iterdir()}
    return {name: (entry.policy, entry.curve) for name, entry in entries.items()}


def test_a_sweep_resumes_and_redoes_a_damaged_entry_identically():
    first = sweep(**SMALL, seeds=2, folder="out")
    before = runs_in("out")
    first.made[0].write_text("damaged")
    second = sweep(**SMALL, seeds=3, folder="out")
    assert (second.found, len(second.made), second.failed) == ([first.made[1]], 2, [])
    assert {name: runs_in("out")[name] for name in before} == before


def test_a_killed_worker_fails_one_run_and_the_others_go_on():
    def kill_after_the_first(state):
        if len(state.made) == 1 and not killed:
            # The worker is idle now. Kill it once it has been handed the next run.
            (worker,) = set(multiprocessing.active_children()) - others
            os.kill(worker.pid, signal.SIGSTOP)
            killed.append(subprocess.Popen(["sh", "-c", f"sleep 1; kill -9 {worker.pid}"]))

    killed, others = [], set(multiprocessing.active_children())
    result = sweep(**SMALL, seeds=3, folder="out", processes=1, on_progress=kill_after_the_first)
    killed[0].wait()
    assert len(runs_in("out")) == len(result.made) == 2
    assert ["seed 1" in failure for failure in result.failed] == [True]
    assert len(sweep(**SMALL, seeds=3, folder="out").made) == 1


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
    while process.poll() is None and not list(Path("out").glob("[!.]*")):
        time.sleep(0.05)
    os.killpg(process.pid, signal.SIGINT)
    # The pipe closes only when the workers have gone too.
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert "Traceback" not in errors
    assert 1 <= len(runs_in("out")) < 900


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
