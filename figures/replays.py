"""A replay: servers and queue over time for each policy, and the trade-off between them."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from .style import COLOURS, styled

__all__ = ["replay_figure"]

_MARKERS = "osD^vPX<>*"


def replay_figure(results: Mapping[str, Any], title: str = "") -> Figure:
    """Draw the results of `replay`, by the name of each policy."""
    with styled():
        figure = Figure(figsize=(11, max(4.5, 0.9 * len(results) + 1)), layout="constrained")
        halves = figure.add_gridspec(1, 2, width_ratios=[3, 2])
        left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
        strips = left.subplots(len(results), sharex=True, sharey=True, squeeze=False)[:, 0]
        trade = right.subplots()
        plain = FuncFormatter(lambda x, _: f"{x:g}")
        for i, (axes, (name, result)) in enumerate(zip(strips, results.items(), strict=True)):
            time, requests, servers = result.timeline.T
            axes.fill_between(time, requests, step="pre", color="#bbbbbb", lw=0, label="requests")
            axes.step(time, servers, color=COLOURS[0], lw=0.8, label="servers")
            axes.set_title(name, loc="left", pad=2)
            axes.margins(x=0)
            style: dict[str, Any] = {
                "color": COLOURS[i % len(COLOURS)],
                "marker": _MARKERS[i % len(_MARKERS)],
            }
            cost = result.server_time
            trade.plot(
                [cost, cost], [result.response_time, result.p99], color=style["color"], lw=0.8
            )
            trade.plot(cost, result.p99, color=style["color"], marker="_", ms=7)
            # The space keeps Matplotlib from hiding a name that starts with an underscore.
            trade.plot(cost, result.response_time, ls="", ms=7, label=f" {name}", **style)
        if max(result.timeline[:, 1:].max() for result in results.values()) > 60:
            strips[0].set_yscale("symlog", linthresh=10)
        strips[0].yaxis.set_major_formatter(plain)
        strips[0].set_ylim(bottom=0)
        strips[-1].set_xlabel("seconds from the first arrival")
        left.supylabel("mean over each of 600 intervals", fontsize=9)
        left.legend(*strips[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)

        trade.set(xlabel="server time (s)", ylabel="response time (s): mean, and a line up to p99")
        trade.set_yscale("log")
        trade.set_xlim(left=0)
        trade.xaxis.set_major_locator(MaxNLocator(4))
        trade.xaxis.set_major_formatter("{x:,.10g}")
        trade.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        trade.yaxis.set_major_formatter(plain)
        trade.yaxis.set_minor_formatter(NullFormatter())
        trade.set_title("Lower and further left is better", loc="left")
        right.legend(loc="outside lower center", ncols=2, fontsize=8)
        figure.suptitle(title)
    return figure
