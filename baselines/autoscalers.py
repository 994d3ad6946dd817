"""Models of two autoscalers that people run, with their documented defaults. Times are in seconds.

A server is a pod that handles one request at a time. Both models read exact metrics with no lag,
share one queue between pods, and stop a pod at once, with no graceful drain.
"""

import math
from collections import deque
from dataclasses import dataclass, fields
from typing import Any

from ..mdp.checks import positive
from ..mdp.control import Controller, Plant, Pool, Timed
from ..mdp.performance import Performance
from ..mdp.systems import System
from .base import Baseline

__all__ = ["Knative", "KubernetesHPA"]

# Keeps a quotient that is whole but for rounding from being rounded up.
_SLACK = 1e-9


class _Autoscaler(Baseline, Timed):
    target: float

    in_paper = False

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            may_be_zero = field.name in ("tolerance", "scale_down_window", "grace_period")
            positive(field.name, getattr(self, field.name), or_zero=may_be_zero)
        if self.target > 1:
            raise ValueError(f"target is a fraction, such as 0.7 for 70%, not {self.target}")

    def check_playable(self, system: System) -> None:
        self.single_site(system)

    def performance(self, system: Any) -> Performance:
        raise ValueError(f"{type(self).__name__} has no exact score; use simulate() or replay()")


@dataclass(frozen=True)
class KubernetesHPA(_Autoscaler):
    """The Horizontal Pod Autoscaler on CPU, where a busy pod uses all the CPU that it requested.

    Every `period` it scales the pods by their utilisation over `target`, unless that ratio is
    within `tolerance` of one. It scales down only to the highest recommendation of the last
    `scale_down_window`, and up by at most four pods or 100%, whichever is more.

    It never goes below one pod. It begins by starting those that the mean load calls for, since a
    log is a window on a running service, and a climb from one pod would dominate its score.
    """

    target: float = 0.8
    period: float = 15.0
    tolerance: float = 0.1
    scale_down_window: float = 300.0

    def recommend(self, busy: float, ready: int, starting: int) -> int:
        """The pods wanted, when `busy` of the `ready` ones were busy on average."""
        current = ready + starting
        if ready == 0:
            return max(current, 1)
        ratio = busy / ready / self.target
        if ratio > 1:
            # On the way up, pods that are still starting count as idle.
            ratio = max(1.0, busy / current / self.target)
        if abs(ratio - 1) <= self.tolerance + _SLACK:
            return current
        return max(1, math.ceil(busy / self.target - _SLACK))

    def controller(self, plant: Plant, system: System) -> Controller:
        pool = plant.pools[0]
        site = self.single_site(system)
        pool.start(math.ceil(site.arrival_rate / site.service_rate / self.target - _SLACK))
        recent: deque[tuple[float, int]] = deque()
        busy_before = 0.0

        def control(event: str, site: int) -> None:
            nonlocal busy_before
            if event not in ("start", "timer"):
                return
            busy_time, current = pool.totals()[1], pool.m + pool.a
            busy = min(pool.m, (busy_time - busy_before) / self.period)
            busy_before = busy_time
            wanted = self.recommend(busy, pool.m, pool.a)
            recent.append((plant.now, wanted))
            while recent[0][0] <= plant.now - self.scale_down_window + _SLACK and len(recent) > 1:
                recent.popleft()
            if wanted > current:
                _scale_to(min(wanted, max(2 * current, current + 4)), pool)
            else:
                _scale_to(min(current, max(pods for _, pods in recent)), pool)
            plant.set_timer(self.period)

        return control


@dataclass(frozen=True)
class Knative(_Autoscaler):
    """The Knative Pod Autoscaler, with a container concurrency of one.

    Every `period` it asks for the mean concurrency over `stable_window`, divided by `target`. If
    the mean over `panic_window` calls for `panic_threshold` times the ready pods, it panics: it
    follows the larger of the two and does not scale down, until a stable window has been calm. It
    at most halves the pods in one period, keeps the last one for `grace_period`, and starts one at
    once when a request finds none.
    """

    target: float = 0.7
    period: float = 2.0
    stable_window: float = 60.0
    panic_window: float = 6.0
    panic_threshold: float = 2.0
    grace_period: float = 30.0

    def controller(self, plant: Plant, system: System) -> Controller:
        pool = plant.pools[0]
        stable_ticks = max(1, round(self.stable_window / self.period))
        panic_ticks = min(stable_ticks, max(1, round(self.panic_window / self.period)))
        request_times = deque([0.0], maxlen=stable_ticks + 1)
        last_panic = last_wanted = -math.inf
        panic_pods = 0

        def pods_for(ticks: int) -> int:
            # Until a window has filled, its mean is over the time that has passed.
            ticks = min(ticks, len(request_times) - 1)
            concurrency = (request_times[-1] - request_times[-1 - ticks]) / (ticks * self.period)
            return math.ceil(concurrency / self.target - _SLACK)

        def control(event: str, site: int) -> None:
            nonlocal last_panic, last_wanted, panic_pods
            if event == "arrival" and pool.m + pool.a == 0:
                pool.start()
                last_wanted = plant.now
            if event == "timer":
                request_times.append(pool.totals()[0])
                ready = max(1, pool.m)
                stable, panic = pods_for(stable_ticks), pods_for(panic_ticks)
                if panic >= self.panic_threshold * ready:
                    last_panic = plant.now
                is_panicking = plant.now - last_panic <= self.stable_window + _SLACK
                wanted = min(max(stable, panic if is_panicking else 0, ready // 2), 1000 * ready)
                panic_pods = max(panic_pods, wanted) if is_panicking else 0
                wanted = max(wanted, panic_pods, min(pool.n, 1))
                if wanted:
                    last_wanted = plant.now
                in_grace = plant.now - last_wanted <= self.grace_period + _SLACK
                _scale_to(max(wanted, 1 if in_grace else 0), pool)
            if event in ("start", "timer"):
                plant.set_timer(self.period)

        return control


def _scale_to(pods: int, pool: Pool) -> None:
    """Pods that are still starting go first, as a ReplicaSet has it."""
    pool.start(pods - pool.m - pool.a)
    pool.cancel(pool.m + pool.a - pods)
    pool.stop(pool.m + pool.a - pods)
