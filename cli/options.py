"""Options that several commands share, and turning them into systems and policies."""

import dataclasses
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..agents.extras import import_extra
from ..baselines.catalogue import BASELINES, is_baseline_name, parse_baseline
from ..leaderboard.entries import Entry, load_table_or_entry
from ..mdp.scenarios import NAMED
from ..mdp.systems import BurstySite, SingleSite, System, TwoSite, kind_for
from ..scoring.reading import Reading

_KINDS = {
    SingleSite: "one site at a constant rate",
    TwoSite: "two sites",
    BurstySite: "bursty traffic",
}


class _Values(click.ParamType):
    """A number, or a pair with a comma. Systems check what is in it."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return tuple(map(self._parse, value.split(",")))
        except ValueError:
            self.fail(f"{value!r} is not of the form {self.name}", param, ctx)


def _limit(text: str) -> int | None:
    return None if text.strip().lower() in ("unlimited", "none", "inf") else int(text)


LIMIT = _Values("N|unlimited", _limit)


class SystemCommand(click.Command):
    """Also takes a pair as two words: `--arrival-rates 0.8 0.04`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        joined: list[str] = []
        for word in args:
            follows = joined[-2:-1] in (["--arrival-rates"], ["--phase-times"], ["--max-servers"])
            if follows and re.fullmatch(r"-?[\d.][\d.e+-]*|unlimited|none|nan|inf", word, re.I):
                joined[-1] += f",{word}"
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)


def system_options(command: Callable[..., Any], many: bool = False) -> Callable[..., Any]:
    """The flags named like the keywords of the systems."""
    visible = "--phase-visible/--phase-hidden"
    text = "For bursty traffic, whether a policy can see if a burst is on.  [default: hidden]"
    command = click.option(visible, default=None, help=text)(command)
    for name, kind, text in reversed(
        [
            (
                "arrival-rate",
                float,
                "λ, the requests per unit of time at one site.  [default: 0.6]",
            ),
            (
                "arrival-rates",
                _Values("RATE,RATE", float),
                "The arrival rates at two sites. With --phase-times, they are instead the rates in "
                "the calm phase and in a burst.",
            ),
            (
                "phase-times",
                _Values("CALM,BURST", float),
                "For bursty traffic, the mean lengths of a calm phase and of a burst.",
            ),
            (
                "service-rate",
                float,
                "μ, the requests that a busy server completes per unit of time.  [default: 1]",
            ),
            (
                "setup-time",
                float,
                "Δ, the mean time to start a server.  [default: 2, or 4 for bursty traffic]",
            ),
            (
                "delay-weight",
                float,
                "ω, the weight of delay in the objective ωλR + C, where R is the mean response "
                "time and C is the cost of the servers.  [default: 1]",
            ),
            (
                "max-servers",
                LIMIT,
                "The most servers that may be ready or starting at once. For two sites it may be "
                "a pair.  [default: 2, or 1 at each of two sites, or 4 for bursty traffic]",
            ),
            ("max-setups", int, "The most servers that may be starting at once, at a single site."),
            (
                "max-requests",
                int,
                "The cap on the requests that the model can hold.  [default: large enough not to "
                "affect the result]",
            ),
            (
                "transfer-time",
                float,
                "D_R, the extra response time of a request that site 1 sends to site 2.  "
                "[default: 4]",
            ),
        ]
    ):
        command = click.option(f"--{name}", type=kind, help=text)(command)
    text = f"A predefined system, which the other flags may then change: {', '.join(NAMED)}."
    choice = click.Choice(list(NAMED))
    return click.option("--scenario", type=choice, metavar="NAME", multiple=many, help=text)(
        command
    )


def format_option(*more: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`--format`, with the usual choices and maybe more."""
    choices = click.Choice(["table", "json", "csv", "markdown", *more])
    return click.option(
        "--format",
        "form",
        type=choices,
        default="table",
        show_default=True,
        help="The format of the output.",
    )


entries_option = click.option(
    "--entries",
    "folder",
    type=click.Path(file_okay=False),
    help="The folder that holds your leaderboard entries.  "
    "[default: $SERVERALLOC_ENTRIES or ./serveralloc-entries]",
)


def system_from(flags: dict[str, Any], default: System | None = None) -> System:
    """The scenario, or else `default`, with the changes that the flags make."""
    changes = {name: value for name, value in flags.items() if value is not None}
    base = NAMED[changes.pop("scenario")] if "scenario" in changes else default
    servers = changes.get("max_servers", ())
    if base is None:
        base = kind_for(changes)()
    elif isinstance(base, SingleSite) and changes.keys() >= {"arrival_rates", "phase_times"}:
        # The same site under bursts, whose rates and cap on requests are their own.
        kept = ("service_rate", "setup_time", "delay_weight", "max_servers", "max_setups")
        site = {x: getattr(base, x) for x in kept if x != "max_setups" or base.max_setups}
        base, changes = BurstySite(), site | changes
    if len(servers) == 1:
        changes["max_servers"] = servers * 2 if isinstance(base, TwoSite) else servers[0]
    if foreign := changes.keys() - {field.name for field in dataclasses.fields(base)}:
        flag = min(foreign).replace("_", "-")
        raise ValueError(f"--{flag} does not apply to {_KINDS[type(base)]}")
    return dataclasses.replace(base, **changes)


def read_policy(
    text: str,
    system_for: Callable[[System | None], System],
    unpickle: bool = False,
    normaliser: str | None = None,
    reading: Reading | None = None,
) -> tuple[str, Any, System]:
    """A policy's name, the policy and its system. `system_for` gets a stored policy's own.

    `reading` gets the notes on how a saved model was read.
    """
    path = Path(text)
    if normaliser and not zipfile.is_zipfile(path):
        raise ValueError("--vec-normalize only applies when the policy is a Stable-Baselines3 zip")
    if is_baseline_name(text) and not path.is_file():
        system = system_for(None)
        baseline = parse_baseline(text, system)
        return str(baseline), baseline, system
    if not path.is_file():
        names = ", ".join(kind.__name__ for kind in BASELINES)
        raise ValueError(f"{text!r} is neither a file nor a baseline; the baselines are {names}")
    if zipfile.is_zipfile(path):
        if not unpickle:
            raise ValueError(
                f"{path} is a zip. Opening a Stable-Baselines3 model unpickles it, which can run "
                "any code in it; if you trust the file, use `serveralloc evaluate --unpickle`"
            )
        system = system_for(None)
        saved = import_extra("..agents.saved", "agents", __package__)
        return (
            path.name,
            saved.unpickle_model(path, system, normaliser, reading or Reading()),
            system,
        )
    stored = load_table_or_entry(path)
    name, table = (stored.name, stored.policy) if isinstance(stored, Entry) else (path.name, stored)
    return name, table, system_for(table.system)
