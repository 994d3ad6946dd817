"""The board: every gap recomputed from its policy table, and ranked."""

import json
import statistics
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..baselines import that_fit
from ..mdp.evaluation import evaluate
from ..mdp.files import PathLike
from ..mdp.optimum import solve
from ..mdp.systems import System, as_system, describe
from .entries import Entry
from .store import OFFICIAL, entry_paths, user_folder
from .suite import SCENARIOS, scenario_named, scenario_of

__all__ = ["Board", "Row", "Standing", "build"]


@dataclass(frozen=True)
class Row:
    """One policy on one scenario.

    Attributes:
        kind: "optimal", "simple" or "agent".
        gap: The exact gap; for an agent, the median over its seeds.
        gap_min, gap_max: The spread over the seeds.
        seeds: The number of runs; 0 for what is not trained.
        steps: The environment steps of each run, if known.
        saturated: How many of the runs spend real time at a cap.
        source: "official", or "local" for the user's entries.
        entries: The runs, from the best to the worst.
    """

    scenario: str
    name: str
    kind: str
    gap: float
    gap_min: float
    gap_max: float
    seeds: int = 0
    steps: int | None = None
    saturated: int = 0
    uses_model: bool = False
    source: str = "official"
    entries: tuple[Entry, ...] = field(default=(), repr=False)

    @property
    def label(self) -> str:
        """The name with its marks."""
        return _label(self.name, self.uses_model, self.source)


@dataclass(frozen=True)
class Standing:
    """One policy over all scenarios. Only those that cover every scenario get a `rank`."""

    rank: int | None
    name: str
    kind: str
    mean_gap: float
    worst_gap: float
    scenarios: int
    uses_model: bool
    source: str

    @property
    def label(self) -> str:
        """The name with its marks."""
        return _label(self.name, self.uses_model, self.source)


@dataclass(frozen=True)
class Board:
    """The `rows` by scenario and gap, the `overall` ranking, and why any file was `skipped`."""

    systems: dict[str, System]
    rows: list[Row]
    overall: list[Standing]
    skipped: list[str]


def build(
    scenarios: Iterable[Any] | str = (), *, folder: PathLike | None = None, official: bool = True
) -> Board:
    """Score the official entries and the user's own.

    Args:
        scenarios: Names of scenarios, systems or environments; by default, the whole suite.
        folder: The user's entries; by default $SERVERALLOC_ENTRIES, or ./serveralloc-entries.
        official: Whether to include the entries that ship with the package.
    """
    asked = [scenarios] if isinstance(scenarios, str) else list(scenarios) or list(SCENARIOS)
    chosen = [scenario_named(x) if isinstance(x, str) else as_system(x) for x in asked]
    systems = {scenario_of(system) or describe(system): system for system in chosen}
    folders = {"official": OFFICIAL} if official else {}
    folders["local"] = user_folder(folder)

    stored: dict[System, list[_Stored]] = {system: [] for system in chosen}
    skipped = []
    for source, place in folders.items():
        for path in entry_paths(place):
            try:
                entry = Entry.load(path)
            except (ValueError, OSError) as error:
                skipped.append(str(error))
                continue
            if entry.policy.system in stored:
                stored[entry.policy.system].append(_Stored(path, source, entry))
            elif entry.scenario is None:
                skipped.append(
                    f"{path} was made for another system ({describe(entry.policy.system)}); "
                    "give that system's parameters to see its board"
                )

    rows = []
    for scenario, system in systems.items():
        rest = _simple_rows(scenario, system) + _agent_rows(scenario, stored[system], skipped)
        rows += [Row(scenario, "optimum", "optimal", 0.0, 0.0, 0.0)]
        rows += sorted(rest, key=lambda row: round(row.gap, 8))
    return Board(systems, rows, _overall(rows, len(systems)), skipped)


class _Stored(NamedTuple):
    path: Path
    source: str
    entry: Entry


def _simple_rows(scenario: str, system: System) -> list[Row]:
    optimum = solve(system).objective
    gaps = {str(x): y.objective / optimum - 1 for x, y in that_fit(system).items() if x.in_paper}
    return [Row(scenario, name, "simple", gap, gap, gap) for name, gap in gaps.items()]


def _agent_rows(scenario: str, stored: list[_Stored], skipped: list[str]) -> list[Row]:
    groups = defaultdict(list)
    for path, source, entry in stored:
        table = entry.policy
        if table.caps != solve(table.system).caps:
            skipped.append(f"{path} was made for other caps than {scenario} has")
            continue
        try:
            score = evaluate(table, table.system)
        except ArithmeticError as error:
            skipped.append(f"{path} cannot be scored: {error}")
            continue
        settings = json.dumps(entry.settings, sort_keys=True)
        groups[entry.name, entry.steps, entry.uses_model, source, settings].append((score, entry))

    rows = []
    for (name, steps, uses_model, source, _), runs in groups.items():
        runs.sort(key=lambda run: run[0].gap)
        gaps = [score.gap for score, _ in runs]
        spread = statistics.median(gaps), gaps[0], gaps[-1]
        saturated = sum(score.saturated for score, _ in runs)
        entries = tuple(entry for _, entry in runs)
        rows.append(
            Row(
                scenario,
                name,
                "agent",
                *spread,
                len(runs),
                steps,
                saturated,
                uses_model,
                source,
                entries,
            )
        )
    return rows


def _overall(rows: list[Row], n_scenarios: int) -> list[Standing]:
    """By the mean gap. Of several rows for one name on one scenario, the best counts."""
    gaps: dict[tuple[str, str, bool, str], dict[str, float]] = defaultdict(dict)
    for row in rows:
        name = "best simple policy" if row.kind == "simple" else row.name
        gaps[name, row.kind, row.uses_model, row.source].setdefault(row.scenario, row.gap)
    means = {key: statistics.fmean(by.values()) for key, by in gaps.items()}
    order = sorted(gaps, key=lambda key: (len(gaps[key]) < n_scenarios, round(means[key], 8)))
    return [
        Standing(
            rank if len(gaps[key]) == n_scenarios else None,
            *key[:2],
            means[key],
            max(gaps[key].values()),
            len(gaps[key]),
            *key[2:],
        )
        for rank, key in enumerate(order, 1)
    ]


def _label(name: str, uses_model: bool, source: str) -> str:
    return name + " (uses the model)" * uses_model + " (yours)" * (source == "local")
