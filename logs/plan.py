"""Choosing what to read from one table."""

import re
from dataclasses import dataclass, replace

from .cells import listed, quoted
from .columns import Column, choose_time_columns, find_column, named
from .filters import Filter
from .formats import Format, Oddity
from .mixed import note_probes, warn_if_mixed, warn_if_repeated
from .names import is_duration_name, is_end_name, is_time_name, same_name, words_of
from .options import Options, option
from .parse import unknown_text
from .report import Report
from .series.meaning import Clues, find_clues, meaning_of
from .tables.json_documents import SERIES
from .tables.table import Table
from .values.numbers import is_number

__all__ = ["Plan", "make_plan"]

_ANY_TABLE = Format("", time=(), duration="", rows=None)


@dataclass(frozen=True)
class Plan:
    """The columns of a table, by their use.

    Attributes:
        format: The table's format, or one that declares nothing.
        rows: What the rows are, as in `Format`.
        time: One column, or one of dates and one of times of day.
        duration: The durations to subtract from the times.
        service: The sizes.
        is_timed: Whether those are durations.
        values: The counts, rates or batches, if the rows are or may be such.
        series: The column that tells several series apart.
        clues: What the columns beside the times suggest.
    """

    format: Format
    rows: str | None
    filter: Filter
    time: list[Column]
    duration: Column | None
    service: Column | None
    is_timed: bool
    values: list[Column]
    series: Column | None
    oddities: list[tuple[Column, Oddity]]
    clues: Clues


def make_plan(table: Table, options: Options, report: Report) -> Plan:
    """Raises ValueError if the table and the options leave a choice open."""
    known = _format(table)
    service = _service(table.columns, known, options)
    is_timed = service is not None and (
        is_duration_name(service.name) or service == named(table.columns, known.duration)
    )
    if is_timed and known.where_timed:
        known = replace(known, where=known.where_timed)
    chosen = Filter(table.columns, () if table.is_filtered else options.where, report, known)
    columns = chosen.narrow(table.columns)

    values = [find_column(columns, name, "value_column") for name in options.value_column]
    time = _time(table, columns, known, options, service)
    if service in time:
        raise ValueError(
            f"the column {quoted(time[-1].label)} cannot hold both the times and the sizes; "
            f"change {option('time_column')} or {option('service_column')}"
        )
    others = [column for column in columns if column not in time]
    clues = find_clues([column for column in others if column != service])
    if service is not None:
        clues = replace(clues, has_details=True)

    rows = options.rows or ("series" if values and known.rows in (None, "requests") else known.rows)
    batch = named(others, "requests")
    if rows is None and batch and all(re.fullmatch(r"\[\d+ items\]|", x) for x in batch.sample):
        rows, values = "batches", [batch]
    elif rows != "requests":
        values = values or _values(others, clues, known, rows)
    if rows is None and not options.where:
        warn_if_repeated(others, report)
        if not options.pattern and not any(named(columns, name) for name in known.marks):
            warn_if_mixed(others, report)
    note_probes(others, report)
    if known.note:
        report.note(known.note)

    oddities = [(named(columns, oddity.column), oddity) for oddity in known.oddities]
    # The rows of a series have no durations, and need no advice on them.
    is_counted = rows not in (None, "requests") or (values and not clues.describe_requests)
    duration = _duration(others, time[-1], known, options, Report() if is_counted else report)
    return Plan(
        *(known, rows, chosen, time, duration, service, is_timed, values, named(others, SERIES)),
        [(column, oddity) for column, oddity in oddities if column],
        clues,
    )


def _format(table: Table) -> Format:
    known = table.format or _ANY_TABLE
    # Some logs give nginx's name for a duration to the time of arrival.
    duration = named(table.columns, known.duration)
    if duration and known.fields and known.is_end and _holds_times(duration):
        return _ANY_TABLE
    return known


def _holds_times(column: Column) -> bool:
    is_epoch = any(re.fullmatch(r"\d{10}(\d{3})?(\.\d+)?", x) for x in column.sample[:1])
    return column.kind == "datetime" or (is_epoch and is_time_name(column.name))


def _service(columns: list[Column], known: Format, options: Options) -> Column | None:
    wanted = options.service_column
    if wanted is None:
        return None
    if wanted != "duration" or named(columns, "duration"):
        return find_column(columns, wanted, "service_column")
    found = _durations(columns, known)
    if len(found) == 1:
        return found[0]
    problem = f"could be in any of {listed(x.label for x in found)}" if found else "are not logged"
    raise ValueError(
        f"the durations of the requests {problem}; give the command --service-time, or name a "
        f"column with {option('service_column')}"
    )


def _durations(columns: list[Column], known: Format) -> list[Column]:
    if column := named(columns, known.duration):
        return [column]
    found = [x for x in columns if is_duration_name(x.name) and x.kind in ("number", "clock", None)]
    return [column for column in found if "duration" in words_of(column.name)] or found


def _time(
    table: Table, columns: list[Column], known: Format, options: Options, service: Column | None
) -> list[Column]:
    wanted = options.time_column
    if wanted is not None:
        return choose_time_columns(columns, wanted, service)
    declared = next(filter(None, (named(columns, name) for name in known.time)), None)
    try:
        time = choose_time_columns(columns, declared.index + 1 if declared else None, service)
    except ValueError:
        if table.stamped_line:
            raise unknown_text(table.stamped_line) from None
        raise
    is_plausible = time[-1].kind and len(time[-1].name) < 40 and is_time_name(time[-1].name)
    if table.stamped_line and not is_plausible and not _holds_epochs(time[-1]):
        raise unknown_text(table.stamped_line)
    if len(columns) == 1 and meaning_of(time[0]) and not is_time_name(time[0].name):
        raise ValueError(
            f"the column {quoted(time[0].name)} looks like counts, and there are no times; add a "
            f"column of them, or pass {option('time_column')} if these are the times"
        )
    return time


def _holds_epochs(column: Column) -> bool:
    return all(is_number(x) and re.match(r"[1-3]\d{9}", x) for x in column.sample)


def _duration(
    others: list[Column], time: Column, known: Format, options: Options, report: Report
) -> Column | None:
    if options.duration_column is not None:
        wanted = options.duration_column
        found = _durations(others, known) if wanted == "duration" else []
        return found[0] if len(found) == 1 else find_column(others, wanted, "duration_column")
    found = _durations(others, known)
    is_declared = any(same_name(time.name, name) for name in known.time)
    if not (known.is_end if is_declared else is_end_name(time.name)):
        if found and not known.time and not {"start", "arrival"} & set(words_of(time.name)):
            report.note(
                f"If {quoted(time.label)} is when a request ended, pass "
                f"{option('duration_column')} as {quoted(found[0].label)} to subtract that."
            )
        return None
    if len(found) == 1:
        return found[0]
    if found and options.time_column is None:
        raise ValueError(
            f"{quoted(time.label)} is when a request ended, and its duration could be in any of "
            f"{listed(x.label for x in found)}; pass {option('duration_column')}"
        )
    report.warn(
        f"{quoted(time.label)} is when a request ended, and is read as its arrival, which smooths "
        f"bursts. If a column holds the durations, pass it as {option('duration_column')}."
    )
    return None


def _values(others: list[Column], clues: Clues, known: Format, rows: str | None) -> list[Column]:
    """The column of counts or rates. While the rows may yet be requests, only a clear one."""
    if rows == known.rows and (column := named(others, known.value)):
        return [column]
    if rows is None:
        return clues.counting if len(clues.counting) == 1 else []
    fitting = [x for x in clues.numeric if (meaning := meaning_of(x)) and meaning.kind == rows]
    # Prometheus's labels may be numbers too.
    others = [x for x in others if not (known.rows and x.name.startswith("metric."))]
    numeric = [column for column in clues.numeric if column in others]
    found = fitting or clues.counting or numeric or [x for x in others if x.kind == "number"]
    if len(found) == 1:
        return found
    if not found:
        raise ValueError(f"no column holds counts or rates; pass {option('value_column')}")
    raise ValueError(
        f"the requests could be counted in any of {listed(x.label for x in found)}; pass "
        f"{option('value_column')} as one of them, or as several to add up"
    )
