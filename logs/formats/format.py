"""What a format's declaration can say."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

# The column that tells one series from another.
SERIES = "(series)"
# The warning for a load balancer's time for its target.
ONLY_TO_HEADERS = (
    "This log's durations end when the response's headers leave the target, so they are too short "
    "for streamed or large responses. If your service sends those, read the target's own log, or "
    "give the command --service-time."
)


class RowWarning(NamedTuple):
    """Rows that the user may not want. If some match and others do not, a warning says so."""

    column: str
    pattern: str
    meaning: str


@dataclass(frozen=True)
class Format:
    """A format. Where a column has several possible names, the first that is there counts.

    Attributes:
        name: For the user.
        sample: A line or two of the format, which the tests read.
        line: For a text log, the pattern of a request's line. Its named groups are columns.
        more: Patterns for columns that a line may lack, or quicker ways to a column of `line`.
        once: A pattern that a line holds only once, to find joined lines. By default `line`.
        has_pairs: Whether each `key=value` on the line is a column too.
        opens_with_time_cell: Whether the line opens as a row of a table does.
        fields: For any other log, patterns of which each must match the name of some column.
        time: The column of times. With none, it is found as in any table.
        is_end: Whether that time is when the request ended.
        offset_unit: The unit of times that are whole numbers and not epochs.
        duration: The column of durations.
        duration_unit: Their unit, where the values do not carry one.
        duration_warning: What the user must be told if the durations are used.
        end: In a text log with no durations, the column of ends from which they are computed.
        has_timings: Whether the durations' group holds several timings, of which the longest
            counts.
        where: Conditions that the rows of requests meet, as far as their columns are there.
        where_timed: The conditions to use instead when the durations are wanted.
        marks: Columns of which a request has at least one filled.
        service: The column that names the service. If the rows have several, the user must choose.
        may_mix_services: Whether several draw a warning instead, and are read together.
        row_warnings: See `RowWarning`.
        rows: What the rows are: one of `options.ROWS`, "batches" of requests, a "series" of a
            kind that remains to be found, or None if they may be anything.
        value: The column of counts, rates or batches.
        label_prefix: The start of the names of columns that label a series, and count nothing.
        has_gauges: Whether a name such as `requests` may be a level as well as a count.
        note: What the user should know of the format.
    """

    name: str
    sample: str = ""
    line: str = ""
    more: tuple[str, ...] = ()
    once: str = ""
    has_pairs: bool = False
    opens_with_time_cell: bool = False
    fields: tuple[str, ...] = ()
    time: tuple[str, ...] = ("time",)
    is_end: bool = False
    offset_unit: str | None = None
    duration: str = "duration"
    duration_unit: str | None = None
    duration_warning: str = ""
    end: str = ""
    has_timings: bool = False
    where: tuple[str, ...] = ()
    where_timed: tuple[str, ...] = ()
    marks: tuple[str, ...] = ()
    service: str = ""
    may_mix_services: bool = False
    row_warnings: tuple[RowWarning, ...] = ()
    rows: str | None = "requests"
    value: str = ""
    label_prefix: str = ""
    has_gauges: bool = False
    note: str = ""


class DocumentFormat(NamedTuple):
    """A format of nested JSON, and the way from a document to flat records.

    Attributes:
        format: What the records hold.
        matches: Whether a parsed document is of this format.
        records: The records of one document. It takes the `ReadReport` too.
        finish: If some records depend on others, a last pass over a file's lines and records.
    """

    format: Format
    matches: Callable[[Any], bool]
    records: Callable[..., Iterable[dict[str, Any]]]
    finish: Callable[..., Iterator[tuple[int, dict[str, Any]]]] | None = None
