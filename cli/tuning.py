"""The command that tunes autoscalers on a request log."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from ..advice import tuning
from ..advice.manifests import DEFAULT_NAME, check_name
from ..advice.results import Row, Tuning
from ..advice.spaces import CHOICES, families_named
from ..advice.verdict import length, percent
from ..mdp.files import check_writable, write_atomically
from .output import Record, emit, note, progress
from .reading import open_log
from .replaying import cluster_from, on_weight, read_policies, replay_options, system_for, title_of

__all__ = ["tune"]

_MEASURES = ("objective", "server_time", "response_time", "p99")


@click.command(short_help="Tune autoscalers on a request log, and write a manifest.")
@click.option("--p99", type=float, help="Find the least server time with this p99, in seconds.")
@click.option(
    "--autoscaler",
    "autoscalers",
    type=click.Choice(CHOICES, case_sensitive=False),
    multiple=True,
    help="Tune only this one. Repeatable.  [default: all]",
)
@click.option(
    "--holdout",
    type=float,
    default=0.5,
    show_default=True,
    help="The share of the log's time, at its end, that the search never sees.",
)
@click.option(
    "--trials", type=int, help="Replays for each autoscaler.  [default: 100 to 700, by log size]"
)
@click.option("--name", default=DEFAULT_NAME, show_default=True, help="Your workload's name.")
@click.option(
    "--manifest",
    type=click.Path(dir_okay=False),
    default="serveralloc-tune.yaml",
    show_default=True,
    help="Where to write the recommended settings.",
)
@replay_options(plot="serveralloc-tune.png", is_running=True)
def tune(
    name: str,
    manifest: str,
    policies: tuple[str, ...],
    plot: str,
    no_plot: bool,
    form: str,
    **flags: Any,
) -> None:
    """Search the settings of the HPA, KEDA and Knative on a log, and write the best as a manifest.

    The search and the choice see only the earlier part of LOG, and the table shows the later part.
    A second plot, of load and replicas over time, gets "-timeline" added to the name of the first.

    The scores are simulated. All times are in seconds.
    """
    cluster = cluster_from(flags)
    names = "p99 autoscalers holdout trials setup_time delay_weight max_setups service setup seed"
    options = {key: flags.pop(key) for key in names.split()}
    for family in families_named(options["autoscalers"]).values():
        check_name(name, type(family.default))
    check_writable(manifest)
    if not no_plot:
        from ..figures import frontier_figure, style, timeline_figure

        style.image_format(check_writable(plot))
        timeline = check_writable(Path(plot).with_stem(f"{Path(plot).stem}-timeline"))
    log = open_log(seed=options["seed"], form=form, **flags)
    limits = options["setup_time"], options["delay_weight"], options["max_setups"]
    system = system_for(log, *limits, cluster)
    options |= asdict(cluster) | {"policies": read_policies(policies, system, cluster)}

    with progress("Tuning") as move:
        found = tuning.tune(log.trace, service_time=flags["service_time"], progress=move, **options)
    earlier, later = found.parts
    note(
        f"Tuned on the first {length(earlier.trace.duration)} ({len(earlier.trace):,} requests). "
        f"The figures are for the rest, from {found.split:,.10g} s ({len(later.trace):,} requests)."
    )
    if form in ("json", "csv"):
        emit([_record(row, found) for row in found.rows], form)
    else:
        emit(_for_people(found), form)
        note(f"Changes are from {found.reference}, with 95% intervals over stretches of time.")
    if found.recommended:
        note(f"Settings: {found.recommended.policy}")
    for remark in found.notes:
        note(remark)
    if found.p99 is None:
        note(on_weight(system.delay_weight, later.setting.service_time))

    if found.recommended:
        write_atomically(manifest, found.manifest(name).encode())
        note(f"Wrote {manifest}; its first lines say what is left to fill in.")
    else:
        stale = f"; {manifest} is from an earlier run" if Path(manifest).exists() else ""
        note(f"No manifest was written{stale}.")
    if not no_plot:
        title = title_of(log, system, cluster)
        style.save(frontier_figure(found, title), plot)
        style.save(timeline_figure(found, title), timeline)
        note(f"Wrote {plot} and {timeline}")


def _record(row: Row, found: Tuning) -> Record:
    record: dict[str, Any] = {"name": row.name, "kind": row.kind, "recommended": row.recommended}
    record |= {key: getattr(row.later, key) for key in (*_MEASURES, "p95", "setups")}
    record["meets_target"] = None if found.p99 is None else row.later.p99 <= found.p99
    record |= {"yours": row.yours, "settings": str(row.policy), "reference": found.reference}
    for key, change in row.changes._asdict().items():
        record |= dict(
            zip((f"{key}_change{x}" for x in ("", "_low", "_high")), change, strict=True)
        )
    record |= {f"earlier_{key}": getattr(row.earlier, key) for key in _MEASURES}
    return record | {f"floor_{key}": value for key, value in found.floor._asdict().items()}


def _for_people(found: Tuning) -> list[Record]:
    """Four digits, which is more than one simulated run can promise."""
    goal = "objective" if found.p99 is None else "server_time"

    def line(name: str, kind: str, measured: Any, change: str, is_recommended: bool) -> Record:
        return {
            "name": name,
            "kind": kind,
            **{key: float(f"{getattr(measured, key):.4g}") for key in _MEASURES},
            f"change in {goal}": change,
            "recommended": is_recommended or None,
        }

    lines = []
    for row in found.rows:
        change = "" if row.name == found.reference else percent(getattr(row.changes, goal))
        kind = "yours" if row.yours else row.kind
        lines.append(line(row.name, kind, row.later, change, row.recommended))
    reference = next(row.later for row in found.rows if row.name == found.reference)
    change = f"{getattr(found.floor, goal) / getattr(reference, goal) - 1:+.1%}"
    return [*lines, line("the work itself", "floor", found.floor, change, False)]
