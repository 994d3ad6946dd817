"""From the samples of a series to the number of requests in each interval."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..options import option
from ..report import Report, counted
from .judge import Spacing, spacing_of
from .meaning import Meaning

__all__ = ["Intervals", "Samples", "intervals_of"]

_Floats = NDArray[np.float64]
# Times in ascending order, and the values at them.
Samples = tuple[_Floats, _Floats]


@dataclass(frozen=True)
class Intervals:
    """Spans of time, which may overlap, each with its requests. `step` is their usual length."""

    starts: _Floats
    ends: _Floats
    requests: _Floats
    step: float


def intervals_of(series: list[Samples], meaning: Meaning, report: Report) -> Intervals:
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
    return Intervals(starts[order], ends[order], requests[order], spacing.step)


def _are_holes(gaps: _Floats, spacing: Spacing) -> NDArray[np.bool_]:
    return gaps > (1.5 if spacing.is_regular else 3) * spacing.step


def _spans(
    times: _Floats, values: _Floats, spacing: Spacing, meaning: Meaning, report: Report
) -> tuple[_Floats, _Floats, _Floats]:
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


def _increases(times: _Floats, values: _Floats, report: Report) -> tuple[_Floats, _Floats, _Floats]:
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
        report.note("What the counter held at its first sample came earlier, and is left out.")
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
