"""A quick estimate of an autoscaler's replay, whose cost goes by seconds and not by requests.

One pass over the requests finds, for each second, the slots that they would keep busy if none had
to wait. Work beyond the ready slots then piles up as a fluid. The queue that comes and goes within
a second follows Erlang's delay formula. The autoscaler's own compiled rules make the decisions.
Setups take their mean time, rounded up to a second.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..engine.kernels.compiling import compiled
from ..engine.kernels.state_arrays import MARKS_OVER_TRACE, UNLIMITED
from ..logs import Trace
from ..mdp.policy_interfaces import Cluster, Scaler, compilable, record
from ..mdp.systems import SingleSite
from ..simulator import Replay, response_times
from ..simulator.policy_loops import per_server
from ..simulator.replaying import summarise

_POOL = record(
    concurrency=float,
    service_time=float,
    service_factor=float,
    setup_seconds=np.int64,
    max_setups=np.int64,
    is_warm=np.int64,
    drains=np.int64,
    ready=np.int64,
    peak=np.int64,
    setups=np.int64,
)
# The rows of a profile, and of a run, with a column for each second.
_ARRIVALS, _MEAN_BUSY, _BUSY_AT_END, _EXPONENTIAL = range(4)
_REQUEST_TIME, _SERVER_TIME, _QUEUE, _BRIEF_WAIT, _DUE = range(5)
# Waits are rounded to steps of 5%, from a hundredth of the service time.
_WAIT_STEP, _LEAST_WAIT, _WAITS = math.log(1.05), 0.01, 600


class LoadProfile:
    """A trace's load in each second, if no request had to wait.

    Attributes:
        work: The sum of the service times.
        service_counts: Their histogram.
    """

    def __init__(
        self, chunks: Iterable[tuple[np.ndarray, np.ndarray]], duration: float, seed: int
    ) -> None:
        seconds = int(duration) + 1
        # Those that end after the trace go into one more column.
        begun, ended, unused = np.zeros((3, seconds + 1))
        self.work, self.service_counts = 0.0, np.zeros(len(response_times.EDGES) - 1)
        for times, works in chunks:
            self.work += float(works.sum())
            self.service_counts += response_times.histogram(works)
            first = int(times[0])
            for counts, moments, sign in ((begun, times, 1), (ended, times + works, -1)):
                moments = np.minimum(moments, seconds) - first
                whole = moments.astype(np.int64)
                span = slice(first, first + whole.max() + 1)
                counts[span] += np.bincount(whole)
                unused[span] += sign * np.bincount(whole, moments - whole)
        at_end = np.cumsum(begun - ended)
        draws = np.random.default_rng([4, seed]).standard_exponential(seconds + 1)
        self.rows = np.array([begun, at_end - unused, at_end, draws])[:, :-1].copy()
        self.mean_work = self.work / begun.sum()
        self._after_wait: dict[tuple[int, float], np.ndarray] = {}

    @property
    def peak(self) -> float:
        """The most slots that were busy at the end of a second."""
        return float(self.rows[_BUSY_AT_END].max())

    def totals(self, spans: int, duration: float) -> tuple[np.ndarray, np.ndarray]:
        """The arrivals and the work in each of that many equal spans of time."""
        edges, clock = np.linspace(0, duration, spans + 1), np.arange(self.rows.shape[1] + 1)
        arrivals, work = (
            np.diff(np.interp(edges, clock, np.append(0, row.cumsum()))) for row in self.rows[:2]
        )
        return arrivals, work

    def responses_after(self, wait: int, service_factor: float) -> np.ndarray:
        """The share of the response times in each bin, after the `wait`-th length of wait."""
        if (key := (wait, service_factor)) not in self._after_wait:
            seconds = (
                self.mean_work * _LEAST_WAIT * math.exp((wait - 1) * _WAIT_STEP) if wait else 0
            )
            edges = response_times.EDGES
            shares = np.interp(edges[1:-1], seconds + service_factor * edges, self._service_shares)
            self._after_wait[key] = np.diff(shares, prepend=0, append=1).astype(np.float32)
        return self._after_wait[key]

    @cached_property
    def _service_shares(self) -> np.ndarray:
        return np.append(0, self.service_counts.cumsum()) / self.service_counts.sum()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_after_wait": {}}


def fluid_replay(
    policy: Scaler,
    trace: Trace,
    profile: LoadProfile,
    system: SingleSite,
    cluster: Cluster,
    opening_load: float,
    service_factor: float,
    spans: int,
) -> tuple[Replay, np.ndarray, np.ndarray]:
    """An estimate of what `detailed_replay` returns."""
    plant = SimpleNamespace(cluster=cluster, opening_load=opening_load * cluster.warm_start)
    step, memory, history = policy.program(plant, per_server(system, cluster))
    pools = np.zeros(1, _POOL)
    pool, service_time = pools[0], profile.mean_work * service_factor
    pool.concurrency, pool.max_setups = cluster.concurrency, system.max_setups or UNLIMITED
    pool.is_warm, pool.drains = cluster.warm_start, cluster.drain
    pool.service_time, pool.service_factor = service_time, service_factor
    pool.setup_seconds = math.ceil(system.setup_time)
    seconds = profile.rows.shape[1]
    run = np.zeros((5, seconds))
    arrays = pools, profile.rows, run, memory, history
    compiled(_loop_for(step), *arrays)(*arrays)

    # The last servers work off what is left, and one is started if there is none.
    arrivals, left, servers = profile.rows[_ARRIVALS], run[_QUEUE, -1], max(1, int(pool.ready))
    overtime = left * service_time / (servers * cluster.concurrency)
    overtime += system.setup_time if left >= 1 and not pool.ready else 0
    clock, arrived = np.arange(1.0, seconds + 1), arrivals.cumsum()
    # First come, first served: a request waits until as many have begun as had arrived with it.
    waits, queued = run[_BRIEF_WAIT], np.flatnonzero(run[_QUEUE] > 0)
    begun = np.append(np.maximum.accumulate(arrived - run[_QUEUE]), arrived[-1])
    begins_at = np.interp(arrived[queued] - 1e-6, begun, np.append(clock, seconds + overtime))
    waits[queued] += np.maximum(begins_at - clock[queued], 0)
    counts = _histograms(profile, waits, service_factor, spans)

    edges = np.linspace(0, trace.duration, MARKS_OVER_TRACE + 1)
    totals = [np.append(0, x) for x in (*run[:2], arrived)]
    marks = np.column_stack([edges, *(np.interp(edges, np.append(0, clock), x) for x in totals)])
    request_time = max(run[_REQUEST_TIME, -1] + left * overtime / 2, profile.work * service_factor)
    end = [seconds + overtime, request_time, run[_SERVER_TIME, -1] + servers * overtime, len(trace)]
    marks = np.vstack([marks, end])
    result = summarise(
        system,
        trace,
        marks,
        response_time=float(request_time / len(trace)),
        p95=response_times.percentile(counts.sum(axis=0), 95),
        p99=response_times.percentile(counts.sum(axis=0), 99),
        setups=int(pool.setups),
        stranded=0,
        beyond_caps=0.0,
        peak_replicas=int(pool.peak),
        estimated=True,
    )
    return result, counts, marks


def _histograms(
    profile: LoadProfile, waits: np.ndarray, service_factor: float, spans: int
) -> np.ndarray:
    """Response times in each span, if all the requests of a second wait alike."""
    least = profile.mean_work * _LEAST_WAIT
    cells = np.arange(len(waits)) * spans // len(waits) * _WAITS
    waited = np.flatnonzero(waits > least)
    steps = np.rint(np.log(waits[waited] / least) / _WAIT_STEP).astype(np.int64)
    cells[waited] += np.minimum(1 + steps, _WAITS - 1)
    requests = np.bincount(cells, profile.rows[_ARRIVALS], spans * _WAITS).reshape(spans, _WAITS)
    used = np.flatnonzero(requests.any(axis=0))
    shares = np.array([profile.responses_after(int(wait), service_factor) for wait in used])
    return (requests[:, used].astype(np.float32) @ shares).astype(np.float64)


@compilable
def _log_probability_to_wait(slots: float, spare: float) -> float:
    """Erlang's delay formula, in a normal approximation that holds for few slots too."""
    load, scaled = slots - spare, spare / math.sqrt(slots)
    if load <= 0 or scaled > 5:
        return -math.inf
    half_square = max(0.0, slots * math.log(slots / load) - spare)
    normal = (1 + math.erf(math.sqrt(half_square))) * math.sqrt(math.pi / 2)
    odds = scaled * (normal * math.exp(half_square) + 2 / 3 / math.sqrt(slots))
    return -math.log(load / slots + odds)


def _loop_for(step: Callable[..., tuple[int, float]]) -> Callable[..., int]:
    """The compiled run, for one kind of `Program`."""

    def loop(pools: Any, profile: Any, run: Any, memory: Any, history: Any) -> int:
        pool, seconds = pools[0], profile.shape[1]
        service, setup = pool.service_time, pool.setup_seconds
        ready = starting = wanted = requests = waiting = 0
        backlog = request_time = busy_time = server_time = arrived = wake_at = busy = usual = 0.0
        for t in range(seconds):
            # A setup is filed under the second in which it began.
            if t >= setup:
                ready += int(run[_DUE, t - setup])
                starting -= int(run[_DUE, t - setup])
            if wake_at <= t or (requests and not wanted):
                wanted, wake_at = step(
                    memory,
                    history,
                    float(t),
                    requests,
                    ready,
                    request_time,
                    busy_time,
                    waiting,
                    int(arrived),
                )
            if t == 0 and pool.is_warm:
                ready = wanted
            if ready + starting < wanted:
                run[_DUE, t] = more = min(wanted - ready - starting, pool.max_setups - starting)
                starting += more
                pool.setups += more
            newest = t
            while starting and ready + starting > wanted:
                fewer = min(ready + starting - wanted, int(run[_DUE, newest]))
                run[_DUE, newest] -= fewer
                starting, newest = starting - fewer, newest - 1
            if ready > wanted:
                # A draining server lasts as long as the slowest of its requests.
                if pool.drains and busy >= ready:
                    server_time += (ready - wanted) * service * (math.log(busy / ready) + 0.6)
                ready = wanted
            pool.peak = max(pool.peak, ready + starting)

            slots = ready * pool.concurrency
            offered = profile[_MEAN_BUSY, t] * pool.service_factor
            at_end = profile[_BUSY_AT_END, t] * pool.service_factor
            busy = min(slots, offered + backlog / max(service, 1.0))
            before, backlog = backlog, max(0.0, backlog + offered - busy)
            queue = max(
                0.0, backlog / service + (at_end if service > 1 or not slots else offered) - slots
            )
            # Erlang's formula allows for chance itself, so it takes the load of several seconds.
            usual += (busy - usual) / min(t + 1, 8)
            wait = 0.0
            if slots and usual > 0:
                # The backlog already holds the queues that take over a second to clear.
                spare = max(slots - usual, math.sqrt(service * slots))
                wait = max(0.0, profile[_EXPONENTIAL, t] + _log_probability_to_wait(slots, spare))
                wait *= service / spare
            brief_queue = wait * busy / service
            in_service = slots if queue or wait else min(at_end + backlog / service, slots)
            waiting = round(queue + brief_queue)
            requests = round(in_service) + waiting
            arrived += profile[_ARRIVALS, t]
            request_time += offered + (before + backlog) / 2 / service + brief_queue
            busy_time += busy
            server_time += ready + starting
            run[_REQUEST_TIME, t], run[_SERVER_TIME, t] = request_time, server_time
            run[_QUEUE, t], run[_BRIEF_WAIT, t] = queue, wait
        pool.ready = ready
        return 0

    return loop
