"""Running jobs in other processes: local ones, or a Dask cluster's."""

import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

from ..agents.extras import import_extra
from ..mdp.checks import warn
from .entries import Entry
from .jobs import Job

__all__ = ["Outcomes", "run_locally", "run_on_cluster"]

Outcomes = Generator[tuple[Job, Entry | BaseException], None, None]
"""Each job as it ends, with its entry or with what went wrong."""

# Seconds between looks at a cluster's workers.
_LOOK_EVERY = 2.0


def run_locally(jobs: list[Job], processes: int) -> Outcomes:
    """Each process has an executor to itself, so one that dies fails only its own job."""
    waiting = deque(jobs)
    running: dict[Future[Entry], tuple[Job, ProcessPoolExecutor]] = {}
    others = set(multiprocessing.active_children())

    def start(worker: ProcessPoolExecutor | None) -> None:
        context = multiprocessing.get_context("spawn")
        worker = worker or ProcessPoolExecutor(1, context, initializer=_serve_parent)
        try:
            with _ctrl_c_held():
                running[worker.submit(waiting[0].run)] = waiting[0], worker
            waiting.popleft()
        except BrokenProcessPool:
            start(None)

    try:
        while waiting and len(running) < processes:
            start(None)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, worker = running.pop(future)
                yield job, future.exception() or future.result()
                if waiting:
                    start(worker)
                else:
                    worker.shutdown()
    finally:
        for process in set(multiprocessing.active_children()) - others:
            process.kill()


def run_on_cluster(jobs: list[Job], scheduler: str) -> Outcomes:
    """Entries travel back over the connection. Dask retries the jobs of a worker that dies."""
    distributed = import_extra("distributed", "dask")
    with distributed.Client(scheduler, set_as_default=False, timeout=15) as client:
        futures = {client.submit(Job.run, job, pure=False): job for job in jobs}
        finished = distributed.as_completed(futures, loop=client.loop)
        while futures:
            _wait_for_one(finished, client, scheduler)
            future = next(finished)
            job = futures.pop(future)
            try:
                outcome = future.result()
            except Exception as error:  # Whatever the run raised; it must not end the sweep.
                outcome = error
            # While a future is held, Dask makes its result again if the worker that has it dies.
            future.release()
            yield job, outcome


def _wait_for_one(finished: Any, client: Any, scheduler: str) -> None:
    """Wait until a run has ended, and warn if there is no worker to end one."""
    has_warned, next_look = False, time.monotonic() + _LOOK_EVERY
    while not finished.has_ready():
        time.sleep(0.02)
        if has_warned or time.monotonic() < next_look:
            continue
        next_look = time.monotonic() + _LOOK_EVERY
        # A lost scheduler shows as cancelled runs, and cannot be asked.
        if client.status == "running" and not client.nthreads():
            has_warned = True
            warn(
                f"the scheduler at {scheduler} has no worker, so the sweep is waiting; "
                f"start one with `dask worker {scheduler}`, or stop with Ctrl-C and resume later"
            )


@contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """A process started here inherits the block, so Ctrl-C cannot break into its imports."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        parent = multiprocessing.parent_process()
        if parent:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
