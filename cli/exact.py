"""The commands with exact results: solve, compare, evaluate and figures."""

import dataclasses
from functools import partial
from typing import Any

import click

from .. import mdp
from ..baselines import that_fit
from ..baselines.references import references_for
from ..leaderboard import submit
from ..mdp.actions import action_names
from ..mdp.progress import progress_bar
from ..mdp.solver.optimum import solved
from ..mdp.systems import System, describe, phases_of
from ..scoring import RecordedRun
from ..scoring.reading import Reading
from .options import (
    SystemCommand,
    entries_option,
    format_option,
    read_policy,
    system_from,
    system_options,
)
from .output import Record, emit, note, width_of

_FILE = click.Path(dir_okay=False)
_map_option = click.option(
    "--map",
    "map_path",
    type=_FILE,
    help="Draw the policy's action in each state to this .png, .pdf or .svg file.",
)


@click.command(cls=SystemCommand, short_help="Find the optimal policy for a system.")
@system_options
@click.option("--save", type=_FILE, help="Write the optimal policy table to this JSON file.")
@_map_option
@format_option()
def solve(save: str | None, map_path: str | None, form: str, **flags: Any) -> None:
    """Find the optimal policy for a system, and print its long-run measures.

    The objective is a weighted sum of delay and server cost. No policy can have an objective below
    the lower bound that is printed beside it. The model has caps on its requests and servers, and
    "cap probability" is the share of time that it spends at the cap on requests.

    \b
    Example:
      serveralloc solve --arrival-rate 2 --max-servers unlimited
    """
    system = system_from(flags)
    if save and (phases := phases_of(system)) and phases.is_hidden:
        raise ValueError(
            "with a hidden phase the optimal policy depends on past arrivals, so it is no table "
            "and cannot be saved; drop --save, or pass --phase-visible"
        )
    best = mdp.solve(system)
    record = {**_measures(best), "lower_bound": best.lower_bound, **width_of(solved(system))}
    record |= {f"cap_on_{name}": _cap(cap) for name, cap in dataclasses.asdict(best.caps).items()}
    record |= {"states": best.caps.n_states, "cap_probability": best.cap_probability}
    if form == "table":
        record["objective"] = f"{best.objective:.10g}"
    emit(record, form, describe(system))
    if save:
        best.policy.save(save)
        note(f"Wrote {save}")
    if map_path:
        _draw_map(best.policy, system, "optimum", map_path)


@click.command(cls=SystemCommand, short_help="Compare the simple policies with the optimum.")
@system_options
@format_option()
def compare(form: str, **flags: Any) -> None:
    """Compare the simple policies with the optimum, on one system.

    Each policy that applies to the system is listed at its best parameters. Its gap is how far its
    objective lies above the optimal one.

    \b
    Example:
      serveralloc compare --arrival-rate 1
    """
    system = system_from(flags)
    found = [("optimum", mdp.solve(system)), *that_fit(system).items()]
    least, width = solved(system).least, width_of(solved(system))
    rows = [
        {"name": str(name), **_measures(exact), "gap": exact.objective / least - 1, **width}
        for name, exact in [*found, *references_for(system).items()]
    ]
    emit(rows, form, describe(system))


@click.command(cls=SystemCommand, short_help="Score a policy exactly against the optimum.")
@click.argument("policy")
@system_options
@click.option(
    "--regret",
    type=click.IntRange(0),
    default=5,
    show_default=True,
    help="How many of the states that add most to the gap to list.",
)
@_map_option
@click.option(
    "--submit",
    "entry_name",
    metavar="NAME",
    help="Also store the policy as a leaderboard entry with this name.",
)
@entries_option
@click.option(
    "--unpickle",
    is_flag=True,
    help="Open a Stable-Baselines3 zip. This unpickles it, which can run any code in the file.",
)
@click.option(
    "--vec-normalize",
    "normaliser",
    type=click.Path(exists=True, dir_okay=False),
    help="The VecNormalize file that was saved with that zip. It is unpickled too.",
)
@format_option()
def evaluate(
    policy: str,
    regret: int,
    map_path: str | None,
    entry_name: str | None,
    folder: str | None,
    unpickle: bool,
    normaliser: str | None,
    form: str,
    **flags: Any,
) -> None:
    """Score a policy exactly, and show where its gap comes from.

    The gap is how far the policy's objective lies above the optimal one.

    POLICY is a baseline such as 'OneAlwaysOn(low=2, high=3)', a saved policy table, a leaderboard
    entry, or a Stable-Baselines3 zip. A baseline with no arguments gets its best parameters. A
    table or an entry is scored on the system that it was made for, unless flags change that. An
    entry that holds a recorded run gets an estimate instead of an exact score.

    \b
    Example:
      serveralloc evaluate OffWhenIdle --arrival-rate 1
    """
    reading, system_for = Reading(), partial(system_from, flags)
    name, chosen, system = read_policy(policy, system_for, unpickle, normaliser, reading)
    score: mdp.Score | mdp.GapEstimate
    if isinstance(chosen, RecordedRun):
        score, states = mdp.estimate_gap(chosen, system), []
        record: dict[str, Any] = {
            "objective": score.objective,
            "optimum": score.optimum,
            "gap": score.gap,
        }
        record |= dict(zip(("gap_low", "gap_high"), score.gap_interval, strict=True))
        at_cap = {}
    else:
        score = mdp.evaluate(chosen, system)
        record = {**_measures(score), "optimum": score.optimum, "gap": score.gap}
        states, at_cap = _regret_rows(score, regret), {"cap_probability": score.cap_probability}
    if map_path:
        _draw_map(chosen, system, name, map_path)
    if entry_name is not None:
        note(f"Wrote {submit(chosen, system, entry_name, folder=folder)}")
    record = {"name": name, **record, **width_of(solved(system)), "saturated": score.saturated}
    record, notes = record | at_cap, [*(reading.notes or score.notes)]
    whole = {**record, "regret": states, "notes": notes}
    emit(whole if form == "json" else record, form, describe(system))
    if states and form in ("table", "markdown"):
        click.echo()
        emit(states, form, "Where the gap comes from")
    note(" ".join(notes))


@click.command(short_help="Redraw the paper's figures.")
@click.argument("names", nargs=-1)
@click.option(
    "--output",
    "-o",
    type=click.Path(file_okay=False),
    default="serveralloc-figures",
    show_default=True,
    help="The folder to write to.",
)
@format_option()
def figures(names: tuple[str, ...], output: str, form: str) -> None:
    """Redraw the figures of Carlsson and Eager's paper as PNG and PDF, with their data as CSV.

    NAMES selects some of the figures: single, dual, unlimited, omega, routing and bursty. By
    default all are drawn except bursty, which is not in the paper. To draw a policy's action in
    each state, use `evaluate --map`.
    """
    from ..figures import redraw

    with progress_bar("Solving") as move:
        written = redraw(output, names, move)
    emit([{"file": str(path)} for path in written], form)


def _draw_map(policy: Any, system: System, name: str, path: str) -> None:
    from ..figures import policy_map
    from ..figures.style import save

    save(policy_map(policy, system, name), path)
    note(f"Wrote {path}")


def _measures(result: mdp.Performance) -> dict[str, Any]:
    return {x.name: getattr(result, x.name) for x in dataclasses.fields(mdp.Performance)}


def _cap(cap: int | tuple[int, ...]) -> int | list[int]:
    return cap if isinstance(cap, int) else cap[0] if len(cap) == 1 else list(cap)


def _regret_rows(score: mdp.Score, most: int) -> list[Record]:
    regret = score.regret
    if regret is None:
        return []
    names = action_names(regret.states.shape[1] // 3)
    return [
        {
            "state": regret.states[i].tolist(),
            "action": names[regret.actions[i]],
            "best_action": names[regret.best_actions[i]],
            "time": float(regret.time[i]),
            "part_of_gap": float(regret.shares[i]),
        }
        for i in range(min(most, int((regret.shares > 1e-9).sum())))
    ]
