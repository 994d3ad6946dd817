"""The board as a matrix of policies by scenarios, for one suite and one budget."""

from collections import Counter
from typing import NamedTuple

from ..mdp.scenarios import SUITES, is_inside_ranges, suite_of
from .board import Board
from .rows import Row, budget_order, label_of
from .standings import Standing, rows_by_standing


class MatrixLine(NamedTuple):
    """A policy's row on each scenario. If it misses one, it has no rank and no mean gap."""

    standing: Standing
    rank: int | None
    mean_gap: float | None
    cells: list[Row | None]

    @property
    def label(self) -> str:
        """The name with its marks. The note on one agent stands under the matrix instead."""
        return label_of(self.standing.name, self.standing.uses_model, self.standing.source)

    @property
    def seeds(self) -> int | None:
        """The fewest runs behind any of an agent's cells."""
        return min(row.seeds for row in self.cells if row) or None


class Matrix(NamedTuple):
    """Lines by scenarios. `part` names the half of the contextual suite, and is otherwise empty."""

    part: str
    scenarios: list[str]
    lines: list[MatrixLine]


def suites_on(board: Board) -> dict[str, list[str]]:
    """The scenarios that the board has of each suite."""
    suites: dict[str, list[str]] = {}
    for scenario, system in board.systems.items():
        suites.setdefault(suite_of(system), []).append(scenario)
    return suites


def suite_title(board: Board, suite: str) -> str:
    """Such as "the paper suite", or "1 of the 3 scenarios of the bursty suite"."""
    shown, whole = suites_on(board)[suite], SUITES[suite]
    if not set(shown) <= set(whole):
        return "the chosen systems"
    part = "" if len(shown) == len(whole) else f"{len(shown)} of the {len(whole)} scenarios of "
    return f"{part}the {suite} suite"


def budgets_on(board: Board, suite: str) -> list[int | None]:
    """The budgets in which a suite is ranked, from the smallest up."""
    return sorted({x.budget for x in board.overall if x.suite == suite}, key=budget_order) or [None]


def default_budget(board: Board, suite: str) -> int | None:
    """The budget that holds most of the user's runs, or else the largest one with a limit."""
    own: Counter[int | None] = Counter()
    for row in board.rows:
        if row.source == "local" and suite_of(board.systems[row.scenario]) == suite:
            own[row.budget] += row.seeds
    return max(budgets_on(board, suite), key=lambda budget: (own[budget], budget or 0))


def matrices_of(board: Board, suite: str, budget: int | None) -> list[Matrix]:
    """One matrix, or for the contextual suite one inside the training ranges and one outside."""
    scenarios = suites_on(board)[suite]
    counted = rows_by_standing([x for x in board.rows if x.scenario in scenarios], suite, budget)
    standings = [x for x in board.overall if (x.suite, x.budget) == (suite, budget)]

    def matrix(part: str, columns: list[str], rank: str, gap: str) -> Matrix:
        lines = []
        for x in standings:
            rows = counted.get((x.name, x.kind, x.uses_model, x.source), {})
            if any(cells := [rows[name][0] if name in rows else None for name in columns]):
                mean_gap = getattr(x, gap) if all(cells) else None
                lines.append(MatrixLine(x, getattr(x, rank), mean_gap, cells))
        # The sort is stable, so policies without a rank stay in order at the end.
        lines.sort(key=lambda line: line.rank or len(standings) + 1)
        return Matrix(part, columns, lines)

    if suite != "contextual":
        return [matrix("", scenarios, "rank", "mean_gap")]
    inside = [name for name in scenarios if is_inside_ranges(board.systems[name])]
    outside = [name for name in scenarios if name not in inside]
    halves = (
        matrix("inside the training ranges", inside, "rank", "inside_gap"),
        matrix("outside the training ranges", outside, "outside_rank", "outside_gap"),
    )
    return [half for half in halves if half.scenarios]
