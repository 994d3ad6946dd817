"""The argument and the flags of every command that reads a log, and its report of what it read."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from ..logs import Trace, read_trace
from ..logs.options import ROWS, UNITS
from ..mdp.checks import positive
from .output import as_text, note

_UNIT = click.Choice(UNITS)
_FLAGS: dict[str, dict[str, Any]] = {
    "start": {
        "metavar": "TIME",
        "help": "Leave out the requests before this date, or before this time into the log, such "
        "as 90min.",
    },
    "end": {"metavar": "TIME", "help": "Leave out the requests at or after this date or time."},
    "scale": {
        "type": float,
        "default": 1.0,
        "help": "Multiply the load by this factor. A factor below 1 keeps a random sample.",
    },
    "where": {
        "multiple": True,
        "metavar": "CONDITION",
        "help": "Keep only the rows that meet COLUMN=VALUE, COLUMN!=VALUE, COLUMN~REGEX or "
        "COLUMN!~REGEX. Repeat the flag for several.",
    },
    "pattern": {
        "metavar": "REGEX",
        "help": "For a text log in your own format, a regular expression that matches each "
        "request's line. Its named groups, such as (?P<time>...), become the columns.",
    },
    "time-column": {
        "metavar": "COLUMN",
        "help": "The column of times, by name or by position from 1.  [default: detected]",
    },
    "unit": {"type": _UNIT, "help": "The unit of numeric times.  [default: detected]"},
    "duration-column": {
        "metavar": "COLUMN",
        "help": "If the log records when requests ended, the column of durations to subtract.",
    },
    "duration-unit": {"type": _UNIT, "help": "The unit of the logged durations."},
    "rows": {
        "type": click.Choice(ROWS),
        "help": "What each row holds: one request, the number of requests in an interval, requests "
        "a second, or a running total.  [default: detected]",
    },
    "value-column": {
        "multiple": True,
        "metavar": "COLUMN",
        "help": "The column of counts or rates. Repeat the flag to add up several columns.",
    },
    "date-order": {
        "type": click.Choice(["dmy", "mdy"]),
        "help": "Whether the day or the month comes first in a date such as 01/02/2026.",
    },
    "decimal": {
        "type": click.Choice([".", ","]),
        "help": "The decimal mark, for a number such as 1,234.",
    },
}


@dataclass(frozen=True)
class Log:
    """A log that is ready to simulate, with a short name and the mean seconds of service."""

    name: str
    trace: Trace
    service_time: float


def log_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The files of a log and the flags for its service times, which go to `open_log`."""
    command = click.option(
        "--service-column",
        metavar="COLUMN",
        help="Make the service times proportional to this column of the log, with --service-time "
        "as their mean. 'duration' selects the logged durations.",
    )(command)
    command = click.option(
        "--service-time",
        type=float,
        metavar="SECONDS",
        help="The mean time to serve one request.  [default: the mean of the logged durations]",
    )(command)
    files = click.Path(dir_okay=False)
    return click.argument("log", nargs=-1, required=True, type=files)(command)


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The flags named like the keywords of `read_trace`, which go to `open_log` too."""
    for name, settings in reversed(_FLAGS.items()):
        command = click.option(f"--{name}", **settings)(command)
    return command


def open_log(
    log: tuple[str, ...], service_time: float | None, *, seed: int, form: str, **reading: Any
) -> Log:
    """Read the log, spread any whole-second times, and say what was read."""
    if service_time is not None:
        positive("--service-time", service_time)
    elif reading["service_column"] is None:
        reading["service_column"] = "duration"
    with warnings.catch_warnings():
        # The trace's facts hold the same warnings, which are printed below.
        warnings.filterwarnings("ignore", category=UserWarning, module=__name__)
        trace = read_trace(log, seed=seed, **reading).spread(seed)
    facts = trace.facts
    assert facts
    name = Path(log[0]).name + (" and others" if len(log) > 1 else "")

    summary, *lines = trace.describe().splitlines()
    if form == "markdown":
        click.echo(as_text("", f"{name}: {summary}") + "\n")
    else:
        note(f"{name}: {summary}")
    for line in lines:
        note(line)
    if service_time is None and facts.service_time:
        service_time = facts.service_time
        note(
            f"The service times are the logged durations, {service_time:.3g} s on average. They "
            "include any wait in a queue; --service-time sets another mean."
        )
    if service_time is None:
        unit = "" if reading.get("duration_unit") else ", or --duration-unit for their unit"
        raise ValueError(
            f"the log gives no usable durations; pass --service-time for their mean{unit}"
        )
    return Log(name, trace, service_time)
