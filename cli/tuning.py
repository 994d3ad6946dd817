"""The command that tunes autoscalers on a request log."""

import os
import shutil
import textwrap
from pathlib import Path
from typing import Any

import click

from ..baselines.autoscalers import Autoscaler
from ..mdp.files import check_writable, write_atomically
from ..mdp.progress import progress_bar
from ..simulator import Replay
from ..tuning.explanations import length, row_named
from ..tuning.manifest_writing import DEFAULT_NAME, check_name
from ..tuning.objectives import Change
from ..tuning.results import Tuning, TuningRow
from ..tuning.search_space import CHOICES, search_spaces
from ..tuning.splits import ReplaySettings, split_trace
from ..tuning.stress import Stress
from ..tuning.tune import tune_splits
from .narrow_tables import emit_to_fit
from .output import Record, as_text, emit, note
from .reading import open_log
from .replay_options import read_policies, replay_options, settings_from, title_of

_MEASURES = ("objective", "server_time", "response_time", "p99")
_UNDER_STRESS = (*_MEASURES, "peak_replicas", "estimated")


@click.command(short_help="Find autoscaler settings for a request log.")
@click.option(
    "--p99",
    type=float,
    metavar="SECONDS",
    help="A target for the 99th percentile of the response time. The search then finds the least "
    "server time that meets it.  [default: minimise the objective]",
)
@click.option(
    "--autoscaler",
    "autoscalers",
    type=click.Choice(CHOICES, case_sensitive=False),
    multiple=True,
    metavar="NAME",
    help=f"The autoscaler to tune, with or without its metric: {', '.join(CHOICES)}. Repeat the "
    "flag for several.  [default: hpa, keda and knative]",
)
@click.option(
    "--holdout",
    type=float,
    default=0.5,
    show_default=True,
    help="The share of the log's duration, at its end, that is kept from the search and used to "
    "test the result.",
)
@click.option(
    "--trials",
    type=int,
    help="The number of settings to try for each autoscaler.  [default: 100 to 700, with fewer "
    "for a larger log]",
)
@click.option(
    "--stress/--no-stress",
    default=True,
    show_default=True,
    help="Whether the settings must also do well with 60 s of metric lag, a slower start-up and "
    "slower service.",
)
@click.option(
    "--name",
    default=DEFAULT_NAME,
    show_default=True,
    help="The name of your Deployment or Knative Service, for the manifest.",
)
@click.option(
    "--manifest",
    type=click.Path(dir_okay=False),
    default="serveralloc-tune.yaml",
    show_default=True,
    help="The YAML file to write the recommended settings to.",
)
@replay_options(plot="serveralloc-tune.png", is_tuning=True)
def tune(
    name: str,
    manifest: str,
    policies: tuple[str, ...],
    plot: str,
    no_plot: bool,
    form: str,
    stress: bool,
    metric: str | None,
    **flags: Any,
) -> None:
    """Find settings for the Kubernetes HPA, KEDA or Knative that suit a request log.

    LOG is one or more files, or a pattern such as 'logs/*.gz'. Its format is detected. The search
    sees only the earlier part of the log, and the results are reported on the later, held-out part.
    The best settings are written as a manifest. All figures are simulated, and all times are in
    seconds.

    With --p99, the search finds the least server time that meets that target. Otherwise it
    minimises the objective, which is a weighted sum of response time and server time.

    \b
    Example:
      serveralloc tune access.log --service-time 0.2 --setup-time 30 --p99 2
    """
    settings = settings_from(flags)
    p99, autoscalers, trials, holdout = map(flags.pop, ("p99", "autoscalers", "trials", "holdout"))
    for space in search_spaces(autoscalers).values():
        check_name(name, type(space.default))
    check_writable(manifest)
    if not no_plot:
        from ..figures import frontier_figure, style, timeline_figure

        style.image_format(check_writable(plot))
        timeline = check_writable(Path(plot).with_stem(f"{Path(plot).stem}-timeline"))
    log = open_log(form=form, **flags)
    earlier, later = split_trace(log.trace, settings, holdout)
    # A baseline with no arguments is fitted to this system, which must not know the later part.
    yours = read_policies(policies, earlier.system, settings.cluster, metric)
    for policy in yours.values():
        if isinstance(policy, Autoscaler):
            check_name(name, type(policy))

    with progress_bar("Tuning") as move:
        found = tune_splits(earlier, later, p99, autoscalers, yours, trials, stress, metric, move)
    _print_summary(found, form)
    if form in ("json", "csv"):
        emit([_record(row, found, form) for row in found.rows], form)
    else:
        emit_to_fit(_for_people(found), form)
        if stressed := _under_stress(found):
            click.echo()
            emit_to_fit(stressed, form)
        goal = "the objective" if p99 is None else "server time"
        note("")
        note(
            "Rows are ranked on the earlier part. Times are in seconds, and the mean and p99 are "
            f"response times. The change is that in {goal}, relative to {found.reference}."
        )
    note(
        f"Tuned on the first {length(earlier.trace.duration)} ({len(earlier.trace):,} requests). "
        f"The figures are for the held-out rest ({len(later.trace):,} requests), which starts "
        f"{found.split:,.10g} s into the log."
    )
    if found.recommended:
        note(f"Settings: {found.recommended.policy}")
    for remark in found.notes:
        note(remark)
    note(_on_replay(later.setting, found.p99))
    note(_write(found, name, Path(manifest), policies))
    if not no_plot:
        title = title_of(log, earlier.system, settings.cluster)
        style.save(frontier_figure(found, title), plot)
        style.save(timeline_figure(found, title), timeline)
        note(f"Wrote {plot} and {timeline}")


def _print_summary(found: Tuning, form: str) -> None:
    """It is part of the result, unless a program reads that."""
    note("")
    for line in found.summary:
        if form == "table":
            width = shutil.get_terminal_size().columns
            click.echo(
                textwrap.fill(
                    as_text("", line),
                    max(width, 20),
                    subsequent_indent="  ",
                    break_on_hyphens=False,
                )
            )
        else:
            note(line)
    click.echo(err=form != "table")


def _on_replay(setting: ReplaySettings, p99: float | None) -> str:
    flags = f"--delay-weight {setting.delay_weight:g}"
    flags += " --warm-start" * setting.cluster.warm_start + " --drain" * setting.cluster.drain
    advice = "Raise --delay-weight for faster responses on more servers. " if p99 is None else ""
    return (
        f"{advice}`replay` has other defaults. To compare its figures with these, give it {flags}, "
        "and select the held-out part with --start."
    )


def _write(found: Tuning, name: str, path: Path, policies: tuple[str, ...]) -> str:
    """Write the manifest, if there is one and its place is free. Returns what to tell the user."""
    if not found.recommended:
        stale = f"; {path} is from an earlier run" if path.exists() else ""
        return f"No manifest was written{stale}."
    if path.exists() and any(os.path.exists(x) and path.samefile(x) for x in policies):
        return f"No manifest was written, since {path} is your --policy; pass another --manifest."
    write_atomically(path, found.manifest(name).encode())
    if reason := found.setback:
        return f"Wrote {path}, but do not apply it on this evidence: held out, it {reason}."
    return f"Wrote {path}; its opening comments say what is left to fill in."


def _record(row: TuningRow, found: Tuning, form: str) -> Record:
    record: dict[str, Any] = {"name": row.name, "kind": row.kind, "recommended": row.recommended}
    record["failed"] = row.recommended and found.setback is not None
    record |= {key: getattr(row.later, key) for key in (*_MEASURES, "p95", "setups")}
    record["meets_target"] = None if found.p99 is None else row.later.p99 <= found.p99
    record |= {"yours": row.yours, "settings": str(row.policy), "reference": found.reference}
    for key, change in row.changes._asdict().items():
        record |= dict(
            zip((f"{key}_change{x}" for x in ("", "_low", "_high")), change, strict=True)
        )
    record |= {f"earlier_{key}": getattr(row.earlier, key) for key in _MEASURES}
    record |= {f"floor_{key}": value for key, value in found.floor._asdict().items()}
    record |= {"peak_replicas": row.peak_replicas, "estimated": row.later.estimated}
    record["earlier_estimated"] = row.earlier.estimated
    stressed = [
        stress._asdict() | {key: getattr(result, key) for key in _UNDER_STRESS}
        for stress, result in zip(found.stresses, (row.stress or {}).values(), strict=True)
    ]
    if form == "json":
        return record | {"stress": stressed}
    return record | {
        f"stress_{x['name'].replace(' ', '_')}_{key}": x[key]
        for x in stressed
        for key in _UNDER_STRESS
    }


def _for_people(found: Tuning) -> list[Record]:
    goal = "objective" if found.p99 is None else "server_time"

    def line(name: str, result: Any, change: Change | None) -> Record:
        figures = _figures(result, _MEASURES)
        ends = [_short_percent(x) for x in change[1:] if x is not None] if change else []
        return {
            "held out": name,
            **{key.replace("response_time", "mean"): x for key, x in figures.items()},
            "change": f"{change.value:+z,.{int(change.value < 1)}%}" if change else "",
            "95% interval": " to ".join(ends),
        }

    lines = []
    for row in found.rows:
        name = f"{row.name}, default" if row.kind == "default" and not row.yours else row.name
        if row.recommended:
            name += ": recommended, but failed" if found.setback else ": recommended"
        change = None if row.name == found.reference else getattr(row.changes, goal)
        lines.append(line(name, row.later, change))
    share = getattr(found.floor, goal) / getattr(row_named(found, found.reference).later, goal)
    return [*lines, line("the work itself", found.floor, Change(share - 1, None, None))]


def _short_percent(share: float) -> str:
    return ">+999%" if share > 9.99 else f"{share:+z.{int(abs(share) < 0.095)}%}"


def _under_stress(found: Tuning) -> list[Record]:
    """The recommendation and the reference, in each condition."""
    rows = [row for row in found.rows if row.recommended]
    rows += [row for row in found.rows if row.name == found.reference and not row.recommended]
    keys = ("objective", "server_time", "p99")
    lines: list[Record] = []
    for row in rows if found.stresses else ():
        lines.append({"under stress": row.name, **dict.fromkeys([*keys, "peak_replicas"])})
        results: list[Replay] = [row.later, *(row.stress or {}).values()]
        for label, result in zip(["as given", *map(_brief, found.stresses)], results, strict=True):
            figures = _figures(result, keys) | {"peak_replicas": str(result.peak_replicas)}
            lines.append({"under stress": f"- {label}", **figures})
    return lines


def _brief(stress: Stress) -> str:
    factors = (("start-up", stress.setup_factor), ("service", stress.service_factor))
    slower = [f"{name} ×{factor:g}" for name, factor in factors if factor != 1]
    return ", ".join([f"lag {stress.metric_lag:g} s", *slower])


def _figures(result: Any, keys: tuple[str, ...]) -> dict[str, str]:
    """Four digits, which is more than one simulated run can promise."""
    mark = "≈" if getattr(result, "estimated", False) else ""
    return {key: mark + as_text(key, float(f"{getattr(result, key):.4g}")) for key in keys}
