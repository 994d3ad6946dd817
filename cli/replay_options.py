"""The flags that `replay` and `tune` share, and what both make of them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..mdp.policy_interfaces import Cluster
from ..mdp.systems import SingleSite
from ..simulator.policy_loops import per_server
from ..tuning.candidates import marked_as_yours
from ..tuning.manifest_reading import CUSTOM_METRICS, read_manifest
from ..tuning.splits import ReplaySettings
from .options import LIMIT, format_option, read_policy
from .output import note
from .reading import Log, log_options, reading_options

_SHAPES = click.Choice(["exponential", "deterministic"])
_Command = Callable[..., Any]


def replay_options(plot: str, is_tuning: bool) -> Callable[[_Command], _Command]:
    """`is_tuning` makes a warm start, graceful drain and ω = 1 / service time the defaults."""
    weight = (
        "ω, the weight of response time in the objective. One second of a request's time costs as "
        "much as ω × the service time seconds of a server's time. "
    )
    plot_help = "The .png, .pdf or .svg file to draw the results to."
    if is_tuning:
        weight += "By default the two cost the same.  [default: 1 / service time]"
        plot_help += ' A second plot, of load and replicas over time, adds "-timeline" to the name.'
    else:
        weight += "To compare with `tune`, pass its default of 1 / service time.  [default: 1]"

    def option(*names: str, **settings: Any) -> Callable[[_Command], _Command]:
        return click.option(*names, show_default="default" in settings, **settings)

    options = [
        option(
            "--setup-time",
            type=float,
            required=True,
            metavar="SECONDS",
            help="The mean time from asking for a server (a pod) until it takes requests.",
        ),
        log_options,
        click.option("--delay-weight", type=float, default=None if is_tuning else 1.0, help=weight),
        option(
            "--concurrency",
            type=int,
            default=1,
            help="The number of requests that one server serves at once.",
        ),
        option(
            "--max-servers",
            type=LIMIT,
            default="unlimited",
            help="The most servers that may be ready or starting at once.",
        ),
        option(
            "--max-setups",
            type=int,
            help="The most servers that may be starting at once.  [default: unlimited]",
        ),
        option(
            "--warm-start/--cold-start",
            default=is_tuning,
            help="Begin each run with servers ready for the first minutes' load, or with none.",
        ),
        option(
            "--drain/--no-drain",
            default=is_tuning,
            help="Let a released server finish its requests, or put them back in the queue.",
        ),
        option(
            "--metric-lag",
            type=float,
            default=0.0,
            metavar="SECONDS",
            help="The age of the metrics that an autoscaler reads.",
        ),
        option(
            "--setup-distribution",
            "setup",
            type=_SHAPES,
            default="deterministic",
            help="How the setup times vary.",
        ),
        option(
            "--service-distribution",
            "service",
            type=_SHAPES,
            default="exponential",
            help="How the service times vary, unless they come from the log.",
        ),
        option(
            "--policy",
            "policies",
            multiple=True,
            help="Your own settings, to compare with: a YAML manifest, a policy such as "
            "'KubernetesHPA(target=0.6)', or a saved policy table or leaderboard entry. Repeat the "
            "flag for several.",
        ),
        option(
            "--metric",
            type=click.Choice(CUSTOM_METRICS),
            help="What the custom metric in a --policy manifest counts, over all pods: requests in "
            "flight, requests waiting, or requests a second.  [default: inferred from its name]",
        ),
        reading_options,
        option("--seed", type=int, default=0, help="The seed for all random numbers."),
        option("--plot", type=click.Path(dir_okay=False), default=plot, help=plot_help),
        option("--no-plot", is_flag=True, help="Do not draw any plot."),
        format_option(),
    ]

    def decorate(command: _Command) -> _Command:
        for add in reversed(options):
            command = add(command)
        return command

    return decorate


def settings_from(flags: dict[str, Any]) -> ReplaySettings:
    """Take the flags about the service out of `flags`, which then holds those of `open_log`."""
    if len(limits := flags.pop("max_servers")) > 1:
        raise ValueError("a log is replayed at one site, so --max-servers takes one number")
    names: Any = ("concurrency", "warm_start", "drain", "metric_lag")
    cluster = Cluster(**{name: flags.pop(name) for name in names}, max_servers=limits[0])
    names = ("setup_time", "delay_weight", "max_setups", "service", "setup")
    given = {name: flags.pop(name) for name in names}
    return ReplaySettings(flags["service_time"], cluster=cluster, seed=flags["seed"], **given)


def read_policies(
    texts: tuple[str, ...], system: SingleSite, cluster: Cluster, metric: str | None
) -> dict[str, Any]:
    """Each `--policy`, by a name that marks it as the user's."""
    return marked_as_yours(
        (Path(text).name, read_manifest(text, cluster.concurrency, metric, note))
        if text.lower().endswith((".yaml", ".yml"))
        else read_policy(text, lambda _: per_server(system, cluster))[:2]
        for text in texts
    )


def title_of(log: Log, system: SingleSite, cluster: Cluster) -> str:
    """A plot's title."""
    slots = f", {cluster.concurrency} requests a server" if cluster.concurrency > 1 else ""
    return (
        f"{log.name:.40}: service {1 / system.service_rate:.4g} s, setup {system.setup_time:g} s, "
        f"ω = {system.delay_weight:.4g}{slots}"
    )
