"""Redrawing the paper's figures, with their data."""

import csv
import io
from collections.abc import Callable, Iterable
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator

from ..mdp.files import PathLike, check_writable, write_atomically
from .experiments import EXPERIMENTS, Experiment, ratios_at
from .style import line_style, save, styled

__all__ = ["redraw"]

_Ratios = list[list[dict[str, float]]]
"""By panel, by point along its axis, by policy."""


def redraw(
    folder: PathLike,
    names: Iterable[str] = (),
    on_progress: Callable[[int, int], None] | None = None,
) -> list[Path]:
    """Write each figure as PNG and PDF, and its data as CSV. Returns the files.

    `names` picks some of "single", "dual", "unlimited", "omega" and "routing", which are the
    paper's and the default, or "bursty".
    `on_progress` is called with the systems solved so far, and their total.
    """
    names = list(dict.fromkeys(names)) or [x for x in EXPERIMENTS if EXPERIMENTS[x].in_paper]
    for name in names:
        if name not in EXPERIMENTS:
            raise ValueError(f"there is no figure {name!r}; they are {', '.join(EXPERIMENTS)}")
    total = sum(len(panel.xs) for name in names for panel in EXPERIMENTS[name].panels)
    done, written = 0, []
    for name in names:
        experiment = EXPERIMENTS[name]
        paths = [check_writable(Path(folder, f"{name}.{kind}")) for kind in ("csv", "png", "pdf")]
        ratios: _Ratios = []
        for panel in experiment.panels:
            ratios.append([])
            for x in panel.xs:
                ratios[-1].append(ratios_at(panel, x))
                done += 1
                if on_progress:
                    on_progress(done, total)
        write_atomically(paths[0], _as_csv(experiment, ratios).encode())
        figure = _draw(experiment, ratios)
        for path in paths[1:]:
            save(figure, path)
        written += paths
    return written


def _as_csv(experiment: Experiment, ratios: _Ratios) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["panel", experiment.x_label, "policy", "ratio"])
    for panel, points in zip(experiment.panels, ratios, strict=True):
        for x, point in zip(panel.xs, points, strict=True):
            writer.writerows([panel.title, x, name, f"{y:.9g}"] for name, y in point.items())
    return text.getvalue()


def _draw(experiment: Experiment, ratios: _Ratios) -> Figure:
    panels = experiment.panels
    names = list(dict.fromkeys(name for panel in panels for name in panel.series))
    with styled():
        figure = Figure(figsize=(10, 3.3) if len(panels) > 1 else (5, 4), layout="constrained")
        row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        lines = {}
        for letter, axes, panel, points in zip("abcd", row, panels, ratios, strict=False):
            for name in panel.series:
                ys = [point[name] for point in points]
                (lines[name],) = axes.plot(panel.xs, ys, **line_style(names.index(name)))
            if experiment.log_x:
                axes.set_xscale("log")
                axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
                if panel.xs[-1] < 100 * panel.xs[0]:
                    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                    axes.xaxis.set_minor_formatter("")
            axes.margins(x=0.02)
            axes.set(xlabel=experiment.x_label, ylim=(experiment.bottom, experiment.top))
            axes.set_title(panel.title and f"({letter}) {panel.title}")
        row[0].set_ylabel("objective / optimum")
        figure.suptitle(experiment.title)
        columns = 2 if len(panels) == 1 else 3 if len("".join(names)) > 100 else len(names)
        figure.legend(
            lines.values(), lines, loc="outside lower center", ncols=columns, handlelength=3
        )
    return figure
