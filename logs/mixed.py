"""Signs that a table has other rows among its requests."""

import re

from .cells import quoted
from .columns import Column, named
from .names import is_request_id, words_of
from .options import option
from .report import Report
from .values.amounts import is_missing

__all__ = ["note_probes", "warn_if_mixed", "warn_if_repeated"]

_MESSAGES = ("msg", "message", "@message", "log", "textpayload", "jsonpayload.message")
_METRICS = ("metric", "metric_name", "metricname", "__name__", "_field", "_measurement")
_MARKS = {"method", "path", "url", "uri"}
_STEPS = (*_MESSAGES, "event", "event_type", "type", "phase", "stage")
_BEGINS = re.compile(r"(?i)start|begin|incoming|received|arriv")
_ENDS = re.compile(r"(?i)(?:\b|_)end|finish|complet|done|depart")
_REQUEST_LINE = re.compile(r"\b(?:GET|POST|PUT|PATCH|DELETE|HEAD|OPTIONS) \S+ HTTP/")
_LEVEL = re.compile(r"(?i)(?:\d{3} .{0,40}?)?\W*\b(?:debug|info|warn|warning)\b")
_PROBE = re.compile(
    r"(?i)/(?:[\w.-]+/)*_?(?:health|ready|readiness|live|liveness|ping|metrics)(?:z|-?check)?/?"
)


def note_probes(columns: list[Column], report: Report) -> None:
    """Health checks are requests, but cost far less than the others. The first rows tell."""
    column = next(filter(None, (named(columns, name) for name in ("path", "uri", "url"))), None)
    paths = column.sample[:100] if column else []
    probes = [path for path in paths if _PROBE.fullmatch(path)]
    if column and 3 <= len(probes) < len(paths):
        conditions = " and ".join(quoted(f"{column.name}!={x}") for x in sorted(set(probes))[:3])
        report.note(
            f"Some requests look like health checks, and count as load like any other. To leave "
            f"them out, pass {option('where')} as {conditions}."
        )


def warn_if_mixed(columns: list[Column], report: Report) -> None:
    """Warn, with a condition that picks the requests where one can be found."""
    if hint := _hint(columns):
        report.warn(f"No row is left out, but some may not be requests. To pick rows, pass {hint}.")


def warn_if_repeated(columns: list[Column], report: Report) -> None:
    """Warn if a request may have several rows, such as one for its start and one for its end."""
    for column in columns:
        if column.name.lower() not in _STEPS:
            continue
        values = [value[:200] for value in column.sample[:100]]
        starts = [found[0] for x in values if not _ENDS.search(x) and (found := _BEGINS.search(x))]
        ends = [value for value in values if _ENDS.search(value)]
        if min(len(starts), len(ends)) > 0.1 * len(values):
            where = option("where", f"{column.label}~{starts[0]}")
            report.warn(
                "Some rows are the starts of requests and some their ends, and each is read as a "
                f"request. To keep the starts, pass {where}."
            )
            return
    for column in columns:
        ids = [value for value in column.sample[:100] if not is_missing(value)]
        # An identifier that never changes is a placeholder.
        if is_request_id(column.name) and 1 < len(set(ids)) < 0.75 * len(ids):
            report.warn(
                f"Many rows share their {quoted(column.label)}, and each is read as a request. To "
                f"keep one row of each request, pass {option('where')}."
            )


def _hint(columns: list[Column]) -> str | None:
    messages = [column for column in columns if column.name.lower() in _MESSAGES]
    marks_requests = False
    for column in columns:
        values = column.sample[:100]
        lines = sum(bool(_REQUEST_LINE.search(value[:2000])) for value in values)
        if 0 < lines < 0.9 * len(values):
            return option("where", f"{column.label}~HTTP/")
        if column.name.lower() in _METRICS and len(set(values)) > 1:
            return option("where", f"{column.label}=NAME")
        is_mark = not _MARKS.isdisjoint(words_of(column.name))
        has_blanks = 0 < sum(x not in ("", "null") for x in values) < len(values)
        if is_mark and has_blanks and (messages or column.name.lower() in _MARKS):
            return option("where", f"{column.label}!=")
        marks_requests |= is_mark or lines > 0

    # An application's log has a row for each thing that it has to say.
    has_levels = any(_LEVEL.match(value) for column in columns for value in column.sample[:10])
    says_one_thing = bool(messages) and len(set(messages[0].sample)) == 1
    is_chatty = (has_levels or messages) and not says_one_thing
    return option("where") if is_chatty and not marks_requests else None
