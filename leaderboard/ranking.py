"""The overall ranking within each budget, by the mean gap over the scenarios."""

import statistics
from collections import defaultdict
from dataclasses import dataclass, replace

from ..baselines.references import MEAN_RATE
from .rows import Row, budget_order, label_of

__all__ = ["Standing", "rank"]

_PAPERS_BEST, _BEST = "the paper's best simple policy", "the best simple policy"


@dataclass(frozen=True)
class Standing:
    """One policy over all scenarios. Only those that cover every scenario get a `rank`.

    The rank is among the standings of one `budget`, which include the optimum and the best simple
    policy. `estimated` says that some of the gaps are not exact. Each `suite` is ranked apart.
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

    @property
    def label(self) -> str:
        """The name with its marks."""
        return label_of(self.name, self.uses_model, self.source)


def rank(rows: list[Row], n_scenarios: int, suite: str) -> list[Standing]:
    """The standings of each budget in turn. `rows` is sorted by gap within each scenario."""
    simple = [row for row in rows if row.kind == "simple"]
    references = [row for row in rows if row.kind == "optimal" or row.name == MEAN_RATE]
    references += [replace(row, name=_PAPERS_BEST) for row in simple if row.in_paper]
    # The first row of each scenario is written last.
    if not all(row.in_paper for row in {x.scenario: x for x in reversed(simple)}.values()):
        references += [replace(row, name=_BEST) for row in simple]

    agents = [row for row in rows if row.kind == "agent"]
    standings = []
    for budget in sorted({row.budget for row in agents}, key=budget_order) or [None]:
        within = [row for row in agents if row.budget == budget]
        standings += _standings(references + within, budget, n_scenarios)
    return [replace(standing, suite=suite) for standing in standings]


def _standings(rows: list[Row], budget: int | None, n_scenarios: int) -> list[Standing]:
    """Of an agent's rows on one scenario, that with the most seeds counts, and never the best."""
    chosen: dict[tuple[str, str, bool, str], dict[str, Row]] = defaultdict(dict)
    for row in sorted(rows, key=lambda row: (-row.seeds, -(row.steps or 0))):
        chosen[row.name, row.kind, row.uses_model, row.source].setdefault(row.scenario, row)
    standings = []
    for (name, kind, uses_model, source), own in chosen.items():
        gaps, is_estimate = [x.gap for x in own.values()], any(x.estimated for x in own.values())
        figures = statistics.fmean(gaps), max(gaps), len(gaps)
        standings.append(
            Standing(None, name, kind, *figures, uses_model, source, budget, is_estimate)
        )
    standings.sort(
        key=lambda x: (x.scenarios < n_scenarios, round(x.mean_gap, 8), x.kind != "optimal")
    )
    return [
        replace(x, rank=place) if x.scenarios == n_scenarios else x
        for place, x in enumerate(standings, 1)
    ]
