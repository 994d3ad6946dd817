"""The commands that train our agents and store their entries: train and sweep."""

import json
from pathlib import Path
from statistics import fmean
from typing import Any

import click
from click.core import ParameterSource

from .. import leaderboard as boards
from ..agents import AGENTS
from ..leaderboard.formatting import (
    percent,
)
from ..leaderboard.jobs import make_job
from ..leaderboard.scores import score_stored
from ..leaderboard.store import user_folder
from ..mdp.files import check_writable
from ..mdp.progress import progress_bar
from ..mdp.scenarios import NAMED, SUITES, is_inside_ranges
from ..mdp.solver.optimum import solved
from ..mdp.systems import describe
from ..scoring import GapEstimate
from .options import SystemCommand, entries_option, format_option, system_from, system_options
from .output import Record, emit, note, render, width_of

_AGENT = click.Choice(list(AGENTS))
_CONTEXTUAL_AGENT = "model-based-contextual"
_SUITE = click.Choice(list(SUITES))
_steps_option = click.option(
    "--steps", type=int, help="The ticks to train for.  [default: the agent's own]"
)


@click.command(cls=SystemCommand, short_help="Train an agent and store it as an entry.")
@click.option(
    "--agent",
    type=_AGENT,
    default="ppo",
    help=f"The agent to train.  [default: ppo; with --suite, {_CONTEXTUAL_AGENT}]",
)
@click.option(
    "--suite",
    type=click.Choice(["contextual"]),
    help="Train one agent on many systems, and score it on the suite's twelve.",
)
@_steps_option
@click.option("--seed", type=int, default=0, show_default=True, help="The training seed.")
@click.option(
    "--set",
    "changes",
    multiple=True,
    metavar="SETTING=NUMBER",
    help="Change one of the agent's settings. It may be repeated.",
)
@click.option("--name", help="The name on the board.  [default: the agent's]")
@system_options
@entries_option
@format_option()
def train(
    agent: str,
    suite: str | None,
    steps: int | None,
    seed: int,
    changes: tuple[str, ...],
    name: str | None,
    folder: str | None,
    form: str,
    **flags: Any,
) -> None:
    """Train one of our agents, store it as a leaderboard entry, and print its gap."""
    source = click.get_current_context().get_parameter_source("agent")
    if suite and source is ParameterSource.DEFAULT:
        agent = _CONTEXTUAL_AGENT
    if is_suite := AGENTS[agent].is_contextual:
        if any(value is not None for value in flags.values()):
            raise ValueError("the contextual suite draws its own systems; pass no system with it")
    elif suite:
        raise ValueError(
            f"{agent} learns one system; use --agent {_CONTEXTUAL_AGENT}, or name a --scenario"
        )
    system = SUITES["contextual"]["context-1"] if is_suite else system_from(flags)
    job = make_job(agent, system, seed, steps, dict(map(_parse_setting, changes)), name)
    AGENTS[agent].load()
    path = check_writable(job.path(user_folder(folder)))
    with progress_bar(f"Training {agent}") as move:
        entries = job.run_parts(
            lambda done, gap: move(done, job.steps, "" if gap is None else f"gap {percent(gap)}")
        )
    paths = [x.store(entry, path.parent) for x, entry in zip(job.parts, entries, strict=True)]
    records = [*map(_run_record, entries, paths)]
    if is_suite:
        click.echo(_suite_text(records, form), nl=False)
    else:
        emit(records[0], form, describe(system))


def _suite_text(records: list[Record], form: str) -> str:
    records = [{**x, "inside": is_inside_ranges(NAMED[x["scenario"]])} for x in records]
    if form in ("json", "csv"):
        return render(records, form)
    columns = "scenario", "inside", "objective", "optimum", "gap", "saturated"
    title = "{name}, seed {seed}, {steps:,} steps".format(**records[0])
    table = render([{key: x[key] for key in columns} for x in records], form, title)
    inside, outside = (fmean(x["gap"] for x in records if x["inside"] is y) for y in (True, False))
    return (
        f"{table}\nMean gap: {percent(inside)} inside the training ranges, and {percent(outside)} "
        f"outside.\nThe entries are in {Path(records[0]['entry']).parent}.\n"
    )


def _run_record(entry: boards.Entry, path: Path) -> Record:
    score, best = score_stored(entry.policy), solved(entry.policy.system)
    record = {key: getattr(entry, key) for key in ("name", "scenario", "seed", "steps", "seconds")}
    record |= {"objective": score.objective, "optimum": best.least, "gap": score.gap}
    if isinstance(score, GapEstimate):
        record |= dict(zip(("gap_low", "gap_high"), score.gap_interval, strict=True))
    record |= {"saturated": score.saturated, **width_of(best)}
    return {**record, "entry": str(path)}


@click.command(short_help="Train many agents, scenarios and seeds.")
@click.option(
    "--agent",
    "agents",
    type=_AGENT,
    multiple=True,
    help="An agent to train. It may be repeated.  [default: all]",
)
@click.option(
    "--scenario",
    "scenarios",
    multiple=True,
    help="A scenario to train on. It may be repeated.  [default: all of the suite]",
)
@click.option(
    "--suite",
    type=_SUITE,
    default="paper",
    show_default=True,
    help="The suite to train on, if no scenario is named.",
)
@click.option(
    "--seeds",
    type=int,
    default=5,
    show_default=True,
    help="The number of seeds, which count from 0.",
)
@_steps_option
@click.option("--all-budgets", is_flag=True, help="Train each agent at each of its budgets.")
@click.option(
    "--processes", type=int, help="The number of processes.  [default: one for each core]"
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's cluster.")
@entries_option
@format_option()
def sweep(form: str, **options: Any) -> None:
    """Train each agent on each scenario with several seeds, and store the entries.

    Runs that are already stored are skipped, so the same command resumes an interrupted sweep.
    """
    with progress_bar("Sweeping") as move:
        result = boards.sweep(
            **options,
            on_progress=lambda x: move(len(x.found + x.made) + len(x.failed), x.total),
        )
    emit({key: len(getattr(result, key)) for key in ("found", "made", "failed")}, form)
    for failure in result.failed:
        note(f"Failed: {failure}")
    if result.failed:
        raise click.ClickException("some runs failed; the same command tries just those again")


def _parse_setting(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name.replace("-", "_"), json.loads(value) if value.isdigit() else float(value)
    except ValueError:
        raise ValueError(f"--set takes SETTING=NUMBER, not {text!r}") from None
