"""The board as one self-contained HTML page."""

import math
from pathlib import Path
from typing import Any

import jinja2

from ..mdp.scoring.maps import policy_map_data
from ..mdp.systems import describe
from .board import Board, Row
from .numbers import percent, short_count

__all__ = ["to_html"]

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f7f7f")
# The plot area of a learning-curve chart, and the powers of ten on its axis of gaps.
_LEFT, _RIGHT, _TOP, _BOTTOM = 66, 416, 10, 210
_LOWEST, _HIGHEST = -5, 1


def to_html(board: Board) -> str:
    """A page with sortable tables, learning curves and policy maps. It loads nothing."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(percent=percent, short_count=short_count)
    labels = sorted({row.label for row in board.rows if row.entries})
    colours = {label: _COLOURS[i % len(_COLOURS)] for i, label in enumerate(labels)}
    sections = []
    for scenario, system in board.systems.items():
        rows = [row for row in board.rows if row.scenario == scenario]
        agents = [row for row in rows if row.entries]
        medians = [(row, row.entries[(row.seeds - 1) // 2]) for row in agents]
        sections.append(
            {
                "name": scenario,
                "system": describe(system),
                "rows": rows,
                "chart": _chart(agents, colours),
                "maps": [(row, x, policy_map_data(x.policy, system)) for row, x in medians],
            }
        )
    return environment.get_template("board.html").render(board=board, sections=sections)


def _chart(agents: list[Row], colours: dict[str, str]) -> dict[str, Any] | None:
    """Every seed's curve, on logarithmic axes."""
    runs = [(row, [p for p in x.curve if p[0] > 0]) for row in agents for x in row.entries]
    runs = [(row, curve) for row, curve in runs if curve]
    if not runs:
        return None
    logs = [math.log10(steps) for _, curve in runs for steps, _ in curve]
    first = math.floor(min(logs))
    last = max(first + 1, math.ceil(max(logs)))

    def x(power: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (power - first) / (last - first), 1)

    def y(gap: float) -> float:
        power = min(math.log10(max(gap, 10.0**_LOWEST)), _HIGHEST)
        return round(_BOTTOM - (_BOTTOM - _TOP) * (power - _LOWEST) / (_HIGHEST - _LOWEST), 1)

    return {
        "area": (_LEFT, _RIGHT, _TOP, _BOTTOM),
        "x_ticks": [(x(power), short_count(10**power)) for power in range(first, last + 1)],
        "y_ticks": [(y(10.0**p), f"{10.0 ** (p + 2):g}%") for p in range(_LOWEST, _HIGHEST + 1)],
        "lines": [
            (colours[row.label], [(x(math.log10(steps)), y(gap)) for steps, gap in curve])
            for row, curve in runs
        ],
        "legend": {row.label: colours[row.label] for row, _ in runs},
    }
