"""Computing the board's results, in several processes if there are many of them."""

import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from typing import Any

from ..mdp.progress import progress_bar
from ..mdp.solver.caps import first_caps
from ..mdp.solver.optimum import CapWarning
from ..mdp.systems import System, with_phase_visible

Tasks = Mapping[str, Callable[[], Any]]
"""Functions that return JSON's own types, each under a key that identifies its input."""

_Results = tuple[System, dict[str, Any]]

# With fewer tasks, or one system, starting the processes would take longer than the work.
_FEWEST_TASKS, _MOST_PROCESSES = 100, 4


def run_tasks(
    tasks: Mapping[System, Tasks], label: str, progress: bool | None
) -> Iterator[_Results]:
    """Each system as it ends, with the [result, warnings] of each of its tasks by key.

    A warning is a pair of its message and whether it is a `CapWarning`.
    """
    if not (total := sum(map(len, tasks.values()))):
        return
    results: Iterable[_Results]
    if total < _FEWEST_TASKS or len(tasks) == 1:
        results = (_run_on(system, own) for system, own in tasks.items())
    else:
        results = _in_processes(tasks)
    with progress_bar(label, progress) as move:
        move(done := 0, total)
        for system, own in results:
            move(done := done + len(own), total)
            yield system, own


def _in_processes(tasks: Mapping[System, Tasks]) -> Iterator[_Results]:
    """Threads do not speed this work up. joblib starts the processes because, unlike
    multiprocessing, it does not run the user's script again, and it limits their BLAS threads.
    """
    import joblib

    processes = min(_MOST_PROCESSES, joblib.cpu_count(), len(tasks))
    # One system's tasks stay together, so that it is solved once. The slowest systems go first.
    systems = sorted(
        tasks, key=lambda x: (with_phase_visible(x) != x, first_caps(x).n_states), reverse=True
    )
    run = joblib.Parallel(processes, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    try:
        yield from run(joblib.delayed(_run_on)(system, tasks[system]) for system in systems)
    except BrokenExecutor:
        raise MemoryError("a process that computed the board was killed") from None


def _run_on(system: System, tasks: Tasks) -> _Results:
    results = {}
    for key, task in tasks.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = task()
        raised = [(str(x.message), issubclass(x.category, CapWarning)) for x in caught]
        # The round trip makes a fresh result equal to a stored one.
        results[key] = json.loads(json.dumps([result, raised]))
    return system, results
