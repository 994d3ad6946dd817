"""`sweep`: agents × scenarios × seeds, stored as entries."""

import os
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

from ..agents import AGENTS
from ..agents.catalogue import agent_named
from ..mdp.checks import count
from ..mdp.files import PathLike, check_writable
from ..mdp.scenarios import scenario_named, suite_named, suite_of
from .jobs import make_job, run_locally, run_on_cluster
from .store import user_folder

_MOST_RUNS = 100_000


@dataclass
class Sweep:
    """The progress or the result of `sweep`. A run makes one entry, or twelve if it is contextual.

    Attributes:
        total: The number of entries that the sweep is to have.
        found: The entries that were already stored.
        made: The entries that this call has stored.
        failed: For each run that failed, a sentence that says why.

    Examples:
        >>> import serveralloc as sa
        >>> result = sa.leaderboard.sweep("planner", "single", seeds=1, steps=1000, processes=1)
        >>> result.total, result.failed
        (1, [])
    """

    total: int
    found: list[Path] = field(default_factory=list)
    made: list[Path] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)


def sweep(
    agents: Iterable[str] = (),
    scenarios: Iterable[str] = (),
    seeds: int = 5,
    *,
    steps: int | None = None,
    folder: PathLike | None = None,
    processes: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[Sweep], None] | None = None,
    all_budgets: bool = False,
    suite: str = "paper",
) -> Sweep:
    """Train each of our agents on each scenario with several seeds, and store the entries.

    Runs that are already stored are skipped, so the same call resumes an interrupted sweep. A run
    that fails does not stop the others. In a script, call this under `if __name__ == "__main__":`,
    because it starts other processes.

    Args:
        agents: Names from `sa.agents.AGENTS`. By default, those that have official entries in each
            scenario's suite.
        scenarios: The names of scenarios. By default, all of `suite`.
        seeds: The number of seeds, which count from 0.
        steps: The ticks of each run. By default, each agent has its own number.
        folder: Where to store the entries. By default it is `$SERVERALLOC_ENTRIES`, or else
            `./serveralloc-entries`.
        processes: The number of local processes. By default there is one for each core.
        scheduler: The address of a Dask scheduler, whose workers then do the training. They need
            serveralloc installed.
        on_progress: A function that is given the `Sweep` at the start, and after each run.
        all_budgets: Whether to train each agent at each of its budgets, in place of `steps`.
        suite: "paper", "bursty" or "contextual".

    Returns:
        The entries that were found and made, and the runs that failed.

    Raises:
        ValueError: If an agent or a scenario is unknown, or an agent does not fit a scenario.

    Examples:
        >>> import serveralloc as sa
        >>> first = sa.leaderboard.sweep("planner", "single", seeds=1, steps=1000, processes=1)
        >>> again = sa.leaderboard.sweep("planner", "single", seeds=1, steps=1000, processes=1)
        >>> len(first.made), again.found == first.made
        (1, True)
    """
    agents, scenarios = ([x] if isinstance(x, str) else x for x in (agents, scenarios))
    asked, whole = list(dict.fromkeys(agents)), suite_named(suite)
    systems = {name: scenario_named(name) for name in list(scenarios) or whole}
    pairs = [
        (name, scenario)
        for name, scenario in product(asked or AGENTS, systems)
        if asked or suite_of(systems[scenario]) in AGENTS[name].suites
    ]
    count("seeds", seeds, most=_MOST_RUNS // len(pairs))
    processes = count(
        "processes", os.cpu_count() or 1 if processes is None else processes, most=1024
    )
    if all_budgets and steps is not None:
        raise ValueError("pass either steps or all_budgets, not both")
    jobs = [
        make_job(name, systems[scenario], seed, budget)
        for seed, (name, scenario) in product(range(seeds), pairs)
        for budget in (agent_named(name).budgets_on(scenario) if all_budgets else [steps])
    ]
    place, todo = user_folder(folder), []
    # A contextual agent has the same job for each of its scenarios.
    jobs = [*{job.path(place): job for job in jobs}.values()]
    result = Sweep(sum(len(job.parts) for job in jobs))
    for job in jobs:
        if all(part.is_stored(place) for part in job.parts):
            result.found += [part.path(place) for part in job.parts]
        else:
            todo.append(job)
    if on_progress:
        on_progress(result)
    if not todo:
        return result

    check_writable(todo[0].path(place))
    if scheduler is None:
        for name in {job.agent for job in todo}:
            AGENTS[name].load()  # A missing extra should be one error, not one for each run.
    with closing(
        run_on_cluster(todo, scheduler) if scheduler else run_locally(todo, processes)
    ) as ends:
        for job, outcome in ends:
            if isinstance(outcome, list):
                result.made += [x.store(y, place) for x, y in zip(job.parts, outcome, strict=True)]
            else:
                result.failed.append(f"{job}: {type(outcome).__name__}: {outcome}")
            if on_progress:
                on_progress(result)
    return result
