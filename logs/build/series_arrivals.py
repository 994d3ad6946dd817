"""From a series of counts, rates or running totals to arrivals."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..counts_trace import CountsTrace
from ..detect.classify_rows import TimeSpacing, ask_what_rows_are, kind_of_series, spacing_of
from ..detect.column_hints import CountKind
from ..messages import ReadReport, counted, listed, option
from ..values.cells import Flags, Floats
from ..values.column_names import unit_in_name
from ..values.numbers import RowTimes
from .collect import LogColumns
from .window import MAX_REQUESTS, TraceWindow, whole_counts

# Times in ascending order, and the values at them.
Samples = tuple[Floats, Floats]


@dataclass(frozen=True)
class IntervalCounts:
    """Spans of time, which may overlap, each with its requests. `step` is their usual length."""

    starts: Floats
    ends: Floats
    requests: Floats
    step: float


def intervals_of(series: list[Samples], meaning: CountKind, report: ReadReport) -> IntervalCounts:
    """The sum of several series, which need not be sampled at the same moments."""
    all_times = np.unique(np.concatenate([times for times, _ in series]))
    if all_times.size < 2:
        raise ValueError("a series with one time has no interval; export a range of time")
    longest = max((times for times, _ in series), key=len)
    spacing = spacing_of(longest if longest[-1] > longest[0] else all_times)
    if len(series) > 1:
        report.note(f"Added up {len(series):,} series.")
    if missing := sum(int(np.isnan(values).sum()) for _, values in series):
        report.warn(f"Found no value at {counted(missing, 'sample')}, so requests may be missing.")

    if meaning.kind == "counter":
        pieces = [_increases(*samples, report) for samples in series]
    else:
        pieces = [_spans(*samples, spacing, meaning, report) for samples in series]
        gaps = np.diff(all_times)
        if (holes := gaps[_are_holes(gaps, spacing)]).size:
            report.warn(
                f"The series has {counted(holes.size, 'gap')} with no sample, "
                f"{(holes - spacing.step).sum():,.6g} s in all, which are read as having no "
                "requests."
            )
    starts, ends, requests = map(np.concatenate, zip(*pieces, strict=True))
    order = np.argsort(starts, kind="stable")
    return IntervalCounts(starts[order], ends[order], requests[order], spacing.step)


def _are_holes(gaps: Floats, spacing: TimeSpacing) -> Flags:
    return gaps > (1.5 if spacing.is_regular else 3) * spacing.step


def _spans(
    times: Floats, values: Floats, spacing: TimeSpacing, meaning: CountKind, report: ReadReport
) -> tuple[Floats, Floats, Floats]:
    """The start, the end and the requests of each count or rate."""
    times, which = np.unique(times, return_inverse=True)
    if times.size < values.size:
        report.warn(
            "Rows that share a time are added up. If they repeat one another or measure different "
            f"things, keep one kind with {option('where')}."
        )
    totals = np.bincount(which, np.nan_to_num(values)).astype(np.float64)
    gaps = np.diff(times)
    lengths = np.where(_are_holes(gaps, spacing), spacing.step, gaps)
    if meaning.kind == "counts":
        return times, times + np.append(lengths, spacing.step), totals
    # A rate is measured over the time before its sample, as Prometheus does.
    lengths = np.append(spacing.step, lengths)
    return times - lengths, times, totals * lengths / meaning.period


def _increases(times: Floats, values: Floats, report: ReadReport) -> tuple[Floats, Floats, Floats]:
    """What a counter gained between its samples. After a reset it has counted from zero."""
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    if not times.size:
        return times, times, times
    times, firsts = np.unique(times, return_index=True)
    highest = np.maximum.reduceat(values, firsts)
    if 4 * np.count_nonzero(highest != np.minimum.reduceat(values, firsts)) > times.size:
        raise ValueError(
            "the counter has several values at one time, so its rows mix several series; "
            f"keep one with {option('where')}"
        )
    if highest[0] > 0:
        report.note(
            "The counter's value at its first sample counts earlier requests, which are left out."
        )
    gains, gaps = np.diff(highest), np.diff(times)
    fell = gains < 0
    # A sum of counters also falls when just one of them restarts, but nowhere near to zero.
    fastest = np.max(gains[~fell] / gaps[~fell], initial=0)
    is_partial = fell & (highest[1:] > 3 * fastest * gaps)
    if is_partial.any():
        report.warn(
            "The counter falls without restarting from zero, as a sum of counters does. "
            "Those intervals are read as having no requests; export its rate instead."
        )
    if (fell & ~is_partial).any():
        report.note("The counter is reset, and is taken to count on from zero each time.")
    return times[:-1], times[1:], np.select([is_partial, fell], [0, highest[1:]], gains)


def series_arrivals(
    log: LogColumns, times: RowTimes, window: TraceWindow
) -> tuple[Floats | CountsTrace, float]:
    roles = log.roles
    if not roles.values:
        raise ask_what_rows_are(roles.hints.counting, "is one of several that count requests")
    if roles.service:
        raise ValueError(
            "its rows count requests, and hold no durations or sizes; give the command "
            f"--service-time, and no {option('service_column')}"
        )
    series = _samples(log, times.seconds)
    rows = None if roles.rows == "series" else roles.rows
    meaning = kind_of_series(roles.values, [values for _, values in series], rows, roles.format)
    intervals = intervals_of(series, meaning, log.report)
    if not intervals.requests.size:
        raise ValueError("the counter has no two samples; export a longer range of time")
    if rows is None and meaning.kind == "counts" and intervals.requests.max() == 1:
        log.report.warn(
            "The counts are never above 1, as their averages would be. Export sums, or "
            f"confirm them with {option('rows', 'counts')}."
        )
    has_unit = log.options.unit or roles.time[0].unit or unit_in_name(roles.time[0].name)
    if intervals.step == 1 and times.unit == "s" and times.origin is None and not has_unit:
        log.report.warn(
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
    log.report.note(
        f"Read {listed(column.label for column in roles.values)} as {what}. Arrivals are placed at "
        f"random within each interval of {intervals.step:,.6g} s (seed {log.options.seed}), so "
        "bursts shorter than that are lost."
    )
    return _place_arrivals(intervals, times, window), intervals.step


def _samples(log: LogColumns, seconds: Floats) -> list[Samples]:
    """One series for each column of values, each set of labels and each file that overlaps."""
    labels = np.zeros(seconds.size, np.int32)
    if log.series:
        labels = pa.chunked_array(log.series).combine_chunks().indices.to_numpy()
    elif any(later.min() < earlier.max() for earlier, later in log.adjacent_files(seconds)):
        labels = np.repeat(np.arange(len(log.counts), dtype=np.int32), log.counts)
        log.report.warn(
            "The files overlap in time, and are added up as the series of different servers. If "
            "they are exports of one series, cut them so that they do not overlap."
        )
    order = np.lexsort((seconds, labels))
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    columns = [amounts.values(log.decimal) for amounts in log.values]
    return [(seconds[rows], values[rows]) for values in columns for rows in groups]


def _place_arrivals(
    intervals: IntervalCounts, times: RowTimes, window: TraceWindow
) -> Floats | CountsTrace:
    """Arrivals at random within each interval. Too many to hold are made as they are needed."""
    start, end = window.bounds(float(intervals.starts.min()), float(intervals.ends.max()), times)
    starts, ends = np.clip(intervals.starts, start, end), np.clip(intervals.ends, start, end)
    requests = intervals.requests * (ends - starts) / (intervals.ends - intervals.starts)
    total = window.total(float(requests.sum()), float(intervals.requests.sum()))
    counts = window.thinned(requests, total) if window.scale < 1 else whole_counts(requests, total)
    if total > MAX_REQUESTS:
        return CountsTrace.of_intervals(starts, ends, counts, int(window.rng.integers(2**63)))
    arrivals = window.rng.random(total)
    arrivals *= np.repeat(ends - starts, counts)
    arrivals += np.repeat(starts, counts)
    arrivals.sort()
    return arrivals
