"""Reading text logs: a declared format, the user's own pattern, or W3C `#Fields` lines."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..detect.table import Column, LogTable
from ..formats.format import Format
from ..formats.text_logs import TEXT, W3C
from ..messages import ReadReport, option, quoted
from ..open.decoding import decode
from ..values.cells import Cells, group_names, isolate, matches, unanchored
from ..values.dates import DateColumn, with_year
from ..values.numbers import is_number

_SAMPLE_ROWS = 1000
_MOST_KEYS = 100
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_PAIR = re.compile(rf"(?:^| )([A-Za-z_@][\w.@#-]{{0,60}})=({_QUOTED}|\S*)|{_QUOTED}")
_LIKE_A_REQUEST = (
    r'HTTP/\d|\[\d\d/\w{3}/\d{4}:.*"|"(?:GET|POST|PUT|DELETE)[" ].*\b[1-5]\d\d\b'
    r"|REQUEST\t|^\d{19}|^[^,]*,\d{3},\d+,\d+,\d+,"
)
# nginx's errors and Heroku's applications repeat requests that have lines of their own.
_REPEATS_A_REQUEST = r'\] \d+#\d+: .* request: "| app\[web\.\d+\]: '
_MOST_FIELDS = 200
# The labels of upstreams' timings, other labelled values, quoted text, and names with versions.
_NOT_TIMINGS = r'\b(?:u[chr]?t|upstream\w*time)=|="[^"]*"|=\S*|"[A-Za-z/][^"]*"?|[A-Za-z]/\S*'
# nginx's clock is coarse, so an upstream's time may pass the request's by a few milliseconds.
_CLOCK_SLACK = 0.01


def find_text_format(lines: Cells) -> Format | None:
    """The most particular format that a fair share of the lines have."""
    if not lines.match(r"[ \t].*[ \t]|= ?\S* |^(?:\d+,){5}").any():
        return None
    *particular, general = TEXT
    counts = [int(lines.match(spec.line).sum()) for spec in particular]
    for spec, count in zip(particular, counts, strict=True):
        # The general formats match the lines of some particular ones too.
        if count and 4 * count >= max(counts):
            return spec
    return general if lines.match(general.line).mean() >= 0.1 else None


def pattern_format(pattern: str) -> Format:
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


def text_table(
    spec: Format, opening: Cells, batches: Iterable[Cells], report: ReadReport
) -> LogTable:
    """The lines that match the format's pattern, with a column for each named group."""
    matching = opening[opening.match(spec.line)]
    sample = matching[:_SAMPLE_ROWS]
    patterns: dict[str, list[str]] = {name: [] for name in group_names(spec.line)}
    for key in _keys(sample) if spec.has_pairs else []:
        # The opening steps over quoted values, which may hold the same key.
        pair = rf'^(?:(?:[^"]|{_QUOTED})*? )??{re.escape(key)}=(?P<value>{_QUOTED}|\S*)'
        patterns.setdefault(key, [pair])
    for pattern in spec.more:
        for name in group_names(pattern):
            # A field may have been added to the format part of the way through.
            if sample.match(pattern).any() or matching[-100:].match(pattern).any():
                patterns.setdefault(name, []).append(isolate(pattern, name))
    for name in group_names(spec.line):
        patterns[name].append(isolate(spec.line, name))
    columns = [
        Column(index, name, with_year(sample.extract(found).text).to_pylist())
        for index, (name, found) in enumerate(patterns.items())
    ]
    if spec.is_end and spec.duration not in patterns:
        spec = replace(spec, is_end=False)
    if spec.end:
        columns.append(Column(len(columns), spec.duration, [""] * len(sample)))

    def cells_of(lines: Cells, name: str) -> Cells:
        if spec.end and name == spec.duration:
            starts, ends = cells_of(lines, spec.time[0]), cells_of(lines, spec.end)
            return _elapsed(starts, ends)
        cells = lines.extract(patterns[name])
        return (
            _longest_timing(cells, report) if spec.has_timings and name == spec.duration else cells
        )

    def read(wanted: list[Column], _: int) -> Iterator[list[Cells]]:
        for batch in batches:
            if len(lines := keep_requests(batch, spec, spec.line, report)):
                yield [cells_of(lines, column.name) for column in wanted]

    return LogTable("", columns, read, spec)


def _elapsed(starts: Cells, ends: Cells) -> Cells:
    """From each start to its end: seconds between dates, or else in the unit of the numbers."""
    both = Cells(pa.concat_arrays([starts.text, ends.text]), np.tile(starts.lines, 2))
    if is_number(starts.text[0].as_py()):
        times = both.text.cast(pa.float64()).to_numpy()
    else:
        dates = DateColumn(None)
        dates.add(both)
        times = dates.times().seconds
    elapsed = np.round(times[len(starts) :] - times[: len(starts)], 6)
    return Cells(pa.array(elapsed, mask=elapsed < 0).cast(pa.string()).fill_null(""), starts.lines)


def _longest_timing(cells: Cells, report: ReadReport) -> Cells:
    """The longest of the timings in the rest of each line, since the others are parts of it."""
    has_more = ~cells.match(r"^$|^[\d.]+(?: ?ms)?$")
    if not has_more.any():
        return cells
    rest = pc.replace_substring_regex(cells[has_more].text, _NOT_TIMINGS, " ")
    for separator in '",|/[]':
        rest = pc.replace_substring(rest, separator, " ")
    words = pc.ascii_split_whitespace(rest)
    is_timing = matches(words.flatten(), r"^\d{1,5}\.\d{3}$")
    rows = pc.list_parent_indices(words).to_numpy()[is_timing]
    timings = words.flatten().filter(pa.array(is_timing)).cast(pa.float64()).to_numpy()
    longest = np.full(len(words), np.nan)
    np.fmax.at(longest, rows, timings)
    counts = np.bincount(rows, minlength=len(words))
    if (usual := np.bincount(counts).argmax()) > 1:
        report.note("The lines have several timings, and the longest is taken as the request's.")
        table = timings[counts[rows] == usual].reshape(-1, usual)
        if np.mean(table >= table.max(1, keepdims=True) - _CLOCK_SLACK, axis=0).max() < 0.9:
            report.warn(
                "None of the unlabelled timings is always the longest, so none may be the whole "
                f"request's. To choose one, name it `duration` in a {option('pattern')}."
            )
    chosen = pa.array(longest).cast(pa.string())
    return Cells(pc.replace_with_mask(cells.text, pa.array(has_more), chosen), cells.lines)


def keep_requests(lines: Cells, spec: Format, pattern: str, report: ReadReport) -> Cells:
    """The lines that match. The others are counted, with a warning if they look like requests."""
    matched = lines.match(pattern)
    if not matched.all():
        others = lines[~matched]
        suspect = others.match(_LIKE_A_REQUEST) & ~others.match(_REPEATS_A_REQUEST)
        plain, doubtful = others[~suspect], others[suspect]
        report.skip(f"not requests in the form of {spec.name}", len(plain), plain.cite())
        advice = f"if they are needed, pass {option('pattern')}"
        reason = f"they look like requests, but are not in the form of {spec.name}; {advice}"
        report.skip(reason, len(doubtful), doubtful.cite(), doubtful=True)
    lines = lines[matched]
    _warn_of_joined_lines(lines, spec.once or pattern, report)
    return lines


def _warn_of_joined_lines(lines: Cells, once: str, report: ReadReport) -> None:
    """Two writers, or a lost line feed, can leave two requests on one line."""
    if not len(lines):
        return
    lengths = pc.binary_length(lines.text).to_numpy()
    once = unanchored(once)
    long = lines[lengths > 1.5 * np.quantile(lengths, 0.25, method="lower")]
    twice = f"(?:{once}).*(?:{once})"
    joined = long[long.match(twice)]
    # A loose pattern matches twice on every line.
    if len(joined) and lines.match(twice).mean() <= 0.5:
        report.warn(
            "Some lines seem to hold two requests, and count as one; break them apart.",
            example=joined.cite(),
        )


def _keys(sample: Cells) -> list[str]:
    pairs = (pair for line in sample.text.to_pylist() for pair in _PAIR.findall(decode(line)))
    return list(dict.fromkeys(key for key, _ in pairs if key))[:_MOST_KEYS]


def w3c_table(opening: Cells, batches: Iterable[Cells], report: ReadReport) -> LogTable:
    """The table of a log whose fields may change at any `#Fields` line."""
    runs = list(_runs([opening], ReadReport()))
    fields, sample = next((run for run in runs if run[0] and len(run[1])), runs[-1])
    sample = sample[:100]
    columns = [
        Column(index, name, sample.extract([_field(index, sample)]).text.to_pylist())
        for index, name in enumerate(fields)
    ]
    spec = next(x for x in W3C if opening.match(x.line).any())

    def read(wanted: list[Column], required: int) -> Iterator[list[Cells]]:
        for names, run in _runs(batches, report):
            if not len(run):
                continue
            for column in wanted[:required]:
                if column.name not in names:
                    raise ValueError(
                        f"{run.cite()} is under no #Fields line that lists "
                        f"{quoted(column.name)}; remove those lines"
                    )
            clock = _field(names.index(wanted[0].name), run, r'["\[]?\d[\d./-]*[\d:T/-]')
            lines = keep_requests(run, spec, clock, report)
            patterns = [
                [_field(names.index(column.name), lines)] if column.name in names else []
                for column in wanted
            ]
            yield [lines.extract(pattern) for pattern in patterns]

    return LogTable("", columns, read, spec)


def _runs(batches: Iterable[Cells], report: ReadReport) -> Iterator[tuple[list[str], Cells]]:
    """The entries, in runs under one list of fields."""
    names: list[str] = []
    for lines in batches:
        is_directive = lines.match("^#")
        report.skip("directives", int(is_directive.sum()))
        start = 0
        for row in np.flatnonzero(lines.match("^#Fields:")):
            declared = re.split(r"[\s,]+", decode(lines.text[int(row)].as_py())[8:].strip())
            if declared[:_MOST_FIELDS] != names:
                yield names, lines[start:row][~is_directive[start:row]]
                names, start = declared[:_MOST_FIELDS], int(row)
        yield names, lines[start:][~is_directive[start:]]


def _field(index: int, lines: Cells, value: str | None = None) -> str:
    """The pattern of one field. Where tabs part the fields, spaces may lie within them."""
    if lines[:1].match(r"\t").any():
        field, gap = r"[^\t]*", r"\t"
    else:
        field, gap = r'(?:"[^"]*"|\S+)', " +"
    return rf"^ *(?:{field}{gap}){{{index}}}(?P<value>{value or field})"
