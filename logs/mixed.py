"""Signs that a table of no known format has other rows among its requests."""

import re

from .columns import Column
from .names import words_of
from .options import option
from .report import Report

__all__ = ["warn_if_mixed"]

_MESSAGES = ("msg", "message", "@message", "log", "textpayload", "jsonpayload.message")
_METRICS = ("metric", "metric_name", "metricname", "__name__", "_field", "_measurement")
_REQUEST_LINE = re.compile(r"\b(?:GET|POST|PUT|PATCH|DELETE|HEAD|OPTIONS) \S+ HTTP/")
_LEVEL = re.compile(r"(?i)(?:\d{3} .{0,40}?)?\W*\b(?:debug|info|warn|warning)\b")


def warn_if_mixed(columns: list[Column], report: Report) -> None:
    """Warn, with a condition that picks the requests where one can be found."""
    if hint := _hint(columns):
        report.warn(f"No row is left out, but some may not be requests. To pick rows, pass {hint}.")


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
        is_mark = not {"method", "path", "url", "uri"}.isdisjoint(words_of(column.name))
        if is_mark and messages and 0 < sum(x not in ("", "null") for x in values) < len(values):
            return option("where", f"{column.label}!=")
        marks_requests |= is_mark or lines > 0

    # An application's log has a row for each thing that it has to say.
    has_levels = any(_LEVEL.match(value) for column in columns for value in column.sample[:10])
    says_one_thing = bool(messages) and len(set(messages[0].sample)) == 1
    return option("where") if has_levels and not (marks_requests or says_one_thing) else None
