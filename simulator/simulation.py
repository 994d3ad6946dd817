"""`simulate`: a policy's measures by simulation, with confidence intervals."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy  # it loads `special` on first use, which keeps that out of every start

from ..engine.bursty_traffic import check_ticks
from ..engine.event_simulator import Engine
from ..engine.workloads import Distribution, start_engine
from ..logs import Trace
from ..mdp.checks import confidence_level, count, plain_number, positive, warn
from ..mdp.performance import Performance
from ..mdp.policy_interfaces import Cluster
from ..mdp.systems import TwoSite, as_system
from ..scoring.reading import Reading
from .controllers import run_each_reading
from .policy_loops import per_server, running

_BATCHES = 20
_MOST_REQUESTS = 10**8


@dataclass(frozen=True)
class Estimate(Performance):
    """A policy's long-run measures with confidence intervals, as `simulate` returns them.

    Attributes:
        objective: The estimate of ωλR + C. Lower is better.
        response_time: The estimate of R, the mean time from a request's arrival to its response.
        cost: The estimate of C, which is μ times the mean number of servers ready or in setup.
        objective_interval: The (low, high) confidence interval of `objective`.
        response_time_interval: The (low, high) confidence interval of `response_time`.
        cost_interval: The (low, high) confidence interval of `cost`.
        notes: If the policy was a function, a network or an array, sentences that say how its
            inputs and outputs were interpreted.

    Examples:
        >>> import serveralloc as sa
        >>> estimate = sa.simulate(sa.baselines.OffWhenIdle(), sa.SingleSite())
        >>> [round(end, 2) for end in estimate.objective_interval]
        [2.6, 2.63]
    """

    objective_interval: tuple[float, float]
    response_time_interval: tuple[float, float]
    cost_interval: tuple[float, float]
    notes: tuple[str, ...] = field(default=(), repr=False, compare=False)


def simulate(
    policy: Any,
    system: Any,
    seed: int | None = 0,
    *,
    requests: int = 200_000,
    warmup: float = 0.1,
    confidence: float = 0.95,
    arrivals: Distribution = "exponential",
    service: Distribution = "exponential",
    setup: Distribution = "exponential",
    concurrency: int = 1,
    drain: bool = False,
    metric_lag: float = 0.0,
    masked: bool | None = None,
    batched: bool | None = None,
) -> Estimate:
    """Estimate a policy's long-run measures by simulating individual requests in continuous time.

    Use it where `evaluate` has no exact answer: for times that are not exponential, or for a policy
    with timers, such as an autoscaler. There is no cap on the number of requests. Service is first
    come, first served, and cancelling a setup ends the newest one. A warning is given if the queue
    is still long at the end, since the policy then looks unstable.

    Args:
        policy: A baseline, a policy table, or any other policy that `evaluate` accepts. A function
            is called once after each event, and not at each tick, so it may be random but should
            not count its calls. A recurrent network is refused for that reason. On a `BurstySite`
            the policy is called at every tick.
        system: A system, or an environment that has one. A `BurstySite` generates its own arrivals.
        seed: With the same seed, every policy meets the same arrivals and service times. None
            gives a different run each time.
        requests: The number of arrivals to measure over.
        warmup: The number of arrivals to simulate first and discard, as a share of `requests`.
        confidence: The confidence level of the intervals. They come from the means of 20 batches,
            and are too narrow if a long queue can last for much of a batch. So use more requests
            when the system is near its capacity.
        arrivals: The distribution of the times between arrivals. The names `"exponential"`,
            `"deterministic"` and `"bursty"` take their mean from the system. `"bursty"` gives
            bursts of 20 requests on average, at four times the mean rate, with a silence after
            each. A frozen SciPy distribution or a function `(rng, size) -> array` keeps its own
            mean. For two sites, pass one distribution or a tuple of two.
        service: The distribution of the service times, in the same forms as `arrivals`.
        setup: The distribution of the setup times, in the same forms as `arrivals`.
        concurrency: The number of requests that one server serves at once, each at full speed.
        drain: If true, a released server finishes its requests, and is paid for until then.
            Otherwise those requests go back to the head of the queue, with the work that is left.
        metric_lag: The age, in seconds, of the metrics that an autoscaler reads.
        masked: Whether the policy takes an action mask, as for `evaluate`.
        batched: Whether the policy takes a batch of observations, as for `evaluate`. If the policy
            can still be interpreted in two ways, the simulation runs once for each.

    Returns:
        An `Estimate` of the objective, the response time and the cost, each with an interval.

    Raises:
        ValueError: An argument is invalid, or the policy cannot be simulated on this system.

    Examples:
        >>> import serveralloc as sa
        >>> policy, system = sa.baselines.OffWhenIdle(), sa.SingleSite()
        >>> estimate = sa.simulate(policy, system, requests=10_000, setup="deterministic")
        >>> print(f"response time {estimate.response_time:.1f}, cost {estimate.cost:.1f}")
        response time 2.5, cost 1.2
    """
    base = as_system(system)
    per_batch = count("requests", requests, least=_BATCHES, most=_MOST_REQUESTS) // _BATCHES
    if positive("warmup", warmup, or_zero=True) > 10:
        raise ValueError(f"warmup is a share of the requests, and must be at most 10, not {warmup}")
    confidence = confidence_level(confidence)
    if isinstance(arrivals, Trace):
        raise ValueError(
            "simulate estimates long-run averages, so arrivals cannot be a trace; "
            "use replay(policy, trace, system)"
        )
    if seed is not None:
        count("seed", seed, least=0, most=2**128)

    check_ticks(base, requests * (1 + warmup))
    cluster = Cluster(concurrency, drain=drain, metric_lag=metric_lag)
    # Every reading of the policy meets the same requests, also without a seed.
    entropy = np.random.SeedSequence(plain_number(seed)).entropy

    def run(policy: Any) -> Estimate:
        rng = np.random.default_rng(entropy)
        engine = start_engine(base, rng, arrivals, service, setup, cluster=cluster)
        return _measure(policy, engine, system, int(warmup * requests), per_batch, confidence)

    return run_each_reading(run, policy, Reading(True, masked, batched))


def _measure(
    policy: Any, engine: Engine, system: Any, warmup: int, per_batch: int, confidence: float
) -> Estimate:
    base, cluster, marks = as_system(system), engine.cluster, []
    with running(policy, engine, per_server(base, cluster), system) as run_until:
        for batch in range(_BATCHES + 1):
            run_until(warmup + batch * per_batch)
            marks.append(_totals(engine, base.transfer_time if isinstance(base, TwoSite) else 0))

    backlog = sum(pool.n - pool.m * cluster.concurrency for pool in engine.pools)
    if backlog > max(100, per_batch):
        warn(
            f"{backlog:,} requests were still waiting at the end, so the policy looks unstable, "
            "and the estimates would grow with the length of the run"
        )

    elapsed, request_time, server_time = np.diff(marks, axis=0).T
    if engine.timeline:
        engine.timeline.phases.warn_if_few_in(elapsed.sum())
    cost = base.service_rate * server_time
    quantile = float(scipy.special.stdtrit(_BATCHES - 1, (1 + confidence) / 2))
    estimates = [
        _ratio(base.delay_weight * request_time + cost, elapsed, quantile),
        _ratio(request_time, np.full(_BATCHES, per_batch), quantile),
        _ratio(cost, elapsed, quantile),
    ]
    (objective, response_time, mean_cost), intervals = zip(*estimates, strict=True)
    return Estimate(objective, response_time, mean_cost, *intervals)


def _totals(engine: Engine, transfer_time: float) -> tuple[float, float, float]:
    """The clock, request time and server time. Request time counts those not yet served too."""
    request_time = sum(pool.record.request_time for pool in engine.pools)
    server_time = sum(pool.record.server_time for pool in engine.pools)
    return engine.now, request_time + engine.run.remote_requests * transfer_time, server_time


def _ratio(
    top: np.ndarray, bottom: np.ndarray, quantile: float
) -> tuple[float, tuple[float, float]]:
    """The ratio of two sums over batches, and its interval by the delta method."""
    mean = float(top.sum() / bottom.sum())
    error = float(np.std(top - mean * bottom, ddof=1) / bottom.mean()) / math.sqrt(len(top))
    return mean, (mean - quantile * error, mean + quantile * error)
