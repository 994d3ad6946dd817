"""Cutting a log to a window of time, and scaling its load."""

import math
import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...mdp.checks import positive
from ..detect.table import kind_of
from ..messages import ReadReport, counted, option
from ..options import Bound, ReadOptions
from ..values.cells import Cells, Floats
from ..values.dates import DateColumn
from ..values.numbers import SECONDS_IN, RowTimes, epoch_unit
from ..values.quantities import duration_of

MAX_REQUESTS = 25_000_000
# The arrivals of a series of counts need not all be held at once.
_MAX_FROM_COUNTS = 5_000_000_000
# Half a microsecond, which is more than the rounding of an epoch in a float.
_SLACK = 5e-7
# Copies of a request lie within so many usual gaps of it, so that they do not come as one batch.
_COPY_REACH = 10

_Indices = NDArray[np.intp]


@dataclass(frozen=True)
class _WindowEdge:
    """Seconds from the log's start, or else since 1970 in a zone that may not have been given."""

    seconds: float
    is_date: bool = False
    has_zone: bool = True


class TraceWindow:
    """Applies `start`, `end` and `scale`, and the limit on requests after them."""

    def __init__(self, options: ReadOptions, report: ReadReport) -> None:
        self._start = _parse_edge("start", options.start, options.date_order)
        self._end = _parse_edge("end", options.end, options.date_order)
        self.scale, self._report = options.scale, report
        # Its own stream, so that a replay with the same seed draws other numbers.
        self.rng = np.random.default_rng([1, options.seed])

    def of_requests(
        self, arrivals: Floats, times: RowTimes, resolution: float, batches: Floats | None
    ) -> tuple[Floats, _Indices | None]:
        """The arrivals to keep, and the row of each unless they are simply all the rows."""
        if not (self._start or self._end) and self.scale == 1 and batches is None:
            return arrivals, None
        start, end = self.bounds(float(arrivals.min()), float(arrivals.max()), times)
        rows = np.flatnonzero((arrivals >= start - _SLACK) & (arrivals < end - _SLACK))
        counts = np.ones(arrivals.size) if batches is None else batches
        total = self.total(float(counts[rows].sum()), float(counts.sum()), MAX_REQUESTS)
        if self.scale <= 1:
            rows = np.repeat(rows, self.thinned(counts[rows], total))
            return arrivals[rows], rows

        rows = np.repeat(rows, counts[rows].astype(np.intp))
        kept = arrivals[rows]
        whole, rest = divmod(total - rows.size, rows.size)
        copies = np.append(np.tile(rows, whole), self.rng.choice(rows, rest, replace=False))
        moved = _jitter(arrivals[copies], np.sort(kept), resolution, self.rng)
        return np.append(kept, moved), np.append(rows, copies)

    def bounds(self, first: float, last: float, times: RowTimes) -> tuple[float, float]:
        start = self._seconds(self._start, first, times) if self._start else first
        end = self._seconds(self._end, first, times) if self._end else math.inf
        if self._start and self._end and start >= end:
            raise ValueError(f"{option('start')} is not before {option('end')}; swap or move them")
        if start > last + _SLACK or end <= first:
            begins = ""
            if times.origin is not None:
                edge = timedelta(seconds=round(times.origin + first + (times.zone or 0)))
                begins = f" begins at {datetime(1970, 1, 1) + edge} and"
            raise ValueError(
                f"the log{begins} lasts {last - first:,.6g} s; move {option('start')} and "
                f"{option('end')} within that"
            )
        return start, end

    def _seconds(self, edge: _WindowEdge, first: float, times: RowTimes) -> float:
        if not edge.is_date:
            return first + edge.seconds
        if times.origin is None:
            raise ValueError(
                f"its times have no certain date; give {option('start')} and {option('end')} as "
                "lengths of time from its beginning, such as 90min"
            )
        if edge.has_zone:
            if times.zone is None:
                self._report.warn("The log names no time zone, and is taken to be in UTC.")
            return edge.seconds - times.origin
        if times.zone is not None:
            self._report.note(f"The start and end are taken as UTC{times.zone / 3600:+g}.")
        return edge.seconds - (times.zone or 0) - times.origin

    def total(self, kept: float, logged: float, most: int = _MAX_FROM_COUNTS) -> int:
        """The number of requests to make, checked before any is."""
        wanted = kept * self.scale
        if wanted >= most + 0.5:
            fits = most / kept
            digit = 10.0 ** math.floor(math.log10(fits))
            raise ValueError(
                f"it would make {wanted:,.0f} requests, past the limit of {most:,}; pass "
                f"{option('scale')} as {fits // digit * digit:.1g} or less, or take a part with "
                f"{option('start')} and {option('end')}"
            )
        if round(wanted) == 0:
            raise ValueError(
                f"no request is left of its {logged:,.0f}; check its values, "
                f"{option('start')}, {option('end')} and {option('scale')}"
            )
        if self._start or self._end:
            self._report.note(f"The part chosen holds {kept:,.0f} of {counted(logged, 'request')}.")
        if self.scale != 1:
            self._report.note(
                f"Scaled by {self.scale:g}, from {counted(kept, 'request')} to {wanted:,.0f}."
            )
        return round(wanted)

    def thinned(self, requests: Floats, total: int) -> NDArray[np.int64]:
        """How many of each group are among `total` requests picked at random."""
        logged = round(requests.sum())
        if logged == total:
            return whole_counts(requests, total)
        if logged < 10**9:  # NumPy's limit for drawing without replacement
            return self.rng.multivariate_hypergeometric(whole_counts(requests, logged), total)
        return self.rng.multinomial(total, requests / requests.sum())


def whole_counts(requests: Floats, total: int) -> NDArray[np.int64]:
    """Whole numbers in proportion that add up to `total`. Fractions carry over to the next."""
    running = np.cumsum(requests)
    return np.diff(np.rint(running * (total / running[-1])), prepend=0).astype(np.int64)


def _jitter(copies: Floats, kept: Floats, resolution: float, rng: np.random.Generator) -> Floats:
    span = kept[-1] - kept[0]
    if span == 0:
        return copies
    reach = min(_COPY_REACH * float(np.median(np.diff(kept))), span)
    shifts = rng.uniform(-reach, reach, copies.size)
    if resolution:
        shifts = np.rint(shifts / resolution) * resolution
    # Those that would leave the log's span are reflected back into it.
    return kept[-1] - np.abs(span - np.abs(copies + shifts - kept[0]))


def _parse_edge(name: str, value: Bound | None, date_order: str | None) -> _WindowEdge | None:
    if value is None:
        return None
    if isinstance(value, timedelta):
        value = value.total_seconds()
    elif isinstance(value, date):
        value = value.isoformat()
    if isinstance(value, str):
        text = value.strip()
        try:
            if kind_of(text) in ("date", "datetime"):
                dates = DateColumn(date_order)
                dates.add(Cells(pa.array([text]), np.ones(1, np.int64)))
                times = dates.times()
                has_unknown_zone = times.zone is None and re.search(r"[A-Z]{3}T?$", text)
                if times.origin is not None and not has_unknown_zone:
                    return _WindowEdge(times.origin, True, times.zone is not None)
            # 09:30:00 could be a time of day or a length of time.
            length = None if ":" in text else duration_of(re.sub(r"(?<=\d)d$", "days", text))
            value = float(length[0]) * length[1] if length else float(text)
        except ValueError:
            raise ValueError(
                f"{option(name)} cannot read {text!r:.60}; give a length of time from the log's "
                "beginning, such as 600 or 10min, or a date such as 2024-12-31T23:59 or "
                "2024-12-31T23:59+01:00"
            ) from None
    seconds = positive(option(name), value, or_zero=True)
    if unit := epoch_unit(seconds, seconds):
        return _WindowEdge(seconds * SECONDS_IN[unit], is_date=True)
    return _WindowEdge(seconds)
