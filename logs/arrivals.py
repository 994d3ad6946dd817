"""From the collected rows of a log to its arrivals, and the facts about them."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .cells import listed, quoted
from .collect import Collected
from .durations import Durations
from .names import names_arrival, unit_in_name
from .options import Options, option
from .overlap import overlap, warn_of_copies
from .part import Part
from .report import Report, counted
from .series.intervals import Samples, intervals_of
from .series.judge import ask_what_rows_are, is_series, kind_of_series, spacing_of
from .tables.delimited import REPEATED_HEADER
from .tables.text import check_year
from .trace import Facts, Trace
from .values.dates import DateColumn
from .values.numbers import NumberColumn
from .values.units import SECONDS_IN, Times, to_seconds

__all__ = ["build_trace"]

_Floats = NDArray[np.float64]


def build_trace(log: Collected, options: Options, part: Part, report: Report) -> Trace:
    """Raises ValueError if the rows are ambiguous, or make too many requests."""
    plan = log.plan
    # A mark that either column proves holds for the other too.
    marks = (x.decimal for x in (log.times, log.sizes) if isinstance(x, NumberColumn))
    decimal = next(filter(None, marks), log.table.usual_decimal)
    times = _times(log, options, decimal, report)
    holds_series = plan.rows not in (None, "requests", "batches")
    # Sizes, or a column named for arrivals, say that the rows are requests.
    is_open = plan.clues.numeric and not (plan.service or names_arrival(plan.time[-1].name))
    if plan.rows is None and (is_open or plan.clues.counting):
        counts = None
        if log.values and not log.value_error:
            with suppress(ValueError):
                counts = log.values[0].values(decimal)
        holds_series = is_series(plan.clues, spacing_of(times.seconds), counts, report)

    sizes, service_time, interval, resolution = None, None, None, 0.0
    if holds_series:
        arrivals, interval = _from_series(log, options, times, decimal, part, report)
    else:
        _warn_of_oddities(log, times, report)
        warn_of_copies(times.seconds, [file.count for file in log.files], report)
        resolution = _resolution(times, report)
        batches = np.nan_to_num(log.values[0].values(".")) if plan.rows == "batches" else None
        if batches is not None:
            report.note(f"Each row is a batch of the requests in {quoted(plan.values[0].label)}.")
        arrivals = _less_durations(log, options, times, decimal, report)
        arrivals, rows = part.of_requests(arrivals, times, resolution, batches)
        if plan.service:
            sizes, unit = _sizes(log, times, decimal, report)
            sizes = sizes if rows is None else sizes[rows]
            service_time = float(sizes.mean()) * SECONDS_IN[unit] if unit else None

    _warn_of_strays(arrivals, report)
    report.tell_skipped()
    facts = Facts(
        format=log.table.name,
        column=" and ".join(column.label for column in plan.time),
        unit=times.unit,
        files=len(log.files),
        skipped=report.skipped.total(),
        resolution=resolution,
        interval=interval,
        service_time=service_time,
        notes=tuple(report.notes),
        warnings=tuple(report.warnings),
    )
    return Trace(arrivals, sizes, facts=facts)


def _times(log: Collected, options: Options, decimal: str | None, report: Report) -> Times:
    if isinstance(log.times, DateColumn):
        times = log.times.times()
        check_year(times, report)
        return times
    column, numbers = log.plan.time[0], log.times.numbers(decimal)
    doubts = Report()
    times = to_seconds(numbers, column, options.unit, log.plan.format.offset_unit, doubts)
    if doubts.warnings and log.plan.rows == "batches":
        raise ValueError(
            f"the times in {quoted(column.label)} have no unit; pass {option('unit', 'ms')} if "
            f"they are milliseconds, as in AIBrix's traces, or {option('unit', 's')}"
        )
    report.warnings += doubts.warnings
    if times.origin is None:
        if len(log.files) > 1 or report.skipped[REPEATED_HEADER]:
            if np.min(np.diff(times.seconds), initial=0) < -0.5 * times.seconds.max():
                report.warn(
                    "The times are offsets that begin again in each file, so the files are laid "
                    "over one another and not end to end."
                )
        elif options.time_column is None and _is_jumbled(times.seconds):
            report.warn(
                f"The numbers in {quoted(column.label)} are in no order, so they may be counts, "
                f"gaps or durations and not times. {option('time_column')} confirms them."
            )
    return times


def _is_jumbled(seconds: _Floats) -> bool:
    """Whether the rows go to and fro, by far more than those of a log that is written late."""
    steps = np.diff(seconds)
    travel = min(steps[steps > 0].sum(), -steps[steps < 0].sum())
    return seconds.size >= 10 and travel > seconds.max() * (1 + seconds.size / 1000)


def _from_series(
    log: Collected, options: Options, times: Times, decimal: str | None, part: Part, report: Report
) -> tuple[_Floats, float]:
    plan = log.plan
    if not plan.values:
        raise ask_what_rows_are(plan.clues.counting, "is one of several that count requests")
    if log.value_error:
        raise log.value_error
    if plan.service:
        raise ValueError(
            "its rows count requests, and say nothing of each one; give the command "
            f"--service-time, and no {option('service_column')}"
        )
    series = _samples(log, times.seconds, decimal, report)
    rows = None if plan.rows == "series" else plan.rows
    meaning = kind_of_series(plan.values, [values for _, values in series], rows)
    intervals = intervals_of(series, meaning, report)
    if not intervals.requests.size:
        raise ValueError("the counter has no two samples; export a longer range of time")
    if rows is None and meaning.kind == "counts":
        if plan.format.name == "Prometheus":
            raise ask_what_rows_are(plan.values, "may be a counter or a gauge")
        if intervals.requests.max() == 1:
            report.warn(
                "The counts are never above 1, as their averages would be. Export sums, or "
                f"confirm them with {option('rows', 'counts')}."
            )
    has_unit = options.unit or plan.time[0].unit or unit_in_name(plan.time[0].name)
    if intervals.step == 1 and times.unit == "s" and times.origin is None and not has_unit:
        report.warn(
            "The intervals are numbered, and are read as seconds. If they are minutes, pass "
            f"{option('unit', 'min')}; {option('unit', 's')} confirms seconds."
        )
    what = {
        "counts": "the requests in each interval",
        "rates": "requests a second"
        if meaning.period == 1
        else f"requests in {meaning.period:g} s",
        "counter": "a running total of requests",
    }[meaning.kind]
    report.note(
        f"Read {listed(column.label for column in plan.values)} as {what}. Arrivals are placed at "
        f"random within each interval of {intervals.step:,.6g} s (seed {options.seed}), so bursts "
        "shorter than that are lost."
    )
    return part.of_intervals(intervals, times), intervals.step


def _samples(
    log: Collected, seconds: _Floats, decimal: str | None, report: Report
) -> list[Samples]:
    """One series for each column of values, each set of labels and each file that overlaps."""
    labels = np.zeros(seconds.size, np.int32)
    if log.series:
        labels = pa.chunked_array(log.series).combine_chunks().indices.to_numpy()
    elif overlap(seconds, counts := [file.count for file in log.files]):
        labels = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        report.warn(
            "The files overlap in time, and are added up as the series of different servers. If "
            "they are exports of one series, cut them so that they do not overlap."
        )
    order = np.lexsort((seconds, labels))
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    columns = [amounts.values(decimal) for amounts in log.values]
    return [(seconds[rows], values[rows]) for values in columns for rows in groups]


def _resolution(times: Times, report: Report) -> float:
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


def _less_durations(
    log: Collected, options: Options, times: Times, decimal: str | None, report: Report
) -> _Floats:
    arrivals, start, missing = times.seconds, 0, 0
    for file in log.files:
        ends, start = arrivals[start : start + file.count], start + file.count
        if file.durations is None:
            missing += file.count
            continue
        logged = file.durations.logged(decimal, times.unit)
        if logged.unit is None:
            if options.time_column is None or options.duration_column is not None:
                raise ValueError(file.durations.unclear())
            report.warn(f"The times are those of ends, but {file.durations.unclear()}.")
            continue
        ends -= np.nan_to_num(logged.seconds)
        missing += int(np.isnan(logged.values).sum())
        label = quoted(file.durations.column.label)
        unit = "" if file.durations.has_units else f", in {logged.unit}"
        guess = f" (a guess, which {option('duration_unit')} overrides)" if logged.is_guess else ""
        report.note(f"The times are those of ends, so each arrival is less {label}{unit}{guess}.")
    if missing and any(file.durations for file in log.files):
        tell = report.warn if missing > 0.1 * arrivals.size else report.note
        tell(
            f"With no duration to subtract, {counted(missing, 'request')} kept the time of the end."
        )
    return arrivals


def _sizes(
    log: Collected, times: Times, decimal: str | None, report: Report
) -> tuple[_Floats, str | None]:
    """The sizes and, if they are durations, their unit."""
    assert log.plan.service
    if isinstance(log.sizes, Durations):
        logged = log.sizes.logged(decimal, times.unit)
        sizes, unit = logged.values, logged.unit
        if 0 < (missing := int(np.isnan(sizes).sum())) < sizes.size:
            sizes[np.isnan(sizes)] = np.nanmean(sizes)
            report.warn(f"With no duration logged, {counted(missing, 'request')} got the mean one.")
        if unit and logged.is_guess:
            report.note(
                f"The durations are read in {unit}; {option('duration_unit')} overrides that."
            )
    else:
        numbers = log.sizes.numbers(decimal)
        sizes, unit = numbers.offsets, None
        least, cited = numbers.least
        if least < 0:
            raise ValueError(f"{cited} is a negative size; correct or remove the row")
    if not (sizes > 0).any():
        raise ValueError(
            f"every value in the column {quoted(log.plan.service.label)} is zero or missing; "
            f"choose another with {option('service_column')}"
        )
    return sizes, unit


def _warn_of_oddities(log: Collected, times: Times, report: Report) -> None:
    for oddity, count in log.oddities.items():
        if 0 < count < times.seconds.size:
            report.warn(
                f"Some rows ({count:,}) {oddity.meaning}. To leave them out, pass "
                f"{option('where', f'{oddity.column}!~{oddity.pattern}')}."
            )


def _warn_of_strays(arrivals: _Floats, report: Report) -> None:
    """One row with a wrong clock would stretch the log, and lower its rate to match."""
    if arrivals.size >= 100:
        first, early, late, last = np.quantile(arrivals, [0, 0.02, 0.98, 1])
        if late - early < 0.05 * (last - first):
            report.warn(
                f"Nearly all the requests lie within {late - early:,.6g} s, and a few stretch the "
                f"log to {last - first:,.0f} s. {option('start')} and {option('end')} cut them off."
            )
