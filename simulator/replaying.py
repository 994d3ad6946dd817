"""`replay`: what one policy would have done with the requests of a log."""

import math
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

import numpy as np

from ..engine.event_simulator import check_timers
from ..engine.kernels.state_arrays import MARKS_OVER_TRACE, UNLIMITED
from ..engine.workloads import Distribution, start_engine
from ..logs import Trace
from ..logs.counts_trace import CountsTrace
from ..mdp.checks import count
from ..mdp.performance import Performance
from ..mdp.policy_interfaces import Cluster, Scaler
from ..mdp.systems import System, as_system
from ..scoring.reading import Reading
from . import response_times
from .controllers import run_each_reading
from .policy_loops import per_server, running

# The longest queue for a trace that is too large to hold in memory. It takes about 500 MB.
_MOST_WAITING = 8_000_000


@dataclass(frozen=True)
class Replay(Performance):
    """The measures of one simulated run on a trace, as `replay` returns them.

    `objective` and `cost` are totals for the whole run, divided by the duration of the trace. The
    run goes on until the last request is served, so a policy gains nothing by finishing late.

    Attributes:
        objective: ω times the mean number of requests in the system, plus `cost`. Lower is better.
        response_time: The mean time from a request's arrival to the end of its service.
        cost: The service rate μ times `server_time`, divided by the duration of the trace.
        p95: The 95th percentile of the response times.
        p99: The 99th percentile of the response times.
        server_time: The total time that servers spent ready, in setup or draining.
        setups: The number of setups that were started, including those later cancelled.
        stranded: The number of requests that the policy left with no server after the last arrival.
            The simulator starts one server for them, and counts its time and their wait.
        beyond_caps: For a policy table, the share of decisions that were made in states outside the
            table, where a fixed rule takes over.
        timeline: An array for plotting, with rows of (time, mean requests, mean servers). Each row
            averages the interval that ends at its time.
        peak_replicas: The largest number of servers that were ready or in setup at once.
        estimated: True if `tune` estimated these figures with its fluid model, instead of
            simulating every request. `replay` never does that.
        notes: If the policy was a function, a network or an array, sentences that say how its
            inputs and outputs were interpreted.

    Examples:
        >>> import serveralloc as sa
        >>> system = sa.SingleSite(setup_time=2, max_servers=None)
        >>> policy, trace = sa.baselines.ServerPerRequest(), sa.Trace([0, 10, 20])
        >>> exact = {"service": "deterministic", "setup": "deterministic"}
        >>> result = sa.replay(policy, trace, system, **exact)
        >>> result.response_time, result.server_time, result.setups
        (3.0, 9.0, 3)
    """

    p95: float
    p99: float
    server_time: float
    setups: int
    stranded: int
    beyond_caps: float
    timeline: np.ndarray = field(repr=False, compare=False)
    peak_replicas: int | None = field(default=None, compare=False)
    estimated: bool = field(default=False, repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False, compare=False)


def replay(
    policy: Any,
    trace: Trace,
    system: Any,
    seed: int = 0,
    *,
    service: Distribution = "exponential",
    setup: Distribution = "exponential",
    concurrency: int = 1,
    warm_start: bool = False,
    drain: bool = False,
    metric_lag: float = 0.0,
    max_servers: int | None = None,
    masked: bool | None = None,
    batched: bool | None = None,
) -> Replay:
    """Simulate a policy on the requests of a trace.

    The run begins with no requests, and ends when the last one has been served. Requests wait in
    one first-come, first-served queue. After the last arrival, the last server cannot be released.
    With the same seed, every policy meets the same service times.

    The commands have other defaults than this function. To match `serveralloc replay`, pass
    `setup="deterministic"`. To match `tune`, also pass `warm_start=True` and `drain=True`.

    Args:
        policy: Any policy that `simulate` accepts, such as an autoscaler from `baselines`.
        trace: The requests. If the trace has `sizes`, they replace `service`: the service times are
            proportional to them, and scaled to the system's mean of 1/μ.
        system: A `SingleSite`, or an environment that has one. It gives the service rate, the setup
            time, the delay weight ω and the limits on servers. Its arrival rate is only used to
            choose the number of pods that an HPA sets up first.
        seed: The seed for the service times, the setup times and a random policy's choices.
        service: The distribution of the service times, in any form that `simulate` accepts.
        setup: The distribution of the setup times, in the same forms.
        concurrency: The number of requests that one server serves at once, each at full speed.
        warm_start: If true, the run begins with as many ready servers as the policy wants for the
            load of the trace's first minutes. Otherwise it begins with none.
        drain: If true, a released server finishes its requests, and is paid for until then.
            Otherwise those requests go back to the head of the queue, with the work that is left.
        metric_lag: The age, in seconds, of the metrics that an autoscaler reads.
        max_servers: A limit on servers that replaces the system's. Use it for a limit that can only
            carry the load thanks to `concurrency`, since `SingleSite` would refuse that limit.
        masked: Whether the policy takes an action mask, as for `evaluate`.
        batched: Whether the policy takes a batch of observations, as for `evaluate`.

    Returns:
        A `Replay`, with the objective, the response times and the server time of the run.

    Raises:
        TypeError: `trace` is not a `Trace`.
        ValueError: An argument is invalid, all the arrivals are at one time, the system has two
            sites or bursts of its own, or the policy cannot be simulated.

    Examples:
        >>> import numpy as np
        >>> import serveralloc as sa
        >>> trace = sa.Trace(np.random.default_rng(0).uniform(0, 600, 1200))
        >>> system = sa.SingleSite(trace.rate, setup_time=10, max_servers=None)
        >>> hpa = sa.baselines.KubernetesHPA(target=0.6)
        >>> result = sa.replay(hpa, trace, system, setup="deterministic", warm_start=True)
        >>> print(f"p99 {result.p99:.1f} s, at most {result.peak_replicas} pods")
        p99 4.3 s, at most 5 pods
    """
    cluster = Cluster(concurrency, warm_start, drain, metric_lag, max_servers)
    return run_each_reading(
        lambda each: detailed_replay(each, trace, system, seed, service, setup, cluster)[0],
        policy,
        Reading(True, masked, batched),
    )


def check_trace(trace: Any) -> None:
    """Raise an error unless `trace` can be replayed."""
    if not isinstance(trace, Trace):
        raise TypeError(
            f"expected a Trace, not {type(trace).__name__}; pass read_trace(path) or Trace(times)"
        )
    if trace.duration == 0:
        raise ValueError("the trace needs arrivals at two different times, or more")


def detailed_replay(
    policy: Any,
    trace: Trace,
    source: Any,
    seed: int,
    service: Distribution,
    setup: Distribution,
    cluster: Cluster,
    spans: int = 1,
) -> tuple[Replay, np.ndarray, np.ndarray]:
    """`replay`'s result, the response times, and running totals.

    The response times are in order of departure. For a `CountsTrace` they are histograms instead,
    one for each of that many equal `spans` of time.

    The totals are rows of (time, request time, server time, requests served). The first 601 are
    evenly spaced over the trace, and the last is the end of the run.
    """
    system = per_server(as_system(source), cluster)
    check_trace(trace)
    if isinstance(policy, Scaler):
        check_timers(trace.duration / policy.shortest_period)
    rng = np.random.default_rng(count("seed", seed, least=0, most=2**128))
    engine = start_engine(system, rng, trace, service, setup, cluster=cluster)
    run, site = engine.run, engine.pools[0].record
    run.mark_at = run.mark_spacing = trace.duration / MARKS_OVER_TRACE
    run.marks_held = 1
    pieces: list[np.ndarray] = []
    counts = np.zeros((spans, len(response_times.EDGES) - 1), np.int64)

    def count_pieces() -> None:
        span = min(int(spans * run.now / trace.duration), spans - 1)
        counts[span] += response_times.histogram(np.concatenate(pieces))
        pieces.clear()

    def keep_a_few(responses: np.ndarray) -> None:
        pieces.append(responses)
        if len(pieces) == 16:
            count_pieces()

    is_held = not isinstance(trace, CountsTrace)
    engine.on_responses = pieces.append if is_held else keep_a_few
    engine.most_waiting = math.inf if is_held else _MOST_WAITING
    if cluster.warm_start:
        engine.opening_load = opening_load(trace, system)
    with running(policy, engine, system, source) as run_until:
        run_until(UNLIMITED)

    pieces.append(run.responses[: run.responses_held])
    if is_held:
        responses = np.concatenate(pieces)
        mean, (p95, p99) = responses.mean(), _high_percentiles(responses)
    else:
        count_pieces()
        responses, mean = counts, site.request_time / len(trace)
        p95, p99 = (response_times.percentile(counts.sum(axis=0), x) for x in (95, 99))
    end = [run.now, site.request_time, site.server_time, run.served]
    marks = np.vstack([run.marks[: run.marks_held], end])
    result = summarise(
        system,
        trace,
        marks,
        response_time=float(mean),
        p95=float(p95),
        p99=float(p99),
        setups=int(site.setups_begun),
        stranded=int(run.stranded),
        beyond_caps=float(run.beyond_caps / run.events),
        peak_replicas=int(site.peak),
    )
    return result, responses, marks


def summarise(system: System, trace: Trace, marks: np.ndarray, **measures: Any) -> Replay:
    """A result, from the running totals of `detailed_replay` and the other `measures`."""
    _, request_time, server_time, _ = marks[-1].tolist()
    times, *totals = marks[:-1].T[:3]
    cost = system.service_rate * server_time / trace.duration
    return Replay(
        objective=system.delay_weight * request_time / trace.duration + cost,
        cost=cost,
        server_time=server_time,
        timeline=np.column_stack([times[1:], *(np.diff(x) / np.diff(times) for x in totals)]),
        **measures,
    )


def opening_load(trace: Trace, system: System) -> float:
    """The mean requests in service over the first minutes: at least a setup, and 30 requests."""
    span = min(trace.duration, max(120.0, system.setup_time))
    if isinstance(trace, CountsTrace):
        chunks = takewhile(lambda x: x[0] < span, map(trace.chunk, range(trace.n_chunks)))
        return sum(int(np.searchsorted(x, span)) for x in chunks) / system.service_rate / span
    span = max(span, trace.times[min(30, len(trace) - 1)])
    early = int(np.searchsorted(trace.times, span))
    work = early if trace.sizes is None else trace.sizes[:early].sum() / trace.sizes.mean()
    return float(work / system.service_rate / span)


def _high_percentiles(values: np.ndarray) -> np.ndarray:
    """The 95th and 99th percentiles, as NumPy gives them. Sorting only the tail is 3x as fast."""
    places = (len(values) - 1) * np.array([0.95, 0.99])
    tail = values[values >= np.quantile(values[:: 1 + len(values) // 2000], 0.92)]
    if len(values) - len(tail) > places[0]:
        tail = values
    return np.interp(places - (len(values) - len(tail)), np.arange(len(tail)), np.sort(tail))
