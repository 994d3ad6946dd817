"""Running jobs in other processes: local ones, or a Dask cluster's."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from ..agents.extras import import_extra
from .entries import Entry
from .jobs import Job

__all__ = ["Outcomes", "run_locally", "run_on_cluster"]

Outcomes = Generator[tuple[Job, Entry | BaseException], None, None]
"""Each job as it ends, with its entry or with what went wrong."""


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
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # Whatever the run raised; it must not end the sweep.
                outcome = error
            yield futures[future], outcome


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
