"""The board: every gap recomputed from its stored policy, and ranked."""

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..mdp.files import PathLike
from ..mdp.scenarios import NAMED, scenario_named, scenario_of, suite_named, suite_of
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


def build(
    scenarios: Any = (),
    *,
    folder: PathLike | None = None,
    official: bool = True,
    suite: str | Iterable[str] | None = None,
) -> Board:
    """Score the official entries and the user's own.

    Args:
        scenarios: A scenario's name, a system, or a list of those; by default, all of `suite`.
        folder: The user's entries; by default $SERVERALLOC_ENTRIES, or ./serveralloc-entries.
        official: Whether to include the entries that ship with the package.
        suite: "paper", "bursty", or a list of them. By default the paper's, and any other scenario
            on which the user has an entry.
    """
    is_one = isinstance(scenarios, str) or not isinstance(scenarios, Iterable)
    asked = [scenarios] if is_one else list(scenarios)
    suites = [*map(suite_named, [suite] if isinstance(suite, str) else suite or ["paper"])]
    names = asked or [name for each in suites for name in each]
    chosen = [scenario_named(x) if isinstance(x, str) else as_system(x) for x in names]

    skipped: list[str] = []
    found = _load(entry_paths(user_folder(folder)), "local", skipped)
    if not asked and suite is None:
        entered = {x.entry.scenario for x in found}
        chosen += [system for name, system in NAMED.items() if name in entered]
    systems = {scenario_of(system) or describe(system): system for system in chosen}
    if official:
        # An official file's name starts with its scenario.
        paths = [x for x in entry_paths(OFFICIAL) if x.name.partition("_")[0] in systems]
        found = _load(paths, "official", skipped) + found
    stored: dict[System, list[Stored]] = {system: [] for system in chosen}
    for each in found:
        if (system := each.entry.policy.system) in stored:
            stored[system].append(each)
        elif each.entry.scenario is None:
            skipped.append(
                f"{each.path} was made for another system ({describe(system)}); "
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
    overall = []
    for name in dict.fromkeys(map(suite_of, chosen)):
        within = {scenario for scenario, system in systems.items() if suite_of(system) == name}
        overall += rank([row for row in rows if row.scenario in within], len(within), name)
    return Board(systems, rows, overall, skipped, remarks)


def _load(paths: list[Path], source: str, skipped: list[str]) -> list[Stored]:
    """The entries in some files. Why any file is none goes to `skipped`."""
    found = []
    for path in paths:
        try:
            found.append(Stored(path, source, Entry.load(path)))
        except (ValueError, OSError) as error:
            skipped.append(str(error))
    return found
