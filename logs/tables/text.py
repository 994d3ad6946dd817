"""The engine for text logs: a declared format, or the user's own pattern."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.compute as pc

from ..cells import Cells
from ..columns import Column
from ..formats import TEXT, Format
from ..options import option
from ..report import Report
from ..source import Block, decode
from ..values.units import Times
from .patterns import Lines, group_names, isolate, lines_of
from .table import Table

__all__ = ["check_year", "find_text_format", "keep_requests", "own_format", "text_table"]

_SAMPLE_ROWS = 1000
_MOST_KEYS = 100
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_PAIR = re.compile(rf"(?:^| )([A-Za-z_@][\w.@#-]{{0,60}})=({_QUOTED}|\S*)|{_QUOTED}")
_LIKE_A_REQUEST = r'HTTP/\d|\[\d\d/\w{3}/\d{4}:.*"|"(?:GET|POST|PUT|DELETE)[" ].*\b[1-5]\d\d\b'
# nginx's errors and Heroku's applications repeat requests that have lines of their own.
_ECHO = r'\] \d+#\d+: .* request: "| app\[web\.\d+\]: '
_NO_YEAR = r"^[A-Z][a-z]{2} +\d\d? \d\d:\d\d:\d\d(?:\.\d+)?$"
_YEAR_NOTE = "The times have no year, and are read as of 2000."
_LEAP_DAY = datetime(2000, 2, 29, tzinfo=UTC).timestamp()


def find_text_format(lines: Lines) -> Format | None:
    """The most particular format that a fair share of the lines have."""
    if not lines.match(r"[ \t].*[ \t]|= ?\S* ").any():
        return None
    *particular, general = TEXT
    counts = [int(lines.match(known.line).sum()) for known in particular]
    for known, count in zip(particular, counts, strict=True):
        # The general formats match the lines of some particular ones too.
        if count and 4 * count >= max(counts):
            return known
    return general if lines.match(general.line).mean() >= 0.1 else None


def own_format(pattern: str) -> Format:
    """The format of a user's pattern, whose groups are read like the columns of any table."""
    try:
        pc.match_substring_regex(pa.array([b""]), isolate(pattern, None))
    except ValueError as error:
        raise ValueError(
            f"{option('pattern')} is not valid ({error}); write it in RE2's syntax, which has no "
            "look-around and no back-references"
        ) from None
    names = group_names(pattern)
    if not names or len(set(names)) < len(names):
        raise ValueError(
            f"{option('pattern')} needs named groups, each name once; mark the time as in "
            r"'\[(?P<time>[^]]+)\]'"
        )
    return Format("your pattern", line=pattern, time=(), duration="", rows=None)


def text_table(known: Format, opening: Lines, blocks: Iterable[Block], report: Report) -> Table:
    """The lines that match the format's pattern, with a column for each named group."""
    matching = opening[opening.match(known.line)]
    sample = matching[:_SAMPLE_ROWS]
    patterns: dict[str, list[str]] = {}
    for name in group_names(known.line):
        shortcuts = [pattern for pattern in known.shortcuts if name in group_names(pattern)]
        patterns[name] = [isolate(pattern, name) for pattern in (*shortcuts, known.line)]
    for key in _keys(sample) if known.has_pairs else []:
        # The opening steps over quoted values, which may hold the same key.
        pair = rf'^(?:(?:[^"]|{_QUOTED})*? )??{re.escape(key)}=(?P<value>{_QUOTED}|\S*)'
        patterns.setdefault(key, [pair])
    for pattern in known.more:
        for name in group_names(pattern):
            # A field may have been added to the format part of the way through.
            if sample.match(pattern).any() or matching[-100:].match(pattern).any():
                patterns.setdefault(name, []).append(isolate(pattern, name))
    columns = [
        Column(index, name, _dated(sample.extract(found), Report()).to_pylist())
        for index, (name, found) in enumerate(patterns.items())
    ]
    if known.is_end and known.duration not in patterns:
        known = replace(known, is_end=False)

    def read(wanted: list[Column], _: int) -> Iterator[list[Cells]]:
        for block in blocks:
            lines = keep_requests(lines_of(block), known, known.line, report)
            if len(lines):
                times, *others = (lines.extract(patterns[column.name]) for column in wanted)
                yield [Cells(text, lines.numbers) for text in (_dated(times, report), *others)]

    return Table("", columns, read, known)


def keep_requests(lines: Lines, known: Format, pattern: str, report: Report) -> Lines:
    """The lines that match. The others are counted, with a warning if they look like requests."""
    matched = lines.match(pattern)
    if not matched.all():
        others = lines[~matched]
        others = others[others.match(r"\S")]
        suspect = others.match(_LIKE_A_REQUEST) & ~others.match(_ECHO)
        for rows, reason, doubtful in (
            (~suspect, f"not requests in the form of {known.name}", False),
            (
                suspect,
                f"like requests, but not in the form of {known.name}; if they are needed, pass "
                + option("pattern"),
                True,
            ),
        ):
            report.skip(reason, int(rows.sum()), others[rows].cite_first(), doubtful=doubtful)
    return lines[matched]


def check_year(times: Times, report: Report) -> None:
    """Raise ValueError if times that were given a year may have needed another."""
    if _YEAR_NOTE not in report.notes or times.origin is None:
        return
    days = (times.seconds + (times.origin - _LEAP_DAY)) // 86_400
    if days.max() - days.min() > 183:
        raise ValueError("the times have no year and may cross New Year; split the log there")
    if days.min() < 0 < days.max() and not (days == 0).any():
        raise ValueError(
            "the times have no year and cross the end of February; split the log there"
        )


def _keys(sample: Lines) -> list[str]:
    pairs = (pair for line in sample.text.to_pylist() for pair in _PAIR.findall(decode(line)))
    return list(dict.fromkeys(key for key, _ in pairs if key))[:_MOST_KEYS]


def _dated(times: pa.StringArray, report: Report) -> pa.StringArray:
    """Syslog's times, given the year that they lack. Any other text is left alone."""
    if not re.match(_NO_YEAR, next(filter(None, times[:100].to_pylist()), "")):
        return times
    report.note(_YEAR_NOTE)
    dated = pc.binary_join_element_wise(times, "2000", " ")
    return pc.if_else(pc.match_substring_regex(times, _NO_YEAR), dated, times)
