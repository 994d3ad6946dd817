"""What the autoscalers share: checks, limits on replicas, names, and sliding windows."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from ...mdp.checks import count, positive
from ...mdp.performance import Performance
from ...mdp.policy_interfaces import Scaler, compilable
from ...mdp.systems import System, sites_of
from ..base import Baseline

MOST_REPLICAS = 2**31 - 1
"""Kubernetes counts replicas in 32 bits."""
SLACK = 1e-9
"""Keeps a number that is whole but for rounding from being rounded away."""
_MOST_PERIODS = 2**22


class Autoscaler(Baseline, Scaler):
    """A model of a real autoscaler. It has no exact score."""

    metric: str
    target: float
    period: float
    min_replicas: int
    max_replicas: int | None

    in_paper = False

    @property
    def shortest_period(self) -> float:
        return self.period

    def check_playable(self, system: System) -> None:
        self.single_site(system)

    def performance(self, system: Any) -> Performance:
        """Refuse to give an exact score. Use `simulate` or `replay` for an autoscaler.

        Args:
            system: Not used.

        Raises:
            ValueError: Always.
        """
        raise ValueError(f"{type(self).__name__} has no exact score; use simulate() or replay()")

    def changed_settings(self) -> dict[str, Any]:
        """List the settings that differ from the defaults.

        Returns:
            The keywords that would build this autoscaler again.
        """
        # A dataclass lists inherited fields first, but the `scale_` ones matter least.
        ordered = sorted(fields(self), key=lambda x: x.name.startswith("scale_"))  # type: ignore[arg-type]
        settings = ((x, getattr(self, x.name)) for x in ordered)
        return {x.name: value for x, value in settings if value != x.default}

    def __str__(self) -> str:
        listed = ", ".join(f"{name}={_exact(x)}" for name, x in self.changed_settings().items())
        return type(self).__name__ + (f"({listed})" if listed else "")

    def _check_replicas(self, least: int) -> None:
        count("min_replicas", self.min_replicas, least=least, most=MOST_REPLICAS)
        if self.max_replicas is not None:
            least = max(1, self.min_replicas)
            count("max_replicas", self.max_replicas, least=least, most=MOST_REPLICAS)

    def _check_metric(self, *metrics: str, at_most_one: str = "") -> None:
        if self.metric not in metrics:
            listed = ", ".join(map(repr, metrics))
            raise ValueError(f"metric must be one of {listed}, not {self.metric!r:.60}")
        if self.metric == at_most_one and positive("target", self.target) > 1:
            raise ValueError(f"target is a fraction, such as 0.7 for 70%, not {self.target}")
        check_range("target", self.target, 1e-9, 1e9)

    def _limits(self, system: System) -> tuple[int, int]:
        """The least and the most replicas. The system's limit acts as `max_replicas` does."""
        most = int(min(self.max_replicas or MOST_REPLICAS, sites_of(system)[0].max_servers))
        return min(self.min_replicas, most), most


def check_range(name: str, value: object, low: float, high: float) -> None:
    """Raise a ValueError unless `value` is a number from `low` to `high`."""
    if not low <= positive(name, value, or_zero=not low) <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}, not {value}")


def new_history(rows: int, periods: float) -> np.ndarray:
    """Ring buffers that reach back that many periods. Their length is a power of two."""
    if periods > _MOST_PERIODS:
        raise ValueError(
            f"an autoscaler's windows may span at most {_MOST_PERIODS:,} periods; "
            "shorten the windows, or raise period"
        )
    return np.zeros((rows, 1 << (math.ceil(periods) + 4).bit_length()))


@compilable
def highest(history: Any, row: int, ends: Any, now: float, window: float, value: float) -> float:
    """Note `value`, and give the highest of those that are less than `window` old.

    Two rows of `history` hold the times and the values that may yet be the highest, between the two
    `ends`. So a long window costs no more than a short one.
    """
    mask = history.shape[1] - 1
    first, last = ends[0], ends[1]
    while first < last and history[row + 1, (last - 1) & mask] <= value:
        last -= 1
    while first < last and history[row, first & mask] <= now - window + SLACK:
        first += 1
    history[row, last & mask], history[row + 1, last & mask] = now, value
    ends[0], ends[1] = first, last + 1
    return history[row + 1, first & mask]


@compilable
def sample(
    history: Any, row: int, taken: Any, period: float, age: float, now: float, value: float
) -> float:
    """Note `value` for each decision that is due within `age`. Returns when to sample next.

    Decisions are a `period` apart, and each has a column. `taken[row]` counts the row's samples.
    """
    # After a long sleep, only the samples that the ring can hold matter.
    if (taken[row] + history.shape[1]) * period - age < now:
        taken[row] = int((now + age) / period) + 1 - history.shape[1]
    while taken[row] * period - age <= now:
        history[row, taken[row] & (history.shape[1] - 1)] = value
        taken[row] += 1
    return taken[row] * period - age


def _exact(value: Any) -> str:
    """Text that reads back as the same value."""
    if isinstance(value, bool | str | tuple | None):
        return repr(value)
    return repr(float(value)).removesuffix(".0")
