"""The paper's experiments: the systems and policies of each figure, and redrawing them."""

import csv
import io
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator

from .. import baselines as simple
from ..baselines.base import Baseline
from ..baselines.references import MEAN_RATE, PHASE_VISIBLE, references_for
from ..mdp import SingleSite, TwoSite, solve, solve_oblivious
from ..mdp.files import PathLike, check_writable, write_atomically
from ..mdp.scenarios import SUITES
from ..mdp.solver.optimum import solved
from ..mdp.systems import System
from .style import line_style, save, styled

Measure = Callable[[Any], Any]
"""From a system to something with an `objective`."""

SETUP_TIMES = (0.5, 1, 2, 4)

_Ratios = list[list[dict[str, float]]]
"""By panel, by point along its axis, by policy."""


@dataclass(frozen=True)
class Panel:
    """One set of axes. `system` gives the system at each of `xs`."""

    title: str
    xs: tuple[float, ...]
    system: Callable[[float], System]
    series: dict[str, Measure]


@dataclass(frozen=True)
class Experiment:
    """One figure. `top` cuts off the axis of ratios; the data is kept whole."""

    title: str
    x_label: str
    panels: list[Panel]
    top: float
    log_x: bool = False
    bottom: float = 0.98
    in_paper: bool = True


def ratios_at(panel: Panel, x: float) -> dict[str, float]:
    """Each policy's objective over the optimum."""
    system = panel.system(x)
    optimum = solved(system).least
    return {name: measure(system).objective / optimum for name, measure in panel.series.items()}


def _grid(*parts: Any) -> tuple[float, ...]:
    return tuple(sorted({float(f"{x:.6g}") for x in np.concatenate(parts)}))


def _by_setup_time(
    servers: int | None, xs: Callable[[float], tuple[float, ...]], series: dict[str, Measure]
) -> list[Panel]:
    return [
        Panel(f"Δ = {d:g}", xs(d), partial(SingleSite, setup_time=d, max_servers=servers), series)
        for d in SETUP_TIMES
    ]


def _single_server_rates(delta: float) -> tuple[float, ...]:
    # The curves have a corner where λΔ(1 + λΔ) = 1 − λ, so that rate joins the grid.
    corner = (math.sqrt((delta + 1) ** 2 + 4 * delta**2) - delta - 1) / (2 * delta**2)
    return _grid(np.arange(1, 100) / 100, [corner])


def _routing(rates: tuple[float, float], servers: int, longest: float, **other: Measure) -> Panel:
    series = {"best oblivious split": solve_oblivious, "all local": simple.AllLocal().performance}
    return Panel(
        f"λ = {rates}, {servers} server{'s' * (servers > 1)} each",
        _grid(np.linspace(0, longest, 41)),
        lambda x: TwoSite(rates, max_servers=(servers, servers), transfer_time=x),
        series | {name.replace("_", " "): measure for name, measure in other.items()},
    )


def _by_burstiness(name: str, scenario: Any) -> Panel:
    """From a constant rate up to a scenario's own bursts, at its mean rate."""
    (calm, burst), times = scenario.arrival_rates, scenario.phase_times

    def system(ratio: float) -> System:
        rate = np.average([calm, burst], weights=times) / np.average([1, ratio], weights=times)
        return replace(scenario, arrival_rates=(float(rate), float(rate * ratio)))

    return Panel(name, _grid(np.geomspace(1, burst / calm, 10)), system, _BURSTY)


def _at_its_best(kind: type[Baseline]) -> Measure:
    return lambda system: kind.best(system).performance(system)


_BURSTY: dict[str, Measure] = {
    "best fixed pool": _at_its_best(simple.FixedPool),
    "each off when idle": _at_its_best(simple.OffWhenIdle),
    MEAN_RATE: lambda system: references_for(system)[MEAN_RATE],
    "best hold-on timer": _at_its_best(simple.HoldingOn),
    PHASE_VISIBLE: lambda system: references_for(system)[PHASE_VISIBLE],
}
_SINGLE: dict[str, Measure] = {
    "always on": simple.AlwaysOn().performance,
    "off at once (T = 0)": simple.HoldingOn(0).performance,
    "T = 1, exponential": simple.HoldingOn(1).performance,
    "T = 1, deterministic": simple.HoldingOn(1, None).performance,
    "T = 4, exponential": simple.HoldingOn(4).performance,
    "T = 4, deterministic": simple.HoldingOn(4, None).performance,
}
_DUAL: dict[str, Measure] = {
    "both always on": simple.AlwaysOn().performance,
    "each off when idle": simple.OffWhenIdle().performance,
    "both together": simple.AllTogether().performance,
    "one always on, l = h = 2": simple.OneAlwaysOn(2, 2).performance,
    "one always on, l = 2, h = 3": simple.OneAlwaysOn(2, 3).performance,
}
_UNLIMITED: dict[str, Measure] = {
    "server per request": simple.ServerPerRequest().performance,
    "reactive, s = 1": simple.Reactive(1).performance,
    "reactive, s = 2": simple.Reactive(2).performance,
    "reactive, any number of setups": simple.OffWhenIdle().performance,
    "proactive": simple.Proactive().performance,
    "optimal, one setup at a time": lambda system: solve(replace(system, max_setups=1)),
}
_ALL_TO_2, _BALANCED = simple.AllToSite2().performance, simple.Balanced().performance

EXPERIMENTS = {
    "single": Experiment(
        "One server (μ = 1, ω = 1)",
        "arrival rate λ",
        _by_setup_time(1, _single_server_rates, _SINGLE),
        top=2,
    ),
    "dual": Experiment(
        "Two servers (μ = 1, ω = 1)",
        "arrival rate λ",
        _by_setup_time(2, lambda _: _grid(np.arange(1, 100) / 50), _DUAL),
        top=2.2,
    ),
    "unlimited": Experiment(
        "Unlimited servers (μ = 1, ω = 1)",
        "arrival rate λ",
        _by_setup_time(None, lambda _: _grid(np.logspace(-2, 1, 46)), _UNLIMITED),
        top=2.5,
        log_x=True,
    ),
    "omega": Experiment(
        "Two servers (μ = 1, λ = 1, Δ = 2)",
        "delay weight ω",
        [
            Panel(
                "",
                _grid(np.logspace(-2, 2, 81)),
                lambda x: SingleSite(1, delay_weight=x),
                _DUAL | {"one always on, l = 2, h = 6": simple.OneAlwaysOn(2, 6).performance},
            )
        ],
        top=2.2,
        log_x=True,
    ),
    "routing": Experiment(
        "Two sites (μ = 1, ω = 1, Δ = 2)",
        "transfer time",
        [
            _routing((0.3, 0.3), 1, 4, all_to_site_2=_ALL_TO_2),
            _routing((0.3, 0.3), 2, 4, all_to_site_2=_ALL_TO_2),
            _routing((0.8, 0.04), 1, 20, balanced=_BALANCED),
            _routing((1.7, 0.04), 2, 20, balanced=_BALANCED),
        ],
        top=1.8,
    ),
    "bursty": Experiment(
        "Hidden bursts, from none up to each scenario's own, at a fixed mean rate",
        "arrival rate in a burst / when calm",
        [_by_burstiness(*scenario) for scenario in SUITES["bursty"].items()],
        top=2,
        log_x=True,
        bottom=0.88,
        in_paper=False,
    ),
}


def redraw(
    folder: PathLike,
    names: Iterable[str] = (),
    on_progress: Callable[[int, int], None] | None = None,
) -> list[Path]:
    """Recompute the paper's figures, and write each as PNG and PDF, with its data as CSV.

    Each figure shows the objectives of some simple policies, divided by the optimum.

    Args:
        folder: Where to write the files. It is made if it is missing.
        names: The figures to draw. By default these are the paper's five: "single", "dual",
            "unlimited", "omega" and "routing". There is also "bursty", which is not in the paper.
        on_progress: A function to call after each system is solved, with the number solved so far
            and the total.

    Returns:
        The paths of the files that were written.

    Raises:
        ValueError: A name is unknown.
        OSError: A file cannot be written.

    Examples:
        >>> import serveralloc as sa
        >>> [path.name for path in sa.figures.redraw("out", ["omega"])]
        ['omega.csv', 'omega.png', 'omega.pdf']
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
