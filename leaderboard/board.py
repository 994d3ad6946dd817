"""The board: every gap recomputed from its stored policy, and the overall ranking."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ..mdp.files import PathLike
from ..mdp.scenarios import NAMED, scenario_named, scenario_of, suite_named, suite_of
from ..mdp.systems import System, as_system, describe
from .curves import common_steps, curves_of, gaps_at
from .formatting import percent
from .rows import Row, rows_of
from .scores import EntryFile, load_entries, score_systems
from .standings import Standing, rank_suite
from .store import COMMUNITY, OFFICIAL, entry_paths, shared_paths, user_folder


@dataclass(frozen=True)
class Board:
    """A leaderboard, as `build` returns it.

    Attributes:
        systems: The system of each scenario on the board, by name.
        rows: A `Row` for each policy on each scenario, sorted by scenario and then by gap.
        overall: A `Standing` for each policy, sorted by suite, budget and rank.
        skipped: For each file that could not be used, a sentence that says why.
        remarks: By scenario, a sentence that names a simple policy that beats all of the paper's.

    Examples:
        >>> import serveralloc as sa
        >>> board = sa.leaderboard.build("dual")
        >>> run = next(x for x in board.runs if (x["name"], x["seed"]) == ("planner", 0))
        >>> run["scenario"], round(abs(run["gap"]), 6)
        ('dual', 0.0)
    """

    systems: dict[str, System]
    rows: list[Row]
    overall: list[Standing]
    skipped: list[str]
    remarks: dict[str, str]

    @property
    def runs(self) -> list[dict[str, Any]]:
        """One flat record for each run of each agent, ready for `pandas.DataFrame`.

        The keys are `suite`, `scenario`, `name`, `variant`, `source`, `uses_model`, `budget`,
        `seed`, `steps`, `seconds`, `gap`, `estimated`, `gap_low`, `gap_high`, `saturated`,
        `false_curve` and `file`. `gap_low` and `gap_high` are the 95% interval of an estimate.

        The learning curve follows as `curve_1000`, `curve_1778` and so on, at four steps for each
        tenfold increase. All records have the same steps. A value is the point that the run
        reported within 5% of that step, or else is interpolated between its neighbours. It is None
        outside the reported points, and for a false curve.

        Raises:
            ValueError: If the board was pickled by a release that kept no records of runs.
        """
        if any(len(row.runs) < row.seeds for row in self.rows):
            raise ValueError(
                "this board is from an earlier release, and has no runs; build it again"
            )
        runs = [(row, *x) for row in self.rows for x in zip(row.runs, curves_of(row), strict=True)]
        steps = common_steps(curve for *_, curve in runs)
        shared = "scenario", "name", "variant", "source", "uses_model", "budget"
        return [
            {"suite": suite_of(self.systems[row.scenario])}
            | {key: getattr(row, key) for key in shared}
            | run
            | {f"curve_{x}": gap for x, gap in zip(steps, gaps_at(curve, steps), strict=True)}
            for row, run, curve in runs
        ]


def build(
    scenarios: Any = (),
    *,
    folder: PathLike | None = None,
    official: bool = True,
    suite: str | Iterable[str] | None = None,
    cache: bool = True,
    progress: bool | None = False,
) -> Board:
    """Score the stored entries, and rank them beside the optimum and the simple policies.

    No entry holds a score that is trusted: each gap is computed on this machine from the entry's
    policy. A file that cannot be used is left out, and named in the board's `skipped`.

    Args:
        scenarios: A scenario's name, a system, or a list of those. By default, all of `suite`.
        folder: The folder of your own entries. By default it is `$SERVERALLOC_ENTRIES`, or else
            `./serveralloc-entries`.
        official: Whether to include the official and community entries that ship with the package.
        suite: "paper", "bursty", "contextual", or a list of them. By default the board has the
            paper's suite, and any other scenario on which you have an entry.
        cache: Whether to keep the gaps in your cache folder, and to use those that are there.
        progress: Whether to show progress on standard error. None shows it on a terminal, and
            elsewhere after a few seconds.

    Returns:
        The board.

    Raises:
        ValueError: If a scenario or a suite is unknown, or a system is too large to solve.

    Examples:
        >>> import serveralloc as sa
        >>> board = sa.leaderboard.build("dual", official=False)
        >>> [(row.name, f"{row.gap:.2%}") for row in board.rows[:2]]
        [('optimum', '0.00%'), ('OneAlwaysOn(low=2, high=3)', '0.17%')]
    """
    is_one = isinstance(scenarios, str) or not isinstance(scenarios, Iterable)
    asked = [scenarios] if is_one else list(scenarios)
    suites = [*map(suite_named, [suite] if isinstance(suite, str) else suite or ["paper"])]
    names = asked or [name for each in suites for name in each]
    chosen = [scenario_named(x) if isinstance(x, str) else as_system(x) for x in names]

    skipped: list[str] = []
    found = load_entries(entry_paths(user_folder(folder)), "local", skipped)
    if not asked and suite is None:
        entered = {x.entry.scenario for x in found}
        chosen += [system for name, system in NAMED.items() if name in entered]
    systems = {scenario_of(system) or describe(system): system for system in chosen}
    if official:
        # An official file's name starts with its scenario.
        paths = [x for x in entry_paths(OFFICIAL) if x.name.partition("_")[0] in systems]
        shipped = load_entries(paths, "official", skipped)
        found = shipped + load_entries(shared_paths(COMMUNITY), "community", skipped) + found
    files: dict[System, list[EntryFile]] = {system: [] for system in chosen}
    for each in found:
        if (system := each.entry.policy.system) in files:
            files[system].append(each)
        elif each.entry.scenario is None:
            skipped.append(
                f"{each.path} was made for another system ({describe(system)}); "
                "give that system's parameters to see its board"
            )

    scored = score_systems(files, skipped, cache, progress)
    rows, remarks = [], {}
    for scenario, system in systems.items():
        own = rows_of(scenario, *scored[system])
        best = next((row for row in own if row.kind == "simple"), None)
        if best and not best.in_paper:
            remarks[scenario] = (
                f"{best.name}, which is not in the paper, has a gap of {percent(best.gap)}."
            )
        rows += own
    overall = []
    for name in dict.fromkeys(map(suite_of, chosen)):
        overall += rank_suite([x for x in rows if suite_of(systems[x.scenario]) == name], name)
    return Board(systems, rows, overall, skipped, remarks)
