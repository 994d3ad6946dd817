"""A recorded sequence of request arrivals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["Trace"]


@dataclass(frozen=True, eq=False, init=False)
class Trace:
    """Arrival times and, optionally, the size of each request.

    The times may come in any order and from any origin: they are sorted, with ties left in their
    order, and shifted to start at 0. The arrays are read-only copies.

    Attributes:
        times: Seconds from the first arrival, ascending.
        sizes: The work that each request brings, in the order of `times` and in any unit, or None.
    """

    times: NDArray[np.float64]
    sizes: NDArray[np.float64] | None

    def __init__(self, times: ArrayLike, sizes: ArrayLike | None = None) -> None:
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

    def __len__(self) -> int:
        return self.times.size

    def __reduce__(self) -> tuple[type["Trace"], tuple[object, object]]:
        # NumPy drops the read-only flag in a copy or a pickle; the constructor restores it.
        return type(self), (self.times, self.sizes)

    @property
    def duration(self) -> float:
        """Seconds from the first arrival to the last."""
        return float(self.times[-1])

    @property
    def rate(self) -> float:
        """Arrivals per second: the reciprocal of the mean gap."""
        self._require_gaps("rate")
        return (len(self) - 1) / self.duration

    @property
    def burstiness(self) -> float:
        """The coefficient of variation of the gaps: 0 for a clock, 1 for Poisson arrivals."""
        self._require_gaps("burstiness")
        # Dividing first keeps the squares within range, whatever the scale of the times.
        shares = np.diff(self.times) / self.duration
        return float(shares.std() / shares.mean())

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
