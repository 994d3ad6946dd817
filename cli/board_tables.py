"""The board as tables for a terminal, Markdown or LaTeX, and as records for JSON and CSV."""

import dataclasses
import textwrap
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

import click

from ..leaderboard import Board, Row, Standing
from ..leaderboard import formatting as text
from ..leaderboard.formatting import (
    budget_name,
    gap_text,
    interval_text,
    marked_gap,
    marked_total,
    percent,
)
from ..leaderboard.matrix import (
    Matrix,
    MatrixLine,
    budgets_on,
    default_budget,
    matrices_of,
    suite_title,
    suites_on,
)
from ..leaderboard.rows import budget_order
from ..mdp.systems import describe
from .output import SCREEN_WIDTH, Record, paragraphs, render

_MOST_LINES, _MOST_NOTES = 16, 3
# The matrix wraps a policy's name at the first of these widths that fits, and a scenario's name at
# its hyphens.
_NAME_WIDTHS, _HEADING_WIDTH = (52, 40, 31, 26, 22, 18, 14), 9


def records(rows: Sequence[Row | Standing], form: str) -> str:
    """Flat records, in which each interval is a pair of keys such as `gap_low` and `gap_high`."""
    return render([*map(_record, rows)], form)


def _record(row: Row | Standing) -> Record:
    record = {x.name: getattr(row, x.name) for x in dataclasses.fields(row) if x.repr}
    if isinstance(row, Row):
        record |= {"false_curves": len(row.false_curves), "estimated": row.estimated}
    for name in [key.removesuffix("_interval") for key in record if key.endswith("_interval")]:
        low, high = record.pop(f"{name}_interval") or (None, None)
        record |= {f"{name}_low": low, f"{name}_high": high}
    if isinstance(row, Row):
        # The released columns keep their places.
        record["seed_confidence"] = record.pop("seed_confidence")
    return record


def runs(board: Board, form: str) -> str:
    """One line for each run. Only JSON and CSV have room for the curves."""
    if form in ("json", "csv"):
        return render(board.runs, form)
    if not (shown := [(row, run) for row in board.rows for run in row.runs]):
        return paragraphs(["There are no runs on this board."], form)
    cells = [
        {
            "scenario": row.scenario,
            "agent": row.label,
            "seed*": run["seed"],
            "steps*": text.short_count(run["steps"]),
            "gap": gap_text(run["gap"], run["estimated"]),
            "saturated": run["saturated"],
        }
        for row, run in shown
    ]
    table = render(cells, form, "Runs", _own(row for row, _ in shown))
    return _with_notes([table], [f"* {text.SELF_REPORTED}"], form)


def matrices(board: Board, form: str, every_budget: bool) -> str:
    """Agents by scenarios, for one budget of each suite or for all of them."""
    parts, notes, shown, elsewhere = [], [text.GAP], [], []
    for suite in suites_on(board):
        budgets = budgets_on(board, suite) if every_budget else [default_budget(board, suite)]
        for budget in budgets:
            for matrix in matrices_of(board, suite, budget):
                title = (
                    f"Gap to the optimum on {suite_title(board, suite)}, {_budget_title(budget)}"
                )
                parts.append(_matrix(matrix, form, ", ".join(filter(None, [title, matrix.part]))))
        standings = [x for x in board.overall if x.suite == suite]
        shown += [x for x in standings if x.budget in budgets]
        elsewhere += [
            x.budget for x in standings if x.source == "local" and x.budget not in budgets
        ]
    if any(x.rank is None for x in shown):
        notes.append("A policy has a mean and a rank only if it covers every scenario.")
    if width := max(row.width for row in board.rows):
        notes.append(text.width_note(width))
    doubts = [text.left_out_note(x) for x in shown if x.runs_left_out]
    doubts += [
        f"{row.label} on {row.scenario}: {doubt}"
        for row in board.rows
        if any((x.name, x.budget) == (row.name, row.budget) for x in shown)
        for doubt in text.doubts_about(row)
    ]
    notes += doubts[:_MOST_NOTES]
    notes.append(text.SELF_REPORTED)
    if any(x.one_agent for x in board.overall):
        notes.append(text.ONE_AGENT)
    if form == "table":
        if elsewhere:
            names = ", ".join(map(budget_name, sorted(set(elsewhere), key=budget_order)))
            notes.append(f"You also have entries under --budget {names}.")
        notes.append(
            "See more with --scenario NAME, --budget 100k|1M|10M, --suite bursty|contextual, "
            "--overall, or -o board.html."
        )
    return _with_notes(parts, notes, form)


def _matrix(matrix: Matrix, form: str, title: str) -> str:
    lines = matrix.lines
    if form != "table":
        return _table([_line_cells(x, matrix.scenarios, form) for x in lines], form, title)

    if len(lines) > _MOST_LINES:
        agents = [line for line in lines if line.standing.kind == "agent"]
        by_interest = sorted(agents, key=lambda line: line.standing.source != "local")
        hidden = by_interest[_MOST_LINES - len(lines) :]
        lines = [line for line in lines if line not in hidden]
        title += f" (without {len(hidden)} more agents, which --overall lists)"
    for name_width in _NAME_WIDTHS:
        cells: list[Record] = []
        own = []
        for line in lines:
            record = _line_cells(line, matrix.scenarios, form)
            first, *more = textwrap.wrap(line.label, name_width, subsequent_indent="  ")
            own += [len(cells)] if line.standing.source == "local" else []
            cells.append({**record, "policy": first})
            cells += [dict.fromkeys(record) | {"policy": rest} for rest in more]
        table = _table(cells, form, title, own)
        if max(map(len, click.unstyle(table).splitlines()[1:])) <= SCREEN_WIDTH:
            break
    return table


def _line_cells(line: MatrixLine, scenarios: list[str], form: str) -> Record:
    mean = marked_total(line.mean_gap, line.standing)
    record = {"#": line.rank, "policy": line.label, "mean": mean}
    for name, row in zip(scenarios, line.cells, strict=True):
        parts = textwrap.wrap(name, _HEADING_WIDTH, break_long_words=False)
        record[name if form == "markdown" else "\n".join(parts)] = marked_gap(row) if row else ""
    return record | {"seeds": line.seeds}


def detail(board: Board, form: str) -> str:
    """For each scenario, a table of the simple policies, and one of the agents of each budget."""
    parts = []
    for name, system in board.systems.items():
        rows = [row for row in board.rows if row.scenario == name]
        title = describe(system) if name == describe(system) else f"{name}: {describe(system)}"
        others = [{"policy": x.label, "gap": percent(x.gap)} for x in rows if x.kind != "agent"]
        remarks = [board.remarks.get(name), rows[0].width and text.width_note(rows[0].width)]
        parts.append(_table(others, form, title) + paragraphs([x for x in remarks if x], form))
        agents = sorted(
            (x for x in rows if x.kind == "agent"), key=lambda x: budget_order(x.budget)
        )
        for budget, within in groupby(agents, lambda row: row.budget):
            parts.append(_agents([*within], form, f"Agents on {name}, {_budget_title(budget)}"))
    notes = [text.GAP, text.COUNTS]
    notes += [text.ACROSS_SEEDS] if any(row.seed_interval for row in board.rows) else []
    notes += [text.ONE_RUN] if any(row.estimated for row in board.rows) else []
    if len(board.systems) > 1:
        parts += _overall_tables(board, form)
        notes += _overall_notes(board)
    return _with_notes(parts, [*notes, f"* {text.SELF_REPORTED}"], form)


def _agents(rows: list[Row], form: str, title: str) -> str:
    columns: dict[str, list[Any]] = {
        "rank": [row.rank for row in rows],
        "agent": [row.label for row in rows],
        "gap": [marked_gap(row) for row in rows],
        "interval\nacross seeds": [interval_text(x.seed_interval, x.seed_confidence) for x in rows],
        "interval of the\nmedian run alone": [interval_text(row.gap_interval) for row in rows],
        "best": [percent(row.gap_min) for row in rows],
        "worst": [percent(row.gap_max) for row in rows],
        "seeds*": [row.seeds for row in rows],
        "distinct": [row.distinct for row in rows],
        "steps*": [text.steps_text(row) for row in rows],
        "saturated": [row.saturated for row in rows],
    }
    shown = {name: cells for name, cells in columns.items() if any(x != "" for x in cells)}
    cells = [dict(zip(shown, line, strict=True)) for line in zip(*shown.values(), strict=True)]
    flags = [f"{row.label}: {doubt}" for row in rows for doubt in text.doubts_about(row)]
    return _table(cells, form, title, _own(rows)) + paragraphs(flags, form)


def overall(board: Board, form: str) -> str:
    """The ranking over all scenarios, for each suite and budget."""
    notes = [text.GAP, *_overall_notes(board), f"* {text.SELF_REPORTED}"]
    return _with_notes(_overall_tables(board, form), notes, form)


def _overall_tables(board: Board, form: str) -> list[str]:
    tables = []
    for (suite, budget), group in groupby(board.overall, lambda x: (x.suite, x.budget)):
        title = f"Overall on {suite_title(board, suite)}, {_budget_title(budget)}"
        standings = [*group]
        tables.append(_table([*map(_standing_cells, standings)], form, title, _own(standings)))
    return tables


def _overall_notes(board: Board) -> list[str]:
    notes = [text.IQM, *(text.left_out_note(x) for x in board.overall if x.runs_left_out)]
    return notes + ([text.ONE_AGENT] if any(x.one_agent for x in board.overall) else [])


def _standing_cells(standing: Standing) -> Record:
    means: Record = {"mean_gap": marked_total(standing.mean_gap, standing)}
    if standing.suite == "contextual":
        means = {
            "inside": marked_total(standing.inside_gap, standing),
            "outside_rank": standing.outside_rank,
            "outside": marked_total(standing.outside_gap, standing),
        }
    return {
        "rank": standing.rank,
        "policy": standing.label,
        **means,
        "IQM": marked_total(standing.iqm_gap, standing),
        "IQM interval\nacross seeds": interval_text(standing.iqm_interval),
        "worst_gap": marked_total(standing.worst_gap, standing),
        "scenarios": standing.scenarios,
    }


def _budget_title(budget: int | None) -> str:
    return "open budget" if budget is None else f"budget of {budget_name(budget)} steps"


def _table(cells: Sequence[Record], form: str, title: str, own: Sequence[int] = ()) -> str:
    if form == "latex":
        # A pasted table has to explain its own marks.
        body = render(cells, "csv")
        star = ["* marks what is self-reported."] if "*" in body else []
        title = " ".join([f"{title}.", text.GAP, *_notes_on_marks(body), *star])
    return render(cells, form, title, own)


def _own(rows: Iterable[Row | Standing]) -> list[int]:
    return [i for i, row in enumerate(rows) if row.source == "local"]


def _with_notes(tables: list[str], notes: list[str], form: str) -> str:
    """The tables, and under them the notes, with those on any mark that the tables use."""
    body = "\n".join(tables)
    return f"{body}\n{paragraphs([notes[0], *_notes_on_marks(body), *notes[1:]], form)}"


def _notes_on_marks(table: str) -> list[str]:
    # A terminal without Unicode shows the two marks as + and ~.
    marks = {
        text.SATURATED: ("†", "%+"),
        text.ESTIMATE: ("≈", " ~"),
        text.OPEN_BUDGET: ("open budget",),
        text.THE_PAPER: ("paper's",),
    }
    return [note for note, spellings in marks.items() if any(x in table for x in spellings)]
