"""A map of one policy's exact gap over the arrival rate and the setup time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..mdp.checks import positive
from ..mdp.scenarios import CONTEXT_RANGES, MIDDLE_CONTEXT
from ..scoring.suites import drawing_envs_in, evaluate_suite
from .style import styled

_ARRIVAL_RATES = (0.1, 0.2, 0.35, 0.6, 1, 1.6, 2.4, 3.5, 4.6, 6)
_SETUP_TIMES = (0.15, 0.3, 0.6, 1.2, 2.5, 6, 11, 20)
# The ends of the colour scale, in percent. Each cell also has its figure.
_LEAST, _MOST = 0.1, 100


def gap_map(
    policy: Any,
    env: Any = None,
    *,
    arrival_rates: Sequence[float] = _ARRIVAL_RATES,
    setup_times: Sequence[float] = _SETUP_TIMES,
    delay_weight: float = 1.0,
    title: str = "Exact gap",
    **keywords: Any,
) -> Figure:
    """Draw a policy's exact gap over a grid of arrival rates and setup times.

    Each cell is a system of `ServerAllocContextual-v0`, with μ = 1 and up to eight servers. An
    outline marks the ranges that the policy was trained on. They are taken from the model's own
    environment, or else from `env`, or else they are the default ranges.

    Args:
        policy: Any policy that `evaluate_suite` can score exactly.
        env: The environment, with its wrappers, whose observations the policy expects, as for
            `evaluate_suite`.
        arrival_rates: The values of λ, of which there must be at least two.
        setup_times: The values of Δ, of which there must be at least two.
        delay_weight: ω, which is the same in every cell.
        title: The start of the figure's title.
        **keywords: `deterministic`, `masked`, `batched` and `scores`, as for `evaluate`.

    Returns:
        A figure with the gap of each cell in percent. A † marks a saturated gap: the policy lets
            the queue reach the model's cap, so its true gap may be much larger.

    Raises:
        ValueError: An axis has fewer than two values, or eight servers cannot carry an arrival
            rate.
        NoExactScore: The policy has memory.

    Examples:
        >>> import serveralloc as sa
        >>> pool = sa.baselines.FixedPool(4)
        >>> figure = sa.figures.gap_map(pool, arrival_rates=[1, 2], setup_times=[1, 4])
        >>> [cell.get_text() for cell in figure.axes[0].texts]
        ['72', '17', '51', '8.3']
    """
    rates, times = _grid("arrival_rates", arrival_rates), _grid("setup_times", setup_times)
    systems = [
        replace(MIDDLE_CONTEXT, arrival_rate=rate, setup_time=time, delay_weight=delay_weight)
        for time in times
        for rate in rates
    ]
    scores = [*evaluate_suite(policy, env, systems, estimate=False, **keywords).values()]
    gaps = 100 * np.reshape([score.gap for score in scores], (len(times), len(rates)))

    with styled():
        figure = Figure(figsize=(7.2, 4.6), layout="constrained")
        axes = figure.subplots()
        x_edges, y_edges = _edges(rates), _edges(times)
        shades = gaps.clip(_LEAST, _MOST)
        mesh = axes.pcolormesh(x_edges, y_edges, shades, norm=LogNorm(_LEAST, _MOST), cmap="YlOrBr")
        x_centres, y_centres = (np.sqrt(x[1:] * x[:-1]) for x in (x_edges, y_edges))
        for (row, column), score in zip(np.ndindex(gaps.shape), scores, strict=True):
            gap = max(gaps[row, column], 0)
            text = (
                f"{gap:.{2 if gap < 1 else 1 if gap < 10 else 0}f}{'†' if score.saturated else ''}"
            )
            colour = "white" if gap > 15 else "black"
            place = x_centres[column], y_centres[row]
            axes.text(*place, text, ha="center", va="center", color=colour, fontsize=8)

        (left, right), (bottom, top), (least, most) = _training_ranges(policy, env)
        outline = Rectangle((left, bottom), right - left, top - bottom, fill=False, linewidth=2)
        outside = "" if least <= delay_weight <= most else ", which this ω lies outside"
        outline.set(edgecolor="#0072b2", label=f"The training range{outside}")
        axes.add_patch(outline)
        axes.set(xscale="log", yscale="log", xlabel="Arrival rate λ", ylabel="Setup time Δ")
        axes.set_xticks(rates, [f"{x:.3g}" for x in rates])
        axes.set_yticks(times, [f"{x:.3g}" for x in times])
        axes.minorticks_off()
        axes.grid(False)
        axes.set_title(f"{title}, in percent, at ω = {delay_weight:g}")
        figure.colorbar(mesh, label="Gap", format="%g%%", extend="both")
        figure.legend(handles=[outline], loc="outside lower center")
    return figure


def _grid(name: str, values: Sequence[float]) -> list[float]:
    grid = sorted({positive(f"a value in {name}", x) for x in np.ravel(values).tolist()})
    if len(grid) < 2:
        raise ValueError(f"{name} needs two different values or more, not {values!r:.60}")
    return grid


def _edges(centres: list[float]) -> np.ndarray:
    """The borders of the cells, halfway between their values on a logarithmic axis."""
    logs = np.pad(np.log(centres), 1, "reflect", reflect_type="odd")
    return np.exp((logs[1:] + logs[:-1]) / 2)


def _training_ranges(policy: Any, env: Any) -> Any:
    found = drawing_envs_in(getattr(policy, "env", None)) or drawing_envs_in(env)
    return found[0]._distribution.bounds if found else CONTEXT_RANGES.values()
