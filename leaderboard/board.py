"""The board: every gap recomputed from its stored policy, and ranked."""

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from ..mdp.files import PathLike
from ..mdp.scenarios import SCENARIOS, scenario_named, scenario_of
from ..mdp.systems import System, as_system, describe
from .entries import Entry
from .numbers import percent
from .ranking import Standing, rank
from .rows import Row, Stored, rows_of
from .store import OFFICIAL, entry_paths, user_folder

__all__ = ["Board", "build"]


@dataclass(frozen=True)
class Board:
    """The `rows` by scenario and gap, the `overall` ranking, and why any file was `skipped`.

    `remarks` names, by scenario, a simple policy that beats all of the paper's.
    """

    systems: dict[str, System]
    rows: list[Row]
    overall: list[Standing]
    skipped: list[str]
    remarks: dict[str, str]


def build(scenarios: Any = (), *, folder: PathLike | None = None, official: bool = True) -> Board:
    """Score the official entries and the user's own.

    Args:
        scenarios: A scenario's name, a system, or a list of those; by default, the whole suite.
        folder: The user's entries; by default $SERVERALLOC_ENTRIES, or ./serveralloc-entries.
        official: Whether to include the entries that ship with the package.
    """
    is_one = isinstance(scenarios, str) or not isinstance(scenarios, Iterable)
    asked = [scenarios] if is_one else list(scenarios) or list(SCENARIOS)
    chosen = [scenario_named(x) if isinstance(x, str) else as_system(x) for x in asked]
    systems = {scenario_of(system) or describe(system): system for system in chosen}
    folders = {"official": OFFICIAL} if official else {}
    folders["local"] = user_folder(folder)

    stored: dict[System, list[Stored]] = {system: [] for system in chosen}
    skipped = []
    for source, place in folders.items():
        for path in entry_paths(place):
            try:
                entry = Entry.load(path)
            except (ValueError, OSError) as error:
                skipped.append(str(error))
                continue
            if entry.policy.system in stored:
                stored[entry.policy.system].append(Stored(path, source, entry))
            elif entry.scenario is None:
                skipped.append(
                    f"{path} was made for another system ({describe(entry.policy.system)}); "
                    "give that system's parameters to see its board"
                )

    # Most of the time goes into sparse factorisations, which run outside Python's lock.
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as threads:
        scored = {
            scenario: threads.submit(rows_of, scenario, system, stored[system])
            for scenario, system in reversed(systems.items())
        }
    rows, remarks = [], {}
    for scenario in systems:
        own, unscored = scored[scenario].result()
        skipped += unscored
        best = next((row for row in own if row.kind == "simple"), None)
        if best and not best.in_paper:
            remarks[scenario] = (
                f"{best.name}, which is not in the paper, has a gap of {percent(best.gap)}."
            )
        rows += own
    return Board(systems, rows, rank(rows, len(systems)), skipped, remarks)
