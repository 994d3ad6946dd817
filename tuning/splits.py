"""A log cut in two, and the replay of a policy on one part, block by block."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..engine.event_simulator import BacklogError
from ..engine.kernels.state_arrays import MARKS_OVER_TRACE
from ..engine.workloads import Distribution, requests_in_chunks
from ..logs import Trace
from ..logs.counts_trace import CountsTrace
from ..mdp.checks import count, optional_count, positive
from ..mdp.policy_interfaces import Cluster, Scaler
from ..mdp.systems import SingleSite
from ..simulator import Replay, response_times
from ..simulator.replaying import check_trace, detailed_replay, opening_load
from .fluid_model import LoadProfile, fluid_replay
from .stress import AS_GIVEN, Stress, slowed

FEWEST_BLOCKS = 4
# Each divides the marks of a replay.
_BLOCK_COUNTS = (12, 10, 8, 6, 5, FEWEST_BLOCKS)
_FEWEST_REQUESTS_IN_A_BLOCK = 25
_MOST_SEED = 2**128
# The fluid model keeps figures for each second.
_MOST_DAYS = 100
# Beyond this, the response times in a block are kept as a histogram.
_MOST_RESPONSES = 1_000_000


@dataclass(frozen=True)
class ReplaySettings:
    """All that a replay depends on, other than the policy and the requests.

    `service_time` and `delay_weight` may be None until `split_trace` fills them in.
    """

    service_time: Any
    setup_time: float
    delay_weight: Any
    max_setups: int | None
    cluster: Cluster
    service: Distribution
    setup: Distribution
    seed: int

    @property
    def shortest_block(self) -> float:
        """Seconds for blocks to be nearly independent: the HPA's window, or five cold requests."""
        return max(300.0, 5 * (self.setup_time + self.service_time))


class Floor(NamedTuple):
    """The figures of an ideal run, in which no request waits and no server is idle or starting.

    No policy can do better, so the floor shows how much there is left to gain.

    Attributes:
        objective: The objective of that run.
        server_time: The sum of the service times, divided by the concurrency.
        response_time: The mean service time.
        p99: The 99th percentile of the service times.

    Examples:
        >>> import numpy as np
        >>> import serveralloc as sa
        >>> trace = sa.Trace(np.random.default_rng(0).uniform(0, 3600, 2000))
        >>> tuning = sa.tune(trace, service_time=5, setup_time=30, autoscalers="keda", trials=10)
        >>> round(tuning.floor.server_time), round(tuning.recommended.later.server_time)
        (4849, 7840)
    """

    objective: float
    server_time: float
    response_time: float
    p99: float


@dataclass(frozen=True, eq=False)
class SplitReplay:
    """A replay, with its total cost, its server time and its response times in each block.

    Attributes:
        responses: A list of arrays or, for a large part, a matrix of histograms.
    """

    result: Replay
    costs: np.ndarray
    server_times: np.ndarray
    responses: list[np.ndarray] | np.ndarray

    def slower_than(self, limit: float) -> np.ndarray:
        """The requests in each block that took longer."""
        if isinstance(self.responses, np.ndarray):
            return response_times.count_above(self.responses, limit)
        return np.array([np.count_nonzero(x > limit) for x in self.responses])

    @cached_property
    def leave_one_out(self) -> np.ndarray:
        """A row for each block left out: total cost, server time, mean response time and p99."""
        rows = []
        for i in range(len(self.costs) if len(self.costs) > 1 else 0):
            totals = (np.delete(x, i).sum() for x in (self.costs, self.server_times))
            rows.append([*totals, *self._mean_and_p99_without(i)])
        return np.array(rows)

    def _mean_and_p99_without(self, block: int) -> tuple[float, float]:
        if isinstance(self.responses, np.ndarray):
            if not (counts := np.delete(self.responses, block, axis=0).sum(axis=0)).any():
                return 0, 0
            return response_times.mean_of(counts), response_times.percentile(counts, 99)
        rest = np.concatenate(self.responses[:block] + self.responses[block + 1 :])
        return (rest.mean(), float(np.percentile(rest, 99))) if len(rest) else (0, 0)


@dataclass(frozen=True)
class TraceSplit:
    """The requests from `start` seconds into a log. `mean_work` is their mean service time.

    `scale` is the factor by which the log's load was thinned or multiplied when it was read.
    """

    trace: Trace
    start: float
    mean_work: float
    setting: ReplaySettings
    scale: float = 1.0

    @cached_property
    def system(self) -> SingleSite:
        """Its arrival rate only sizes a cold HPA, and stays within what a system accepts."""
        return self._system_under(AS_GIVEN)

    def _system_under(self, stress: Stress) -> SingleSite:
        x, service_rate = self.setting, 1 / (self.mean_work * stress.service_factor)
        slots = (x.cluster.max_servers or math.inf) * x.cluster.concurrency
        rate = min(self.trace.rate, 0.999 * slots * service_rate)
        setup_time = x.setup_time * stress.setup_factor
        return SingleSite(rate, service_rate, setup_time, x.delay_weight, None, x.max_setups)

    @cached_property
    def service_times(self) -> np.ndarray:
        return np.concatenate([works for _, works in self._chunks()])

    @property
    def is_held(self) -> bool:
        """Whether its requests are in memory. If not, its figures come from `profile`."""
        return not isinstance(self.trace, CountsTrace)

    @cached_property
    def profile(self) -> LoadProfile:
        return LoadProfile(self._chunks(), self.trace.duration, self.setting.seed)

    def _chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return requests_in_chunks(self.system, self.setting.seed, self.trace, self.setting.service)

    @cached_property
    def blocks(self) -> int:
        """How many blocks of time it is judged over; 1 if it is too short for an interval."""
        most = min(
            self.trace.duration / self.setting.shortest_block,
            len(self.trace) / _FEWEST_REQUESTS_IN_A_BLOCK,
        )
        return next((x for x in _BLOCK_COUNTS if x <= most), 1)

    @cached_property
    def floor(self) -> Floor:
        x = self.setting
        if self.is_held:
            work, p99 = (
                float(self.service_times.sum()),
                float(np.percentile(self.service_times, 99)),
            )
        else:
            work, p99 = (
                self.profile.work,
                response_times.percentile(self.profile.service_counts, 99),
            )
        server_time = work / x.cluster.concurrency
        objective = (x.delay_weight * work + server_time / x.service_time) / self.trace.duration
        return Floor(objective, server_time, work / len(self.trace), p99)

    @property
    def load(self) -> float:
        """The servers that the work keeps busy on average."""
        return self.floor.server_time / self.trace.duration

    @cached_property
    def peak(self) -> int:
        """The fewest servers with which no request waits."""
        if not self.is_held:
            return max(1, math.ceil(self.profile.peak / self.setting.cluster.concurrency))
        times = self.trace.times
        gone = np.searchsorted(np.sort(times + self.service_times), times, side="right")
        at_once = int((np.arange(1, len(times) + 1) - gone).max())
        return max(1, math.ceil(at_once / self.setting.cluster.concurrency))

    def load_over_time(self) -> np.ndarray:
        """Rows of (seconds into the log, servers' worth of work that arrived since the last)."""
        edges = np.linspace(0, self.trace.duration, MARKS_OVER_TRACE + 1)
        if self.is_held:
            work = np.histogram(self.trace.times, edges, weights=self.service_times)[0]
        else:
            work = self.profile.totals(MARKS_OVER_TRACE, self.trace.duration)[1]
        servers = work / np.diff(edges) / self.setting.cluster.concurrency
        return np.column_stack([self.start + edges[1:], servers])

    def slow_without_waiting(self, limit: float, is_estimate: bool) -> np.ndarray:
        """In each block, the requests whose service alone takes longer than `limit`."""
        duration = self.trace.duration
        if is_estimate or not self.is_held:
            share = response_times.count_above(self.profile.service_counts, limit) / len(self.trace)
            return share * self.profile.totals(self.blocks, duration)[0]
        ends = (self.trace.times + self.service_times)[self.service_times > limit]
        return np.histogram(np.minimum(ends, duration), self.blocks, (0, duration))[0]

    def replay(self, policy: Any, stress: Stress = AS_GIVEN, estimate: bool = False) -> SplitReplay:
        """Simulate every request or, to `estimate` an autoscaler, run the fluid model.

        That model also takes over where the backlog grows too long to hold.
        """
        x = self.setting
        cluster = replace(x.cluster, metric_lag=max(x.cluster.metric_lag, stress.metric_lag))
        system = self._system_under(stress)
        if estimate and isinstance(policy, Scaler):
            load = self._opening_load * stress.service_factor
            result, responses, marks = fluid_replay(
                policy,
                self.trace,
                self.profile,
                system,
                cluster,
                load,
                stress.service_factor,
                self.blocks,
            )
        else:
            draws = slowed(x.service, stress.service_factor), slowed(x.setup, stress.setup_factor)
            try:
                result, responses, marks = detailed_replay(
                    policy, self.trace, system, x.seed, *draws, cluster, self.blocks
                )
            except BacklogError:
                if not isinstance(policy, Scaler):
                    raise
                return self.replay(policy, stress, estimate=True)
        edges = marks[[*range(0, MARKS_OVER_TRACE, MARKS_OVER_TRACE // self.blocks), -1]]
        _, request_times, server_times, _ = np.diff(edges, axis=0).T
        by_block: Any = responses
        if responses.ndim == 1:
            by_block = np.split(responses, edges[1:-1, 3].astype(int))
            if len(responses) > (_MOST_RESPONSES if stress == AS_GIVEN else _MOST_RESPONSES // 10):
                by_block = np.array([*map(response_times.histogram, by_block)])
        # A server has the same price in both parts, whatever the sizes of their requests.
        cost = 1 / x.service_time * result.server_time / self.trace.duration
        return SplitReplay(
            replace(result, cost=cost, objective=result.objective + (cost - result.cost)),
            x.delay_weight * request_times + server_times / x.service_time,
            server_times,
            by_block,
        )

    @cached_property
    def _opening_load(self) -> float:
        return opening_load(self.trace, self.system)


def split_trace(
    trace: Trace, given: ReplaySettings, holdout: float
) -> tuple[TraceSplit, TraceSplit]:
    """Cut off the last `holdout` of the time. Nothing in the earlier part depends on the later.

    A service time of None is the earlier part's logged mean, and a weight of None its reciprocal.
    """
    service_time, cluster, weight = given.service_time, given.cluster, given.delay_weight
    check_trace(trace)
    logged = trace.facts.service_time if trace.facts else None
    if service_time is None and not logged:
        raise ValueError(
            "the trace holds no durations of a known unit; pass service_time, or read the log "
            'with service_column="duration"'
        )
    work = positive("service_time", logged if service_time is None else service_time)
    first, second, start = _cut(trace, holdout)
    size, later_size = (1.0 if x.sizes is None else float(x.sizes.mean()) for x in (first, second))
    if service_time is None and trace.sizes is not None:
        # Rounding the unit keeps even the later part's last digits out of the search.
        work = size * float(f"{work / trace.sizes.mean():.12g}")
    positive("setup_time", given.setup_time)
    optional_count("max_setups", given.max_setups)
    count("seed", given.seed, least=0, most=_MOST_SEED)
    weight = 1 / work if weight is None else positive("delay_weight", weight)
    setting = replace(given, service_time=work, delay_weight=weight)
    # With one seed, the held-out requests would repeat the service times that the search fitted.
    other_seed = replace(setting, seed=(setting.seed + 1) % _MOST_SEED)
    scale = trace.facts.scale if trace.facts else 1.0
    earlier = TraceSplit(first, 0.0, work, other_seed, scale)
    if earlier.load >= (cluster.max_servers or math.inf):
        raise ValueError(
            f"the log's earlier part keeps {earlier.load:.3g} servers busy on average; "
            "raise max_servers (--max-servers) above that"
        )
    return earlier, TraceSplit(second, start, work * (later_size / size), setting, scale)


def _cut(trace: Trace, holdout: float) -> tuple[Trace, Trace, float]:
    """The two parts, and the time of the second one's first request."""
    if not 0.05 <= positive("holdout", holdout) <= 0.95:
        raise ValueError(f"holdout is a share of the log, from 0.05 to 0.95, not {holdout}")
    seconds = (1 - holdout) * trace.duration
    if isinstance(trace, CountsTrace):
        if trace.duration > _MOST_DAYS * 86_400:
            raise ValueError(
                f"a log of so many requests may span at most {_MOST_DAYS} days; take a part with "
                "start and end"
            )
        first, second = trace.split(seconds)
        for name, part in (("earlier", first), ("later", second)):
            if not part.duration:
                raise _too_short(name, len(part), trace)
        return first, second, second.origin - trace.origin
    cut = int(np.searchsorted(trace.times, seconds))
    traces = []
    for name, piece in (("earlier", slice(cut)), ("later", slice(cut, None))):
        times, sizes = trace.times[piece], None if trace.sizes is None else trace.sizes[piece]
        if len(times) < 2 or times[0] == times[-1] or (sizes is not None and not sizes.any()):
            raise _too_short(name, len(times), trace)
        traces.append(Trace(times, sizes))
    return traces[0], traces[1], float(trace.times[cut])


def _too_short(part: str, requests: int, trace: Trace) -> ValueError:
    return ValueError(
        f"the log is too short to tune on: its {part} part holds {requests:,} of the "
        f"{len(trace):,} requests, and each part needs requests at two or more different "
        "times. If a few stray requests stretch the log, cut them off with start or end"
    )
