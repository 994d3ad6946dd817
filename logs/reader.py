"""`read_trace`, which takes a log through the stages: open, detect, read, build."""

import errno
import glob
import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from .messages import ReadReport
from .open.decoding import MAX_FILES
from .options import Bound, ReadOptions
from .trace import Trace

_Path = str | os.PathLike[str]


def read_trace(
    path: _Path | Iterable[_Path],
    *,
    time_column: str | int | None = None,
    service_column: str | int | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    pattern: str | None = None,
    where: str | Sequence[str] | None = None,
    rows: str | None = None,
    value_column: str | int | Sequence[str | int] | None = None,
    duration_column: str | int | None = None,
    duration_unit: str | None = None,
    start: Bound | None = None,
    end: Bound | None = None,
    scale: float = 1.0,
    seed: int = 0,
) -> Trace:
    """Read the arrival times of requests from a log.

    The log may be a server's text log, a table (CSV, Parquet or xlsx), JSON, or a series of request
    counts or rates, and it may be compressed. The format is detected from the contents, and not
    from the file's name. Most logs need no option. Where a file can be read in several ways, an
    error or a `UserWarning` names the option that settles the question.

    A column is given by its name, in any letter case, or by its position, counted from 1. A nested
    JSON field has a name such as `"request.time"`.

    Args:
        path: A file, a glob pattern such as `"logs/*.gz"`, or a list of these. Several files must
            have the same format, and may come in any order.
        time_column: The column that holds the times. By default it is detected.
        service_column: The column that holds the size of each request, such as its tokens. A
            replay makes the service times proportional to it. The sizes must be finite, not
            negative and not all zero. `"duration"` selects the logged durations, whatever their
            column is called.
        unit: The unit of numeric times, which is `"s"`, `"ms"`, `"us"`, `"ns"`, `"min"` or `"h"`.
            By default it comes from the column's name or from the magnitude of a Unix timestamp.
            Other small numbers are read as seconds.
        date_order: `"dmy"` or `"mdy"`, to say whether the day or the month comes first in a date
            such as 01/02/2024.
        decimal: The decimal mark, `"."` or `","`, for a number such as 1,234.
        pattern: For a text log in a format of your own, a regular expression (RE2 syntax) that
            matches the line of each request. Its named groups become the columns.
        where: One or more conditions that a row must meet to be kept. `"a=1"` and `"a!=1"` compare
            the column `a` with a value, and `"a~^/api"` and `"a!~^/api"` with a regular expression.
        rows: What each row holds, which is `"requests"` (one request), `"counts"` (the requests in
            an interval), `"rates"` (requests per second) or `"counter"` (a running total). By
            default it is detected.
        value_column: The column that holds the counts or rates, or several columns to add up.
        duration_column: If the log records when each request ended, the column of durations to
            subtract from those times.
        duration_unit: The unit of the logged durations, with the same choices as `unit`.
        start: Leave out the requests before this time. It may be a number of seconds from the
            beginning of the log, a length of time such as `"90min"`, a Unix timestamp or a date.
        end: Leave out the requests at or after this time, which has the same forms as `start`.
        scale: Multiply the load by this factor. A factor below 1 keeps a random sample.
        seed: The seed for the random arrivals that `scale` and a series of counts need.

    Returns:
        A `Trace`, whose `facts` record what was read and what was left out.

    Raises:
        ValueError: An option is invalid, or the log is damaged, ambiguous or too large. The main
            limits are 25 million lines, 5 billion requests from a series of counts, 4 GiB after
            decompression, 1 MiB on one line and 10,000 columns.
        OSError: A file does not exist or cannot be read.

    Examples:
        >>> from pathlib import Path
        >>> import serveralloc as sa
        >>> rows = ["time_ms,path", "0,/cart", "400,/health", "1500,/cart", "2250,/pay"]
        >>> _ = Path("log.csv").write_text("\\n".join(rows))
        >>> trace = sa.read_trace("log.csv", where="path!=/health")
        >>> trace.times.tolist()
        [0.0, 1.5, 2.25]
        >>> trace.facts.format, trace.facts.unit, trace.facts.skipped
        ('CSV', 'ms', 1)
    """
    keywords: dict[str, Any] = {name: x for name, x in locals().items() if name != "path"}
    # Imported here so that importing the package does not load pyarrow.
    from .build.collect import collect_files
    from .build.trace_builder import build_trace
    from .build.window import TraceWindow

    options = ReadOptions(**keywords)
    report = ReadReport()
    window = TraceWindow(options, report)
    names = find_files([path] if isinstance(path, str | bytes | os.PathLike) else path)
    log = collect_files(names, options, report)
    try:
        trace = build_trace(log, window)
    except ValueError as error:
        others = " and the other files" if len(names) > 1 else ""
        raise ValueError(f"{names[0]}{others}: {error}") from None
    for warning in report.warnings:
        warnings.warn(warning, stacklevel=2)
    return trace


def find_files(paths: Iterable[str | os.PathLike[str]]) -> list[str]:
    """Each file once. A name that no file has may be a pattern such as `logs/*.gz`."""
    found: dict[str, str] = {}
    for name in map(os.fsdecode, paths):
        if os.path.lexists(name):
            names = [name]
        else:
            names = sorted(filter(os.path.isfile, glob.glob(name, recursive=True)))
        if not names:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)
        for match in names:
            found.setdefault(os.path.realpath(match), match)
    if not 0 < len(found) <= MAX_FILES:
        raise ValueError(f"a log takes from 1 to {MAX_FILES:,} files, got {len(found):,}")
    return list(found.values())
