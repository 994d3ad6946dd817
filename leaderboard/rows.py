"""The rows of one scenario: the optimum, the simple policies, and the runs of each agent."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any

from ..agents.catalogue import BUDGETS
from .entries import Entry
from .scores import BaselineGaps, ScoredRun
from .statistics import FEWEST_SEEDS, median_interval, rank_among
from .store import STEPS_SLACK

# A run that is this many times as long as the next shorter one is another experiment.
_JUMP = 2


@dataclass(frozen=True)
class Row:
    """One policy on one scenario: the optimum, a simple policy, or all the runs of one agent.

    The gaps, `saturated` and `distinct` are recomputed from the stored policies. The name, `seeds`,
    `steps`, `budget` and `uses_model` are what the entries' maker reported.

    Attributes:
        scenario: The scenario's name, or the description of another system.
        name: The name of the policy or the agent.
        kind: "optimal", "simple", "agent", or "reference" for the optimum of another problem.
        gap: The gap. For an agent, this is the median over its runs.
        gap_min: The gap of the best run.
        gap_max: The gap of the worst run.
        seeds: The number of runs, or 0 for a policy that is not trained.
        steps: The environment steps of the longest run, if they are known.
        saturated: How many of the runs spend real time at a cap of the model.
        uses_model: Whether the agent knew the model's structure.
        source: "official", "community", or "local" for your own entries.
        variant: The settings that tell this row from others of the same name.
        entries: The runs, from the best to the worst.
        budget: The smallest of the board's budgets that holds `steps`, or None if none does.
        rank: An agent's place among the agents of its budget. Equal gaps share a rank.
        distinct: How many different policies the runs hold.
        gap_interval: For an estimate, the 95% interval of the median run alone. It covers the noise
            of playing that run, and says nothing of other seeds. It is None if the gap is exact.
        in_paper: For a simple policy, whether it is one of the paper's.
        false_curves: The places in `entries` of the runs whose curve disagrees with their policy.
        width: With a hidden phase, how far apart the bounds on the optimum are. Gaps are measured
            from the lower bound.
        seed_interval: A confidence interval for the agent's median gap across training seeds. It
            is None with fewer than five seeds.
        seed_confidence: The level of that interval: 0.9375 for five seeds, and at least 0.95 for
            more.
        runs: A record for each of `entries`, with the keys of `Board.runs` from `seed` to `file`.

    Examples:
        >>> import serveralloc as sa
        >>> rows = sa.leaderboard.build("dual").rows
        >>> (row,) = (x for x in rows if (x.name, x.budget) == ("ppo", 100_000))
        >>> f"{row.gap:.2%} over {row.seeds} seeds, rank {row.rank}"
        '0.72% over 5 seeds, rank 3'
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
    budget: int | None = None
    rank: int | None = None
    distinct: int = 0
    gap_interval: tuple[float, float] | None = None
    in_paper: bool | None = None
    false_curves: tuple[int, ...] = ()
    width: float = 0.0
    seed_interval: tuple[float, float] | None = None
    seed_confidence: float | None = None
    runs: tuple[dict[str, Any], ...] = field(default=(), repr=False, compare=False)

    @property
    def estimated(self) -> bool:
        """Whether any run is a recorded one, so that the gap is not exact."""
        return self.gap_interval is not None

    @property
    def label(self) -> str:
        """The name as the board prints it, with marks such as "(yours)"."""
        name = f"{self.name} [{self.variant}]" if self.variant else self.name
        if self.in_paper is False:
            name += " (not the paper's)"
        return label_of(name, self.uses_model, self.source)


def label_of(name: str, uses_model: bool, source: str) -> str:
    """A name with the marks that rows and standings share."""
    if uses_model:
        name += " (uses the model)"
    return name + {"local": " (yours)", "community": " (community)"}.get(source, "")


def budget_order(budget: int | None) -> float:
    """Sorts budgets from the smallest up, with no budget last."""
    return float("inf") if budget is None else budget


def rows_of(scenario: str, baselines: BaselineGaps, runs: list[ScoredRun]) -> list[Row]:
    """The optimum, and then the other rows by gap."""
    rows = [
        Row(scenario, name, kind, gap, gap, gap, in_paper=in_paper)
        for name, kind, gap, in_paper in baselines.policies
    ]
    agents = [_agent_row(scenario, own, runs) for own in group_runs(runs)]
    for row in agents:
        rivals = (other.gap for other in agents if other.budget == row.budget)
        rows.append(replace(row, rank=rank_among(row.gap, rivals)))
    # In a tie, the paper's policy comes first.
    rows.sort(key=lambda row: (round(row.gap, 8), row.in_paper is False))
    width = baselines.width
    rows.insert(0, Row(scenario, "optimum", "optimal", width, width, width))
    return [replace(row, width=width) for row in rows]


def _settings_of(run: ScoredRun) -> dict[str, Any]:
    """Scripts often store all their arguments as settings, the seed among them."""
    return {name: value for name, value in run.entry.settings.items() if name != "seed"}


def _budget_of(steps: int | None) -> int | None:
    """Steps are rounded to two digits, so that the last rollout may pass the budget a little."""
    return next((x for x in BUDGETS if steps is not None and float(f"{steps:.2g}") <= x), None)


def group_runs(runs: list[ScoredRun]) -> list[list[ScoredRun]]:
    """The runs of each row on one scenario: one agent's, with one checkpoint of each seed."""
    by_agent: dict[tuple[Any, ...], list[list[ScoredRun]]] = defaultdict(list)
    for run in sorted(runs, key=lambda run: run.entry.steps or 0):
        entry, settings = run.entry, json.dumps(_settings_of(run), sort_keys=True)
        groups = by_agent[entry.name, entry.uses_model, run.source, settings, entry.steps is None]
        if not groups or not _is_as_long(entry.steps or 0, groups[-1][-1].entry.steps or 0):
            groups.append([])
        groups[-1].append(run)
    return [row for groups in by_agent.values() for x in groups for row in _by_checkpoint(x)]


def _is_as_long(steps: int, fewer: int) -> bool:
    """Where actions are held for several ticks, equally many decisions take different steps."""
    return steps <= (_JUMP if _budget_of(steps) == _budget_of(fewer) else STEPS_SLACK) * fewer


def _by_checkpoint(runs: list[ScoredRun]) -> list[list[ScoredRun]]:
    """Each seed's last checkpoint, then the one before, and so on. `runs` is sorted by steps."""
    rows: dict[int, list[ScoredRun]] = defaultdict(list)
    steps_of_seed: dict[int, set[int | None]] = defaultdict(set)
    for run in reversed(runs):
        later = 0
        if run.entry.seed is not None:
            steps_of_seed[run.entry.seed].add(run.entry.steps)
            later = len(steps_of_seed[run.entry.seed]) - 1
        rows[later].append(run)
    return [*rows.values()]


def _identity_of(run: ScoredRun) -> tuple[Any, ...]:
    """Equal for one run that is stored twice. Different runs often reach the same table."""
    entry = run.entry
    if run.interval:
        return (run.digest,)
    if entry.seed is not None:
        return run.digest, entry.seed
    return run.digest, entry.steps, entry.seconds, entry.curve, repr(entry.settings.get("seed"))


def _agent_row(scenario: str, runs: list[ScoredRun], all_runs: list[ScoredRun]) -> Row:
    runs = sorted({_identity_of(run): run for run in runs}.values(), key=lambda run: run.gap)
    first, gaps = runs[0], [run.gap for run in runs]
    steps = first.entry.steps and max(run.entry.steps or 0 for run in runs)
    namesakes = [
        x for x in all_runs if (x.entry.name, x.source) == (first.entry.name, first.source)
    ]
    variant = [
        f"{name}={value}"
        for name, value in _settings_of(first).items()
        if any(other.entry.settings.get(name) != value for other in namesakes)
    ]
    interval = None
    if any(run.interval for run in runs):
        below, above = (
            x.interval or (x.gap, x.gap) for x in (runs[(len(runs) - 1) // 2], runs[len(runs) // 2])
        )
        interval = below[0], above[1]
    records = tuple(map(_record, runs))
    has_interval = len(runs) >= FEWEST_SEEDS and not repeated_seeds(records)
    seed_interval, confidence = median_interval(gaps) if has_interval else (None, None)
    return Row(
        scenario,
        first.entry.name,
        "agent",
        median(gaps),
        gaps[0],
        gaps[-1],
        seeds=len(runs),
        steps=steps,
        saturated=sum(run.saturated for run in runs),
        uses_model=first.entry.uses_model,
        source=first.source,
        variant=", ".join(variant)[:100],
        entries=tuple(run.entry for run in runs),
        budget=_budget_of(steps),
        distinct=len({run.digest for run in runs}),
        gap_interval=interval,
        false_curves=tuple(i for i, run in enumerate(runs) if run.has_false_curve),
        seed_interval=seed_interval,
        seed_confidence=confidence,
        runs=records,
    )


def _record(run: ScoredRun) -> dict[str, Any]:
    low, high = run.interval or (None, None)
    return {
        **{key: getattr(run.entry, key) for key in ("seed", "steps", "seconds")},
        "gap": run.gap,
        "estimated": run.interval is not None,
        "gap_low": low,
        "gap_high": high,
        "saturated": run.saturated,
        "false_curve": run.has_false_curve,
        "file": run.path.name,
    }


def repeated_seeds(runs: Iterable[Mapping[str, Any]]) -> list[int]:
    """The seeds that several of a row's `runs` state. Such runs are not independent."""
    stated = Counter(run["seed"] for run in runs if run["seed"] is not None)
    return sorted(seed for seed, times in stated.items() if times > 1)


def is_median_saturated(row: Row) -> bool:
    """Whether the true median may be larger: the median run is saturated, or a better one is."""
    return any(run["saturated"] for run in row.runs[: row.seeds // 2 + 1])
