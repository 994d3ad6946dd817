"""A recorded sequence of request arrivals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..mdp.checks import count
from .messages import counted


@dataclass(frozen=True)
class Facts:
    """A record of how `read_trace` read a log. It is found at `trace.facts`.

    Attributes:
        format: The name of the format that was detected, such as `"CSV"` or `"HAProxy"`.
        column: The name of the column that gave the times.
        unit: The unit of those times, such as `"ms"`, or `"date"` if they were dates.
        files: The number of files that held requests.
        skipped: The number of lines that were left out, not counting blank lines and the header.
        resolution: 1 if the log gives its times in whole seconds, 60 if in whole minutes, and
            otherwise 0. See `Trace.spread`.
        interval: For a series of counts or rates, the seconds between samples. Otherwise None.
        service_time: The mean of the trace's `sizes` in seconds, if they are durations in a known
            unit. Otherwise None.
        notes: Sentences that say what was done to the rows.
        warnings: Sentences that say what may have been misread, and which option settles it.
        scale: The factor by which the logged load was multiplied.

    Examples:
        >>> from pathlib import Path
        >>> import serveralloc as sa
        >>> _ = Path("log.csv").write_text("time_ms,duration_ms\\n0,200\\n750,400\\n1200,300")
        >>> facts = sa.read_trace("log.csv", service_column="duration").facts
        >>> facts.column, round(facts.service_time, 3), facts.warnings
        ('time_ms', 0.3, ())
    """

    format: str
    column: str
    unit: str
    files: int
    skipped: int
    resolution: float
    interval: float | None
    service_time: float | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    scale: float = 1.0


@dataclass(frozen=True, eq=False, init=False)
class Trace:
    """The arrival times of a sequence of requests and, optionally, the size of each one.

    `read_trace` makes a trace from a log, and the constructor makes one from arrays. `replay`,
    `tune` and the environment `ServerAllocTrace-v0` take it. `len(trace)` is the number of
    requests. The arrays are read-only copies.

    If a series of counts holds over 25 million requests, `read_trace` returns a trace that
    generates its arrivals as they are needed. `tune` and `replay` accept such a trace, but reading
    its `times` raises a `ValueError`.

    Args:
        times: The arrival times in seconds, in any order and from any origin. They are sorted and
            shifted to start at 0. Requests with equal times keep their order.
        sizes: The work that each request brings, in any unit. A replay makes the service times
            proportional to the sizes. Without them it draws the service times at random.
        facts: The record of how a log was read. `read_trace` passes it.

    Attributes:
        times: The seconds from the first arrival to each arrival, in ascending order.
        sizes: The size of each request, unscaled and in the order of `times`, or None.
        facts: How the log was read, or None if the trace did not come from a log.

    Raises:
        ValueError: `times` is empty or holds anything but finite numbers, or `sizes` has another
            length, has a negative or non-finite value, or is all zero.

    Examples:
        >>> import serveralloc as sa
        >>> trace = sa.Trace([104, 100, 101], sizes=[30, 10, 20])
        >>> trace.times.tolist(), trace.sizes.tolist()
        ([0.0, 1.0, 4.0], [10.0, 20.0, 30.0])
        >>> len(trace), trace.duration, trace.rate
        (3, 4.0, 0.5)
    """

    times: NDArray[np.float64]
    sizes: NDArray[np.float64] | None
    facts: Facts | None

    def __init__(
        self, times: ArrayLike, sizes: ArrayLike | None = None, *, facts: Facts | None = None
    ) -> None:
        seconds = _finite_vector("times", times)
        if not seconds.size:
            raise ValueError("times is empty: a trace needs at least one arrival")
        if not np.isfinite(float(seconds.max()) - float(seconds.min())):
            raise ValueError("times span more than a float can hold")
        order = np.argsort(seconds, kind="stable")
        seconds = seconds[order]
        seconds -= seconds[0]
        seconds.flags.writeable = False

        work = None
        if sizes is not None:
            work = _valid_sizes(sizes, seconds.size)[order]
            work.flags.writeable = False

        object.__setattr__(self, "times", seconds)
        object.__setattr__(self, "sizes", work)
        object.__setattr__(self, "facts", facts)

    def __len__(self) -> int:
        return self.times.size

    def __reduce__(self) -> tuple[Any, ...]:
        # NumPy drops the read-only flag in a copy or a pickle; the constructor restores it.
        return type(self), (self.times, self.sizes), {"facts": self.facts}

    @property
    def duration(self) -> float:
        """The seconds from the first arrival to the last."""
        return float(self.times[-1])

    @property
    def rate(self) -> float:
        """The mean number of arrivals per second, which is `(len(trace) - 1) / duration`."""
        self._require_gaps("rate")
        return (len(self) - 1) / self.duration

    @property
    def burstiness(self) -> float:
        """The coefficient of variation of the times between arrivals.

        It is 0 for evenly spaced arrivals, about 1 for Poisson arrivals, and higher for bursts.
        """
        self._require_gaps("burstiness")
        # Dividing first keeps the squares within range, whatever the scale of the times.
        shares = np.diff(self.times) / self.duration
        return float(shares.std() / shares.mean())

    def spread(self, seed: int = 0) -> "Trace":
        """Move each arrival to a random time within the second, or minute, that the log gives.

        A log with whole-second times makes steady traffic look like one burst every second, so
        call this before you replay it. The commands `tune` and `replay` do so themselves.

        Args:
            seed: The seed for the random offsets.

        Returns:
            A new trace, or the same trace if its times were not whole seconds or minutes.
        """
        # Its own stream, so that a replay with the same seed draws other numbers.
        rng = np.random.default_rng([2, count("seed", seed, least=0, most=2**128)])
        if self.facts is None or not self.facts.resolution:
            return self
        tick = "second" if self.facts.resolution == 1 else "minute"
        note = (
            f"The times are whole {tick}s, so each arrival is spread at random within its {tick} "
            f"(seed {seed})."
        )
        facts = replace(self.facts, resolution=0.0, notes=(*self.facts.notes, note))
        times = self.times + self.facts.resolution * rng.random(len(self))
        return Trace(times, self.sizes, facts=facts)

    def describe(self) -> str:
        """Summarise the trace and how it was read, in the words that the commands print first.

        Returns:
            A line with the size, rate and burstiness, and then any facts, notes and warnings.
        """
        summary = f"{counted(len(self), 'request')} in {self.duration:,.7g} s"
        if self.duration:
            summary += (
                f", {self.rate:.3g} a second; burstiness {self.burstiness:.2f} (the gaps' "
                "coefficient of variation; Poisson has 1)"
            )
        facts = self.facts
        if facts is None:
            return summary
        files = f", from {facts.files:,} files" if facts.files > 1 else ""
        unit = "as dates" if facts.unit == "date" else f"in {facts.unit}"
        reading = (
            f"Format: {facts.format}{files}. Times: column {facts.column!r:.80}, {unit}. "
            f"Lines left out: {facts.skipped:,}."
        )
        notes = list(facts.notes)
        if facts.resolution:
            notes.append(
                "The times are cut to whole seconds or minutes, which looks like bursts; call "
                "`spread()` before a replay."
            )
        warnings = [f"Warning: {warning}" for warning in facts.warnings]
        return "\n".join([summary, reading, *notes, *warnings])

    def _require_gaps(self, quantity: str) -> None:
        if self.duration == 0:
            found = "one arrival" if len(self) == 1 else f"{len(self)} arrivals at the same time"
            raise ValueError(
                f"the {quantity} of a trace with {found} is undefined: "
                "it needs arrivals at two different times"
            )


def _finite_vector(name: str, values: ArrayLike) -> NDArray[np.float64]:
    try:
        given = np.asarray(values)
        # NumPy would turn dates into counts of their own unit, and drop imaginary parts.
        if given.dtype.kind in "mMc":
            raise TypeError(f"got {given.dtype}")
        vector = given.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a sequence of real numbers: {error}") from None
    if vector.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, got shape {vector.shape}")
    finite = np.isfinite(vector)
    if not finite.all():
        index = int(finite.argmin())
        raise ValueError(f"{name} must be finite, but {name}[{index}] is {vector[index]}")
    return vector


def _valid_sizes(sizes: ArrayLike, count: int) -> NDArray[np.float64]:
    work = _finite_vector("sizes", sizes)
    if work.size != count:
        raise ValueError(f"sizes needs one value for each of the {count} times, got {work.size}")
    if work.min() < 0:
        index = int(work.argmin())
        raise ValueError(f"sizes must not be negative, but sizes[{index}] is {work[index]}")
    if not work.any():
        raise ValueError("sizes are all zero: at least one request must bring some work")
    return work
