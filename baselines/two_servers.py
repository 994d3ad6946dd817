"""Policies that switch two servers separately (the paper's IV-B and appendices C and D)."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..mdp.actions import toward
from ..mdp.checks import count, positive
from ..mdp.performance import Performance, measures
from ..mdp.policy_interfaces import Rule
from ..mdp.systems import SingleSite, sites_of
from ..scoring import rule_performance
from . import formulas
from .base import MOST_TERMS, SingleSiteBaseline, minimise


@dataclass(frozen=True)
class OneAlwaysOn(SingleSiteBaseline, Rule):
    """Keep one server at all times, and add a second while the queue is long.

    It is for a system with `max_servers=2` (the paper's section IV-B).

    Attributes:
        low: The second server is released, or its setup is cancelled, when fewer requests than this
            are present.
        high: The second server's setup starts when this many requests are present.

    Raises:
        ValueError: The thresholds are not whole numbers with 1 ≤ `low` ≤ `high` ≤ 10,000,000.

    Examples:
        >>> import serveralloc as sa
        >>> policy = sa.baselines.OneAlwaysOn.best(sa.SingleSite())
        >>> policy, round(policy.performance(sa.SingleSite()).objective, 4)
        (OneAlwaysOn(low=2, high=3), 2.1199)
    """

    low: int
    high: int

    servers_used = 2

    def __post_init__(self) -> None:
        count("high", self.high, least=count("low", self.low), most=MOST_TERMS)

    @classmethod
    def best(cls, system: Any) -> Self:
        """Search for the best thresholds, with `low` at 2 or more as in the paper.

        Args:
            system: A system with two servers, or an environment that plays one.

        Returns:
            The policy with those thresholds.

        Raises:
            ValueError: The policy does not fit the system.
        """
        site = cls(2, 2).single_site(system)
        # Holding this many requests costs more than the second server and its setup can.
        price = site.service_rate / site.delay_weight
        reach = int(min(1e5, 40 + 4 * price + 4 * site.service_rate * site.setup_time))
        low, gap = minimise(
            lambda low, gap: cls(2 + low, 2 + low + gap).performance(system).objective,
            [reach, reach],
        )
        return cls(2 + low, 2 + low + gap)

    def actions(self, n: np.ndarray, m: np.ndarray, a: np.ndarray) -> np.ndarray:
        return toward(1 + (n >= np.where(m + a > 1, self.low, self.high)), m, a)

    def closed_form(
        self, lam: float, mu: float, delta: float, system: SingleSite
    ) -> tuple[float, float]:
        return formulas.two_speeds(lam, mu, 2 * mu, delta, self.low, self.high, lone=mu)


@dataclass(frozen=True)
class OffWhenIdle(SingleSiteBaseline, Rule):
    """Keep a server or a setup for each request, up to the system's limits, and no idle server.

    It fits any number of servers. Where the paper has no formula for it (section IV-B and appendix
    D), `performance` solves its Markov chain.

    Examples:
        >>> import serveralloc as sa
        >>> policy = sa.baselines.OffWhenIdle()
        >>> [sa.Action(policy([n, 1, 0])).name for n in (0, 1, 2)]  # with one ready server
        ['D', 'NC', 'IA']
    """

    def actions(self, n: np.ndarray, m: np.ndarray, a: np.ndarray) -> np.ndarray:
        return toward(n, m, a)

    def closed_form(
        self, lam: float, mu: float, delta: float, system: SingleSite
    ) -> tuple[float, float]:
        _, servers, setups = sites_of(system)[0]
        if servers == 1:
            return formulas.batching(lam, mu, delta, 1)
        if servers == 2 and setups > 1:
            return formulas.off_when_idle(lam, mu, delta)
        if servers == math.inf:
            return formulas.reactive(lam, mu, delta, setups)
        # The paper has no formula for the rest, so solve the policy's Markov chain.
        exact = rule_performance(self, system)
        return lam * exact.response_time, exact.cost


def two_speeds(
    arrival_rate: float,
    base_rate: float,
    full_rate: float,
    setup_time: float,
    low: int,
    high: int,
    delay_weight: float = 1.0,
) -> Performance:
    """Score `OneAlwaysOn` for a server with any two speeds (the paper's appendix C).

    The full rate is paid for during its setup too. Once it is set up, it applies even with only one
    request present.

    Args:
        arrival_rate: λ, the requests that arrive in one unit of time.
        base_rate: μ₁, the service rate that is always available.
        full_rate: μ₂, the service rate after a setup.
        setup_time: Δ, the mean setup time.
        low: The server returns to the base rate when fewer requests than this are present.
        high: The setup starts when this many requests are present.
        delay_weight: ω, the cost of keeping one request in the system for one unit of time.

    Returns:
        The exact long-run averages.

    Raises:
        ValueError: A value is out of range, or the full rate cannot carry the load.

    Examples:
        >>> import serveralloc as sa
        >>> result = sa.baselines.two_speeds(0.6, 1, 2, setup_time=2, low=2, high=3)
        >>> round(result.objective, 4)
        2.1199
    """
    system = SingleSite(arrival_rate, positive("full_rate", full_rate), setup_time, delay_weight, 1)
    thresholds = OneAlwaysOn(low, high)
    lam, mu1, mu2 = system.arrival_rate, positive("base_rate", base_rate), system.service_rate
    result = formulas.two_speeds(
        lam, mu1, mu2, system.setup_time, thresholds.low, thresholds.high, lone=mu2
    )
    return Performance(*measures(system, *result))
