"""The board as one self-contained HTML page."""

import functools
from bisect import bisect_right
from itertools import cycle
from pathlib import Path
from typing import Any

import jinja2

from ..mdp.systems import System, describe, phases_of, sites_of
from ..scoring.policy_maps import policy_map_data
from ..scoring.recorded_runs import RecordedRun
from . import formatting
from .board import Board
from .cache import compute
from .charts import chart_of
from .entries import StoredPolicy
from .formatting import budget_name
from .matrix import budgets_on, default_budget, matrices_of, suite_title, suites_on
from .rows import Row
from .scores import digest_of

# The gaps at which a cell of the matrix changes colour.
_SHADES = (0.001, 0.01, 0.05, 0.25, 1)
# Okabe and Ito's palette, which readers with colour blindness can tell apart, and three more.
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f7f7f"),
    *("#8c510a", "#6a3d9a", "#a6a800"),
)


def to_html(board: Board, *, cache: bool = True, progress: bool | None = False) -> str:
    """Make a page of the board, as one HTML file that loads nothing.

    The page opens with a matrix of agents by scenarios. Each cell leads to that agent's seeds,
    learning curves and policy map on that scenario.

    Args:
        board: The result of `build`.
        cache: Whether to keep the policy maps in your cache folder, and to use those that are
            there.
        progress: Whether to show progress on standard error, as for `build`.

    Returns:
        The page's text. Write it to a file as UTF-8.

    Examples:
        >>> from pathlib import Path
        >>> import serveralloc as sa
        >>> page = sa.leaderboard.to_html(sa.leaderboard.build("dual"))
        >>> Path("board.html").write_text(page, encoding="utf-8") > 10_000
        True
    """
    maps = _policy_maps(board, cache, progress)
    suites = {name: _suite(board, name, own) for name, own in suites_on(board).items()}
    own = [x.suite for x in board.overall if x.source == "local"]
    opening = suites[own[0]] if own else next(iter(suites.values()), {"opening": ""})
    return _template("board.html").render(
        board=board,
        suites=suites,
        opening=opening["opening"],
        maps=maps,
        shades=_SHADES,
    )


def _suite(board: Board, suite: str, scenarios: list[str]) -> dict[str, Any]:
    """The views of one suite: its matrices for each budget, and each scenario for each budget."""
    budgets = budgets_on(board, suite)
    views: list[dict[str, Any]] = []
    links: dict[int, str] = {}
    places = {name: f"s{place}" for place, name in enumerate(board.systems, 1)}
    for name in scenarios:
        rows = [row for row in board.rows if row.scenario == name]
        for budget in budgets:
            agents = [row for row in rows if row.kind == "agent" and row.budget == budget]
            view = f"{places[name]}-{budget_name(budget)}"
            links |= {id(row): f"{view}-{place}" for place, row in enumerate(agents, 1)}
            views.append(
                {
                    "name": name,
                    "budget": budget,
                    "system": describe(board.systems[name]),
                    "agents": agents,
                    "others": [row for row in rows if row.kind != "agent"],
                    "chart": chart_of(agents),
                }
            )
    labels = sorted({row.label for view in views for row in view["agents"]})
    return {
        "colours": dict(zip(labels, cycle(_COLOURS))),
        "title": suite_title(board, suite),
        "budgets": budgets,
        "opening": f"{suite}-{budget_name(default_budget(board, suite))}",
        "matrices": {budget: matrices_of(board, suite, budget) for budget in budgets},
        "views": views,
        "places": places,
        "links": links,
    }


def _policy_maps(board: Board, cache: bool, progress: bool | None) -> dict[int, str]:
    """The HTML of the median run's map, by the `id` of each row that has one."""
    tasks: dict[System, dict[str, Any]] = {}
    keys = {}
    for row in [row for row in board.rows if row.entries]:
        policy = row.entries[(row.seeds - 1) // 2].policy
        phases = phases_of(policy.system)
        # Only a map of the belief can be drawn from a recorded run.
        if (phases and phases.is_hidden) or not isinstance(policy, RecordedRun):
            keys[id(row)] = policy.system, (digest := digest_of(policy))
            tasks.setdefault(policy.system, {})[digest] = functools.partial(_map_html, policy)
    maps = compute("policy maps", tasks, cache, progress)
    return {row: maps[system][digest] for row, (system, digest) in keys.items()}


def _map_html(policy: StoredPolicy) -> str:
    """It holds none of a user's text, so the page includes it as it is."""
    return _template("policy_map.html").render(
        map=policy_map_data(policy, policy.system), routes=len(sites_of(policy.system)) > 1
    )


def _shade(row: Row) -> int:
    return bisect_right(_SHADES, row.gap)


@functools.cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(text=formatting, id=id, shade=_shade)
    return environment.get_template(name)
