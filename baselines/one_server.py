"""Policies that switch one server, or all servers as one (the paper's IV-A and appendix B)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..engine.event_simulator import Engine
from ..mdp.actions import toward
from ..mdp.checks import count, optional_count, positive
from ..mdp.model import tick_rate_with_bursts
from ..mdp.performance import Performance, measures
from ..mdp.policy_interfaces import Controller, Rule, Timed
from ..mdp.systems import SingleSite, System, as_system, phases_of
from . import formulas
from .base import MOST_TERMS, SingleSiteBaseline, minimise
from .fixed import AlwaysOn
from .tick_timer import TickTimer, best_ticks


@dataclass(frozen=True)
class Batching(SingleSiteBaseline, Rule):
    """Start the only server once enough requests wait, and release it when none is left.

    It is for a system with `max_servers=1` (the paper's section IV-A).

    Attributes:
        batch_size: The number of waiting requests at which the setup starts.

    Raises:
        ValueError: `batch_size` is not a whole number of at least 1.

    Examples:
        >>> import serveralloc as sa
        >>> policy = sa.baselines.Batching(3)
        >>> [sa.Action(policy([n, 0, 0])).name for n in (1, 2, 3)]
        ['NC', 'NC', 'IA']
    """

    batch_size: int

    servers_used = 1

    def __post_init__(self) -> None:
        count("batch_size", self.batch_size)

    @classmethod
    def best(cls, system: Any) -> Self:
        site = cls(1).single_site(system)
        cls(1).check_playable(site)
        rates = site.arrival_rate, site.service_rate
        size = formulas.best_batch_size(*rates, site.setup_time, site.delay_weight)
        if phases_of(as_system(system)):
            (more,) = minimise(lambda k: cls(1 + k).performance(system).objective, [3 * size + 5])
            size = 1 + more
        return cls(size)

    def actions(self, n: np.ndarray, m: np.ndarray, a: np.ndarray) -> np.ndarray:
        return toward((n >= self.batch_size) | ((n > 0) & (m + a > 0)), m, a)

    def closed_form(
        self, lam: float, mu: float, delta: float, system: SingleSite
    ) -> tuple[float, float]:
        return formulas.batching(lam, mu, delta, self.batch_size)


class _Holding(SingleSiteBaseline, Timed):
    """Start on the first request, and release when the site has been empty for a timer's length."""

    hold_time: float
    stages: int | None

    def __post_init__(self) -> None:
        if self.hold_time != math.inf:
            positive("hold_time", self.hold_time, or_zero=True)
        optional_count("stages", self.stages)

    @classmethod
    def best(cls, system: Any) -> Self:
        # The objective is a ratio of linear functions of (λT/k + 1)^k, and so monotone in T.
        ends = [cls(hold_time) for hold_time in (0.0, math.inf)]  # type: ignore[call-arg]
        return min(ends, key=lambda policy: policy.performance(system).objective)

    def controller(self, plant: Engine, system: System) -> Controller:
        pool = plant.pools[0]
        servers = int(self.servers_used or self.single_site(system).max_servers or 0)

        def control(event: str, site: int) -> None:
            if event == "arrival":
                plant.set_timer(None)
                if pool.m + pool.a == 0:
                    pool.start(servers, together=True)
            elif event == "timer" or (pool.n == 0 and self.hold_time == 0):
                pool.stop(pool.m)
            elif event == "departure" and pool.n == 0 and self.hold_time < math.inf:
                stages = self.stages
                draw = plant.rng.gamma(stages) / stages if stages else 1.0
                plant.set_timer(self.hold_time * draw)

        return control

    def _log_hold(self, lam: float) -> float:
        return formulas.log_hold_factor(lam, self.hold_time, self.stages)


@dataclass(frozen=True)
class HoldingOn(_Holding):
    """Start the only server for the first request, and release it once it has idled for a while.

    At a constant arrival rate it is for a system with `max_servers=1` (the paper's section IV-A).
    The best `hold_time` is then either 0 or infinity.

    On a `BurstySite` it fits any number of servers. It starts one for each request, and releases an
    idle one whenever the timer ends. There the timer counts ticks, so that an agent could do the
    same, and it has at most one stage for each tick.

    Attributes:
        hold_time: The mean time for which an idle server is kept. Infinity never releases it.
        stages: The number of stages of the timer's Erlang distribution. With 1 the timer is
            exponential, and with None it always lasts exactly `hold_time`.

    Raises:
        ValueError: `hold_time` is negative, or `stages` is neither None nor a count of at least 1.

    Examples:
        >>> import serveralloc as sa
        >>> system = sa.SingleSite(0.2, max_servers=1)
        >>> round(sa.baselines.HoldingOn(hold_time=4).performance(system).objective, 3)
        1.141
    """

    hold_time: float
    stages: int | None = 1

    servers_used = 1

    @classmethod
    def best(cls, system: Any) -> Self:
        if not phases_of(system := as_system(system)):
            return super().best(system)

        ticks, stages = best_ticks(system)
        timer = cls(float(f"{ticks / tick_rate_with_bursts(system):.5g}"), stages)
        return min(timer, cls(math.inf), key=lambda policy: policy.performance(system).objective)

    def is_in_paper_for(self, system: System) -> bool:
        return self.single_site(system).max_servers == 1

    def check_playable(self, system: System) -> None:
        if not phases_of(system):
            super().check_playable(system)

    def performance(self, system: Any) -> Performance:
        timer = self._on_ticks(as_system(system))
        return timer.performance(as_system(system)) if timer else super().performance(system)

    def at_ticks(self, system: System, rng: np.random.Generator) -> Callable[[Any], int] | None:
        timer = self._on_ticks(system)
        return timer.player(rng) if timer else None

    def _on_ticks(self, system: System) -> TickTimer | None:
        return TickTimer.lasting(self.hold_time, self.stages, system) if phases_of(system) else None

    def closed_form(
        self, lam: float, mu: float, delta: float, system: SingleSite
    ) -> tuple[float, float]:
        return formulas.holding_on(lam, mu, delta, self._log_hold(lam))


@dataclass(frozen=True)
class AllTogether(_Holding):
    """Start and release all the servers together, as `HoldingOn` does for one.

    They share a single setup, which starts with the first request (the paper's appendix B).

    Attributes:
        hold_time: The mean time for which the servers are kept once the site is empty.
        stages: The number of stages of the timer's Erlang distribution. With 1 the timer is
            exponential, and with None it always lasts exactly `hold_time`.

    Raises:
        ValueError: `hold_time` is negative, or `stages` is neither None nor a count of at least 1.

    Examples:
        >>> import serveralloc as sa
        >>> round(sa.baselines.AllTogether().performance(sa.SingleSite()).objective, 3)
        3.045
    """

    hold_time: float = 0
    stages: int | None = 1

    def check_playable(self, system: System) -> None:
        site = self.single_site(system)
        if site.max_servers is None:
            raise self.misfit("it would start unlimited servers; set max_servers")
        if (site.max_setups or math.inf) < site.max_servers:
            raise self.misfit(f"it starts all servers at once, but max_setups={site.max_setups}")

    def closed_form(
        self, lam: float, mu: float, delta: float, system: SingleSite
    ) -> tuple[float, float]:
        rates = mu * np.arange(1, count("max_servers", system.max_servers, most=MOST_TERMS) + 1)
        return formulas.state_dependent(lam, rates.tolist(), delta, self._log_hold(lam))


def best_single_server(system: Any) -> AlwaysOn | Batching:
    """Find the optimal policy for one server, by the paper's formula and not by the solver.

    Args:
        system: A `SingleSite` with `max_servers=1`, or an environment that plays one.

    Returns:
        `AlwaysOn`, or `Batching` with the best batch size, whichever has the lower objective.

    Raises:
        ValueError: The system is of another kind, or has more than one server.

    Examples:
        >>> import serveralloc as sa
        >>> system = sa.SingleSite(0.3, setup_time=4, delay_weight=0.05, max_servers=1)
        >>> sa.baselines.best_single_server(system)
        Batching(batch_size=5)
    """
    if phases_of(as_system(system)):
        raise ValueError("the paper's formula is for a constant rate; under bursts, use solve()")
    candidates: list[AlwaysOn | Batching] = [Batching.best(system), AlwaysOn()]
    return min(candidates, key=lambda policy: policy.performance(system).objective)


def state_dependent_rates(
    arrival_rate: float,
    service_rates: Sequence[float],
    setup_time: float,
    delay_weight: float = 1.0,
    hold_time: float = 0.0,
    stages: int | None = 1,
) -> Performance:
    """Score `HoldingOn` for a server whose speed depends on the queue (the paper's appendix B).

    Args:
        arrival_rate: λ, the requests that arrive in one unit of time.
        service_rates: The service rates with 1, 2, 3 and more requests present. The last holds for
            any longer queue. It is also the rate that is paid for while the server is ready or in
            setup.
        setup_time: Δ, the mean setup time.
        delay_weight: ω, the cost of keeping one request in the system for one unit of time.
        hold_time: The mean time for which the idle server is kept.
        stages: The stages of that timer, as for `HoldingOn`.

    Returns:
        The exact long-run averages.

    Raises:
        ValueError: A value is out of range, or the last service rate cannot carry the load.

    Examples:
        >>> import serveralloc as sa
        >>> round(sa.baselines.state_dependent_rates(0.6, [1, 1.5, 2], setup_time=2).objective, 3)
        3.105
    """
    rates = [positive("service_rates", rate) for rate in service_rates]
    if not rates:
        raise ValueError("service_rates must hold at least one rate")
    system = SingleSite(arrival_rate, rates[-1], setup_time, delay_weight, max_servers=1)
    timer = HoldingOn(hold_time, stages)
    log_hold = formulas.log_hold_factor(system.arrival_rate, timer.hold_time, timer.stages)
    result = formulas.state_dependent(system.arrival_rate, rates, system.setup_time, log_hold)
    return Performance(*measures(system, *result))
