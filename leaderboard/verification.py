"""The checks that entries must pass before they join the shared board."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from ..agents import AGENTS
from ..mdp.systems import System, describe
from .scores import EntryFile, ScoredRun, load_entries, score_systems
from .store import OFFICIAL, STEPS_SLACK, shared_paths

_BOARDS_MARKS = re.compile(r"\((yours|community|official|uses the model)\)", re.IGNORECASE)


def verify(folder: Path, progress: bool | None = False) -> tuple[list[ScoredRun], list[str]]:
    """The runs in a folder and its subfolders, scored without the cache, and all their problems."""
    problems: list[str] = []
    files: dict[System, list[EntryFile]] = defaultdict(list)
    for file in load_entries(shared_paths(folder), "community", problems):
        if file.entry.scenario is None:
            system = describe(file.entry.policy.system)
            problems.append(f"{file.path} is for a system that is no scenario ({system})")
        else:
            files[file.entry.policy.system].append(file)
    scored = score_systems(files, problems, cache=False, progress=progress)
    runs = [run for _, own in scored.values() for run in own]
    for run in runs:
        problems += [f"{run.path} {problem}" for problem in _problems_of(run)]
    return runs, [*problems, *_clashes(runs)]


def _problems_of(run: ScoredRun) -> Iterator[str]:
    entry = run.entry
    if run.has_false_curve:
        yield f"has a curve that does not end at its policy's gap, which is {run.gap:.3%}"
    last = max((steps for steps, _ in entry.curve), default=0)
    if entry.steps is not None and last > STEPS_SLACK * entry.steps:
        yield f"states {entry.steps:,} steps, but its curve runs to {last:,}"
    is_official = run.path.parent.resolve() == OFFICIAL.resolve()
    if not is_official and entry.name.strip().casefold() in {*AGENTS, "optimum"}:
        yield f"has the name {entry.name!r}, which the board's own rows use; choose another"
    if mark := _BOARDS_MARKS.search(entry.name):
        yield f"has {mark[0]} in its name, which is a mark that the board adds; choose another name"


def _clashes(runs: list[ScoredRun]) -> Iterator[str]:
    """Entries that are each sound, but that would make a misleading row together."""
    first_of_name: dict[str, ScoredRun] = {}
    first_of_run: dict[tuple[object, ...], ScoredRun] = {}
    for run in runs:
        entry = run.entry
        namesake = first_of_name.setdefault(entry.name, run)
        if namesake.path.parent != run.path.parent:
            yield f"{run.path} has the same name as {namesake.path}, which is in another folder"
        settings = repr(sorted(entry.settings.items()))
        key = entry.name, entry.scenario, entry.seed, entry.steps, settings
        twin = first_of_run.setdefault(key, run)
        if entry.seed is not None and twin.digest != run.digest:
            yield f"{run.path} and {twin.path} state the same run, but hold different policies"
