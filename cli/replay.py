"""The command that runs every policy on a request log."""

import math
from typing import Any

import click

from ..baselines.catalogue import AUTOSCALERS
from ..logs.counts_trace import CountsTrace
from ..mdp.files import check_writable
from ..mdp.progress import progress_bar
from ..mdp.systems import SingleSite
from ..tuning.comparison import FITTED, ComparisonRow, compare_policies
from ..tuning.explanations import on_weight
from .narrow_tables import emit_to_fit
from .output import Record, note
from .reading import open_log
from .replay_options import read_policies, replay_options, settings_from, title_of

_PREDICTED = ("objective", "response_time")
_MEASURED = ("p95", "p99", "server_time", "setups")
# People get these as remarks under the table, and programs as columns.
_REMARKED = ("stranded", "beyond_caps")


@click.command(short_help="Compare autoscalers and other policies on a request log.")
@replay_options(plot="serveralloc-replay.png", is_tuning=False)
def replay(
    policies: tuple[str, ...], plot: str, no_plot: bool, metric: str | None, **flags: Any
) -> None:
    """Compare autoscalers and other policies by simulating each on a request log.

    LOG is one or more files, or a pattern such as 'logs/*.gz'. Its format is detected. Every policy
    meets the same requests, and they are ranked by the objective, which is a weighted sum of
    response time and server time. All figures are simulated, and all times are in seconds.

    \b
    Example:
      serveralloc replay access.log --service-time 0.2 --setup-time 30
    """
    settings = settings_from(flags)
    cluster, form = settings.cluster, flags["form"]
    if not no_plot:
        from ..figures import replay_figure, style

        style.image_format(check_writable(plot))
    log = open_log(**flags)
    if isinstance(log.trace, CountsTrace):
        raise ValueError(
            f"the log makes {len(log.trace):,} requests, too many to replay every policy on; use "
            "`serveralloc tune`, pass a smaller --scale, or take a part with --start and --end"
        )
    load = log.trace.rate * log.service_time / cluster.concurrency
    if load >= (cluster.max_servers or math.inf):
        raise ValueError(
            f"the log keeps {load:.3g} servers busy on average; "
            "raise --max-servers above that, or lower --service-time"
        )
    # With concurrency, a system might refuse a limit that is enough.
    limits = cluster.max_servers if cluster.concurrency == 1 else None, settings.max_setups
    rates = log.trace.rate, 1 / log.service_time
    system = SingleSite(*rates, settings.setup_time, settings.delay_weight, *limits)
    extra = read_policies(policies, system, cluster, metric)

    with progress_bar("Replaying") as move:
        runs, notes = compare_policies(log.trace, system, extra, settings, move)
    records = [_record(run) for run in runs]
    emit_to_fit(records if form in ("json", "csv") else [*map(_rounded, records)], form)

    for remark in [*_remarks(runs), *notes]:
        note(remark)
    advice = "Raise --delay-weight for faster responses on more servers."
    note(f"{on_weight(system.delay_weight, log.service_time)} {advice}")
    start = "warm" if cluster.warm_start else "with no server"
    note(f"These scores are simulated, for one seed, and every policy starts {start}.")
    if any(run.name == FITTED for run in runs):
        note(
            "The fitted optimum and the predictions assume Poisson arrivals and exponential times, "
            "so the fitted optimum is not optimal for this log."
        )
    elif any(run.predicted for run in runs):
        note("The predictions assume Poisson arrivals and exponential times.")
    note(
        "`serveralloc tune` finds settings for an autoscaler, and writes them as a manifest. Its "
        f"default ω is 1 / the service time, which is --delay-weight {1 / log.service_time:g} here."
    )
    if not no_plot:
        title = title_of(log, system, cluster)
        style.save(replay_figure({run.name: run.result for run in runs}, title), plot)
        note(f"Wrote {plot}")


def _record(run: ComparisonRow) -> Record:
    result, predicted = run.result, run.predicted
    return {
        "name": run.name,
        **{key: getattr(result, key) for key in (*_PREDICTED, *_MEASURED, *_REMARKED)},
        **{f"predicted_{key}": predicted and getattr(predicted, key) for key in _PREDICTED},
    }


def _rounded(record: Record) -> Record:
    """Four digits, which is more than one simulated run can promise."""
    return {
        key.replace("predicted_response_time", "predicted_response"): (
            float(f"{value:.4g}") if isinstance(value, float) else value
        )
        for key, value in record.items()
        if key not in _REMARKED
    }


def _remarks(runs: list[ComparisonRow]) -> list[str]:
    best = runs[0].result
    lines = [f"The lowest objective on this log: {runs[0].name}."]
    for name, other, _ in runs[1:]:
        if name in [kind.__name__ for kind in AUTOSCALERS]:
            lines.append(
                f"  Against {name}: server time {best.server_time / other.server_time - 1:+z.0%}, "
                f"mean response time {best.response_time / other.response_time - 1:+z.0%}."
            )
    for name, result, _ in runs:
        if result.stranded:
            lines.append(
                f"{name} stranded {result.stranded:,} request(s) with no server after the last "
                "arrival, so the simulator started one."
            )
        if result.beyond_caps > 0.005:
            lines.append(
                f"{name}: {result.beyond_caps:.0%} of the decisions lay beyond its table. There "
                "it follows a fixed rule of one server for each request."
            )
    return lines
