"""The settings that the search may change for each autoscaler: those that one object can set."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from ..baselines import KEDA, Knative, KubernetesHPA
from ..baselines.autoscalers import Autoscaler

Values = dict[str, float]


# A log with no sharp surge rewards an autoscaler that is slow to scale up, and the next day may
# have one. Pods that are always full are slower than modelled. A short window on the way down
# oscillates once metrics are late.
_CAUTIOUS = {
    "target": (0, 1),
    "scale_up_window": (0, 45),
    "scale_down_window": (180, math.inf),
    "up_percent": (50, math.inf),
    "up_seconds": (0, 60),
    "stable_window": (0, 600),
    "panic_threshold": (0, 3),
}


class ParameterRange(NamedTuple):
    """A setting's values, spread evenly in the logarithm of the value plus `shift`."""

    low: float
    high: float
    default: float
    step: float = 1
    shift: float = 0
    digits: int = 2

    def value(self, place: float) -> float:
        """The round value that lies `place` of the way, from 0 to 1."""
        low, high = self.low + self.shift, self.high + self.shift
        rough = float(f"{low * (high / low) ** place - self.shift:.{self.digits}g}")
        value = min(max(round(round(rough / self.step) * self.step, 2), self.low), self.high)
        return int(value) if self.step >= 1 else value

    def place(self, value: float) -> float:
        low, high = self.low + self.shift, self.high + self.shift
        return math.log((value + self.shift) / low) / math.log(high / low) if high > low else 0.5


Ranges = dict[str, ParameterRange]


class ServerCounts(NamedTuple):
    """Servers, on the earlier part: its mean load, its peak, its best pool, and the limit."""

    load: float
    peak: int
    pool: int
    replica_limit: int


@dataclass(frozen=True)
class SearchSpace:
    """One autoscaler on one metric. `tick` is the seconds between its decisions, at the least.

    `metric` replaces the default's. For a rate, `unit` is the target at which a pod is always full.
    """

    title: str
    default: Autoscaler
    tick: float
    ranges: Callable[[ServerCounts], Ranges]
    keywords: Callable[[Values], dict[str, Any]] = dict
    metric: str | None = None
    unit: float = 1.0

    def cautious_ranges(self, sizes: ServerCounts) -> Ranges:
        """Its ranges, without the settings that can look good on one log and fail on the next."""
        ranges = self.ranges(sizes)
        for name in ranges.keys() & _CAUTIOUS.keys():
            x, (low, high) = ranges[name], _CAUTIOUS[name]
            ranges[name] = x._replace(low=max(x.low, low), high=min(x.high, high))
        return ranges

    def build(self, values: Values) -> Autoscaler:
        settings = self.keywords(values)
        if self.metric:
            target = max(0.01, float(f"{self.unit * settings['target']:.3g}"))
            settings |= {"metric": self.metric, "target": round(target, 3)}
        return replace(self.default, **settings)  # type: ignore[type-var]

    def pinned(self, servers: int) -> Autoscaler:
        """A fixed pool, in this autoscaler's terms."""
        limits = {"min_replicas": servers, "max_replicas": servers}
        return replace(self.default, **limits)  # type: ignore[type-var]


def _common(sizes: ServerCounts, top: float, target: float, least: int) -> Ranges:
    """The maximum stays at twice the peak or more: the next surge may be the largest yet."""
    needed = min(max(sizes.peak, sizes.pool), sizes.replica_limit)
    lowest_cap = min(2 * needed, sizes.replica_limit)
    return {
        "target": ParameterRange(0.05, top, target, step=0.01, shift=0.5),
        "min_replicas": ParameterRange(least, needed, least, shift=max(1, sizes.load), digits=9),
        "max_replicas": ParameterRange(
            lowest_cap, sizes.replica_limit, sizes.replica_limit, digits=9
        ),
    }


def _behavior(sizes: ServerCounts) -> Ranges:
    return {
        "scale_up_window": ParameterRange(0, 600, 0, step=15, shift=15),
        "scale_down_window": ParameterRange(0, 3600, 300, step=15, shift=60),
        "up_pods": ParameterRange(1, max(8, sizes.peak), 4),
        "up_percent": ParameterRange(5, 1000, 100, step=5),
        "up_seconds": ParameterRange(15, 300, 15, step=15),
        "down_percent": ParameterRange(1, 100, 100),
        "down_seconds": ParameterRange(15, 900, 15, step=15),
    }


def _with_policies(values: Values) -> dict[str, Any]:
    rest = dict(values)
    seconds = rest.pop("up_seconds")
    up = ("Pods", rest.pop("up_pods"), seconds), ("Percent", rest.pop("up_percent"), seconds)
    down = (("Percent", rest.pop("down_percent"), rest.pop("down_seconds")),)
    return {**rest, "scale_up_policies": up, "scale_down_policies": down}


def _hpa(sizes: ServerCounts, highest_target: float) -> Ranges:
    return _common(sizes, highest_target, 0.8, least=1) | _behavior(sizes)


def _keda(sizes: ServerCounts) -> Ranges:
    return {
        **_common(sizes, 4, 0.7, least=0),
        **_behavior(sizes),
        "polling_interval": ParameterRange(5, 60, 30, step=5),
        "cooldown_period": ParameterRange(0, 3600, 300, step=5, shift=30),
    }


def _knative(sizes: ServerCounts) -> Ranges:
    return {
        **_common(sizes, 1, 0.7, least=0),
        "stable_window": ParameterRange(6, 3600, 60, step=2),
        "panic_window_percentage": ParameterRange(1, 100, 10),
        "panic_threshold": ParameterRange(1.1, 10, 2, step=0.1),
        "scale_down_delay": ParameterRange(0, 3600, 0, step=2, shift=30),
        "retention_period": ParameterRange(0, 3600, 0, step=2, shift=30),
    }


_SPACES = {
    # Within its tolerance an HPA does nothing. So at 90% it scales up only on a reading of 100%,
    # which a real pod at its limit may never give, and above that not at all.
    "hpa-cpu": SearchSpace(
        "KubernetesHPA on CPU", KubernetesHPA(), 15, lambda x: _hpa(x, 0.85), _with_policies
    ),
    "hpa-requests": SearchSpace(
        "KubernetesHPA on requests",
        KubernetesHPA(metric="requests"),
        15,
        lambda x: _hpa(x, 4),
        _with_policies,
    ),
    "keda": SearchSpace("KEDA", KEDA(), 10, _keda, _with_policies),
    "knative": SearchSpace("Knative", Knative(), 2, _knative),
}
# These need a metric that not every service exports, so they are searched only when asked for.
_OTHER_METRICS = {
    f"{kind}-{metric}": replace(
        _SPACES[key], title=f"{type(_SPACES[key].default).__name__} on {title}", metric=metric
    )
    for kind, key in (("hpa", "hpa-requests"), ("keda", "keda"), ("knative", "knative"))
    for metric, title in (("rps", "the request rate"), ("waiting", "waiting requests"))
    if (kind, metric) != ("knative", "waiting")
}
CHOICES = ("hpa", *_SPACES, *_OTHER_METRICS)


def search_spaces(
    names: str | Iterable[str] | None, most_rps: float = 1.0, yours: Iterable[Any] = ()
) -> dict[str, SearchSpace]:
    """The spaces with these names, or all kinds. "hpa" stands for "hpa-cpu" and "hpa-requests".

    A kind is also searched on the metrics that `yours` use. `most_rps` is what one pod can serve.
    """
    wanted = [names] if isinstance(names, str) else list(names or ("hpa", "keda", "knative"))
    for name in wanted:
        if not isinstance(name, str) or name.lower() not in CHOICES:
            raise ValueError(f"an autoscaler is one of {', '.join(CHOICES)}, not {name!r:.60}")
    lowered = {name.lower() for name in wanted}
    found = {key: x for key, x in _SPACES.items() if lowered & {key, key.partition("-")[0]}}
    used = {(type(x), x.metric) for x in yours if isinstance(x, Autoscaler)}
    for key, x in _OTHER_METRICS.items():
        is_yours = key.partition("-")[0] in lowered and (type(x.default), x.metric) in used
        if key in lowered or is_yours:
            default = KubernetesHPA() if key.startswith("hpa") else x.default
            found[key] = replace(x, default=default, unit=most_rps if x.metric == "rps" else 1)
            if x.metric == "rps":
                found[key] = replace(found[key], ranges=partial(_below_capacity, x.ranges))
    return found


def _below_capacity(ranges: Callable[[ServerCounts], Ranges], sizes: ServerCounts) -> Ranges:
    """A rate does not show a queue, so a pod must be able to serve more than its target."""
    found = ranges(sizes)
    return found | {"target": found["target"]._replace(high=0.95)}
