"""A tuning: server time against p99 for the candidates, and load and replicas over time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .replay_axes import MARKERS, TradeOff, finish_strip, height_for, short, strip_tops, time_unit
from .style import COLOURS, styled

_POINTS = 600


def frontier_figure(tuning: Any, title: str = "") -> Figure:
    """Draw server time against the p99 response time, for the settings that `tune` tried.

    The left half shows every candidate on the earlier part of the log, which the search used. The
    right half shows the reported settings on the later part, which it did not see.

    Args:
        tuning: The result of `tune`.
        title: The title of the figure.

    Returns:
        The figure.

    Examples:
        >>> import serveralloc as sa
        >>> trace = sa.Trace(range(600))
        >>> tuning = sa.tune(trace, service_time=1, setup_time=5, autoscalers="keda", trials=10)
        >>> figure = sa.figures.frontier_figure(tuning)
        >>> [axes.get_title("left") for axes in figure.axes]
        ['The earlier part, which the search saw', 'The later part, held out']
    """
    with styled():
        figure = Figure(figsize=(11, 5 + 0.22 * len(tuning.rows)), layout="constrained")
        halves = figure.add_gridspec(1, 2)
        seen, unseen = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
        tried = np.vstack(list(tuning.candidates.values()))
        best = frontier(np.vstack([tried, [_point(row.earlier) for row in tuning.rows]]))
        highest = 2 * np.median([row.earlier.p99 for row in tuning.rows])
        trade = _draw_rows(seen, tuning, "earlier", best[best[:, 1] <= highest])
        trade.plot(*tried.T, ls="", marker=".", ms=3, color="#bbbbbb", label="candidates", zorder=1)
        trade.plot(*best.T, drawstyle="steps-post", color="black", lw=1, label="frontier", zorder=1)
        trade.axes.set_title("The earlier part, which the search saw", loc="left", pad=12)
        trade = _draw_rows(unseen, tuning, "later", ())
        trade.axes.set_title("The later part, held out", loc="left", pad=12)
        for half in (seen, unseen):
            half.legend(loc="outside lower center", fontsize=8)
        figure.suptitle(short(title, 110))
    return figure


def timeline_figure(tuning: Any, title: str = "") -> Figure:
    """Draw the load and the number of replicas over time, for each setting that `tune` reports.

    Args:
        tuning: The result of `tune`.
        title: The title of the figure.

    Returns:
        A figure with one plot of the load alone, and one for each row of `tuning`. A dashed line
            marks the start of the part of the log that the search did not see.

    Examples:
        >>> import serveralloc as sa
        >>> trace = sa.Trace(range(600))
        >>> tuning = sa.tune(trace, service_time=1, setup_time=5, autoscalers="keda", trials=10)
        >>> figure = sa.figures.timeline_figure(tuning)
        >>> len(figure.axes) == 1 + len(tuning.rows)
        True
    """
    with styled():
        figure = Figure(figsize=(11, 2.2 + 1.05 * len(tuning.rows)), layout="constrained")
        first, *strips = figure.subplots(1 + len(tuning.rows), sharex=True)
        loads = [part.load_over_time() for part in tuning.parts]
        end = loads[1][-1, 0]
        unit, size = time_unit(end)
        timelines = [
            [x.timeline[:_POINTS] for x in (row.earlier, row.later)] for row in tuning.rows
        ]
        replicas = [np.vstack(pair)[:, 2] for pair in timelines]
        work = np.vstack(loads)[:, 1]
        # A sparse load would be lost under the replicas, so it also gets a strip of its own.
        for part, load in zip(tuning.parts, loads, strict=True):
            first.stairs(
                load[:, 1], np.r_[part.start, load[:, 0]] / size, fill=True, color="#bbbbbb"
            )
        finish_strip(first, "The load alone", 1.08 * work.max(), is_apart=True)
        tops = strip_tops([max(height_for(x), height_for(work)) for x in replicas])
        for axes, row, pair, top in zip(strips, tuning.rows, timelines, tops, strict=True):
            colour = COLOURS[1] if row.recommended else COLOURS[0]
            for part, load, timeline in zip(tuning.parts, loads, pair, strict=True):
                edges = np.r_[part.start, load[:, 0]] / size
                area = axes.stairs(load[:, 1], edges, fill=True, color="#bbbbbb")
                edges = (part.start + np.r_[0, timeline[:, 0]]) / size
                line = axes.stairs(timeline[:, 2], edges, baseline=None, color=colour, lw=0.8)
            cut = axes.axvline(tuning.split / size, color="black", ls="--", lw=1)
            name, servers = short(_label(tuning, row), 90), np.vstack(pair)[:, 2]
            finish_strip(axes, name, top, top > min(tops), loads=work, replicas=servers)
            axes.set_xlim(0, end / size)
        strips[-1].set_xlabel(f"{unit} from the first arrival")
        figure.supylabel(f"servers: mean over each of {2 * _POINTS:,} intervals", fontsize=9)
        labels = ["load: the work that arrives", "replicas", "the held-out part starts afresh"]
        figure.legend([area, line, cut], labels, loc="outside lower center", ncols=3)
        figure.suptitle(short(title, 110))
    return figure


def frontier(points: np.ndarray) -> np.ndarray:
    """The points that no other beats on both axes, from left to right."""
    points = points[np.lexsort(points.T[::-1])]
    lowest_before = np.r_[np.inf, np.minimum.accumulate(points[:-1, 1])]
    return points[points[:, 1] < lowest_before]


def _draw_rows(figure: Any, tuning: Any, part: str, also: Any) -> TradeOff:
    points = [_point(getattr(row, part)) for row in tuning.rows]
    floor = tuning.parts[part == "later"].floor
    also = [*also, (floor.server_time, floor.p99)]
    if tuning.p99 is not None:
        also.append((floor.server_time, tuning.p99))
    trade = TradeOff(figure.subplots(), points, also)
    for i, (row, point) in enumerate(zip(tuning.rows, points, strict=True)):
        style: dict[str, Any] = {
            "color": COLOURS[i % len(COLOURS)],
            "marker": MARKERS[i % len(MARKERS)],
            "ms": 7,
        }
        if row.recommended:
            style |= {"marker": "*", "ms": 15, "zorder": 4}
        if row.kind == "default":
            style |= {"mec": "black", "mew": 1.5}
        trade.mark(_label(tuning, row), *point, **style)
    trade.mark("floor: the work itself", floor.server_time, floor.p99, color="black", marker="+")
    if tuning.p99 is not None:
        trade.axes.axhline(tuning.p99, color="#666666", ls=":", label=f"target: {tuning.p99:g} s")
    trade.axes.set_ylabel("p99 of the response time (s)")
    return trade


def _point(result: Any) -> tuple[float, float]:
    return result.server_time, result.p99


def _label(tuning: Any, row: Any) -> str:
    name = f"{row.name}, default" if row.kind == "default" and not row.yours else row.name
    mark = "recommended, but failed" if tuning.setback else "recommended"
    return f"{name}: {mark}" if row.recommended else name
