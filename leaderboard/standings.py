"""The overall ranking: each policy over all the scenarios of a suite, within one budget."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

from ..baselines.references import MEAN_RATE
from ..mdp.scenarios import NAMED, is_inside_ranges
from .rows import Row, budget_order, is_median_saturated, label_of
from .scores import MIDDLE_OPTIMUM
from .statistics import bootstrap_interval, interquartile_mean, rank_among

_PAPERS_BEST, _BEST = "the paper's best simple policy", "the best simple policy"
_BEST_FOR_EACH = "the best simple policy, chosen anew for each system"
BEST_NAMES = _PAPERS_BEST, _BEST, _BEST_FOR_EACH


@dataclass(frozen=True)
class Standing:
    """One policy over all the scenarios of a suite, within one budget of steps.

    Attributes:
        rank: The place by `mean_gap`, or by `inside_gap` in the contextual suite, among the
            standings of this budget. Those include the optimum and the best simple policy. Equal
            gaps share a rank, and a policy that misses a scenario has None.
        name: The name of the policy or the agent.
        kind: "optimal", "simple", "reference" or "agent", as in a `Row`.
        mean_gap: The mean over the scenarios of the median gap on each.
        worst_gap: The largest of those medians.
        scenarios: The number of scenarios that the policy covers.
        uses_model: Whether the agent knew the model's structure.
        source: "official", "community", or "local" for your own entries.
        budget: The budget of steps, or None for the open budget.
        estimated: Whether some of the gaps are estimates.
        suite: "paper", "bursty" or "contextual". Each suite is ranked apart.
        inside_gap: In the contextual suite, the mean gap inside the default training ranges.
        outside_gap: In the contextual suite, the mean gap outside those ranges.
        outside_rank: The place by `outside_gap`.
        one_agent: "self-reported" for an agent of the contextual suite, since nothing in its tables
            shows that one agent made them all.
        iqm_gap: The interquartile mean of the gaps of all runs on all scenarios.
        iqm_interval: The 95% stratified bootstrap interval of `iqm_gap` across training seeds. It
            is None unless every scenario has at least five seeds.
        saturated: The number of scenarios on which the median run, or a better one, is saturated.
        runs_left_out: The agent's runs in this budget that do not count. If it has several rows on
            one scenario, only the row with the most seeds counts.

    Examples:
        >>> import serveralloc as sa
        >>> overall = sa.leaderboard.build(["single", "dual"]).overall
        >>> (ppo,) = (x for x in overall if (x.name, x.budget) == ("ppo", 100_000))
        >>> f"mean {ppo.mean_gap:.2%} on {ppo.scenarios} scenarios"
        'mean 0.75% on 2 scenarios'
    """

    rank: int | None
    name: str
    kind: str
    mean_gap: float
    worst_gap: float
    scenarios: int
    uses_model: bool
    source: str
    budget: int | None = None
    estimated: bool = False
    suite: str = "paper"
    inside_gap: float | None = None
    outside_gap: float | None = None
    outside_rank: int | None = None
    one_agent: str | None = None
    iqm_gap: float | None = None
    iqm_interval: tuple[float, float] | None = None
    saturated: int = 0
    runs_left_out: int = 0

    @property
    def label(self) -> str:
        """The name as the board prints it, with marks such as "(yours)"."""
        label = label_of(self.name, self.uses_model, self.source)
        return f"{label} (one agent*)" if self.one_agent else label


def rank_suite(rows: list[Row], suite: str) -> list[Standing]:
    """The standings of each budget in turn. `rows` is sorted by gap within each scenario."""
    budgets = sorted({row.budget for row in rows if row.kind == "agent"}, key=budget_order)
    n_scenarios, ranked = len({row.scenario for row in rows}), []
    for budget in budgets or [None]:
        candidates = rows_by_standing(rows, suite, budget)
        standings = [_standing(key[0], own, budget, suite) for key, own in candidates.items()]
        standings = _ranked(standings, n_scenarios, "rank", "mean_gap")
        if any(x.outside_gap is not None for x in standings):
            standings = _ranked(standings, n_scenarios, "outside_rank", "outside_gap")
        if any(x.inside_gap is not None for x in standings):
            standings = _ranked(standings, n_scenarios, "rank", "inside_gap")
        ranked += standings
    return ranked


def rows_by_standing(
    rows: list[Row], suite: str, budget: int | None
) -> dict[tuple[str, str, bool, str], dict[str, list[Row]]]:
    """Each standing's rows on each scenario, by its name, kind, `uses_model` and source.

    The first row counts. For an agent it is the row with the most seeds, and never the best one.
    """
    simple = [row for row in rows if row.kind == "simple"]
    ranked = ("optimum", MEAN_RATE, MIDDLE_OPTIMUM)
    named = [(row.name, row) for row in rows if row.kind != "agent" and row.name in ranked]
    if suite == "contextual":
        named += [(_BEST_FOR_EACH, row) for row in simple]
    else:
        named += [(_PAPERS_BEST, row) for row in simple if row.in_paper]
        # The first row of each scenario is written last.
        if not all(row.in_paper for row in {x.scenario: x for x in reversed(simple)}.values()):
            named += [(_BEST, row) for row in simple]
    agents = [row for row in rows if row.kind == "agent" and row.budget == budget]
    agents.sort(key=lambda row: (-row.seeds, -(row.steps or 0), row.variant))
    chosen: dict[tuple[str, str, bool, str], dict[str, list[Row]]] = defaultdict(dict)
    for name, row in named + [(_name_of_agent(row, suite), row) for row in agents]:
        chosen[name, row.kind, row.uses_model, row.source].setdefault(row.scenario, []).append(row)
    return chosen


def _name_of_agent(row: Row, suite: str) -> str:
    """In the contextual suite, runs with other settings must not fill in for one another."""
    if suite != "contextual":
        return row.name
    settings = row.entries[0].settings
    name = f"{row.name} [{row.variant}]" if row.variant else row.name
    if "ranges" in settings or "contexts" in settings:
        name += " (other training ranges)"
    return name + " (context hidden)" if settings.get("context_visible") is False else name


def _standing(name: str, own: dict[str, list[Row]], budget: int | None, suite: str) -> Standing:
    rows = [candidates[0] for candidates in own.values()]
    first, medians = rows[0], [row.gap for row in rows]
    standing = Standing(
        None,
        name,
        first.kind,
        fmean(medians),
        max(medians),
        len(rows),
        first.uses_model,
        first.source,
        budget,
        any(row.estimated for row in rows),
        suite,
        iqm_gap=interquartile_mean([[x["gap"] for x in row.runs] or [row.gap] for row in rows]),
        iqm_interval=_iqm_interval(rows, is_one_agent=suite == "contextual"),
        saturated=sum(map(is_median_saturated, rows)),
        runs_left_out=sum(row.seeds for candidates in own.values() for row in candidates[1:]),
    )
    if suite != "contextual":
        return standing

    def mean_gap(is_inside: bool) -> float | None:
        gaps = [row.gap for row in rows if is_inside_ranges(NAMED[row.scenario]) == is_inside]
        return fmean(gaps) if gaps else None

    claim = "self-reported" if standing.kind == "agent" else None
    return replace(
        standing, inside_gap=mean_gap(True), outside_gap=mean_gap(False), one_agent=claim
    )


def _iqm_interval(rows: list[Row], is_one_agent: bool) -> tuple[float, float] | None:
    """One agent for many systems is resampled by whole runs, which its seeds must identify."""
    if not all(row.seed_interval for row in rows):
        return None
    # A fixed order makes the interval independent of the order in which scenarios were asked for.
    rows = sorted(rows, key=lambda row: row.scenario)
    runs = [sorted(row.runs, key=lambda run: run["seed"] or 0) for row in rows]
    seeds = {tuple(run["seed"] for run in own) for own in runs}
    if is_one_agent and (len(seeds) > 1 or None in seeds.pop()):
        return None
    return bootstrap_interval([[run["gap"] for run in own] for own in runs], paired=is_one_agent)


def _ranked(standings: list[Standing], n_scenarios: int, rank: str, gap: str) -> list[Standing]:
    """Sorted by the field `gap`. Those that cover every scenario get their place in `rank`."""

    def key(standing: Standing) -> tuple[bool, float, bool]:
        value = getattr(standing, gap)
        figure = math.inf if value is None else round(value, 8)
        return standing.scenarios < n_scenarios, figure, standing.kind != "optimal"

    rivals = [getattr(x, gap) for x in standings if x.scenarios == n_scenarios]
    ranked = []
    for standing in sorted(standings, key=key):
        changes: dict[str, Any] = {}
        if standing.scenarios == n_scenarios:
            changes[rank] = rank_among(getattr(standing, gap), rivals)
        ranked.append(replace(standing, **changes))
    return ranked
