"""From the samples of a series to the number of requests in each interval."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..options import option
from ..report import Report, counted
from .judge import spacing_of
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
    """The sum of several series."""
    times = np.concatenate([times for times, _ in series])
    values = np.concatenate([values for _, values in series])
    spacing = spacing_of(times)
    if spacing.distinct < 2:
        raise ValueError("a series with one time has no interval; export a range of time")
    if len(series) > 1:
        report.note(f"Added up {len(series):,} series.")
    if missing := int(np.isnan(values).sum()):
        report.warn(f"Found no value at {counted(missing, 'sample')}, so requests may be missing.")
    if meaning.kind == "counter":
        pieces = [_increases(*samples, report) for samples in series]
        starts, ends, requests = map(np.concatenate, zip(*pieces, strict=True))
        return Intervals(starts, ends, requests, spacing.step)

    if any((np.diff(times) == 0).any() for times, _ in series):
        report.warn(
            "Rows that share a time are added up. If they repeat one another or measure different "
            f"things, keep one kind with {option('where')}."
        )
    times, which = np.unique(times, return_inverse=True)
    totals = np.bincount(which, np.nan_to_num(values)).astype(np.float64)
    gaps = np.diff(times)
    is_hole = gaps > (1.5 if spacing.is_regular else 3) * spacing.step
    if is_hole.any():
        empty = (gaps[is_hole] - spacing.step).sum()
        report.warn(
            f"The series has {counted(is_hole.sum(), 'gap')} with no sample, {empty:,.6g} s in "
            "all, which are read as having no requests."
        )
    lengths = np.where(is_hole, spacing.step, gaps)
    if meaning.kind == "counts":
        return Intervals(times, times + np.append(lengths, spacing.step), totals, spacing.step)
    # A rate is measured over the time before its sample, as Prometheus does.
    lengths = np.append(spacing.step, lengths)
    return Intervals(times - lengths, times, totals * lengths / meaning.period, spacing.step)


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
