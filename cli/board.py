"""The commands that read stored entries: leaderboard and verify."""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ..agents.catalogue import BUDGETS
from ..leaderboard import Board, build, to_html, verification
from ..leaderboard.formatting import budget_name
from ..leaderboard.store import COMMUNITY, user_folder
from ..mdp.files import check_writable, write_atomically
from ..mdp.scenarios import SUITES, suite_of
from . import board_tables
from .options import SystemCommand, entries_option, format_option, system_from, system_options
from .output import note

_BUDGETS = {budget_name(budget): budget for budget in (*BUDGETS, None)}
_FORMAT_BY_SUFFIX = {
    **{".html": "html", ".htm": "html", ".tex": "latex"},
    **{".json": "json", ".csv": "csv", ".md": "markdown"},
}


@click.command(cls=SystemCommand, short_help="Rank policies and agents by their exact gap.")
@click.option(
    "--suite",
    "suites",
    type=click.Choice(list(SUITES)),
    multiple=True,
    help="The suite to show. It may be repeated.  [default: paper; for the page, all]",
)
@click.option(
    "--budget",
    type=click.Choice([*_BUDGETS, "all"], case_sensitive=False),
    help="Show only the agents that trained for this many steps.  [default: in the matrix, the "
    "budget that holds most of your runs, or else the largest; elsewhere, all]",
)
@click.option("--overall", is_flag=True, help="Show the overall ranking, with its intervals.")
@click.option("--runs", is_flag=True, help="Show each run. JSON and CSV add its learning curve.")
@partial(system_options, many=True)
@entries_option
@click.option(
    "--official/--no-official",
    default=True,
    help="Include the official and community entries that ship with the package.",
)
@click.option(
    "--cache/--no-cache",
    default=True,
    help="Keep computed gaps in your cache folder, and use them.",
)
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False),
    help="Write to this file. Its suffix, such as .html, .csv or .tex, sets the default format.",
)
@format_option("html", "latex")
def leaderboard(
    suites: tuple[str, ...],
    budget: str | None,
    overall: bool,
    runs: bool,
    folder: str | None,
    official: bool,
    cache: bool,
    output: str | None,
    form: str,
    **flags: Any,
) -> None:
    """Rank the stored agents beside the optimum and the simple policies.

    A policy's gap is how far its cost lies above the optimum. The plain command shows a matrix of
    agents by scenarios: the paper's suite, and any other scenario on which you have an entry.

    --scenario, which may be repeated, or a system's parameters show the detail instead.
    """
    if folder and not user_folder(folder).is_dir():
        raise ValueError(f"there is no folder {folder}")
    names = flags.pop("scenario")
    if not names and any(x is not None for x in flags.values()):
        names = [None]
    chosen = [system_from({**flags, "scenario": name}) for name in names]
    if chosen and suites:
        raise ValueError("pass either --suite, or --scenario and a system's flags")
    if output:
        check_writable(output)
        if click.get_current_context().get_parameter_source("form") is ParameterSource.DEFAULT:
            form = _FORMAT_BY_SUFFIX.get(Path(output).suffix.lower(), form)
    if runs and (overall or form in ("html", "latex")):
        raise ValueError("--runs cannot be combined with --overall, the HTML page or LaTeX")

    # A script that reads a table may take anything on standard error for a failure.
    progress = None if form == "html" or sys.stderr.isatty() else False
    suite = suites or (SUITES if form == "html" else None)
    board = build(
        chosen, folder=folder, official=official, suite=suite, cache=cache, progress=progress
    )
    for reason in board.skipped:
        note(f"Skipped: {reason}")
    if budget in _BUDGETS:
        board = _within(board, _BUDGETS[budget])

    if form == "html":
        text = to_html(board, cache=cache, progress=progress)
    elif runs:
        text = board_tables.runs(board, form)
    elif form in ("json", "csv"):
        text = board_tables.records(board.overall if overall else board.rows, form)
    elif overall:
        text = board_tables.overall(board, form)
    elif chosen:
        text = board_tables.detail(board, form)
    else:
        text = board_tables.matrices(board, form, every_budget=budget == "all")
    if output:
        write_atomically(output, click.unstyle(text).encode(errors="backslashreplace"))
        note(f"Wrote {output}")
    else:
        click.echo(text, nl=False)


def _within(board: Board, budget: int | None) -> Board:
    """The board without the agents of other budgets."""
    if not any(row.kind == "agent" and row.budget == budget for row in board.rows):
        raise ValueError(f"no agent on this board is in the budget {budget_name(budget)}")
    overall = [x for x in board.overall if x.budget == budget]
    suites = {x.suite for x in overall}
    systems = {name: x for name, x in board.systems.items() if suite_of(x) in suites}
    rows = [row for row in board.rows if row.kind != "agent" or row.budget == budget]
    return replace(
        board, systems=systems, rows=[x for x in rows if x.scenario in systems], overall=overall
    )


@click.command(short_help="Check entries before they join the shared board.")
@click.argument(
    "folder", type=click.Path(exists=True, file_okay=False, path_type=Path), required=False
)
def verify(folder: Path | None) -> None:
    """Check the entries in FOLDER and its subfolders, and fail if any is damaged or inconsistent.

    Every gap is computed again, without the cache. By default FOLDER holds the community entries
    that ship with the package.
    """
    folder = folder or COMMUNITY
    runs, problems = verification.verify(folder, None if sys.stderr.isatty() else False)
    for problem in problems:
        note(f"Failed: {problem}")
    if problems:
        raise click.ClickException(f"the entries in {folder} did not pass; the causes are above")
    note(f"Verified {len(runs):,} {'entry' if len(runs) == 1 else 'entries'} in {folder}.")
