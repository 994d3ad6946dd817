"""The settings of the Knative Pod Autoscaler."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...engine.event_simulator import Engine
from ...mdp.checks import positive
from ...mdp.policy_interfaces import Program
from ...mdp.systems import System
from . import knative_rules
from .base import SLACK, Autoscaler, check_range, new_history


class _Derived(float):
    """A number that follows from other settings, and that the user did not pass."""


_TENTH_OF_A_MINUTE = _Derived(6.0)


@dataclass(frozen=True)
class Knative(Autoscaler):
    """A model of the Knative Pod Autoscaler, for `replay`, `simulate` and `tune`.

    Every `period`, it asks for enough pods to bring the metric's mean over `stable_window` to
    `target`. It *panics* if the mean over a shorter window needs far more pods than are ready. It
    then follows the higher of the two means, and does not scale down until a whole stable window
    has passed without panic. A request that finds no pod wakes the autoscaler at once.

    Times are in seconds, and the names in brackets below are those of Knative's annotations.

    Attributes:
        target: The fraction of each pod's request slots to keep busy, at most 1
            (`target-utilization-percentage`). For "rps" it is the requests a second for each pod.
        period: The seconds between two decisions. This is a setting of the cluster.
        stable_window: The seconds over which the metric is averaged (`window`).
        panic_window: The shorter window, in seconds. By default it follows from
            `panic_window_percentage`.
        panic_threshold: It panics if the shorter window needs this many times the ready pods
            (`panic-threshold-percentage`, divided by 100).
        grace_period: The seconds for which Knative's activator must have been receiving the
            requests before the last pod may stop. This is a setting of the cluster.
        panic_window_percentage: The shorter window as a percentage of `stable_window`, from 1 to
            100 (`panic-window-percentage`).
        min_replicas: The fewest pods. With 0 it scales to zero (`min-scale`).
        max_replicas: The most pods, or None (`max-scale`). The system's `max_servers` applies too.
        scale_down_delay: The seconds for which demand must stay low before it scales down, up to
            3600 (`scale-down-delay`).
        retention_period: The seconds for which the last pod is kept after the decision to scale to
            zero, up to 3600 (`scale-to-zero-pod-retention-period`).
        target_burst_capacity: The activator receives the requests while the pods have less spare
            capacity than this, or always if it is -1 (`target-burst-capacity`). None means
            Knative's default of 211, with which a small service has no grace period left to wait.
            If you change `grace_period`, None means 0, so that the whole period applies.
        max_scale_up_rate: The largest factor by which one decision may multiply the ready pods.
            This is a setting of the cluster.
        max_scale_down_rate: The largest factor by which one decision may divide them. This is a
            setting of the cluster.
        metric: What it measures. "requests" counts those waiting or in service (Knative's
            `concurrency`), and "rps" is the arrivals a second.

    Raises:
        ValueError: A setting is out of range, or the panic window is given in two ways that differ.

    Examples:
        >>> import serveralloc as sa
        >>> knative = sa.baselines.Knative(stable_window=120, min_replicas=1)
        >>> knative.panic_window  # 10% of the stable window
        12.0
        >>> knative.changed_settings()
        {'stable_window': 120, 'min_replicas': 1}
    """

    target: float = 0.7
    period: float = 2.0
    stable_window: float = 60.0
    panic_window: float = _TENTH_OF_A_MINUTE
    panic_threshold: float = 2.0
    grace_period: float = 30.0
    _: KW_ONLY
    panic_window_percentage: float = 10.0
    min_replicas: int = 0
    max_replicas: int | None = None
    scale_down_delay: float = 0.0
    retention_period: float = 0.0
    target_burst_capacity: float | None = None
    max_scale_up_rate: float = 1000.0
    max_scale_down_rate: float = 2.0
    metric: str = "requests"

    def __post_init__(self) -> None:
        self._check_metric("requests", "rps", at_most_one="requests")
        for name in ("period", "stable_window", "panic_window", "panic_threshold"):
            positive(name, getattr(self, name))
        positive("grace_period", self.grace_period, or_zero=True)
        self._check_replicas(least=0)
        check_range("panic_window_percentage", self.panic_window_percentage, 1, 100)
        for name in ("scale_down_delay", "retention_period"):
            check_range(name, getattr(self, name), 0, 3600)
        for name in ("max_scale_up_rate", "max_scale_down_rate"):
            if not 1 < positive(name, getattr(self, name)) <= 1e9:
                raise ValueError(
                    f"{name} must be above 1 and at most 1e9, not {getattr(self, name)}"
                )
        if self.target_burst_capacity not in (None, -1):
            positive("target_burst_capacity", self.target_burst_capacity, or_zero=True)
        derived = self.stable_window * self.panic_window_percentage / 100
        if isinstance(self.panic_window, _Derived):
            object.__setattr__(self, "panic_window", _Derived(derived))
        elif self.panic_window_percentage != 10 and self.panic_window != derived:
            raise ValueError("pass panic_window or panic_window_percentage, but not both")

    def changed_settings(self) -> dict[str, Any]:
        settings = super().changed_settings()
        settings.pop("panic_window", None)
        if self.panic_window != self.stable_window * self.panic_window_percentage / 100:
            settings["panic_window"] = self.panic_window
        return settings

    def program(self, plant: Engine, system: System) -> Program:
        memory, cluster = np.zeros(1, knative_rules.MEMORY), plant.cluster
        kpa = memory[0]
        periods = (
            max(self.stable_window + 1, self.scale_down_delay) + cluster.metric_lag
        ) / self.period
        history = new_history(knative_rules.ROWS, periods)
        kpa.period, kpa.lag, kpa.is_on_rps = self.period, cluster.metric_lag, self.metric == "rps"
        kpa.target = max(self.target * (1 if kpa.is_on_rps else cluster.concurrency), 0.01)
        kpa.capacity = self.target / Knative.target if kpa.is_on_rps else cluster.concurrency
        kpa.stable_window, kpa.panic_threshold = self.stable_window, self.panic_threshold
        # Upstream keeps a bucket for each second, and rounds a window up to whole buckets.
        kpa.stable_seconds = max(1, math.ceil(self.stable_window - SLACK))
        kpa.panic_seconds = min(kpa.stable_seconds, max(1, math.ceil(self.panic_window - SLACK)))
        kpa.up_rate, kpa.down_rate = self.max_scale_up_rate, self.max_scale_down_rate
        kpa.least, kpa.most = self._limits(system)
        kpa.scale_down_delay, kpa.retention = self.scale_down_delay, self.retention_period
        kpa.grace_period, kpa.burst_capacity = self.grace_period, self._burst_capacity()
        kpa.last_panic = kpa.zero_since = kpa.last_direct = -math.inf
        kpa.active_since = kpa.idle_since = math.inf
        kpa.wanted = kpa.least
        if cluster.warm_start:
            kpa.earlier_load = plant.opening_load * (system.service_rate if kpa.is_on_rps else 1)
            kpa.stable_since = kpa.panic_since = kpa.active_since = -math.inf
            pods = math.ceil(kpa.earlier_load / kpa.target - SLACK)
            kpa.wanted = min(max(pods, kpa.least, 1), kpa.most)
        return Program(knative_rules.knative_step, memory, history)

    def _burst_capacity(self) -> float:
        if self.target_burst_capacity is not None:
            return self.target_burst_capacity
        return 211 if self.grace_period == Knative.grace_period else 0
