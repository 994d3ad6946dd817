"""The command for request logs: replay."""

import math
from typing import Any

import click

from ..advice.lineup import Replayed, replay_all
from ..baselines.catalogue import AUTOSCALERS
from ..mdp.files import check_writable
from ..mdp.systems import SingleSite
from .options import LIMIT, format_option, read_policy
from .output import Record, emit, note, progress
from .reading import log_options, open_log

__all__ = ["replay"]

_SHAPES = click.Choice(["exponential", "deterministic"])
_PREDICTED = ("objective", "response_time")
_MEASURED = ("p95", "p99", "server_time", "setups")
# People get these as remarks under the table, and programs as columns.
_REMARKED = ("stranded", "beyond_caps")


@click.command(short_help="Run every policy on a request log.")
@click.option("--setup-time", type=float, required=True, help="Mean seconds to start a server.")
@click.option(
    "--delay-weight",
    type=float,
    default=1.0,
    show_default=True,
    help="ω: one second of a request's time is worth ω × the service time in server time.",
)
@click.option("--max-servers", type=LIMIT, default="unlimited", show_default=True)
@click.option("--max-setups", type=int, help="Cap on setups at once.")
@click.option(
    "--setup-distribution", "setup", type=_SHAPES, default="deterministic", show_default=True
)
@click.option(
    "--service-distribution", "service", type=_SHAPES, default="exponential", show_default=True
)
@log_options
@click.option(
    "--policy", "policies", multiple=True, help="Add an entry, table or baseline. Repeatable."
)
@click.option("--seed", type=int, default=0, show_default=True)
@click.option(
    "--plot", type=click.Path(dir_okay=False), default="serveralloc-replay.png", show_default=True
)
@click.option("--no-plot", is_flag=True, help="Draw nothing.")
@format_option()
def replay(
    setup_time: float,
    delay_weight: float,
    max_servers: tuple[int | None, ...],
    max_setups: int | None,
    setup: str,
    service: str,
    policies: tuple[str, ...],
    seed: int,
    plot: str,
    no_plot: bool,
    form: str,
    **reading: Any,
) -> None:
    """Replay a request log under each policy, with the same random numbers.

    LOG is one or more files, or a pattern such as 'logs/*.gz'.

    The scores are simulated, unlike the leaderboard's. All times are in seconds.
    """
    if len(max_servers) > 1:
        raise ValueError("a log is replayed at one site, so --max-servers takes one number")
    if not no_plot:
        from ..figures import replay_figure, style

        style.image_format(check_writable(plot))
    log = open_log(seed=seed, form=form, **reading)
    trace, service_time = log.trace, log.service_time
    if trace.rate * service_time >= (max_servers[0] or math.inf):
        raise ValueError(
            f"the log keeps {trace.rate * service_time:.3g} servers busy on average; "
            "raise --max-servers above that, or lower --service-time"
        )
    system = SingleSite(
        trace.rate, 1 / service_time, setup_time, delay_weight, max_servers[0], max_setups
    )
    extra: dict[str, Any] = {}
    for text in policies:
        name, policy, _ = read_policy(text, lambda _: system)
        mark = f"yours, {len(extra) + 1}" if len(policies) > 1 else "yours"
        extra[f"{name} ({mark})"] = policy

    with progress("Replaying") as move:
        runs, notes = replay_all(
            trace, system, extra, move, seed=seed, service=service, setup=setup
        )
    records = [_record(run) for run in runs]
    emit(records if form in ("json", "csv") else [*map(_rounded, records)], form)

    for remark in [*_verdict(runs), *notes]:
        note(remark)
    note(
        f"With ω = {delay_weight:g}, a second that one request spends in the system counts as much "
        f"as {delay_weight * service_time:.3g} s of server time. Raise --delay-weight to buy speed."
    )
    note(
        "These scores are simulated, for one seed, and every policy starts with no server. The "
        "fitted optimum and the predictions assume Poisson arrivals and exponential times, so "
        "that policy is not optimal for this trace."
    )
    if not no_plot:
        title = f"{log.name}: service {service_time:.4g} s, setup {setup_time:g} s"
        title += f", ω = {delay_weight:g}"
        style.save(replay_figure({run.name: run.result for run in runs}, title), plot)
        note(f"Wrote {plot}")


def _record(run: Replayed) -> Record:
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


def _verdict(runs: list[Replayed]) -> list[str]:
    best = runs[0].result
    lines = [f"The lowest objective on this log: {runs[0].name}."]
    for name, other, _ in runs[1:]:
        if name in [kind.__name__ for kind in AUTOSCALERS]:
            lines.append(
                f"  Against {name}: server time {best.server_time / other.server_time - 1:+.0%}, "
                f"mean response time {best.response_time / other.response_time - 1:+.0%}."
            )
    for name, result, _ in runs:
        if result.stranded:
            lines.append(f"{name} stranded {result.stranded:,} request(s); a server was started.")
        if result.beyond_caps > 0.005:
            lines.append(
                f"{name}: {result.beyond_caps:.0%} of the decisions lay beyond its table, where it "
                "keeps one server for each request."
            )
    return lines
