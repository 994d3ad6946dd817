"""The board: every gap recomputed from its policy table, and ranked."""

import json
import statistics
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..baselines import that_fit
from ..mdp.files import PathLike
from ..mdp.scenarios import SCENARIOS, scenario_named, scenario_of
from ..mdp.scoring.evaluation import Score, evaluate
from ..mdp.solver.optimum import solve
from ..mdp.systems import System, as_system, describe
from .entries import Entry
from .numbers import percent
from .store import OFFICIAL, entry_paths, user_folder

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
        variant: The settings that tell this row from others of the same name.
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
    variant: str = ""
    entries: tuple[Entry, ...] = field(default=(), repr=False)

    @property
    def label(self) -> str:
        """The name with its marks."""
        name = f"{self.name} [{self.variant}]" if self.variant else self.name
        return _label(name, self.uses_model, self.source)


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
    """The `rows` by scenario and gap, the `overall` ranking, and why any file was `skipped`.

    The simple policies in the rows are the paper's. `remarks` names, by scenario, any other that
    beats them all.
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

    rows, remarks = [], {}
    for scenario, system in systems.items():
        optimum = solve(system).objective
        gaps = {policy: exact.objective / optimum - 1 for policy, exact in that_fit(system).items()}
        rest = [
            Row(scenario, str(x), "simple", gap, gap, gap) for x, gap in gaps.items() if x.in_paper
        ]
        if gaps and not (best := next(iter(gaps))).in_paper:
            remarks[scenario] = (
                f"{best}, which is not in the paper, has a gap of {percent(gaps[best])}."
            )
        rest += _agent_rows(scenario, stored[system], skipped)
        rows += [Row(scenario, "optimum", "optimal", 0.0, 0.0, 0.0)]
        rows += sorted(rest, key=lambda row: round(row.gap, 8))
    return Board(systems, rows, _overall(rows, len(systems)), skipped, remarks)


class _Stored(NamedTuple):
    path: Path
    source: str
    entry: Entry


def _agent_rows(scenario: str, stored: list[_Stored], skipped: list[str]) -> list[Row]:
    groups: dict[tuple, dict[tuple, tuple[Score, Entry]]] = defaultdict(dict)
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
        # Runs of one agent often stop a few steps apart.
        steps = entry.steps and float(f"{entry.steps:.2g}")
        settings = json.dumps(entry.settings, sort_keys=True)
        # The same run, stored twice, counts once.
        run = entry.seed, table.actions.tobytes()
        groups[entry.name, entry.uses_model, source, steps, settings][run] = score, entry

    rows = []
    for (name, uses_model, source, *_), runs in groups.items():
        scores, entries = zip(*sorted(runs.values(), key=lambda run: run[0].gap), strict=True)
        gaps = [score.gap for score in scores]
        namesakes = [x.entry.settings for x in stored if (x.entry.name, x.source) == (name, source)]
        own = entries[0].settings.items()
        variant = [
            f"{key}={value}" for key, value in own if any(x.get(key) != value for x in namesakes)
        ]
        rows.append(
            Row(
                scenario,
                name,
                "agent",
                statistics.median(gaps),
                gaps[0],
                gaps[-1],
                seeds=len(entries),
                steps=entries[0].steps and max(entry.steps for entry in entries),
                saturated=sum(score.saturated for score in scores),
                uses_model=uses_model,
                source=source,
                variant=", ".join(variant)[:100],
                entries=entries,
            )
        )
    return rows


def _overall(rows: list[Row], n_scenarios: int) -> list[Standing]:
    """By the mean gap. Of an agent's rows on one scenario, that with the most seeds counts."""
    gaps: dict[tuple[str, str, bool, str], dict[str, float]] = defaultdict(dict)
    for row in sorted(rows, key=lambda row: (-row.seeds, -(row.steps or 0))):
        name = "the paper's best simple policy" if row.kind == "simple" else row.name
        gaps[name, row.kind, row.uses_model, row.source].setdefault(row.scenario, row.gap)
    means = {key: statistics.fmean(by.values()) for key, by in gaps.items()}
    order = sorted(
        gaps,
        key=lambda key: (len(gaps[key]) < n_scenarios, round(means[key], 8), key[1] != "optimal"),
    )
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
    if uses_model:
        name += " (uses the model)"
    if source == "local":
        name += " (yours)"
    return name
