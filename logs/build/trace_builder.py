"""From the collected rows of a log to its arrivals, and the facts about them."""

from contextlib import suppress

import numpy as np

from ..counts_trace import CountsTrace
from ..detect.classify_rows import is_series
from ..detect.row_filter import check_one_service, warn_if_logged_twice
from ..messages import ReadReport, counted, option, quoted
from ..read.csv_tables import REPEATED_HEADER
from ..trace import Facts, Trace
from ..values.cells import Floats
from ..values.dates import DateColumn
from ..values.numbers import SECONDS_IN, RowTimes, to_seconds
from .collect import DurationColumn, LogColumns
from .series_arrivals import series_arrivals
from .window import TraceWindow

# Two servers may well agree on a few times.
_FEWEST_COPIED = 9


def build_trace(log: LogColumns, window: TraceWindow) -> Trace:
    """Raises ValueError if the rows are ambiguous, or make too many requests."""
    roles = log.roles
    check_one_service(roles.format, log.report)
    times = _times(log)
    counts = None
    if roles.rows is None and log.values:
        with suppress(ValueError):
            counts = log.values[0].values(log.decimal)

    sizes, service_time, interval, resolution = None, None, None, 0.0
    if is_series(roles.rows, roles.hints, times.seconds, counts, log.report):
        arrivals, interval = series_arrivals(log, times, window)
    else:
        _warn_of_rows(log, times)
        _warn_of_copies(log, times.seconds)
        # Spans and a browser's entries name their service, so none stands for another.
        if not log.options.where and not roles.format.service:
            warn_if_logged_twice(roles.others, times.seconds[: log.counts[0]], log.report)
        resolution = _resolution(times, log.report)
        batches = np.nan_to_num(log.values[0].values(".")) if roles.rows == "batches" else None
        if batches is not None:
            log.report.note(
                f"Each row is a batch of the requests in {quoted(roles.values[0].label)}."
            )
        arrivals = _subtract_durations(log, times)
        arrivals, rows = window.of_requests(arrivals, times, resolution, batches)
        if roles.service:
            sizes, unit = _sizes(log, times)
            sizes = sizes if rows is None else sizes[rows]
            service_time = float(sizes.mean()) * SECONDS_IN[unit] if unit else None

    if not isinstance(arrivals, CountsTrace):
        _warn_of_outliers(arrivals, log.report)
    log.report.tell_skipped()
    facts = Facts(
        format=log.table.name,
        column=" and ".join(column.label for column in roles.time),
        unit=times.unit,
        files=len(log.counts),
        skipped=log.report.skipped.total(),
        resolution=resolution,
        interval=interval,
        service_time=service_time,
        notes=tuple(log.report.notes),
        warnings=tuple(log.report.warnings),
        scale=window.scale,
    )
    if isinstance(arrivals, CountsTrace):
        return arrivals.with_facts(facts)
    return Trace(arrivals, sizes, facts=facts)


def _times(log: LogColumns) -> RowTimes:
    if isinstance(log.times, DateColumn):
        if log.times.lacks_year:
            log.report.note("The times have no year, and are read as dates in 2000.")
        return log.times.times()
    column, numbers = log.roles.time[0], log.times.numbers(log.decimal)
    unit = log.options.unit or column.unit
    times = to_seconds(numbers, column.name, unit, log.roles.format.offset_unit)
    if times.may_be_milliseconds:
        if log.roles.rows == "batches":
            raise ValueError(
                f"the times in {quoted(column.label)} have no unit; pass {option('unit', 'ms')} if "
                f"they are milliseconds, as in AIBrix's traces, or {option('unit', 's')}"
            )
        log.report.warn(
            f"The times in {quoted(column.label)} have no unit, and are read as seconds: a span of "
            f"{times.seconds.max():,.0f} s. If they are milliseconds, pass {option('unit', 'ms')}; "
            f"{option('unit', 's')} confirms seconds."
        )
    if times.origin is None:
        if len(log.counts) > 1 or log.report.skipped[REPEATED_HEADER]:
            if np.min(np.diff(times.seconds), initial=0) < -0.5 * times.seconds.max():
                log.report.warn(
                    "The times are offsets that begin again in each file, so the files are laid "
                    "over one another and not end to end."
                )
        elif (
            log.options.time_column is None
            and not log.roles.format.time
            and _is_unordered(times.seconds)
        ):
            log.report.warn(
                f"The numbers in {quoted(column.label)} are in no order, so they may be counts, "
                f"gaps or durations and not times. {option('time_column')} confirms them."
            )
    return times


def _is_unordered(seconds: Floats) -> bool:
    """Whether the rows go to and fro, by far more than those of a log that is written late."""
    steps = np.diff(seconds)
    travel = min(steps[steps > 0].sum(), -steps[steps < 0].sum())
    return seconds.size >= 10 and travel > seconds.max() * (1 + seconds.size / 1000)


def _resolution(times: RowTimes, report: ReadReport) -> float:
    """The tick to which the times were cut, or 0. One request at every tick shows no cutting."""
    ticks = times.seconds / times.tick
    if not np.array_equal(ticks, np.rint(ticks)):
        return 0.0
    gaps = np.diff(np.sort(ticks))
    if not gaps.size or gaps.min() == gaps.max() > 0:
        return 0.0
    steps = gaps[gaps > 0]
    is_coarser = steps.size >= 2 and gaps.size >= 2 * steps.size and not (steps % steps.min()).any()
    if is_coarser and steps.min() >= 5:
        report.warn(
            f"The requests come in batches, at multiples of {steps.min() * times.tick:,.0f} s. If "
            "the times were rounded to that, the bursts are false; export counts instead."
        )
    return times.tick


def _warn_of_rows(log: LogColumns, times: RowTimes) -> None:
    for row_warning, count in log.report.unwanted.items():
        if 0 < count < times.seconds.size:
            log.report.warn(
                f"Some rows ({count:,}) {row_warning.meaning}. To leave them out, pass "
                f"{option('where', f'{row_warning.column}!~{row_warning.pattern}')}."
            )


def _warn_of_outliers(arrivals: Floats, report: ReadReport) -> None:
    """One row with a wrong clock would stretch the log, and lower its rate to match."""
    if arrivals.size >= 100:
        first, early, late, last = np.quantile(arrivals, [0, 0.02, 0.98, 1])
        if late - early < 0.05 * (last - first):
            report.warn(
                f"Nearly all the requests lie within {late - early:,.6g} s, and a few stretch the "
                f"log to {last - first:,.0f} s. {option('start')} and {option('end')} cut them off."
            )


def _warn_of_copies(log: LogColumns, seconds: Floats) -> None:
    """Warn if two files have the very same times for as long as they overlap."""
    for earlier, later in log.adjacent_files(seconds):
        # Either file may hold only a part of the first and the last second.
        start, end = later.min(), min(earlier.max(), later.max())
        one, other = (np.sort(x[(x > start) & (x < end)]) for x in (earlier, later))
        if one.size >= _FEWEST_COPIED and np.array_equal(one, other):
            log.report.warn(
                "Two of the files have the same times, so one may be a copy, or partly so."
            )


def _subtract_durations(log: LogColumns, times: RowTimes) -> Floats:
    missing = 0
    for ends, durations in zip(log.by_file(times.seconds), log.durations, strict=True):
        if durations is None:
            missing += ends.size
            continue
        values, unit = durations.logged(log.decimal, times.unit, log.report)
        label = quoted(durations.column.label)
        if unit is None:
            problem = (
                f"the durations in {label} have no unit; pass {option('duration_unit', 'ms')}, "
                "or s, us or ns"
            )
            if log.options.time_column is None or log.options.duration_column is not None:
                raise ValueError(problem)
            log.report.warn(f"The log gives the times at which requests ended, but {problem}.")
            continue
        ends -= np.nan_to_num(values * SECONDS_IN[unit])
        missing += int(np.isnan(values).sum())
        unit = "" if durations.has_units else f" (in {unit})"
        log.report.note(
            f"The log gives the times at which requests ended, so {label}{unit} is subtracted to "
            "get the arrivals."
        )
    if missing and any(log.durations):
        tell = log.report.warn if missing > 0.1 * times.seconds.size else log.report.note
        tell(
            f"With no duration to subtract, {counted(missing, 'request')} kept the end time as the "
            "arrival time."
        )
    return times.seconds


def _sizes(log: LogColumns, times: RowTimes) -> tuple[Floats, str | None]:
    """The sizes and, if they are durations, their unit."""
    assert log.roles.service
    if isinstance(log.sizes, DurationColumn):
        sizes, unit = log.sizes.logged(log.decimal, times.unit, log.report)
        if 0 < (missing := int(np.isnan(sizes).sum())) < sizes.size:
            sizes[np.isnan(sizes)] = np.nanmean(sizes)
            log.report.warn(
                f"With no duration logged, {counted(missing, 'request')} got the mean duration."
            )
    else:
        numbers = log.sizes.numbers(log.decimal)
        sizes, unit = np.concatenate(numbers.parts), None
        least, cited = numbers.least
        if least < 0:
            raise ValueError(f"{cited} is a negative size; correct or remove the row")
    if not (sizes > 0).any():
        raise ValueError(
            f"every value in the column {quoted(log.roles.service.label)} is zero or missing; "
            f"choose another with {option('service_column')}"
        )
    return sizes, unit
