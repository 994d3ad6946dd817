"""The settings of the Horizontal Pod Autoscaler, and of KEDA, which runs one."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...engine.event_simulator import Engine
from ...mdp.checks import count, positive
from ...mdp.policy_interfaces import Program
from ...mdp.systems import System
from . import hpa_rules
from .base import MOST_REPLICAS, SLACK, Autoscaler, check_range, new_history
from .hpa_rules import DOWN, MOST_POLICIES, SELECTIONS, UP

Policies = tuple[tuple[str, int, int], ...]
"""Limits on the rate of scaling: "Pods" or "Percent", the value, and the period in seconds."""


@dataclass(frozen=True, kw_only=True)
class _WithBehavior(Autoscaler):
    """What the HPA and KEDA share. Any change to a `scale_` field implies a `behavior`."""

    behavior: bool = False
    scale_up_window: float = 0.0
    scale_up_policies: Policies = (("Pods", 4, 15), ("Percent", 100, 15))
    scale_up_select: str = "Max"
    scale_down_policies: Policies = (("Percent", 100, 15),)
    scale_down_select: str = "Max"
    rate_window: float = 60.0
    averaged: bool = False

    @property
    def has_behavior(self) -> bool:
        """Whether the object has a `behavior` field, by that setting or by a `scale_` one."""
        return self.behavior or any(name.startswith("scale_") for name in self.changed_settings())

    def thousandths(self, concurrency: int) -> int:
        """Express `target` in the form that Kubernetes stores, as an `averageValue`.

        Args:
            concurrency: The requests that one pod serves at once.

        Returns:
            The metric's target for each pod, in thousandths, rounded up.
        """
        slots = 1 if self.metric == "rps" else concurrency
        return max(1, math.ceil(round(1000 * self.target * slots, 6)))

    def _check_shared(self: Any) -> None:
        positive("period", self.period)
        positive("tolerance", self.tolerance, or_zero=True)
        positive("scale_down_window", self.scale_down_window, or_zero=True)
        check_range("scale_up_window", self.scale_up_window, 0, 3600)
        check_range("rate_window", self.rate_window, 1, 86_400)
        for name in ("behavior", "averaged", "cached_metrics"):
            if not isinstance(value := getattr(self, name, False), bool):
                raise ValueError(f"{name} must be True or False, not {value!r:.60}")
        for direction in ("scale_up", "scale_down"):
            name = f"{direction}_policies"
            object.__setattr__(self, name, _checked_policies(name, getattr(self, name)))
            if (chosen := getattr(self, f"{direction}_select")) not in SELECTIONS:
                raise ValueError(
                    f"{direction}_select must be 'Max', 'Min' or 'Disabled', not {chosen!r:.60}"
                )

    def _program(
        self: Any, plant: Engine, system: System, load: float, polling: float = 0.0
    ) -> Program:
        """`load` is the busy servers that the first size is for."""
        memory, cluster = np.zeros(1, hpa_rules.MEMORY), plant.cluster
        hpa = memory[0]
        hpa.period, hpa.lag, hpa.concurrency = self.period, cluster.metric_lag, cluster.concurrency
        hpa.metric, hpa.tolerance = hpa_rules.METRICS.index(self.metric), self.tolerance
        hpa.rate_window, hpa.is_averaged, hpa.cached = self.rate_window, self.averaged, -1
        on_cpu = self.metric == "cpu"
        hpa.target = (
            round(100 * self.target, 9) if on_cpu else self.thousandths(cluster.concurrency)
        )
        least, hpa.most = self._limits(system)
        pods = self._pods(load, cluster.concurrency * system.service_rate)
        hpa.least, hpa.wanted = max(1, least), min(max(least, pods), hpa.most)
        hpa.has_behavior, hpa.polling_interval = self.has_behavior, polling
        hpa.windows[:] = self.scale_up_window, self.scale_down_window
        periods = max(hpa.windows) / self.period
        for direction, name in ((UP, "scale_up"), (DOWN, "scale_down")):
            policies = getattr(self, f"{name}_policies")
            hpa.selections[direction] = SELECTIONS.index(getattr(self, f"{name}_select"))
            hpa.policy_counts[direction] = len(policies)
            for i, (kind, value, seconds) in enumerate(policies):
                reach = math.ceil(seconds / self.period - SLACK)
                hpa.policies[direction, i] = kind == "Percent", value, reach
                periods = max(periods, reach)
        oldest = cluster.metric_lag + (self.rate_window if self.metric == "rps" else 0)
        periods += oldest / self.shortest_period
        return Program(hpa_rules.hpa_step, memory, new_history(hpa_rules.ROWS, periods))

    def _pods(self, load: float, most_rps: float) -> int:
        """The pods for a steady load. A target that asks for a queue takes no fewer than that."""
        share = {"rps": self.target / most_rps, "waiting": 1}.get(self.metric, self.target)
        return math.ceil(min(load / min(share, 1) - SLACK, MOST_REPLICAS))


@dataclass(frozen=True)
class KubernetesHPA(_WithBehavior):
    """A model of Kubernetes' Horizontal Pod Autoscaler, for `replay`, `simulate` and `tune`.

    Every `period`, it multiplies the number of pods by the ratio of their metric to `target`. Times
    are in seconds, and the names in brackets below are those of a manifest.

    In a run that starts with no pod, it first sets up as many as the mean load needs. A log usually
    comes from a running service, and a slow climb from one pod would dominate the score.

    Attributes:
        target: The value to aim for on each pod. For "cpu" it is a utilisation of at most 1
            (`averageUtilization`). For "requests" and "waiting" it is a multiple of the requests
            that one pod serves at once. For "rps" it is requests a second.
        period: The seconds between two decisions of the HPA. This is a setting of the cluster.
        tolerance: The HPA changes nothing while the ratio of the metric to its target is this close
            to 1. This is a setting of the cluster.
        scale_down_window: It scales down only to the highest recommendation of this many seconds
            (`scaleDown.stabilizationWindowSeconds`).
        metric: What it measures. "cpu" is the mean fraction of the pods' request slots that were
            busy. "requests" counts those waiting or in service, "waiting" counts only those that
            wait, and "rps" is the arrivals a second.
        min_replicas: The fewest pods, which is at least 1 (`minReplicas`).
        max_replicas: The most pods, or None (`maxReplicas`). The system's `max_servers` applies
            too.
        behavior: Whether the object has a `behavior` field. Changing any `scale_` setting implies
            one. Without it, one decision can raise n pods to at most max(2n, 4).
        scale_up_window: It scales up only to the lowest recommendation of this many seconds, from 0
            to 3600 (`scaleUp.stabilizationWindowSeconds`).
        scale_up_policies: One to eight limits on how fast it scales up (`scaleUp.policies`). Each
            is `("Pods" or "Percent", value, seconds)`, with 1 to 1800 seconds.
        scale_up_select: Which of those limits applies: "Max", "Min" or "Disabled"
            (`scaleUp.selectPolicy`).
        scale_down_policies: The limits on how fast it scales down, in the same form.
        scale_down_select: Which of those limits applies.
        rate_window: The seconds over which the metric "rps" is measured.
        averaged: Whether a metric other than "cpu" is a mean over the pods. The HPA takes such a
            mean for the total, and so runs too few pods.

    Raises:
        ValueError: A setting is out of range.

    Examples:
        >>> import serveralloc as sa
        >>> hpa = sa.baselines.KubernetesHPA(target=0.5)
        >>> hpa.recommend(busy=3, ready=4, starting=0)  # 75% busy, where the target is 50%
        6
    """

    target: float = 0.8
    period: float = 15.0
    tolerance: float = 0.1
    scale_down_window: float = 300.0
    _: KW_ONLY
    metric: str = "cpu"
    min_replicas: int = 1
    max_replicas: int | None = None

    def __post_init__(self) -> None:
        self._check_metric(*hpa_rules.METRICS, at_most_one="cpu")
        self._check_replicas(least=1)
        self._check_shared()

    def recommend(self, busy: float, ready: int, starting: int) -> int:
        """Apply the HPA's rule for CPU once, with no stabilisation window and no rate limit.

        Args:
            busy: The mean number of busy pods over the last period.
            ready: The number of ready pods.
            starting: The number of pods that are still starting.

        Returns:
            The number of pods that the rule asks for, which is at least 1.
        """
        current, percent = ready + starting, round(100 * self.target, 9)
        if ready == 0:
            return max(current, 1)
        wanted = hpa_rules.replicas_for_cpu(busy, ready, ready, current, percent, self.tolerance)
        return max(1, wanted)

    def program(self, plant: Engine, system: System) -> Program:
        site = self.single_site(system)
        load = site.arrival_rate / site.service_rate
        if plant.cluster.warm_start:
            load = plant.opening_load / plant.cluster.concurrency
        return self._program(plant, system, load)


@dataclass(frozen=True, kw_only=True)
class KEDA(_WithBehavior):
    """A model of a KEDA `ScaledObject`, for `replay`, `simulate` and `tune`.

    While it has pods, it acts as a `KubernetesHPA`. KEDA also polls the metric itself, to scale to
    zero and back. Times are in seconds, and the names in brackets below are those of a manifest.

    Attributes:
        target: The value to aim for on each pod. It is the trigger's `threshold` divided by the
            requests that one pod serves at once or, for "rps", the `threshold` itself. KEDA has no
            default, so this one is Knative's.
        min_replicas: The fewest pods. With 0 it scales to zero (`minReplicaCount`).
        max_replicas: The most pods, or None (`maxReplicaCount`). The system's `max_servers` applies
            too.
        polling_interval: The whole seconds between polls (`pollingInterval`). A poll that finds a
            request and no pod starts one.
        cooldown_period: It scales to zero once no poll has found a request for this many whole
            seconds (`cooldownPeriod`).
        period: The seconds between two decisions of the HPA. This is a setting of the cluster.
        tolerance: The HPA changes nothing while the ratio of the metric to its target is this close
            to 1. This is a setting of the cluster.
        scale_down_window: It scales down only to the highest recommendation of this many seconds
            (`scaleDown.stabilizationWindowSeconds`).
        metric: What it measures. "requests" counts those waiting or in service, "waiting" counts
            only those that wait, and "rps" is the arrivals a second.
        cached_metrics: Whether the HPA sees only the result of the latest poll
            (`useCachedMetrics`).
        behavior: Whether the object has a `behavior` field. Changing any `scale_` setting implies
            one. Without it, one decision can raise n pods to at most max(2n, 4).
        scale_up_window: It scales up only to the lowest recommendation of this many seconds, from 0
            to 3600 (`scaleUp.stabilizationWindowSeconds`).
        scale_up_policies: One to eight limits on how fast it scales up (`scaleUp.policies`). Each
            is `("Pods" or "Percent", value, seconds)`, with 1 to 1800 seconds.
        scale_up_select: Which of those limits applies: "Max", "Min" or "Disabled"
            (`scaleUp.selectPolicy`).
        scale_down_policies: The limits on how fast it scales down, in the same form.
        scale_down_select: Which of those limits applies.
        rate_window: The seconds over which the metric "rps" is measured.
        averaged: Whether the metric is a mean over the pods. The HPA takes such a mean for the
            total, and so runs too few pods.

    Raises:
        ValueError: A setting is out of range.

    Examples:
        >>> import serveralloc as sa
        >>> keda = sa.baselines.KEDA(target=2, cooldown_period=60)
        >>> print(keda)
        KEDA(target=2, cooldown_period=60)
        >>> keda.thousandths(concurrency=5)  # a threshold of 10 requests for each pod
        10000
    """

    target: float = 0.7
    min_replicas: int = 0
    max_replicas: int | None = 100
    polling_interval: int = 30
    cooldown_period: int = 300
    period: float = 15.0
    tolerance: float = 0.1
    scale_down_window: float = 300.0
    metric: str = "requests"
    cached_metrics: bool = False

    def __post_init__(self) -> None:
        self._check_metric("requests", "waiting", "rps")
        count("polling_interval", self.polling_interval, most=MOST_REPLICAS)
        count("cooldown_period", self.cooldown_period, least=0, most=MOST_REPLICAS)
        check_range("scale_down_window", self.scale_down_window, 0, 3600)
        self._check_replicas(least=0)
        self._check_shared()

    @property
    def shortest_period(self) -> float:
        return min(self.period, self.polling_interval) if self._polls else self.period

    @property
    def _polls(self) -> bool:
        return self.cached_metrics or not self.min_replicas

    def program(self, plant: Engine, system: System) -> Program:
        load = plant.opening_load / plant.cluster.concurrency
        polling = self.polling_interval if self._polls else 0
        program = self._program(plant, system, load, polling)
        keda = program.memory[0]
        keda.cooldown_period, keda.is_cached = self.cooldown_period, self.cached_metrics
        keda.scales_to_zero = not self.min_replicas
        return program


def _checked_policies(name: str, policies: Any) -> Policies:
    def is_policy(x: Any) -> bool:
        return isinstance(x, tuple | list) and len(x) == 3 and x[0] in ("Pods", "Percent")

    is_list = isinstance(policies, tuple | list) and 1 <= len(policies) <= MOST_POLICIES
    if not (is_list and all(map(is_policy, policies))):
        raise ValueError(
            f"{name} must list 1 to {MOST_POLICIES} of ('Pods' or 'Percent', value, seconds), "
            f"not {policies!r:.80}"
        )
    return tuple(
        (
            kind,
            count(f"a value in {name}", value, most=MOST_REPLICAS),
            count(f"a period in {name}", seconds, most=1800),
        )
        for kind, value, seconds in policies
    )
