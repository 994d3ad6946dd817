"""The harder conditions that settings must also hold under, since no cluster is as modelled."""

from typing import Any, NamedTuple

import numpy as np

from ..engine.workloads import Distribution


class Stress(NamedTuple):
    """A harder condition in which `tune` also runs each policy.

    Attributes:
        name: The name under which its results are reported, such as `"slow start"`.
        metric_lag: The age of the metrics, in seconds.
        setup_factor: The factor by which the setup times are multiplied.
        service_factor: The factor by which the service times are multiplied.

    Examples:
        >>> import numpy as np
        >>> import serveralloc as sa
        >>> trace = sa.Trace(np.random.default_rng(0).uniform(0, 3600, 2000))
        >>> tuning = sa.tune(trace, service_time=5, setup_time=30, autoscalers="keda", trials=10)
        >>> tuning.stresses[1]
        Stress(name='slow start', metric_lag=30.0, setup_factor=1.5, service_factor=1.0)
    """

    name: str
    metric_lag: float = 0.0
    setup_factor: float = 1.0
    service_factor: float = 1.0


AS_GIVEN = Stress("as given")


def stresses_for(metric_lag: float) -> tuple[Stress, ...]:
    """Real metrics are commonly 15 to 60 s old, so the milder stresses have 30 s of lag too."""
    usual, longest = max(30.0, metric_lag), max(60.0, metric_lag + 30)
    return (
        Stress("metric lag", longest),
        Stress("slow start", usual, setup_factor=1.5),
        Stress("slow service", usual, service_factor=1.1),
    )


def slowed(source: Distribution, factor: float) -> Distribution:
    """A distribution that keeps its own mean, times `factor`. A name follows the system's mean."""
    if isinstance(source, str) or factor == 1:
        return source

    def draw(rng: np.random.Generator, size: int) -> Any:
        is_frozen = hasattr(source, "rvs")
        times = source.rvs(size=size, random_state=rng) if is_frozen else source(rng, size)  # type: ignore[union-attr]
        return factor * np.asarray(times)

    return draw
