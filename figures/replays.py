"""A replay: servers and queue over time for each policy, and the trade-off between them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .replay_axes import MARKERS, TradeOff, finish_strip, height_for, short, strip_tops, time_unit
from .style import COLOURS, styled

_POINTS = 600


def replay_figure(results: Mapping[str, Any], title: str = "") -> Figure:
    """Compare replays: each policy's servers and requests over time, and its cost against its p99.

    Args:
        results: A dict from each policy's name to its result from `replay`.
        title: The title of the figure.

    Returns:
        The figure.

    Examples:
        >>> import serveralloc as sa
        >>> trace, system = sa.Trace(range(100)), sa.SingleSite(1, max_servers=4)
        >>> pools = {f"{k} servers": sa.baselines.FixedPool(k) for k in (2, 4)}
        >>> results = {name: sa.replay(pool, trace, system) for name, pool in pools.items()}
        >>> figure = sa.figures.replay_figure(results, title="Two fixed pools")
        >>> figure.get_suptitle()
        'Two fixed pools'
    """
    with styled():
        figure = Figure(figsize=(11, max(5.5, 0.9 * len(results) + 1)), layout="constrained")
        halves = figure.add_gridspec(1, 2, width_ratios=[3, 2])
        left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
        _draw_strips(left, results)

        points = [(x.server_time, x.p99) for x in results.values()]
        means = [(x.server_time, x.response_time) for x in results.values()]
        trade = TradeOff(right.subplots(), points, means)
        for i, (name, result) in enumerate(results.items()):
            colour, cost = COLOURS[i % len(COLOURS)], result.server_time
            ends = trade.clipped(cost, result.response_time), trade.clipped(cost, result.p99)
            trade.plot(*zip(*ends, strict=True), color=colour, lw=0.8, marker="_", ms=7)
            trade.mark(name, cost, result.p99, color=colour, marker=MARKERS[i % len(MARKERS)], ms=7)
        trade.axes.set_ylabel("response time (s): p99, and a line down to the mean")
        trade.axes.set_title("Lower and further left is better", loc="left", pad=12)
        right.legend(loc="outside lower center", fontsize=8)
        figure.suptitle(short(title, 110))
    return figure


def _draw_strips(figure: Any, results: Mapping[str, Any]) -> None:
    """Strips share one scale, but for those of policies that are far off."""
    strips = figure.subplots(len(results), sharex=True, squeeze=False)[:, 0]
    # A policy that works off a backlog long after the trace would squeeze the others.
    timelines = [result.timeline[:_POINTS] for result in results.values()]
    end = max(timeline[-1, 0] for timeline in timelines)
    unit, size = time_unit(end)
    tops = strip_tops([1.25 * height_for(timeline[:, 2]) for timeline in timelines])
    for axes, name, timeline, top in zip(strips, results, timelines, tops, strict=True):
        time, requests, servers = np.vstack([[0, *timeline[0, 1:]], timeline]).T
        axes.fill_between(
            time / size, requests, step="pre", color="#bbbbbb", lw=0, label="requests"
        )
        axes.step(time / size, servers, color=COLOURS[0], lw=0.8, label="servers")
        finish_strip(
            axes, short(name, 44), top, top > min(tops), requests=requests, servers=servers
        )
        axes.set_xlim(0, end / size)
    strips[-1].set_xlabel(f"{unit} from the first arrival")
    figure.supylabel(f"mean over each of {_POINTS} intervals", fontsize=9)
    figure.legend(*strips[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
