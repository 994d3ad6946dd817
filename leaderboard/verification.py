"""The checks that entries must pass before they join the shared board."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from ..agents import AGENTS
from ..mdp.systems import System, describe
from .rows import group_runs
from .scores import EntryFile, ScoredRun, load_entries, score_systems
from .standings import BEST_NAMES
from .store import OFFICIAL, STEPS_SLACK, shared_paths

_ROUNDING = 1e-4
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
    for baselines, own in scored.values():
        names = "optimum", *AGENTS, *(name for name, *_ in baselines.policies), *BEST_NAMES
        taken = {*map(_simplified, names)}
        for run in own:
            problems += [f"{run.path} {x}" for x in _problems_of(run, taken)]
        problems += _clashes(own)
    return runs, [*problems, *_names_in_several_folders(runs)]


def _problems_of(run: ScoredRun, taken_names: set[str]) -> Iterator[str]:
    entry = run.entry
    if run.has_false_curve:
        yield f"has a curve that does not end at its policy's gap, which is {run.gap:.3%}"
    if any(gap < -_ROUNDING for _, gap in entry.curve):
        yield "has a negative gap in its curve, but no policy beats the optimum"
    last = max((steps for steps, _ in entry.curve), default=0)
    if entry.steps is not None and last > STEPS_SLACK * entry.steps:
        yield f"states {entry.steps:,} steps, but its curve runs to {last:,}"
    is_official = run.path.parent.resolve() == OFFICIAL.resolve()
    if not is_official and _simplified(entry.name) in taken_names:
        yield f"has the name {entry.name!r}, which the board's own rows use; choose another"
    if mark := _BOARDS_MARKS.search(entry.name):
        yield f"has {mark[0]} in its name, which is a mark that the board adds; choose another name"


def _clashes(runs: list[ScoredRun]) -> Iterator[str]:
    """Entries on one scenario that are each sound, but that would make a misleading row."""
    for row in group_runs(runs):
        for i, run in enumerate(row):
            for other in row[:i]:
                same_seed = run.entry.seed is not None and run.entry.seed == other.entry.seed
                if same_seed and run.digest != other.digest:
                    yield f"{run.path} and {other.path} state one run, but hold different policies"
                elif run.interval and run.digest == other.digest:
                    yield f"{run.path} and {other.path} hold the same recorded run"


def _names_in_several_folders(runs: list[ScoredRun]) -> Iterator[str]:
    first_of_name: dict[str, Path] = {}
    for run in runs:
        first = first_of_name.setdefault(_simplified(run.entry.name), run.path)
        if first.parent != run.path.parent:
            yield f"{run.path} has the same name as {first}, which is in another folder"


def _simplified(name: str) -> str:
    return " ".join(name.casefold().split())
