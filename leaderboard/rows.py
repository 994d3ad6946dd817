"""The rows of one scenario: the optimum, the simple policies, and the runs of each agent."""

import json
from collections import defaultdict
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any

from ..agents.catalogue import BUDGETS
from .entries import Entry
from .scores import BaselineGaps, ScoredRun
from .statistics import FEWEST_SEEDS, median_interval, rank_among
from .store import STEPS_SLACK

# The ratio of a row's longest run to its shortest. Where actions are held for several ticks,
# equally many decisions take different numbers of ticks.
_WIDEST_ROW = 1.5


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
        """Whether the gap comes from recorded runs, and so is not exact."""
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
    agents = [_agent_row(scenario, own, runs) for own in _group(runs)]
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


def _group(runs: list[ScoredRun]) -> list[list[ScoredRun]]:
    """The runs of each row: those of one agent that trained for about equally many steps."""
    by_agent: dict[tuple[Any, ...], list[list[ScoredRun]]] = defaultdict(list)
    for run in sorted(runs, key=lambda run: run.entry.steps or 0):
        entry, settings = run.entry, json.dumps(_settings_of(run), sort_keys=True)
        forms = entry.steps is None, run.interval is None
        groups = by_agent[entry.name, entry.uses_model, run.source, settings, forms]
        if not groups or not _belongs_with(entry, [x.entry for x in groups[-1]]):
            groups.append([])
        groups[-1].append(run)
    # The same run, stored twice, counts once.
    return [
        [*{(run.entry.seed, run.digest): run for run in group}.values()]
        for groups in by_agent.values()
        for group in groups
    ]


def _belongs_with(entry: Entry, shorter: list[Entry]) -> bool:
    """Whether a run joins a row of the same agent, whose runs are sorted by steps."""
    steps, least, most = (x.steps or 0 for x in (entry, shorter[0], shorter[-1]))
    is_later_checkpoint = entry.seed is not None and any(
        other.seed == entry.seed and steps > STEPS_SLACK * (other.steps or 0) for other in shorter
    )
    shares_budget = _budget_of(steps) == _budget_of(most) or steps <= STEPS_SLACK * most
    return steps <= _WIDEST_ROW * least and shares_budget and not is_later_checkpoint


def _agent_row(scenario: str, runs: list[ScoredRun], all_runs: list[ScoredRun]) -> Row:
    runs = sorted(runs, key=lambda run: run.gap)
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
    below, above = runs[(len(runs) - 1) // 2].interval, runs[len(runs) // 2].interval
    seed_interval, confidence = median_interval(gaps) if _has_enough_seeds(runs) else (None, None)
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
        gap_interval=below and above and (below[0], above[1]),
        false_curves=tuple(i for i, run in enumerate(runs) if run.has_false_curve),
        seed_interval=seed_interval,
        seed_confidence=confidence,
        runs=tuple(map(_record, runs)),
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


def _has_enough_seeds(runs: list[ScoredRun]) -> bool:
    """Runs that state the same seed are not independent, and get no interval."""
    stated = [run.entry.seed for run in runs if run.entry.seed is not None]
    return len(runs) >= FEWEST_SEEDS and len(set(stated)) == len(stated)
