"""`replay`: what one policy would have done with the requests of a log."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..logs import Trace
from ..mdp.checks import count
from ..mdp.performance import Performance
from ..mdp.systems import as_system
from ..mdp.tables import PolicyTable
from .controllers import controlling
from .workloads import Distribution, start_engine

__all__ = ["Replay", "replay"]

_POINTS = 600


@dataclass(frozen=True)
class Replay(Performance):
    """One simulated run. `objective` and `cost` are totals divided by the trace's duration, so that
    a policy gains nothing by finishing late. `response_time` is the mean.

    Attributes:
        p95: The 95th percentile of the response times.
        p99: The 99th.
        server_time: The time that servers were ready or in setup, summed.
        setups: The setups begun, cancelled ones too.
        stranded: Requests left with no server after the last arrival. One server was started for
            them, and its time and their wait are counted.
        beyond_caps: For a table, the share of decisions that its rule beyond the caps made.
        timeline: Rows of (time, mean requests, mean servers), each over the span up to that time.
    """

    p95: float
    p99: float
    server_time: float
    setups: int
    stranded: int
    beyond_caps: float
    timeline: np.ndarray = field(repr=False, compare=False)


def replay(
    policy: Any,
    trace: Trace,
    system: Any,
    seed: int = 0,
    *,
    service: Distribution = "exponential",
    setup: Distribution = "exponential",
) -> Replay:
    """Run a policy on a trace, from an empty system until the last request is served.

    `system` gives the service rate, the setup time, ω and the limits on servers. Its arrival rate
    only sets the HPA's first size. If the trace has `sizes`, they replace `service`, scaled to a
    mean of 1/μ. The other arguments are as for `simulate`.
    """
    base = as_system(system)
    if not isinstance(trace, Trace):
        raise TypeError(f"expected a Trace, such as read_trace gives, not {type(trace).__name__}")
    if trace.duration == 0:
        raise ValueError("the trace needs arrivals at two different times at least")
    rng = np.random.default_rng(count("seed", seed, least=0, most=2**128))
    engine = start_engine(base, rng, trace, service, setup)
    pool = engine.pools[0]
    marks, spacing = [(0.0, 0.0, 0.0)], trace.duration / _POINTS
    caps = policy.caps if isinstance(policy, PolicyTable) else None
    events = beyond_caps = 0
    next_mark = spacing
    with controlling(policy, engine, system) as control:
        control("start", 0)
        while not engine.is_finished:
            event, site = engine.advance()
            while engine.now >= next_mark:
                # The counts were constant since the last event, so the totals can be read back.
                back = engine.now - next_mark
                n, servers = pool.n - (event == "arrival") + (event == "departure"), pool.m + pool.a
                marks.append(
                    (next_mark, pool.request_time - n * back, pool.server_time - servers * back)
                )
                next_mark += spacing if len(marks) <= _POINTS else next_mark / _POINTS * 8
            events += 1
            if caps and (
                pool.n > caps.requests
                or pool.m + pool.a > caps.servers[0]
                or pool.a > caps.setups[0]
            ):
                beyond_caps += 1
            control(event, site)

    times, *totals = np.array(marks).T
    responses = np.frombuffer(engine.responses)
    p95, p99 = np.percentile(responses, [95, 99])
    cost = base.service_rate * pool.server_time / trace.duration
    return Replay(
        objective=base.delay_weight * pool.request_time / trace.duration + cost,
        response_time=float(responses.mean()),
        cost=cost,
        p95=float(p95),
        p99=float(p99),
        server_time=pool.server_time,
        setups=pool.setups_begun,
        stranded=engine.stranded,
        beyond_caps=beyond_caps / events,
        timeline=np.column_stack([times[1:], *(np.diff(x) / np.diff(times) for x in totals)]),
    )
